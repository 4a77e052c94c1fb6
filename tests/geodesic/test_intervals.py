import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from series import sandwich, series, symmetric

import mrmf
from mrmf import geodesic_regression, spd
from mrmf._geodesic.bootstrap import _LinearisedFit
from mrmf._geodesic.curve import Curve


def test_for_numbers_it_is_the_robust_interval_of_linear_regression(rng):
    x = rng.uniform(-1, 1, 200)
    y = x + np.abs(x) * rng.standard_normal(200)  # the scatter is least at the centre
    design = np.vander(x, 2)
    weights = np.linalg.pinv(design)
    left_out = (y - design @ weights @ y) / (1 - np.diag(design @ weights))
    half = stats.norm.ppf(0.95) * np.linalg.norm(weights[0] * left_out)

    fit = geodesic_regression(x, np.exp(y)[:, None, None])
    low, high = fit.interval(lambda f: f.slopes.item() / f.intercept.item())
    assert (low, high) == pytest.approx(weights[0] @ y + np.array([-half, half]), abs=0.2 * half)


def test_the_linearised_fit_of_a_steep_trend_is_the_exact_one(rng):
    """Small errors, multiplied as in a draw, move the real fit by that draw's step."""
    z = rng.standard_normal((12, 2))
    z -= z.mean(axis=0)
    curve, errors = Curve(np.eye(3), symmetric(rng, 2, 3)), 1e-3 * symmetric(rng, 12, 3)
    design = np.column_stack([np.ones(12), z])
    left = 1 - np.diag(design @ np.linalg.pinv(design))
    step = _LinearisedFit(z, curve.slopes).draws(errors * left[:, None, None], 1)[0]

    multipliers = np.random.default_rng([0, 0]).standard_normal((12, 1, 1))
    exact = geodesic_regression(z, sandwich(curve.frames(z), expm(multipliers * errors))).predict(z)
    gaps = spd.distance(curve.moved(step, np.zeros(2)).matrices(z), exact)
    assert gaps.max() < 0.03 * spd.distance(curve.matrices(z), exact).mean()


@pytest.mark.usefixtures("fewer_draws")
def test_coarse_matrices_narrow_an_interval_that_still_covers():
    covered, widths = [], []
    for seed in range(8):
        x, hi, lo, truth = series(np.random.default_rng(seed), rows=100, bias=0.2)
        for fit in geodesic_regression(x[:15], hi[:15]), geodesic_regression(x, hi[:15], lo):
            low, high = fit.interval(lambda f, x=x: f.predict(x[:6]))
            covered.append(np.mean((low <= truth[:6]) & (truth[:6] <= high)))
            widths.append(np.mean(high - low))
    assert 0.85 < np.mean(covered[::2]) < 0.99 and 0.85 < np.mean(covered[1::2]) < 0.99
    assert np.sum(widths[1::2]) < 0.6 * np.sum(widths[::2])


def test_a_perfect_instrument_leaves_the_error_of_all_the_rows(rng):
    x, hi, _, _ = series(rng, rows=100)
    widths = [
        np.diff(fit.interval(lambda f: f.intercept), axis=0)
        for fit in (geodesic_regression(x, hi[:40], hi), geodesic_regression(x, hi))
    ]
    assert_allclose(*widths, rtol=0.1)


def test_too_few_matrices_for_error_bars_are_warned_of(rng):
    x, hi, lo, _ = series(rng)
    with pytest.warns(mrmf.MRMFWarning, match="too few .* infinite"):
        ends = geodesic_regression(x[:2], hi[:2]).interval(lambda f: f.intercept[0, 0])
    assert ends == (-np.inf, np.inf)
    with pytest.warns(mrmf.MRMFWarning, match="5 fine matrices .* too few"):
        low, high = geodesic_regression(x, hi[:5], lo).interval(lambda f: f.intercept)
    assert (low < high).all()
    lone = np.column_stack([x, np.arange(40) == 7])
    with pytest.warns(mrmf.MRMFWarning, match="rests mostly on one"):
        geodesic_regression(lone, hi).interval(lambda f: f.slopes)


def test_a_bad_function_or_probability_is_explained(rng):
    fit = geodesic_regression(*series(rng)[:2])
    for function, probability, words in [
        (lambda f: f.r_squared, 0.9, "draw has no r_squared"),
        (lambda f: None, 0.9, "real numbers"),
        (lambda f: f.intercept[f.intercept > fit.intercept], 0.9, "same shape"),
        (lambda f: f.intercept, 90, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit.interval(function, probability)
    with pytest.warns(mrmf.MRMFWarning, match="not finite"):
        low, _ = fit.interval(lambda f: np.where(f.intercept > fit.intercept, np.inf, 0))
    assert np.isnan(low).all()


def test_a_draw_offers_the_four_documented_members_and_no_other(rng):
    fit, draws = geodesic_regression(*series(rng)[:2]), []
    fit.interval(lambda draw: draws.append(draw) or 0)
    members = [name for name in dir(draws[-1]) if not name.startswith("_")]
    assert members == ["centre", "intercept", "predict", "slopes"]
    assert_allclose(draws[-1].predict(draws[-1].centre)[0], draws[-1].intercept)
