"""Compare the solvers across dimension, sample size, conditioning and penalty weight.

Each factor is varied alone around one base case of the three-matrix problem, which makes 13
settings. A second table has up to 200 outputs, with the noise model in closed form. A third has a
problem on another manifold. `mrmf.race` gives all solvers one start, one stopping rule and one
limit on steps, and counts a run as a failure unless it converged to the least cost that any found.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.optimizers import ConjugateGradient, SteepestDescent
from support import common, figures, three_matrices
from support.lbfgs import lbfgs
from support.streams import stream

import mrmf
from mrmf._base.handles import core
from mrmf._solvers.square_root import square_root

# To add a solver, add a line. These run on any manifold.
GENERAL: dict[str, Any] = {
    "trust-regions": "trust-regions",
    "L-BFGS": lbfgs,
    "conjugate gradient": ConjugateGradient(verbosity=0),
    "steepest descent": SteepestDescent(verbosity=0),
}
SOLVERS = (*GENERAL, "square-root", "square-root, analytic", "trust-regions, autograd")
LARGE = (25, 50, 100, 200)

BASE = {"dimension": 4, "rows per output": 5, "condition": 100, "penalty": 0.1}
FACTORS = {
    "dimension": (2, 4, 8, 12),
    "rows per output": (1.5, 2.5, 5, 20),
    "condition": (1, 100, 1e4, 1e6),
    "penalty": (1e-3, 0.1, 10, 1000),
}
STEP_LIMIT = 1000


class Run(NamedTuple):
    """One solver's result on one problem."""

    trace: mrmf.Trace
    seconds: float
    is_solved: bool
    matrices: Any  # where it ended, if the problem is a regression


Race = dict[str, Run]


def runs_on(problem: Any, solvers: dict[str, Any]) -> Race:
    """Race the solvers on one problem, and return each one's result."""
    result, runs = mrmf.race([problem], solvers, max_iterations=STEP_LIMIT), {}
    for name, (trace,) in result.traces.items():
        matrices = problem.unpack(trace.point) if isinstance(problem, mrmf.Regression) else None
        history = tuple(step._replace(point=None) for step in trace.history)
        is_solved = bool(np.isfinite(result.seconds[name][0]))
        runs[name] = Run(replace(trace, history=history), history[-1].seconds, is_solved, matrices)
    return runs


def race(groups: three_matrices.Groups, noise: mrmf.NoiseModel, weight: float) -> Race:
    """Return each solver's result on the three-matrix regression of these data."""
    regression = three_matrices.penalised(groups, noise, weight)
    # As a plain function, the paper's solver gets the hand-derived gradient, like all the others.
    analytic = partial(square_root, core(regression))
    solvers = GENERAL | {"square-root": "square-root", "square-root, analytic": analytic}
    if noise.dimension >= min(LARGE):  # autograd's Hessian is then too large, and this one fails
        del solvers["steepest descent"]
        return runs_on(regression, solvers)
    by_autograd = three_matrices.penalised(groups, noise, weight, "autograd")
    return runs_on(regression, solvers) | runs_on(by_autograd, {SOLVERS[-1]: "trust-regions"})


def race_for_modes(draw: int) -> Race:
    """Return each general solver's result in a search for a plume's five leading modes.

    Their span is a point on Grassmann's manifold. This problem has no preconditioner.
    """
    rng = stream("leading modes", draw)
    covariance = np.cov(mrmf.datasets.plume((12, 6)).draw((300, 0), rng)[0].reshape(300, -1).T)
    covariance /= np.linalg.norm(covariance, 2)
    manifold = pymanopt.manifolds.Grassmann(len(covariance), 5)
    function = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        function(lambda axes: -np.vdot(axes, covariance @ axes)),
        euclidean_gradient=function(lambda axes: -2 * covariance @ axes),
        euclidean_hessian=function(lambda axes, change: -2 * covariance @ change),
    )
    return runs_on((problem, np.linalg.qr(rng.standard_normal((len(covariance), 5)))[0]), GENERAL)


def setting(case: dict[str, float], draws: int, jobs: int) -> list[Race]:
    """Return a race for each draw of the data, at one setting of the factors."""
    d = int(case["dimension"])
    n = int(d * case["rows per output"])
    noise, _, data = three_matrices.setting(d, n, draws, case["condition"], d >= min(LARGE))
    return common.in_parallel(race, [(groups, noise, case["penalty"]) for groups in data], jobs)


def distance(a: Run, b: Run) -> float:
    if a.matrices is None:
        return np.nan
    return float(np.linalg.norm(mrmf.spd.distance(a.matrices, b.matrices)))


