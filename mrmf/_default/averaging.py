"""Step 2, continued. Weigh every trend, kernel and ridge by its leave-one-out errors.

A model is a trend, plus a kernel ridge regression of what that trend leaves. Its leave-one-out
errors have a closed form. Models have separate weights in each direction of the fine outputs, so
that the large variances do not decide for the small ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from .._base.checks import is_positive_definite
from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import COMPONENTS, principal_axes
from .kernels import Ridge
from .standardise import Coarse
from .trends import FOLDS, Trend, checked

_NEGLIGIBLE = 1e-3  # a model with less weight in every direction is not worth its time
# A trend's error enters both the predictions and the residuals, in directions where the fine model
# may hardly vary. So for wide data a trend must beat none by the root of this factor, and by the
# whole factor again if it has slopes for each output.
_HANDICAP = 1.25


@dataclass(frozen=True)
class Detrended:
    """What one trend leaves of the fine rows, and how well each kernel and ridge predicts that."""

    trend: Trend
    directions: np.ndarray  # orthonormal rows
    targets: np.ndarray  # what is left, along the directions
    outside: np.ndarray  # the leave-one-out errors beyond the directions, where nothing is fitted
    optimism: np.ndarray  # by kernel and ridge: the factor by which errors had to be raised
    errors: np.ndarray  # sums of squares, by kernel, ridge and direction
    totals: np.ndarray  # the same over all outputs, by kernel and ridge


def candidates(
    y: np.ndarray,
    x: np.ndarray,
    coarse: Coarse,
    trends: Sequence[Trend],
    ridges: Sequence[Ridge],
    narrow: bool,
) -> list[Detrended]:
    """The trends to average over, each with the errors of its models. y and x are centred.

    Narrow data keep every trend, in directions that they all share. Wide data keep only the best.
    """

    def misfit(trend: Trend) -> float:
        return float(np.linalg.norm(y - trend.filtered(x, coarse) @ trend.matrix))

    if narrow:
        directions = _common_directions(y, x, coarse, min(trends, key=misfit))
        return [
            _detrend(trend, y, trend.filtered(x, coarse), ridges, directions) for trend in trends
        ]

    # In wide data each trend leaves errors in directions of its own, so one must be chosen.
    def handicapped_error(option: Detrended) -> float:
        power = option.trend.slopes_by_output + bool(option.trend.matrix.nnz) / 2
        return float(option.totals.min() * _HANDICAP**power)

    return [
        min((_detrend(t, y, t.filtered(x, coarse), ridges) for t in trends), key=handicapped_error)
    ]


def model_weights(
    options: Sequence[Detrended], ridges: Sequence[Ridge], total: float
) -> np.ndarray:
    """The weight of each model, by trend, kernel, ridge and direction.

    They sum to 1 in each direction. If a model has the sum of squared errors E_j in direction j,
    its weight there is proportional to exp(-n/4 (log E_j + the mean of log E over the directions)).

    `total` is the sum of squares of the fine rows. Errors within its rounding count as equal.
    """
    n, rounding = len(options[0].targets), ROUNDING * total
    logs = np.log(np.array([option.errors for option in options]) + rounding)
    if not logs.size:
        return logs
    mean_logs = logs.mean(axis=-1)
    total_logs = np.log(np.array([option.totals for option in options]) + rounding)

    # A curved kernel costs time, so it must pass Akaike's test for one more parameter.
    curved = np.array([ridge.basis is not None for ridge in ridges])
    gains = [score[:, ~curved].min() - score.min() for score in (mean_logs, total_logs)]
    if n * max(gains) < 2:
        logs[:, curved] = np.inf

    # The Gaussian likelihood, halfway between that of one direction and that of an average one.
    weights = softmax(-n / 2 * (logs + mean_logs[..., None]) / 2, axis=(0, 1, 2))
    weights *= weights.max(axis=(2, 3), keepdims=True) > _NEGLIGIBLE
    return weights / weights.sum(axis=(0, 1, 2))


def averaged_errors(
    options: Sequence[Detrended], ridges: Sequence[Ridge], weights: np.ndarray
) -> np.ndarray:
    """The leave-one-out errors of the weighted mean of the models, in the fine outputs."""
    inside = np.zeros_like(options[0].targets)
    for option, by_kernel in zip(options, weights, strict=True):
        raised_weights = by_kernel * np.sqrt(option.optimism)[..., None]
        for ridge, ridge_weights in zip(ridges, raised_weights, strict=True):
            if ridge_weights.any():
                inside += np.einsum(
                    "kd,kid->id", ridge_weights, ridge.leave_one_out(option.targets)
                )
    errors = inside @ options[0].directions
    errors += options[0].outside
    return errors


def _common_directions(y: np.ndarray, x: np.ndarray, coarse: Coarse, closest: Trend) -> np.ndarray:
    """Principal axes of the fine rows plus pseudo-rows of the closest trend.

    If the rows span every direction, with half as many again to spare, one pseudo-row is enough.
    More would blur a direction in which the fine model hardly varies, and let the coarse model's
    noise in there. Otherwise the trend gets as many as they have, so that what they miss by chance
    does not pass for such a direction.
    """
    scatter = y.T @ y
    amply_spanned = 2 * len(y) > 3 * len(scatter) and is_positive_definite(scatter, ROUNDING)
    pseudo_rows = 1 if amply_spanned else len(y) - 1
    factor = np.sqrt(coarse.variances)[:, None] * closest.slopes(coarse)[:, :]
    return np.linalg.eigh(scatter + pseudo_rows * factor.T @ factor)[1].T


def _detrend(
    trend: Trend,
    y: np.ndarray,
    x: np.ndarray,
    ridges: Sequence[Ridge],
    directions: np.ndarray | None = None,
) -> Detrended:
    """Take a trend from the fine rows, and find how well each kernel and ridge predicts the rest.

    x has been through the trend's filter. By default the directions are the principal axes of the
    rest.
    """
    remainder = y - x @ trend.matrix
    if directions is None:
        directions = principal_axes(lambda: [remainder], (len(y), y.shape[1]), COMPONENTS)[1]
    targets = remainder @ directions.T
    outside = np.zeros((len(y), 1))
    if len(directions) == COMPONENTS:  # otherwise they span every row
        outside = (remainder - targets @ directions) / (1 - 1 / len(remainder))
    refitted = [checked(y) - x @ matrix for matrix in trend.folds]
    optimism = np.array([_optimism(checked(remainder), refitted, ridge) for ridge in ridges])
    errors = np.array([_squares(ridge.leave_one_out(targets)) for ridge in ridges])
    totals = optimism * (errors.sum(axis=-1) + np.vdot(outside, outside))
    errors *= optimism[..., None]
    return Detrended(trend, directions, targets, outside, optimism, errors, totals)


def _optimism(remainder: np.ndarray, refitted: Sequence[np.ndarray], ridge: Ridge) -> np.ndarray:
    """For each ridge, the factor by which leave-one-out errors understate those of new rows.

    A fitted trend has seen the rows that the kernel leaves out. The factor is the error when the
    trend is fitted without them too, over the error when it is not. `remainder` is what the trend
    leaves of the fine rows, and `refitted` has the same for the trend that was fitted without each
    fold.
    """
    if not refitted:
        return np.ones(len(ridge.fitted))
    held_out = (ridge.leave_one_out(f, slice(k, None, FOLDS)) for k, f in enumerate(refitted))
    nested = sum(_squares(errors).sum(axis=-1) for errors in held_out)
    apparent = _squares(ridge.leave_one_out(remainder)).sum(axis=-1)
    return np.maximum(nested / (apparent + ROUNDING * nested + TINY), 1)


def _squares(errors: np.ndarray) -> np.ndarray:
    """The sums over the rows of squared errors, by ridge and direction."""
    return np.einsum("kid,kid->kd", errors, errors)
