"""A regression's cost in the paper's affine-invariant geometry, from its fast form in `terms`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from .autodiff import autograd_cost
from .derivatives import Expansion
from .objective import Objective, as_stack
from .preconditioner import GaussNewton, preconditioner


class AffineObjective(Objective):
    """The affine-invariant cost, with derivatives from autograd."""

    def residuals(self, point: np.ndarray) -> np.ndarray:
        return Expansion(self.terms, point).residuals

    def mahalanobis(self, point: np.ndarray) -> float:
        return self.expansion(point).mahalanobis

    def papers_cost(self) -> Callable[[Any], Any]:
        return autograd_cost(self.terms)

    def gauss_newton(self) -> GaussNewton:
        return GaussNewton(self.terms)

    @cached_property
    def preconditioner(self) -> Any:
        return preconditioner(self.terms)

    @property
    def stiffness(self) -> np.ndarray:
        return self.terms.stiffness


class AnalyticObjective(AffineObjective):
    """The affine-invariant cost, with hand-derived derivatives. It can have no extra cost."""

    def by_autograd(self) -> Objective:
        return AffineObjective(self.terms)

    def cost(self, point: np.ndarray) -> float:
        return self.expansion(point).cost

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self.expansion(point).gradient.reshape(point.shape)

    def euclidean_gradient(self, point: np.ndarray) -> np.ndarray:
        inverse = self.manifold.inverse(point)
        return inverse @ self.gradient(point) @ inverse

    def hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        return self.expansion(point).hessian(as_stack(tangent)).reshape(point.shape)
