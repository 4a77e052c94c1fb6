"""Data as people have it."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import OF_ABSURD_DATA, UNCHECKED, cov, default
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import MRMFWarning, datasets, estimate

pytestmark = pytest.mark.usefixtures("few_draws")

HI, LO = datasets.gaussian(3, 0.1).draw((12, 200), 0)
NAMES = ["lift", "drag", "moment"]


def frames():
    return tuple(
        pd.DataFrame(rows.copy(), columns=NAMES, index=[f"run{i}" for i in range(len(rows))])
        for rows in (HI, LO)
    )


def assert_same(actual, expected, tolerance=1e-6):
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(actual / scale, expected / scale, atol=tolerance, rtol=0, equal_nan=False)


def test_lists_integers_float32_and_files(tmp_path):
    hi, lo = (1000 * HI).round(), (1000 * LO).round()
    np.save(tmp_path / "lo.npy", lo)
    locked = hi.copy()
    locked.flags.writeable = False
    for samples in [
        (hi.tolist(), lo.tolist()),
        (hi.astype(np.int16), lo.astype(int)),
        (hi.astype(np.float32), np.asfortranarray(lo, dtype=np.float32)),
        (locked, np.load(tmp_path / "lo.npy", mmap_mode="r")),
        (hi.astype(object), np.ma.array(lo)),
    ]:
        assert_same(default(*samples), default(hi, lo))


def test_inputs_are_left_alone():
    hi, lo = HI.copy(), LO.copy()
    for method in ("mrmf", "lemf", "blue-log-cholesky"):
        estimate(hi, lo, method=method)
    assert_array_equal(hi, HI)
    assert_array_equal(lo, LO)


def test_one_output():
    expected = default(HI[:, :1], LO[:, :1])
    assert expected.shape == (1, 1)
    assert_same(default(HI[:, 0], LO[:, 0]), expected)
    assert_same(
        default(pd.Series(HI[:, 0], name="a"), pd.Series(LO[:, 0], name="b")[::-1]), expected
    )


def test_frames_match_by_name_and_label():
    hi, lo = frames()
    fit = estimate(hi[::-1], lo[NAMES[::-1]].sample(frac=1, random_state=0).astype("Float64"))
    assert_same(fit.covariance, default(HI, LO))
    assert fit.names == tuple(NAMES)
    assert "drag" in str(fit)


def test_crashed_runs_leave_their_partners():
    hi, lo = frames()
    hi.iloc[2, 1], lo.iloc[5, 0], lo.iloc[50, 2] = np.nan, np.inf, np.nan
    both = [i for i in range(12) if i not in (2, 5)]
    expected = estimate(
        groups=[
            {0: HI[both], 1: LO[both]},
            {0: HI[[5]]},
            {1: np.delete(LO, [*both, 5, 50], axis=0)},
        ]
    )
    assert expected.sizes == (11, 198)
    assert_allclose(expected.covariances[1], cov(np.delete(LO, [5, 50], axis=0)))
    for fit in (
        estimate(hi, lo, nan_policy="omit"),
        estimate(hi.to_numpy(), lo.to_numpy(), nan_policy="omit"),
        estimate(
            np.ma.array(HI, mask=hi.isna()), np.ma.masked_invalid(lo.to_numpy()), nan_policy="omit"
        ),
        estimate(hi.astype("Float64"), lo, nan_policy="omit"),
        estimate(hi.dropna(), lo.drop(["run5", "run50"])),
    ):
        assert_same(fit.covariance, expected.covariance)
        assert_allclose(fit.mean, expected.mean)
    with pytest.raises(ValueError, match="level 0.*row 'run2', column 'drag' is NaN.*nan_policy"):
        estimate(hi, lo)
    with pytest.raises(ValueError, match="level 1.*row 5, column 0 is infinite"):
        estimate(HI, lo.to_numpy())
    with pytest.raises(ValueError, match="level 0.*row 2, column 1 is masked"):
        estimate(np.ma.array(HI, mask=hi.isna()), LO)


@settings(max_examples=7)
@given(st.integers(0, 10**6), st.sampled_from([3, 6, 11, 12, 20, 50]), st.booleans())
def test_equivariance(seed, n, heavy):
    rng = np.random.default_rng(seed)
    samples = (datasets.heat((64, 32, 16)) if heavy else datasets.gaussian(10, [0.2, 0.7])).draw(
        (n, 80, 300), rng
    )
    expected, units, order = (
        default(*samples),
        10.0 ** rng.uniform(-12, 12, 10),
        rng.permutation(10),
    )
    assert_same(default(*(rows * units for rows in samples)), expected * np.outer(units, units))
    assert_same(default(*(rows[:, order] for rows in samples)), expected[np.ix_(order, order)])
    assert_same(default(*(rows + 1e6 * samples[-1].std(axis=0) for rows in samples)), expected)
    assert_same(default(*(np.vstack([rows[:n][::-1], rows[n:]]) for rows in samples)), expected)


@pytest.mark.filterwarnings("ignore:With . fine runs")
@pytest.mark.parametrize("n", [3, 12])
@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
@pytest.mark.filterwarnings("ignore:.*small variances may be far off")
def test_a_constant_output(n):
    hi, lo = (np.insert(rows, 1, 0.1, axis=1) for rows in (HI[:n], LO))
    fit = estimate(hi, lo)
    assert "column 1 is constant" in " ".join(str(fit).split())
    assert_same(np.delete(np.delete(fit.covariance, 1, 0), 1, 1), default(HI[:n], LO))
    assert not fit.covariance[1].any()
    assert not fit.standard_errors()[1].any()
    assert fit.mean[1] == 0.1
    with pytest.warns(MRMFWarning, match="column 1 is constant"):
        assert_allclose(fit.covariance @ fit.precision @ fit.covariance, fit.covariance, atol=1e-9)


def test_an_output_that_is_constant_only_in_the_fine_runs_is_a_doubt():
    with pytest.warns(MRMFWarning, match="constant in column 1, but level 1 shows"):
        estimate(HI * [1, 0, 1], LO)
    rare = np.arange(len(LO)) % 40 == 39  # on another grid, and at rest in the coupled runs
    with pytest.warns(MRMFWarning, match="constant in column 1, but level 1 shows"):
        estimate(HI * [1, 0, 1], np.column_stack([LO, rare]), screen=False)


@pytest.mark.filterwarnings("ignore:With . fine runs")
@pytest.mark.parametrize("n", [3, 4, 12])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
def test_fractions_that_sum_to_one(n, dtype):
    def fractions(rows):
        weights = np.exp(rows / 3)
        table = np.column_stack([weights / weights.sum(axis=1, keepdims=True), rows[:, 0] ** 2])
        return pd.DataFrame(table.astype(dtype), columns=["ice", "water", "steam", "flux"])

    fit = estimate(fractions(HI[:n]), fractions(LO))
    with pytest.warns(MRMFWarning, match="columns 'ice', 'water', 'steam' depend linearly"):
        fit.log_likelihood(fractions(HI))
    assert_allclose(fit.covariance @ [1, 1, 1, 0], 0, atol=1e-6)
    assert np.linalg.eigvalsh(fit.covariance)[1] > 1e-5
    assert fit.mean[:3].sum() == pytest.approx(1)
    assert np.isfinite(fit.error_radius())


def test_everything_constant():
    with pytest.warns(MRMFWarning, match="constant"):
        fit = estimate(np.full(5, 2.0), LO[:, 0])
    assert (fit.covariance, fit.mean, fit.error_radius()) == (0, 2, 0)


@pytest.mark.filterwarnings("ignore:level . .*(no relation|distinct runs|changes at|far beyond)")
@pytest.mark.filterwarnings(f"ignore:{UNCHECKED}")
@pytest.mark.filterwarnings("ignore:.*so the error bars may be too small")
def test_degenerate_couplings():
    alone = cov(HI)
    assert mrmf.spd.distance(default(LO[:12], LO), cov(LO)) < 0.05
    assert mrmf.spd.distance(default(HI, HI), alone) < 0.5
    assert "did not help" in str(estimate(HI, LO[:12]))
    for samples in [
        (HI,),
        (HI, LO[:12]),
        (HI, np.zeros_like(LO)),
        (HI, LO * [1, 0, 1]),
        (np.tile(HI, (2, 1)), np.vstack([LO[:12], LO])),
        (np.tile(HI[:3], (4, 1)), np.vstack([np.tile(LO[:3], (4, 1)), LO])),
        (HI, np.vstack([np.tile(LO[0], (12, 1)), LO])),
        (HI, np.tile(LO[:2], (50, 1))),
    ]:
        fit = estimate(*samples)
        assert fit.converged
        assert mrmf.spd.distance(fit.covariance, alone) < (
            5 if len(np.unique(samples[0], axis=0)) < 12 else 1.5
        )
        assert np.isfinite([fit.error_radius(), *fit.standard_errors().ravel(), *fit.mean]).all()


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        ((LO, HI), "probably swapped"),
        ((HI.T, LO.T), "probably transposed"),
        ((HI.T, LO), "probably transposed"),
        ((HI, LO.T), "probably transposed"),
        (([LO[:12], HI, HI],), "separate arguments"),
        ((HI + 0j, LO), "complex"),
        ((HI[:0], LO), "level 0.*empty"),
        ((HI, LO[:0]), "level 1.*empty"),
        ((HI[:2], LO), "too few rows"),
        (([[1, 2], [3]], LO), "ragged"),
        ((HI.astype(str), LO), "text"),
        ((HI[None], LO), "runs, outputs"),
        (([{0: HI, 1: LO[:12]}, {1: LO}],), "groups="),
        ((HI * 1e200, LO), "overflow"),
        ((), "either"),
    ],
)
def test_mistakes_are_explained(samples, message):
    with pytest.raises(ValueError, match=message):
        estimate(*samples)


def test_mistakes_with_frames_and_groups():
    hi, lo = frames()
    for samples, message in [
        ((hi.rename(index={"run3": "run4"}), lo), "duplicate index labels: 'run4'"),
        ((hi.rename(columns={"drag": "lift"}), lo), "duplicate column names: 'lift'"),
        ((hi.assign(mesh="fine"), lo), "text.*'mesh'"),
        ((hi, lo.reset_index(drop=True)), "shares no index label"),
        ((hi.reset_index(drop=True).drop(3), LO), "no index to pair it with"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimate(*samples)
    with pytest.raises(ValueError, match="group 0, level 1.*200 rows"):
        estimate(groups=[{0: HI, 1: LO}])
    with pytest.raises(ValueError, match="no data for level 1"):
        estimate(groups=[{0: HI}, {2: LO}])
    for option in ("method", "solver", "nan_policy"):
        with pytest.raises(ValueError, match=f"unknown {option} 'best'"):
            estimate(HI, LO, **{option: "best"})


def test_import_is_light():
    heavy = ("pandas", "matplotlib.pyplot", "joblib", "dask")
    code = f"import sys, mrmf; print([name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )


@pytest.mark.filterwarnings(f"ignore:{OF_ABSURD_DATA}")
@settings(max_examples=50)
@given(st.integers(0, 10**6))
def test_hostile_designs_give_finite_semidefinite_answers(seed):
    """Deficient ranks, wild units, ties, repeats and tiny groups, in any combination."""
    rng = np.random.default_rng(seed)
    d, count = rng.integers(1, 7), int(rng.integers(2, 5))
    shared = rng.standard_normal((d, d)) * (rng.random((d, 1)) < 0.9)
    odd = rng.standard_normal((count, d, d)) * (rng.random((count, d, 1)) < 0.7)
    maps = [shared if rng.random() < 0.6 else m * 10 ** rng.uniform(-8, 8, d) for m in odd]
    noise = rng.choice([0, 1e-9, 1e-4, 0.3])
    shape = (np.round, lambda z: z**5, lambda z: z[np.arange(len(z)) // 2], np.array)[
        rng.integers(4)
    ]
    sizes = {tuple(range(rng.integers(count) + 1)): rng.choice([3, 4, 8, 20])}
    sizes |= {(level,): rng.choice([3, 5, 100]) for level in range(1, count)}
    sizes.setdefault(tuple(sorted(rng.permutation(count)[:2].tolist())), rng.choice([1, 2, 30]))
    inputs = {levels: shape(rng.standard_normal((n, d))) for levels, n in sizes.items()}
    groups = [
        {i: (z + noise * rng.standard_normal(z.shape)) @ maps[i] for i in levels}
        for levels, z in inputs.items()
    ]
    fit = estimate(groups=groups)
    assert np.isfinite([fit.error_radius(), *fit.standard_errors().ravel(), *fit.mean]).all()
    scale = np.sqrt(np.maximum(fit.covariance.diagonal(), 1e-300))
    assert np.linalg.eigvalsh(fit.covariance / scale / scale[:, None])[0] > -1e-9


def test_a_crash_far_down_a_long_table_is_found_where_it_is(rng):
    rows = rng.standard_normal((100_000, 3))
    rows[99_000, 2] = np.nan
    with pytest.raises(ValueError, match="row 99000, column 2 is NaN"):
        estimate(rows)


def test_an_output_that_varies_only_by_rounding_is_constant():
    fit = estimate(np.column_stack([HI, [0.1 + 0.2] + [0.3] * 11]), LO)
    assert fit.std[3] == 0 and "column 3 is constant" in fit.notes[-1]


def test_few_fine_runs_inherit_no_dependence_that_they_cannot_confirm():
    hi, lo = datasets.gaussian(6, 0.01).draw((3, 200), 0)
    assert np.linalg.matrix_rank(default(hi, lo[:, :1] * np.arange(1, 7))) == 6
