"""pymanopt's product of SPD manifolds, with a faster metric and a true parallel transport."""

import numpy as np
from pymanopt.manifolds import SymmetricPositiveDefinite

from . import spd
from ._base.linalg import apply, congruence, factor_pair, parallel_rotation, symmetrize, transpose

_LONG = 1  # the length of a step, up to which the quadratic retraction cannot turn back


class SPDProduct(SymmetricPositiveDefinite):  # type: ignore[misc]
    """The product of k manifolds of d x d SPD matrices, with the affine-invariant metric.

    Points have shape ``(k, d, d)``, or ``(d, d)`` if k is 1, as in pymanopt.

    The base class solves a linear system for every inner product, and trust-regions takes dozens
    at one point. This one keeps the inverse of the last point.
    """

    def __init__(self, d: int, k: int) -> None:
        super().__init__(d, k=k)
        self.shape = (k, d, d) if k > 1 else (d, d)
        self._last = b"", (np.empty(0), np.empty(0))
        self._last_transport = b"", np.empty(0)

    def inverse(self, point: np.ndarray) -> np.ndarray:
        return self._inverses(point)[1]

    def _inverses(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the inverse of the point's Cholesky factor, and that of the point."""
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
        """Return the length of a tangent vector, as the Frobenius norm of its whitened form.

        That is a sum of squares. The inner product is a sum of terms of both signs, which rounding
        can bring to zero or below where the point is ill-conditioned.
        """
        whitener = self._inverses(point)[0]
        return float(np.linalg.norm(congruence(whitener, tangent_vector).ravel()))

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return symmetrize(vector)

    to_tangent_space = projection

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        """Return the point that a step along the tangent vector leads to.

        In whitened form a short step u goes to 1 + u + u^2 / 2, as in pymanopt. That turns back
        below u = -1, and throws a swarm off the cone. So a long step goes to u + sqrt(1 + u^2),
        which differs by u^4 / 8 at first, and never turns back.
        """
        relative = self.inverse(point) @ tangent_vector
        if np.vdot(relative, transpose(relative)) <= _LONG**2:
            return symmetrize(point + tangent_vector + 0.5 * tangent_vector @ relative)
        whitened = congruence(self._inverses(point)[0], tangent_vector)
        moved = apply(lambda u: np.exp(np.arcsinh(u)), whitened)
        return symmetrize(congruence(np.linalg.cholesky(point), moved))

    def transport(
        self, point_a: np.ndarray, point_b: np.ndarray, tangent_vector_a: np.ndarray
    ) -> np.ndarray:
        """Carry a tangent vector in parallel from one point to the other.

        Quasi-Newton methods carry many vectors along one step, so its matrix is kept.
        """
        key, last = point_a.tobytes() + point_b.tobytes(), self._last_transport
        if key != last[0]:
            whitener, factor = factor_pair(point_a)[1], np.linalg.cholesky(point_b)
            carrier = factor @ transpose(parallel_rotation(whitener, factor)) @ whitener
            self._last_transport = last = key, carrier
        return symmetrize(congruence(last[1], tangent_vector_a))

    def pair_mean(self, point_a: np.ndarray, point_b: np.ndarray) -> np.ndarray:
        return spd.geodesic(point_a, point_b, 0.5)
