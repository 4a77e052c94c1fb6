"""Which dimension counts the runs, and coordinates that differ only by rounding."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import warned
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import estimate

HI, LO = (rows.reshape(-1, 3, 2) for rows in mrmf.datasets.gaussian(6, 0.05).draw((24, 240), 0))
PLAIN = estimate(HI, LO)
LATITUDES = np.array([10.1, 20 + 1 / 3, 30.7])


def arranged(dimensions, order):
    return [xr.DataArray(runs, dims=dimensions).transpose(*order) for runs in (HI, LO)]


@pytest.mark.parametrize("runs", ["member", "realization", "j"])
def test_a_name_or_the_sizes_of_the_levels_make_it_plain(runs):
    hi, lo = arranged((runs, "time", "x"), ("time", runs, "x"))
    assert_allclose(estimate(hi, lo).std, PLAIN.std)
    assert_allclose(estimate(hi, LO, run_dim=runs).std, PLAIN.std)
    assert_array_equal(mrmf.select(lo, 5, rng=0, run_dim=runs), mrmf.select(LO, 5, rng=0))
    if runs == "j":
        fit, texts = warned(hi)
        assert fit.sizes == (3,)
        assert re.search("'time', 'j', 'x'.*not plain.*first, 'time'.*run_dim=", texts[0])
    else:
        assert f"24 at level 0, counted along '{runs}'" in repr(estimate(hi))


@pytest.mark.parametrize(
    "dimensions", [("x", "y"), ("station", "variable"), ("time", "i", "j"), ("a", "sample", "x")]
)
def test_in_doubt_every_function_takes_the_first_dimension_and_warns(dimensions):
    plain = [runs if len(dimensions) == 3 else runs[:, 0] for runs in (LO + LO[::-1] / 3, LO)]
    fit = estimate(plain[0])
    few = {"sizes": (20, 100), "penalties": [1], "trials": 2, "replicates": 200, "rng": 0}
    for call in (
        lambda hi, lo, **given: estimate(hi, **given).std,
        lambda hi, lo, **given: mrmf.select(lo, 5, rng=0, **given),
        lambda hi, lo, **given: fit.log_likelihood(hi, **given),
        lambda hi, lo, **given: mrmf.allocate([hi, lo], [1, 0.01], 100, **given).gain,
        lambda hi, lo, **given: mrmf.calibrate(hi, lo, **few, **given).mahalanobis,
    ):
        expected, labelled = call(*plain), [xr.DataArray(runs, dims=dimensions) for runs in plain]
        with pytest.warns(mrmf.MRMFWarning, match="run_dim=") as caught:
            assert_allclose(call(*labelled), expected)
        assert len(caught) == 1
        moved = [runs.transpose(..., dimensions[0]) for runs in labelled]
        assert_allclose(call(*moved, run_dim=dimensions[0]), expected)


def test_in_doubt_the_largest_variables_of_a_dataset_decide():
    data = xr.Dataset({"depth": ("y", np.ones(3)), "t": (("x", "y"), HI[:, :, 0])})
    with pytest.warns(mrmf.MRMFWarning, match="first, 'x'"):
        assert_allclose(estimate(data).std, estimate(HI[:, :, 0]).std)
    assert estimate({"t": data.t}).sizes == (24,)  # the columns of a dict start with the runs


@pytest.mark.parametrize(
    "dimensions",
    [("time", "lat", "lon"), ("a", "b", "c"), ("a", "wave_number", "x"), ("run", "t", "seed")],
)
def test_the_first_dimension_counts_if_nothing_speaks_against_it(dimensions):
    assert estimate(xr.DataArray(HI, dims=dimensions)).sizes == (24,)


def test_a_name_outranks_only_a_time_or_a_place():
    assert estimate(arranged(("member_id", "sim_time", "x"), ("sim_time", ...))[0]).sizes == (24,)


def test_the_sizes_of_the_levels_outrank_a_name():
    assert estimate(*arranged(("time", "member", "x"), ("time", "member", "x"))).sizes == (24, 240)


def test_several_dimensions_count_the_runs(tmp_path):
    hi, lo = (
        xr.DataArray(r.reshape(-1, 4, 3, 2), dims=("year", "member", "y", "x")) for r in (HI, LO)
    )
    fit = estimate(hi.transpose("y", "member", "x", "year"), lo, run_dim=("member", "year"))
    assert_allclose(fit.covariance, PLAIN.covariance, rtol=1e-6)
    fit.save(tmp_path / "fit.npz")
    loaded = mrmf.Fit.load(tmp_path / "fit.npz")
    assert_allclose(
        np.sort(loaded.log_likelihood(hi)), np.sort(PLAIN.log_likelihood(HI)), rtol=1e-6
    )
    assert estimate(hi.rename(year="draw", member="chain")).sizes == (24,)


def test_a_wrong_run_dim():
    with pytest.raises(ValueError, match="run_dim is 'member', but level 0 .* 'run', 'y', 'x'"):
        estimate(*arranged(("run", "y", "x"), ("run", "y", "x")), run_dim="member")
    with pytest.raises(ValueError, match="for xarray objects.*moveaxis"):
        estimate(HI, LO, run_dim="member")


@pytest.mark.parametrize("runs", ["run", "time"])
def test_static_variables_and_cell_bounds_are_no_outputs(runs):
    days = pd.date_range("2030", periods=25).to_numpy()
    data = xr.Dataset(
        {
            "depth": (("y", "x"), np.ones((50, 50))),
            "edges": ((runs, "side"), np.column_stack([days[:-1], days[1:]])),
            "gauge": ((runs, "station"), HI[:, :, 0]),
        },
        {runs: (runs, days[:-1], {"bounds": "edges"})},
    )
    assert_allclose(estimate(data).std, estimate(HI[:, :, 0]).std)


def test_coordinates_match_through_single_precision():
    def on_grid(runs, kind):
        coords = {"run": (np.arange(len(runs)) / 7).astype(kind), "lat": LATITUDES.astype(kind)}
        return xr.DataArray(runs[:, :, 0], coords).isel(
            lat=[2, 0, 1] if kind == "f4" else [0, 1, 2]
        )

    hi, lo, single = on_grid(HI, "f8"), on_grid(LO, "f8"), on_grid(LO, "f4")
    fit = estimate(hi, lo)
    for rounded in (
        estimate(hi, single),
        estimate(groups=[{0: hi, 1: lo[:24]}, {1: single[24:]}]),
        estimate(hi.to_pandas(), single.to_pandas()),
    ):
        assert_allclose(rounded.covariance, fit.covariance)
    assert estimate(hi, single, method="lemf").converged
    assert_allclose(fit.log_likelihood(single), fit.log_likelihood(lo))
    assert_allclose(fit.modes(1, single.lat)[0], fit.modes(1, LATITUDES)[0], rtol=1e-6)
    informed = (estimate(hi, reference=runs.var("run")).std for runs in (single, lo))
    assert_allclose(*informed)


@pytest.mark.parametrize("dimensions", [("time", "case"), ("year", "member")])
def test_a_name_that_outranks_a_longer_time_is_a_doubt(dimensions):
    hi, lo = (xr.DataArray(runs.reshape(-1, 6), dims=dimensions) for runs in (HI, LO))
    with pytest.warns(mrmf.MRMFWarning, match=f"may lie along '{dimensions[0]}'.*run_dim="):
        assert estimate(hi).sizes == (6,)
    assert estimate(hi, run_dim=dimensions[0]).sizes == (24,)
    assert estimate(hi, lo).sizes == (24, 240)


def test_a_variable_that_lacks_one_dimension_of_the_runs_is_repeated_along_it():
    data = xr.Dataset(
        {"u": (("year", "member"), HI[:, :, 0]), "forcing": ("year", HI[:, 0, 1])},
        attrs={"data_vars": "u and forcing"},
    )
    expected = np.cov(HI[:, :, 0].ravel(), np.repeat(HI[:, 0, 1], 3))
    options = {"run_dim": ("year", "member"), "method": "high-fidelity", "screen": False}
    assert_allclose(estimate(data, **options).covariance, expected)
    assert_allclose(estimate(data.u.assign_attrs(data.attrs), **options).std ** 2, expected[0, 0])
