"""Unchecked kernels on stacks of symmetric matrices, shape ``(..., d, d)``."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

ROUNDING = 1e-14  # a sum below this share of its terms' size is rounding error: 45 machine epsilons
TINY = float(np.finfo(float).tiny)  # added to a divisor that may be zero along with its dividend
# Below this ratio of extreme eigenvalues, `eigh` has lost half the digits of the small ones.
_GRADED = 1e-8
_WELL_SCALED = 1e-5  # above this ratio it has kept eleven
_CANCELLED = 1e-9  # a sum below this share of its terms has fewer than seven digits left
_SOME_OUTPUTS = 200  # so many outputs fix a mean over the outputs to within 7% of its spread


def transpose(a: np.ndarray) -> np.ndarray:
    return a.swapaxes(-1, -2)


def symmetrize(a: np.ndarray) -> np.ndarray:
    return 0.5 * (a + a.swapaxes(-1, -2))


def congruence(factor: np.ndarray, a: np.ndarray) -> np.ndarray:
    """The product ``factor @ a @ factor.T``."""
    return factor @ a @ factor.swapaxes(-1, -2)


def compose(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The matrix ``vectors @ diag(values) @ vectors.T``."""
    return (vectors * values[..., None, :]) @ vectors.swapaxes(-1, -2)


