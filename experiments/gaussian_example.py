"""Compare the estimators on the paper's Gaussian example, budget by budget.

Every multifidelity estimator gets the Euclidean allocation. EMF and LEMF get their exact optimal
gain. The paper's MRMF and "our rule" get one noise model, from a pilot of 100,000 runs that is not
charged to them. The pilot-free default gets nothing.

The paper's MRMF takes the weight by the paper's rule, and keeps any far minimum. "Our rule" is what
`calibrate` and `estimate` do by default. The table also has the two mixtures.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from support import common, figures
from support.streams import stream

import mrmf

EXAMPLE = mrmf.datasets.gaussian()
D = len(EXAMPLE.covariance)
SHOWN = (
    "pilot-free default",
    "paper's MRMF",
    "our rule",
    "LEMF",
    "EMF",
    "low-fidelity",
    "high-fidelity",
)
METHODS = (*SHOWN, "paper's rule, recovered", "our rule, not recovered")
AVERAGES: dict[str, Callable[..., np.ndarray]] = {"median": np.median, "mean": np.mean}
CEILING = 100  # a curve with a larger ratio of errors leaves the picture
METRICS = {"intrinsic": common.intrinsic_error, "Frobenius": common.frobenius_error}
# For this example the optimal gain is the squared generalised correlation: a ratio of variances.
_FINE, _COARSE = (
    np.trace(s) ** 2 + np.sum(s**2)
    for s in (EXAMPLE.covariance, EXAMPLE.covariance + 0.7 * np.eye(D))
)
GAIN = float(_FINE / _COARSE)


def allocation(budget: int) -> tuple[tuple[int, ...], bool]:
    """Return the numbers of fine and coarse runs, and whether the first was raised to d + 1.

    LEMF cannot use fewer fine runs than that.
    """
    sizes = mrmf.allocate(costs=EXAMPLE.costs, budget=budget, correlations=[1, np.sqrt(GAIN)]).sizes
    if sizes[0] > D:
        return sizes, False
    return (D + 1, round((budget - D - 1) / EXAMPLE.costs[1])), True


def unrecovered(fit: mrmf.Fit, calibration: mrmf.Calibration) -> mrmf.Fit:
    """Return the fit at the calibration's penalty weight, even if that is a far minimum.

    `estimate` lowers the weight to leave such a minimum, and the paper does not.
    """
    posed = fit.regression
    if posed is None or fit.penalty[0] == calibration.penalty:
        return fit
    penalty = {0: calibration.penalty}
    return mrmf.solve(
        mrmf.Regression(posed.groups, posed.noise, penalty=penalty, fixed=posed.fixed)
    )


def study(budget: int, trials: int, weights: int, pilot: int) -> tuple[common.Row, np.ndarray]:
    """Return one budget's settings, and the squared errors by trial, method and metric."""
    rng, (sizes, raised) = stream("Gaussian example", budget), allocation(budget)
    calibrate = partial(
        mrmf.calibrate,
        *EXAMPLE.draw((pilot, pilot), rng),
        sizes=sizes,
        reference="identity",
        replicates=min(pilot // 10, 1000),
        penalties=np.geomspace(1e-3, 1e2, weights),
        trials=common.calibration_trials(trials),
    )
    by_papers_rule = calibrate(rng=copy.deepcopy(rng), rule="closest")
    by_default_rule = calibrate(rng=rng)
    errors, events = [], []
    for _ in range(trials):
        hi, lo = EXAMPLE.draw(sizes, rng)
        estimate = partial(mrmf.estimate, hi, lo)
        fits = {
            "pilot-free default": estimate(),
            "our rule": estimate(calibration=by_default_rule),
            "paper's rule, recovered": estimate(calibration=by_papers_rule),
            "LEMF": estimate(method="lemf", gain=GAIN),
            "EMF": estimate(method="emf", gain=GAIN),
        }
        fits["paper's MRMF"] = unrecovered(fits["paper's rule, recovered"], by_papers_rule)
        fits["our rule, not recovered"] = unrecovered(fits["our rule"], by_default_rule)
        coarse = EXAMPLE.draw((0, round(budget / EXAMPLE.costs[1])), rng)[1]
        estimates = {method: fit.covariance for method, fit in fits.items()} | {
            "low-fidelity": common.covariance(coarse),
            "high-fidelity": common.covariance(EXAMPLE.draw((budget, 0), rng)[0]),
        }
        errors.append(
            [[f(EXAMPLE.covariance, estimates[m]) for f in METRICS.values()] for m in METHODS]
        )
        events.append(
            {
                "mean mahalanobis": fits["paper's MRMF"].mahalanobis or 0,
                "far minima": fits["paper's rule, recovered"].penalty[0] < by_papers_rule.penalty,
                "far minima, our rule": fits["our rule"].penalty[0] < by_default_rule.penalty,
                "emf indefinite": fits["EMF"].status is mrmf.Status.INDEFINITE,
                "unconverged": not all(fits[method].converged for method in METHODS[:3]),
            }
        )
    return {
        "budget": budget,
        "fine runs": sizes[0],
        "coarse runs": sizes[1],
        "fine runs raised": raised,
        "penalty": by_papers_rule.penalty,
        "penalty, our rule": by_default_rule.penalty,
        **{key: np.mean([event[key] for event in events]) for key in events[0]},
    }, np.array(errors)


def draw_errors(out: Path, budgets: Sequence[int], errors: np.ndarray) -> None:
    figure, axes = figures.panels(2, 2, width=4.6, height=3.2)
    panels = itertools.product(AVERAGES.items(), enumerate(METRICS))
    for ax, ((name, average), (j, metric)) in zip(axes, panels, strict=True):
        *ratios, alone = average(errors[:, :, : len(SHOWN), j], axis=1).T
        for i, ratio in enumerate(ratios / alone):
            style = figures.style(figures.ESTIMATORS[SHOWN[i]])
            ax.loglog(budgets, ratio, label=figures.label(SHOWN[i]), **style)
            if np.isinf(ratio).any():
                text = f"{SHOWN[i]} is infinite where it is not drawn"
                ax.text(1, 0.04, text, ha="right", transform=ax.transAxes)
        ax.axhline(1, color="black", linewidth=0.8, label="fine runs alone")
        shown = (ratios / alone)[ratios / alone < CEILING]
        ax.set_ylim(shown.min() / 1.3, shown.max() * 1.3)
        ax.set(title=f"{name} squared {metric} error", xlabel="budget, in fine runs")
        ax.set_ylabel("over that of fine runs alone")
        figures.plain_ticks(ax.xaxis)
        figures.plain_ticks(ax.yaxis, (1, 3))
    figures.save(figure, out / "gaussian_errors.png", axes[0])

    some = [0, len(budgets) // 4, len(budgets) - 1]
    figures.histograms(
        out / "gaussian_histograms.png",
        [f"budget {budgets[index]}" for index in some],
        {
            metric: {method: errors[some, :, i, j] for i, method in enumerate(SHOWN)}
            for j, metric in enumerate(METRICS)
        },
    )


def draw_diagnostics(out: Path, settings: list[common.Row]) -> None:
    figure, axes = figures.panels(1, 4, width=2.8, height=2.7)
    budgets = [row["budget"] for row in settings]
    labels = {
        "penalty": r"chosen $\lambda$",
        "far minima": "share of far minima",
        "mean mahalanobis": "mean Mahalanobis term",
        "emf indefinite": "share that is indefinite",
    }
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        for column, method in ((key, "paper's MRMF"), (f"{key}, our rule", "our rule")):
            if column in settings[0]:
                style = figures.style(figures.ESTIMATORS["EMF" if "emf" in key else method])
                ax.plot(budgets, [row[column] for row in settings], label=method, **style)
        ax.set(xlabel="budget", ylabel=label, yscale="log" if key == "penalty" else "linear")
    axes[2].axhline(D * (D + 1) / 2, color="black", linestyle="--")
    axes[0].plot([], [], label="EMF", **figures.style(figures.ESTIMATORS["EMF"]))
    axes[0].plot([], [], "k--", label="expected Mahalanobis term")
    figures.save(figure, out / "gaussian_diagnostics.png", axes[0])


def main() -> None:
    options = common.parser(__doc__).parse_args()
    budgets, sizes = (6, 16, *range(26, 207, 20)), (2000, 18, 100_000)  # trials, weights and pilot
    if options.quick:
        budgets, sizes = (6, 46), (8, 3, 3000)
    results = common.in_parallel(study, [(budget, *sizes) for budget in budgets], options.jobs)
    settings, errors = [row for row, _ in results], np.array([table for _, table in results])
    rows = [
        {"budget": budget, "method": method}
        | {
            f"{name} {metric}": float(average(errors[b, :, i, j]))
            for j, metric in enumerate(METRICS)
            for name, average in AVERAGES.items()
        }
        for b, budget in enumerate(budgets)
        for i, method in enumerate(METHODS)
    ]
    common.write_csv(options.out / "gaussian_errors.csv", rows)
    common.write_csv(options.out / "gaussian_diagnostics.csv", settings)
    draw_errors(options.out, budgets, errors)
    draw_diagnostics(options.out, settings)


if __name__ == "__main__":
    main()
