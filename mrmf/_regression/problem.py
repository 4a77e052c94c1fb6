"""An objective as a pymanopt `Problem`, which is all that an optimiser sees of a regression."""

import copy
from typing import Any

import numpy as np
import pymanopt

from .._base.linalg import symmetrize
from .doubts import collapse
from .objective import Objective


class RegressionProblem(pymanopt.Problem):  # type: ignore[misc]
    """A regression as a pymanopt problem, with Riemannian and Euclidean derivatives.

    A copy starts with empty caches.
    """

    def __init__(self, objective: Objective) -> None:
        self._core = objective
        self.manifold, self.preconditioner = objective.manifold, objective.precondition

    def __reduce__(self) -> tuple[Any, ...]:
        return RegressionProblem, (copy.copy(self._core),)

    def cost(self, point: np.ndarray) -> float:
        """The cost, or infinity if a trial step has left the cone, so that it is taken back."""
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
        """The Euclidean Hessian H at X along U, recovered from the Riemannian one.

        That one is X H[U] X + sym(U G X), for the Euclidean gradient G.
        """
        connection = symmetrize(tangent @ self.euclidean_gradient(point) @ point)
        inverse = self.manifold.inverse(point)
        return inverse @ (self.riemannian_hessian(point, tangent) - connection) @ inverse

    def collapse(self, point: np.ndarray) -> str | None:
        """A message if a level has collapsed at this point. The driver then stops."""
        return collapse(self._core, point)