def summarise(factor: str, value: float, races: list[Race]) -> list[common.Row]:
    """Return a row for each solver, which compares it with trust-regions over these races."""
    rows, baseline = [], [results["trust-regions"] for results in races]
    for solver in races[0]:
        runs = [results[solver] for results in races]
        traces, seconds = [run.trace for run in runs], np.array([run.seconds for run in runs])
        gaps = list(map(distance, baseline, runs))
        has_converged = np.array([trace.status is mrmf.Status.CONVERGED for trace in traces])
        is_solved = np.array([run.is_solved for run in runs])
        rows.append(
            {
                "factor": factor,
                "value": value,
                "solver": solver,
                "median ms": 1e3 * np.median(seconds),
                "median steps": np.median([len(trace.history) - 1 for trace in traces]),
                "failure rate": np.mean(~is_solved),
                "median distance to trust-regions": np.median(gaps),
                "largest distance to trust-regions": np.max(gaps),
                "median evaluations": np.median([sum(t.evaluations.values()) for t in traces]),
                "median time over trust-regions": np.median(
                    seconds / [r.seconds for r in baseline]
                ),
                "median preconditioner calls": np.median([t.preconditioner_calls for t in traces]),
                "share at a higher minimum": np.mean(has_converged & ~is_solved),
            }
        )
    return rows


def draw_race(out: Path, races: list[Race], example: Race) -> None:
    figure, axes = figures.panels(1, 3, height=3.5)
    traces = {solver: example[solver].trace for solver in SOLVERS}
    mrmf.plot.convergence(traces, quantity="cost_above_least", against="evaluations", ax=axes[0])
    mrmf.plot.convergence(traces, against="seconds", ax=axes[1])
    for ax in axes[:2]:
        ax.set(xscale="log", title="one draw of the base case")
    times = {
        solver: [runs[solver].seconds if runs[solver].is_solved else np.inf for runs in races]
        for solver in SOLVERS
    }
    mrmf.plot.performance_profile(times, ax=axes[2])
    axes[2].set(title="performance profile", xlabel="time, as a multiple of the fastest")
    for ax in axes:
        ax.get_legend().remove()
    figures.save(figure, out / "solver_convergence.png", axes[0])


def draw_factors(out: Path, rows: list[common.Row]) -> None:
    quantities = ("median ms", "failure rate", "largest distance to trust-regions")
    figure, axes = figures.panels(3, 4, width=2.8, height=2.3)
    for ax, (quantity, factor) in zip(
        axes, ((q, f) for q in quantities for f in FACTORS), strict=True
    ):
        for i, solver in enumerate(SOLVERS):
            points = [
                (r["value"], r[quantity])
                for r in rows
                if (r["factor"], r["solver"]) == (factor, solver)
            ]
            if i or "distance" not in quantity:
                ax.plot(*np.transpose(points), label=solver, **figures.style(i))
        ax.set(
            xlabel=factor,
            ylabel=quantity.removesuffix(" to trust-regions"),
            xscale="log",
        )
        ax.set_xticks(FACTORS[factor])
        if max(FACTORS[factor]) < 100:  # the others are powers of ten, and labelled so
            ax.xaxis.set_major_formatter("{x:g}")
        ax.set_xticks([], minor=True)
        ax.set(**({"ylim": (-0.05, 1.05)} if quantity == "failure rate" else {"yscale": "log"}))
    figures.save(figure, out / "solver_factors.png", axes[0])


def main() -> None:
    options = common.parser(__doc__).parse_args()
    rows, by_case = [], {}
    for factor, values in FACTORS.items():
        for value in values[1:2] if options.quick else values:
            case = BASE | {factor: value}
            key = tuple(case.values())
            if key not in by_case:  # every factor passes through the base case
                by_case[key] = setting(case, 1 if options.quick else 12, options.jobs)
            rows += summarise(factor, value, by_case[key])
    every = [results for races in by_case.values() for results in races]
    common.write_csv(options.out / "solver_comparison.csv", rows)
    common.write_csv(options.out / "solver_summary.csv", summarise("settings", len(by_case), every))
    draw_race(options.out, every, by_case[tuple(BASE.values())][-1])
    draw_factors(options.out, rows)

    rows = []
    for d in LARGE[:1] if options.quick else LARGE:
        races = setting(BASE | {"dimension": d}, 1 if options.quick else 4, options.jobs)
        rows += summarise("dimension", d, races)
    common.write_csv(options.out / "solver_large.csv", rows)

    draws = [(draw,) for draw in range(1 if options.quick else 12)]
    races = common.in_parallel(race_for_modes, draws, options.jobs)
    common.write_csv(options.out / "solver_grassmann.csv", summarise("modes", 5, races))


if __name__ == "__main__":
    main()
