"""What is asked of a covariance, in whichever form it is held."""

import numpy as np
from scipy.linalg import eigh, pinvh
from scipy.sparse.linalg import LinearOperator, eigsh

from .._base import checks
from .._base.factored import COMPONENTS, Factored
from .._base.linalg import factor_pair, symmetrize
from .._draws import ScaledLowRank

Matrix = np.ndarray | Factored | ScaledLowRank


def dense(matrix: Matrix) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.dense()


def leading_modes(matrix: Matrix, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, and their eigenvectors as rows whose largest entry is positive."""
    d = len(matrix)
    if isinstance(matrix, np.ndarray) or d <= COMPONENTS or 2 * k >= d:
        values, vectors = eigh(dense(matrix), subset_by_index=(d - k, d - 1))
    elif matrix.diagonal().any():
        operator = LinearOperator((d, d), matrix.__matmul__, dtype=float)
        start = np.random.default_rng(0).standard_normal(d)
        values, vectors = eigsh(operator, k, which="LA", v0=start)
    else:
        values, vectors = np.zeros(k), np.eye(d, k)
    modes = vectors.T[::-1]
    signs = np.sign(modes[np.arange(k), np.abs(modes).argmax(axis=1)])
    return values[::-1], signs[:, None] * modes


def inverse(covariance: np.ndarray) -> np.ndarray:
    """A generalised one, if need be."""
    with np.errstate(over="ignore", invalid="ignore"):
        if checks.is_positive_definite(covariance, margin=1e-13):
            whitener = factor_pair(covariance)[1]
            result = whitener.T @ whitener
        else:
            scale = np.sqrt(np.abs(covariance.diagonal()))
            scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
            result = symmetrize(pinvh(covariance / scale, rtol=1e-13) / scale)
    if not np.isfinite(result).all():
        raise ValueError("The variances are so small that their inverses overflow. Rescale.")
    return result
