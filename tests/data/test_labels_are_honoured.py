"""Labels are honoured, or the caller is told."""

import numpy as np
import pandas as pd
import pint
import polars as pl
import pytest
import xarray as xr
from dateutil.tz import tzoffset
from helpers import warned
from numpy.testing import assert_allclose
from scipy import sparse

import mrmf
from mrmf import MRMFWarning, estimate

EXAMPLE, NAMES = mrmf.datasets.gaussian(4, 0.05), list("abcd")
FINE, COARSE = EXAMPLE.draw((600, 600), 0)
HI, TRUTH = FINE[:20], pd.DataFrame(EXAMPLE.covariance, NAMES, NAMES)
INFORMED = estimate(HI, COARSE, reference=EXAMPLE.covariance)
TURNED = TRUTH.iloc[::-1, [2, 0, 3, 1]]
LATITUDES = np.linspace(-90, 90, 5, dtype="f4")


def by_site(rows):
    return xr.DataArray(rows, {"site": NAMES}, ("run", "site"))


def by_name(rows):
    return pd.DataFrame(rows, columns=NAMES)


@pytest.mark.parametrize("runs", [by_site, by_name])
@pytest.mark.parametrize(
    "reference",
    [
        TURNED,
        xr.DataArray(TURNED, dims=("site", "other")),
        xr.DataArray(TURNED, dims=("i", "j")).chunk(),
        pl.from_pandas(TRUTH.iloc[::-1, ::-1]),
        TRUTH.reindex(index=["z", *NAMES], columns=[*NAMES, "z"]),
        sparse.coo_array(EXAMPLE.covariance),
        EXAMPLE.covariance.astype(str).tolist(),
    ],
    ids=["pandas", "xarray", "lazy", "polars", "with more", "sparse", "text"],
)
def test_a_reference_is_matched_by_label(runs, reference):
    fit = estimate(runs(HI), runs(COARSE), reference=reference)
    assert_allclose(fit.covariance, INFORMED.covariance)


@pytest.mark.filterwarnings("ignore:Duplicate dimension")
def test_references_that_cannot_be_matched():
    twice = xr.DataArray(EXAMPLE.covariance, dims=("site", "site"))
    assert_allclose(estimate(by_site(HI), COARSE, reference=twice).std, INFORMED.std)
    for hi, reference in ((HI, TRUTH), (by_name(HI), TRUTH.rename(str.upper).T.rename(str.upper))):
        with pytest.warns(MRMFWarning, match="reference has the labels .* by position"):
            assert_allclose(estimate(hi, COARSE, reference=reference).std, INFORMED.std)
    with pytest.raises(ValueError, match="missing or infinite variance for 'd'"):
        estimate(by_name(HI), reference=TRUTH.iloc[:3, :3])


def globe(**coords):
    rng = np.random.default_rng(0)
    runs = (rng.standard_normal((200, 3)) @ rng.standard_normal((3, 25))).reshape(200, 5, 5)
    hi = runs[:40] + 0.3 * rng.standard_normal((40, 5, 5))
    return warned(xr.DataArray(hi, coords, ("run", "lat", "lon")), runs)[0]


def test_weights_go_along_their_own_dimension():
    fit = globe(lat=LATITUDES, lon=np.arange(5))
    cosines = np.cos(np.deg2rad(LATITUDES)) * [1, 2, 3, 4, 5]
    assert cosines.min() < 0  # at the poles, by rounding
    expected = fit.modes(2, np.maximum(cosines, 0)[:, None])
    for name in ("lat", "latitude"):
        weights = xr.DataArray(cosines, {name: LATITUDES.astype(float)})[::-1]
        assert_allclose(fit.modes(2, weights)[1], expected[1])
    for unmatched_fit, weights in (
        (fit, xr.DataArray(cosines, dims="latitude")),
        (globe(lat=LATITUDES, lon=LATITUDES), xr.DataArray(cosines, {"latitude": LATITUDES})),
        (globe(), xr.DataArray(cosines, {"lat": LATITUDES})),
    ):
        with pytest.warns(MRMFWarning, match="weights has the .* by position"):
            unmatched_fit.modes(1, weights)


def test_variances_in_any_labelled_form():
    fit = globe(lat=LATITUDES, lon=np.arange(5))
    field = fit.labelled(np.arange(1.0, 26).reshape(5, 5))
    for weights in (field.T.to_pandas(), field.T.to_series(), field.stack(cell=("lon", "lat"))):
        assert_allclose(fit.modes(1, weights)[0], fit.modes(1, field.to_numpy())[0])
    row = pl.from_pandas(by_name(COARSE)[NAMES[::-1]]).var()
    expected = estimate(HI, reference=COARSE.var(axis=0, ddof=1))
    assert_allclose(estimate(by_name(HI), reference=row).std, expected.std)


def test_a_window_that_tapers_to_nearly_zero():
    fit, window = globe(), np.geomspace(1, 1e-60, 25)
    variances, modes = fit.modes(2, window)
    modes = modes.reshape(2, -1)
    assert_allclose((modes * window) @ fit.covariance, variances[:, None] * modes, atol=1e-8)
    assert_allclose((modes * window) @ modes.T, np.eye(2), atol=1e-8)


def test_index_labels_that_contradict_rows():
    rows = np.arange(10, 600, 30)
    hi, lo = by_name(FINE).iloc[rows], by_name(COARSE)
    for fine in (hi, hi.reset_index(drop=True), hi.rename(lambda row: f"job {row}x")):
        assert estimate(fine, lo, rows=rows).sizes == (20, 600)
    texts = warned(hi, lo.drop(500), rows=rows)[1]
    assert "contradicts 3 index labels: it pairs run 520 of level 0 (hi) with run 521" in texts[0]


