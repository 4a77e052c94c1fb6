"""How long does geodesic regression take, and how much memory, as the stack grows?

The unit of time is one eigendecomposition of the whole stack, and that of memory is the stack's
size. With --geomstats it also races geomstats, whose version 2.8 needs NumPy 1. For that, run it
in an environment of its own, after `pip install . threadpoolctl geomstats "numpy<2"`.
"""

import itertools
import os
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from support import common
from support.streams import stream
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import mrmf
from mrmf import spd

SIZES = [(300, 22, 2), (1000, 3, 3), (10_000, 3, 3), (100_000, 3, 3)]  # rows, d and covariates
PAIRED = 30


def trials(count: int, d: int, p: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Covariates, and the sample covariances of mixed sources whose powers follow them, first as
    they are and then with noise."""
    rng = stream("trend stack", d, p)
    mixing = np.eye(d) + rng.standard_normal((d, d)) / (2 * d**0.5)
    slopes, x = rng.normal(0, 0.5, (p, d)), rng.uniform(-1, 1, (count, p))
    powers = np.exp(x @ slopes + rng.normal(0, 0.4, (count, d)))
    signals = np.sqrt(powers)[:, None] * rng.standard_normal((count, 4 * d, d)) @ mixing
    noisy = signals + 0.3 * rng.standard_normal(signals.shape)
    return x, common.covariance(signals), common.covariance(noisy)


def seconds(call: Callable[[], Any], repeats: int) -> float:
    """The least processor time that a call takes."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def measure(count: int, d: int, p: int, repeats: int) -> common.Row:
    """The time and memory of a fit to one stack, and the time of its first interval."""
    x, hi, lo = trials(count, d, p)
    unit = seconds(lambda: np.linalg.eigh(hi), 3 * repeats)
    alone = seconds(lambda: mrmf.geodesic_regression(x, hi), repeats)
    with_coarse = seconds(lambda: mrmf.geodesic_regression(x, hi[:PAIRED], lo), repeats)
    tracemalloc.start()
    fit = mrmf.geodesic_regression(x, hi)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "rows": count,
        "d": d,
        "covariates": p,
        "seconds": alone,
        "eigendecompositions": alone / unit,
        "eigendecompositions with lo": with_coarse / unit,
        "memory in stacks": peak / hi.nbytes,
        "seconds of an interval": seconds(lambda: fit.interval(lambda f: f.slopes), 1),
    }


def race_geomstats() -> list[common.Row]:
    """The time that each package needs to come within 0.1% of the least sum of squared distances.

    The data are 120 matrices of 4 x 4. Each method of geomstats, from each of two starts, is given
    more and more iterations until it gets there, if it does.
    """
    os.environ["GEOMSTATS_BACKEND"] = "autograd"
    import geomstats.backend
    from geomstats.geometry.spd_matrices import SPDMatrices
    from geomstats.learning.geodesic_regression import GeodesicRegression

    x, hi, _ = trials(120, 4, 1)
    fit = mrmf.geodesic_regression(x, hi)
    least = np.sum(spd.distance(fit.predict(x), hi) ** 2)
    time_taken = seconds(lambda: mrmf.geodesic_regression(x, hi), 3)
    rows = [{"method": "mrmf", "iterations": "", "seconds": time_taken, "excess cost": 0.0}]
    for method, start in itertools.product(("extrinsic", "riemannian"), ("frechet", "random")):
        for iterations in 2, 4, 8, 16, 32, 64, 128:
            geomstats.backend.random.seed(0)
            model = GeodesicRegression(SPDMatrices(4), method=method, initialization=start)
            if method == "extrinsic":
                model.set(options={"maxiter": iterations})
            else:
                model.set(max_iter=iterations)
            try:
                time_taken = seconds(partial(model.fit, x[:, 0], hi), 1)
                excess = np.sum(spd.distance(model.predict(x[:, 0]), hi) ** 2) / least - 1
            except ValueError:  # it has left the manifold
                time_taken = excess = np.inf
                break
            if excess < 1e-3:
                break
        row = {"method": f"geomstats, {method}, {start} start", "iterations": iterations}
        rows.append(row | {"seconds": time_taken, "excess cost": excess})
    return rows


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--geomstats", action="store_true", help="run only the race with geomstats")
    options = parser.parse_args()
    sizes, repeats = ([(40, 3, 1)], 1) if options.quick else (SIZES, 3)
    with threadpool_limits(1):
        if options.geomstats:
            common.write_csv(options.out / "benchmark_geomstats.csv", race_geomstats())
        else:
            rows = [measure(count, d, p, repeats) for count, d, p in tqdm(sizes, desc="sizes")]
            common.write_csv(options.out / "benchmark_trends.csv", rows)


if __name__ == "__main__":
    main()
