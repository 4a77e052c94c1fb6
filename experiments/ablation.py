"""What does each part of the default estimator gain? Each is switched off in turn.

A figure is the error without the part over the error with it, on the same draws: the geometric mean
over a family of cases, and the largest. The parts have no public switches, so this script patches
private names.
"""

from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.sparse import csr_array
from support import common, random_problems, sources, wide_problems

import mrmf
from mrmf._base.factored import Factored
from mrmf._default import guesses, kernels

Case = tuple[str, Any, int]  # a family, a problem and the number of fine runs

FIRST_SEED = 30_000  # apart from those of the other scripts


def _no_guess(y: np.ndarray, x: np.ndarray, *_: Any) -> guesses.Guess:
    return guesses.Guess(csr_array((x.shape[1], y.shape[1])))


def _without_guesses(dropped: slice) -> dict[str, Any]:
    """Twins give two guesses, and then no neighbours; each list ends with the guess of nothing."""

    def remaining(*arguments: Any) -> list[guesses.Guess]:
        found = guesses.guesses(*arguments)
        if len(found) == 3:
            del found[dropped]
        return found

    return {"link.guesses": remaining}


def _without_kernel(index: int) -> dict[str, Any]:
    return {"link.KERNELS": [k for i, k in enumerate(kernels.KERNELS) if i != index]}


PARTS: dict[str, dict[str, Any]] = {
    "neighbours": {"guesses.neighbours": _no_guess},
    "twins": _without_guesses(slice(0, 2)),
    "twins in the same units": _without_guesses(slice(0, 1)),
    "twins in their own units": _without_guesses(slice(1, 2)),
    "the short Matern kernel": _without_kernel(2),
    "the long Matern kernel": _without_kernel(3),
    "the plain linear kernel": _without_kernel(0),
    "the whitened linear kernel": _without_kernel(1),
    "the limit on predictions": {"link._REACH": 1e12},
    "the scale of still outputs": {"completion._STILL": np.inf},
    "shrinking the residuals": {
        "completion.shrunk": lambda rows, *_: Factored.of(rows, 1 / (len(rows) - 1))
    },
    "the lean": {"lean._MOST": 0},
    "the regression (the reference alone)": {"posing._PULL": 1 - 1e-6},
    "the penalty (the data alone)": {"posing._PULL": 1e-9, "lean._MOST": 0},
}


def sensors(name: str) -> wide_problems.Tables:
    """Six outputs of a wide problem, against the same six or else the whole coarse level."""
    hi, lo = wide_problems.tables(name)
    six = np.linspace(0, hi.shape[1], 8).astype(int)[1:-1]
    return hi[:, six], lo[:, six] if lo.shape == hi.shape else lo


def measure(case: Case, trials: int) -> np.ndarray:
    """Mean errors, intrinsic and Frobenius: with every part, then without each."""
    (family, problem, n), rng = case, np.random.default_rng(case[2])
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

        def errors(estimate: np.ndarray) -> tuple[float, float]:
            return common.intrinsic_error(truth, estimate), common.frobenius_error(truth, estimate)

    found = []
    for changes in ({}, *PARTS.values()):
        with ExitStack() as stack:
            for name, value in changes.items():
                stack.enter_context(patch(f"mrmf._default.{name}", value))
            found.append(np.mean([errors(mrmf.estimate(*s).covariance) for s in draws], axis=0))
    return np.array(found)


def cases(quick: bool) -> list[Case]:
    if quick:
        return [
            ("wide", "plume", 10),
            ("wide", "bounded", 10),
            ("narrow", "heat", 20),
            ("sensors", "resonances", 12),
        ]
    found: list[Case] = [("wide", name, n) for name in wide_problems.NAMES for n in (10, 30)]
    found += [("sensors", name, n) for name in wide_problems.NAMES[:5] for n in (12, 36)]
    for name in sources.NAMES:
        found += [("narrow", name, k * len(sources.source(name).mean)) for k in (2, 6)]
    for seed in range(FIRST_SEED, FIRST_SEED + 27):
        hi = random_problems.problem(seed)[1]
        if random_problems.is_well_conditioned(hi):
            found.append(("narrow", seed, max((2, 4, 8)[seed // 9 % 3] * hi.shape[1], 5)))
    return found


def main() -> None:
    options = common.parser(__doc__).parse_args()
    chosen, trials = cases(options.quick), 3 if options.quick else 20
    errors = np.array(common.in_parallel(measure, [(c, trials) for c in chosen], options.jobs))
    ratios, families = errors[:, 1:] / errors[:, :1], np.array([case[0] for case in chosen])
    columns = {
        "narrow intrinsic": ratios[families == "narrow", :, 0],
        "sensors intrinsic": ratios[families == "sensors", :, 0],
        "wide intrinsic": ratios[families == "wide", :, 0],
        "wide Frobenius": ratios[families == "wide", :, 1],
    }
    rows = []
    for i, part in enumerate(PARTS):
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
