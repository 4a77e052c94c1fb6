"""Do two workers sample twice as fast as one? The model computes for 50 ms per run.

Each time is that of one whole call with a checkpoint, and includes starting the workers.
"""

import tempfile
import time
from functools import partial

import numpy as np
from support import common

import mrmf


def model(inputs: np.ndarray) -> np.ndarray:
    end = time.process_time() + 0.05 * len(inputs)
    while time.process_time() < end:
        pass
    return inputs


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


if __name__ == "__main__":
    main()
