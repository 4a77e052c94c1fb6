from functools import partial

import numpy as np
import pytest
from scipy.stats import ortho_group
from series import sandwich, series, symmetric

import mrmf
from mrmf import geodesic_regression, spd
from mrmf._geodesic.control_variates import link_levels
from mrmf._geodesic.shrinkage import pull_on_intercept, pull_on_slopes

PAIRED = 15


def error_ratio(change=lambda lo: lo, trials=8, **options):
    """The squared error with the coarse matrices, over that of the paired fine ones alone."""
    errors = []
    for seed in range(trials):
        x, hi, lo, truth = series(np.random.default_rng(seed), rows=120, **options)
        fits = (
            geodesic_regression(x, hi[:PAIRED], change(lo)),
            geodesic_regression(x[:PAIRED], hi[:PAIRED]),
        )
        errors.append([np.mean(spd.distance(fit.predict(x), truth) ** 2) for fit in fits])
    with_coarse, alone = np.sum(errors, axis=0)
    return with_coarse / alone


def test_a_perfect_instrument_is_as_good_as_all_the_fine_matrices(rng):
    x, hi, _, _ = series(rng, p=2, noise=0.5)
    fit = geodesic_regression(x, hi[:PAIRED], hi)
    noise = spd.distance(geodesic_regression(x[:PAIRED], hi[:PAIRED]).predict(x), fit.predict(x))
    gaps = spd.distance(fit.predict(x), geodesic_regression(x, hi).predict(x))
    assert gaps.mean() < 0.03 * noise.mean() and fit.gain == pytest.approx(1, abs=0.01)


def test_a_biased_instrument_helps_as_much_with_mixed_channels_or_other_units(rng):
    plain = error_ratio(bias=0.5)
    assert plain < 0.3
    for change in rng.standard_normal((3, 3)), np.diag([1e3, 1, 1e-9]):
        assert error_ratio(partial(sandwich, change), bias=0.5) < 1.15 * plain


def test_nearly_dependent_outputs_in_either_level_do_no_harm(rng):
    x, hi, lo, truth = series(rng, rows=120)
    mixing = np.array([[1, 1, 0], [1, 1 + 1e-6, 0], [0, 0, 1]])
    alone = spd.distance(geodesic_regression(x[:PAIRED], hi[:PAIRED]).predict(x), truth)
    for of_fine, of_coarse in (mixing, np.eye(3)), (np.eye(3), mixing):
        fit = geodesic_regression(x, sandwich(of_fine, hi[:PAIRED]), sandwich(of_coarse, lo))
        assert spd.distance(fit.predict(x), sandwich(of_fine, truth)).mean() < alone.mean()


def test_the_overall_scale_of_the_coarse_matrices_has_no_say(rng):
    x, hi, lo, _ = series(rng)
    first, second = (geodesic_regression(x, hi[:PAIRED], k * lo).predict(x) for k in (1, 1e-12))
    assert spd.distance(first, second).max() < 1e-8


def test_the_penalty_helps_where_control_variates_cannot():
    assert error_ratio(correlation=0) < 0.6


@pytest.mark.parametrize("bias", [0.15, 1])
def test_an_unrelated_and_biased_instrument_costs_little(bias):
    assert error_ratio(correlation=0, bias=bias) < 1.15


@pytest.mark.parametrize("d, pairs", [(1, 8), (2, 5)])
def test_a_gain_from_few_unrelated_numbers_adds_little_noise(rng, d, pairs):
    """The control variate adds the gain's square to an error whose variance is 1."""
    draws = symmetric(rng, 400, 2, pairs, d)
    gains = [link_levels(np.empty((pairs, 0)), *draw, np.eye(d)).gain for draw in draws]
    assert np.mean(np.square(gains)) < 0.15


@pytest.mark.parametrize("d", [2, 3, 10])
def test_any_rotation_is_found_and_none_is_invented(rng, d):
    z, fine, noise = rng.normal(size=(PAIRED, 1)), *symmetric(rng, 2, PAIRED, d)
    for rotation in ortho_group.rvs(d, 5, rng):
        link = link_levels(z, fine, sandwich(rotation.T, 2 * fine + 0.1 * noise), np.eye(d))
        assert np.abs(link.rotation.T @ rotation) == pytest.approx(np.eye(d), abs=0.1)
        assert link.gain == pytest.approx(0.5, abs=0.02)
    assert link_levels(z, fine, fine + noise, np.eye(d)).fitted_numbers == 1


def test_a_share_is_the_part_of_the_difference_that_noise_explains():
    """With 8 rows, each of the six coordinates of an error has the variance 1."""
    noise, corner = np.eye(8, 6), np.array([[0, 0, 0.5], [0, 0, 0], [0.5, 0, 0]])
    pull = pull_on_intercept(np.eye(3), corner + 7 * np.eye(3), np.array([0.5, 0, -0.5]), noise)
    assert (pull.share, pull.weight) == pytest.approx((3 / 4, 24))
    assert pull.share * pull.reference == pytest.approx(3 / 4 * corner + np.diag([1, 0, -1]) / 8)

    fine, coarse = np.diag([3.0, 1, 0])[None], np.diag([7.0, 0, 0])[None]
    pull = pull_on_slopes(fine, coarse, noise, np.array([[1.0], [-1]] * 4))
    assert pull.reference[0] == pytest.approx(np.diag([3, 0, 0]))
    assert (pull.share, pull.weight) == pytest.approx((5 / 8, 40 / 3))


def test_paired_rows_at_one_end_of_the_covariate_are_warned_of(rng):
    x, hi, lo, _ = series(rng, rows=160)
    order = np.argsort(x[:, 0])
    with pytest.warns(mrmf.MRMFWarning, match="lie to one side"):
        fit = geodesic_regression(x[order], hi[order[:PAIRED]], lo[order])
    assert fit.converged
