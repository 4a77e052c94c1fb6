"""Compare `mrmf.spd` with pyRiemann in time, accuracy and memory.

The stacks are sample covariances of mixed sources, with the sizes of diffusion tensors and of EEG
trials. Accuracy is the error against 120 digits, on pairs whose outputs are on ever more different
scales. Memory is what a call takes beyond its arguments and its result, at ten times the size.
"""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import mpmath
import numpy as np
from support import common
from support.streams import stream
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from mrmf import spd

try:
    from pyriemann.geometry import distance, mean, tangentspace
except ImportError:  # the name in the last releases for Python 3.10
    from pyriemann.utils import distance, mean, tangentspace

SIZES = [(10_000, 3), (300, 22), (100, 64)]
Call = Callable[[], Any]


def covariances(count: int, d: int, *key: int) -> np.ndarray:
    rng = stream("spd stack", count, d, *key)
    strengths = rng.lognormal(sigma=0.5, size=(count, 1, d))
    mixing = np.eye(d) + rng.standard_normal((d, d)) / 2
    return common.covariance(strengths * rng.standard_normal((count, 4 * d, d)) @ mixing)


def jobs(stack: np.ndarray) -> dict[str, tuple[Call, Call]]:
    """Return, for each job on this stack of matrices, mrmf's call and pyRiemann's."""
    base, some = stack.mean(axis=0), stack[: int(3 * len(stack) ** 0.5)]
    vectors = spd.to_tangent(base, stack)
    return {
        "mean": (lambda: spd.frechet_mean(stack), lambda: mean.mean_riemann(stack)),
        "distance": (
            lambda: spd.distance(base, stack),
            lambda: distance.distance_riemann(stack, base),
        ),
        "pairs": (
            lambda: spd.distance(some[::2, None], some[1::2]),
            lambda: distance.pairwise_distance(some[::2], some[1::2]),
        ),
        "to_tangent": (
            lambda: spd.to_tangent(base, stack),
            lambda: tangentspace.tangent_space(stack, base),
        ),
        "from_tangent": (
            lambda: spd.from_tangent(base, vectors),
            lambda: tangentspace.untangent_space(vectors, base),
        ),
    }


def seconds(call: Call) -> float:
    start = time.process_time()
    call()
    return time.process_time() - start


def spare_megabytes(call: Call) -> float:
    """Return the peak memory of a call, less the size of its result."""
    tracemalloc.start()
    result = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.nbytes) / 1e6


def race(count: int, d: int, repeats: int) -> list[common.Row]:
    """Return a row for each job, with the time and memory of both packages."""
    rows, large = [], jobs(covariances(10 * count, d))
    for job, calls in jobs(covariances(count, d)).items():
        mrmf_seconds, pyriemann_seconds = np.min(
            [[seconds(call) for call in calls] for _ in range(repeats)], axis=0
        )
        rows.append(
            {
                "matrices": count,
                "d": d,
                "job": job,
                "seconds": mrmf_seconds,
                "over pyRiemann": mrmf_seconds / pyriemann_seconds,
                "MB at ten times the size": spare_megabytes(large[job][0]),
                "MB of pyRiemann": spare_megabytes(large[job][1]),
            }
        )
    return rows


@mpmath.workdps(120)
def exact_answers(a: np.ndarray, b: np.ndarray) -> list[Any]:
    """Return the distance of a and b, the tangent vector of b at a, and their mean, exactly.

    They are computed to 120 digits, and then rounded.
    """

    def of(matrix: Any, function: Callable[[Any], Any]) -> Any:
        values, vectors = mpmath.eigsy(matrix)
        return vectors * mpmath.diag([function(value) for value in values]) * vectors.T

    root = of(mpmath.matrix(a.tolist()), mpmath.sqrt)
    whitened = root**-1 * mpmath.matrix(b.tolist()) * root**-1
    vector = spd.vectorize(np.array(of(whitened, mpmath.log).tolist(), float))
    middle = np.array((root * of(whitened, mpmath.sqrt) * root).tolist(), float)
    return [np.linalg.norm(vector), vector, middle]


def error(call: Call, exact: Any) -> float:
    """Return the largest error in any entry of a call's result, or infinity if the call fails.

    A matrix's errors are in units of the exact matrix's standard deviations.
    """
    units = np.sqrt(np.outer(exact.diagonal(), exact.diagonal())) if exact.ndim == 2 else 1
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(np.nan_to_num(np.abs((call() - exact) / units).max(), nan=np.inf))
    except ValueError:
        return np.inf


def errors(smallest: float, trial: int) -> list[list[float]]:
    """Return the errors by job and package, on two matrices with scales from 1 to `smallest`."""
    rng = stream("spd scales", trial)
    scales = rng.permuted(np.tile(np.geomspace(1, smallest, 5), (2, 1)), axis=1)
    a, b = pair = covariances(2, 5, trial) * scales[:, None] * scales[..., None]
    calls: list[tuple[Call, Call]] = [
        (lambda: spd.distance(a, b), lambda: distance.distance_riemann(a, b)),
        (lambda: spd.to_tangent(a, b), lambda: tangentspace.tangent_space(b[None], a)[0]),
        (lambda: spd.frechet_mean(pair), lambda: mean.mean_riemann(pair)),
    ]
    answers = zip(calls, exact_answers(a, b), strict=True)
    return [[error(call, exact) for call in both] for both, exact in answers]


def accuracy(smallest: float, trials: int) -> list[common.Row]:
    worst = np.max([errors(smallest, trial) for trial in range(trials)], axis=0)
    by_job = zip(("distance", "to_tangent", "mean"), worst, strict=True)
    return [
        {"smallest scale": smallest, "job": job, "mrmf": mrmf_error, "pyRiemann": pyriemann_error}
        for job, (mrmf_error, pyriemann_error) in by_job
    ]


def main() -> None:
    options = common.parser(__doc__).parse_args()
    sizes, repeats, trials = ([(20, 3)], 1, 1) if options.quick else (SIZES, 7, 20)
    with threadpool_limits(1):
        rows = [row for count, d in tqdm(sizes, desc="race") for row in race(count, d, repeats)]
    common.write_csv(options.out / "benchmark_spd.csv", rows)
    rows = [row for smallest in (1.0, 1e-2, 1e-4, 1e-8) for row in accuracy(smallest, trials)]
    common.write_csv(options.out / "benchmark_spd_accuracy.csv", rows)


if __name__ == "__main__":
    main()
