"""Single runs that are filled in, left at zero or wild."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARMS, cov, default, error, warned
from numpy.testing import assert_allclose

import mrmf
from mrmf import MRMFWarning, datasets, estimate
from mrmf._data import read_design
from mrmf._screening import screened

GAUSSIAN = datasets.gaussian(4, 0.05)
EXAMPLES = {"narrow": GAUSSIAN, "heavy": datasets.heat((64, 16)), "wide": datasets.plume((8, 6))}
FAULTS = {
    "-9999": (lambda row: np.put(row, 2, -9999), "a fill value"),
    "1e20": (lambda row: np.put(row, 2, 1e20), "a fill value"),
    "NetCDF": (lambda row: np.put(row, 2, np.float32(9.96921e36)), "a fill value"),
    "one cell": (lambda row: np.put(row, 2, 1e300), "far beyond"),
    "diverged": (lambda row: np.multiply(row, 1e4, out=row), "far beyond"),
    "zeros": (lambda row: row.fill(0), "nothing but zeros"),
}


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("fault", FAULTS)
def test_faulty_coarse_runs_are_named_and_count_as_crashed(example, fault):
    (hi, lo), (spoil, symptom) = EXAMPLES[example].draw((20, 600), 0), FAULTS[fault]
    rows, crashed = [7, 100, 301, 597, 598, 599], lo.copy()
    crashed[rows] = np.nan
    for row in rows:
        spoil(lo[row])
    fit, (said,) = warned(hi, lo)
    assert re.match(f"level 1 .*{symptom}.* rows 7, 100, 301, 597, 598, 599: .*left out", said)
    assert said in fit.notes
    expected = estimate(hi, crashed, nan_policy="omit")
    assert fit.groups == expected.groups
    assert_allclose(fit.covariance, expected.covariance)


@pytest.mark.parametrize("size", [3, 8, 20])
def test_faults_too_small_to_be_sure_of_have_bounded_influence(rng, size):
    errors = []
    for seed in range(5):
        hi, lo = GAUSSIAN.draw((20, 600), seed)
        clean = default(hi, lo)
        lo[100:106] += size * lo.std(axis=0) * rng.standard_normal((6, 4))
        spoilt = warned(hi, lo)[0].covariance
        errors.append([error(GAUSSIAN.covariance, found) for found in (spoilt, clean)])
    spoilt, clean = np.sqrt(errors).mean(axis=0)
    assert spoilt < 1.5 * clean


def test_one_huge_fault_does_not_hide_smaller_ones_and_nor_do_many():
    hi, lo = GAUSSIAN.draw((20, 600), 0)
    lo[50] *= 1e30
    lo[60:63] *= 100
    assert warned(hi, lo)[0].sizes == (20, 596)
    lo[400:] *= 1e6
    assert warned(hi, lo)[0].sizes == (20, 396)


@pytest.mark.parametrize(("n", "factor"), [(4, 1e6), (20, 30), (100, 30)])
def test_a_wild_fine_run_is_kept_and_its_partner_is_described(n, factor):
    hi, lo = (pd.DataFrame(rows, columns=list("abcd")) for rows in GAUSSIAN.draw((n, 600), 0))
    hi.index, lo.index = (table.index.map("run{}".format) for table in (hi, lo))
    hi.loc["run3", "b"] = factor * 3
    fit, said = warned(hi, lo)
    assert re.match("level 0 .*row 'run3', column 'b'.*partner is ordinary.*kept.*omit", said[0])
    assert_allclose(fit.covariance, warned(hi, lo, screen=False)[0].covariance)


def test_what_both_models_do_may_be_the_physics_and_is_kept_everywhere():
    hi, lo = GAUSSIAN.draw((20, 600), 0)
    hi[3] *= 1e3
    lo[[3, 200]] *= 1e3
    fit, said = warned(hi, lo)
    assert ["may be the physics" in text for text in said] == [True, True]
    assert fit.sizes == (20, 600)


def test_only_the_default_leaves_runs_out_and_only_if_it_screens():
    hi, lo = GAUSSIAN.draw((20, 600), 0)
    lo[300, 1] = -9999
    assert estimate(hi, lo, screen=False).sizes == (20, 600)
    with pytest.warns(MRMFWarning, match="a fill value: row 300, column 1 is -9999.*kept"):
        assert_allclose(estimate(hi, lo, method="low-fidelity").covariance, cov(lo))
    with pytest.warns(MRMFWarning, match="fill value"):
        mrmf.allocate([hi, lo], [1, 0.01], 50)
    with pytest.warns(MRMFWarning, match="fill value"):
        mrmf.calibrate(lo[:200], lo, sizes=(8, 100), rng=0, penalties=[1], trials=2, replicates=99)
    lo[np.arange(600), np.arange(600) % 4] = -9999
    assert re.search("fill value.* 592 more.*kept", warned(hi, lo)[1][0])  # or none would be left


def test_faults_are_found_in_any_group_and_level():
    hi, mid, lo = datasets.gaussian(3, [0.01, 0.05]).draw((15, 100, 600), 0)
    mid[40, 2] = lo[40, 0] = lo[500, 1] = 1e20
    groups = [{0: hi, 1: mid[:15]}, {1: mid[15:], 2: lo[15:100]}, {2: lo[100:]}]
    fit, said = warned(groups=groups)
    assert fit.groups == {(0, 1): 15, (1, 2): 84, (2,): 499}
    assert re.match(r"groups\[1\]\[1\].*row 25, column 2", said[0])


def test_a_fill_value_within_the_datas_range_counts_only_among_unrounded_numbers():
    hi, lo = (1e4 * rows for rows in GAUSSIAN.draw((20, 600), 0))
    lo[300, 1] = -9999
    assert warned(hi, lo)[0].sizes == (20, 599)
    assert estimate(hi.round(), lo.round()).sizes == (20, 600)


def test_zeros_that_the_model_makes_are_no_fault():
    hi, lo = (np.maximum(rows, 0) for rows in GAUSSIAN.draw((20, 600), 0))
    assert (~lo.any(axis=1)).sum() > 5
    assert estimate(hi, lo).sizes == estimate(hi[:, 0], lo[:, 0]).sizes == (20, 600)


@pytest.mark.filterwarnings(f"ignore:{FALSE_ALARMS}")
@pytest.mark.parametrize("tails", ["log-normal", "Student"])
@pytest.mark.parametrize("d", [1, 5, 60])
def test_honest_heavy_tails_seldom_warn(rng, tails, d):
    mix, alarms = rng.standard_normal((d, d)) / d**0.5, []
    for _ in range(40):
        y = rng.standard_normal((400, d)) @ mix
        x, scale = y + 0.3 * rng.standard_normal(y.shape), np.sqrt(rng.chisquare(3, (400, 1)) / 3)
        hi, lo = np.exp([y, x]) if tails == "log-normal" else (y / scale, x / scale)
        alarms.append(bool(screened(read_design((hi[:20], lo), None, "raise"))[1]))
    assert np.mean(alarms) <= 0.05


def test_a_fine_run_is_judged_by_its_partner(rng):
    z = GAUSSIAN.draw((20, 600), 0)[1]
    lo = np.exp(z / z.std(axis=0) / 2)
    hi = lo[:20].copy()
    hi[3] *= 9  # within what twenty log-normal runs could do, but not beside that partner
    assert warned(hi)[1] == []
    assert "row 3" in warned(hi, lo)[1][0]
    lo = rng.standard_normal((5000, 4))
    lo[20:] /= np.sqrt(rng.chisquare(2, (4980, 1)) / 2)
    lo[0] = 60  # far beyond these twenty runs, but within the tail of the rest
    assert "row 0" in warned(lo[:20])[1][0]
    assert not any("far beyond" in text for text in warned(lo[:20], lo)[1])


def test_noise_in_every_cell_of_a_field_is_found_though_no_cell_stands_out(rng):
    hi, lo = EXAMPLES["wide"].draw((20, 600), 0)
    lo[100:106] += 5 * lo.std(axis=0) * rng.standard_normal(lo[:6].shape)
    assert warned(hi, lo)[0].sizes == (20, 594)


def test_a_zero_whose_fine_partner_is_near_zero_is_kept(rng):
    lo = 100 + 25 * rng.standard_normal((600, 4))
    hi = lo[:20] + rng.standard_normal((20, 4))
    lo[[3, 200, 400]], hi[3] = 0, 5 * rng.random(4)
    assert warned(hi, lo)[0].sizes == (20, 600)


def test_the_order_of_the_levels_has_no_say_in_a_verdict():
    for seed in range(15):
        x = np.random.default_rng(seed).standard_normal((930, 3))
        hi = np.exp(0.4 * x[:, :1] + 3 * np.maximum(x[:, :1] - 1.5, 0))
        for coarse in ((1.1 * hi, x), (x, 1.1 * hi)):
            assert not any("probably failed" in text for text in warned(hi[:30], *coarse)[1])
