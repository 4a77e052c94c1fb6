"""Compare the default plan of `allocate` with the best split of the budget that a sweep finds.

Each trial plans from its own small pilot, so the plan's error includes the luck of the pilot.
"""

import numpy as np
from support import common, figures, sources
from support.streams import stream

import mrmf

PILOT_PER_OUTPUT = 5


def error(name: str, budget: int, split: int | str, trials: int) -> common.Row:
    """Return a row with the default's mean error for one split of the budget.

    `split` is a number of fine runs, or the criterion by which `allocate` chooses that number.
    """
    source, errors, fine = sources.source(name), [], []
    for trial in range(trials):
        if isinstance(split, str):
            size = PILOT_PER_OUTPUT * len(source.mean)
            pilot = source.draw(size, size, stream("allocation pilot", name, trial))
            n, m = mrmf.allocate(pilot, [1, source.coarse_cost], budget, criterion=split).sizes
        else:
            n, m = split, int((budget - split) / source.coarse_cost)
        hi, lo = source.draw(n, m, stream("allocation", name, trial))
        fit = mrmf.estimate(hi, lo) if m else mrmf.estimate(hi)
        errors.append(common.intrinsic_error(source.covariance, fit.covariance))
        fine.append(n)
    mean, se = common.mean_and_error(errors)
    kind = split if isinstance(split, str) else "sweep"
    return {
        "problem": name,
        "budget": budget,
        "plan": kind,
        "median fine runs": np.median(fine),
        "error": mean,
        "se": se,
    }


def main() -> None:
    options = common.parser(__doc__).parse_args()
    budgets, trials, shares = (
        ((30,), 10, (0.2, 1))
        if options.quick
        else ((30, 120), 250, (0.2, 0.3, 0.45, 0.6, 0.75, 0.85, 0.9, 0.95, 0.98, 1))
    )
    cases = [(name, budget) for name in sources.NAMES[:2] for budget in budgets]
    figure, axes = figures.panels(1, len(cases), width=2.8, height=2.9)
    rows = []
    for ax, (name, budget) in zip(axes, cases, strict=True):
        splits = ["intrinsic", "euclidean", *(int(share * budget) for share in shares)]
        found = common.in_parallel(
            error, [(name, budget, split, trials) for split in splits], options.jobs
        )
        best = min(row["error"] for row in found[2:])
        rows += [row | {"over the best of the sweep": row["error"] / best} for row in found]
        for i, (label, part) in enumerate(
            (("sweep", found[2:]), ("default plan", found[:1]), ("Euclidean plan", found[1:2]))
        ):
            x, y, se = ([row[key] for row in part] for key in ("median fine runs", "error", "se"))
            ax.errorbar(x, y, se, label=label, **figures.style(i) | {"markersize": 7 if i else 3})
        ax.set(
            title=f"{name}, budget {budget}",
            xlabel="fine runs",
            ylabel="mean squared intrinsic error",
            yscale="log",
        )
        figures.plain_ticks(ax.yaxis, (1, 1.5, 2, 3, 5, 7))
    common.write_csv(options.out / "allocation.csv", rows)
    figures.save(figure, options.out / "allocation.png", axes[0])


if __name__ == "__main__":
    main()
