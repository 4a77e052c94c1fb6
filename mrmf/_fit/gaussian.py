"""The centred Gaussian with a given covariance: its samples, density and precision."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh

from .._base import checks
from .._base.linalg import factor_pair, symmetrize
from .._base.low_rank import LowRank, Matrix, dense

_NULL = 1e-14  # an eigenvalue of a correlation matrix below this, times the largest, is zero
_OFF_SUPPORT = 1e-5  # standard deviations: forgives a dependence that holds in single precision


def gaussian_runs(matrix: Matrix, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` rows from the centred Gaussian whose covariance is `matrix`."""
    if parts := _parts(matrix):
        scores = rng.standard_normal((count, len(parts.rows))) * np.sqrt(parts.weights)
        return scores @ parts.rows + rng.standard_normal((count, len(parts))) * np.sqrt(parts.floor)
    scale, values, vectors = _correlation_axes(dense(matrix))
    return rng.standard_normal((count, len(values))) * np.sqrt(values) @ vectors.T * scale


@np.errstate(over="ignore", invalid="ignore")
def log_density(matrix: Matrix, rows: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Return the log density of each row, under the centred Gaussian with covariance C.

    It is ``-(x' C^-1 x + log det C + rank log 2 pi) / 2``. A singular Gaussian has its density on
    its support, and minus infinity elsewhere. A constant output may be off by its `rounding`.
    """
    varies, parts = matrix.diagonal() != 0, _parts(matrix)
    if parts and parts.floor[varies].all():
        terms = _low_rank_terms(parts, varies, rows[:, varies])
    else:
        terms = _dense_terms(
            dense(matrix)[np.ix_(varies, varies)], rows[:, varies], rounding[varies]
        )
    moves_a_constant = (np.abs(rows[:, ~varies]) > rounding[~varies]).any(axis=1)
    is_impossible = moves_a_constant | ~np.isfinite(terms.squares)
    total = terms.squares + terms.log_determinant + terms.rank * np.log(2 * np.pi)
    return np.where(is_impossible, -np.inf, -total / 2)


class _DensityTerms(NamedTuple):
    """The three terms of a Gaussian log density."""

    squares: np.ndarray  # x' C^-1 x for each row x, which is infinite off the support
    log_determinant: float  # of C, on its support
    rank: int


def _low_rank_terms(matrix: LowRank, varies: np.ndarray, rows: np.ndarray) -> _DensityTerms:
    """Return the terms of the density for a low-rank matrix plus a positive diagonal D.

    Only the outputs that `varies` marks count. No d x d matrix is formed.
    """
    # Write C = D^1/2 (I + F'F) D^1/2. If F has the singular values s, then I + F'F has the
    # eigenvalues 1 + s^2 along its right singular vectors, and 1 in every other direction.
    root = np.sqrt(matrix.floor[varies])
    factor = np.sqrt(matrix.weights)[:, None] * matrix.rows[:, np.flatnonzero(varies)] / root
    _, singular, axes = np.linalg.svd(factor, full_matrices=False)
    scaled = rows / root
    scores = scaled @ axes.T
    squares = _squares(scaled - scores @ axes) + _squares(scores / np.hypot(1, singular))
    log_determinant = 2 * np.log(root).sum() + np.log1p(singular**2).sum()
    return _DensityTerms(squares, log_determinant, len(root))


def _dense_terms(matrix: np.ndarray, rows: np.ndarray, rounding: np.ndarray) -> _DensityTerms:
    """Return the terms of the density for a dense matrix, which may be singular."""
    # Write C = S V diag(values) V' S, where S has the standard deviations on its diagonal.
    scale, values, vectors = _correlation_axes(matrix)
    scaled = rows / scale
    scores = scaled @ vectors
    squares, rank = _squares(scores / np.sqrt(values)), len(values)
    stretches = scale  # their product is the factor by which S enlarges volumes in the span of V
    if rank < len(scale):
        slack = _OFF_SUPPORT + np.linalg.norm(rounding / scale)
        is_off_support = _squares(scaled - scores @ vectors.T) > slack**2 * (1 + _squares(scores))
        squares = np.where(is_off_support, np.inf, squares)
        stretches = np.abs(np.linalg.qr(scale[:, None] * vectors)[1].diagonal())
    log_determinant = 2 * np.log(stretches).sum() + np.log(values).sum()
    return _DensityTerms(squares, log_determinant, rank)


def inverse(covariance: np.ndarray) -> np.ndarray:
    """Return the inverse of a covariance, or a generalised inverse if it is singular.

    The generalised one is taken of the correlations, so that the units of the outputs do not decide
    which directions count as zero.
    """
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
    """Return the matrix if it is a `LowRank` with no negative weight, and otherwise None."""
    return matrix if isinstance(matrix, LowRank) and matrix.weights.min(initial=0) >= 0 else None


def _correlation_axes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the standard deviations, and the eigenpairs of the correlation matrix.

    Eigenvalues that are zero are left out, with their vectors.
    """
    scale = np.sqrt(np.abs(matrix.diagonal()))
    unit = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(matrix / unit / unit[:, None])
    kept = values > _NULL * values.max(initial=0)
    return scale, values[kept], vectors[:, kept]


def _squares(rows: np.ndarray) -> np.ndarray:
    """Return the sum of the squares of each row."""
    return np.einsum("ij,ij->i", rows, rows)
