"""Test whether the weight that brings the mean Mahalanobis term to d(d+1)/2 has the least error.

The paper's fixed-coarse problem on its Gaussian example, with the identity as the reference. Far
minima are kept, as in the paper.
"""

import numpy as np
from support import common, figures
from support.streams import stream

import mrmf

# The colours of the two rules of `calibrate`: its default, "accurate", and the paper's "closest".
ACCURATE_COLOUR, CLOSEST_COLOUR = (
    figures.COLOURS[figures.ESTIMATORS[name]] for name in ("our rule", "paper's MRMF")
)


def trial(calibration: mrmf.Calibration, number: int) -> list[tuple[float, float]]:
    """Return the error and the Mahalanobis term at each penalty weight, for one draw."""
    example = mrmf.datasets.gaussian(calibration.dimension)
    hi, lo = example.draw(calibration.sizes, stream("penalty trial", calibration.dimension, number))
    groups = [{0: common.covariance(hi), 1: common.covariance(lo[: len(hi)])}]
    fits = (
        mrmf.solve(
            mrmf.Regression(
                groups, calibration.noise, penalty={0: weight}, fixed={1: common.covariance(lo)}
            )
        )
        for weight in calibration.penalties
    )
    return [
        (common.intrinsic_error(example.covariance, fit.covariance), fit.mahalanobis or 0)
        for fit in fits
    ]


def main() -> None:
    options = common.parser(__doc__).parse_args()
    trials, weights = (6, np.geomspace(1e-3, 1e2, 5)) if options.quick else (300, None)
    figure, axes = figures.panels(2, 3, height=2.5)
    rows = []
    for column, d in enumerate((3, 4, 5)):
        pilot = mrmf.datasets.gaussian(d).draw((20_000, 20_000), stream("penalty pilot", d))
        calibration, by_papers_rule = (
            mrmf.calibrate(
                *pilot,
                sizes=(3 * d, 300 * d),
                rng=stream("penalty calibration", d),
                reference="identity",
                penalties=weights,
                rule=rule,
                trials=common.calibration_trials(trials),
                replicates=300 if options.quick else None,
            )
            for rule in ("accurate", "closest")
        )
        results = np.array(
            common.in_parallel(trial, [(calibration, i) for i in range(trials)], options.jobs)
        )
        means, errors = results.mean(axis=0), results.std(axis=0, ddof=1) / np.sqrt(trials)
        for i, (ax, label) in enumerate(
            zip(
                axes[column::3],
                ("mean squared intrinsic error", "mean Mahalanobis term"),
                strict=True,
            )
        ):
            ax.errorbar(calibration.penalties, means[:, i], errors[:, i], color="0.25", marker=".")
            # A band under a line, so that both show where the two rules agree.
            ax.axvline(
                calibration.penalty, color=ACCURATE_COLOUR, linewidth=8, alpha=0.4, label="our rule"
            )
            ax.axvline(
                by_papers_rule.penalty,
                color=CLOSEST_COLOUR,
                linestyle="-.",
                label="the paper's rule",
            )
            ax.set(xscale="log", xlabel=r"$\lambda$", ylabel=label)
        axes[column].set_title(f"d = {d}, {3 * d} fine runs")
        axes[column + 3].axhline(
            calibration.target, color="black", linestyle="--", label="d(d+1)/2"
        )
        axes[column + 3].set_yscale("log")
        figures.plain_ticks(axes[column + 3].yaxis)
        rows += [
            {
                "d": d,
                "penalty": weight,
                "chosen": weight == calibration.penalty,
                "closest": weight == by_papers_rule.penalty,
                "error": mean[0],
                "error se": error[0],
                "mahalanobis": mean[1],
                "mahalanobis se": error[1],
            }
            for weight, mean, error in zip(calibration.penalties, means, errors, strict=True)
        ]
    common.write_csv(options.out / "penalty_selection.csv", rows)
    figures.save(figure, options.out / "penalty_selection.png", axes[3])


if __name__ == "__main__":
    main()
