"""Error bars for a solved regression, from the curvature of its cost."""

from functools import cached_property

import numpy as np
from scipy.special import gammaincinv

from .._base.linalg import congruence_matrix, factor_pair, triangle, unvec, vec
from .._regression import Objective, Preconditioner, check_size


def radius(mean_square: float, dof: float, probability: float) -> float:
    """The quantile of a distance whose square is a scaled chi-squared with this mean."""
    return float(np.sqrt(2 * gammaincinv(dof / 2, probability) * mean_square / dof))


class Laplace:
    """Reads the penalty as a prior, so that the error has covariance (Hessian / 2)^-1.

    The Gauss-Newton operator stands for the Hessian. `spare` is the mean squared intrinsic error
    that fixed levels pass on, which the cost cannot see.
    """

    def __init__(self, objective: Objective, point: np.ndarray, spare: float = 0.0) -> None:
        self._objective, self._point, self._spare = objective, point, spare

    @cached_property
    def _covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """A factor of the estimate, and the covariance of its error when whitened by that."""
        terms = self._objective.terms
        if terms.free[0] != 0:
            raise ValueError("Level 0 is fixed, so it has no error bars.")
        check_size(terms.d, len(terms.free))
        q, at = triangle(terms.d), self._objective.expansion(self._point)
        factors, whiteners = factor_pair(at.point)
        preconditioner, rows = Preconditioner(terms), []
        for direction in unvec(np.eye(q)):
            tangent = np.zeros_like(at.point)
            tangent[0] = factors[0] @ direction @ factors[0].T
            rows.append(vec(whiteners[0] @ preconditioner.apply(at, tangent)[0] @ whiteners[0].T))
        return terms.scales[0] @ factors[0], 2 * np.array(rows) + self._spare / q * np.eye(q)

    def radius(self, probability: float) -> float:
        covariance = self._covariance[1]
        total = float(np.trace(covariance))
        return radius(total, total**2 / float(np.sum(covariance**2)), probability)

    def standard_errors(self) -> np.ndarray:
        factor, covariance = self._covariance
        lift = congruence_matrix(factor)
        return unvec(np.sqrt(np.sum(lift @ covariance * lift, axis=1)))
