"""Step 4. Shrink the covariance of a few residuals toward whichever target predicts new ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .._base.factored import SQUARE, Factored, principal_axes
from .._base.linalg import ROUNDING, evenly
from .._data import FEWEST_ROWS
from .._draws import Sample
from .coarse import Tables
from .imputation import Imputed
from .settings import Settings
from .standardise import Standardised

# The shares that are tried for a target: dense near 0, where the likelihood changes fastest.
_SHARES = np.append(np.geomspace(1e-6, 0.1, 11), np.linspace(0.2, 0.99, 9))
_JITTER = 1e-9  # of the diagonal target, added to each other one so that it has an inverse


def shrink_residuals(
    imputed: Imputed, fine: Standardised, tables: Tables, settings: Settings
) -> Imputed:
    """The targets are a diagonal, and the covariance of each level that matches every output."""
    if not settings.shrink_residuals:
        return imputed
    coarse = [
        tables[level,].covariance.take(columns, 1 / fine.scale)
        for level, columns in fine.matches.items()
        if (columns >= 0).all()
    ]

    def shrink(sample: Sample) -> Sample:
        if sample.loadings is not None or sample.count < FEWEST_ROWS:
            return sample  # predictions, or too few rows to leave one out
        sample = replace(sample, inner=tuple(map(shrink, sample.inner)))
        targets = _targets(sample.scores, sample.variances(), coarse)
        shrunk = _shrunk(sample.scores, targets, fine.narrow)
        floor = shrunk.floor + sample.covariance.floor
        return replace(sample, covariance=replace(shrunk, floor=floor))

    return replace(imputed, samples=tuple(map(shrink, imputed.samples)))


def _targets(
    residuals: np.ndarray, variances: np.ndarray, coarse: Sequence[Factored]
) -> list[Factored]:
    """Each scaled to the residuals' total share of the outputs' whole `variances`."""
    n = len(residuals)
    own = np.einsum("ij,ij->j", residuals, residuals) / (n - 1) + ROUNDING**2
    variances = np.maximum(variances, own)
    # Each output's share is itself an estimate: James and Stein's rule pulls them together.
    logs, noise = np.log(own / variances), 2 / (n - 1)
    logs -= noise / max(logs.var(), noise) * (logs - logs.mean())
    diagonal = Factored.of(residuals[:0], 0, variances * np.exp(logs))

    usable = [target for target in (diagonal, *coarse) if target.diagonal().any()]
    total = np.sum(own / variances)
    scaled = [target * (total / np.sum(target.diagonal() / variances)) for target in usable]
    return [target + scaled[0] * _JITTER for target in scaled]


def _shrunk(residuals: np.ndarray, targets: Sequence[Factored], narrow: bool) -> Factored:
    n, d = residuals.shape
    # The weight of a target is a number of pseudo-rows, which a subset of the rows can tell.
    rows = residuals[evenly(n, SQUARE)]
    counts = (len(rows) - 1) * _SHARES / (1 - _SHARES)
    weights = softmax([_leave_one_out_likelihood(rows, target, counts) for target in targets])
    tried = counts / (counts + n - 1)

    # Likelihood dreads a variance that is too small far more than one too large. Squaring the
    # shares lets only a target that fits well keep its weight.
    shares, result = weights @ tried**2, Factored.of(residuals, 1 / (n - 1))
    if narrow and n <= 2 * d:  # the target alone makes the matrix definite, so it keeps its share
        shares = weights @ tried
    elif narrow:  # Stein: each eigenvalue has lost a row to every larger one
        squares, axes = principal_axes(lambda: [residuals], (n, d), d)
        lost = np.arange(len(squares)) * (1 - shares.sum())
        result = Factored.of(axes, squares / (n - 1 - lost))

    result *= 1 - shares.sum()
    for share, target in zip(shares, targets, strict=True):
        result += target * share
    return result


def _leave_one_out_likelihood(rows: np.ndarray, target: Factored, counts: np.ndarray) -> np.ndarray:
    """For each count of pseudo-rows, the Gaussian log likelihood of each row given the others."""
    (n, d), root = rows.shape, np.sqrt(target.floor)
    rows, log_determinant = (rows - rows.mean(axis=0)) / root, 2 * np.log(root).sum()
    if len(target.rows):  # whiten by the target
        factor = np.sqrt(target.weights)[:, None] * target.rows / root
        values, axes = principal_axes(lambda: [factor], (len(factor), d), len(factor))
        rows -= (rows @ axes.T * (1 - (1 + values) ** -0.5)) @ axes
        log_determinant += np.log1p(values).sum()
    squares, axes = principal_axes(lambda: [rows], (n, d), n - 1)
    spread = squares + counts[:, None]
    leverages = np.minimum(1 / spread @ (axes @ rows.T) ** 2 * n / (n - 1), 1 - ROUNDING)
    dof = (n - 2 + counts)[:, None]
    log_determinants = np.log(spread).sum(axis=1) + (d - len(squares)) * np.log(counts)
    terms = np.log1p(-leverages) - d * np.log(dof) + dof * leverages / (1 - leverages)
    return -0.5 * (n * (log_determinant + log_determinants) + terms.sum(axis=1))
