"""Measure how well simulated runs give the upper tail of a skewed output.

Each trial has 30 fine and 930 coarse runs. The outputs are a problem's twelve most skewed ones. The
error is the root mean square error of their 99% quantiles, in standard deviations.
"""

import numpy as np
from scipy.stats import skew
from support import common, wide_problems
from support.streams import stream

import mrmf

NAMES = ("heat", "plume", "groundwater", "resonances", "missing bins")
FINE_RUNS, OUTPUTS, LEVEL = 30, 12, 0.99


def tables(name: str) -> wide_problems.Tables:
    if name != "heat":
        return wide_problems.tables(name)
    hi, lo = mrmf.datasets.heat().draw((wide_problems.ROWS,) * 2, stream("table", name))
    return hi, lo


def linear_control_variate(hi: np.ndarray, lo: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a simulated fine run for each coarse run, from straight-line fits.

    Each output is predicted from the coarse output that follows it best, and gets a resampled
    residual.
    """
    y, x = hi - hi.mean(axis=0), lo - lo[: len(hi)].mean(axis=0)
    coupled = x[: len(hi)]
    best = np.abs(y.T @ coupled / np.linalg.norm(coupled, axis=0)).argmax(axis=1)
    slopes = np.sum(y * coupled[:, best], axis=0) / np.sum(coupled[:, best] ** 2, axis=0)
    residuals = hi - slopes * coupled[:, best]
    return slopes * x[:, best] + rng.choice(residuals, len(lo))


def study(name: str, trials: int) -> list[common.Row]:
    """Return a row for each way to simulate runs, with the error of its 99% quantiles."""
    (fine, coarse), rng = tables(name), stream("tails", name)
    active = fine.std(axis=0) > fine.std(axis=0).max() / 20
    outputs = np.argsort(-skew(fine) * active)[:OUTPUTS]
    limits, unit = np.quantile(fine[:, outputs], LEVEL, axis=0), fine[:, outputs].std(axis=0)

    def exceedance(fit: mrmf.Fit) -> np.ndarray:
        runs = fit.simulate(2000, stream("exceedance"), gaussian=False)
        return np.mean(runs[:, outputs] > limits, axis=0)

    found: dict[str, list[list[np.ndarray]]] = {}
    covered = []
    for _ in range(trials):
        inputs = wide_problems.draw_inputs(FINE_RUNS, rng)
        hi, lo = fine[inputs[:FINE_RUNS]], coarse[inputs]
        fit = mrmf.estimate(hi, lo)
        simulated = {
            "mrmf": fit.simulate(10_000, rng, gaussian=False)[:, outputs],
            "mrmf, Gaussian": fit.simulate(10_000, rng)[:, outputs],
            "linear control variate": linear_control_variate(hi[:, outputs], lo, rng),
            "fine runs alone": hi[:, outputs],
        }
        for method, runs in simulated.items():
            error = (np.quantile(runs, LEVEL, axis=0) - limits) / unit
            found.setdefault(method, []).append([error, np.mean(runs > limits, axis=0)])
        low, high = fit.interval(exceedance)
        covered.append((low <= 1 - LEVEL) & (high >= 1 - LEVEL))

    rows = []
    for method, values in found.items():
        errors, chances = np.swapaxes(values, 0, 1)
        rows.append(
            {
                "problem": name,
                "skewness": np.median(skew(fine[:, outputs])),
                "method": method,
                "error of the quantile": np.sqrt(np.mean(errors**2)),
                "median exceedance": np.median(chances),
                "coverage": np.mean(covered) if method == "mrmf" else np.nan,
            }
        )
    return rows


def main() -> None:
    options = common.parser(__doc__).parse_args()
    tasks = [("heat", 2)] if options.quick else [(name, 30) for name in NAMES]
    found = common.in_parallel(study, tasks, options.jobs)
    common.write_csv(options.out / "tails.csv", [row for rows in found for row in rows])


if __name__ == "__main__":
    main()
