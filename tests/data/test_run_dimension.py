"""Which dimension counts the runs, and coordinates that differ only by rounding."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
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
        with pytest.raises(ValueError, match="'time', 'j', 'x'.*not plain.*run_dim="):
            estimate(hi)
    else:
        assert estimate(hi).sizes == (24,)


@pytest.mark.parametrize(
    "dimensions",
    [("time", "lat", "lon"), ("a", "b", "c"), ("a", "wave_number", "x"), ("run", "t", "seed")],
)
def test_the_first_dimension_counts_if_nothing_speaks_against_it(dimensions):
    assert estimate(xr.DataArray(HI, dims=dimensions)).sizes == (24,)


def test_a_name_outranks_only_a_time_or_a_place():
    assert estimate(arranged(("member_id", "sim_time", "x"), ("sim_time", ...))[0]).sizes == (24,)
    with pytest.raises(ValueError, match="not plain"):
        estimate(xr.DataArray(HI, dims=("a", "sample", "x")))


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
    for other in (
        estimate(hi, single),
        estimate(groups=[{0: hi, 1: lo[:24]}, {1: single[24:]}]),
        estimate(hi.to_pandas(), single.to_pandas()),
    ):
        assert_allclose(other.covariance, fit.covariance)
    assert estimate(hi, single, method="lemf").converged
    assert_allclose(fit.log_likelihood(single), fit.log_likelihood(lo))
    assert_allclose(fit.modes(1, single.lat)[0], fit.modes(1, LATITUDES)[0], rtol=1e-6)
    informed = (estimate(hi, reference=own.var("run")).std for own in (single, lo))
    assert_allclose(*informed)
