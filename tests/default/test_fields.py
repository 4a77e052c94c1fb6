"""The default on whole fields, different grids and nonlinear relations."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARMS, OF_ABSURD_DATA, cov, default, error
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import wide_problems

import mrmf
from mrmf import MRMFWarning, datasets, estimate

pytestmark = pytest.mark.usefixtures("few_draws")

PLUME = datasets.plume((12, 6))
HI, LO = PLUME.draw((20, 600), 0)


def flat(fields):
    return fields.reshape(len(fields), -1)


def frobenius(truth, estimate):
    return np.sum((estimate - truth) ** 2)


def test_a_field_is_its_flat_rows_in_c_order():
    fit, rows = estimate(HI, LO), estimate(flat(HI), flat(LO))
    assert_array_equal(fit.covariance, rows.covariance)
    assert_array_equal(fit.mean, rows.mean.reshape(12, 12))
    assert_allclose(fit.std, np.sqrt(rows.covariance.diagonal()).reshape(12, 12))
    assert fit.modes(4)[1].shape == (4, 12, 12)
    assert_allclose(fit.covariances[1], cov(flat(LO)), atol=1e-10)
    assert_allclose(default(np.asfortranarray(HI), LO), fit.covariance)
    assert frobenius(PLUME.mean, fit.mean) < 0.2 * frobenius(PLUME.mean, HI.mean(axis=0))
    assert np.linalg.eigvalsh(fit.covariance)[0] > -1e-12


@pytest.mark.parametrize(
    ("name", "n", "floored_bound", "frobenius_bound"),
    [
        ("plume", 10, 0.9, 0.25),
        ("resonances", 30, 0.3, 0.1),
        ("weather", 10, 0.05, 0.1),
        ("inputs alone", 30, 0.8, 0.25),
        ("rare events", 15, 0.5, 0.1),
        ("bounded", 10, 1, 1),
    ],
)
@pytest.mark.filterwarnings(f"ignore:{FALSE_ALARMS}")
def test_error_over_that_of_the_fine_rows(rng, name, n, floored_bound, frobenius_bound):
    errors, trial_errors = wide_problems.errors(name), []
    for _ in range(40 if name == "bounded" else 6):
        hi, lo = wide_problems.draw(name, n, rng)
        trial_errors.append([errors(default(hi, lo)), errors(cov(hi))])
    default_error, alone = np.mean(trial_errors, axis=0)
    assert (default_error / alone < [floored_bound, frobenius_bound]).all()


def test_a_dependence_that_rare_runs_break_does_not_blow_up(rng):
    errors = wide_problems.errors("rare events")
    hi, lo = wide_problems.tables("rare events")
    rows = np.concatenate([np.flatnonzero(hi[:, :3].max(axis=1) < 1)[:100], np.arange(3000)])
    assert errors(default(hi[rows[:100]], lo[rows]))[1] < 0.25 * errors(cov(hi[rows[:100]]))[1]


def test_an_unrelated_wide_level_does_no_harm_and_is_reported(rng):
    for _ in range(5):
        hi = flat(PLUME.draw((20, 0), rng)[0])
        fit = estimate(hi, rng.standard_normal((600, 300)), screen=False)
        assert frobenius(PLUME.covariance, fit.covariance) < 1.1 * frobenius(
            PLUME.covariance, cov(hi)
        )
        assert "did not help" in fit.notes[0]


def test_the_leading_variance_survives_as_many_runs_as_outputs(rng):
    loadings, ratios = rng.standard_normal((2, 40)), []
    truth = np.linalg.eigvalsh(loadings.T @ loadings + np.eye(40))[-1]
    for _ in range(6):
        common, white = rng.standard_normal((1500, 2)) @ loadings, rng.standard_normal((1500, 40))
        lo = 0.7 * common + white + 0.2 * rng.standard_normal(white.shape)
        ratios.append(estimate((common + white)[:50], lo).modes(1)[0][0] / truth)
    assert np.mean(ratios) == pytest.approx(1, abs=0.07)


def test_a_relation_with_no_correlation_is_learnt(rng):
    """For x uniform on (-1, 1), x^2 and x^4 are uncorrelated with x."""
    truth = np.array([[1 / 5 - 1 / 9, 1 / 7 - 1 / 15], [1 / 7 - 1 / 15, 1 / 9 - 1 / 25]])
    x = rng.uniform(-1, 1, 20_000)
    fit = estimate(x[:30, None] ** [2, 4], x)
    assert error(truth, fit.covariance) < 0.005
    assert_allclose(fit.mean, [1 / 3, 1 / 5], atol=0.006)


@pytest.mark.parametrize("d", [6, 60])
def test_two_halves_help_as_much_as_the_whole(rng, d):
    maps = rng.standard_normal((2, 4, d))
    truth, errors = sum(m.T @ m for m in maps) + 0.01 * np.eye(d), []
    for _ in range(4):
        a, b = rng.standard_normal((2, 600, 4)) @ maps
        hi = (a + b)[:20] + 0.1 * rng.standard_normal((20, d))
        errors.append([frobenius(truth, default(hi, *lo)) for lo in ([a + b], [a, b], [a])])
    whole, halves, half = np.mean(errors, axis=0)
    assert halves < 1.25 * whole < 0.3 * half
    assert all("together with level" in note for note in estimate(hi, a, b).notes)


def test_a_level_with_more_rows_completes_a_wider_one():
    example, errors = datasets.plume((12, 9, 5)), []
    for seed in range(4):
        hi, mid, lo = example.draw((12, 40, 1500), seed)
        errors.append([frobenius(example.covariance, default(hi, *c)) for c in ([mid, lo], [mid])])
    three, two = np.mean(errors, axis=0)
    assert three < 0.4 * two


def test_the_summary_gives_the_share_that_new_rows_would_show(rng):
    x = rng.standard_normal((3000, 3))
    y = x[:300] @ np.linalg.qr(rng.standard_normal((30, 3)))[0].T * 10**0.5
    note = estimate(y + 0.5 * rng.standard_normal(y.shape), x).notes[0]
    share = re.fullmatch(
        r"Level 1 explains (\d+)% .* level 0, by leave-one-out on 300 rows\.", note
    )
    assert 66 <= int(share[1]) <= 80  # a signal of variance about 1, and noise of 1/4
    assert "explains 99" in estimate(HI, LO).notes[0]


def test_wide_data_are_regressed_in_their_leading_directions():
    fit = estimate(HI, LO)
    assert fit.regression.noise.dimension == 5
    assert fit.penalty[0] > 0
    assert fit.iterations > 0
    assert mrmf.cross_check(fit.regression).agree
    assert_allclose(estimate(HI, LO, solver="square-root").covariance, fit.covariance, atol=1e-4)
    with pytest.warns(MRMFWarning, match="only the 5 leading directions"):
        assert fit.error_radius() > 0
    scores = np.abs(fit.covariance - PLUME.covariance) / fit.standard_errors()
    assert 0.7 < np.mean(scores < 1.645) < 0.999


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_units_offsets_and_the_order_of_the_outputs_have_no_say(seed):
    """A frame's columns are no grid, so each may have its own unit and place."""
    rng = np.random.default_rng(seed)
    hi, lo = map(flat, PLUME.draw((15, 200), rng))

    def listed(hi, lo):
        return default(hi, pd.DataFrame(lo).add_prefix("x"))

    expected, units, order = listed(hi, lo), 10 ** rng.uniform(-9, 9, 144), rng.permutation(144)
    for covariance in (
        listed(hi * units, lo * 10 ** rng.uniform(-9, 9, 36)) / units / units[:, None],
        listed(hi[:, order], lo[:, ::-1])[np.ix_(*[np.argsort(order)] * 2)],
    ):
        assert_allclose(covariance, expected, atol=1e-6 * expected.max())
    expected = default(hi, lo)
    for covariance in (
        default(hi * 1e-9, lo * 1e-9) * 1e18,
        default(hi + 300, lo - 300),
    ):
        assert_allclose(covariance, expected, atol=1e-6 * expected.max())


