"""An approximate inverse of the Hessian."""

import numpy as np
from scipy.linalg import lapack

from .._base.linalg import congruence, congruence_matrix, factor_pair, triangle, unvec, upper, vec
from .derivatives import Expansion
from .terms import Terms

# The slope of -m log m vanishes at m = 1/e, and minimisers often sit there. This floor on the
# slope keeps the Gauss-Newton operator definite.
LEAST_SLOPE = 0.2
_REFRESH = 0.1  # the operator is built anew once the point has moved this far


class Preconditioner:
    """The inverse of the Gauss-Newton operator if the noise model is dense, or else of its mean."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._at: Expansion | None = None

    def apply(self, at: Expansion, tangent: np.ndarray) -> np.ndarray:
        precision = self._terms.gamma.precision
        if precision is None:
            return 0.5 * tangent / self._terms.stiffness[:, None, None]
        if at is not self._at:
            self._factor, self._whitener = factor_pair(at.point)
            if self._at is None or self._distance_moved() > _REFRESH:
                self._cholesky, self._built_at = self._gauss_newton(at, precision), at.point
            self._at = at
        whitened = vec(congruence(self._whitener, tangent))
        solved = lapack.dpotrs(self._cholesky, whitened.ravel())[0]
        return congruence(self._factor, unvec(solved.reshape(whitened.shape)))

    def _distance_moved(self) -> float:
        change = congruence(self._whitener, self._built_at) - np.eye(self._terms.d)
        return float(np.vdot(change, change)) ** 0.5

    def _gauss_newton(self, at: Expansion, precision: np.ndarray) -> np.ndarray:
        """Its Cholesky factor, on tangent vectors whitened by the point."""
        terms = self._terms
        q, data, free = triangle(terms.d), len(terms.moving), len(terms.free)
        jacobian: np.ndarray = np.zeros((len(terms.offsets), q, free, q))
        jacobian[terms.moving, :, terms.slots[:data]] = self._jacobians(at)
        jacobian = jacobian.reshape(-1, free * q)
        normal = 2 * jacobian.T @ (precision @ jacobian)
        ridge = 1e-13 * normal.diagonal().max()
        for slot, weight in zip(terms.slots[data:], terms.penalties.flat, strict=True):
            own = slice(slot * q, (slot + 1) * q)
            normal[own, own] += 2 * weight * self.metric(terms.scales[slot] @ self._factor[slot])
        normal.flat[:: free * q + 1] += ridge
        return np.linalg.cholesky(normal).T

    def _jacobians(self, at: Expansion) -> np.ndarray:
        """Of each residual that moves, on tangent vectors whitened by the point."""
        data = len(self._terms.moving)
        slopes = upper(at.slopes[:data])
        slopes = np.copysign(np.maximum(np.abs(slopes), LEAST_SLOPE), slopes)
        inward = at.inward[:data] @ self._factor[self._terms.slots[:data]]
        outward, inward = congruence_matrix(np.array([at.outward[:data], inward]))
        return (outward * slopes[:, None]) @ inward

    def metric(self, factor: np.ndarray) -> np.ndarray:
        """The geometry's inner product at FF', on tangent vectors whitened by the factor F."""
        return np.eye(triangle(len(factor)))
