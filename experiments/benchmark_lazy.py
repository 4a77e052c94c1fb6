"""Measure the time and the memory that `select` and `estimate` take on a table on disk.

A zarr store of 5 GB has 1,562,500 coarse runs of 400 outputs. One process, whose address space is
capped at 2 GB, makes a plain pass over it, chooses 30 fine runs, and estimates. It needs 10 GB of
temporary disk space, and Linux.
"""

import resource
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import zarr
from joblib.externals import loky
from support import common
from support.streams import stream
from tqdm import trange

import mrmf
from mrmf._data.lazy import OnDisk

OUTPUTS, CHUNK, CAP = 400, 5000, 2 * 10**9


def write(path: Path, runs: int) -> None:
    """Write a zarr store of coarse runs, each a mixture of ten patterns plus noise."""
    rng = stream("lazy table")
    patterns = rng.standard_normal((10, OUTPUTS))
    store = zarr.open_array(
        str(path), mode="w", shape=(runs, OUTPUTS), chunks=(CHUNK, OUTPUTS), dtype="f8"
    )
    for start in trange(0, runs, CHUNK, desc="writing"):
        count = min(CHUNK, runs - start)
        noise = rng.standard_normal((count, OUTPUTS))
        store[start : start + count] = rng.standard_normal((count, 10)) @ patterns + noise


def measure(path: Path) -> list[common.Row]:
    """Return the time and memory of each step. This caps the calling process's memory for good."""
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    lo, rows = zarr.open_array(str(path), mode="r"), np.empty(0, int)
    runs, take, taken = lo.shape[0], OnDisk.__getitem__, [0]

    def counted(copy: OnDisk, index: slice | np.ndarray) -> np.ndarray:
        values = take(copy, index)
        taken[0] += len(values)
        return values

    def plain_pass() -> None:
        for start in range(0, runs, CHUNK):
            np.asarray(lo[start : start + CHUNK]).sum()

    def select() -> None:
        nonlocal rows
        rows = mrmf.select(lo, 30, rng=stream("lazy rows"))

    def estimate() -> None:
        hi = np.asarray(lo.oindex[rows]) + stream("lazy noise").standard_normal((30, OUTPUTS))
        assert mrmf.estimate(hi, lo, rows=rows).sizes == (30, runs)

    table: list[common.Row] = []
    for step in (plain_pass, select, estimate):
        taken[0] = 0
        with mock.patch.object(OnDisk, "__getitem__", counted):
            seconds = common.timed(step)[0]
        table.append(
            {
                "step": step.__name__.replace("_", " "),
                "table GB": 8e-9 * runs * OUTPUTS,
                "seconds": seconds,
                "over a plain pass": seconds / table[0]["seconds"] if table else 1.0,
                "passes over the copy": taken[0] / runs,
                "peak MB of the process": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
            }
        )
    return table


def main() -> None:
    options = common.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "lo.zarr"), 6000 if options.quick else 1_562_500)
        environment = {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
        with loky.ProcessPoolExecutor(1, env=environment) as executor:
            rows = executor.submit(measure, path).result()
    common.write_csv(options.out / "benchmark_lazy.csv", rows)


if __name__ == "__main__":
    main()
