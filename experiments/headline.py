"""Make the README's table, which compares the estimators at one cost on every kind of problem.

A coarse run is taken to cost 1/100 of a fine one, and the budget is 40 fine runs. mrmf and the
linear regression spend it on 30 fine and 1,000 coarse runs, and the others on one model.
"""

import numpy as np
from support import common, rivals, sources, wide_problems
from support.streams import stream

import mrmf

SIZES, FINE_ALONE, COARSE_ALONE = (30, 1000), 40, 4000


def draw(name: str, n: int, m: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    if name in sources.NAMES:
        return sources.source(name, closed=True).draw(n, m, rng)
    return common.resample(*wide_problems.tables(name), n, m, rng)


def study(name: str, trials: int) -> list[common.Row]:
    """Return a row of errors for each estimator, on one problem."""
    rng, grids = stream("headline", name), wide_problems.GRIDS.get(name)
    if grids:
        measure = wide_problems.errors(name)
    else:
        measure = common.standardised_errors(sources.source(name, closed=True).covariance)

    errors: common.Errors = {}
    for _ in range(trials):
        hi, lo = draw(name, *SIZES, rng)
        fine, coarse = draw(name, FINE_ALONE, 0, rng)[0], draw(name, 0, COARSE_ALONE, rng)[1]
        estimates = {
            "mrmf": [mrmf.estimate(hi, lo).covariance],
            "Anderson": rivals.anderson(hi, lo),
            "low-fidelity": (
                rivals.interpolated(coarse, *grids) if grids else [common.covariance(coarse)]
            ),
            "LedoitWolf": rivals.ledoit_wolf(fine),
            "high-fidelity": [common.covariance(fine)],
        }
        for method, forms in estimates.items():
            errors.setdefault(method, []).append([measure(form) for form in forms])
    return common.ratios({"problem": name}, errors)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    names, trials = (*sources.NAMES, *wide_problems.GRIDS), 200
    if options.quick:
        names, trials = ("heat", "rough field"), 3
    found = common.in_parallel(study, [(name, trials) for name in names], options.jobs)
    common.write_csv(options.out / "headline.csv", [row for rows in found for row in rows])


if __name__ == "__main__":
    main()
