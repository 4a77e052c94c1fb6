"""Measure how much faster two workers sample than one, if the model computes for 50 ms a run.

Each time is that of one whole call with a checkpoint, and includes starting the workers. A second
table has the time for a million runs of a model that costs almost nothing.
"""

import tempfile
import time
from functools import partial
from typing import Any

import numpy as np
from support import common
from support.streams import stream
from tqdm import tqdm

import mrmf


def model(inputs: np.ndarray) -> np.ndarray:
    """Return the inputs, after keeping the processor busy for 50 ms for each."""
    end = time.process_time() + 0.05 * len(inputs)
    while time.process_time() < end:
        pass
    return inputs


def cheap_runs(count: int, vectorized: bool, workers: int, is_stored: bool) -> common.Row:
    """Return the time of `sample` for an almost free model, beside that of the model alone."""
    inputs = stream("cheap runs").standard_normal((count, 4))
    bare = partial(np.sin, inputs) if vectorized else lambda: np.array([np.sin(x) for x in inputs])
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {"n_jobs": workers, "checkpoint": folder if is_stored else None}
        call = partial(mrmf.sample, [np.sin], inputs, [count], vectorized=vectorized, **options)
        seconds, bare_seconds = common.timed(call)[0], common.timed(bare)[0]
    case = {"runs": count, "vectorized": vectorized, "workers": workers, "checkpoint": is_stored}
    return case | {
        "seconds": seconds,
        "the model alone": bare_seconds,
        "ratio": seconds / bare_seconds,
    }


def main() -> None:
    options = common.parser(__doc__).parse_args()
    runs, seconds = 16 if options.quick else 384, {}
    for workers in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            call = partial(
                mrmf.sample, [model], np.ones((runs, 2)), [runs], n_jobs=workers, checkpoint=folder
            )
            seconds[workers] = common.timed(call)[0]
    rows = [
        {
            "workers": workers,
            "runs": runs,
            "runs per second": runs / taken,
            "ratio": seconds[1] / taken,
        }
        for workers, taken in seconds.items()
    ]
    common.write_csv(options.out / "benchmark_sample.csv", rows)
    cases = [(True, 1, False), (True, 2, True), (False, 1, False)]
    tasks = [(1000, *cases[0])] if options.quick else [(10**6, *case) for case in cases]
    rows = [cheap_runs(*task) for task in tqdm(tasks, "cheap runs")]
    common.write_csv(options.out / "benchmark_cheap_runs.csv", rows)


if __name__ == "__main__":
    main()
