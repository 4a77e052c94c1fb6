"""Draw the estimate of a field, beside the truth and two rivals of equal cost.

Of many draws, the one shown is that whose gain over np.cov is the median.
"""

from pathlib import Path

import numpy as np
from support import common, figures, rivals, wide_problems
from support.streams import stream

import mrmf

SIZES = (40, 1000)
NAMES = ("mrmf", "np.cov", "coarse model alone")


def one_model(problem: mrmf.datasets.Example) -> tuple[int, int]:
    """Return how many fine runs alone, and how many coarse runs alone, cost as much as SIZES."""
    budget = np.dot(SIZES, problem.costs)
    return round(budget), round(budget / problem.costs[1])


def estimates(problem: mrmf.datasets.Example, number: int) -> list[np.ndarray]:
    """Return the covariances by the three estimators in NAMES, from one draw of the inputs.

    The coarse model is interpolated in whichever way proves most accurate.
    """
    fine, coarse = problem.draw(one_model(problem), stream("field example", number))
    grids = (wide_problems.cell_centres(*runs.shape[1:]) for runs in (fine, coarse))
    forms, truth = rivals.interpolated(coarse, *grids), problem.covariance
    return [
        mrmf.estimate(fine[: SIZES[0]], coarse[: SIZES[1]]).covariance,
        common.covariance(fine.reshape(len(fine), -1)),
        min(forms, key=lambda form: common.frobenius_error(truth, form)),
    ]


def draw(path: Path, problem: mrmf.datasets.Example, matrices: list[np.ndarray]) -> None:
    """Save a picture of each matrix's standard deviations and leading mode."""
    fine, coarse = one_model(problem)
    titles = (
        "the truth",
        f"mrmf\n{SIZES[0]} fine and {SIZES[1]:,} coarse runs",
        f"np.cov\n{fine} fine runs",
        f"interpolation\n{coarse:,} coarse runs",
    )
    pairs = [np.linalg.eigh(matrix) for matrix in matrices]
    modes = np.array([vectors[:, -1] * np.sqrt(values[-1]) for values, vectors in pairs])
    modes *= np.sign(modes @ modes[0])[:, None]
    deviations = np.sqrt([matrix.diagonal() for matrix in matrices])

    figure, axes = figures.panels(2, 4, width=2.35, height=2.3)
    limit = np.abs(modes).max()
    rows = (
        ("standard deviation", deviations, "viridis", 0, deviations.max()),
        ("leading mode", modes, "RdBu_r", -limit, limit),
    )
    for row_of_axes, (label, fields, colours, low, high) in zip(
        axes.reshape(2, 4), rows, strict=True
    ):
        for ax, field in zip(row_of_axes, fields, strict=True):
            image = ax.imshow(field.reshape(problem.mean.shape), cmap=colours, vmin=low, vmax=high)
            ax.set(xticks=[], yticks=[], frame_on=False)
        row_of_axes[0].set_ylabel(label)
        figure.colorbar(image, ax=row_of_axes, shrink=0.9)
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, fontsize=10)
    figures.save(figure, path)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    problem = mrmf.datasets.plume((20, 6) if options.quick else (32, 8))
    truth = problem.covariance
    draws = [(problem, number) for number in range(3 if options.quick else 21)]
    found = common.in_parallel(estimates, draws, options.jobs)
    errors = np.array([[common.frobenius_error(truth, e) for e in three] for three in found])
    shown = np.argsort(errors[:, 0] / errors[:, 1])[len(errors) // 2]
    draw(options.out / "field_example.png", problem, [truth, *found[shown]])
    relative = np.sqrt(errors / np.sum(truth**2))
    common.write_csv(
        options.out / "field_example.csv",
        [
            {"estimator": name, "relative Frobenius error, shown": e[shown], "mean": e.mean()}
            for name, e in zip(NAMES, relative.T, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
