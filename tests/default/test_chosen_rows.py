"""Fine runs on inputs that were chosen, and not drawn."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import cov, warned
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import estimate, select
from mrmf._data import read_design
from mrmf._weighting import _shares, weighed


def skewed(seed, count=600):
    """The fine model's own noise grows with the output, so unweighted extremes overstate it.
    The coarse model is in other units, so that the penalty has no say."""
    x, noise = np.random.default_rng(seed).standard_normal((2, count, 3))
    lo = np.exp(0.6 * x)
    return lo * (1 + 0.4 * noise), 10 * lo


VARIANCE = 1.16 * np.exp(0.72) - np.exp(0.36)
FINE, LO = skewed(0)
ROWS = select(LO, 30, rng=0)


def squares(lo):
    return np.sum(((lo - lo.mean(axis=0)) / lo.std(axis=0)) ** 2, axis=1)


def maximin(lo, n):
    rows, distances = [squares(lo).argmin()], np.inf
    while len(rows) < n:
        distances = np.minimum(distances, np.linalg.norm(lo - lo[rows[-1]], axis=1))
        rows.append(distances.argmax())
    return np.array(rows)


DESIGNS = {
    "select": lambda lo, seed: select(lo, 30, rng=seed),
    "maximin": lambda lo, seed: maximin(lo, 30),
    "random": lambda lo, seed: np.random.default_rng(seed).permutation(len(lo))[:30],
    "extremes": lambda lo, seed: np.argsort(squares(lo))[-30:],
}


def test_weights_count_the_coarse_runs_that_each_fine_run_stands_for():
    lo = np.repeat([0.0, 1, 9], [80, 16, 4])
    rows = [99, 0, 98, 80, 1, 97]
    design = weighed(read_design((lo[rows], lo), None, "raise", rows=rows))
    assert_allclose(design.fine_weights * 100 / 6, [4 / 3, 40, 4 / 3, 16, 40, 4 / 3])


@pytest.mark.parametrize("design", DESIGNS)
def test_any_design_beats_random_fine_runs_on_a_gaussian(design):
    example, errors = mrmf.datasets.gaussian(4, 0.3), []
    for seed in range(8):
        fine, lo = example.draw((600, 600), seed)
        rows = DESIGNS[design](lo, seed)
        estimates = warned(fine[rows], lo, rows=rows)[0].covariance, cov(fine[:30])
        errors.append([np.sum((e - example.covariance) ** 2) for e in estimates])
    default_error, plain = np.mean(errors, axis=0)
    assert default_error < 0.7 * plain


@pytest.mark.usefixtures("fewer_draws")
def test_chosen_runs_are_unbiased_and_their_intervals_cover():
    errors, covered = [], []
    truth = np.array([[VARIANCE**0.5], [np.exp(0.18)]])
    for seed in range(24):
        fine, lo = skewed(seed)
        rows = select(lo, 30, rng=seed)
        fit = estimate(fine[rows], lo, rows=rows)
        low, high = fit.interval(lambda f: [f.std, f.mean])
        covered.append((low < truth) & (truth < high))
        errors.append([fit.std, fit.mean] / truth - 1)
    assert (np.abs(np.mean(errors, axis=(0, 2))) < [0.05, 0.02]).all()
    assert (np.mean(covered, axis=(0, 2)) > 0.8).all()


def test_choosing_halves_the_error_where_the_models_part_in_the_tails():
    errors = []
    for seed in range(14):
        x = np.random.default_rng(seed).standard_normal((400, 1))
        fine, lo = np.exp(x * [0.3, 0.5, 0.8]), np.exp(x * [0.2, 0.3, 0.4])
        rows, truth = select(lo, 15, rng=seed), cov(fine)
        fits = warned(fine[rows], lo, rows=rows)[0], warned(fine[:15], lo)[0]
        errors.append([np.sum((fit.covariance - truth) ** 2) for fit in fits])
    chosen, drawn = np.mean(errors, axis=0)
    assert chosen < 0.5 * drawn


def test_the_weights_keep_a_rare_noisy_regime_in_proportion(rng):
    x, noise = rng.standard_normal((2, 2000, 2))
    rare = np.arange(2000)[:, None] % 20 == 0
    lo, fine = x + 10 * rare, x + 10 * rare + 8 * rare * noise
    rows = np.append(np.flatnonzero(rare)[:60], np.flatnonzero(~rare)[:40])
    fit = estimate(fine[rows], lo, rows=rows, screen=False)
    assert_allclose(fit.std, fine.std(axis=0), rtol=0.2)
    assert fine[rows].std() > 2.5 * fine.std()


@pytest.mark.parametrize("tails", [np.positive, np.exp])
def test_with_an_unrelated_coarse_model_choosing_costs_little(tails):
    errors = []
    for seed in range(20):
        fine, lo = np.random.default_rng(seed).standard_normal((2, 300, 4))
        lo = 10 * tails(lo[:, :1] + lo / 4)
        rows = select(lo, 20, rng=seed)
        fits = [warned(fine[rows], lo, rows=given, screen=False)[0] for given in (rows, None)]
        errors.append([np.sum((fit.covariance - np.eye(4)) ** 2) for fit in fits])
    chosen, drawn = np.mean(errors, axis=0)
    assert chosen < 1.25 * drawn


def test_runs_that_an_unrelated_model_chose_all_count_in_full(rng):
    counts = []
    for _ in range(9):
        fine, lo = rng.standard_normal((300, 2)), np.exp(2 * rng.standard_normal(300))
        rows = select(lo, 20, rng=rng)
        counts.append(warned(fine[rows], lo, rows=rows)[0].effective_runs)
    assert np.median(counts) == pytest.approx(20, rel=0.1)  # their weights would leave 12


def test_the_weights_correct_a_mean_that_the_surrogate_cannot(rng):
    errors = []
    for _ in range(6):
        size = np.exp(0.6 * rng.standard_normal((600, 1)))
        fine, lo = np.log(size), size * rng.standard_normal((600, 100))  # no line can see the size
        rows = select(lo, 40, rng=rng)
        estimated_mean = warned(fine[rows], lo, rows=rows)[0].mean
        errors.append([estimated_mean.item() - fine.mean(), fine[rows].mean() - fine.mean()])
    default_error, unweighted = np.abs(np.mean(errors, axis=0))
    assert default_error < 0.04 < 0.2 < unweighted


def test_one_run_that_makes_all_of_a_variance_counts_half(rng):
    lo = rng.standard_normal((400, 2)) * [1, 0.01]
    lo[77] = 0, 10
    rows = select(lo, 20, rng=0, after=[77]).tolist() + [77]
    fit = estimate(2 * lo[rows], lo, rows=rows, screen=False)
    assert_allclose(fit.std**2, [4, 2] * lo.var(axis=0, ddof=1), rtol=0.02)


def test_the_order_of_the_rows_and_the_containers_change_nothing(rng):
    expected, order = estimate(FINE[ROWS], LO, rows=ROWS), rng.permutation(30)
    frame = pd.DataFrame(LO, index=np.arange(600)[::-1])
    field = xr.DataArray(LO, dims=("run", "x"), coords={"run": np.arange(600) + 7})
    for hi, lo, rows in [
        (FINE[ROWS[order]], LO, ROWS[order].tolist()),
        (pd.DataFrame(FINE[ROWS]), frame, ROWS),
        (pd.DataFrame(FINE[ROWS], index=frame.index[ROWS]), frame, ROWS),
        (FINE[ROWS], frame, ROWS),
        (field[ROWS].copy(data=FINE[ROWS]), field, ROWS),
    ]:
        fit = estimate(hi, lo, rows=rows)
        assert fit.groups == {(0, 1): 30, (1,): 570}
        assert_allclose(fit.covariance, expected.covariance)
        assert_allclose(fit.mean, expected.mean)


def test_a_crashed_fine_run_counts_as_never_chosen():
    hi = FINE[ROWS]
    hi[[3, 11], 1] = np.nan
    rest = np.delete(ROWS, [3, 11])
    fit, expected = (
        estimate(hi, LO, rows=ROWS, nan_policy="omit"),
        estimate(FINE[rest], LO, rows=rest),
    )
    assert_allclose(fit.covariance, expected.covariance)


@pytest.mark.parametrize("value", [np.nan, -9999, 1e300])
def test_a_faulty_coarse_run_does_not_upset_the_weights(value):
    lo = LO.copy()
    lo[[ROWS[4], np.setdiff1d(range(600), ROWS)[0]], 0] = value
    fit = warned(FINE[ROWS], lo, rows=ROWS, nan_policy="omit")[0]
    assert fit.groups == {(0, 1): 29, (0,): 1, (1,): 569}
    assert_allclose(fit.std, estimate(FINE[ROWS], LO, rows=ROWS).std, rtol=0.1)


def test_several_coarse_levels_are_weighed_by_the_one_that_chose(rng):
    unrelated, alone = rng.standard_normal((600, 2)), estimate(FINE[ROWS], LO, rows=ROWS)
    for levels in ((LO, unrelated), (unrelated, LO)):
        fit = warned(FINE[ROWS], *levels, rows=ROWS)[0]
        assert_allclose(fit.covariance, alone.covariance, atol=0.005)
    longer = np.vstack([LO, skewed(1, 5000)[1]])
    chain = estimate(FINE[ROWS], LO, longer, rows=ROWS)
    assert chain.sizes == (30, 600, 5600)
    assert_allclose(chain.std, alone.std, rtol=0.1)


def test_a_saved_fit_keeps_its_weights(tmp_path):
    fit = estimate(FINE[ROWS], LO, rows=ROWS)
    fit.save(tmp_path / "fit.npz")
    loaded = mrmf.Fit.load(tmp_path / "fit.npz")
    assert_array_equal(*(one.interval(lambda f: [f.mean, f.std]) for one in (loaded, fit)))
    assert 15 < loaded.effective_runs == fit.effective_runs < 600


def test_the_extremes_alone_get_a_warning_and_its_cure_works():
    rows = DESIGNS["extremes"](LO, 0)
    fit, (said,) = warned(FINE[rows], LO, rows=rows)
    assert re.match(r"The chosen rows skip 95% .*select\(lo, 10, after=rows\)", said)
    assert fit.effective_runs <= 30
    with pytest.warns(mrmf.MRMFWarning, match="no fine run has checked"):
        fit.interval(lambda f: f.std)
    rows = np.append(rows, select(LO, 10, after=rows, rng=0))
    assert_allclose(estimate(FINE[rows], LO, rows=rows).std.mean(), VARIANCE**0.5, rtol=0.2)


def test_select_settles_unchecked_runs():
    lo = np.exp(np.random.default_rng(0).standard_normal((600, 2)))
    lo[:12] = lo[lo.max(axis=1) < 2.5][-12:]
    fine = np.minimum(lo, 3)
    fit, said = warned(fine[:12], lo, screen=False)
    assert "after=rows" in said[0]
    assert (fit.std > 1.3 * fine.std(axis=0)).all()
    rows = np.append(range(12), select(lo, 10, after=range(12), rng=0))
    assert_allclose(estimate(fine[rows], lo, rows=rows).std, fine.std(axis=0), rtol=0.15)


@pytest.mark.parametrize("design", ["select", "maximin", "extremes", "central", "one side"])
def test_chosen_runs_without_rows_get_a_warning_that_names_it(design):
    fine, lo = (rows**2 for rows in skewed(0))
    lopsided_designs = {
        "central": np.argsort(squares(lo))[:30],
        "one side": np.argsort(lo[:, 0])[:30],
    }
    rows = lopsided_designs[design] if design in lopsided_designs else DESIGNS[design](lo, 0)
    first = np.append(rows, np.delete(np.arange(600), rows))
    for hi, coarse in ((fine[rows], lo[first]), (pd.DataFrame(fine).iloc[rows], pd.DataFrame(lo))):
        assert re.search("level 1.*chosen and not drawn.*rows=", " ".join(warned(hi, coarse)[1]))


def test_a_table_that_is_sorted_by_how_extreme_its_runs_are_names_rows_too(rng):
    lo = rng.standard_normal((600, 3))
    lo = lo[np.argsort(-squares(lo))]
    assert "rows=" in warned(1.1 * lo[:20], lo)[1][0]


def test_chosen_runs_that_are_paired_with_the_first_rows_get_a_warning_too():
    assert re.search("no relation.*rows=", warned(FINE[ROWS], LO)[1][0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": ROWS[:-1]}, "29 positions, but level 0 .* has 30 runs"),
        ({"rows": np.append(ROWS[:-1], ROWS[0])}, f"repeated positions: {ROWS[0]}"),
        ({"rows": np.append(ROWS[:-1], 600)}, "out of range: it has 600.* 0 to 599"),
        ({"rows": np.append(ROWS[:-1], -1)}, "out of range"),
        ({"rows": 1.0 * ROWS}, "whole numbers"),
        ({"rows": np.isin(range(600), ROWS)}, "flatnonzero"),
        ({"method": "emf"}, "default method.*random sample"),
        ({"method": "high-fidelity"}, "default method.*random sample"),
    ],
)
def test_bad_rows(change, message):
    with pytest.raises(ValueError, match=message):
        estimate(FINE[ROWS], LO, **{"rows": ROWS} | change)


def test_rows_that_do_not_fit_the_levels():
    hi = FINE[ROWS]
    with pytest.raises(ValueError, match="positions in a coarse level"):
        estimate(hi, rows=ROWS)
    with pytest.raises(ValueError, match="level 2 .* has no run for"):
        estimate(hi, LO, LO[:300], rows=ROWS)
    with pytest.raises(ValueError, match="groups already say"):
        estimate(groups=[{0: hi, 1: LO[ROWS]}, {1: LO}], rows=ROWS)
    with pytest.raises(ValueError, match="another order"):
        estimate(pd.DataFrame(hi, index=ROWS), pd.DataFrame(LO), rows=ROWS[::-1])
    pilot = mrmf.datasets.gaussian(3).draw((600, 600), 0)
    calibration = mrmf.calibrate(*pilot, sizes=(30, 600), rng=0, penalties=[1], trials=2)
    with pytest.raises(ValueError, match="without a calibration.*random sample"):
        estimate(hi, LO, rows=ROWS, calibration=calibration)


def test_one_run_does_not_stand_alone_for_many_that_are_far_from_it():
    shares = _shares(np.array([1.0, 1.1, 9.0]), np.linspace(2, 3, 100))
    assert_allclose(shares, [1.5, 1.5, 0], atol=1e-12)


@pytest.mark.filterwarnings("ignore:lo is far out")
def test_the_mean_is_corrected_by_the_weighted_errors(rng):
    """The fine output grows with a run's length, which the choice favours."""
    errors = []
    for _ in range(20):
        hi = 0.5 * rng.standard_normal((1000, 1))
        lo = np.exp(hi) * rng.standard_normal((1000, 30))
        rows = select(lo, 30, rng=0)
        errors.append(warned(hi[rows], lo, rows=rows, screen=False)[0].mean[0] - hi.mean())
    assert np.sqrt(np.mean(np.square(errors))) < 0.07
