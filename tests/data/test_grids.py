"""xarray's objects, and cells that have a value in no run."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import warned
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import datasets, estimate

HI, LO = datasets.plume((6, 6)).draw((15, 200), 0)
LO = LO + 0.05 * np.random.default_rng(0).standard_normal(LO.shape)
PLAIN = estimate(HI, LO)
LAND = np.tri(6, k=-4, dtype=bool)


def labelled(runs):
    days = pd.date_range("2030", periods=runs.shape[2])
    coords = {"run": 100 + np.arange(len(runs)), "z": np.linspace(0, 1, runs.shape[1]), "day": days}
    return xr.DataArray(runs, coords, name="tracer")


def test_runs_outputs_and_dimensions_are_matched_in_any_order(rng):
    lo = labelled(LO).isel(run=rng.permutation(200), z=rng.permutation(6)).transpose()
    fit = estimate(labelled(HI), lo)
    assert_allclose(fit.covariance, PLAIN.covariance, atol=1e-8)
    assert_allclose(fit.covariances[1], PLAIN.covariances[1], atol=1e-8)
    assert estimate(labelled(HI).drop_sel(run=103), lo).groups == {(0, 1): 14, (1,): 186}
    with pytest.raises(ValueError, match=r"row 100, column \(0.0, Timestamp\('2030-01-01"):
        estimate(labelled(HI).where(False), lo)


def test_results_get_their_coordinates_back():
    hi = labelled(HI).assign_coords(height=lambda a: a.z**2, seed=lambda a: 2 * a.run)
    fit = estimate(hi, labelled(LO))
    expected = hi[0].drop_vars(["run", "seed"]).copy(data=fit.std)
    xr.testing.assert_identical(fit.labelled(fit.std), expected)
    assert fit.labelled(fit.modes(2)[1]).sizes == {"mode": 2, "z": 6, "day": 6}
    stacked = estimate(hi.stack(cell=("z", "day")), labelled(LO).stack(cell=("z", "day"))[:, ::-1])
    assert_allclose(stacked.labelled(stacked.std).unstack(), PLAIN.std, rtol=1e-6)
    for call, message in [
        (lambda: fit.labelled(fit.covariance), r"one run has \(6, 6\)"),
        (lambda: fit.labelled(expected.T), "already has dimensions"),
        (lambda: PLAIN.labelled(PLAIN.std), "no coordinates"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_dataset_is_its_variables_side_by_side():
    def dataset(runs):
        field = labelled(runs)
        return xr.Dataset({"dz": ("z", np.ones(6)), "peak": field.max(["z", "day"]), "c": field})

    fit = estimate(dataset(HI), dataset(LO)[["c", "peak"]].transpose("day", "run", "z"))
    flat = [np.column_stack([r.max(axis=(1, 2)), r.reshape(len(r), -1)]) for r in (HI, LO)]
    expected, std = estimate(*flat).std, fit.labelled(fit.std)
    assert (fit.names[0], list(std)) == ("peak", ["peak", "c"])
    assert_allclose(np.append(std.peak, std.c), expected, rtol=1e-6)


def test_two_grids_and_bare_dimensions():
    hi, lo = datasets.plume((8, 5)).draw((15, 200), 0)
    expected = estimate(hi, lo).std
    assert_allclose(estimate(labelled(hi), labelled(lo)).std, expected, rtol=0.05)
    bare = (xr.DataArray(runs, dims=("index", "columns", "y")) for runs in (hi, lo))
    assert_array_equal(estimate(*bare).std, expected)


@pytest.mark.parametrize("mask", [np.array, np.ma.masked_invalid])
def test_land_is_left_out_and_comes_back_as_nan(mask):
    hi, lo = (mask(np.where(LAND, np.nan, runs)) for runs in (HI, LO))
    hi[4] = np.nan
    fit, (said,) = warned(hi, lo, nan_policy="omit")
    assert "level 0, columns (4, 0), (5, 0), (5, 1); level 1, columns (4, 0)" in said
    sea = estimate(np.ma.filled(hi, np.nan)[:, ~LAND], LO[:, ~LAND], nan_policy="omit")
    block, vector = np.ix_(~LAND.ravel(), ~LAND.ravel()), fit.modes(1)[1].ravel()
    for actual, expected in [
        (fit.mean, sea.mean),
        (fit.std, sea.std),
        (fit.modes(2)[1][1], sea.modes(2)[1][1]),
        ((fit.operator @ vector).reshape(6, 6), sea.operator @ sea.modes(1)[1][0]),
    ]:
        assert_array_equal(np.isnan(actual), LAND)
        assert_allclose(actual[~LAND], expected, atol=1e-9)
    with_land, sea_only = ((*one.covariances, one.precision) for one in (fit, sea))
    for actual, expected in zip(with_land, sea_only, strict=True):
        assert_array_equal(np.isnan(actual).all(axis=0), LAND.ravel())
        assert_allclose(actual[block], expected, atol=1e-6 * expected.max())
    assert_array_equal(mrmf.plot.modes(fit, 1).images[0].get_array().mask, LAND)
    assert mrmf.plot.ellipses({"fit": fit}).lines[0].get_xydata().std() > 0


def test_each_level_has_its_own_land():
    lo = np.where(LAND.T, np.nan, LO)
    fit, (said,) = warned(HI, lo, nan_policy="omit")
    assert "level 0" not in said
    assert np.median(np.abs(fit.std / PLAIN.std - 1)) < 0.05
    with pytest.raises(ValueError, match=r"same outputs.*3 without a value"):
        warned(HI, lo, nan_policy="omit", method="emf")


def test_a_column_that_is_almost_always_missing_is_named():
    hi = HI.copy()
    hi[5:, 2, 3] = np.nan
    assert "only 5 usable rows" in warned(hi, LO, nan_policy="omit")[1][0]
    hi[1:, 2, 3] = np.nan
    with pytest.raises(ValueError, match=r"1 usable.*column \(2, 3\) lacks 14 of 15"):
        estimate(hi, LO, nan_policy="omit")
