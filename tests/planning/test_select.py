"""Choosing the fine runs."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import select

LO = np.exp(np.random.default_rng(0).standard_normal((400, 4)) / 2)
SQUARES = np.sum(((LO - LO.mean(axis=0)) / LO.std(axis=0)) ** 2, axis=1)


def test_half_of_the_probability_is_even_and_half_follows_the_squared_length():
    lo, squares = LO[:60], np.sum(((LO[:60] - LO[:60].mean(0)) / LO[:60].std(0)) ** 2, axis=1)
    expected = (1 + squares / squares.mean()) / 2
    for _ in range(100):  # hand the excess over 1 to the others, until there is none
        expected = np.minimum(expected * 25 / expected.sum(), 1)
    assert (expected == 1).any()
    counts = np.bincount(np.concatenate([select(lo, 25, rng=seed) for seed in range(300)]))
    assert_allclose(counts / 300, expected, atol=0.1)
    assert (counts[expected == 1] == 300).all()


@pytest.mark.parametrize("n", [0, 1, 7, 399, 400])
@pytest.mark.parametrize("lo", [LO, np.ones((400, 2)), 1.0 * (LO[:, 0] > 2)])
def test_the_positions_are_distinct_and_rising(lo, n):
    rows = select(lo, n, rng=n)
    assert rows.dtype.kind == "i"
    assert len(rows) == n
    assert_array_equal(rows, np.unique(rows))


def test_units_and_containers_change_nothing():
    rows, labels = select(LO, 20, rng=0), np.arange(400)[::-1] + 1000
    land = np.insert(LO, 2, np.nan, axis=1)
    for lo in (
        LO * [1e-30, 1, -5, 1e30] + [0, 273, 0, 0],
        pd.DataFrame(LO, index=labels),
        pl.DataFrame(LO),
        xr.DataArray(LO.reshape(400, 2, 2), dims=("run", "y", "x"), coords={"run": labels}),
        list(LO.reshape(400, 2, 2)),
        land,
    ):
        assert_array_equal(select(lo, 20, rng=0), rows)


def test_crashed_and_filled_runs_are_never_chosen_and_do_not_sway_the_choice():
    bad, lo = np.arange(0, 400, 10), np.ma.array(LO.copy())
    lo[bad[:10], 0], lo[bad[10:20], 1], lo[bad[20:30], 2] = np.nan, -9999, 9.96921e36
    lo[bad[30:], 3] = np.ma.masked
    good = np.delete(np.arange(400), bad)
    assert_array_equal(select(lo, 30, rng=0), good[select(LO[good], 30, rng=0)])
    assert_array_equal(select(lo, 360), good)
    with pytest.raises(ValueError, match="only 360 usable runs"):
        select(lo, 361)


@pytest.mark.parametrize("seed", range(5))
def test_a_later_round_fills_what_the_earlier_ones_left(seed):
    order = np.argsort(SQUARES)
    after_random = select(LO, 10, after=range(30), rng=seed)
    assert np.median(SQUARES[after_random]) > np.quantile(SQUARES, 0.75)
    after_extremes = select(LO, 10, after=order[-20:], rng=seed)
    assert np.median(SQUARES[after_extremes]) < np.quantile(SQUARES, 0.8)

    rows = np.empty(0, int)
    for n in (100, 200, 100):
        rows = np.append(rows, select(LO, n, after=rows, rng=seed))
    assert_array_equal(np.sort(rows), np.arange(400))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 2.5}, "n must be an integer"),
        ({"n": 5, "after": [3, 3]}, "after has repeated positions: 3"),
        ({"n": 5, "after": [400]}, "after is out of range.* 0 to 399"),
        ({"n": 5, "after": 30}, "after must be a list"),
        ({"n": 371, "after": range(30)}, "only 370 usable runs"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        select(LO, **arguments)


def test_a_study_in_rounds_runs_each_input_once(tmp_path):
    seen = []

    def fine(x):
        seen.append(x[0])
        return np.tanh(x)

    def run(sizes):
        options = {"vectorized": False, "n_jobs": 1, "progress": False, "checkpoint": tmp_path}
        return mrmf.sample([fine, np.sqrt], LO, sizes, **options)

    _, lo = run([5, 400])
    rows = np.append(range(5), select(lo, 10, after=range(5), rng=0))
    run([rows, 400])
    rows = np.append(rows, select(lo, 5, after=rows, rng=1))[::-1]
    hi, again = run([rows, 400])
    assert_array_equal(hi, np.tanh(LO[rows]))
    assert_array_equal(again, lo)
    assert sorted(seen) == sorted(LO[rows, 0])
    with pytest.raises(ValueError, match=r"sizes\[0\] is out of range"):
        run([[1, 400], 400])
    with pytest.raises(ValueError, match="other inputs.*positions in place of its size"):
        mrmf.sample([fine], LO[rows], [20], vectorized=False, checkpoint=tmp_path)


def test_a_plan_says_that_it_assumes_random_runs():
    assert "assumes random" in repr(
        mrmf.allocate(costs=[1, 0.01], budget=50, correlations=[1, 0.9])
    )
