"""Measure how well each estimator learns the metric between the paper's two SQG classes.

SQG is the surface quasi-geostrophic flow that `support/sqg_solver.py` solves. The allocations are
the paper's. The pilot rows give the calibrations and the gains of EMF and LEMF, and no trial uses
them.
"""

from pathlib import Path

import numpy as np
from support import common, figures, sources, sqg_solver
from support.streams import stream

import mrmf
from mrmf.metric_learning import geometric_mean_metric, mean_relative_error

SIZES, FINE_ALONE, COARSE_ALONE = ((15, 512), (14, 768)), 17, 4352
REFERENCES = ("low-fidelity", "identity")
METHODS = (
    "pilot-free default",
    "calibrated",
    "calibrated, identity reference",
    "LEMF",
    "low-fidelity",
    "high-fidelity",
    "EMF",
    "pilot's own covariance",
)
TARGETS = ("class 0", "class 1", "metric")
METRICS = {"intrinsic": common.intrinsic_error, "Frobenius": common.frobenius_error}
BATCH = 20


def classes(table: Path) -> list[sources.Source]:
    return [sources.source(f"sqg class {label}", table) for label in (0, 1)]


def calibrate(
    table: Path, label: int, reference: str, weights: int, trials: int
) -> mrmf.Calibration:
    grid = np.geomspace(1e-3, 1e2, weights)
    return mrmf.calibrate(
        *classes(table)[label].pilot,
        sizes=SIZES[label],
        rng=stream("SQG calibration", label),
        reference=reference,
        penalties=grid,
        trials=common.calibration_trials(trials),
    )


def batch(
    table: Path, calibrations: list[mrmf.Calibration], number: int, count: int
) -> list[np.ndarray]:
    """Return a table of scores for each of `count` trials, with a row for each of METHODS.

    The columns are the two errors of each of TARGETS, the mean relative error, and whether the fit
    of each class failed.
    """
    rng, both = stream("SQG batch", number), classes(table)
    truths = [source.covariance for source in both]
    truths.append(geometric_mean_metric([source.mean for source in both], truths))
    points = np.vstack([both[i].draw(1000, 0, stream("SQG test points", i))[0] for i in (0, 1)])
    pilots = [mrmf.estimate(*source.pilot, method="high-fidelity") for source in both]
    gains = [mrmf.estimate(*source.pilot, method="emf").gain for source in both]

    def fits(label: int) -> list[mrmf.Fit]:
        hi, lo = both[label].draw(*SIZES[label], rng)
        alone = both[label].draw(0, COARSE_ALONE, rng)[1], both[label].draw(FINE_ALONE, 0, rng)[0]
        return [
            mrmf.estimate(hi, lo),
            *(mrmf.estimate(hi, lo, calibration=c) for c in calibrations[label::2]),
            mrmf.estimate(hi, lo, method="lemf", gain=gains[label]),
            *(mrmf.estimate(rows, method="high-fidelity") for rows in alone),
            mrmf.estimate(hi, lo, method="emf", gain=gains[label]),
            pilots[label],
        ]

    def scores(*pair: mrmf.Fit) -> list[float]:
        estimates = [fit.covariance for fit in pair]
        errors = [
            f(truth, e)
            for truth, e in zip(truths, estimates, strict=False)
            for f in METRICS.values()
        ]
        if np.isinf(errors).any():  # an indefinite covariance gives no metric
            errors += [np.inf] * 3
        else:
            metric = geometric_mean_metric(np.array([fit.mean for fit in pair]), estimates)
            errors += [f(truths[2], metric) for f in METRICS.values()]
            errors.append(mean_relative_error(metric, truths[2], points))
        return [*errors, *(not fit.converged for fit in pair)]

    return [np.array(list(map(scores, fits(0), fits(1)))) for _ in range(count)]


def draw_buoyancy(out: Path, grid: int) -> None:
    figure, axes = figures.panels(2, 3, width=3.0, height=2.7)
    for label in (0, 1):
        theta = np.array([sqg_solver.CLASS_MEANS[label]])
        for ax, (cells, time) in zip(
            axes[3 * label :], ((grid, 0), (grid, 24), (16, 24)), strict=False
        ):
            edges = (-np.pi - np.pi / cells, np.pi - np.pi / cells) * 2
            image = ax.imshow(
                sqg_solver.buoyancy(theta, cells, time)[0],
                origin="lower",
                extent=edges,
                cmap="cividis",
                vmin=-1,
                vmax=0.1,
            )
            ax.plot(*np.meshgrid(*[np.pi / 2 * np.arange(-1, 2)] * 2), "+", color="#D55E00")
            ax.set(title=f"class {label}, {cells} x {cells}, t = {time}", xlabel="x", ylabel="y")
    figure.colorbar(image, ax=axes, label="buoyancy (+ marks a sensor)", shrink=0.7)
    figures.save(figure, out / "sqg_buoyancy.png")


def draw_errors(out: Path, results: np.ndarray) -> None:
    shown = METHODS[:6]
    figures.histograms(
        out / "sqg_errors.png",
        [target + (" matrix" if target == "metric" else " covariance") for target in TARGETS],
        {
            metric: {method: results[:, i, j:6:2].T for i, method in enumerate(METHODS[:7])}
            for j, metric in enumerate(METRICS)
        },
    )
    figure, (ax,) = figures.panels(1, 1, width=7, height=2.6)
    ax.boxplot(
        results[:, : len(shown), 6],
        orientation="horizontal",
        tick_labels=[figures.label(method) for method in shown],
        showfliers=False,
        medianprops={"color": figures.COLOURS[1]},
    )
    ax.set(xlabel="mean relative error of the learned norm (outliers not drawn)", xlim=0)
    ax.invert_yaxis()
    figures.save(figure, out / "sqg_relative_error.png")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument(
        "--table", type=Path, default=sources.SQG_TABLE, help="from sqg_generate.py"
    )
    options = parser.parse_args()
    batches, size, weights, grid = (
        (2, 3, 2, 32) if options.quick else (2000 // BATCH, BATCH, 18, 128)
    )
    tasks = [
        (options.table, label, reference, weights, batches * size)
        for reference in REFERENCES
        for label in (0, 1)
    ]
    calibrations = common.in_parallel(calibrate, tasks, options.jobs)
    found = common.in_parallel(
        batch, [(options.table, calibrations, i, size) for i in range(batches)], options.jobs
    )
    results = np.concatenate(found)

    columns = [f"{target} {metric}" for target in TARGETS for metric in METRICS] + [
        "relative error"
    ]
    baseline, rows = results[:, METHODS.index("high-fidelity")].mean(axis=0), []
    for i, method in enumerate(METHODS):
        row: common.Row = {"method": method}
        for j, column in enumerate(columns):
            mean, error = common.mean_and_error(results[:, i, j])
            row |= {
                column: mean,
                f"{column} ratio": mean / baseline[j],
                f"{column} ratio se": error / baseline[j],
            }
        failed = results[:, i, -2:]
        row |= {
            "class 0 failed": failed[:, 0].mean(),
            "class 1 failed": failed[:, 1].mean(),
            "either failed": failed.max(axis=1).mean(),
        }
        row["penalties"] = " ".join(
            f"{c.penalty:.3g}" for c in calibrations[2 * i - 2 : 2 * i] if i in (1, 2)
        )
        rows.append(row)
    common.write_csv(options.out / "sqg_metric_learning.csv", rows)
    draw_errors(options.out, results)
    draw_buoyancy(options.out, grid)


if __name__ == "__main__":
    main()
