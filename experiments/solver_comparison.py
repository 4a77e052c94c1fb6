"""Which solver should one choose, across dimension, sample size, conditioning and penalty weight?

Each factor is varied alone around one base case of the three-matrix problem, which makes 13
settings. A second table has up to 200 outputs, with the noise model in closed form. All solvers
have one start, one stopping rule and one limit on steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent
from pymanopt.optimizers.optimizer import Optimizer
from support import common, figures, three_matrices

import mrmf
from mrmf._solvers.solving import RACE_SOLVER, run

# To add a solver, add a line: the solver, and the derivatives that its regression gives it.
SOLVERS: dict[str, tuple[Callable[[], str | Optimizer], str]] = {
    "trust-regions": (lambda: "trust-regions", "analytic"),
    "trust-regions, autograd": (lambda: "trust-regions", "autograd"),
    "conjugate gradient": (lambda: ConjugateGradient(verbosity=0), "analytic"),
    "steepest descent": (lambda: SteepestDescent(verbosity=0), "analytic"),
    "square-root": (lambda: "square-root", "autograd"),
    "square-root, analytic": (lambda: RACE_SOLVER, "analytic"),
}
# With many outputs, autograd's Hessian takes too much memory, and steepest descent always fails.
ONLY_SMALL = ("trust-regions, autograd", "steepest descent")
LARGE = (25, 50, 100, 200)

BASE = {"dimension": 4, "rows per output": 5, "condition": 100, "penalty": 0.1}
FACTORS = {
    "dimension": (2, 4, 8, 12),
    "rows per output": (1.5, 2.5, 5, 20),
    "condition": (1, 100, 1e4, 1e6),
    "penalty": (1e-3, 0.1, 10, 1000),
}
STEP_LIMIT = 1000

Race = dict[str, tuple[float, mrmf.Fit]]  # each solver's seconds and fit


def race(groups: three_matrices.Groups, noise: mrmf.NoiseModel, weight: float) -> Race:
    results = {}
    for name, (solver, derivatives) in SOLVERS.items():
        if name in ONLY_SMALL and noise.dimension >= min(LARGE):
            continue
        regression = three_matrices.penalised(groups, noise, weight, derivatives)
        seconds, fit = common.timed(partial(run, regression, solver(), max_iterations=STEP_LIMIT))
        history = tuple(step._replace(point=None) for step in fit.history)
        results[name] = seconds, replace(fit, history=history)
    return results


def setting(case: dict[str, float], draws: int, jobs: int) -> list[Race]:
    d = int(case["dimension"])
    n = int(d * case["rows per output"])
    noise, _, data = three_matrices.setting(d, n, draws, case["condition"], d >= min(LARGE))
    return common.in_parallel(race, [(groups, noise, case["penalty"]) for groups in data], jobs)


def summarise(factor: str, value: float, races: list[Race]) -> list[common.Row]:
    rows = []
    our_seconds, ours = zip(*(results["trust-regions"] for results in races), strict=True)
    for solver in races[0]:
        seconds, fits = zip(*(results[solver] for results in races), strict=True)
        gaps = [
            np.linalg.norm(mrmf.spd.distance(a.covariances, b.covariances))
            for a, b in zip(ours, fits, strict=True)
        ]
        rows.append(
            {
                "factor": factor,
                "value": value,
                "solver": solver,
                "median ms": 1e3 * np.median(seconds),
                "median steps": np.median([fit.iterations for fit in fits]),
                "failure rate": np.mean([not fit.converged for fit in fits]),
                "median distance to trust-regions": np.median(gaps),
                "largest distance to trust-regions": np.max(gaps),
                "median evaluations": np.median([sum(fit.evaluations.values()) for fit in fits]),
                "median time over trust-regions": np.median(np.divide(seconds, our_seconds)),
            }
        )
    return rows


def draw_race(out: Path, races: list[Race], example: Race) -> None:
    figure, axes = figures.panels(1, 3)
    for ax, against in zip(axes, ("evaluations", "seconds"), strict=False):
        fits = {solver: fit for solver, (_, fit) in example.items()}
        mrmf.plot.convergence(fits, against=against, ax=ax)
        ax.set(xscale="log", title="one draw of the base case")
    times = {
        solver: [own[solver][0] if own[solver][1].converged else np.inf for own in races]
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


if __name__ == "__main__":
    main()
