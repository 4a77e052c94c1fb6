"""Measure how much faster the default solver is than the textbook formulation.

The textbook form writes the cost in autograd, through `eigh`, and hands it to pymanopt's default
`TrustRegions`. Both solve the same draws in one process with one BLAS thread, and our time includes
building the `Regression`. Textbook runs that crash, or pass the time limit, are counted, not timed.
"""

import warnings
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt
from support import common, three_matrices
from support.three_matrices import Groups

import mrmf

TIME_LIMIT = 60.0


def textbook(groups: Groups, precisions: list[np.ndarray]) -> float | None:
    """Solve the regression in the textbook way, and return its final cost, or None on failure."""
    fine, coarse, more = groups[0][0], groups[0][1], groups[1][1]
    d = len(fine)
    upper = np.triu_indices(d)
    weights = np.where(upper[0] == upper[1], 1, np.sqrt(2))

    def function(matrix: Any, scalar: Callable[[Any], Any]) -> Any:
        values, vectors = anp.linalg.eigh(matrix)
        return (vectors * scalar(values)) @ vectors.T

    def log(base: Any, point: np.ndarray) -> Any:
        root = function(base, anp.sqrt)
        inverse = anp.linalg.inv(root)
        return (root @ function(inverse @ point @ inverse, anp.log) @ root)[upper] * weights

    whitener = function(more, lambda values: values**-0.5)
    manifold = pymanopt.manifolds.Product([pymanopt.manifolds.SymmetricPositiveDefinite(d)] * 2)

    @pymanopt.function.autograd(manifold)
    def cost(hi: Any, lo: Any) -> Any:
        first, second = anp.concatenate([log(hi, fine), log(lo, coarse)]), log(lo, more)
        return (
            first @ precisions[0] @ first
            + second @ precisions[1] @ second
            + 0.1 * anp.sum(function(hi, anp.log) ** 2)
            + 100 * anp.sum(function(whitener @ lo @ whitener, anp.log) ** 2)
        )

    # Near the data but not on it, where the derivative of `eigh` is NaN.
    pooled = (coarse + three_matrices.EXTRA * more) / (1 + three_matrices.EXTRA)
    optimiser = pymanopt.optimizers.TrustRegions(verbosity=0, max_time=TIME_LIMIT)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        try:
            result = optimiser.run(
                pymanopt.Problem(manifold, cost), initial_point=[fine + 0.01 * pooled, pooled]
            )
        except (np.linalg.LinAlgError, ValueError):
            return None
    return float(result.cost) if np.isfinite(result.cost) and result.time < TIME_LIMIT else None


def race(groups: Groups, noise: mrmf.NoiseModel) -> tuple[float, float, float] | None:
    """Return mrmf's time, the textbook's time, and mrmf's cost less the textbook's.

    The result is None if the textbook solve failed.
    """
    precisions = [np.linalg.inv(noise.matrix(group)) for group in (0, 1)]
    textbook_seconds, cost = common.timed(lambda: textbook(groups, precisions))
    if cost is None:
        return None
    mrmf_seconds, fit = common.timed(
        lambda: mrmf.solve(three_matrices.penalised(groups, noise)), repeats=5
    )
    assert fit.converged and fit.cost is not None
    return mrmf_seconds, textbook_seconds, fit.cost - cost


def main() -> None:
    options = common.parser(__doc__).parse_args()
    cases, draws = (((2, 20),), 2) if options.quick else (three_matrices.CASES, 10)
    rows = []
    for d, n in cases:
        noise, _, data = three_matrices.setting(d, n, draws)
        results = common.in_parallel(race, [(groups, noise) for groups in data], options.jobs)
        mrmf_seconds, textbook_seconds, excess = np.array(
            [result for result in results if result]
        ).T
        rows.append(
            {
                "d": d,
                "n": n,
                "draws": draws,
                "textbook failures": draws - len(mrmf_seconds),
                "ours ms": 1e3 * mrmf_seconds.mean(),
                "textbook ms": 1e3 * textbook_seconds.mean(),
                "speed-up": textbook_seconds.sum() / mrmf_seconds.sum(),
                "our cost higher": int(np.sum(excess > 1e-6)),
                "our cost lower": int(np.sum(excess < -1e-6)),
                "largest excess": excess.max(),
            }
        )
    common.write_csv(options.out / "benchmark_solver.csv", rows)
    print(
        f"geometric mean speed-up: {common.geometric_mean([row['speed-up'] for row in rows]):.0f}"
    )


if __name__ == "__main__":
    main()