def test_rounds_of_sample_keep_their_names_when_joined():
    def made(order, rows):
        def model(x):
            return {name: x[:, NAMES.index(name)] for name in order}

        return mrmf.sample([model], rows, [len(rows)], n_jobs=1)[0]

    rounds, lo = [made("abcd", HI[:8]), made("badc", HI[8:])], made("dcba", COARSE)
    for hi in (np.concatenate(rounds), np.vstack(rounds), np.append(*rounds, axis=0)):
        fit = estimate(hi, lo)
        assert fit.names == tuple(NAMES)
        assert_allclose(fit.covariance, estimate(HI, COARSE).covariance)
    assert getattr(np.hstack([rounds[0]] * 2), "output_names", None) is None
    assert "no names for its outputs" in warned(np.array(rounds[0]), lo)[1][0]


def test_select_and_estimate_count_the_same_dimension_or_warn():
    lo = xr.DataArray(COARSE.T, dims=("frequency", "scenario"))
    with pytest.warns(MRMFWarning, match="'scenario' is longer.*run_dim="):
        mrmf.select(lo, 3)
    rows = mrmf.select(lo, 20, rng=0, run_dim="scenario")
    hi = xr.DataArray(FINE[rows].T, dims=lo.dims)
    assert "select would count level 1 (lo) along 'frequency'" in warned(hi, lo, rows=rows)[1][0]
    assert estimate(hi, lo, rows=rows, run_dim="scenario").sizes == (20, 600)


def test_runs_chosen_from_two_dimensions():
    dims, coords = ("year", "member"), {"year": range(30), "member": range(20), "site": NAMES}
    every, lo = (xr.DataArray(runs.reshape(30, 20, 4), coords) for runs in (FINE, COARSE))
    rows = mrmf.select(lo, 20, rng=0, run_dim=dims)
    points = dict(zip(dims, (xr.Variable("job", i) for i in np.divmod(rows, 20)), strict=True))
    expected = estimate(FINE[rows], COARSE, rows=rows).covariance
    for hi in (every.stack(run=dims).isel(run=rows), every.isel(points)):
        assert_allclose(estimate(hi, lo, rows=rows, run_dim=dims).covariance, expected)

    bounded = every.to_dataset(name="u").assign(year_bnds=(("year", "end"), np.ones((30, 2))))
    assert estimate(bounded, run_dim=dims).std.shape == (4,)


def test_coordinates_with_a_time_zone_or_an_index_of_their_own(tmp_path):
    times = pd.date_range("2000", periods=4, tz="Europe/Paris")
    hi = xr.DataArray(HI, {"time": times}, ("run", "time"))
    estimate(hi, reference=hi.var("run")[::-1]).save(tmp_path / "fit.npz")
    fit = mrmf.Fit.load(tmp_path / "fit.npz")
    assert_allclose(fit.std, estimate(HI, reference=HI.var(axis=0)).std)
    assert list(map(str, fit.labelled(fit.std).get_index("time"))) == list(map(str, times))

    hi = hi.assign_coords(time=times.tz_convert(tzoffset("unnamed", 3600)))
    assert_allclose(estimate(hi, reference=hi.var("run")).std, fit.std)

    if hasattr(getattr(xr, "indexes", None), "NDPointIndex"):
        mesh = by_site(HI).assign_coords(x=("site", np.arange(4.0)), y=("site", np.ones(4)))
        assert estimate(mesh.set_xindex(("x", "y"), xr.indexes.NDPointIndex)).names == tuple(NAMES)


def test_quantities_take_the_units_of_the_fine_runs():
    units = pint.UnitRegistry()
    lo = [row * units.m if i % 2 else 1000 * row * units.mm for i, row in enumerate(COARSE)]
    fit = estimate(100 * HI * units.cm, lo, reference=EXAMPLE.covariance * units.m**2)
    assert_allclose(fit.std, 100 * INFORMED.std)
    assert_allclose(fit.log_likelihood(HI * units.m), fit.log_likelihood(100 * HI))
    with pytest.raises(ValueError, match="rows is in second, but the fit is in centimeter"):
        fit.log_likelihood(HI * units.s)
    with pytest.raises(ValueError, match="reference is in meter, but .* square of meter"):
        estimate(HI * units.m, reference=INFORMED.std * units.m)
    assert estimate({"a": HI[:, 0] * units.m, "b": HI[:, 1] * units.s}).sizes == (20,)


@pytest.mark.parametrize(
    ("call", "cure"),
    [
        (lambda: INFORMED.simulate(10**12), "in batches"),
        (lambda: INFORMED.simulate(10**12, gaussian=False), "in batches"),
        (lambda: INFORMED.draws(10**12), "in batches"),
        (lambda: mrmf.calibrate(FINE, COARSE, sizes=(20, 10**12)), "fewer runs"),
        (lambda: estimate(np.tile(HI, 2501), reference=sparse.eye(10_004)), "10,000.*diagonal"),
    ],
)
def test_an_oversize_request_is_refused_with_its_cure(call, cure):
    with pytest.raises(ValueError, match=cure):
        call()


def test_units_that_do_not_convert_are_just_other_units():
    quantity, others = pint.UnitRegistry().Quantity, pint.UnitRegistry()
    others.define("widget = 3 * meter")
    for hi, lo in [
        (quantity(HI, "degC"), quantity(COARSE, "delta_degC")),
        (quantity(HI, "delta_degC"), quantity(COARSE, "degF")),
        (others.Quantity(HI, "widget"), quantity(COARSE, "m")),
    ]:
        assert_allclose(estimate(hi, lo).std, estimate(HI, COARSE).std)
    with pytest.raises(ValueError, match="others cannot be"):
        estimate([quantity(run, "degC" if i else "delta_degC") for i, run in enumerate(HI)])
