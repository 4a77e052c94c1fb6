"""Model averaging: weigh every trend, kernel and ridge by its leave-one-out errors.

A model is a trend, plus a kernel ridge regression of what that trend leaves. Its leave-one-out
errors have a closed form. Models have weights of their own in each direction of the fine outputs,
so that the large variances do not decide for the small ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from .._base.checks import is_positive_definite
from .._base.linalg import ROUNDING, TINY, evenly
from .._base.low_rank import COMPONENTS, principal_axes
from .standardise import Coarse
from .trends import FOLDS, Trend, checked

_NEGLIGIBLE = 1e-3  # a model with less weight in every direction is not worth its time
# A trend's error enters both the predictions and the residuals, in directions where the fine model
# may hardly vary. So for wide data a trend must beat none by the root of this factor, and by the
# whole factor again if it has slopes for each output.
_HANDICAP = 1.25


class Kernel(NamedTuple):
    """Components are scaled to the `power` of their standard deviations: 1 leaves them as they
    are, and 0 whitens them. A `length` adds a Matérn 5/2 term to the linear one."""

    power: float
    length: float | None


# Linear in the leading components, linear in all alike, and curved over the range of the data.
KERNELS = (Kernel(1, None), Kernel(0, None), Kernel(1, 4))
# For each row. They run from interpolation to no fit at all, about one for each factor of ten.
RIDGES = np.append(np.geomspace(1e-7, 30, 9), np.inf)
LANDMARKS = 200  # the most coupled rows that get a kernel, so that time is linear in the others
_FAINT = 1e-3  # components with under this share of the leading deviation are not whitened up


@dataclass(frozen=True)
class KernelBasis:
    """Matérn 5/2 functions, centred on some of the coupled rows: Nyström's landmarks."""

    scale: np.ndarray  # from the scores of the components to the landmarks' coordinates
    landmarks: np.ndarray
    length: float

    def at(self, scores: np.ndarray) -> np.ndarray:
        """One column a landmark. The factor makes it bend about as the linear term rises."""
        points = scores * self.scale
        squares = points @ (-2 * self.landmarks.T)
        squares += np.einsum("ij,ij->i", points, points)[:, None]
        squares += np.einsum("ij,ij->i", self.landmarks, self.landmarks)
        r = np.sqrt(np.abs(squares) * (5 / self.length**2))
        return (1 + r * (1 + r / 3)) * np.exp(np.log(self.length**2 / 2) - r)


