"""pymanopt's product of SPD manifolds, with a faster metric and a true parallel transport."""

import numpy as np
from pymanopt.manifolds import SymmetricPositiveDefinite

from .. import spd
from .._base.linalg import congruence, factor_pair, symmetrize, transpose


class SPDProduct(SymmetricPositiveDefinite):  # type: ignore[misc]
    """Points have shape ``(k, d, d)``, or ``(d, d)`` if k is 1, as in pymanopt.

    The base class solves a linear system for every inner product, and trust-regions takes dozens
    at one point. This one keeps the inverse of the last point.
    """

    def __init__(self, d: int, k: int) -> None:
        super().__init__(d, k=k)
        self.shape = (k, d, d) if k > 1 else (d, d)
        self._last = b"", (np.empty(0), np.empty(0))

    def inverse(self, point: np.ndarray) -> np.ndarray:
        return self._inverses(point)[1]

    def _inverses(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the point's Cholesky factor, and of the point."""
        key, last = point.tobytes(), self._last
        if key != last[0]:
            whitener = factor_pair(point)[1]
            self._last = last = key, (whitener, transpose(whitener) @ whitener)
        return last[1]

    def inner_product(
        self, point: np.ndarray, tangent_vector_a: np.ndarray, tangent_vector_b: np.ndarray
    ) -> float:
        inverse = self.inverse(point)
        return float(np.vdot(inverse @ tangent_vector_a, tangent_vector_b @ inverse))

    def norm(self, point: np.ndarray, tangent_vector: np.ndarray) -> float:
        """The root of a sum of squares. The inner product is a sum of terms of both signs, which
        rounding can bring to zero or below where the point is ill-conditioned."""
        whitener = self._inverses(point)[0]
        return float(np.linalg.norm(congruence(whitener, tangent_vector).ravel()))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return symmetrize(vector)

    to_tangent_space = projection

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        bend = 0.5 * tangent_vector @ self.inverse(point) @ tangent_vector
        return symmetrize(point + tangent_vector + bend)

    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        return spd.transport(point_a, point_b, symmetrize(tangent_vector_a))

    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        return spd.geodesic(point_a, point_b, 0.5)
