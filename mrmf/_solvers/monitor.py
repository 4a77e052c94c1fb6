"""One stopping rule and one history for every solver."""

import time

import numpy as np

from .._fit import Iterate, Status
from .._regression import Objective

_LARGEST_KEPT = 50  # the largest d for which the history keeps its points
# A level has collapsed once some variance is below this fraction of that of every one of its data
# and of its reference. Sampling error cannot explain such a ratio.
_COLLAPSE = 1e-4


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
        self._collapsed = 0
        self._best = np.inf, self.point, 0  # the least cost, its point and its place in the history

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

    def finish(self) -> None:
        """A run with no verdict on its last point ends at its best one."""
        _, point, place = self._best
        if self.status in (Status.STALLED, Status.MAX_ITERATIONS) and point is not self.point:
            self.point = point
            self.history.append(self.history[place]._replace(seconds=self.history[-1].seconds))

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
        if self.status is Status.MAX_ITERATIONS:
            cure = "Raise max_iterations, or use solver='trust-regions' and a larger penalty."
        else:
            cure = "Loosen the optimiser's own limits, try another solver, or raise the tolerance."
        return f"Stopped after {steps} steps, about {left:.1e} from a minimiser. {cure}"
