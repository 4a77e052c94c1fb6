"""Step 4. Shrink the covariance of a few residuals toward whichever target predicts new ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._base.linalg import ROUNDING, TINY, evenly
from .._base.low_rank import SQUARE, LowRank, principal_axes
from .._data import FEWEST_ROWS
from .._draws import Sample
from .imputation import Imputed
from .standardise import Standardised, Tables

# The shares that are tried for a target: dense near 0, where the likelihood changes fastest.
_SHARES = np.append(np.geomspace(1e-6, 0.1, 11), np.linspace(0.2, 0.99, 9))
_JITTER = 1e-9  # of the diagonal target, added to each other one so that it has an inverse
# For m rows of white noise in d >> m outputs, the log ratio of the quartiles of their eigenvalues
# is 1.6 sqrt(m / d). Rows count as white up to this multiple, which allows for chance.
_WHITE_SPREAD = 2.3


class _Shrunk(NamedTuple):
    covariance: LowRank
    shares: np.ndarray  # of the targets
    whiteness: float


def shrink_residuals(
    imputed: Imputed,
    fine: Standardised,
    tables: Tables,
    given: np.ndarray | None,
) -> Imputed:
    """The targets are a diagonal, and the covariance of each level that has the same outputs.

    For wide data a user's `given` covariance is one too, since the penalty cannot reach them all.
    """
    shapes = [
        match.covariance(tables[level,].covariance, fine.scale)
        for level, match in fine.matches.items()
        if match.certain and match.matched.all()
    ]
    shapes = [shape for shape in shapes if shape.diagonal().any()]
    has_given = given is not None and given.ndim == 2 and given.any() and not fine.narrow
    if given is not None and has_given:
        values, vectors = np.linalg.eigh(given)
        shapes.append(LowRank.of(vectors.T, np.maximum(values, 0)))

    def shrink(sample: Sample) -> tuple[Sample, _Shrunk | None]:
        if sample.loadings is not None or sample.count < FEWEST_ROWS:
            return sample, None  # predictions, or too few rows to leave one out
        sample = replace(sample, inner=tuple(shrink(inner)[0] for inner in sample.inner))
        residuals = sample.weighted_scores
        shrunk = _shrunk(residuals, _targets(residuals, sample.variances(), shapes), fine.narrow)
        floor = shrunk.covariance.floor + sample.covariance.floor
        return replace(sample, covariance=replace(shrunk.covariance, floor=floor)), shrunk

    samples, (first, *_) = zip(*map(shrink, imputed.samples), strict=True)
    residual = samples[0].share * samples[0].covariance.diagonal().sum()
    from_reference = first.shares[-1] * residual / samples[0].variances().sum() if has_given else 0
    return replace(
        imputed,
        samples=samples,
        whiteness=first.whiteness,
        from_targets=float(first.shares.sum()),
        from_reference=from_reference,
    )


def _targets(
    residuals: np.ndarray, variances: np.ndarray, shapes: Sequence[LowRank]
) -> list[LowRank]:
    """Each scaled to the residuals' total share of the outputs' whole `variances`."""
    n = len(residuals)
    own = np.einsum("ij,ij->j", residuals, residuals) / (n - 1) + ROUNDING**2
    variances = np.maximum(variances, own)
    diagonal = LowRank.of(residuals[:0], 0, own)

    total = np.sum(own / variances)
    scaled = [
        target * (total / np.sum(target.diagonal() / variances)) for target in (diagonal, *shapes)
    ]
    return [target + scaled[0] * _JITTER for target in scaled]


def _shrunk(residuals: np.ndarray, targets: Sequence[LowRank], narrow: bool) -> _Shrunk:
    n, d = residuals.shape
    # The weight of a target is a number of pseudo-rows, which a subset of the rows can tell.
    rows = residuals[evenly(n, SQUARE)]
    counts = (len(rows) - 1) * _SHARES / (1 - _SHARES)
    tried = counts / (counts + n - 1)
    sample = LowRank.of(residuals, 1 / (n - 1))

    if narrow and n > d + 1:
        # The rows span every direction, so only the shape is in question. Judging directions alone
        # keeps one far-out row from calling for a target that swamps the small variances.
        logs = [angular_likelihood(whiten(rows, target), counts) for target in targets]
        shares, whiteness = softmax(logs) @ tried ** (1 if n <= 2 * d else 2), 1.0
        if n > 2 * d:  # Stein: each eigenvalue has lost a row to every larger one
            squares, axes = principal_axes(lambda: [residuals], (n, d), d)
            lost = np.arange(len(squares)) * (1 - shares.sum())
            sample = LowRank.of(axes, squares / (n - 1 - lost))
    else:
        # The target alone sets the variance of the directions that the rows miss. Residuals of one
        # fit depend on each other, and would seem to span them; those in each half hardly do.
        halves = [rows[0::2], rows[1::2]] if len(rows) >= 4 * FEWEST_ROWS else [rows]
        whitened = [[whiten(half, target) for half in halves] for target in targets]
        weights = softmax([sum(gaussian_likelihood(w, counts) for w in own) for own in whitened])
        # The likelihood gives those directions their mean variance. Unless the rows are white, most
        # have far less.
        white = np.array([whiteness_of(own) for own in whitened])
        shares, whiteness = weights @ tried * (1 if narrow else white), weights.sum(axis=1) @ white

    result = sample * (1 - shares.sum())
    for share, target in zip(shares, targets, strict=True):
        result += target * share
    return _Shrunk(result, shares, float(whiteness))


class Whitened(NamedTuple):
    """Centred rows, in coordinates where a target is the identity."""

    squares: np.ndarray  # their sums of squares along their principal axes
    scores: np.ndarray  # along those axes, one column a row
    d: int
    log_determinant: float  # of the target


def whiten(rows: np.ndarray, target: LowRank) -> Whitened:
    (n, d), root = rows.shape, np.sqrt(target.floor)
    rows, log_determinant = (rows - rows.mean(axis=0)) / root, 2 * np.log(root).sum()
    if len(target.rows):
        factor = np.sqrt(target.weights)[:, None] * target.rows[:, :] / root
        values, axes = principal_axes(lambda: [factor], (len(factor), d), len(factor))
        rows -= (rows @ axes.T * (1 - (1 + values) ** -0.5)) @ axes
        log_determinant += np.log1p(values).sum()
    squares, axes = principal_axes(lambda: [rows], (n, d), n - 1)
    return Whitened(squares, axes @ rows.T, d, log_determinant)


def _leave_one_out(rows: Whitened, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each count of pseudo-rows and each row: the log determinant of the others' scatter
    matrix, and the row's squared Mahalanobis distance under it."""
    n, spread = rows.scores.shape[1], rows.squares + counts[:, None]
    leverages = np.minimum(1 / spread @ rows.scores**2 * n / (n - 1), 1 - ROUNDING)
    of_all = np.log(spread).sum(axis=1) + (rows.d - len(rows.squares)) * np.log(counts)
    log_determinants = rows.log_determinant + of_all[:, None] + np.log1p(-leverages)
    return log_determinants, leverages / (1 - leverages)


def gaussian_likelihood(rows: Whitened, counts: np.ndarray) -> np.ndarray:
    """For each count of pseudo-rows, the log likelihood of each row given the others."""
    log_determinants, distances = _leave_one_out(rows, counts)
    dof = rows.scores.shape[1] - 2 + counts[:, None]
    return -0.5 * np.sum(log_determinants - rows.d * np.log(dof) + dof * distances, axis=1)


def angular_likelihood(rows: Whitened, counts: np.ndarray) -> np.ndarray:
    """The same for each row's direction alone, as in Tyler's estimator."""
    log_determinants, distances = _leave_one_out(rows, counts)
    return -0.5 * np.sum(log_determinants + rows.d * np.log(distances + TINY), axis=1)


def whiteness_of(samples: Sequence[Whitened]) -> float:
    """About the share of the outputs that the rows' eigenvalues seem to be spread over."""
    logs = []
    for rows in samples:
        if len(rows.squares):
            spread = np.ptp(np.log(np.quantile(rows.squares, [0.25, 0.75]))) + ROUNDING
            logs.append(np.log(len(rows.squares) / rows.d * (_WHITE_SPREAD / spread) ** 2))
    return float(np.exp(min(np.mean(logs), 0))) if logs else 1.0
