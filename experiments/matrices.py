"""How much is lost by having only covariance matrices, and do the error bars of `combine` cover?

Every estimator gets the same n fine runs, for n of 2, 4 and 12 for each output, and 30 n further
coarse runs. `combine` and the fine runs' covariance see matrices alone. So could LEMF, which is
given the gain that `combine` found. The default sees the rows.
"""

import numpy as np
from support import common, sources
from support.streams import stream

import mrmf

RUNS_PER_OUTPUT, FURTHER = (2, 4, 12), 30
# Coarse models for the Gaussian truth: their correlation with it, and the range of their scales.
ODD = {"unrelated": (0, 1), "biased": (0.95, 10), "unrelated and biased": (0, 10)}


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
    n = len(hi)
    a, b, more = (common.covariance(rows) for rows in (hi, lo[:n], lo[n:]))

    return mrmf.combine([{0: a, 1: b}, {1: more}], [n, len(lo) - n])


def study(name: str, per_output: int, trials: int) -> tuple[list[common.Row], common.Row]:
    truth = sources.source(name if name not in ODD else "gaussian", closed=True).covariance
    n, rng, std = (
        per_output * len(truth),
        stream("matrices", name, per_output),
        truth.diagonal() ** 0.5,
    )
    errors: common.Errors = {}
    covered = []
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
        covered.append([np.mean((low < std) & (std < high)), is_near])
    case = {"problem": name, "n": n}
    deviations, radius = np.mean(covered, axis=0)
    return common.ratios(case, errors), case | {"standard deviations": deviations, "radius": radius}


def main() -> None:
    options = common.parser(__doc__).parse_args()
    tasks = [(name, k, 200) for name in (*sources.NAMES, *ODD) for k in RUNS_PER_OUTPUT]
    found = common.in_parallel(study, [("heat", 4, 5)] if options.quick else tasks, options.jobs)
    common.write_csv(options.out / "matrices.csv", [row for rows, _ in found for row in rows])
    common.write_csv(options.out / "matrices_coverage.csv", [row for _, row in found])


if __name__ == "__main__":
    main()