@dataclass(frozen=True)
class Ridge:
    """One kernel on the coupled rows, for every ridge and any targets, with a free constant.

    Its features are the scaled scores, and then the kernel basis whitened by `root`. `left` and
    `right` are their singular vectors. The last three fields have one row for each ridge.
    """

    scale: np.ndarray
    basis: KernelBasis | None
    root: np.ndarray
    left: np.ndarray
    right: np.ndarray
    inverses: np.ndarray  # of the singular values, damped by the ridge
    fitted: np.ndarray  # the share of each singular vector that is fitted
    leverages: np.ndarray  # of the coupled rows

    def leave_one_out(self, targets: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """For each ridge, the error in each of these rows of a fit to all the others."""
        centred = targets - targets.mean(axis=0)
        errors = self.left[rows] @ (self.fitted[:, :, None] * (self.left.T @ centred))
        np.subtract(centred[rows], errors, out=errors)
        errors /= 1 - self.leverages[:, rows, None]
        return errors

    def solve(self, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit that gives each ridge a weight in each target: its slopes on the scores, and its
        coefficients on the kernel basis."""
        centred = targets - targets.mean(axis=0)
        solution = self.right.T @ (self.inverses.T @ weights * (self.left.T @ centred))
        linear, curved = np.split(solution, [len(self.scale)])
        if self.basis:
            curved = solve_triangular(self.root.T, curved)
        return self.scale[:, None] * linear, curved


def decompose(kernel: Kernel, scores: np.ndarray, variances: np.ndarray) -> Ridge:
    """`scores` are the coupled rows' principal components, whose `variances` are over all rows."""
    n, deviations = len(scores), np.sqrt(variances)
    scale = deviations**kernel.power / np.hypot(deviations, _FAINT * deviations.max(initial=0))
    scale /= np.linalg.norm(scale * deviations)
    features, basis, root = scores * scale, None, np.eye(0)
    if kernel.length:
        landmarks = evenly(n, LANDMARKS)
        basis = KernelBasis(scale, features[landmarks], kernel.length)
        values = basis.at(scores)
        root = np.linalg.cholesky(values[landmarks] + RIDGES[0] * np.eye(len(landmarks)))
        features = np.hstack([features, solve_triangular(root, values.T, lower=True).T])

    left, singular, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    inverses = singular / (singular**2 + n * RIDGES[:, None])
    fitted = singular * inverses
    leverages = 1 / n + fitted @ (left * left).T
    return Ridge(scale, basis, root, left, right, inverses, fitted, leverages)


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
    """The trends to average over, which share their directions. y and x are centred."""

    def misfit(trend: Trend) -> float:
        return float(np.linalg.norm(y - trend.filtered(x, coarse) @ trend.matrix))

    if narrow:
        directions = _common_directions(y, x, coarse, min(trends, key=misfit))
        return [
            _detrend(trend, y, trend.filtered(x, coarse), ridges, directions) for trend in trends
        ]

    # In wide data each trend leaves errors in directions of its own, so one must be chosen.
    def error(option: Detrended) -> float:
        power = option.trend.slopes_by_output + bool(option.trend.matrix.nnz) / 2
        return float(option.totals.min() * _HANDICAP**power)

    return [min((_detrend(t, y, t.filtered(x, coarse), ridges) for t in trends), key=error)]


def model_weights(
    options: Sequence[Detrended], ridges: Sequence[Ridge], total: float
) -> np.ndarray:
    """By trend, kernel, ridge and direction. They sum to 1 in each direction.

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
        raised = by_kernel * np.sqrt(option.optimism)[..., None]
        for ridge, own in zip(ridges, raised, strict=True):
            if own.any():
                inside += np.einsum("kd,kid->id", own, ridge.leave_one_out(option.targets))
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
    """x is filtered. By default the directions are the principal axes of what is left."""
    rest = y - x @ trend.matrix
    if directions is None:
        directions = principal_axes(lambda: [rest], (len(y), y.shape[1]), COMPONENTS)[1]
    targets = rest @ directions.T
    outside = np.zeros((len(y), 1))
    if len(directions) == COMPONENTS:  # otherwise they span every row
        outside = (rest - targets @ directions) / (1 - 1 / len(rest))
    refitted = [checked(y) - x @ matrix for matrix in trend.folds]
    optimism = np.array([_optimism(checked(rest), refitted, ridge) for ridge in ridges])
    errors = np.array([_squares(ridge.leave_one_out(targets)) for ridge in ridges])
    totals = optimism * (errors.sum(axis=-1) + np.vdot(outside, outside))
    errors *= optimism[..., None]
    return Detrended(trend, directions, targets, outside, optimism, errors, totals)


def _optimism(rest: np.ndarray, refitted: Sequence[np.ndarray], ridge: Ridge) -> np.ndarray:
    """A fitted trend has seen the rows that the kernel leaves out. For each ridge, this is the
    error when the trend is fitted without them too, over the error when it is not."""
    if not refitted:
        return np.ones(len(ridge.fitted))
    held_out = (ridge.leave_one_out(f, slice(k, None, FOLDS)) for k, f in enumerate(refitted))
    nested = sum(_squares(errors).sum(axis=-1) for errors in held_out)
    apparent = _squares(ridge.leave_one_out(rest)).sum(axis=-1)
    return np.maximum(nested / (apparent + ROUNDING * nested + TINY), 1)


def _squares(errors: np.ndarray) -> np.ndarray:
    return np.einsum("kid,kid->kd", errors, errors)