def test_frames_may_have_different_columns():
    hi, lo = datasets.gaussian(3, 0.01).draw((12, 300), 0)
    fine = pd.DataFrame(hi, columns=["lift", "drag", "moment"])
    coarse = pd.DataFrame(lo, columns=["lift", "Drag", "moment"]).assign(mach=lo[:, 0] ** 2)
    fit = estimate(fine, coarse)
    assert fit.names == ("lift", "drag", "moment")
    assert "only level 0 has 'drag' and only level 1 has 'Drag', 'mach'" in fit.notes[1]
    assert_allclose(default(fine, coarse[coarse.columns[::-1]]), fit.covariance, rtol=1e-6)
    extended = estimate(fine, coarse.rename(columns={"Drag": "drag"}))
    assert extended.reference_weights["coarse covariance"] > 0.1
    with pytest.raises(ValueError, match="'lemf' needs the same outputs.*'drag'.*'Drag'"):
        estimate(fine, coarse, method="lemf")


def test_mistakes_with_fields():
    same = flat(PLUME.draw((600, 0), 0)[0])
    crashed = HI.copy()
    crashed[3, 4, 5] = np.nan
    for samples, message in [
        ((LO, HI), "probably swapped"),
        ((flat(HI).T, flat(LO).T), "transposed"),
        ((flat(HI).T, same), "probably transposed"),
        ((flat(HI), same.T), "probably transposed"),
        ((flat(HI).T, same.T), "probably transposed"),
        ((crashed, LO), r"row 3, column \(4, 5\) is NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate(*samples)
    with pytest.raises(ValueError, match="same outputs in every group"):
        estimate(groups=[{0: HI, 1: LO[:20]}, {1: HI}])
    with pytest.raises(ValueError, match=r"calibrate needs the same outputs.*\(12, 12\).*\(6, 6\)"):
        mrmf.calibrate(HI, LO, sizes=(10, 100))
    assert estimate(crashed, LO, nan_policy="omit").sizes == (19, 600)


def test_a_width_that_equals_a_length_is_not_taken_for_a_transposition():
    assert estimate(HI, flat(LO)[:, :20]).converged
    assert estimate(flat(HI), LO[:144]).converged


def test_a_constant_boundary_is_named_and_stays_constant():
    lo = pd.DataFrame(flat(LO)).add_prefix("x")  # no grid, which the boundary would shift
    fit = estimate(np.pad(HI, ((0, 0), (1, 1), (1, 1)), constant_values=7), lo)
    assert "In the fine runs, columns (0, 0), (0, 1)" in fit.notes[-1]
    assert_allclose(fit.std, np.pad(estimate(HI, lo).std, 1), rtol=1e-6)
    assert (fit.mean[0] == 7).all()


@pytest.mark.filterwarnings(f"ignore:{OF_ABSURD_DATA}")
@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_any_widths_ranks_and_ties_give_finite_answers(seed):
    rng = np.random.default_rng(seed)
    rank, widths = rng.integers(1, 7), rng.choice([1, 5, 30, 70], rng.integers(1, 4))
    shape = rng.choice([np.round, lambda z: z**5, lambda z: z[np.arange(len(z)) // 2], np.array])
    inputs, noise = shape(rng.standard_normal((130, rank))), rng.choice([0, 1e-9, 0.3])
    sizes = [rng.choice([3, 8, 40]), *rng.choice([41, 130], len(widths) - 1)]
    levels = [
        (inputs[:n] + noise * rng.standard_normal((n, rank)))
        @ (rng.standard_normal((rank, d)) * 10 ** rng.uniform(-8, 8, d) * (rng.random(d) < 0.9))
        for n, d in zip(sizes, widths, strict=True)
    ]
    fit = estimate(*levels)
    assert fit.converged
    assert np.isfinite([fit.error_radius(), *fit.standard_errors().ravel(), *fit.mean]).all()
    assert (fit.std <= 1e4 * levels[0].std(axis=0) + 1e-12 * np.abs(fit.mean)).all()
