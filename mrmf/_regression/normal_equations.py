"""The normal equations of the regression, had each residual been a datum less its level's matrix.

They are (D Gamma^-1 D' + ridge) x = b, where D sums the data of each free level, and x and b have a
matrix for each, in Gamma's coordinates. The start and the preconditioner solve them.
"""

import itertools

import numpy as np
from scipy.linalg import lapack

from .._base.linalg import congruence, transpose, unvec, vec


class DenseEquations:
    def __init__(self, precision: np.ndarray, design: np.ndarray, ridge: np.ndarray) -> None:
        free, data = design.shape
        q = len(precision) // data
        blocks, normal = precision.reshape(data, q, data, q), np.zeros((free, q, free, q))
        for (a, i), (b, j) in itertools.product(np.argwhere(design).tolist(), repeat=2):
            normal[a, :, b] += blocks[i, :, j]
        normal = normal.reshape(free * q, -1)
        normal.flat[:: free * q + 1] += np.repeat(ridge, q) + 1e-13 * normal.diagonal()
        self._cholesky = np.linalg.cholesky(normal).T

    def solve(self, right: np.ndarray) -> np.ndarray:
        return unvec(lapack.dpotrs(self._cholesky, vec(right).ravel())[0].reshape(len(right), -1))


class EntrywiseEquations:
    """In each level's `axes`, every entry has a small system of its own.

    `normal` has the shape (d, d, free, free). If all the entries share one, any axes will do.
    """

    def __init__(self, normal: np.ndarray, axes: np.ndarray | None) -> None:
        self.inverse, self.axes = np.linalg.inv(normal), axes

    def solve(self, right: np.ndarray) -> np.ndarray:
        if self.axes is None:
            return np.tensordot(self.inverse, right, 1)
        entries = congruence(transpose(self.axes), right)
        return congruence(self.axes, np.einsum("ijab,bij->aij", self.inverse, entries))


NormalEquations = DenseEquations | EntrywiseEquations
