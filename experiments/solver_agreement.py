"""Test whether trust-regions converges, and the square-root solver finds the same minimiser.

NumPy's warnings are errors here. In the "free" problem level 1 has no penalty, and may collapse.
A far minimum counts as converged, and is also counted by itself.
"""

import warnings
from collections import Counter

import numpy as np
from support import common, three_matrices

import mrmf


def trial(
    problem: str, groups: three_matrices.Groups, noise: mrmf.NoiseModel
) -> tuple[mrmf.Status, int, bool, bool | None]:
    """Return a solve's status, its steps, whether its minimum is far, and whether solvers agree."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        if problem == "free":
            fit = mrmf.solve(mrmf.Regression(groups, noise, penalty={0: 0.1}))
            return fit.status, fit.iterations, common.is_far(fit), None
        fixed = mrmf.Regression(groups, noise, penalty={0: 0.1}, fixed={1: groups[1][1]})
        regression = fixed if problem == "fixed" else three_matrices.penalised(groups, noise)
        fit = mrmf.solve(regression)
        return fit.status, fit.iterations, common.is_far(fit), mrmf.cross_check(regression).agree


def main() -> None:
    options = common.parser(__doc__).parse_args()
    rows = []
    for d, n in three_matrices.CASES:
        noise, _, data = three_matrices.setting(d, n, 3 if options.quick else 200)
        for problem in ("penalised", "fixed", "free"):
            results = common.in_parallel(
                trial, [(problem, groups, noise) for groups in data], options.jobs
            )
            statuses, steps, far, agreed = zip(*results, strict=True)
            counts = Counter(statuses)
            rows.append(
                {
                    "d": d,
                    "n": n,
                    "problem": problem,
                    "draws": len(data),
                    "converged": counts[mrmf.Status.CONVERGED],
                    "collapsed": counts[mrmf.Status.COLLAPSED],
                    "far minimum": sum(far),
                    "median steps": np.median(steps),
                    "agree": "" if problem == "free" else sum(agreed),
                }
            )
    common.write_csv(options.out / "solver_agreement.csv", rows)


if __name__ == "__main__":
    main()
