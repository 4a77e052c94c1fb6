"""Measure how the time and memory of the paper's noise models grow with the outputs.

The first table times repeated solves with one dense noise model, beside the same solves with the
Gauss-Newton operator formed. The second times a solve with the closed form, in eigendecompositions.
The third times `calibrate`. The runs are Gaussian, with five fine ones for each output.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from support import common, three_matrices
from support.streams import stream

import mrmf
from mrmf._regression import preconditioner

RUNS_PER_OUTPUT, WEIGHTS = 5, (0.1, 3, 100)


def regressions(noise: mrmf.NoiseModel, data: list[three_matrices.Groups]) -> list[mrmf.Regression]:
    """Return a regression for each penalty weight and data set, posed as a calibration would.

    The coarse level is fixed, and is also the penalty's reference.
    """
    return [
        mrmf.Regression(
            groups[: len(noise.levels)],
            noise,
            penalty={0: weight},
            reference={0: groups[1][1]},
            fixed={1: groups[1][1]},
        )
        for weight in WEIGHTS
        for groups in data
    ]


def calibration(d: int, **options: Any) -> mrmf.Calibration:
    n, count = RUNS_PER_OUTPUT * d, max(2000, 4 * d * (d + 1))
    pilot = mrmf.datasets.gaussian(d).draw((count, count), stream("pilot", d))
    return mrmf.calibrate(*pilot, sizes=(n, 21 * n), rng=stream("resamples", d), **options)


def peak_megabytes(function: Callable[[], object]) -> float:
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def dense(d: int) -> common.Row:
    """Return a solve's time with a dense noise model, with and without forming the operator."""
    noise = calibration(d, penalties=[1], trials=2).noise
    posed = regressions(noise, three_matrices.setting(d, RUNS_PER_OUTPUT * d, 8, None, True)[2])

    def solve_all() -> list[np.ndarray]:
        return [mrmf.solve(regression).covariance for regression in posed]

    default_seconds, found = common.timed(solve_all, 3)
    with mock.patch.object(preconditioner, "_MOST_UNKNOWNS", np.inf):
        formed_seconds, expected = common.timed(solve_all, 3)
    return {
        "d": d,
        "ms": 1e3 * default_seconds / len(posed),
        "ms with the operator formed": 1e3 * formed_seconds / len(posed),
        "speed-up": formed_seconds / default_seconds,
        "largest distance": mrmf.spd.distance(found, expected).max(),
    }


def closed_form(d: int, per_output: int, is_fixed: bool) -> common.Row:
    """Return the time and memory of one solve with the noise model in closed form."""
    noise, truth, data = three_matrices.setting(d, per_output * d, 1, None, True)
    posed = regressions(noise, data)[0] if is_fixed else three_matrices.penalised(data[0], noise)
    seconds, fit = common.timed(partial(mrmf.solve, posed))
    return {
        "d": d,
        "n": per_output * d,
        "coarse level": "fixed" if is_fixed else "free",
        "converged": fit.converged,
        "seconds": seconds,
        "eigendecompositions": seconds / common.timed(partial(np.linalg.eigh, truth), 21)[0],
        "peak MB": peak_megabytes(partial(mrmf.solve, posed)),
    }


def calibrated(d: int, trials: int) -> common.Row:
    """Return the time and memory of `calibrate` for d outputs."""
    seconds, peak = common.timed(partial(peak_megabytes, partial(calibration, d, trials=trials)))
    return {"d": d, "seconds": seconds, "peak MB": peak}


def main() -> None:
    options = common.parser(__doc__).parse_args()
    tables: dict[str, tuple[Callable[..., common.Row], list[tuple[Any, ...]]]] = {
        "noise": (dense, [(4,), (9,), (20,), (36,)]),
        "closed_form": (
            closed_form,
            [(200, 3, True), *((200, k, fixed) for fixed in (True, False) for k in (5, 10))],
        ),
        "calibrate": (calibrated, [(d, 32) for d in (10, 20, 40, 60)]),
    }
    quick: dict[str, list[tuple[Any, ...]]]
    quick = {"noise": [(3,)], "closed_form": [(20, 5, True)], "calibrate": [(3, 2)]}
    for name, (measure, tasks) in tables.items():
        rows = common.in_parallel(measure, quick[name] if options.quick else tasks, 1)
        common.write_csv(options.out / f"benchmark_{name}.csv", rows)


if __name__ == "__main__":
    main()
