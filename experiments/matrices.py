"""Measure what `combine` loses by seeing only covariance matrices, and test its error bars.

Every estimator gets the same n fine runs, for n of 2, 4 and 12 for each output, and 30 n further
coarse runs. `combine` and the fine runs' covariance see matrices alone. So could LEMF, which is
given the gain that `combine` found. The default sees the rows.

A second study has Gaussian designs with a middle level, beside as many fine and cheap runs alone.
"""

from typing import Any

import numpy as np
from support import common, sources
from support.streams import stream

import mrmf

RUNS_PER_OUTPUT, FURTHER = (2, 4, 12), 30
# Coarse models for the Gaussian truth: their correlation with it, and the range of their scales.
ODD = {"unrelated": (0, 1), "biased": (0.95, 10), "unrelated and biased": (0, 10)}

# By name, the levels and the runs of each group, for 20 outputs. Level 2 is the cheapest.
DESIGNS = {
    "two levels": [((0, 2), 41), ((2,), 5041)],
    "nested": [((0, 1, 2), 41), ((1, 2), 41), ((2,), 5000)],
    "nested, more middle runs": [((0, 1, 2), 41), ((1, 2), 500), ((2,), 4541)],
    "chained": [((0, 1), 41), ((1, 2), 500), ((2,), 4582)],
}
OUTPUTS, NOISES = 20, (0.001, 0.01, 0.1, 1.0)


def draw(name: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    source, count = (
        sources.source(name if name not in ODD else "gaussian", closed=True),
        n + FURTHER * n,
    )
    if name not in ODD:
        return source.draw(n, count, rng)
    (correlation, scale), d = ODD[name], len(source.covariance)
    fine, other = rng.multivariate_normal(np.zeros(d), source.covariance, (2, count))
    coarse = correlation * fine + np.sqrt(1 - correlation**2) * other
    return fine[:n], coarse * np.geomspace(1 / scale, scale, d)


def combined(hi: np.ndarray, lo: np.ndarray) -> mrmf.Fit:
    """Return the fit that `combine` makes from the covariances of these runs."""
    n = len(hi)
    a, b, more = (common.covariance(rows) for rows in (hi, lo[:n], lo[n:]))

    return mrmf.combine([{0: a, 1: b}, {1: more}], [n, len(lo) - n])


def study(name: str, per_output: int, trials: int) -> tuple[list[common.Row], common.Row]:
    """Return a row of errors for each estimator, and a row with the coverage of `combine`."""
    truth = sources.source(name if name not in ODD else "gaussian", closed=True).covariance
    n, rng, std = (
        per_output * len(truth),
        stream("matrices", name, per_output),
        truth.diagonal() ** 0.5,
    )
    errors: common.Errors = {}
    covered: list[list[Any]] = []
    for _ in range(trials):
        hi, lo = draw(name, n, rng)
        fit = combined(hi, lo)
        estimates = {
            "combine": fit.covariance,
            "mrmf": mrmf.estimate(hi, lo).covariance,
            "LEMF": mrmf.estimate(hi, lo, method="lemf", gain=fit.gain, screen=False).covariance,
            "high-fidelity": common.covariance(hi),
        }
        for method, estimate in estimates.items():
            errors.setdefault(method, []).append([common.raw_errors(truth, estimate)])
        low, high = fit.interval(lambda f: f.std)
        is_near = mrmf.spd.distance(truth, fit.covariance) < fit.error_radius()
        covered.append([np.mean((low < std) & (std < high)), is_near, bool(fit.notes)])
    case = {"problem": name, "n": n}
    keys = "standard deviations", "radius", "share that warn of a contradiction"
    return common.ratios(case, errors), case | dict(
        zip(keys, np.mean(covered, axis=0), strict=True)
    )


def many_levels(name: str, noise: float, trials: int) -> common.Row:
    """Return a row with the error and the coverage of `combine` for one of DESIGNS.

    Level 0 is white noise, and each further level adds noise whose standard deviation is `noise`.
    """
    design, truth, found = DESIGNS[name], np.eye(OUTPUTS), []
    numbers = sorted({level for levels, _ in design for level in levels})
    for trial in range(trials):
        rng, groups = stream("levels", trial), []  # so that all designs have the same fine runs
        for levels, n in design:
            runs = np.cumsum(
                rng.standard_normal((3, n, OUTPUTS)) * [[[1]], [[noise]], [[noise]]], 0
            )
            groups.append({numbers.index(i): common.covariance(runs[i]) for i in levels})
        fit = mrmf.combine(groups, [n for _, n in design])
        error, alone = (common.intrinsic_error(truth, m) for m in (fit.covariance, groups[0][0]))
        found.append([error, alone, error < fit.error_radius() ** 2])
    error, alone, radius = np.mean(found, axis=0)
    return {"design": name, "noise": noise, "error": error, "fine matrix": alone, "radius": radius}


def main() -> None:
    options = common.parser(__doc__).parse_args()
    tasks = [(name, k, 200) for name in (*sources.NAMES, *ODD) for k in RUNS_PER_OUTPUT]
    found = common.in_parallel(study, [("heat", 4, 5)] if options.quick else tasks, options.jobs)
    common.write_csv(options.out / "matrices.csv", [row for rows, _ in found for row in rows])
    common.write_csv(options.out / "matrices_coverage.csv", [row for _, row in found])
    cases = [(name, noise, 50) for name in DESIGNS for noise in NOISES]
    rows = common.in_parallel(
        many_levels, [("nested", 0.01, 1)] if options.quick else cases, options.jobs
    )
    common.write_csv(options.out / "matrices_levels.csv", rows)


if __name__ == "__main__":
    main()
