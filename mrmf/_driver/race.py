"""Run several optimisers on several problems, and judge which solved each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymanopt

from .._base.messages import warn
from .._base.progress import with_progress
from .minimise import Solver, minimise
from .trace import EVALUATIONS, Status, Trace

_ROUNDING = 1e-9  # the relative error of a cost, which allows for ill-conditioned data


class Entry(NamedTuple):
    """One solver's start on one problem."""

    problem: pymanopt.Problem
    start: Any
    solver: Solver


@dataclass(frozen=True, eq=False, repr=False)
class Race:
    """The work and the trace of each solver on each problem of a `race`. Print it for a table.

    Attributes
    ----------
    evaluations, seconds : dict
        For each solver, an array with one entry for each problem, and ``np.inf`` where it did not
        solve it. Either suits `plot.performance_profile`. The evaluations are those of the cost,
        the gradient and the Hessian. The seconds leave out the time spent on judging each step.
    traces : dict
        For each solver, a list with one `Trace` for each problem.
    """

    evaluations: dict[str, np.ndarray]
    seconds: dict[str, np.ndarray]
    traces: dict[str, list[Trace]]

    def __repr__(self) -> str:
        rows = [["solver", "solved", "ms", "steps", *EVALUATIONS, "preconditioner"]]
        for name, traces in self.traces.items():
            solved = [traces[i] for i in np.flatnonzero(np.isfinite(self.seconds[name]))]
            rows.append([str(name), f"{len(solved)} of {len(traces)}", *_medians(solved)])
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        return "\n".join([*lines, "The times, steps and calls are medians of the solved runs."])


def _medians(solved: Sequence[Trace]) -> list[str]:
    """The cells of one solver's row in the table: its median milliseconds, steps and calls."""
    if not solved:
        return ["-"] * 6
    figures = []
    for trace in solved:
        milliseconds, steps = 1e3 * trace.history[-1].seconds, len(trace.history) - 1
        evaluations = [trace.evaluations[kind] for kind in EVALUATIONS]
        figures.append([milliseconds, steps, *evaluations, trace.preconditioner_calls])
    return [f"{median:.4g}" for median in np.median(np.array(figures), axis=0)]


def run_race(
    entries: Sequence[Mapping[str, Entry]], tolerance: float, max_iterations: int | None
) -> Race:
    """Run every entry, and judge which solved each problem.

    `entries` has, for each problem, the entry of each solver.
    """
    names = list(entries[0])
    traces: dict[str, list[Trace]] = {name: [] for name in names}
    runs = [(name, by_name[name]) for by_name in entries for name in names]
    for name, entry in with_progress(runs, "race", len(runs), "run"):
        traces[name].append(minimise(*entry, tolerance, max_iterations, is_racing=True))

    evaluations = {name: np.full(len(entries), np.inf) for name in names}
    seconds = {name: np.full(len(entries), np.inf) for name in names}
    for i, by_name in enumerate(entries):
        rivals = [traces[name][i] for name in names]
        for name, trace in zip(names, rivals, strict=True):
            if _has_solved(trace, rivals, by_name[name].problem.manifold):
                # A start that is already the minimiser takes the one evaluation that shows it.
                evaluations[name][i] = max(sum(trace.evaluations.values()), 1)
                seconds[name][i] = trace.history[-1].seconds

    for name in names:
        if crashed := [i for i, trace in enumerate(traces[name]) if trace.error]:
            warn(
                f"The solver {name!r} crashed on {len(crashed)} of {len(entries)} problems, which "
                f"count as failures. On problem {crashed[0]} it raised "
                f"{traces[name][crashed[0]].error!r}. Each trace has its own `error`."
            )
    return Race(evaluations, seconds, traces)


def _has_solved(trace: Trace, rivals: Sequence[Trace], manifold: Any) -> bool:
    """Whether a run converged, and to the least cost that any run found without collapsing.

    Around one minimiser the cost is convex. There, no other point lies lower by more than the
    length of the gradient times its distance.
    """
    if trace.status is not Status.CONVERGED:
        return False
    sound = [rival for rival in rivals if rival.status is not Status.COLLAPSED]
    best, last = min(sound, key=lambda rival: rival.history[-1].cost), trace.history[-1]
    gap = last.cost - best.history[-1].cost - _ROUNDING * abs(last.cost)
    if gap <= 0:
        return True
    try:
        distance = manifold.dist(trace.point, best.point)
    except NotImplementedError:  # as on Stiefel's manifold, whose size is about 1
        distance = 1
    return bool(gap <= last.gradient_norm * np.fmax(distance, last.newton_step))
