"""Run one optimiser on one pymanopt problem."""

import copy
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from .monitor import CountedProblem, Monitor, Stop
from .optimisers import run_optimiser, trust_regions
from .trace import Trace

# A name, one of pymanopt's optimisers, or a function of a problem, a start and a callback.
Solver: TypeAlias = str | Optimizer | Callable[[Any, Any, Callable[[Any], None]], Any]

_LIMIT_OF_TRUST_REGIONS, _LIMIT = 500, 10_000  # steps, unless the caller says


def check_solver(solver: Solver, names: Collection[str]) -> None:
    """Refuse anything but one of these names, a pymanopt optimiser or a suitable function."""
    is_known = solver in names if isinstance(solver, str) else _is_optimiser(solver)
    if not is_known:
        raise ValueError(
            f"unknown solver {solver!r}. Choose {' or '.join(map(repr, names))}, an instance of a "
            "pymanopt optimiser, such as ConjugateGradient(verbosity=0), or a function of "
            "(problem, start, callback)."
        )


def _is_optimiser(solver: Any) -> bool:
    """Whether it is an instance of a pymanopt optimiser, or a function of three arguments."""
    if isinstance(solver, Optimizer | type):
        return isinstance(solver, Optimizer)
    try:
        inspect.signature(solver).bind("problem", "start", "callback")
    except (TypeError, ValueError):
        return False
    return True


def minimise(
    problem: pymanopt.Problem,
    start: Any,
    solver: Solver = "trust-regions",
    tolerance: float = 1e-6,
    max_iterations: int | None = None,
    *,
    is_racing: bool = False,
) -> Trace:
    """Run the optimiser from the start, until the monitor stops it or it gives up.

    In a race its errors end up in the trace. It and the monitor then each get a copy of the
    problem, so that it gains no time from what the monitor has left in a cache.
    """
    if max_iterations is None:
        max_iterations = _LIMIT_OF_TRUST_REGIONS if solver == "trust-regions" else _LIMIT
    judged, solved = (copy.copy(problem), copy.copy(problem)) if is_racing else (problem, problem)
    monitor, crash = Monitor(judged, tolerance, max_iterations), None
    counted = CountedProblem(solved, monitor.counts)
    try:
        monitor.accept(start)
        try:
            end = _run(solver, counted, copy.deepcopy(start), monitor)
            if end is not None:
                monitor.accept(end)
        except Exception as error:
            if not is_racing:
                raise
            crash = error
    except Stop:
        pass
    return monitor.trace(getattr(solver, "__name__", str(solver)), crash)


def _run(solver: Solver, problem: CountedProblem, start: Any, monitor: Monitor) -> Any:
    """Run any kind of solver, and return its last point if it gives one."""
    if isinstance(solver, str):
        return trust_regions(problem, start, monitor)
    if isinstance(solver, Optimizer):
        return run_optimiser(solver, problem, start, monitor)
    return solver(problem, start, monitor.accept)
