"""An objective as a pymanopt `Problem`, which is all that an optimiser sees of a regression."""

import copy
from typing import Any

import numpy as np
import pymanopt

from .._base.linalg import symmetrize
from .doubts import collapse
from .objective import Objective


class RegressionProblem(pymanopt.Problem):  # type: ignore[misc]
    """It has the derivatives in both forms. A copy starts with empty caches."""

    def __init__(self, objective: Objective) -> None:
        self._core = objective
        self.manifold, self.preconditioner = objective.manifold, objective.precondition

    def __reduce__(self) -> tuple[Any, ...]:
        return RegressionProblem, (copy.copy(self._core),)

    def cost(self, point: np.ndarray) -> float:
        """Infinite if a trial step has left the cone, which makes an optimiser retreat."""
        try:
            return self._core.cost(point)
        except np.linalg.LinAlgError:
            return np.inf

    def riemannian_gradient(self, point: np.ndarray) -> np.ndarray:
        return self._core.gradient(point).copy()  # an optimiser may write to it

    def euclidean_gradient(self, point: np.ndarray) -> np.ndarray:
        return self._core.euclidean_gradient(point).copy()

    def riemannian_hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self._core.hessian(point, tangent)

    def euclidean_hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """At X along U, the Riemannian one is X (this) X + sym(U G X), for the gradient G."""
        connection = symmetrize(tangent @ self.euclidean_gradient(point) @ point)
        inverse = self.manifold.inverse(point)
        return inverse @ (self.riemannian_hessian(point, tangent) - connection) @ inverse

    def collapse(self, point: np.ndarray) -> str | None:
        """The message for a point that is a bad end, at which the driver stops."""
        return collapse(self._core, point)
