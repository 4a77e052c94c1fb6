"""Step 4. Shrink the covariance of a few residuals toward whichever target predicts new ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._base.linalg import ROUNDING, TINY, evenly
from .._base.low_rank import SQUARE, LowRank, principal_axes
from .._data import FEWEST_ROWS
from .._draws import Residuals, Sample
from .imputation import Imputed
from .pooling import whole_variances
from .standardise import Standardised, Tables

# The shares that are tried for a target: dense near 0, where the likelihood changes fastest.
_SHARES = np.append(np.geomspace(1e-6, 0.1, 11), np.linspace(0.2, 0.99, 9))
_JITTER = 1e-9  # of the diagonal target, added to each other one so that it has an inverse
# For m rows of white noise in d >> m outputs, the log ratio of the quartiles of their eigenvalues
# is 1.6 sqrt(m / d). Rows count as white up to this multiple, which allows for chance.
_WHITE_SPREAD = 2.3


class _Shrinkage(NamedTuple):
    """A shrunk covariance of residuals, as the `sample` one and the shares of the targets in it."""

    sample: LowRank
    shares: np.ndarray  # of the targets
    whiteness: float  # from 0 to 1: how well they describe the directions that the rows miss


def shrink_residuals(
    imputed: Imputed, fine: Standardised, tables: Tables, given: np.ndarray | None
) -> Imputed:
    """The imputed table, with the covariance of its residuals shrunk toward some targets.

    The targets are a diagonal, and the covariance of each level that has the same outputs. For wide
    data a user's `given` covariance is one too, since the penalty cannot reach all their
    directions.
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

    shrunk = [_shrunk(sample, shapes, fine.narrow) for sample in imputed.samples]
    first, shrinkage = shrunk[0]
    residual_share = first.share * first.covariance.diagonal().sum() / whole_variances(first).sum()
    return replace(
        imputed,
        samples=tuple(sample for sample, _ in shrunk),
        whiteness=shrinkage.whiteness,
        from_reference=shrinkage.shares[-1] * residual_share if has_given else 0.0,
    )


def _shrunk(
    sample: Residuals, shapes: Sequence[LowRank], narrow: bool
) -> tuple[Residuals, _Shrinkage]:
    """The sample with its covariance and its inner ones shrunk, and the record of its shrinkage."""
    if sample.count < FEWEST_ROWS:  # too few to leave one out
        return sample, _Shrinkage(sample.covariance, np.zeros(1), 1.0)
    inner: list[Sample] = [
        _shrunk(part, shapes, narrow)[0] if isinstance(part, Residuals) else part
        for part in sample.inner
    ]
    sample, errors = replace(sample, inner=tuple(inner)), sample.weighted_errors()
    targets = _targets(errors, whole_variances(sample), shapes)
    if narrow and len(errors) > errors.shape[1] + 1:
        shrinkage = _of_spanning_rows(errors, targets)
    else:
        shrinkage = _of_few_rows(errors, targets, narrow)

    covariance = shrinkage.sample * (1 - shrinkage.shares.sum())
    for share, target in zip(shrinkage.shares, targets, strict=True):
        covariance += target * share
    covariance = replace(covariance, floor=covariance.floor + sample.covariance.floor)
    return replace(sample, covariance=covariance), shrinkage


def _targets(errors: np.ndarray, variances: np.ndarray, shapes: Sequence[LowRank]) -> list[LowRank]:
    """The matrices to shrink toward: the residuals' diagonal, and then each of the `shapes`.

    A shape is scaled to the size of the residuals. That size is the sum over the outputs of a
    variance over the output's whole variance, which is in `variances`.
    """
    residual_variances = np.einsum("ij,ij->j", errors, errors) / (len(errors) - 1) + ROUNDING**2
    diagonal = LowRank.of(errors[:0], 0, residual_variances)
    variances = np.maximum(variances, residual_variances)
    total = np.sum(residual_variances / variances)
    scaled = [shape * (total / np.sum(shape.diagonal() / variances)) for shape in shapes]
    return [target + diagonal * _JITTER for target in (diagonal, *scaled)]


