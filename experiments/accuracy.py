"""Which estimator is most accurate at equal cost, on the Gaussian, heat and SQG problems?

Multifidelity estimators spend a quarter of the budget on coarse runs. Those marked "pilot" also use
1,000 fine pilot runs that are not charged to them, so the pilot's own covariance is shown too.
"""

from pathlib import Path

import common
import figures
import numpy as np
import sources
from sklearn.covariance import LedoitWolf

import mrmf

RIVALS = (
    "emf",
    "emf-truncated",
    "lemf",
    "blue-euclidean",
    "blue-log-euclidean",
    "blue-log-cholesky",
)
CALIBRATED = ("mrmf", "emf", "lemf")


def study(name: str, budget: int, trials: int, weights: int) -> list[common.Row]:
    source, rng = sources.source(name), np.random.default_rng([sources.NAMES.index(name), budget])
    sizes = (budget * 3 // 4, int(budget / 4 / source.coarse_cost))
    calibration = mrmf.calibrate(
        *source.pilot, sizes=sizes, rng=rng, penalties=np.geomspace(1e-3, 1e2, weights)
    )
    errors: dict[str, list[tuple[float, float]]] = {}
    for _ in range(trials):
        hi, lo = source.draw(*sizes, rng)
        fine, coarse = (
            source.draw(budget, 0, rng)[0],
            source.draw(0, int(budget / source.coarse_cost), rng)[1],
        )
        estimates = {
            **{
                method: mrmf.estimate(hi, lo, method=method).covariance
                for method in ("mrmf", *RIVALS)
            },
            "low-fidelity": common.covariance(coarse),
            "high-fidelity": common.covariance(fine),
            "LedoitWolf": LedoitWolf(store_precision=False).fit(fine).covariance_,
            **{
                f"{m}, pilot": mrmf.estimate(hi, lo, method=m, calibration=calibration).covariance
                for m in CALIBRATED
            },
            "pilot's own covariance": common.covariance(source.pilot[0]),
        }
        for method, e in estimates.items():
            pair = (
                common.intrinsic_error(source.covariance, e),
                common.frobenius_error(source.covariance, e),
            )
            errors.setdefault(method, []).append(pair)
    baseline, rows = np.mean(errors["high-fidelity"], axis=0), []
    for method, values in errors.items():
        intrinsic, frobenius = (np.array(values) / baseline).T
        figures_of = (
            *common.mean_and_error(intrinsic),
            *common.mean_and_error(frobenius),
            np.isinf(intrinsic).mean(),
        )
        keys = (
            "intrinsic ratio",
            "intrinsic se",
            "Frobenius ratio",
            "Frobenius se",
            "not definite",
        )
        rows.append(
            {
                "problem": name,
                "budget": budget,
                "method": method,
                **dict(zip(keys, figures_of, strict=True)),
            }
        )
    return rows


def draw(path: Path, rows: list[common.Row], budgets: tuple[int, ...]) -> None:
    methods = [
        method
        for method in dict.fromkeys(row["method"] for row in rows)
        if method != "high-fidelity"
    ]
    figure, axes = figures.panels(1, 4, width=2.75, height=3.9)
    for ax, name in zip(axes, sources.NAMES, strict=True):
        for i, budget in enumerate(budgets):
            found = {r["method"]: r for r in rows if (r["problem"], r["budget"]) == (name, budget)}
            ratio, error = np.array(
                [[found[m]["intrinsic ratio"], found[m]["intrinsic se"]] for m in methods]
            ).T
            y, inside = np.arange(len(methods)) + 0.25 * (i - (len(budgets) - 1) / 2), ratio < 30
            ax.errorbar(
                ratio[inside],
                y[inside],
                xerr=error[inside],
                linestyle="",
                label=f"budget of {budget} fine runs",
                **figures.style(i),
            )
            ax.plot(
                np.full((~inside).sum(), 40),
                y[~inside],
                ">",
                color=figures.COLOURS[i],
                fillstyle="none",
                markersize=4,
            )
        ax.plot(
            [], [], "k>", fillstyle="none", markersize=4, label="off the scale, or not definite"
        )
        ax.axvline(1, color="black", linewidth=0.8)
        ax.axhline(len(methods) - len(CALIBRATED) - 1.5, color="0.5", linestyle=":")
        ax.set(title=name, xscale="log", xlim=(0.005, 55), ylim=(len(methods) - 0.5, -0.5))
        ax.set_yticks(range(len(methods)), methods if ax is axes[0] else [""] * len(methods))
        ax.grid(axis="y", color="0.92")
        ax.set_xlabel("error / that of fine runs alone")
    figures.save(figure, path, axes[0])


def main() -> None:
    options = common.parser(__doc__).parse_args()
    budgets, trials, weights = ((20,), 6, 2) if options.quick else ((20, 80), 300, 18)
    tasks = [(name, budget, trials, weights) for name in sources.NAMES for budget in budgets]
    rows = [row for found in common.in_parallel(study, tasks, options.jobs) for row in found]
    common.write_csv(options.out / "accuracy.csv", rows)
    draw(options.out / "accuracy.png", rows, budgets)


if __name__ == "__main__":
    main()
