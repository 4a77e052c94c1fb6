"""Which solver should one choose, across dimension, sample size, conditioning and penalty weight?

Each factor is varied alone around one base case of the three-matrix problem, which makes 13
settings. All solvers have one start, one stopping rule and one limit on steps.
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

# To add a solver, add a line: the solver, and the derivatives that its regression gives it.
SOLVERS: dict[str, tuple[Callable[[], str | Optimizer], str]] = {
    "trust-regions": (lambda: "trust-regions", "analytic"),
    "trust-regions, autograd": (lambda: "trust-regions", "autograd"),
    "conjugate gradient": (lambda: ConjugateGradient(verbosity=0), "analytic"),
    "steepest descent": (lambda: SteepestDescent(verbosity=0), "analytic"),
    "square-root": (lambda: "square-root", "autograd"),
}

BASE = {"dimension": 4, "rows per output": 5, "condition": 100, "penalty": 0.1}
FACTORS = {
    "dimension": (2, 4, 8, 12),
    "rows per output": (1.5, 2.5, 5, 20),
    "condition": (1, 100, 1e4, 1e6),
    "penalty": (1e-3, 0.1, 10, 1000),
}
STEP_LIMIT = 1000

Race = list[tuple[float, mrmf.Fit]]  # each solver's seconds and fit


def race(groups: three_matrices.Groups, noise: mrmf.NoiseModel, weight: float) -> Race:
    results = []
    for solver, derivatives in SOLVERS.values():
        regression = three_matrices.penalised(groups, noise, weight, derivatives)
        seconds, fit = common.timed(
            partial(mrmf.solve, regression, solver(), max_iterations=STEP_LIMIT)
        )
        results.append(
            (
                seconds,
                replace(fit, history=tuple(step._replace(point=None) for step in fit.history)),
            )
        )
    return results


def setting(case: dict[str, float], draws: int, jobs: int) -> list[Race]:
    d = int(case["dimension"])
    n = int(d * case["rows per output"])
    noise, _, data = three_matrices.setting(d, n, draws, case["condition"])
    return common.in_parallel(race, [(groups, noise, case["penalty"]) for groups in data], jobs)


def summarise(factor: str, value: float, races: list[Race]) -> list[common.Row]:
    rows = []
    for i, solver in enumerate(SOLVERS):
        fits = [results[i][1] for results in races]
        gaps = [
            np.linalg.norm(mrmf.spd.distance(r[0][1].covariances, r[i][1].covariances))
            for r in races
        ]
        rows.append(
            {
                "factor": factor,
                "value": value,
                "solver": solver,
                "median ms": 1e3 * np.median([results[i][0] for results in races]),
                "median steps": np.median([fit.iterations for fit in fits]),
                "failure rate": np.mean([not fit.converged for fit in fits]),
                "median distance to trust-regions": np.median(gaps),
                "largest distance to trust-regions": np.max(gaps),
            }
        )
    return rows


def draw(
    out: Path,
    rows: list[common.Row],
    races: list[Race],
    example: Race,
) -> None:
    figure, axes = figures.panels(1, 3)
    for ax, against in zip(axes, ("iteration", "seconds"), strict=False):
        mrmf.plot.convergence(
            dict(zip(SOLVERS, (fit for _, fit in example), strict=True)), against=against, ax=ax
        )
        ax.set_xscale("symlog" if against == "iteration" else "log")
        ax.set_title("one draw of the base case")
        ax.get_legend().remove()
    axes[0].set_xlim(left=0)
    times = np.array(
        [[seconds if fit.converged else np.inf for seconds, fit in results] for results in races]
    )
    ratios, factors = (
        times / np.minimum(times.min(axis=1, keepdims=True), 1e9),
        np.geomspace(1, 1000, 200),
    )
    for i, line in enumerate(axes[0].lines):
        shares = np.mean(ratios[:, [i]] <= factors, axis=0)
        axes[2].semilogx(factors, shares, color=line.get_color(), linestyle=line.get_linestyle())
    axes[2].set(
        title="performance profile",
        xlabel="time, as a multiple of the fastest",
        ylabel="share of problems solved",
    )
    figures.save(figure, out / "solver_convergence.png", axes[0])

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
        ax.set_xticks(FACTORS[factor], [f"{value:,.10g}" for value in FACTORS[factor]])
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
    draw(options.out, rows, every, by_case[tuple(BASE.values())][-1])


if __name__ == "__main__":
    main()