def _trials(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows on which to try a target, its weights to try, and the share that each weight gives.

    A target's weight is a number of pseudo-rows, which some of the rows are enough to tell. The
    share is that of so many pseudo-rows beside all the rows.
    """
    rows = errors[evenly(len(errors), SQUARE)]
    counts = (len(rows) - 1) * _SHARES / (1 - _SHARES)
    return rows, counts, counts / (counts + len(errors) - 1)


def _of_spanning_rows(errors: np.ndarray, targets: Sequence[LowRank]) -> _Shrinkage:
    """The shrinkage of residuals that span every direction, so that only shape is in doubt.

    Each share is its posterior mean, under the likelihood of the rows' directions alone. Their
    lengths would let one far-out row call for a target that swamps the small variances.
    """
    n, d = errors.shape
    rows, counts, tried_shares = _trials(errors)
    posterior = softmax([_angular_likelihood(whiten(rows, target), counts) for target in targets])
    if n <= 2 * d:
        return _Shrinkage(LowRank.of(errors, 1 / (n - 1)), posterior @ tried_shares, 1.0)

    # With rows to spare, Stein's correction of the eigenvalues needs no target: each has lost a
    # degree of freedom to every larger one. Shares as large as the likelihood asks for would then
    # lose to the plain covariance in intrinsic error, so they are squared.
    shares = posterior @ tried_shares**2
    squares, axes = principal_axes(lambda: [errors], (n, d), d)
    lost = np.arange(len(squares)) * (1 - shares.sum())
    return _Shrinkage(LowRank.of(axes, squares / (n - 1 - lost)), shares, 1.0)


def _of_few_rows(errors: np.ndarray, targets: Sequence[LowRank], narrow: bool) -> _Shrinkage:
    """The shrinkage of residuals that miss some directions, where only the targets give variance.

    Each share is its posterior mean, under the Gaussian likelihood. Residuals of one fit depend on
    each other, and would seem to span those directions. Within each half of them, they hardly do.
    """
    rows, counts, tried_shares = _trials(errors)
    halves = [rows[0::2], rows[1::2]] if len(rows) >= 4 * FEWEST_ROWS else [rows]
    whitened = [[whiten(half, target) for half in halves] for target in targets]
    log_likelihoods = [
        sum(gaussian_likelihood(half, counts) for half in parts) for parts in whitened
    ]
    posterior = softmax(log_likelihoods)

    # The likelihood gives those directions their mean variance. In wide data most have far less,
    # unless the rows are white.
    whiteness = np.array([_whiteness(parts) for parts in whitened])
    shares = posterior @ tried_shares * (1 if narrow else whiteness)
    sample = LowRank.of(errors, 1 / (len(errors) - 1))
    return _Shrinkage(sample, shares, float(posterior.sum(axis=1) @ whiteness))


class Whitened(NamedTuple):
    """Centred rows, in coordinates where a target is the identity."""

    squares: np.ndarray  # their sums of squares along their principal axes
    scores: np.ndarray  # along those axes, one column a row
    d: int  # the number of outputs
    log_determinant: float  # of the target


def whiten(rows: np.ndarray, target: LowRank) -> Whitened:
    """Centre the rows, and put them in coordinates where the target is the identity."""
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
    """The log determinant of the other rows' scatter matrix, and each row's distance under it.

    Both are by count of the target's pseudo-rows, and by row. If a row has the leverage h, leaving
    it out multiplies the determinant by 1 - h, and its squared Mahalanobis distance is h / (1 - h).
    """
    n, eigenvalues = rows.scores.shape[1], rows.squares + counts[:, None]
    leverages = np.minimum(1 / eigenvalues @ rows.scores**2 * n / (n - 1), 1 - ROUNDING)
    with_every_row = np.log(eigenvalues).sum(axis=1) + (rows.d - len(rows.squares)) * np.log(counts)
    log_determinants = rows.log_determinant + with_every_row[:, None] + np.log1p(-leverages)
    return log_determinants, leverages / (1 - leverages)


def gaussian_likelihood(rows: Whitened, counts: np.ndarray) -> np.ndarray:
    """For each count of pseudo-rows, the leave-one-out Gaussian log likelihood of the rows."""
    log_determinants, distances = _leave_one_out(rows, counts)
    dof = rows.scores.shape[1] - 2 + counts[:, None]
    return -0.5 * np.sum(log_determinants - rows.d * np.log(dof) + dof * distances, axis=1)


def _angular_likelihood(rows: Whitened, counts: np.ndarray) -> np.ndarray:
    """For each count of pseudo-rows, the leave-one-out log likelihood of the directions.

    A row's direction has the angular Gaussian density, as in Tyler's estimator.
    """
    log_determinants, distances = _leave_one_out(rows, counts)
    return -0.5 * np.sum(log_determinants + rows.d * np.log(distances + TINY), axis=1)


def _whiteness(samples: Sequence[Whitened]) -> float:
    """How like white noise the rows are, from 0 to 1.

    It is about the share of the outputs that their eigenvalues seem to be spread over.
    """
    logs = []
    for rows in samples:
        if len(rows.squares):
            spread = np.ptp(np.log(np.quantile(rows.squares, [0.25, 0.75]))) + ROUNDING
            logs.append(np.log(len(rows.squares) / rows.d * (_WHITE_SPREAD / spread) ** 2))
    return float(np.exp(min(np.mean(logs), 0))) if logs else 1.0
