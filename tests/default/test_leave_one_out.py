"""The closed forms for leave-one-out errors, against leaving rows out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import Matern

from mrmf._base.low_rank import LowRank
from mrmf._default.kernels import KERNELS, RIDGES, decompose
from mrmf._default.shrinkage import gaussian_likelihood, whiten


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_kernel_errors_and_predictions(rng, kernel):
    deviations, n, index = np.array([2, 1, 0.5]), 12, 5
    scores, y = rng.standard_normal((n + 3, 3)) * deviations, rng.standard_normal((n, 2))
    features = scores * deviations ** (kernel.power - 1)
    features /= np.linalg.norm(deviations**kernel.power)
    gram = features @ features.T + 1e7  # a vague prior on the constant
    if kernel.length:
        gram += kernel.length**2 / 2 * Matern(kernel.length, nu=2.5)(features)

    def predictions(rows):
        system = gram[np.ix_(rows, rows)] + n * RIDGES[index] * np.eye(len(rows))
        return gram[:, rows] @ np.linalg.solve(system, y[rows])

    ridge = decompose(kernel, scores[:n], deviations**2)
    expected = [y[i] - predictions(np.delete(np.arange(n), i))[i] for i in range(n)]
    assert_allclose(ridge.leave_one_out(y)[index], expected, atol=1e-4)

    slopes, coefficients = ridge.solve(y, np.eye(len(RIDGES))[:, [index, index]])
    fitted = scores @ slopes
    if kernel.length:
        fitted += ridge.basis.at(scores) @ coefficients
    assert_allclose(fitted - fitted[:n].mean(0) + y.mean(0), predictions(np.arange(n)), atol=1e-4)


@pytest.mark.parametrize("d", [3, 12])
def test_likelihood_of_a_target(rng, d):
    n, counts = 8, np.array([0.5, 20])
    rows = rng.standard_normal((n, d))
    target = LowRank.of(rng.standard_normal((2, d)), 0.7, rng.uniform(0.5, 2, d))

    def left_out(i, count):
        other_rows = np.delete(rows, i, axis=0)
        pooled = ((n - 2) * np.cov(other_rows.T) + count * target.dense()) / (n - 2 + count)
        return multivariate_normal.logpdf(
            (rows[i] - other_rows.mean(0)) * (1 - 1 / n) ** 0.5, cov=pooled
        )

    expected = [sum(left_out(i, count) for i in range(n)) for count in counts]
    constant = n * d / 2 * np.log(2 * np.pi)
    assert_allclose(gaussian_likelihood(whiten(rows, target), counts) - constant, expected)
