"""Runs that look odd and are real: regimes, zeros, fronts, and rows that depend on each other."""

import re
import warnings

import numpy as np
import pytest
from helpers import warned
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import qmc

import mrmf
from mrmf import estimate
from mrmf._data import read_design
from mrmf._screening import screened

Z = np.random.default_rng(0).standard_normal((1000, 4))
EVENTS = {
    "jump": lambda z, happens: z + 30 * happens,
    "jump in one output": lambda z, happens: z + [0, 40, 0, 0] * happens,
    "shut in": lambda z, happens: (100 + 5 * z) * ~happens,
}


def with_events(kind, rows):
    happens = np.isin(np.arange(1000), rows)[:, None]
    return EVENTS[kind](Z, happens), EVENTS[kind](Z + 0.1 * Z[::-1], happens)


def findings(*levels, nan_policy="raise"):
    """The screen warns of each, and of nothing else."""
    design = read_design(levels, None, nan_policy)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mrmf.MRMFWarning)
        found = screened(design)[1]
    assert [str(warning.message) for warning in caught] == list(found)
    return found


@pytest.mark.parametrize("kind", EVENTS)
@pytest.mark.parametrize("step", [20, 50])
def test_an_unchecked_regime_is_kept_with_a_warning_whose_cure_works(kind, step):
    fine, lo = with_events(kind, np.arange(40, 1000, step))
    fit, said = warned(fine[:30], lo)
    assert fit.sizes == (30, 1000)
    found = re.search(r"agree with each other.* up to (\d+)% smaller.*input of row (\d+)", said[0])
    without = np.delete(lo, np.arange(40, 1000, step), axis=0)
    assert int(found[1]) == round(100 * (1 - without.std(axis=0) / lo.std(axis=0)).max())

    rows = np.append(range(30), int(found[2]))
    fit, said = warned(fine[rows], lo, rows=rows)
    assert not any(re.search("zeros|far beyond", text) for text in said)
    assert_allclose(fit.std, fine.std(axis=0), rtol=0.25)


@pytest.mark.parametrize("kind", EVENTS)
def test_a_regime_that_a_fine_run_shows_needs_no_warning_and_select_finds_it(kind):
    fine, lo = with_events(kind, np.arange(7, 1000, 40))
    assert findings(fine[:30], lo) == []
    rows = mrmf.select(lo, 30, rng=0)
    assert_allclose(estimate(fine[rows], lo, rows=rows).std, fine.std(axis=0), rtol=0.05)


@pytest.mark.parametrize("kind", EVENTS)
def test_a_regime_that_several_fine_runs_deny_is_left_out(kind):
    fine, lo = with_events(kind, [])[0], with_events(kind, np.arange(7, 1000, 20))[1]
    assert warned(fine[:30], lo)[0].sizes == (30, 950)
    assert warned(fine[:20], lo)[0].sizes == (20, 1000)


@pytest.mark.parametrize(
    ("rows", "factor"),
    [
        (np.arange(40, 1000, 20), 1e6),
        (np.arange(900, 1000), 0),
        ([50, 300, 700], 0),
        ([50, 99], 30),
        ([50, 99, 300], 100),
    ],
    ids=["absurd", "never written", "a few zeros", "isolated", "three in other units"],
)
def test_runs_that_agree_are_still_left_out_if_they_cannot_be_physics(rows, factor):
    lo = 100 + 5 * Z
    hi = lo[:30] + Z[-30:]
    lo[rows] *= factor
    assert warned(hi, lo)[0].sizes == (30, 1000 - len(rows))
    with pytest.warns(mrmf.MRMFWarning, match=f"rows {rows[0]}, .*not chosen"):
        assert not np.isin(mrmf.select(lo, 1000 - len(rows)), rows).any()


def test_events_in_an_output_that_is_otherwise_all_but_zero_are_chosen_and_kept():
    fine = Z.copy()
    fine[:, 0] = np.where(np.arange(1000) % 33 == 32, 3, 1e-5 * Z[:, 0])
    lo = fine * (1 + 0.1 * Z[::-1])
    rows = mrmf.select(lo, 30, rng=0)
    assert_allclose(estimate(fine[rows], lo, rows=rows).std, fine.std(axis=0), rtol=0.1)


def test_a_regime_keeps_its_own_tails(rng):
    for _ in range(10):
        lo = rng.standard_normal((1000, 4))
        lo[40::20] += 30 * np.exp(0.4 * rng.standard_normal((48, 1)))
        assert warned(1.1 * lo[:20], lo)[0].sizes == (20, 1000)


def test_a_tail_that_bends_upward_is_no_fault(rng):
    runs = np.exp(rng.standard_normal((20, 600)))
    runs *= np.where(runs > 8, 2, 1)
    assert sum(bool(findings(lo[:20], lo)) for lo in runs) <= 1


