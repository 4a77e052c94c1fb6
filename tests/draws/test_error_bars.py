import pickle

import numpy as np
import pytest
from helpers import error

import mrmf
from mrmf import datasets


@pytest.mark.parametrize(
    ("example", "sizes"),
    [
        (datasets.gaussian(), (16, 496)),
        (datasets.gaussian(1, 0.01), (12, 400)),
        (datasets.gaussian(4, 0.01), (48, 100)),  # the coarse runs make most of the error
        (datasets.gaussian(3, [0.02, 0.3]), (14, 60, 900)),
        (datasets.heat(), (40, 1240)),
    ],
)
def test_radius_and_standard_errors_are_honest(rng, example, sizes):
    fits = [mrmf.estimate(*example.draw(sizes, rng), screen=False) for _ in range(120)]
    distances = np.sqrt([error(example.covariance, fit.covariance) for fit in fits])
    radii = np.array([fit.error_radius(0.9) for fit in fits])
    assert np.mean(distances <= radii) >= 0.8
    assert np.median(radii) <= 1.5 * np.quantile(distances, 0.9)
    scores = np.abs([(fit.covariance - example.covariance) / fit.standard_errors() for fit in fits])
    assert 0.8 <= np.mean(scores < 1.645) <= 0.99


def test_error_bars_follow_the_units_and_outlive_the_data():
    hi, lo = datasets.gaussian().draw((20, 400), 0)
    units = np.array([1e-6, 1, 1e3, 1e9])
    fit, scaled = mrmf.estimate(hi, lo), mrmf.estimate(hi * units, lo * units)
    hi[:], lo[:] = 0, 0
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.error_radius() == pytest.approx(scaled.error_radius())
    np.testing.assert_allclose(
        fit.standard_errors() * np.outer(units, units), scaled.standard_errors(), rtol=1e-6
    )
    assert fit.error_radius(0.5) < fit.error_radius(0.9) < fit.error_radius(0.99)
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.error_radius(90)


def test_error_bars_from_too_few_runs_warn():
    fit = mrmf.estimate(*datasets.heat().draw((5, 300), 0))
    with pytest.warns(mrmf.MRMFWarning, match="may be far too small"):
        assert fit.error_radius() > 0
