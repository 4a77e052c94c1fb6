"""Geodesic regression as a pymanopt `Problem`, which is all that an optimiser sees of it."""

from typing import Any

import numpy as np
import pymanopt

from .._base.linalg import apply, congruence, logm, symmetrize
from .._manifold import SPDProduct
from .cost import Evaluation, GeodesicCost
from .curve import Curve, design_matrix
from .derivatives import Derivatives


class GeodesicProblem(pymanopt.Problem):  # type: ignore[misc]
    """A `GeodesicCost` on the product of p + 1 manifolds of SPD matrices.

    It keeps its work at the last point, since an optimiser asks for many things there. A copy
    starts with none.
    """

    def __init__(self, cost: GeodesicCost) -> None:
        p, d = cost.covariates.shape[1], cost.matrices.shape[-1]
        self._cost, self._shape = cost, (p + 1, d, d)
        self.manifold, self.preconditioner = SPDProduct(d, p + 1), self._precondition
        self._evaluation: Evaluation | None = None
        self._derivatives: Derivatives | None = None

        # If the manifold were flat, this would be the Hessian for each entry of the matrices.
        design = design_matrix(cost.covariates)
        gram = design.T @ (cost.weights[:, None] * design) + np.diag([0] + [cost.slope_penalty] * p)
        self._flat_inverse_hessian = np.linalg.inv(2 * gram / len(design))

    def __reduce__(self) -> tuple[Any, ...]:
        return GeodesicProblem, (self._cost,)

    def point_of(self, slopes: np.ndarray) -> np.ndarray:
        """The point that has these slopes, and the identity for its intercept."""
        coefficients = np.concatenate([np.zeros((1, *self._shape[1:])), slopes])
        return symmetrize(apply(np.exp, coefficients)).reshape(self.manifold.shape)

    def curve_of(self, point: np.ndarray, frame: np.ndarray) -> Curve:
        """The curve that a point stands for, if this frame has whitened the matrices."""
        coefficients = logm(point.reshape(self._shape))
        return Curve(frame @ apply(np.exp, coefficients[0] / 2), coefficients[1:])

    def cost(self, point: np.ndarray) -> float:
        """The cost. It is infinite for a step that is far too long, so an optimiser retreats."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                return self._evaluate(point).value
        except (np.linalg.LinAlgError, FloatingPointError):
            return np.inf

    def euclidean_gradient(self, point: np.ndarray) -> np.ndarray:
        return self._differentiate(point).gradient.reshape(point.shape).copy()

    def euclidean_hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self._differentiate(point).hessian(tangent.reshape(self._shape)).reshape(point.shape)

    def riemannian_gradient(self, point: np.ndarray) -> np.ndarray:
        return symmetrize(point @ self.euclidean_gradient(point) @ point)

    def riemannian_hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """X H X + sym(U G X) at X along U, for the Euclidean gradient G and Hessian product H."""
        gradient, hessian = self.euclidean_gradient(point), self.euclidean_hessian(point, tangent)
        return symmetrize(point @ hessian @ point + tangent @ gradient @ point)

    def _precondition(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """The Newton step of linear regression, taken on the whitened tangent vectors."""
        stack = point.reshape(self._shape)
        whitened = congruence(apply(lambda m: m**-0.5, stack), tangent.reshape(self._shape))
        step = np.tensordot(self._flat_inverse_hessian, whitened, 1)
        return symmetrize(congruence(apply(np.sqrt, stack), step)).reshape(point.shape)

    def _evaluate(self, point: np.ndarray) -> Evaluation:
        stack = point.reshape(self._shape)
        if self._evaluation is None or not np.array_equal(stack, self._evaluation.point):
            self._evaluation = self._derivatives = None  # to free their memory first
            self._evaluation = Evaluation(self._cost, stack.copy())
        return self._evaluation

    def _differentiate(self, point: np.ndarray) -> Derivatives:
        evaluation = self._evaluate(point)
        if self._derivatives is None:
            self._derivatives = Derivatives(evaluation)
        return self._derivatives
