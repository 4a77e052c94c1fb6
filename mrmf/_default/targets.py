"""How well a shrinkage target fits some rows: leave-one-out likelihoods, and whiteness."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import LowRank, principal_axes

# For m rows of white noise in d >> m outputs, the log ratio of the quartiles of their eigenvalues
# is 1.6 sqrt(m / d). Rows count as white up to this multiple, which allows for chance.
_WHITE_SPREAD = 2.3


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
