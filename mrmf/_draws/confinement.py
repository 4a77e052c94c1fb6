"""Bring a population of simulated runs within the outputs' `support`, and keep its moments."""

import numpy as np

from .._base.linalg import TINY
from .support import Support

# Confining and rescaling alternate until the moments are right to this share of the standard
# deviation. Each round cuts their error by about a third, or more.
_CLOSE, _ROUNDS = 0.01, 30
_LEAST_VARIATION = 0.3  # the coefficient of variation that runs off a bound keep, counted from it


def confined(runs: np.ndarray, support: Support, margins: np.ndarray) -> np.ndarray:
    """The nearest runs within the support.

    They pile up at a closed bound. An open one they only approach: within its margin, their
    distance from it falls off as a hyperbola. `margins` has a row for each side.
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
    bound, as dry days do. The least and the largest runs are put there.
    """
    # Bounds cap a variance and whole numbers prop it up, so a flag's follows from its mean.
    below, above = np.maximum([mean - support.bounds[0], support.bounds[1] - mean], TINY)
    std = np.minimum(std, np.sqrt(below) * np.sqrt(above))
    std = np.maximum(std, support.is_whole * np.sqrt(mean % 1 * (1 - mean % 1)))

    # Rounding makes its own ties, which know more than a few fine runs do.
    at_bounds = np.minimum(at_bounds * ~support.is_whole, _most_at_a_bound([below, above], std))
    pinned = _pinned(runs, support, at_bounds)
    is_free = np.isnan(pinned)
    if not is_free.all():  # the other runs must make up the moments
        offsets = np.nan_to_num(pinned - mean)
        free_share = np.maximum(is_free.mean(axis=0), 1 / len(runs))
        shift = -offsets.mean(axis=0) / free_share
        variances = (std**2 - np.mean(offsets**2, axis=0)) / free_share - shift**2
        mean, std = mean + shift, np.sqrt(np.maximum(variances, (_CLOSE * std) ** 2))
        centre, spread = _moments(runs, is_free)
        runs = mean + (runs - centre) * (std / (spread + _CLOSE * std + TINY))

    # A margin is as wide as the runs cross its bound, so that a few crossings change little.
    depths = np.maximum([support.bounds[0] - runs, runs - support.bounds[1]], 0) * is_free
    crossings = np.count_nonzero(depths, axis=1)
    is_open = support.is_open | (at_bounds > 0)  # a bound that has its share takes no more
    margins = is_open * depths.sum(axis=1) / np.maximum(crossings, 1)

    runs, off = runs.copy(), np.flatnonzero(crossings.any(axis=0) | support.is_whole)
    for _ in range(_ROUNDS):
        inside = confined(runs[:, off], support.of_outputs(off), margins[:, off])
        centre, spread = _moments(inside, is_free[:, off])
        spread = np.maximum(spread, std[off] / 2 + TINY)
        runs[:, off] = mean[off] + (runs[:, off] - centre) * (std[off] / spread)
        off = off[np.abs(centre - mean[off]) + np.abs(spread - std[off]) > _CLOSE * std[off]]
        if not len(off):
            break
    return np.where(is_free, confined(runs, support, margins), pinned)


def _most_at_a_bound(distances: list[np.ndarray], std: np.ndarray) -> np.ndarray:
    """The largest share p at each bound that the moments allow, given its distance m from the mean.

    If the other runs have the coefficient of variation c, then
    (1 - p)(m^2 + std^2) = (1 + c^2) m^2.
    """
    with np.errstate(over="ignore"):
        return np.maximum(1 - (1 + _LEAST_VARIATION**2) / (1 + (std / distances) ** 2), 0)


def _pinned(runs: np.ndarray, support: Support, at_bounds: np.ndarray) -> np.ndarray:
    """The bound for each entry that is put at one, and NaN for the others."""
    pinned, columns = np.full(runs.shape, np.nan), np.flatnonzero(at_bounds.any(axis=0))
    quantiles = (runs[:, columns].argsort(axis=0).argsort(axis=0) + 0.5) / len(runs)
    (low, high), (low_share, high_share) = support.bounds[:, columns], at_bounds[:, columns]
    pinned[:, columns] = np.select(
        [quantiles < low_share, quantiles > 1 - high_share], [low, high], np.nan
    )
    return pinned


def _moments(runs: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of the `counted` entries of each column."""
    counts = np.maximum(counted.sum(axis=0), 1)
    mean = np.sum(runs * counted, axis=0) / counts
    return mean, np.sqrt(np.sum((runs - mean) ** 2 * counted, axis=0) / counts)
