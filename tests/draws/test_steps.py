"""Each step of the error bars, on a problem whose intervals fail without it."""

import numpy as np
import pytest

import mrmf


def held(draw, function, truth, trials):
    """The share of the intervals that hold the truth, and their median width."""
    rng, by_trial = np.random.default_rng(0), []
    for _ in range(trials):
        low, high = mrmf.estimate(*draw(rng)).interval(function)
        by_trial.append([np.mean((low <= truth) & (truth <= high)), np.median(high - low)])
    return np.mean(by_trial, axis=0)[0], np.median(by_trial, axis=0)[1]


def std(fit):
    return fit.std


def leading(fit):
    return fit.modes(1)[0][0]


def test_an_interval_is_widened_against_the_bias_of_a_curved_function(rng):
    fit = mrmf.estimate(rng.standard_normal((40, 5)))
    plain = np.quantile(list(map(leading, fit.draws(200, 0))), [0.05, 0.95], method="weibull")
    low, high = fit.interval(leading)
    assert low < 0.95 * plain[0] and high == pytest.approx(plain[1])


@pytest.mark.filterwarnings("ignore:The noise in the fit biases")
def test_the_largest_of_many_equal_variances_is_covered():
    assert held(lambda rng: [rng.standard_normal((160, 30))], leading, 1, 5)[0] >= 0.8


@pytest.mark.usefixtures("fewer_draws")
def test_the_tail_beyond_the_largest_run_is_counted():
    truth = np.sqrt(np.exp(0.36) * np.expm1(0.36))
    assert held(lambda rng: [rng.lognormal(0, 0.6, 30)], std, truth, 60)[0] >= 0.8


def test_the_variance_outside_the_axes_has_noise_of_its_own():
    assert held(lambda rng: [rng.standard_normal((30, 300))], std, 1, 3)[0] > 0.8


def test_each_output_has_its_own_covariance_of_prediction_and_residual():
    def draw(rng):
        lo = rng.standard_normal((3000, 100))
        return lo[:30] + 0.4 * rng.standard_normal((30, 100)), lo

    # That term gives a variance the standard error 2 * 0.4 / sqrt(30).
    coverage, width = held(draw, std, 1.16**0.5, 3)
    assert coverage > 0.85 and width == pytest.approx(2 * 1.645 * 0.4 / (30 * 1.16) ** 0.5, rel=0.2)


def test_an_output_that_hardly_varied_in_the_fine_runs_gets_a_wider_interval(rng):
    lo = rng.standard_normal((3000, 60))
    lo[:20, :6] /= 3
    fit = mrmf.estimate(lo[:20] + 0.1 * rng.standard_normal((20, 60)), lo, screen=False)
    (widths,) = np.diff(fit.interval(std), axis=0)
    assert widths[:6].mean() > 1.5 * widths[6:].mean()


def test_noise_in_the_slopes_is_not_counted_twice(rng):
    """With a useless coarse model, the draws centre on the variance of the fine runs."""
    ratios = []
    for _ in range(10):
        hi, lo = rng.standard_normal((24, 6)), 5 * rng.standard_normal((700, 6))
        fit = mrmf.estimate(hi, lo, screen=False)
        ratios.append(np.median([np.mean(d.std**2) for d in fit.draws(50, 0)]) / hi.var(ddof=1))
    assert np.mean(ratios) < 1.3


def test_a_pull_toward_a_right_reference_narrows_the_intervals(rng):
    hi = rng.standard_normal((30, 5))
    fits = mrmf.estimate(hi), mrmf.estimate(hi, reference=np.eye(5))
    alone, pulled = (np.mean(np.diff(fit.interval(std), axis=0)) for fit in fits)
    assert pulled < 0.7 * alone


@pytest.mark.parametrize("are_chosen", [False, True])
@pytest.mark.usefixtures("fewer_draws")
def test_a_field_with_heavy_tails_in_its_cells_is_covered(are_chosen):
    example, rng, is_covered = mrmf.datasets.plume((14, 6)), np.random.default_rng(0), []
    truth = np.sqrt(example.covariance.diagonal()).reshape(14, 14)
    for _ in range(8):
        hi, lo = example.draw((930, 930), rng)
        rows = mrmf.select(lo, 30, rng=rng) if are_chosen else None
        fit = mrmf.estimate(hi[:30] if rows is None else hi[rows], lo, rows=rows)
        low, high = fit.interval(std)
        is_covered.append((low <= truth) & (truth <= high))
    assert np.mean(is_covered) >= 0.85
