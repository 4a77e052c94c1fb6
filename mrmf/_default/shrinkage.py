"""The covariance of a few residual rows, shrunk toward whichever shape predicts left-out rows."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from .._base.factored import SQUARE, Factored, principal_axes
from .._base.linalg import evenly

_SHARES = np.append(np.geomspace(1e-6, 0.1, 11), np.linspace(0.2, 0.99, 9))  # tried for a target
_JITTER = 1e-9  # of the diagonal, added to a target so that it has an inverse


def shrunk(
    residuals: np.ndarray, variances: np.ndarray, shapes: Sequence[Factored], narrow: bool
) -> Factored:
    """The residuals are centred. `variances` are the outputs' whole variances, roughly. The targets
    are a diagonal and each of the `shapes`, scaled to the residuals' total."""
    n, d = residuals.shape
    sample = Factored.of(residuals, 1 / (n - 1))
    own = sample.diagonal() + 1e-30
    variances = np.maximum(variances, own)
    # Each output's share is itself an estimate: James and Stein's rule pulls them together.
    logs = np.log(own / variances)
    pull = 2 / (n - 1) / max(logs.var(), 2 / (n - 1))
    diagonal = Factored.of(residuals[:0], 0, variances * np.exp(logs - pull * (logs - logs.mean())))
    usable = [shape for shape in (diagonal, *shapes) if shape.diagonal().any()]
    total = np.sum(own / variances)
    targets = [shape * (total / np.sum(shape.diagonal() / variances)) for shape in usable]
    targets = [target + targets[0] * _JITTER for target in targets]

    # The weight of a target is a number of pseudo-rows, which a subset of the rows can tell.
    rows = residuals[evenly(n, SQUARE)]
    counts = (len(rows) - 1) * _SHARES / (1 - _SHARES)
    weights = softmax([_left_out_likelihood(rows, target, counts) for target in targets])
    # Likelihood dreads a variance that is too small far more than one too large, so only a target
    # that fits well keeps its weight. The exception is where it alone makes a narrow matrix whole.
    scarce = narrow and n <= 2 * d
    shares = weights @ (counts / (counts + n - 1)) ** (1 if scarce else 2)
    if narrow and not scarce:  # Stein: each eigenvalue has lost a row to every larger one
        squares, axes = principal_axes(lambda: [residuals], (n, d), d)
        lost = np.arange(len(squares)) * (1 - shares.sum())
        sample = Factored.of(axes, squares / (n - 1 - lost))
    result = sample * (1 - shares.sum())
    for share, target in zip(shares, targets, strict=True):
        result += target * share
    return result


def _left_out_likelihood(rows: np.ndarray, target: Factored, counts: np.ndarray) -> np.ndarray:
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
    leverages = np.minimum(1 / spread @ (axes @ rows.T) ** 2 * n / (n - 1), 1 - 1e-14)
    dof = (n - 2 + counts)[:, None]
    log_determinants = np.log(spread).sum(axis=1) + (d - len(squares)) * np.log(counts)
    terms = np.log1p(-leverages) - d * np.log(dof) + dof * leverages / (1 - leverages)
    return -0.5 * (n * (log_determinant + log_determinants) + terms.sum(axis=1))
