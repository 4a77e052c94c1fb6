"""How much do cheap matrices help a geodesic regression, and do its intervals cover?

The truth is the geodesic fitted to all the good matrices of a table. A trial draws 160 rows with
replacement, and keeps the good matrices of the first 15. An error is the mean squared distance to
the truth at 20 rows of the table, over that of the geodesic through those 15 alone. The rivals are
the cheap matrices alone, and a straight line through the logarithms of the 15.
"""

from pathlib import Path

import numpy as np
from support import common, figures, trend_problems
from support.streams import stream

import mrmf
from mrmf import spd

PAIRED, ROWS, PLACES = 15, 160, 20


def line_through_logarithms(x: np.ndarray, matrices: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The predictions of linear regression on the entries of the matrix logarithms."""
    identity = np.eye(matrices.shape[-1])
    design, new_design = (np.column_stack([np.ones(len(rows)), rows]) for rows in (x, places))
    coefficients = np.linalg.pinv(design) @ spd.to_tangent(identity, matrices)
    return spd.from_tangent(identity, new_design @ coefficients)


def study(name: str, trials: int) -> common.Row:
    """The errors of each method on one table, and the coverage of 90% intervals."""
    x, hi, lo = trend_problems.table(name)
    places = x[stream("trend places").permutation(len(x))[:PLACES]]
    truth, true_mean = mrmf.geodesic_regression(x, hi).predict(places), spd.frechet_mean(hi)
    variances = truth.diagonal(0, 1, 2)

    trend_errors, mean_errors, coverages, widths = [], [], [], []
    for trial in range(trials):
        rows = stream("trend rows", trial).integers(len(x), size=ROWS)
        few, good, cheap = x[rows[:PAIRED]], hi[rows[:PAIRED]], lo[rows]
        fits = mrmf.geodesic_regression(few, good), mrmf.geodesic_regression(x[rows], good, cheap)
        curves = [fit.predict(places) for fit in fits]
        curves.append(mrmf.geodesic_regression(x[rows], cheap).predict(places))
        curves.append(line_through_logarithms(few, good, places))
        trend_errors.append(np.mean(spd.distance(truth, curves) ** 2, axis=1))

        both = mrmf.geodesic_regression(None, good, cheap).intercept
        means = [spd.frechet_mean(good), both, spd.frechet_mean(cheap)]
        mean_errors.append(spd.distance(true_mean, means) ** 2)

        ends = [fit.interval(lambda f: f.predict(places).diagonal(0, 1, 2), 0.9) for fit in fits]
        coverages.append([np.mean((low <= variances) & (variances <= high)) for low, high in ends])
        widths.append([np.mean(np.log(high / low)) for low, high in ends])

    trend, mean = (np.array(e) / np.mean(e, axis=0)[0] for e in (trend_errors, mean_errors))
    coverage, width = np.mean(coverages, axis=0), np.mean(widths, axis=0)
    return {
        "problem": name,
        "trend, mrmf": trend[:, 1].mean(),
        "trend, cheap alone": trend[:, 2].mean(),
        "trend, logarithms": trend[:, 3].mean(),
        "mean, mrmf": mean[:, 1].mean(),
        "mean, cheap alone": mean[:, 2].mean(),
        "standard error of trend, mrmf": common.mean_and_error(trend[:, 1])[1],
        "worst trend, mrmf": trend[:, 1].max(),
        "worst trend, good alone": trend[:, 0].max(),
        "coverage, mrmf": coverage[1],
        "coverage, good alone": coverage[0],
        "width over good alone": width[1] / width[0],
    }


def picture(path: Path) -> None:
    """The first trial with the mixing instrument, with and without its matrices."""
    x, hi, lo = trend_problems.table("sensors, mixing")
    rows = stream("trend rows", 0).integers(len(x), size=ROWS)
    few, grid = rows[:PAIRED], np.linspace(10, 30)
    fits = {
        f"{PAIRED} good matrices": mrmf.geodesic_regression(x[few], hi[few]),
        f"and {ROWS} cheap ones": mrmf.geodesic_regression(x[rows], hi[few], lo[rows]),
    }
    truth = mrmf.geodesic_regression(x, hi).predict(grid)
    figure, axes = figures.panels(1, 2, width=4.2, height=3.4)
    axes[1].sharey(axes[0])
    for ax, (title, fit) in zip(axes, fits.items(), strict=True):
        mrmf.plot.trend(fit, entries=[(0, 0), (3, 3)], ax=ax)
        ax.plot(grid, truth[:, [0, 3], [0, 3]], "k:", label=["truth", None])
        ax.set(title=title, xlabel="temperature")
        figures.plain_ticks(ax.yaxis)
        ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    names, trials = (trend_problems.NAMES[:1], 2) if options.quick else (trend_problems.NAMES, 100)
    rows = common.in_parallel(study, [(name, trials) for name in names], options.jobs)
    common.write_csv(options.out / "trends.csv", rows)
    picture(options.out / "trends.png")


if __name__ == "__main__":
    main()
