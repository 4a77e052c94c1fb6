"""Solve a regression in any geometry, by letting autograd differentiate the plain `cost`.

To first order every geometry's logarithm is S - Sigma. So the affine-invariant `terms` still give
the whitening, and the same start serves. The solvers move on pymanopt's
SPD manifold as before: its metric sets their path, and has no say in the minimiser.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import autograd
import numpy as np

from .._base.linalg import congruence, congruence_matrix, symmetrize, triangle, unvec, vec
from .derivatives import Expansion
from .geometry import GEOMETRIES
from .objective import Objective, as_stack
from .preconditioner import LEAST_SLOPE, GaussNewton


class PlainObjective(Objective):
    """The cost in any geometry, which autograd differentiates as `cost` writes it."""

    def gauss_newton(self) -> GaussNewton:
        return _PlainPreconditioner(self.terms)

    @cached_property
    def preconditioner(self) -> GaussNewton:
        return self.gauss_newton()

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return self.terms.cost.residuals(self.terms.matrices(point))

    def mahalanobis(self, point: np.ndarray) -> float:
        return float(self.terms.cost.mahalanobis(self.terms.matrices(as_stack(point))))

    def papers_cost(self) -> Callable[[Any], Any]:
        def total(point: Any) -> Any:
            sigma = self.terms.matrices(point)
            return self.terms.cost.mahalanobis(sigma) + self.terms.cost.penalty(sigma)

        return total

    @property
    def stiffness(self) -> np.ndarray:
        """The total weight of each free level's terms, which is about half the Hessian there.

        In this geometry a penalty's weight has units, which the metric takes out.
        """
        terms, weights = self.terms, self.terms.weights.copy()
        for penalty in range(terms.data_count, len(weights)):
            metric = self.preconditioner.metric(terms.scales[terms.slots[penalty]])
            weights[penalty] *= metric.diagonal().mean()
        return terms.by_level(weights)


class _PlainPreconditioner(GaussNewton):
    """The inverse Gauss-Newton operator, with its Jacobians and metric from autograd."""

    def _jacobians(self, at: Expansion) -> np.ndarray:
        terms, jacobians = self._terms, []
        data = terms.cost.data
        factors = (terms.scales @ self._factor)[terms.slots[: terms.data_count]]
        for factor, datum in zip(factors, data[terms.moving], strict=True):
            left, slopes, right = np.linalg.svd(self._log_jacobian(factor, datum))
            jacobians.append((left * np.maximum(slopes, LEAST_SLOPE)) @ right)
        stack = np.zeros_like(data)
        stack[terms.moving] = factors
        return congruence_matrix(terms.gamma.frames(stack)[terms.moving]) @ np.array(jacobians)

    def _log_jacobian(self, factor: np.ndarray, datum: np.ndarray) -> np.ndarray:
        """The Jacobian of a datum's logarithm with respect to its base, at the base FF'.

        Both the change and the logarithm are whitened by the factor F.
        """
        log, whitener = GEOMETRIES[self._terms.gamma.geometry].log, np.linalg.inv(factor)

        def total(tangents: Any, weights: np.ndarray) -> Any:
            return (weights * congruence(whitener, log(_moved(factor, tangents), datum))).sum()

        return _matrix(autograd.grad(total), len(factor))

    def metric(self, factor: np.ndarray) -> np.ndarray:
        """Half the Hessian of the squared distance from FF', where that distance is zero."""
        squared_distance = GEOMETRIES[self._terms.gamma.geometry].squared_distance

        def total(tangents: Any) -> Any:
            return squared_distance(_moved(factor, tangents), factor @ factor.T).sum()

        return symmetrize(_matrix(autograd.hessian_vector_product(total), len(factor))) / 2


def _moved(factor: np.ndarray, tangents: Any) -> Any:
    """The matrices F (I + U) F', which the whitened tangent vectors U reach from FF'."""
    return congruence(factor, np.eye(len(factor)) + symmetrize(tangents))


def _matrix(product: Callable[[np.ndarray, np.ndarray], np.ndarray], d: int) -> np.ndarray:
    """The matrix of a derivative at zero, from its products with stacks of basis vectors."""
    stacks = np.array_split(unvec(np.eye(triangle(d))), 1 + d**4 // 2**20)  # 4 MB each at most
    return np.vstack([vec(product(0 * stack, stack)) for stack in stacks])