def test_runs_just_beyond_a_sharp_edge_are_no_fault(rng):
    lo = rng.uniform(-1, 1, 5000)
    lo[[100, 900, 2000, 3000]] = 1.45
    assert findings(lo[:20], lo) == []


def test_three_alike_are_a_regime_unless_others_have_failed_too():
    lo = Z.copy()
    lo[[100, 300, 500], 0] += 20
    assert warned(1.1 * Z[:30], lo)[0].sizes == (30, 1000)
    lo[[200, 400, 600], [1, 2, 3]] += 20
    assert warned(1.1 * Z[:30], lo)[0].sizes == (30, 994)


@pytest.mark.parametrize("wet", [0.1, 0.5])
def test_dry_days_are_no_fault(rng, wet):
    rain = rng.exponential(size=(1000, 4)) * (np.arange(1000) % round(1 / wet) == 3)[:, None]
    rain = rng.permutation(rain)
    assert findings(1.1 * rain[:30], rain) == []


def test_a_fine_run_may_be_dry_where_the_coarse_one_is_not():
    hi, lo = np.maximum(Z[:20] - 1.28, 0), np.maximum(Z + 0.3 * Z[::-1] - 1.28, 0)
    hi[hi.any(axis=1), 0] += 1  # by chance, one gauge is wet on all of the few wet days
    assert (lo[:20].any(axis=1) & ~hi.any(axis=1)).any()
    assert findings(hi, lo) == []


def test_a_puff_that_reaches_a_far_receptor_has_not_failed(rng):
    alarms = []
    for _ in range(40):
        place = rng.normal(0.3, 0.08, (400, 1)) + [0, 0.02] * rng.standard_normal((400, 1))
        hi, lo = (expit((place[:, [i]] - np.linspace(0, 1, 24)) / (0.02 + i / 100)) for i in (0, 1))
        alarms.append(bool(findings(hi[:12], lo)))
    assert np.mean(alarms) <= 0.05


def test_one_extreme_run_does_not_make_columns_redundant():
    hi = Z[:30].copy()
    hi[4] *= 1e9
    (note,) = warned(hi, screen=False)[0].notes
    assert "One fine run outweighs" in note and "drop" not in note
    smooth = np.sin(Z[:30, :1] * np.linspace(0.1, 0.5, 9))
    assert "depend linearly" in warned(smooth, screen=False)[0].notes[0]


def saltelli(rng):
    a, b = rng.standard_normal((2, 150, 3))
    return np.stack([a, *(np.where(np.arange(3) == i, b, a) for i in range(3)), b], 1).reshape(
        -1, 3
    )


def metropolis(rng):
    chain = [np.ones(3)]
    for _ in range(749):
        step = chain[-1] + 0.1 * rng.standard_normal(3)
        is_taken = np.log(rng.random()) < (chain[-1] @ chain[-1] - step @ step) / 2
        chain.append(step if is_taken else chain[-1])
    return np.array(chain)


DEPENDENT = {
    "series": (lambda rng: lfilter([1], [1, -0.8], rng.standard_normal((750, 3)), axis=0), (7, 16)),
    "Saltelli": (saltelli, (3, 5)),
    "chain": (metropolis, (30, 375)),
}


@pytest.mark.parametrize("kind", DEPENDENT)
def test_rows_that_depend_on_each_other_are_named_as_such(rng, kind):
    make, (least, most) = DEPENDENT[kind]
    rows = make(rng)
    (said,) = findings(rows[:30], np.sinh(rows))
    lag = int(re.match(r"The rows of level 1 .* depend on each other.*one row in (\d+)", said)[1])
    assert least <= lag <= most


def test_space_filling_inputs_are_not_called_dependent():
    for sampler in (qmc.Sobol(3, seed=0), qmc.LatinHypercube(3, seed=0)):
        rows = sampler.random(512)
        assert findings(rows[:32], rows**2) == []


@pytest.mark.parametrize("hide", [np.array, np.ma.masked_invalid])
def test_dropped_runs_that_differ_from_the_rest_get_a_warning(hide):
    lo = Z + 2 * Z[:, :1]
    by_value, at_both_ends, at_random = lo.copy(), lo.copy(), lo.copy()
    by_value[lo[:, 0] < -1.5, 0] = np.nan
    at_both_ends[np.abs(lo[:, 0]) > 5, 0] = np.nan
    at_random[Z[::-1, 0] < -0.5, 0] = np.nan
    for gappy in (by_value, at_both_ends):
        (said, *_) = findings(lo[:30], hide(gappy), nan_policy="omit")
        count = np.isnan(gappy).sum()
        assert re.match(f"The {count} runs of level 1 .*differ from the rest.*biased", said)
    assert findings(lo[:30], hide(at_random), nan_policy="omit") == []
