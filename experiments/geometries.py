"""Compare five geometries for the regression, judging each by the distances of all five.

All five learn their noise from the same 1,000 pilot runs, which are not charged to them, and have
no penalty. The flat ones are the "blue" methods. The two curved ones hold the coarse level at its
pooled covariance. A quarter of each budget goes to coarse runs. The figure is the median squared
distance to the truth, over that of fine runs alone at the same cost.
"""

from collections.abc import Callable

import numpy as np
from support import common, sources
from support.streams import stream

import mrmf

CURVED = ("affine-invariant", "bures-wasserstein")
FLAT = ("euclidean", "log-euclidean", "log-cholesky")
REPLICATES, STEP_LIMIT = 1100, 100  # ten for each row of the largest noise block; a bound on time


def of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], a: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(a)
    return (vectors * function(values)) @ vectors.T


def log_cholesky(a: np.ndarray) -> np.ndarray:
    factor = np.linalg.cholesky(a)
    return np.tril(factor, -1) + np.diag(np.log(factor.diagonal()))


def errors(truth: np.ndarray, estimate: np.ndarray) -> list[float]:
    """Return an estimate's squared distance to the truth in each geometry of CURVED and FLAT.

    All but the Euclidean one are infinite unless the estimate is positive definite.
    """
    intrinsic = common.intrinsic_error(truth, estimate)
    euclidean = common.frobenius_error(truth, estimate)
    if np.isinf(intrinsic):
        return [np.inf, np.inf, euclidean, np.inf, np.inf]
    overlap = np.linalg.norm(np.linalg.cholesky(truth).T @ np.linalg.cholesky(estimate), "nuc")
    return [
        intrinsic,
        np.trace(truth + estimate) - 2 * overlap,
        euclidean,
        common.frobenius_error(of_eigenvalues(np.log, truth), of_eigenvalues(np.log, estimate)),
        common.frobenius_error(log_cholesky(truth), log_cholesky(estimate)),
    ]


def study(name: str, budget: int, trials: int) -> list[common.Row]:
    """Return a row of median errors for each estimator, on one problem at one budget."""
    source, rng = sources.source(name), stream("geometries", name, budget)
    n, m = budget * 3 // 4, int(budget / 4 / source.coarse_cost)
    calibration = mrmf.calibrate(*source.pilot, sizes=(n, m), rng=rng, penalties=[0], trials=2)
    rows = [rng.choice(len(source.pilot[0]), n, replace=False) for _ in range(REPLICATES)]
    replicates = {level: common.covariance(source.pilot[level][rows]) for level in (0, 1)}
    means = dict(enumerate(calibration.noise.means))
    noises = {g: mrmf.NoiseModel.from_replicates([replicates], means, geometry=g) for g in CURVED}

    found: dict[str, list[list[float]]] = {}
    for _ in range(trials):
        hi, lo = source.draw(n, m, rng)
        data = [{0: common.covariance(hi), 1: common.covariance(lo[:n])}]
        fits = {
            geometry: mrmf.solve(
                mrmf.Regression(data, noise, fixed={1: common.covariance(lo)}),
                max_iterations=STEP_LIMIT,
            )
            for geometry, noise in noises.items()
        }
        for geometry in FLAT:
            fits[geometry] = mrmf.estimate(
                hi, lo, method=f"blue-{geometry}", calibration=calibration
            )
        fits["pilot-free default"] = mrmf.estimate(hi, lo)
        alone = {
            "low-fidelity": source.draw(0, int(budget / source.coarse_cost), rng)[1],
            "high-fidelity": source.draw(budget, 0, rng)[0],
        }
        fits |= {key: mrmf.estimate(runs, method="high-fidelity") for key, runs in alone.items()}
        for key, fit in fits.items():
            found.setdefault(key, []).append(
                [*errors(source.covariance, fit.covariance), not fit.converged, common.is_far(fit)]
            )
    baseline = np.median(found["high-fidelity"], axis=0)[:5]
    return [
        {"problem": name, "budget": budget, "estimator": key}
        | dict(zip(CURVED + FLAT, np.median(values, axis=0)[:5] / baseline, strict=True))
        | dict(zip(("failed", "far minimum"), np.mean(values, axis=0)[5:], strict=True))
        for key, values in found.items()
    ]


def overall(rows: list[common.Row]) -> common.Row:
    """Return one row that sums up an estimator's rows for several problems.

    It has the geometric means of the errors, and the means of the shares.
    """
    return (
        rows[0]
        | {"problem": "all"}
        | {key: common.geometric_mean([row[key] for row in rows]) for key in CURVED + FLAT}
        | {key: np.mean([row[key] for row in rows]) for key in ("failed", "far minimum")}
    )


def main() -> None:
    options = common.parser(__doc__).parse_args()
    names, budgets, trials = (
        (sources.NAMES[:1], (80,), 8) if options.quick else (sources.NAMES, (20, 80), 100)
    )
    tasks = [(name, budget, trials) for budget in budgets for name in names]
    rows = [row for found in common.in_parallel(study, tasks, options.jobs) for row in found]
    alike: dict[tuple[int, str], list[common.Row]] = {}
    for row in rows:
        alike.setdefault((row["budget"], row["estimator"]), []).append(row)
    common.write_csv(options.out / "geometries.csv", [*map(overall, alike.values()), *rows])


if __name__ == "__main__":
    main()
