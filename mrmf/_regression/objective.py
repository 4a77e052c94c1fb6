"""What a solver needs of a regression: its cost and derivatives at points of the manifold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import autograd
import numpy as np
from scipy.special import lambertw

from .._base import linalg
from .._base.linalg import congruence, symmetrize
from .._manifold import SPDProduct
from .derivatives import Expansion
from .preconditioner import GaussNewton
from .terms import Terms

ExtraCost = Callable[[Sequence[Any]], Any]

# The largest logarithm in the step to the start. Twice that spans nearly all of a float's digits.
_LONGEST = 15


class Objective(ABC):
    """A regression's cost in one geometry, which autograd differentiates by default.

    Points and tangent vectors have the manifold's shape. A copy starts with empty caches.
    """

    def __init__(self, terms: Terms, extra: ExtraCost | None = None) -> None:
        self.terms, self.extra = terms, extra
        self.manifold = SPDProduct(terms.d, len(terms.free))
        self._expansions: dict[bytes, Expansion] = {}
        self._differentiated = b"", math.nan, np.empty(0)  # a point, its cost and its gradient
        self._traced: tuple[Any, ...] | None = None  # a point, and autograd's derivatives there

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.terms, self.extra)

    @abstractmethod
    def residuals(self, point: np.ndarray) -> np.ndarray:
        """The residual of each datum, at a point that is given as a stack."""

    @abstractmethod
    def mahalanobis(self, point: np.ndarray) -> float:
        """The cost without its penalties."""

    @abstractmethod
    def papers_cost(self) -> Callable[[Any], Any]:
        """The cost without the extra term, as a function of a stack that autograd can follow."""

    @abstractmethod
    def gauss_newton(self) -> GaussNewton:
        """The inverse of the Gauss-Newton operator. Gamma must be dense."""

    @property
    @abstractmethod
    def preconditioner(self) -> Any:
        """An approximate inverse of the Hessian, with the method `apply`."""

    @property
    @abstractmethod
    def stiffness(self) -> np.ndarray:
        """One number for each free level, which is about half the Hessian there."""

    def by_autograd(self) -> "Objective":
        """The same cost, with no derivative of it that was derived by hand."""
        return type(self)(self.terms, self.extra)

    def start(self) -> np.ndarray:
        """A point in the basin of the minimiser that lies near the data."""
        if self.terms.gamma.ambient:
            start = _start_by_least_squares(self.terms, self.residuals)
        else:
            start = _start_by_one_step(self.terms)
        return start.reshape(self.manifold.shape)

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        """The point at which the free levels have these matrices."""
        return self.terms.pack(matrices).reshape(self.manifold.shape)

    def unpack(self, point: np.ndarray) -> list[np.ndarray]:
        """The matrix of every level at a point, fixed levels included."""
        return self.terms.unpack(as_stack(point))

    def cost(self, point: np.ndarray) -> float:
        if point.tobytes() == self._differentiated[0]:
            return self._differentiated[1]
        return float(self._whole_cost(as_stack(point)))

    def euclidean_gradient(self, point: np.ndarray) -> np.ndarray:
        if point.tobytes() != self._differentiated[0]:
            cost, gradient = autograd.value_and_grad(self._whole_cost)(as_stack(point))
            self._differentiated = point.tobytes(), float(cost), gradient.reshape(point.shape)
        return self._differentiated[2]

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """The Riemannian gradient at X, which is X G X for the Euclidean gradient G."""
        return symmetrize(point @ self.euclidean_gradient(point) @ point)

    def hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """The Riemannian Hessian at X along U, which is sym(X H[U] X + U G X).

        G and H are the Euclidean gradient and Hessian.
        """
        x, u = as_stack(point), as_stack(tangent)
        if self._traced is None or not np.array_equal(x, self._traced[0]):
            at = x.copy()
            self._traced = at, *autograd.make_vjp(autograd.grad(self._whole_cost))(at)
        _, product, gradient = self._traced
        return symmetrize((x @ product(u) + u @ gradient) @ x).reshape(point.shape)

    def precondition(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        """An approximate inverse of the Hessian, applied to a tangent vector."""
        step = self.preconditioner.apply(self.expansion(point), as_stack(tangent))
        return step.reshape(point.shape)

    @cached_property
    def _whole_cost(self) -> Callable[[Any], Any]:
        """The paper's cost plus any extra term, as a function of a stack."""
        papers, extra, matrices = self.papers_cost(), self.extra, self.terms.matrices
        if extra is None:
            return papers
        return lambda point: papers(point) + extra(list(matrices(point).values()))

    def expansion(self, point: np.ndarray) -> Expansion:
        """The fast form of the cost at a point, with its eigendecompositions.

        Optimisers return to the current point after trying another, so the last two are kept.
        """
        key = point.tobytes()
        expansion = self._expansions.get(key)
        if expansion is None:
            expansion = Expansion(self.terms, as_stack(point).copy())
            self._expansions = dict([*list(self._expansions.items())[-1:], (key, expansion)])
        return expansion


def as_stack(point: np.ndarray) -> np.ndarray:
    """A point with its leading axis, which pymanopt leaves out if one level is free."""
    return point.reshape(-1, *point.shape[-2:])


def _start_by_least_squares(
    terms: Terms, residuals: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The start for an ambient Gamma: solve the linearised problem, and invert its residual.

    To first order log_Sigma S = S - Sigma, which leaves generalised least squares. The penalties
    stay out: linearised at a datum, they would hold back the directions that have far to go.
    """
    weighed = terms.gamma.solve(residuals(_at_anchors(terms)))
    right = np.einsum("ld,dij->lij", terms.design, weighed)
    change = terms.normal_equations(0 * terms.ridge).solve(right)
    return linalg.apply(_lambert, congruence(np.linalg.inv(terms.anchor_frames), change))


def _start_by_one_step(terms: Terms) -> np.ndarray:
    """The start for a transported Gamma: one Gauss-Newton step from the anchors."""
    anchors = Expansion(terms, _at_anchors(terms))
    descent = congruence(terms.anchor_frames, -0.5 * anchors.gradient)
    change = terms.normal_equations(terms.ridge).solve(descent)
    step = congruence(np.linalg.inv(terms.anchor_frames), change)
    start = linalg.apply(lambda u: np.exp(np.clip(u, -_LONGEST, _LONGEST)), step)
    # A long step has left the region where the problem is linear, and may have gone uphill.
    is_uphill = np.vdot(step, step) > 1 and Expansion(terms, start).cost > anchors.cost
    return anchors.point if is_uphill else start


def _at_anchors(terms: Terms) -> np.ndarray:
    """The point at which each free level equals its anchor: a stack of identities."""
    return np.zeros((len(terms.free), 1, 1)) + np.eye(terms.d)


def _lambert(u: np.ndarray) -> np.ndarray:
    """The root of m log m = u that is nearer 1. There is none below u = -1/e; stop short."""
    return np.exp(lambertw(np.maximum(u, -0.95 / math.e)).real)
