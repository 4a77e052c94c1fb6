import numpy as np
import pytest
from helpers import cov
from numpy.testing import assert_allclose
from scipy.integrate import solve_bvp

from mrmf import datasets, spd


def test_heat_solves_its_equation(rng):
    z = rng.standard_normal(4)

    def slopes(x, state):  # the state is u and the flux
        return np.array(
            [state[1] * np.exp(-z @ np.sin(2 * np.pi * np.outer(range(1, 5), x))), -np.ones_like(x)]
        )

    x = np.linspace(0, 1, 200)
    exact = solve_bvp(
        slopes,
        lambda a, b: np.array([a[0], b[0] - 1]),
        x,
        np.ones((2, 200)),
        tol=1e-7,
        max_nodes=10**5,
    )
    assert_allclose(
        datasets.heat().models[0](z[None])[0], exact.sol(np.arange(1, 11) / 11)[0], atol=3e-5
    )


def test_true_moments_match_a_large_sample():
    for example in (datasets.gaussian(), datasets.heat((64, 16))):
        hi, _ = example.draw((400_000, 0), 0)
        assert spd.distance(cov(hi), example.covariance) < 0.15
        assert_allclose(hi.mean(axis=0), example.mean, atol=0.01)


def test_gaussian_levels_add_independent_noise():
    hi, mid, lo = datasets.gaussian(2, [0.1, 0.5]).draw([50_000] * 3, 0)
    assert_allclose(cov(np.hstack([mid - hi, lo - hi])), np.diag([0.1, 0.1, 0.5, 0.5]), atol=0.01)


def test_plume_has_its_closed_form_moments_and_keeps_its_mass():
    example = datasets.plume((10, 4))
    hi, lo = example.draw((100_000, 5), 0)
    assert (hi.shape[1:], lo.shape, example.mean.shape) == ((10, 10), (5, 4, 4), (10, 10))
    assert_allclose(hi.mean(axis=0), example.mean, rtol=0.02)
    scales = np.sqrt(np.outer(*[example.covariance.diagonal()] * 2))
    assert_allclose(cov(hi.reshape(-1, 100)) / scales, example.covariance / scales, atol=0.06)
    assert example.mean.mean() == pytest.approx(3, rel=0.06)
