"""Predictions beyond the coupled runs: their limits, and the doubt that is left."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DOUBTFUL_ERROR_BARS, UNCHECKED, cov, default, error, warned
from scipy.ndimage import gaussian_filter1d
from support import hard_problems, wide_problems

import mrmf
from mrmf import MRMFWarning
from mrmf._default.limits import find_limits


def is_unchecked(said):
    return any(re.match(UNCHECKED, text) for text in said)


def clipped_beyond_the_sample(rng):
    """The fine model equals the coarse one in every coupled run, and levels off just beyond."""
    lo = np.exp(rng.standard_normal((1000, 2)))
    lo = lo[np.argsort(lo.max(axis=1) > 3, kind="stable")]
    lo[20:] = rng.permutation(lo[20:])
    return lo[:20] + 0.01 * rng.standard_normal((20, 2)), lo, np.minimum(lo, 3)


@pytest.mark.parametrize("n", [10, 30, 100])
def test_a_moving_front_beats_the_fine_rows_in_its_own_units(rng, n):
    truth, errors = cov(wide_problems.tables("moving front")[0]), []
    for _ in range(5):
        hi, lo = wide_problems.draw("moving front", n, rng)
        fit, said = warned(hi, lo, screen=False)
        assert fit.std.max() < 0.6 or n == 10 and is_unchecked(said)  # the truth is about 0.45
        errors.append([np.sum((c - truth) ** 2) for c in (fit.covariance, cov(hi))])
    default_error, alone = np.mean(errors, axis=0)
    assert default_error < 0.6 * alone


def test_a_model_that_saturates_gets_no_huge_variance(rng):
    truth = wide_problems.tables("adsorption")[0].var(axis=0)
    fits = [default(*wide_problems.draw("adsorption", 10, rng)) for _ in range(30)]
    assert np.max([fit.diagonal() / truth for fit in fits]) < 3


def test_a_coarse_models_own_tails_do_not_swell_the_variance_in_silence(rng):
    """The levels are unrelated, so the tails come in through the penalty alone."""
    sizes, alarms = [], []
    for _ in range(40):
        hi, lo = rng.standard_normal((10, 3)), np.exp(1.5 * rng.standard_normal((300, 3)))
        fit, said = warned(hi, lo, screen=False)
        sizes.append(np.mean(fit.std**2))
        alarms.append(is_unchecked(said))
    sizes, alarms = np.array(sizes), np.array(alarms)
    assert sizes[~alarms].max() < 3 and sizes[alarms].max() < 4 * 2  # the limit, and chance


@pytest.mark.parametrize("n", [5, 10])
def test_a_pull_that_chance_explains_gives_no_warning(rng, n):
    draws = [mrmf.datasets.gaussian().draw((n, 300), rng) for _ in range(30)]
    assert sum("own spread" in " ".join(warned(*rows, screen=False)[1]) for rows in draws) <= 1


def test_unchecked_runs_are_counted_and_named(rng):
    hi, lo, _ = clipped_beyond_the_sample(rng)
    index = [f"run{i}" for i in range(len(lo))]
    fit, said = warned(pd.DataFrame(hi, index[:20]), pd.DataFrame(lo, index), screen=False)
    (message,) = said
    assert message in fit.notes

    centred = (lo - lo.mean(axis=0)) / hi.std(axis=0, ddof=1)
    squares = np.sum(centred**2, axis=1)
    distances = np.linalg.norm((lo - lo[:20].mean(axis=0)) / lo.std(axis=0), axis=1)
    beyond = distances > distances[:20].max()
    share, count = map(int, re.match(r"About (\d+)% .* from (\d+) coarse runs", message).groups())
    assert count == beyond.sum()
    assert share == pytest.approx(100 * squares[beyond].sum() / 1000 / centred.var(0).sum(), abs=3)
    assert re.findall(r"'run(\d+)'", message) == [str(i) for i in np.argsort(-squares)[:3]]


@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
def test_the_intervals_and_the_effective_runs_show_the_doubt(rng):
    hi, lo, levelled = clipped_beyond_the_sample(rng)
    fit = mrmf.estimate(hi, lo, screen=False)
    with pytest.warns(MRMFWarning, match="no fine run has checked, so the error bars"):
        low, high = fit.interval(lambda f: f.std)
    assert (low < 1.2 * levelled.std(axis=0)).all()
    assert (high > lo.std(axis=0)).all()
    assert fit.effective_runs < 30
    with pytest.warns(MRMFWarning, match="small variances may be far off"):
        fit.log_likelihood(hi)

    checked = np.argsort(-lo.sum(axis=1))  # the same runs, with the farthest among the coupled
    fit = mrmf.estimate(lo[checked[::50]], np.vstack([lo[checked[::50]], lo]), screen=False)
    assert fit.effective_runs > 200
    assert len(fit.notes) == 1


@pytest.mark.parametrize(("d", "n", "most"), [(1, 10, 0.1), (4, 10, 0.05), (1, 30, 0.01)])
def test_gaussian_runs_seldom_warn(rng, d, n, most):
    example = mrmf.datasets.gaussian(d, 0.001)
    said = [warned(*example.draw((n, 30 * n), rng), screen=False)[1] for _ in range(40)]
    assert np.mean([bool(messages) for messages in said]) <= most


def test_one_dominant_residual_widens_the_intervals_and_gives_no_warning(rng):
    lo = rng.standard_normal((600, 2))
    hi = lo[:30] + 0.05 * rng.standard_normal((30, 2))
    widths = []
    for rows in (hi, hi + (np.arange(30) == 7)[:, None]):
        widths.append(
            np.diff(mrmf.estimate(rows, lo, screen=False).interval(lambda f: f.std), 1, 0)
        )
    assert (widths[1] > 1.2 * widths[0]).all()


def showers(rng, count):
    """Rain at 12 places, each dry in most runs, and a coarse model with a little noise."""
    z, noise = gaussian_filter1d(rng.standard_normal((2, count, 12)), 1.5, mode="wrap") / 0.434
    return np.maximum(z - 0.85, 0) ** 1.5, np.maximum(0.97 * z + 0.24 * noise - 0.85, 0) ** 1.5


@pytest.mark.usefixtures("fewer_draws")
def test_places_that_the_rain_missed_in_the_fine_runs_get_wider_intervals(rng):
    (hi, lo), held = showers(rng, 18_000), []
    for rows in rng.permutation(18_000).reshape(30, -1)[:20]:
        fit = warned(hi[rows[:30]], lo[rows])[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", DOUBTFUL_ERROR_BARS)
            low, high = fit.interval(lambda f: f.std)
        held.append((low < hi.std(axis=0)) & (hi.std(axis=0) < high))
    assert np.mean(held) > 0.82


def test_a_limit_that_holds_back_much_is_warned_of_with_both_outcomes(rng):
    """Both models share a steep tail, which few samples reach."""
    silent = 0
    for _ in range(20):
        z = rng.standard_normal(930)
        fine = np.exp(0.4 * z + 1.5 * np.maximum(z - 1.5, 0))
        fit, said = warned(fine[:30], fine**1.3 * np.exp(0.15 * rng.standard_normal(930)))
        if fit.covariance[0, 0] < fine.var() / 2:
            stated_range = re.search(r"may be from (\d+)% .* to (\S+)% if it steep", " ".join(said))
            silent += not stated_range
            if stated_range:
                low, high = (int(percent.replace(",", "")) for percent in stated_range.groups())
                assert low <= 100 < 160 < high
    assert silent <= 2


@pytest.mark.parametrize("problem", [hard_problems.arrival_curves, hard_problems.yielding_frame])
@pytest.mark.usefixtures("fewer_draws")
def test_intervals_that_cover_too_seldom_do_not_miss_in_silence(rng, problem):
    (hi, lo), misses = problem(rng, 30_000), []
    for rows in rng.permutation(30_000).reshape(30, -1)[:20]:
        fit = warned(hi[rows[:30]], lo[rows])[0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            low, high = fit.interval(lambda f: f.std)
        if not caught:
            misses.append(np.mean((hi.std(axis=0) < low) | (hi.std(axis=0) > high)))
    assert len(misses) < 7 or np.mean(misses) < 0.25


@pytest.mark.filterwarnings(f"ignore:{DOUBTFUL_ERROR_BARS}")
@pytest.mark.usefixtures("fewer_draws")
def test_the_intervals_allow_for_a_frame_that_goes_on_yielding(rng):
    (hi, lo), held = hard_problems.yielding_frame(rng, 60_000, strength=1.4), []
    for rows in rng.permutation(60_000).reshape(60, -1)[:30]:
        low, high = mrmf.estimate(hi[rows[:30]], lo[rows]).interval(lambda f: f.std)
        held.append((low < hi.std(axis=0)) & (hi.std(axis=0) < high))
    assert np.mean(held) >= 0.8


@pytest.mark.parametrize(("d", "noise"), [(1, 0.001), (2, 0.005)])
def test_a_coarse_covariance_that_is_nearly_right_does_not_inflate_the_effective_runs(d, noise):
    example = mrmf.datasets.gaussian(d, noise)
    fits = [warned(*example.draw((30, 5000), seed))[0] for seed in range(30)]
    simulated = d * (d + 1) / np.mean([error(example.covariance, fit.covariance) for fit in fits])
    assert 1 / 3 < np.median([fit.effective_runs for fit in fits]) / simulated < 2


def test_a_correction_is_clipped_and_the_trend_is_not():
    seen = np.array([[1.0, 50], [-1, -50]])
    limits = find_limits(100 * seen, seen, seen, residuals=0 * seen, linear_unexplained=0)
    trend, correction = np.full((1, 2), 20.0), np.full((1, 2), 30.0)
    assert limits.apply(trend, correction, seen[:1]).coordinates.tolist() == [[22.25, 50]]