def factor_pair(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor and its inverse. The units of the columns cost no accuracy."""
    factor = np.linalg.cholesky(a)
    return factor, invert_factor(factor)


def invert_factor(factor: np.ndarray) -> np.ndarray:
    """The inverse of a lower triangular factor.

    Its transpose is inverted, because an upper triangle never pivots. So that is plain
    back-substitution.
    """
    return np.linalg.inv(factor.swapaxes(-1, -2)).swapaxes(-1, -2)


def eigh_spd(a: np.ndarray, factor: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of SPD matrices, or of ``factor @ a @ factor.T``.

    The small eigenvalues are accurate even when the columns are graded, or the factor is
    ill-conditioned.

    Raises ``LinAlgError`` if a matrix is not positive definite.
    """
    values, vectors = np.linalg.eigh(a if factor is None else congruence(factor, a))
    accurate = values[..., 0] > _GRADED * values[..., -1]
    if not accurate.all():
        for index in map(tuple, np.argwhere(~accurate)):
            root = np.linalg.cholesky(a[index])
            _, singular, right = _jacobi_svd((root if factor is None else factor[index] @ root).T)
            values[index], vectors[index] = singular[::-1] ** 2, right[:, ::-1]
    return values, vectors


def _jacobi_svd(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SVD, as U, s and V, by Jacobi's method.

    The scales of the columns cost the singular values no relative accuracy.
    """
    singular, left, right, work, _, info = lapack.dgejsv(a, joba=0, jobp=0)
    singular = singular * (work[0] / work[1])
    if info or not singular.min() ** 2 > 0:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return left, singular, right


def svd_of_product(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The SVD ``a @ b = U diag(s) V'``, however the rows of b and columns of a are scaled.

    Where the plain SVD would lose the small singular values, this is algorithm 3.1 of Demmel and
    others, "Computing the singular value decomposition with high relative accuracy".
    """
    left, singular, right = np.linalg.svd(a @ b)
    right = transpose(right)
    a, b = np.broadcast_arrays(a, b)
    for index in map(tuple, np.argwhere(singular[..., -1] < _GRADED**0.5 * singular[..., 0])):
        scales = np.abs(b[index]).max(axis=1)
        rotation, triangular, order = qr(a[index] * scales, pivoting=True)
        graded = triangular @ (b[index] / scales[:, None])[order]
        right[index], singular[index], inner = _jacobi_svd(graded.T)
        left[index] = rotation @ inner
    return left, singular, right


def _well_scaled_spectra(
    whitener: np.ndarray, b: np.ndarray, with_vectors: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log eigenvalues and eigenvectors of the whitened b by `eigh`, and a mask.

    The mask marks the matrices for which `eigh` is too rough, and whose results are placeholders.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        whitened = congruence(whitener, b)
        whitened[~np.isfinite(whitened.sum(axis=(-2, -1)))] = 0
        # The size of the product's terms, which cancel if the outputs are nearly dependent.
        terms = np.einsum("...j,...jj", np.square(whitener).sum(axis=-2), b)
    if with_vectors:
        values, vectors = np.linalg.eigh(whitened)
    else:
        values, vectors = np.linalg.eigvalsh(whitened), np.empty(0)
    least = np.maximum(_WELL_SCALED * values[..., -1], _CANCELLED * terms) + TINY / ROUNDING
    is_rough = ~(values[..., 0] >= least)
    values[is_rough] = 1
    return np.log(values), vectors, is_rough


def _where(mask: np.ndarray, *stacks: np.ndarray) -> list[np.ndarray]:
    """The marked matrices of each stack, once the stacks are broadcast together."""
    return [stack[mask] for stack in np.broadcast_arrays(*stacks)]


def whitened_logs(
    whitener: np.ndarray, b: np.ndarray, with_vectors: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The log eigenvalues and the eigenvectors of ``whitener @ b @ whitener.T``.

    They are accurate however it is scaled. Only the matrices that need it take the slow, careful
    route.
    """
    logs, vectors, is_rough = _well_scaled_spectra(whitener, b, with_vectors)
    if is_rough.any():
        whiteners, points = _where(is_rough, whitener, b)
        left, roots, _ = svd_of_product(whiteners, np.linalg.cholesky(points))
        logs[is_rough] = 2 * np.log(roots)
        if with_vectors:
            vectors[is_rough] = left
    return logs, vectors


def geodesic_frame(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor F of a, and the logarithms for which b = F diag(exp(logarithms)) F'.

    Unlike `log_ratios`, it gives them in any order, and by the quick route wherever that is
    accurate.
    """
    factor, whitener = factor_pair(a)
    logs, vectors, is_rough = _well_scaled_spectra(whitener, b, with_vectors=True)
    frame = factor @ vectors
    if is_rough.any():
        frame[is_rough], logs[is_rough] = log_ratios(*_where(is_rough, a, b))
    return frame, logs


def log_ratios(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor F of a, and the logarithms for which b = F diag(exp(logarithms)) F'."""
    (factor, whitener), factor_of_b = factor_pair(a), np.linalg.cholesky(b)
    left, roots, right = svd_of_product(whitener, factor_of_b)
    # Each entry of F can be had from either matrix. The one that is smaller there rounds less.
    roots = roots[..., None, :]
    in_a, in_b = (np.sqrt(matrix.diagonal(0, -1, -2))[..., None] for matrix in (a, b))
    from_a = in_a * roots <= in_b
    return np.where(from_a, factor @ left, factor_of_b @ right / roots), 2 * np.log(
        roots[..., 0, :]
    )


def parallel_rotation(whitener: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The rotation that is parallel transport, for whitened tangent vectors.

    It carries them from the matrix with this `factor` to the one with this `whitener`.
    """
    left, _, right = svd_of_product(whitener, factor)
    return left @ transpose(right)


def logm(a: np.ndarray) -> np.ndarray:
    """The matrix logarithm of SPD matrices."""
    values, vectors = eigh_spd(a)
    return compose(vectors, np.log(values))


def apply(function: Callable[[np.ndarray], np.ndarray], a: np.ndarray) -> np.ndarray:
    """The symmetric matrices, with a scalar function applied to their eigenvalues."""
    values, vectors = np.linalg.eigh(a)
    return compose(vectors, function(values))


def colouring(current: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The matrix that turns rows of the `current` covariance into rows of the `wanted` one.

    It multiplies them from the right. Both covariances must have entries of about the size 1.
    """
    whitener = apply(lambda values: np.maximum(values, 1e-12) ** -0.5, current)
    return whitener @ apply(lambda values: np.sqrt(np.maximum(values, 0)), wanted)


def evenly(count: int, most: int) -> np.ndarray:
    """At most `most` positions, spread evenly over `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def some_outputs(d: int) -> np.ndarray:
    """The positions of enough of d outputs to judge them all by, where each costs time."""
    return evenly(d, _SOME_OUTPUTS)


def triangle(d: int) -> int:
    """The dimension of the symmetric d x d matrices, written q."""
    return d * (d + 1) // 2


class _Triangle(NamedTuple):
    """The indices that turn a symmetric matrix into a vector, and back.

    The first four give the row, column, flat index and weight of each entry of the vector. The last
    gives the position in the vector of each entry of the matrix.
    """

    rows: np.ndarray
    columns: np.ndarray
    flat: np.ndarray
    weights: np.ndarray
    positions: np.ndarray


@lru_cache(maxsize=16)
def _triangle_of(d: int) -> _Triangle:
    rows, columns = np.triu_indices(d)
    weights = np.where(rows == columns, 1.0, math.sqrt(2))
    positions = np.empty((d, d), dtype=np.intp)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return _Triangle(rows, columns, rows * d + columns, weights, positions)


def upper(a: np.ndarray) -> np.ndarray:
    """The upper triangle, row by row."""
    d = a.shape[-1]
    return a.reshape(*a.shape[:-2], d * d).take(_triangle_of(d).flat, axis=-1)


def vec(a: np.ndarray) -> np.ndarray:
    """The upper triangle, weighted so that dot products are Frobenius inner products."""
    return upper(a) * _triangle_of(a.shape[-1]).weights


def unvec(vector: np.ndarray) -> np.ndarray:
    """The symmetric matrices that `vec` maps to these vectors."""
    _, _, _, weights, positions = _triangle_of((math.isqrt(8 * vector.shape[-1] + 1) - 1) // 2)
    return (vector / weights).take(positions, axis=-1)


def congruence_matrix(factor: np.ndarray) -> np.ndarray:
    """The ``(q, q)`` matrix of ``vec(U) -> vec(factor @ U @ factor.T)``."""
    rows, columns, _, weights, _ = _triangle_of(factor.shape[-1])
    left, right = factor.take(rows, axis=-1) * (0.5 * weights), factor.take(columns, axis=-1)
    product = left.take(rows, axis=-2) * right.take(columns, axis=-2)
    product += left.take(columns, axis=-2) * right.take(rows, axis=-2)
    product *= weights[:, None]
    return product
