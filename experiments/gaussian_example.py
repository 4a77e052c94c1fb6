"""The paper's Gaussian example: how do the estimators compare, budget by budget?

Every multifidelity estimator gets the Euclidean allocation. EMF and LEMF get their exact optimal
gain, and the paper's MRMF a noise model from 1,000 replicates; the pilot-free default gets nothing.
"""

from pathlib import Path

import numpy as np
from support import common, figures

import mrmf

EXAMPLE = mrmf.datasets.gaussian()
D = len(EXAMPLE.covariance)
METHODS = ("pilot-free default", "paper's MRMF", "LEMF", "EMF", "low-fidelity", "high-fidelity")
METRICS = {"intrinsic": common.intrinsic_error, "Frobenius": common.frobenius_error}
# For this example the optimal gain is the squared generalised correlation: a ratio of variances.
_FINE, _COARSE = (
    np.trace(s) ** 2 + np.sum(s**2)
    for s in (EXAMPLE.covariance, EXAMPLE.covariance + 0.7 * np.eye(D))
)
GAIN = float(_FINE / _COARSE)


def allocation(budget: int) -> tuple[tuple[int, ...], bool]:
    """The sizes, and whether the fine runs were raised to d + 1, the least LEMF can use."""
    sizes = mrmf.allocate(costs=EXAMPLE.costs, budget=budget, correlations=[1, np.sqrt(GAIN)]).sizes
    if sizes[0] > D:
        return sizes, False
    return (D + 1, round((budget - D - 1) / EXAMPLE.costs[1])), True


def study(budget: int, trials: int, weights: int) -> tuple[common.Row, np.ndarray]:
    """The settings, and squared errors by trial, method and metric."""
    rng, (sizes, raised) = np.random.default_rng(budget), allocation(budget)
    calibration = mrmf.calibrate(
        *EXAMPLE.draw((100_000, 100_000), rng),
        sizes=sizes,
        rng=rng,
        reference="identity",
        replicates=1000,
        penalties=np.geomspace(1e-3, 1e2, weights),
        trials=32,
    )
    errors, minima, indefinite, unconverged = [], [], 0, 0
    for _ in range(trials):
        hi, lo = EXAMPLE.draw(sizes, rng)
        fits = [
            mrmf.estimate(hi, lo),
            mrmf.estimate(hi, lo, calibration=calibration),
            *(mrmf.estimate(hi, lo, method=method, gain=GAIN) for method in ("lemf", "emf")),
        ]
        alone = (
            EXAMPLE.draw((0, round(budget / EXAMPLE.costs[1])), rng)[1],
            EXAMPLE.draw((budget, 0), rng)[0],
        )
        estimates = [*(fit.covariance for fit in fits), *map(common.covariance, alone)]
        errors.append(
            [[metric(EXAMPLE.covariance, e) for metric in METRICS.values()] for e in estimates]
        )
        minima.append(fits[1].mahalanobis or 0)
        indefinite += fits[3].status is mrmf.Status.INDEFINITE
        unconverged += not (fits[0].converged and fits[1].converged)
    return {
        "budget": budget,
        "fine runs": sizes[0],
        "coarse runs": sizes[1],
        "fine runs raised": raised,
        "penalty": calibration.penalty,
        "mean mahalanobis": np.mean(minima),
        "emf indefinite": indefinite / trials,
        "unconverged": unconverged,
    }, np.array(errors)


def draw(out: Path, settings: list[common.Row], errors: np.ndarray) -> None:
    budgets = [row["budget"] for row in settings]
    figure, axes = figures.panels(2, 2, width=4.4)
    panels = [
        (name, average, j, metric)
        for name, average in (("median", np.median), ("mean", np.mean))
        for j, metric in enumerate(METRICS)
    ]
    for ax, (name, average, j, metric) in zip(axes, panels, strict=True):
        for i, method in enumerate(METHODS):
            ax.loglog(
                budgets, average(errors[:, :, i, j], axis=1), label=method, **figures.style(i)
            )
        ax.set(xlabel="budget", ylabel=f"{name} squared {metric} error")
        ax.set_ylim(top=min(ax.get_ylim()[1], 30 * np.mean(errors[0, :, -1, j])))
    figures.save(figure, out / "gaussian_errors.png", axes[0])

    figure, axes = figures.panels(2, 3, height=2.5)
    for column, index in enumerate((0, len(budgets) // 3, len(budgets) - 1)):
        for j, metric in enumerate(METRICS):
            by_method = dict(zip(METHODS, errors[index, :, :, j].T, strict=True))
            figures.histograms(axes[3 * j + column], by_method, f"squared {metric} error")
        axes[column].set_title(f"budget {budgets[index]}")
    figures.save(figure, out / "gaussian_histograms.png", axes[0])

    figure, axes = figures.panels(1, 3, height=2.6)
    labels = {
        "penalty": r"chosen $\lambda$",
        "mean mahalanobis": "mean Mahalanobis term",
        "emf indefinite": "share of EMF that is indefinite",
    }
    for ax, (key, label) in zip(axes, labels.items(), strict=True):
        ax.plot(budgets, [row[key] for row in settings], **figures.style(0))
        ax.set(xlabel="budget", ylabel=label, yscale="log" if key == "penalty" else "linear")
    axes[1].axhline(D * (D + 1) / 2, color="black", linestyle="--")
    figures.save(figure, out / "gaussian_diagnostics.png")


def main() -> None:
    options = common.parser(__doc__).parse_args()
    budgets, trials, weights = (
        ((6, 46), 40, 4) if options.quick else ((6, 16, *range(26, 207, 20)), 2000, 18)
    )
    results = common.in_parallel(
        study, [(budget, trials, weights) for budget in budgets], options.jobs
    )
    settings, errors = [row for row, _ in results], np.array([table for _, table in results])
    rows = [
        {"budget": budget, "method": method}
        | {
            f"{name} {metric}": average(errors[b, :, i, j])
            for j, metric in enumerate(METRICS)
            for name, average in (("median", np.median), ("mean", np.mean))
        }
        for b, budget in enumerate(budgets)
        for i, method in enumerate(METHODS)
    ]
    common.write_csv(options.out / "gaussian_errors.csv", rows)
    common.write_csv(options.out / "gaussian_diagnostics.csv", settings)
    draw(options.out, settings, errors)


if __name__ == "__main__":
    main()
