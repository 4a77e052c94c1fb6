"""One stopping rule, one history and one count of the work, for every optimiser."""

import copy
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt

from .trace import EVALUATIONS, Iterate, Status, Trace

_LARGEST_KEPT = 50  # the most columns that a matrix may have, for the history to keep its points


class Stop(BaseException):
    """The signal that is raised through an optimiser to end its run.

    It is no `Exception`, so that the optimiser's handlers let it pass.
    """


class Monitor:
    """The judge of one run. It sees each accepted point, and raises `Stop` at a verdict.

    A run has converged when the preconditioned gradient is short. If the preconditioner is near the
    inverse Hessian, that is the Newton step: an estimate of the distance to the minimiser, whatever
    the scale of the cost. A problem may also have a method `collapse(point)`, which returns a
    message if that point is a bad end.
    """

    def __init__(self, problem: pymanopt.Problem, tolerance: float, max_iterations: int) -> None:
        self._problem, self._tolerance, self.max_iterations = problem, tolerance, max_iterations
        self.counts: Counter[str] = Counter()  # of the optimiser's own calls
        self.point: Any = None  # the last that was accepted
        self._history: list[Iterate] = []
        self._work: list[int] = []
        self._best = np.inf, self.point, 0  # the least cost, its point and its place in the history
        self._verdict: tuple[Status, str] | None = None
        self._clock = time.perf_counter()  # moved on by the time that is spent here

    @property
    def first_cost(self) -> float:
        return self._history[0].cost

    def accept(self, point: Any) -> None:
        """Record a step, unless it stays at the last point."""
        entered = time.perf_counter()
        if not self._verdict and (self.point is None or not are_equal(point, self.point)):
            self._judge(copy.deepcopy(point), entered - self._clock)
        self._clock += time.perf_counter() - entered
        if self._verdict:
            raise Stop

    def give_up(self, cure: str) -> None:
        """End the run as stalled, with this advice."""
        self._verdict = Status.STALLED, self._stopped(cure)
        raise Stop

    def _judge(self, point: Any, seconds: float) -> None:
        """Add a point to the history, and reach a verdict if the run should end there."""
        problem, manifold = self._problem, self._problem.manifold
        cost = float(problem.cost(point))
        gradient = problem.riemannian_gradient(point) if np.isfinite(cost) else None
        slope = np.nan if gradient is None else float(manifold.norm(point, gradient))
        if not np.isfinite(slope):
            if not self._history:
                raise ValueError(
                    "The cost or its gradient is not finite at the start. Check the start, and any "
                    "cost of your own, such as an extra_cost."
                )
            self.give_up("The optimiser accepted a point where the cost or gradient is not finite.")
        step = float(manifold.norm(point, problem.preconditioner(point, gradient)))

        is_small = all(max(np.shape(part), default=0) <= _LARGEST_KEPT for part in parts_of(point))
        self.point = point
        self._history.append(Iterate(cost, slope, step, seconds, point if is_small else None))
        self._work.append(sum(self.counts[kind] for kind in EVALUATIONS))
        steps = len(self._history) - 1
        if cost <= self._best[0]:
            self._best = cost, point, steps

        if message := hasattr(problem, "collapse") and problem.collapse(point):
            self._verdict = Status.COLLAPSED, message
        elif step <= self._tolerance:
            plural = "s" * (steps != 1)
            self._verdict = Status.CONVERGED, f"Reached the minimiser in {steps} step{plural}."
        elif steps >= self.max_iterations:
            cure = "Raise max_iterations, or use solver='trust-regions' and a larger penalty."
            self._verdict = Status.MAX_ITERATIONS, self._stopped(cure)

    def _stopped(self, cure: str) -> str:
        """The message of a run that ended short of a minimiser."""
        steps, left = len(self._history) - 1, self._history[self._best[2]].newton_step
        return f"Stopped after {steps} steps, about {left:.1e} from a minimiser. {cure}"

    def trace(self, solver: str, error: Exception | None) -> Trace:
        """The run so far. If it neither converged nor collapsed, it ends at its best point."""
        cure = "Loosen the optimiser's own limits, try another solver, or raise the tolerance."
        status, message = self._verdict or (Status.STALLED, self._stopped(cure))
        if error:
            status, message = Status.STALLED, self._stopped(f"The optimiser raised {error!r}.")
        point, history, work = self.point, self._history, self._work
        _, best, place = self._best
        if status in (Status.STALLED, Status.MAX_ITERATIONS) and best is not point:
            point, work = best, [*work, work[-1]]
            history = [*history, history[place]._replace(seconds=history[-1].seconds)]
        evaluations, calls = {k: self.counts[k] for k in EVALUATIONS}, self.counts["preconditioner"]
        return Trace(
            solver, point, status, message, tuple(history), evaluations, calls, error, tuple(work)
        )


class CountedProblem(pymanopt.Problem):  # type: ignore[misc]
    """A problem as an optimiser gets it: each call adds one to `counts`."""

    # pymanopt's are properties that cannot be set.
    cost: Any = None
    riemannian_gradient: Any = None
    riemannian_hessian: Any = None
    euclidean_gradient: Any = None
    euclidean_hessian: Any = None

    def __init__(self, problem: pymanopt.Problem, counts: Counter[str]) -> None:
        def counted(name: str, kind: str) -> Callable[..., Any]:
            def call(*arguments: Any) -> Any:
                counts[kind] += 1
                return getattr(problem, name)(*arguments)

            return call

        self.manifold = problem.manifold
        self.preconditioner = counted("preconditioner", "preconditioner")
        self.cost = counted("cost", "cost")
        self.riemannian_gradient = counted("riemannian_gradient", "gradient")
        self.euclidean_gradient = counted("euclidean_gradient", "gradient")
        self.riemannian_hessian = counted("riemannian_hessian", "hessian")
        self.euclidean_hessian = counted("euclidean_hessian", "hessian")


def parts_of(point: Any) -> list[Any]:
    """The arrays of a point, which on some manifolds is a list of them."""
    if isinstance(point, list | tuple):
        return [array for part in point for array in parts_of(part)]
    return [point]


def are_equal(a: Any, b: Any) -> bool:
    """Whether two points have exactly the same arrays."""
    return all(map(np.array_equal, parts_of(a), parts_of(b)))
