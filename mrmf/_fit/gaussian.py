"""The centred Gaussian with a given covariance: its samples, density and precision."""

import numpy as np
from scipy.linalg import pinvh

from .._base import checks
from .._base.linalg import factor_pair, symmetrize
from .._base.low_rank import LowRank, Matrix, dense

_NULL = 1e-14  # an eigenvalue of a correlation matrix below this, times the largest, is zero
_OFF_SUPPORT = 1e-5  # standard deviations: forgives a dependence that holds in single precision


def gaussian_runs(matrix: Matrix, count: int, rng: np.random.Generator) -> np.ndarray:
    if parts := _parts(matrix):
        scores = rng.standard_normal((count, len(parts.rows))) * np.sqrt(parts.weights)
        return scores @ parts.rows + rng.standard_normal((count, len(parts))) * np.sqrt(parts.floor)
    scale, values, vectors = _correlation_axes(dense(matrix))
    return rng.standard_normal((count, len(values))) * np.sqrt(values) @ vectors.T * scale


@np.errstate(over="ignore", invalid="ignore")
def log_density(matrix: Matrix, rows: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """A singular Gaussian has its density on its support, and minus infinity elsewhere. A constant
    output may be off by its `rounding`."""
    varies, parts = matrix.diagonal() != 0, _parts(matrix)
    outside = (np.abs(rows[:, ~varies]) > rounding[~varies]).any(axis=1)
    if parts and parts.floor[varies].all():
        root = np.sqrt(parts.floor[varies])
        factor = np.sqrt(parts.weights)[:, None] * parts.rows[:, np.flatnonzero(varies)] / root
        _, singular, axes = np.linalg.svd(factor, full_matrices=False)
        scores = (whitened := rows[:, varies] / root) @ axes.T
        squares = _squares(whitened - scores @ axes) + _squares(scores / np.hypot(1, singular))
        rank, log_determinant = len(root), 2 * np.log(root).sum() + np.log1p(singular**2).sum()
    else:
        scale, values, vectors = _correlation_axes(dense(matrix)[np.ix_(varies, varies)])
        scores = (whitened := rows[:, varies] / scale) @ vectors
        squares, rank = _squares(scores / np.sqrt(values)), len(values)
        sides = scale
        if rank < len(scale):
            slack = _OFF_SUPPORT + np.linalg.norm(rounding[varies] / scale)
            outside |= _squares(whitened - scores @ vectors.T) > slack**2 * (1 + _squares(scores))
            sides = np.abs(np.linalg.qr(scale[:, None] * vectors)[1].diagonal())
        log_determinant = 2 * np.log(sides).sum() + np.log(values).sum()
    outside |= ~np.isfinite(squares)
    return np.where(outside, -np.inf, -(squares + log_determinant + rank * np.log(2 * np.pi)) / 2)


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


def _parts(matrix: Matrix) -> LowRank | None:
    """Rows and a diagonal, if the matrix is held so and no part of it is negative."""
    return matrix if isinstance(matrix, LowRank) and matrix.weights.min(initial=0) >= 0 else None


def _correlation_axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard deviations, and the eigenpairs of the correlations that are not zero."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    unit = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    kept = values > _NULL * values.max(initial=0)
    return scale, values[kept], vectors[:, kept]


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)
