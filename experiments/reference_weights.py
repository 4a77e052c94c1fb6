"""Measure the shares that the default gives the imputed covariance and the coarse one.

For each random problem and number of fine runs, this gives the mean of `Fit.reference_weights`.
"""

import numpy as np
from support import common, random_problems
from support.streams import stream

import mrmf


def measure(number: int, trials: int) -> list[common.Row]:
    """Return the mean shares on one random problem, with few fine runs and with many."""
    (name, hi, lo), rng = random_problems.problem(number), stream("reference weights", number)
    rows = []
    for n in (max(per_output * hi.shape[1], 3) for per_output in (2, 12)):
        fits = [mrmf.estimate(*random_problems.draw(hi, lo, n, 30 * n, rng)) for _ in range(trials)]
        means = {
            part: float(np.mean([fit.reference_weights[part] for fit in fits]))
            for part in fits[0].reference_weights
        }
        rows.append({"problem": name, "fine runs": n, **means})
    return rows


def main() -> None:
    options = common.parser(__doc__).parse_args()
    problems, trials = (4, 3) if options.quick else (36, 20)
    found = common.in_parallel(measure, [(i, trials) for i in range(problems)], options.jobs)
    common.write_csv(options.out / "reference_weights.csv", [row for rows in found for row in rows])


if __name__ == "__main__":
    main()
