"""What does the estimate of a field look like, beside the truth and the fine runs' own covariance?

Of many draws, the one shown is that whose gain over np.cov is the median.
"""

import numpy as np
from support import common, figures
from support.streams import stream

import mrmf

SIZES = (40, 1000)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    problem = mrmf.datasets.plume((12, 6) if options.quick else (32, 8))
    truth, shape = problem.covariance, problem.mean.shape
    draws = [(problem, number) for number in range(3 if options.quick else 21)]
    found = common.in_parallel(estimates, draws, options.jobs)
    errors = np.array([[common.frobenius_error(truth, e) for e in pair] for pair in found])
    shown = np.argsort(errors[:, 0] / errors[:, 1])[len(errors) // 2]
    titles = (
        "the truth",
        f"mrmf: {SIZES[0]} fine, {SIZES[1]:,} coarse runs",
        f"np.cov: the same {SIZES[0]} fine runs",
    )
    matrices = (truth, *found[shown])
    pairs = [np.linalg.eigh(matrix) for matrix in matrices]
    modes = np.array([vectors[:, -1] * np.sqrt(values[-1]) for values, vectors in pairs])
    modes *= np.sign(modes @ modes[0])[:, None]
    deviations = np.sqrt([matrix.diagonal() for matrix in matrices])

    figure, axes = figures.panels(2, 3, width=2.7, height=2.45)
    limit = np.abs(modes).max()
    rows = (
        ("standard deviation", deviations, "viridis", 0, deviations.max()),
        ("leading mode", modes, "RdBu_r", -limit, limit),
    )
    for own, (label, fields, colours, low, high) in zip(axes.reshape(2, 3), rows, strict=True):
        for ax, field in zip(own, fields, strict=True):
            image = ax.imshow(field.reshape(shape), cmap=colours, vmin=low, vmax=high)
            ax.set(xticks=[], yticks=[], frame_on=False)
        own[0].set_ylabel(label)
        figure.colorbar(image, ax=own, shrink=0.9)
    for ax, title in zip(axes, titles, strict=False):
        ax.set_title(title, fontsize=10)
    figures.save(figure, options.out / "field_example.png")
    relative = np.sqrt(errors / np.sum(truth**2))
    common.write_csv(
        options.out / "field_example.csv",
        [
            {"estimator": name, "relative Frobenius error, shown": e[shown], "mean": e.mean()}
            for name, e in zip(("mrmf", "np.cov"), relative.T, strict=True)
        ],
    )


def estimates(problem: mrmf.datasets.Example, number: int) -> tuple[np.ndarray, np.ndarray]:
    hi, lo = problem.draw(SIZES, stream("field example", number))
    return mrmf.estimate(hi, lo).covariance, np.cov(hi.reshape(len(hi), -1).T)


if __name__ == "__main__":
    main()
