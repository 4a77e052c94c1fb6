"""What does `estimate` cost in time and memory, beside LEMF as its authors wrote it?"""

import tracemalloc
import warnings
from functools import partial

import common
import numpy as np
from scipy.linalg import expm, logm

import mrmf

FULL = ((9, 17, 512, 200), (200, 400, 20_000, 3), (200, 400, 200_000, 2), (500, 1000, 20_000, 1))
QUICK = ((9, 17, 512, 5), (20, 40, 2000, 2))


def lemf(hi: np.ndarray, lo: np.ndarray) -> np.ndarray:
    """With a given gain, so none of its time goes on choosing one."""
    fine, coupled, pooled = (np.cov(rows.T) for rows in (hi, lo[: len(hi)], lo))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's notes on errors near 1e-13
        return expm(logm(fine) + 0.9 * (logm(pooled) - logm(coupled)))


def measure(d: int, n: int, m: int, repeats: int) -> common.Row:
    example, times = mrmf.datasets.gaussian(d), []
    for seed in range(repeats):
        samples = example.draw((n, m), seed)
        times.append(
            [common.timed(partial(f, *samples), 1 + (seed == 0))[0] for f in (mrmf.estimate, lemf)]
        )
    ours, theirs = np.median(times, axis=0)
    tracemalloc.start()
    mrmf.estimate(*samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "d": d,
        "fine rows": n,
        "coarse rows": m,
        "ours ms": 1e3 * ours,
        "lemf ms": 1e3 * theirs,
        "ratio": ours / theirs,
        "peak MB beyond the data": peak / 1e6,
    }


def main() -> None:
    options = common.parser(__doc__).parse_args()
    rows = common.in_parallel(measure, QUICK if options.quick else FULL, jobs=1)
    common.write_csv(options.out / "benchmark_estimate.csv", rows)


if __name__ == "__main__":
    main()
