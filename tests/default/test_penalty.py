"""The regression's penalty, toward the coarse covariance and toward a user's reference."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import UNCHECKED, cov, default, error, mean_errors, warned
from numpy.testing import assert_allclose
from scipy.special import expit
from support import sources

import mrmf
from mrmf import datasets, estimate, spd

pytestmark = pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")

NINE = datasets.gaussian(9)
HI, LO = NINE.draw((12, 372), 0)


def test_the_estimate_lies_its_share_of_the_way_to_the_coarse_covariance():
    hi, lo = datasets.gaussian(3, 0.05).draw((10, 300), 0)
    fit = estimate(hi, lo)
    given, share = fit.regression, fit.reference_weights["coarse covariance"]
    data_alone = mrmf.solve(mrmf.Regression(given.groups, given.noise, fixed=given.fixed))
    assert 0.1 < share < 0.95
    assert_allclose(fit.reference[0], cov(lo))
    assert spd.distance(fit.covariance, spd.geodesic(data_alone.covariance, cov(lo), share)) < 0.01


@pytest.mark.parametrize("n", [3, 4, 10])
def test_alike_levels_get_a_large_share_and_other_units_none(rng, n):
    shares = []
    for _ in range(12):
        z = rng.standard_normal((300, 3))
        hi, lo = z[:n] + 0.5 * rng.standard_normal((n, 3)), z + 0.5 * rng.standard_normal(z.shape)
        fits = (estimate(hi, unit * lo, screen=False) for unit in (1, 1000))
        shares.append([fit.reference_weights["coarse covariance"] for fit in fits])
    alike, other_units = np.mean(shares, axis=0)
    assert alike > 0.7
    assert other_units < 0.1


@pytest.mark.parametrize(("d", "tail"), [(2, 0.8), (5, 0.01)])
def test_a_plain_bias_is_hidden_neither_by_a_heavy_tail_nor_by_sound_outputs(rng, d, tail):
    errors = []
    for _ in range(25):
        z, e = rng.standard_normal((2, 3100, d))
        hi, lo = z.copy(), 0.88 * z + 0.475 * e
        hi[:, -1], lo[:, -1] = np.exp(tail * np.array([z[:, -1], 0.6 * z[:, -1] + 0.8 * e[:, -1]]))
        lo[:, 0] *= 1.28
        errors.append(default(hi[:100], lo)[0, 0] - 1)
    assert np.mean(np.square(errors)) < 1.5 * 2 / 99  # the fine runs alone have 2 / 99


def test_three_runs_take_a_good_coarse_covariance_and_not_a_heavy_tailed_one(rng):
    source, errors = sources.source("sqg class 0", closed=True), []
    for _ in range(40):
        hi, lo = source.draw(3, 93, rng)
        z, heavy = rng.standard_normal((2, 93, 4))
        heavy *= np.exp(rng.standard_normal((93, 1)))
        sqg = error(source.covariance, warned(hi, lo)[0].covariance)
        errors.append([sqg, error(np.eye(4), warned(z[:3], heavy, screen=False)[0].covariance)])
    good, heavy_tailed = np.mean(errors, axis=0)
    assert good < 15 and heavy_tailed < 6.5  # a fixed cap gives 30 and 5, and none 8 and 8


def test_covariances_that_differ_by_thirty_orders_are_solved(rng):
    """Long before a front arrives, the outputs of a few runs hardly vary."""
    for _ in range(10):
        arrival = rng.normal(0.5, 0.12, (300, 1)) + [[0, 0]]
        arrival[:, 1] += 0.03 * rng.standard_normal(300)
        hi, lo = (expit((np.linspace(0, 1, 20) - a[:, None]) / 0.02) for a in arrival.T)
        assert warned(hi[:10], lo * rng.normal(1, 0.05, lo.shape))[0].converged


@pytest.mark.parametrize("levels", [1, 2])
def test_a_right_reference_halves_the_error_and_a_wrong_one_costs_little(rng, levels):
    truth, rotation = NINE.covariance, np.linalg.qr(rng.standard_normal((9, 9)))[0]
    references = None, truth, 30 * truth, truth / 30, rotation @ truth @ rotation.T, np.eye(9)
    estimators = [
        lambda *rows, r=r: estimate(*rows[:levels], reference=r, screen=False).covariance
        for r in references
    ]
    plain, right, *wrong = mean_errors(NINE, (12, 372), estimators, trials=8)
    assert right < plain / 2
    assert max(wrong) < 1.2 * plain


def test_the_summary_gives_its_share_and_both_solvers_agree():
    fit = estimate(HI, LO, reference=NINE.covariance)
    share = fit.reference_weights["reference"]
    assert share > 0.5
    assert f"{share:.0%} your reference" in " ".join(str(fit).split())
    assert sum(fit.reference_weights.values()) == pytest.approx(1)
    assert fit.effective_runs > estimate(HI, LO).effective_runs
    assert mrmf.cross_check(fit.regression).agree
    assert "reference" not in estimate(HI, LO).reference_weights


def test_variances_alone_mend_the_variances(rng):
    truth, errors = NINE.covariance.diagonal(), []
    for _ in range(10):
        hi = NINE.draw((12, 0), rng)[0]
        fits = (estimate(hi, reference=r, screen=False) for r in (None, truth))
        errors.append([np.sum(np.log(fit.std**2 / truth) ** 2) for fit in fits])
    plain, informed = np.mean(errors, axis=0)
    assert informed < plain / 2


def test_wide_data_take_the_shape_of_a_right_reference(rng):
    truth = 0.8 ** np.abs(np.subtract.outer(range(60), range(60)))
    ratios = []
    for hi in rng.multivariate_normal(np.zeros(60), truth, (5, 20)):
        fit = estimate(hi, reference=truth)
        ratios.append(error(truth, fit.covariance) / error(truth, default(hi)))
        assert fit.reference_weights["reference"] > 0.8
    assert np.mean(ratios) < 0.05


def test_labels_and_units_are_followed():
    names, expected = list("abcdefghi"), estimate(HI, reference=NINE.covariance).covariance
    theory = pd.DataFrame(NINE.covariance, names, names).iloc[::-1, ::-1]
    assert_allclose(
        estimate(pd.DataFrame(HI, columns=names), reference=theory).covariance, expected
    )
    units = np.outer(*[10.0 ** np.arange(-4, 5)] * 2)
    scaled = estimate(HI * 10.0 ** np.arange(-4, 5), reference=NINE.covariance * units)
    assert_allclose(scaled.covariance / units, expected, rtol=1e-5)

    field = xr.DataArray(HI.reshape(12, 3, 3), {"y": [1, 2, 3]}, ("run", "y", "x"))
    variances = field[0].copy(data=NINE.covariance.diagonal().reshape(3, 3))
    by_label = estimate(field, reference=variances.T.sortby("y", ascending=False)).covariance
    assert_allclose(by_label, estimate(HI, reference=NINE.covariance.diagonal()).covariance)


@pytest.mark.filterwarnings("ignore:No run has a value")
def test_an_earlier_fit_with_empty_cells_is_a_reference():
    hi = np.insert(HI, 2, np.nan, axis=1)
    earlier = estimate(hi, nan_policy="omit").covariance
    assert estimate(hi, nan_policy="omit", reference=earlier).reference_weights["reference"] > 0.5


def test_bad_references():
    eye = np.eye(9)
    for options, message in [
        ({"reference": np.eye(3)}, r"shape \(3, 3\).*\(9, 9\)"),
        ({"reference": -np.ones(9)}, "negative, missing or infinite variance"),
        ({"reference": np.triu(np.ones((9, 9)))}, "symmetric"),
        ({"reference": 2 * eye - 1}, "semidefinite"),
        ({"reference": np.where(eye, 1, np.nan)}, "finite"),
        ({"reference": estimate(HI)}, "pass fit.covariance"),
        ({"reference": "identity"}, "array of numbers"),
        ({"reference": eye, "method": "lemf"}, "for the default method"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate(HI, LO, **options)


@pytest.mark.parametrize("d", [1, 4, 30])
def test_singular_zero_and_absurd_references_give_finite_answers(rng, d):
    lo = rng.standard_normal((200, d))
    hi = lo[:12] + 0.3 * rng.standard_normal((12, d))
    for reference in (
        np.ones((d, d)),
        np.zeros((d, d)),
        np.zeros(d),
        1e100 * np.eye(d),
        1e-100 * np.eye(d),
    ):
        fit = estimate(hi, lo, reference=reference)
        assert fit.converged
        assert_allclose(fit.std, estimate(hi, lo).std, rtol=0.3)
