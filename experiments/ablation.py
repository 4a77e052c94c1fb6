"""Measure what each large part of the default estimator gains, by switching each off in turn.

A figure is the error without the part over the error with it, on the same draws: the geometric mean
over a family of cases, and the largest. `support/parts.py` has the switches.
"""

from functools import partial
from typing import Any

import numpy as np
from support import common, parts, random_problems, sources, wide_problems
from support.streams import stream

import mrmf

Case = tuple[str, Any, int]  # a family, a problem and the number of fine runs

FIRST_PROBLEM = 30_000  # of the random ones; apart from those of the other scripts


def sensors(name: str) -> wide_problems.Tables:
    """Return the fine and coarse tables of a wide problem, with only six of its fine outputs.

    The coarse table keeps the same six if it has the fine one's shape, and is otherwise whole.
    """
    hi, lo = wide_problems.tables(name)
    six = np.linspace(0, hi.shape[1], 8).astype(int)[1:-1]
    return hi[:, six], lo[:, six] if lo.shape == hi.shape else lo


def measure(case: Case, trials: int) -> np.ndarray:
    """Return the mean intrinsic and Frobenius errors with every part, and then without each."""
    (family, problem, n), rng = case, stream("ablation", *case)
    draws: list[tuple[np.ndarray, ...]]
    if family == "wide":
        draws = [wide_problems.draw(problem, n, rng) for _ in range(trials)]
        errors = wide_problems.errors(problem)
    else:
        if problem in sources.NAMES:
            source = sources.source(problem, closed=True)
            truth, draws = source.covariance, [source.draw(n, 31 * n, rng) for _ in range(trials)]
        else:
            hi, lo = (
                sensors(problem) if family == "sensors" else random_problems.problem(problem)[1:]
            )
            truth = common.covariance(hi)
            draws = [random_problems.draw(hi, lo, n, 30 * n, rng) for _ in range(trials)]
        errors = partial(common.raw_errors, truth)

    def mean_errors() -> np.ndarray:
        fits = (mrmf.estimate(*samples, screen=False) for samples in draws)
        return np.mean([errors(fit.covariance) for fit in fits], axis=0)

    found = [mean_errors()]
    for part in parts.PARTS:
        with parts.without(part):
            found.append(mean_errors())
    return np.array(found)


def cases(quick: bool) -> list[Case]:
    if quick:
        return [
            ("wide", "plume", 10),
            ("wide", "bounded", 10),
            ("narrow", "sqg class 1", 18),
            ("sensors", "resonances", 12),
        ]
    found: list[Case] = [("wide", name, n) for name in wide_problems.NAMES for n in (10, 30)]
    found += [("sensors", name, n) for name in wide_problems.NAMES[:5] for n in (12, 36)]
    for name in sources.NAMES:
        found += [("narrow", name, k * len(sources.source(name).mean)) for k in (2, 6)]
    for number in range(FIRST_PROBLEM, FIRST_PROBLEM + 27):
        hi = random_problems.problem(number)[1]
        if random_problems.is_well_conditioned(hi):
            found.append(("narrow", number, max((2, 4, 8)[number // 9 % 3] * hi.shape[1], 5)))
    return found


def main() -> None:
    options = common.parser(__doc__).parse_args()
    chosen, trials = cases(options.quick), 1 if options.quick else 20
    errors = np.array(common.in_parallel(measure, [(c, trials) for c in chosen], options.jobs))
    ratios, families = errors[:, 1:] / errors[:, :1], np.array([case[0] for case in chosen])
    columns = {
        "narrow intrinsic": ratios[families == "narrow", :, 0],
        "sensors intrinsic": ratios[families == "sensors", :, 0],
        "wide intrinsic": ratios[families == "wide", :, 0],
        "wide Frobenius": ratios[families == "wide", :, 1],
    }
    rows = []
    for i, part in enumerate(parts.PARTS):
        row: common.Row = {"without": part}
        for name, values in columns.items():
            row |= {
                name: common.geometric_mean(values[:, i]),
                f"largest {name}": values[:, i].max(),
            }
        rows.append(row)
    common.write_csv(options.out / "ablation.csv", rows)


if __name__ == "__main__":
    main()
