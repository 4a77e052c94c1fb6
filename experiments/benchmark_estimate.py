"""Measure the time and the memory that `estimate` takes.

Narrow data are timed beside LEMF as its authors wrote it, and wide data beside one thin SVD of the
coarse table. A third table gives the growth of the time when one size grows tenfold. A fourth has
the memory, the file and the first interval of fields of up to a million cells.
"""

import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import expm, logm
from support import common
from support.streams import stream

import mrmf

FULL = ((9, 17, 512, 200), (200, 400, 20_000, 3), (200, 400, 200_000, 2), (500, 1000, 20_000, 1))
QUICK = ((9, 17, 512, 5), (20, 40, 2000, 2))

Sizes = tuple[int, int, int, int]  # cells along a side, fine and coarse; runs, fine and coarse
WIDE, QUICK_WIDE = (200, 40, 50, 2000), (16, 6, 10, 100)
GROWTH = {
    "fine outputs": ((63, 40, 50, 2000), WIDE),
    "outputs of both levels": ((63, 13, 50, 2000), WIDE),
    "coarse rows": (WIDE, (200, 40, 50, 20_000)),
    "fine rows, 100 outputs": ((10, 5, 1000, 20_000), (10, 5, 10_000, 20_000)),
    "fine rows, 1,600 outputs": ((40, 10, 1000, 20_000), (40, 10, 10_000, 20_000)),
}
QUICK_GROWTH = {"coarse rows": (QUICK_WIDE, (16, 6, 10, 1000))}
LARGE, QUICK_LARGE = [(side, 32, 40, 1000) for side in (256, 1000)], [(80, 32, 40, 100)]


def lemf(hi: np.ndarray, lo: np.ndarray) -> np.ndarray:
    """Return the log-Euclidean estimate with a fixed gain, so that no time goes on choosing one."""
    fine, coupled, pooled = (np.cov(rows.T) for rows in (hi, lo[: len(hi)], lo))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # SciPy's notes on errors near 1e-13
        return expm(logm(fine) + 0.9 * (logm(pooled) - logm(coupled)))


def peak_megabytes(*samples: np.ndarray) -> float:
    tracemalloc.start()
    mrmf.estimate(*samples)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(d: int, n: int, m: int, repeats: int) -> common.Row:
    """Return the times of `estimate` and LEMF, for d outputs, n fine runs and m coarse runs."""
    example, times = mrmf.datasets.gaussian(d), []
    for trial in range(repeats):
        samples = example.draw((n, m), stream("timed runs", trial))
        times.append(
            [common.timed(partial(f, *samples), 1 + (trial == 0))[0] for f in (mrmf.estimate, lemf)]
        )
    mrmf_seconds, lemf_seconds = np.median(times, axis=0)
    return {
        "d": d,
        "fine rows": n,
        "coarse rows": m,
        "ours ms": 1e3 * mrmf_seconds,
        "lemf ms": 1e3 * lemf_seconds,
        "ratio": mrmf_seconds / lemf_seconds,
        "peak MB beyond the data": peak_megabytes(*samples),
    }


def fields(sizes: Sizes) -> tuple[np.ndarray, ...]:
    """Return fine and coarse runs of the plume, with a little noise.

    Without the noise a table would have low rank, and be quick for that reason.
    """
    rng = stream("timed fields")
    levels = mrmf.datasets.plume(sizes[:2]).draw(sizes[2:], rng)
    return tuple(level + 1e-3 * rng.standard_normal(level.shape) for level in levels)


def measure_wide(sizes: Sizes) -> common.Row:
    """Return the time of `estimate` on fields, beside that of one SVD of the coarse runs."""
    hi, lo = fields(sizes)
    mrmf_seconds = common.timed(partial(mrmf.estimate, hi, lo), 3)[0]
    svd_seconds = common.timed(
        partial(np.linalg.svd, lo.reshape(len(lo), -1), full_matrices=False), 3
    )[0]
    return {
        "fine outputs": hi[0].size,
        "coarse outputs": lo[0].size,
        "fine rows": len(hi),
        "coarse rows": len(lo),
        "ours s": mrmf_seconds,
        "svd s": svd_seconds,
        "ratio": mrmf_seconds / svd_seconds,
        "peak MB beyond the data": peak_megabytes(hi, lo),
    }


def measure_large(sizes: Sizes) -> common.Row:
    """Return the memory, the file size and the time of a first interval, for a large field."""
    hi, lo = fields(sizes)
    data = hi.nbytes + lo.nbytes
    tracemalloc.start()
    fit = mrmf.estimate(hi, lo)
    assert fit.modes(5)[1].shape[1:] == fit.std.shape
    peak = tracemalloc.get_traced_memory()[1]
    fit.interval(lambda f: f.std)
    with_interval = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    seconds, fit = common.timed(partial(mrmf.estimate, hi, lo))
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.npz"))
        file = path.stat().st_size
    interval = common.timed(partial(fit.interval, lambda f: f.std))[0]
    return {
        "fine outputs": hi[0].size,
        "data MB": data / 1e6,
        "estimate s": seconds,
        "peak memory with the data / data": 1 + peak / data,
        "the same with an interval": 1 + with_interval / data,
        "file / data": file / data,
        "first interval / estimate": interval / seconds,
    }


def measure_growth(name: str, pair: tuple[Sizes, Sizes]) -> common.Row:
    """Return the time of `estimate` before and after one size grows tenfold."""
    small, large = (common.timed(partial(mrmf.estimate, *fields(sizes)))[0] for sizes in pair)
    return {"ten times the": name, "before s": small, "after s": large, "ratio": large / small}


def main() -> None:
    options = common.parser(__doc__).parse_args()
    narrow, wide, growth = (
        (QUICK, QUICK_WIDE, QUICK_GROWTH) if options.quick else (FULL, WIDE, GROWTH)
    )
    large = QUICK_LARGE if options.quick else LARGE
    tables = {
        "large": common.in_parallel(measure_large, [(sizes,) for sizes in large], jobs=1),
        "estimate": common.in_parallel(measure, narrow, jobs=1),
        "wide": common.in_parallel(measure_wide, [(wide,)], jobs=1),
        "growth": common.in_parallel(measure_growth, list(growth.items()), jobs=1),
    }
    for name, rows in tables.items():
        common.write_csv(options.out / f"benchmark_{name}.csv", rows)


if __name__ == "__main__":
    main()
