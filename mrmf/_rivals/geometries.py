"""Flat geometries on SPD matrices, each a change of coordinates, and regression in any of them."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._base import linalg
from .._base.linalg import logm, symmetrize, transpose, unvec, upper, vec

_WIDEST = 1e72  # the widest range of an output whose fourth powers can be summed without overflow

# What a pilot tells the closed forms: by geometry and group, the covariance of the data's vectors.
FlatNoise = Mapping[str, Mapping[tuple[int, ...], np.ndarray]]


class FlatGeometry(NamedTuple):
    """A geometry in which matrices are averaged as vectors, with the maps there and back."""

    to_vector: Callable[[np.ndarray], np.ndarray]
    to_matrix: Callable[[np.ndarray], np.ndarray]
    needs_definite: bool


def _log_cholesky(matrices: np.ndarray) -> np.ndarray:
    """The entries of each Cholesky factor as a vector, with the logarithms of its diagonal."""
    factors, i = np.linalg.cholesky(matrices), np.arange(matrices.shape[-1])
    factors[..., i, i] = np.log(factors[..., i, i])
    return upper(transpose(factors))


def _from_log_cholesky(vectors: np.ndarray) -> np.ndarray:
    """The matrices that `_log_cholesky` maps to these vectors."""
    scaled = unvec(vectors)  # which divides the off-diagonal entries by the square root of 2
    factors, i = np.sqrt(2) * np.tril(scaled), np.arange(scaled.shape[-1])
    factors[..., i, i] = np.exp(scaled[..., i, i])
    return factors @ transpose(factors)


FLAT_GEOMETRIES = {
    "euclidean": FlatGeometry(vec, unvec, needs_definite=False),
    "log-euclidean": FlatGeometry(
        lambda matrices: vec(logm(matrices)),
        lambda vectors: symmetrize(linalg.apply(np.exp, unvec(vectors))),
        needs_definite=True,
    ),
    "log-cholesky": FlatGeometry(_log_cholesky, _from_log_cholesky, needs_definite=True),
}


def best_linear_unbiased(
    levels: Sequence[Sequence[int]], data: Sequence[np.ndarray], covariances: Sequence[np.ndarray]
) -> np.ndarray:
    """The generalised least squares estimate of one vector for each level.

    A group of k levels has data of shape (k, q). Its covariance has shape (kq, kq), or (k, k) if
    the q coordinates are independent and alike. Leading axes hold separate problems.
    """
    count, (*stack, _, q) = 1 + max(map(max, levels)), data[0].shape
    block = covariances[0].shape[-1] // len(levels[0])
    normal = np.zeros((*stack, count * block, count * block))
    right = np.zeros((*stack, count * block, q // block))
    for group, values, covariance in zip(levels, data, covariances, strict=True):
        where = (block * np.array(group)[:, None] + np.arange(block)).ravel()
        precision = inverse(covariance)
        normal[..., where[:, None], where] += precision
        right[..., where, :] += precision @ values.reshape(*stack, len(where), -1)
    scale = np.sqrt(normal.diagonal(0, -2, -1))[..., None]
    solution = np.linalg.solve(normal / scale / transpose(scale), right / scale) / scale
    return solution.reshape(*stack, count, q)


def inverse(covariance: np.ndarray) -> np.ndarray:
    """The inverse of a covariance, with a ridge so that perfect correlation stays finite.

    The ridge is far below sampling error.
    """
    variances = covariance.diagonal(0, -2, -1)
    scale = np.sqrt(np.where(variances > 0, variances, 1))[..., None]
    scales = scale * transpose(scale)
    return np.linalg.inv(covariance / scales + 1e-10 * np.eye(scales.shape[-1])) / scales


def generalised_covariance(samples: Sequence[np.ndarray]) -> np.ndarray:
    """The generalised covariance of each pair of levels, from their coupled rows.

    For centred rows a and b, it is the trace of the covariance of their outer products, which is
    E[(a'b)^2] - tr(E[aa'] E[bb']).
    """
    if max(np.ptp(rows / _WIDEST, axis=0).max() for rows in samples) > 1:
        raise ValueError(
            f"An output spans more than {_WIDEST:g}, and its fourth powers would overflow. Rescale."
        )
    centred = [rows - rows.mean(axis=0) for rows in samples]
    n, d = centred[0].shape
    # Both forms give the traces of products of covariances; the smaller is used.
    if d <= n:
        moments = np.array([(rows.T @ rows).ravel() for rows in centred])
        traces = moments @ moments.T
    else:
        traces = np.array([[np.sum((a @ b.T) ** 2) for b in centred] for a in centred])
    squares = [[np.mean(np.einsum("ij,ij->i", a, b) ** 2) for b in centred] for a in centred]
    return (np.array(squares) - traces / n**2) * (n / (n - 1))
