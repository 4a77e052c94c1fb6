"""Measure how far the SQG table's fine grid, 128 x 128, is from the paper's 256 x 256."""

from functools import partial

import numpy as np
from support import common, sources, sqg_solver


def run(label: int, row: int, grid: int) -> tuple[float, np.ndarray]:
    """Return the time and the outputs of one run of the SQG model."""
    theta = sqg_solver.parameters(label, row + 1)[row:]
    return common.timed(partial(sqg_solver.observe, theta, grid))


def main() -> None:
    options = common.parser(__doc__).parse_args()
    inputs, grids = (2, (64, 32, 16)) if options.quick else (5, (256, 128, 16))
    rows = []
    for label in (0, 1):
        results = common.in_parallel(
            run, [(label, row, grid) for grid in grids for row in range(inputs)], options.jobs
        )
        seconds = np.reshape([taken for taken, _ in results], (3, inputs))
        outputs = np.reshape([output for _, output in results], (3, inputs, 9))
        deviations = np.sqrt(sources.source(f"sqg class {label}").covariance.diagonal())
        rows += [
            {
                "class": label,
                "grid": grid,
                "inputs": inputs,
                "seconds a run": taken.mean(),
                f"rms difference from {grids[0]} in standard deviations": np.sqrt(
                    np.mean(((found - outputs[0]) / deviations) ** 2)
                ),
            }
            for grid, taken, found in zip(grids, seconds, outputs, strict=True)
        ]
    common.write_csv(options.out / "sqg_resolution.csv", rows)


if __name__ == "__main__":
    main()
