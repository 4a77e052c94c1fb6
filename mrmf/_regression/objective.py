"""What a solver needs of a regression: its cost and derivatives at points of the manifold."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import autograd
import numpy as np
import pymanopt
from scipy.special import lambertw

from .._base import linalg
from .._base.linalg import congruence, symmetrize
from .autodiff import autograd_cost
from .derivatives import Expansion
from .manifold import SPDProduct
from .preconditioner import GaussNewton, preconditioner
from .terms import Terms

ExtraCost = Callable[[Sequence[Any]], Any]

_LONGEST = 15  # logarithm in the step to the start. Twice that spans nearly all of a float's digits


class Objective:
    """Points and tangent vectors have the manifold's shape. A copy starts with empty caches."""

    def __init__(self, terms: Terms, extra: ExtraCost | None, by_autograd: bool) -> None:
        self.terms, self.extra, self._by_autograd = terms, extra, by_autograd
        self.manifold = SPDProduct(terms.d, len(terms.free))
        self._expansions: dict[bytes, Expansion] = {}
        self._traced: tuple[Any, ...] | None = None  # a point, and autograd's derivatives there

    def __reduce__(self) -> tuple[Any, ...]:
        return Objective, (self.terms, self.extra, self._by_autograd)

    def start(self) -> np.ndarray:
        return _initial_point(self.terms, self._residuals).reshape(self.manifold.shape)

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        """The point for one matrix a free level."""
        return self.terms.pack(matrices).reshape(self.manifold.shape)

    def unpack(self, point: np.ndarray) -> list[np.ndarray]:
        """One matrix per level, fixed levels included."""
        return self.terms.unpack(as_stack(point))

    def cost(self, point: np.ndarray) -> float:
        """Infinite if a trial step has left the cone, which makes an optimiser retreat."""
        try:
            if self._by_autograd:
                return float(self.traced_cost(as_stack(point)))
            return self.expansion(point).cost
        except np.linalg.LinAlgError:
            return np.inf

    def _residuals(self, point: np.ndarray) -> np.ndarray:
        return Expansion(self.terms, point).residuals

    def mahalanobis(self, point: np.ndarray) -> float:
        return self.expansion(point).mahalanobis

    def gradient(self, point: np.ndarray) -> np.ndarray:
        if not self._by_autograd:
            return self.expansion(point).gradient.reshape(point.shape)
        euclidean = autograd.grad(self.traced_cost)(as_stack(point)).reshape(point.shape)
        return symmetrize(point @ euclidean @ point)

    def cost_and_euclidean_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """By the hand-derived formulas, at a stack."""
        at, inverse = self.expansion(point), self.manifold.inverse(point)
        return at.cost, inverse @ at.gradient @ inverse

    def hessian(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        x, u = as_stack(point), as_stack(tangent)
        if not self._by_autograd:
            return self.expansion(point).hessian(u).reshape(point.shape)
        if self._traced is None or not np.array_equal(x, self._traced[0]):
            at = x.copy()
            self._traced = at, *autograd.make_vjp(autograd.grad(self.traced_cost))(at)
        _, product, gradient = self._traced
        return symmetrize((x @ product(u) + u @ gradient) @ x).reshape(point.shape)

    def precondition(self, point: np.ndarray, tangent: np.ndarray) -> np.ndarray:
        step = self._preconditioner.apply(self.expansion(point), as_stack(tangent))
        return step.reshape(point.shape)

    def gauss_newton(self) -> GaussNewton:
        """For a dense Gamma."""
        return GaussNewton(self.terms)

    @cached_property
    def _preconditioner(self) -> Any:
        return preconditioner(self.terms)

    def problem(
        self, cost: Callable[..., Any], gradient: Callable[..., Any], hessian: Callable[..., Any]
    ) -> pymanopt.Problem:
        """With the given functions, through which a solver can watch pymanopt's progress."""
        wrap = pymanopt.function.numpy(self.manifold)
        return pymanopt.Problem(
            self.manifold,
            wrap(cost),
            riemannian_gradient=wrap(gradient),
            riemannian_hessian=wrap(hessian),
            preconditioner=self.precondition,
        )

    @cached_property
    def unwatched_problem(self) -> pymanopt.Problem:
        return self.problem(self.cost, self.gradient, self.hessian)

    @cached_property
    def traced_cost(self) -> Callable[[Any], Any]:
        """The cost of a stack, for autograd to differentiate."""
        own, extra, matrices = self._own_cost(), self.extra, self.terms.matrices
        if extra is None:
            return own
        return lambda point: own(point) + extra(list(matrices(point).values()))

    def _own_cost(self) -> Callable[[Any], Any]:
        return autograd_cost(self.terms)

    @property
    def stiffness(self) -> np.ndarray:
        """About half the Hessian, on each free level."""
        return self.terms.stiffness

    def expansion(self, point: np.ndarray) -> Expansion:
        """Optimisers return to the current point after trying another, so two are kept."""
        key = point.tobytes()
        expansion = self._expansions.get(key)
        if expansion is None:
            expansion = Expansion(self.terms, as_stack(point).copy())
            self._expansions = dict([*list(self._expansions.items())[-1:], (key, expansion)])
        return expansion


def as_stack(point: np.ndarray) -> np.ndarray:
    """With its leading axis, which pymanopt leaves out if one level is free."""
    return point.reshape(-1, *point.shape[-2:])


def _initial_point(terms: Terms, residuals: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """In the basin of the minimiser that lies near the data. Linearise at each level's most precise
    datum, solve, and invert that datum's residual."""
    anchors = np.zeros((len(terms.free), 1, 1)) + np.eye(terms.d)
    unframe = np.linalg.inv(terms.anchor_frames)
    if not terms.ambient:
        at_anchors = Expansion(terms, anchors)
        descent = congruence(terms.anchor_frames, -0.5 * at_anchors.gradient)
        step = congruence(unframe, terms.normal_equations(terms.ridge).solve(descent))
        start = linalg.apply(lambda u: np.exp(np.clip(u, -_LONGEST, _LONGEST)), step)
        # A long step has left the region where the problem is linear, and may have gone uphill.
        is_uphill = np.vdot(step, step) > 1 and Expansion(terms, start).cost > at_anchors.cost
        return anchors if is_uphill else start

    # To first order log_Sigma S = S - Sigma, which leaves generalised least squares. The penalties
    # stay out: linearised at a datum, they would hold back the directions that have far to go.
    right = np.einsum("ld,dij->lij", terms.design, terms.gamma.solve(residuals(anchors)))
    change = terms.normal_equations(0 * terms.ridge).solve(right)
    return linalg.apply(_lambert, congruence(unframe, change))


def _lambert(u: np.ndarray) -> np.ndarray:
    """The root of m log m = u that is nearer 1. There is none below u = -1/e; stop short."""
    return np.exp(lambertw(np.maximum(u, -0.95 / math.e)).real)
