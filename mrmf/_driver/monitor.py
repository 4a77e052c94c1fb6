"""One stopping rule and one history for every solver."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base.linalg import congruence, symmetrize
from .._fit import Iterate, Status
from .._regression import Objective

_LARGEST_KEPT = 50  # the largest d for which the history keeps its points
# A level has collapsed once some variance is below this fraction of that of every one of its data
# and of its reference. Sampling error cannot explain such a ratio.
_COLLAPSE = 1e-4
_MOST_DIRECTIONS = 100  # in which the curvature is tested
# Over a short distance the cost differs from its quadratic model by rounding alone. Each step there
# gains at least a digit, so more steps than these only follow that rounding.
_SHORT, _MOST_SHORT_STEPS = 1e-7, 12


class Stop(Exception):
    """Raised through an optimiser to end its run."""


class Monitor:
    """Sees each accepted point, and raises `Stop` when there is a verdict.

    Convergence is judged by the intrinsic length of the preconditioned gradient. It estimates the
    distance to the minimiser, whatever the units of the data and the scale of the cost.
    """

    def __init__(self, objective: Objective, tolerance: float, max_iterations: int) -> None:
        self._objective, self._tolerance, self._limit = objective, tolerance, max_iterations
        self._start = time.perf_counter()
        self.history: list[Iterate] = []
        self.point = np.empty(0)
        self.status = Status.STALLED
        self.evaluations = dict.fromkeys(("cost", "gradient", "hessian"), 0)  # the optimiser's own
        self.work: list[int] = []  # their sum, at each entry of the history
        self._collapsed, self._short_steps, self._is_on_a_hill = 0, 0, False
        self._best = np.inf, self.point, 0  # the least cost, its point and its place in the history

    def counted(self, kind: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: np.ndarray) -> Any:
            self.evaluations[kind] += 1
            return function(*arguments)

        return call

    def observe(self, point: np.ndarray, cost: float, gradient: np.ndarray) -> None:
        objective = self._objective
        if not (np.isfinite(cost) and np.isfinite(gradient).all()):
            if not self.history:
                raise ValueError(
                    "The cost or its gradient is not finite at the start. Check extra_cost and "
                    "initial."
                )
            raise Stop
        step = objective.manifold.norm(point, objective.precondition(point, gradient))
        self.point = point.copy()
        kept = self.point if point.shape[-1] <= _LARGEST_KEPT else None
        slope, seconds = objective.manifold.norm(point, gradient), time.perf_counter() - self._start
        self.history.append(Iterate(cost, slope, step, seconds, kept))
        self.work.append(sum(self.evaluations.values()))
        if cost <= self._best[0]:
            self._best = cost, self.point, len(self.history) - 1
        if self._has_collapsed(point):
            self.status = Status.COLLAPSED
        elif step <= self._tolerance:
            self.status = Status.CONVERGED
        elif len(self.history) > self._limit:
            self.status = Status.MAX_ITERATIONS
        else:
            return
        raise Stop

    def finish(self, check_curvature: bool) -> None:
        """A run with no verdict on its last point ends at its best one."""
        if check_curvature and self.status is Status.CONVERGED:
            self._is_on_a_hill = _curves_downward(self._objective, self.point)
            self.status = Status.STALLED if self._is_on_a_hill else self.status
        _, point, place = self._best
        if self.status in (Status.STALLED, Status.MAX_ITERATIONS) and point is not self.point:
            self.point = point
            self.history.append(self.history[place]._replace(seconds=self.history[-1].seconds))
            self.work.append(self.work[-1])

    def observe_trial(self, point: np.ndarray) -> None:
        """Of trust-regions, which converges within a few steps once they are short."""
        self._short_steps += self._objective.manifold.norm(self.point, point - self.point) < _SHORT
        if self._short_steps > _MOST_SHORT_STEPS:
            raise Stop

    def _has_collapsed(self, point: np.ndarray) -> bool:
        terms = self._objective.terms
        if not terms.ambient:  # the transported cost grows without bound toward the boundary
            return False
        smallest = self._objective.expansion(point).values[:, 0]
        healthy = terms.membership @ (smallest > _COLLAPSE)
        self._collapsed = terms.free[healthy.argmin()]
        return not healthy.all()

    def message(self) -> str:
        steps, left = len(self.history) - 1, self.history[-1].newton_step
        if self.status is Status.CONVERGED:
            return f"Reached the minimiser in {steps} step{'s' * (steps != 1)}."
        if self.status is Status.COLLAPSED:
            level = self._collapsed
            return (
                f"Level {level} collapsed toward a singular matrix, so this is no estimate. Give "
                f"it a larger penalty[{level}], with reference[{level}] near its data, or fix it."
            )
        if self._is_on_a_hill:
            return (
                f"Stopped after {steps} steps at a maximum or a saddle of the cost, and not at a "
                "minimiser. Start elsewhere, with initial=."
            )
        if self.status is Status.MAX_ITERATIONS:
            cure = "Raise max_iterations, or use solver='trust-regions' and a larger penalty."
        elif self._short_steps > _MOST_SHORT_STEPS:
            cure = (
                "Rounding error hides any further progress, so more steps would not help. Raise "
                "the tolerance, or bring the data and the reference to a similar scale."
            )
        else:
            cure = "Loosen the optimiser's own limits, try another solver, or raise the tolerance."
        return f"Stopped after {steps} steps, about {left:.1e} from a minimiser. {cure}"


def _curves_downward(objective: Objective, point: np.ndarray) -> bool:
    """Conjugate gradients solve a random system without meeting a direction of negative curvature
    only if the Hessian has none. That is Steihaug's test."""
    inner = partial(objective.manifold.inner_product, point)
    residual = symmetrize(np.random.default_rng(0).standard_normal(point.shape))
    residual = congruence(np.linalg.cholesky(point), residual)
    direction = objective.precondition(point, residual)
    first = square = inner(residual, direction)
    for _ in range(_MOST_DIRECTIONS):
        product = objective.hessian(point, direction)
        if (curvature := inner(direction, product)) < 0:
            return True
        if not curvature or square < 1e-12 * first:
            break
        residual = residual - square / curvature * product
        preconditioned, previous = objective.precondition(point, residual), square
        square = inner(residual, preconditioned)
        direction = preconditioned + square / previous * direction
    return False
