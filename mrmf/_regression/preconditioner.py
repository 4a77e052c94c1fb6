"""Approximate inverses of the Hessian: that of the Gauss-Newton operator, and cheaper ones."""

import numpy as np
from scipy.linalg import lapack

from .._base.linalg import (
    congruence,
    congruence_matrix,
    factor_pair,
    transpose,
    triangle,
    unvec,
    upper,
    vec,
)
from .derivatives import Expansion
from .gamma import JITTER, DenseGamma
from .terms import Terms

# The slope of -m log m vanishes at m = 1/e, and minimisers often sit there. This floor on the
# slope keeps the Gauss-Newton operator definite.
LEAST_SLOPE = 0.2
# The floor in `Linearised`. With many outputs, many slopes are near zero, and this halves the work.
_LEAST_OF_MANY = 0.05
_REFRESH = 0.1  # the operator is built anew once the point has moved this far
_MOST_UNKNOWNS = 100  # beyond this, forming the operator costs more than the steps that it saves


class Isotropic:
    """A preconditioner that divides by one number.

    It serves one free level with a transported Gamma, where the Hessian is nearly a number.
    """

    def __init__(self, terms: Terms) -> None:
        self._stiffness = terms.stiffness[0]

    def apply(self, at: Expansion, tangent: np.ndarray) -> np.ndarray:
        return 0.5 * tangent / self._stiffness


class Linearised:
    """A cheap inverse of the Gauss-Newton operator J' Gamma^-1 J, which is never formed.

    All the data of a level take the Jacobian J of its most precise datum. J is then inverted by d x
    d products, and the normal equations that are left between J' and J do not depend on the point.
    """

    def __init__(self, terms: Terms) -> None:
        self._terms, self._equations = terms, terms.normal_equations(terms.ridge)
        self._at: Expansion | None = None

    def apply(self, at: Expansion, tangent: np.ndarray) -> np.ndarray:
        if at is not self._at:
            self._move_to(at)
        # With the normal equations N, the inverse of the Hessian 2 J' N J is J^-1 N^-1 J^-T / 2.
        entries = congruence(self._inward, tangent) / self._slopes
        solved = self._equations.solve(congruence(transpose(self._unframe), entries))
        entries = congruence(self._unframe, solved) / self._slopes
        return 0.5 * congruence(self._back, entries)

    def _move_to(self, at: Expansion) -> None:
        """Find the three parts of J at a new point, and invert the outer two.

        J takes a tangent vector inward to the anchor's eigenvectors, multiplies each entry by its
        slope, and takes the result outward to the anchor's residual.
        """
        terms, anchors, self._at = self._terms, self._terms.anchors, at
        roots = np.sqrt(at.values[anchors])[:, None, :]
        self._inward = at.inward[anchors] / transpose(roots)  # whitened by the point
        self._back = np.linalg.inv(self._inward)
        self._unframe = np.linalg.inv(at.outward[anchors] * (roots if terms.gamma.ambient else 1))
        slopes = at.slopes[anchors] * (1 if terms.gamma.ambient else roots * transpose(roots))
        # A penalty has the slope 1, and counts by its share of the level's stiffness.
        share = (terms.ridge / terms.stiffness)[:, None, None]
        squares = (1 - share) * np.maximum(slopes**2, _LEAST_OF_MANY**2) + share
        self._slopes = np.copysign(np.sqrt(squares), slopes)


class GaussNewton:
    """The inverse of the Gauss-Newton operator, formed as a matrix. Gamma must be dense."""

    def __init__(self, terms: Terms) -> None:
        assert isinstance(terms.gamma, DenseGamma)
        self._terms, self._precision = terms, terms.gamma.precision
        self._at: Expansion | None = None

    def apply(self, at: Expansion, tangent: np.ndarray) -> np.ndarray:
        if at is not self._at:
            self._factor, self._whitener = factor_pair(at.point)
            if self._at is None or self._distance_moved() > _REFRESH:
                self._cholesky, self._built_at = self._gauss_newton(at), at.point
            self._at = at
        whitened = vec(congruence(self._whitener, tangent))
        solved = lapack.dpotrs(self._cholesky, whitened.ravel())[0]
        return congruence(self._factor, unvec(solved.reshape(whitened.shape)))

    def _distance_moved(self) -> float:
        """About the intrinsic distance from the point at which the operator was built."""
        change = congruence(self._whitener, self._built_at) - np.eye(self._terms.d)
        return float(np.vdot(change, change)) ** 0.5

    def _gauss_newton(self, at: Expansion) -> np.ndarray:
        """The Cholesky factor of 2 J' Gamma^-1 J plus the penalties' curvature.

        The operator acts on tangent vectors that are whitened by the point.
        """
        terms = self._terms
        q, data, free = triangle(terms.d), terms.data_count, len(terms.free)
        jacobian: np.ndarray = np.zeros((len(terms.offsets), q, free, q))
        jacobian[terms.moving, :, terms.slots[:data]] = self._jacobians(at)
        jacobian = jacobian.reshape(-1, free * q)
        normal = 2 * jacobian.T @ (self._precision @ jacobian)
        jitter = JITTER * normal.diagonal().max()
        for slot, weight in zip(terms.slots[data:], terms.penalties.flat, strict=True):
            block = slice(slot * q, (slot + 1) * q)
            metric = self.metric(terms.scales[slot] @ self._factor[slot])
            normal[block, block] += 2 * weight * metric
        normal.flat[:: free * q + 1] += jitter
        return np.linalg.cholesky(normal).T

    def _jacobians(self, at: Expansion) -> np.ndarray:
        """The Jacobian of each free datum's residual, on tangents whitened by the point."""
        data = self._terms.data_count
        slopes = upper(at.slopes[:data])
        slopes = np.copysign(np.maximum(np.abs(slopes), LEAST_SLOPE), slopes)
        inward = at.inward[:data] @ self._factor[self._terms.slots[:data]]
        outward, inward = congruence_matrix(np.array([at.outward[:data], inward]))
        return (outward * slopes[:, None]) @ inward

    def metric(self, factor: np.ndarray) -> np.ndarray:
        """The geometry's inner product at FF', on tangent vectors whitened by the factor F."""
        return np.eye(triangle(len(factor)))


def preconditioner(terms: Terms) -> Isotropic | Linearised | GaussNewton:
    """The approximate inverse of the Hessian that suits these terms' Gamma and size."""
    if not terms.gamma.ambient and len(terms.free) == 1:
        return Isotropic(terms)
    is_small = len(terms.free) * triangle(terms.d) <= _MOST_UNKNOWNS
    is_formed = is_small and isinstance(terms.gamma, DenseGamma)
    return GaussNewton(terms) if is_formed else Linearised(terms)
