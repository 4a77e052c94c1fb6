"""Simulated runs with the model's own shape."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import warned
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import lognorm, skew

import mrmf
from mrmf import Fit, estimate


def paired(model, seed, count=1000):
    x, noise = np.random.default_rng(seed).standard_normal((2, count, 3))
    return model(x), model(x + 0.1 * noise)


def log_normal(x):
    return np.exp(0.55 * x)  # its skewness is 2


FINE, LO = paired(log_normal, 0)
FITS = {
    "two levels": lambda: estimate(FINE[:30], LO),
    "chain": lambda: estimate(FINE[:30], LO[:200], 2 * LO + LO[:, ::-1] / 9),
    "strata": lambda: estimate(groups=[{0: FINE[:2]}, {0: FINE[2:30], 1: LO[2:30]}, {1: LO[30:]}]),
    "chosen": lambda: estimate(FINE[rows := mrmf.select(LO, 30, rng=0)], LO, rows=rows),
    "fine runs alone": lambda: estimate(FINE[:300]),
    "draw": lambda: estimate(FINE[:30], LO).draws(1, rng=0)[0],
}


@pytest.mark.parametrize("kind", FITS)
def test_runs_are_skewed_and_agree_with_the_fit_also_once_it_is_loaded(kind, tmp_path):
    fit = FITS[kind]()
    runs = fit.simulate(200_000, rng=0, gaussian=False)
    assert_allclose([runs.mean(axis=0), runs.std(axis=0)], [fit.mean, fit.std], rtol=0.015)
    assert skew(runs).mean() > 1.2
    fit.save(tmp_path / "fit.npz")
    again = (
        one.simulate(9, rng=1, gaussian=False) for one in (fit, Fit.load(tmp_path / "fit.npz"))
    )
    assert_array_equal(*again)


def test_a_one_percent_exceedance_and_its_interval():
    limit, chances, covered = lognorm.ppf(0.99, 0.55), [], []

    def chance(fit):
        return np.mean(fit.simulate(2000, rng=0, gaussian=False) > limit, axis=0)

    for seed in range(3):
        fine, lo = paired(log_normal, seed)
        fit = estimate(fine[:30], lo)
        low, high = fit.interval(chance)
        chances.append(chance(fit))
        covered.append((low < 0.01) & (high > 0.01) & (high < 0.04))
    assert 0.007 < np.median(chances) < 0.014
    assert np.mean(covered) >= 0.75
    assert np.mean(fit.simulate(20_000, rng=0) > limit) < 0.002


def test_bounds_and_regimes_are_kept():
    def model(x):
        rain, full = np.maximum(x[:, 0] - 0.5, 0), np.minimum(5 + x[:, 1], 5.2)
        return np.column_stack([rain, full, 20 * (x[:, 2] > 1) + x[:, 0], 0 * rain + 7])

    x = np.random.default_rng(0).standard_normal((1000, 3))
    fit = warned(model(x[:40]), 1.1 * model(x) + 0.02 * x[:, :1], screen=False)[0]
    runs = fit.simulate(100_000, rng=0, gaussian=False)
    assert (runs[:, 0].min(), runs[:, 1].max(), np.ptp(runs[:, 3])) == (0, 5.2, 0)
    assert np.mean(runs[:, 0] == 0) == pytest.approx(np.mean(x[:40, 0] < 0.5), abs=0.01)
    assert np.mean(np.abs(runs[:, 2] - 10) < 5) < 0.005
    assert_allclose([runs.mean(axis=0), runs.std(axis=0)], [fit.mean, fit.std], rtol=0.02)


def test_a_residual_goes_with_predictions_like_its_own(rng):
    x, noise = rng.standard_normal((2, 1000))
    fine = np.column_stack([x, x + 0.3 * noise * (x > 0)])
    runs = estimate(fine[:100], x).simulate(20_000, rng=0, gaussian=False)
    quiet, noisy = (np.std(np.diff(runs[side * runs[:, 0] > 0.5])) for side in (-1, 1))
    assert quiet < 0.1 < 0.2 < noisy


def test_a_rounded_output_gets_no_bound_at_its_largest_run():
    x = np.random.default_rng(0).standard_normal(1000)
    x[:30] = np.clip(x[:30], -1.1, 1.1)
    hi = np.round(20 + 2 * x[:30])
    assert np.sum(hi == hi.max()) >= 3
    assert warned(hi, x)[0].simulate(2000, rng=0, gaussian=False).max() > hi.max() + 0.5


def test_a_field_keeps_its_shape_and_its_land():
    hi, lo = mrmf.datasets.plume((8, 4)).draw((20, 200), 0)
    hi[:, 0, 0] = np.nan
    fit = warned(hi, lo, nan_policy="omit")[0]
    assert_array_equal(np.isnan(fit.simulate(3, gaussian=False)), np.isnan(hi[:3]))
    assert fit.simulate(0, gaussian=False).shape == (0, 8, 8)


def test_a_fit_without_rows_refuses():
    solved = mrmf.solve(estimate(FINE[:30], LO).regression)
    other_fits = (
        solved.draws(1)[0],
        estimate(FINE[:30], LO, method="lemf"),
        Fit(covariances=[np.eye(2)]),
    )
    for fit in (solved, *other_fits):
        with pytest.raises(ValueError, match="keeps none"):
            fit.simulate(5, gaussian=False)


@pytest.mark.parametrize("offset", [0, 0.5])
def test_a_sign_that_the_coarse_runs_put_in_doubt_is_not_kept_in_silence(offset):
    """A margin is negative in 3% of the runs, and in none of these fine ones."""
    z = np.random.default_rng(4).standard_normal((2000, 2))
    margin = np.exp(0.6 * z) - 0.33
    hi = margin[(margin > 0).all(axis=1)][:40]
    fit = estimate(hi, np.vstack([hi, margin]) + offset)
    if offset:
        with pytest.warns(mrmf.MRMFWarning, match="do not show that it is a bound"):
            fit.simulate(1, gaussian=False)
    else:
        runs = fit.simulate(20_000, rng=0, gaussian=False)
        assert_allclose(np.mean(runs < 0, axis=0), np.mean(margin < 0, axis=0), atol=0.01)


def test_a_positive_output_does_not_pile_up_at_zero(rng):
    quantiles = []
    for _ in range(10):
        z, noise = rng.standard_normal((2, 2000, 2))
        fit = warned(np.exp(z + 0.4 * noise)[:40], np.exp(z))[0]
        runs = fit.simulate(20_000, rng=0, gaussian=False)
        assert runs.min() > 0
        quantiles.append(np.quantile(runs, 0.05, axis=0))
    assert 0.5 < np.median(quantiles) / lognorm.ppf(0.05, np.hypot(1, 0.4)) < 1.5


def test_counts_and_flags_stay_whole_and_their_total_exact(rng):
    rates = np.exp(0.3 + 0.8 * rng.standard_normal((2000, 3)))
    counts, flags = rng.poisson(rates[:, :2]), rates[:, 2] > 3
    fine = np.column_stack([counts, counts.sum(axis=1), flags])
    lo = np.column_stack([rates[:, :2], rates[:, :2].sum(axis=1), rates[:, 2]])
    fit = warned(fine[:60], lo)[0]
    with pytest.warns(mrmf.MRMFWarning, match="In 1 of 4"):  # the fit's flag varies too much
        runs = fit.simulate(50_000, rng=0, gaussian=False)
    assert_array_equal(runs, np.abs(runs.round()))
    assert_array_equal(runs[:, 0] + runs[:, 1], runs[:, 2])
    assert set(runs[:, 3]) == {0, 1}
    assert_allclose(runs.mean(axis=0), fit.mean, rtol=0.05)
    assert np.mean(runs[:, 0] == 0) == pytest.approx(np.mean(counts[:, 0] == 0), abs=0.1)


@pytest.mark.parametrize(("d", "n"), [(12, 8), (60, 10), (300, 10)])
def test_the_correlations_of_a_reference_are_kept_or_warned_of(rng, d, n):
    truth = 0.8 ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    fit = estimate(rng.multivariate_normal(np.zeros(d), truth, n), reference=truth)
    if d > 200:
        with pytest.warns(mrmf.MRMFWarning, match="correlations of the resampled"):
            fit.simulate(1, gaussian=False)
    else:
        assert_allclose(
            np.cov(fit.simulate(50_000, 0, gaussian=False).T), fit.covariance, atol=0.05
        )


def test_a_skewed_field_keeps_its_sign_and_its_moments():
    fit = estimate(*mrmf.datasets.plume((16, 6)).draw((20, 600), 0))
    runs = fit.simulate(20_000, rng=0, gaussian=False)
    assert runs.min() >= 0
    assert np.abs([runs.mean(axis=0) - fit.mean, runs.std(axis=0) - fit.std] / fit.std).max() < 0.2


def with_a_common_input(model, n, seed=0):
    """A fit to n fine runs, and many more fine runs."""
    z, noise = np.random.default_rng(seed).standard_normal((2, 2000, 4))
    fine, lo = (model(x[:, :3] + x[:, 3:]) for x in (z + 0.2 * noise, z))
    return warned(fine[:n], lo)[0], fine


@pytest.mark.parametrize(("low", "high"), [(1, np.inf), (-np.inf, 0.2), (-0.3, 1)])
def test_as_many_runs_lie_at_a_bound_as_in_the_model(low, high):
    fit, fine = with_a_common_input(lambda x: np.clip(x, low, high), 400)
    runs = fit.simulate(40_000, rng=0, gaussian=False)
    for bound in (low, high):
        assert_allclose(np.mean(runs == bound, axis=0), np.mean(fine == bound, axis=0), atol=0.06)
    assert low <= runs.min() and runs.max() <= high
    assert_allclose(runs.std(axis=0), fit.std, rtol=0.05)


@pytest.mark.parametrize("whole", [1, 100])
def test_a_share_stays_below_its_whole(whole):
    fit = with_a_common_input(lambda x: whole * expit(2 + x), 40)[0]
    runs = fit.simulate(40_000, rng=0, gaussian=False)
    assert runs.min() > 0 and runs.max() < whole
    assert_allclose(runs.std(axis=0), fit.std, rtol=0.05)


def test_a_small_positive_output_is_no_fraction_and_a_small_count_no_flag(rng):
    z = rng.standard_normal(3000)
    z[:40] = np.clip(z[:40], -2, 1.5)
    lo = np.column_stack([0.25 * np.exp(0.8 * z), np.round(np.exp(0.8 * z - 1))])
    assert_array_equal(np.ceil(lo[:40].max(axis=0)), [1, 1])
    runs = warned(lo[:40], lo, screen=False)[0].simulate(20_000, rng=0, gaussian=False)
    assert_allclose(np.mean(runs > 1, axis=0), np.mean(lo > 1, axis=0), rtol=0.5)


def test_what_cannot_be_kept_is_warned_of(rng):
    z = rng.standard_normal((2000, 2))
    inflated = np.round(30 * np.exp(0.2 * z[:, 0])) * (z[:, 1] > 0)
    with pytest.warns(mrmf.MRMFWarning, match="lie at a bound"):
        warned(inflated[:300], z[:, 0])[0].simulate(1, gaussian=False)

    flags = warned(z[:100] > 0, z)[0]
    with pytest.warns(mrmf.MRMFWarning, match="miss the fit's mean or standard deviation"):
        replace(flags, covariances=[2 * flags.covariance]).simulate(1, gaussian=False)
    with pytest.warns(mrmf.MRMFWarning, match="or lie between 0 and 1"):
        assert estimate(expit(z[:40] + 1)).simulate(9999, rng=0, gaussian=False).max() < 1


def test_an_event_that_no_run_shows_is_not_called_impossible():
    fit = FITS["two levels"]()
    with pytest.warns(mrmf.MRMFWarning, match="too rare for these runs"):
        ends = fit.interval(lambda f: np.mean(f.simulate(50, 0, gaussian=False)[:, 0] > 999))
    assert ends == (0, 0)
    assert fit.interval(lambda f: f.covariance[0, 0] / f.covariance[0, 0]) == (1, 1)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_interval_of_a_biased_probability_stays_one(rng, sign):
    fit = estimate(rng.standard_normal((20, 12)))
    with pytest.warns(mrmf.MRMFWarning, match="biases this function"):
        low, high = fit.interval(lambda f: expit(sign * (np.log(f.modes(12)[0][-1]) + 1) * 3))
    assert 0 <= low < high <= 1
