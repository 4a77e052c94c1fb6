"""Bring a population of simulated runs within the outputs' `support`, and keep its moments."""

import numpy as np

from .._base.linalg import TINY
from .support import Support

# Confining and rescaling alternate until the moments are right to this share of the standard
# deviation.
_CLOSE = 0.01
_ROUNDS = 30  # the most of those rounds. Each cuts the error by about a third, or more
_LEAST_VARIATION = 0.3  # the coefficient of variation that runs off a bound keep, counted from it


def confined(runs: np.ndarray, support: Support, margins: np.ndarray) -> np.ndarray:
    """The nearest runs within the support.

    `margins` has a row for the lower bounds and one for the upper. Runs pile up at a bound whose
    margin is 0. Any other bound they only approach: a run that lies t < 1 margins inside it, where
    t may be negative, is moved to 1 / (2 - t) margins inside it. That keeps the order of the runs.
    """
    inside = np.clip(runs, *support.bounds)
    for side, sign in enumerate((1, -1)):
        columns = np.flatnonzero(margins[side])
        bound, margin = support.bounds[side, columns], sign * margins[side, columns]
        with np.errstate(over="ignore"):
            distances = (runs[:, columns] - bound) / margin
        eased = bound + margin / (2 - np.minimum(distances, 1))
        inside[:, columns] = np.where(distances < 1, eased, inside[:, columns])
    return np.where(support.is_whole, inside.round(), inside)


def with_moments(
    runs: np.ndarray, mean: np.ndarray, std: np.ndarray, support: Support, at_bounds: np.ndarray
) -> np.ndarray:
    """The runs within the support, shifted and scaled so that they then have these moments.

    `at_bounds` has the share of each output's runs that should lie at its lower and at its upper
    bound, as dry days do. The least and the largest runs are pinned there. The others are free.
    """
    to_bounds = np.maximum([mean - support.bounds[0], support.bounds[1] - mean], TINY)
    std = _possible_std(mean, std, to_bounds, support.is_whole)

    # Whole numbers are not pinned. Rounding makes ties, which know more than a few fine runs do.
    at_bounds = np.minimum(at_bounds * ~support.is_whole, _most_at_a_bound(to_bounds, std))
    pinned = _pinned(runs, support, at_bounds)
    is_free = np.isnan(pinned)
    if not is_free.all():
        mean, std = _moments_left_to_free_runs(pinned, mean, std)
        present_mean, present_std = _moments(runs, is_free)
        runs = mean + (runs - present_mean) * (std / (present_std + _CLOSE * std + TINY))

    # A margin is as wide as the runs cross its bound, so that a few crossings change little.
    depths = np.maximum([support.bounds[0] - runs, runs - support.bounds[1]], 0) * is_free
    crossings = np.count_nonzero(depths, axis=1)
    is_open = support.is_open | (at_bounds > 0)  # a bound that has its share takes no more
    margins = is_open * depths.sum(axis=1) / np.maximum(crossings, 1)

    affected = np.flatnonzero(crossings.any(axis=0) | support.is_whole)
    runs = _rescaled_for_confining(runs, affected, is_free, mean, std, support, margins)
    return np.where(is_free, confined(runs, support, margins), pinned)


def _possible_std(
    mean: np.ndarray, std: np.ndarray, to_bounds: np.ndarray, is_whole: np.ndarray
) -> np.ndarray:
    """The nearest standard deviation that runs of this mean can have within their support.

    Bounds at the distances a and b from the mean allow a variance of at most a b. Whole numbers
    whose mean has the fractional part p have at least p (1 - p). For a flag the two are equal.
    """
    below, above = to_bounds
    fraction = mean % 1
    std = np.minimum(std, np.sqrt(below) * np.sqrt(above))
    return np.maximum(std, is_whole * np.sqrt(fraction * (1 - fraction)))


def _most_at_a_bound(to_bounds: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The largest share p of the runs at each bound that the moments allow.

    If the bound is at the distance m from the mean, and the other runs have the coefficient of
    variation c when counted from it, then (1 - p)(m^2 + std^2) = (1 + c^2) m^2.
    """
    with np.errstate(over="ignore"):
        return np.maximum(1 - (1 + _LEAST_VARIATION**2) / (1 + (std / to_bounds) ** 2), 0)


def _pinned(runs: np.ndarray, support: Support, at_bounds: np.ndarray) -> np.ndarray:
    """An array like `runs`, with the bound for each entry that is put at one, and NaN elsewhere."""
    pinned, columns = np.full(runs.shape, np.nan), np.flatnonzero(at_bounds.any(axis=0))
    quantiles = (runs[:, columns].argsort(axis=0).argsort(axis=0) + 0.5) / len(runs)
    (low, high), (low_share, high_share) = support.bounds[:, columns], at_bounds[:, columns]
    pinned[:, columns] = np.select(
        [quantiles < low_share, quantiles > 1 - high_share], [low, high], np.nan
    )
    return pinned


def _moments_left_to_free_runs(
    pinned: np.ndarray, mean: np.ndarray, std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation that the free runs need, for all the runs to have these."""
    offsets = np.nan_to_num(pinned - mean)  # 0 for a free run
    free_share = np.maximum(np.isnan(pinned).mean(axis=0), 1 / len(pinned))
    shift = -offsets.mean(axis=0) / free_share
    variances = (std**2 - np.mean(offsets**2, axis=0)) / free_share - shift**2
    return mean + shift, np.sqrt(np.maximum(variances, (_CLOSE * std) ** 2))


def _rescaled_for_confining(
    runs: np.ndarray,
    columns: np.ndarray,
    is_free: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    support: Support,
    margins: np.ndarray,
) -> np.ndarray:
    """The runs, shifted and scaled so that the free ones have these moments once they are confined.

    Only these `columns` change. Each round confines them, measures their moments, and corrects the
    unconfined runs by the error. A column drops out when it is close enough.
    """
    runs = runs.copy()
    for _ in range(_ROUNDS):
        wanted_mean, wanted_std = mean[columns], std[columns]
        inside = confined(runs[:, columns], support.of_outputs(columns), margins[:, columns])
        inside_mean, inside_std = _moments(inside, is_free[:, columns])
        inside_std = np.maximum(inside_std, wanted_std / 2 + TINY)  # so a round at most doubles it
        stretch = wanted_std / inside_std
        runs[:, columns] = wanted_mean + (runs[:, columns] - inside_mean) * stretch

        error = np.abs(inside_mean - wanted_mean) + np.abs(inside_std - wanted_std)
        columns = columns[error > _CLOSE * wanted_std]
        if not len(columns):
            break
    return runs


def _moments(runs: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of the `counted` entries of each column."""
    counts = np.maximum(counted.sum(axis=0), 1)
    mean = np.sum(runs * counted, axis=0) / counts
    return mean, np.sqrt(np.sum((runs - mean) ** 2 * counted, axis=0) / counts)
