"""Levels on different grids, and levels that lack a few columns."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from helpers import NO_RELATION, cov, default, warned
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from scipy.ndimage import gaussian_filter, zoom
from support import common, hard_problems

import mrmf
from mrmf._data import read_design
from mrmf._default import Tables, standardise_level


def matched(hi, lo, nan_policy="raise"):
    """The coarse rows as the default carries them to the fine outputs."""
    design = read_design((hi, lo), None, nan_policy)
    match = standardise_level(Tables(design), 0, [1]).matches[1]
    return design.rows(1) @ match.matrix


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize(("cell_centres", "order"), [(False, 1), (True, 1), (True, 3)])
def test_shapes_give_scipys_interpolation(rng, cell_centres, order, flat):
    lo = rng.standard_normal((40, 8, 12))
    fields = zoom(lo, (1, 2.5, 2.5), order=order, mode="reflect", grid_mode=cell_centres)
    hi = fields[:8] + 0.01 * rng.standard_normal(fields[:8].shape)
    given = [rows.reshape(len(rows), -1) if flat else rows for rows in (hi, lo)]
    assert_allclose(matched(*given), fields.reshape(40, -1), atol=1e-12 if order == 1 else 0.01)


def test_every_second_point_of_a_ring(rng):
    ring = gaussian_filter(rng.standard_normal((40, 24)), (0, 1.5), mode="wrap")
    closed = np.column_stack([ring[:, ::2], ring[:, 0]])
    spline = make_interp_spline(range(0, 25, 2), closed, 5, bc_type="periodic", axis=1)
    assert_allclose(matched(ring[:20], ring[:, ::2]), spline(range(24)), atol=1e-3)


def test_coordinates_may_be_uneven_falling_or_dates(rng):
    depth, days = np.array([90, 40, 15, 5, 0]), np.array([0, 3, 10])
    wanted = np.linspace(0, 90, 11), np.arange(11)
    values = rng.standard_normal((30, 5, 3))
    points = np.stack(np.meshgrid(*wanted, indexing="ij"), axis=-1)
    fields = np.array([RegularGridInterpolator((depth, days), run)(points) for run in values])

    def labelled(runs, depth, days):
        coords = {"depth": depth, "time": np.datetime64("2030-01-01", "ns") + days * 86_400 * 10**9}
        return xr.DataArray(runs, coords, ("run", "depth", "time"))

    hi, lo = labelled(fields[:6], *wanted), labelled(values, depth, days)
    expected = fields.reshape(30, -1)
    assert_allclose(matched(hi, lo.transpose("run", "time", "depth")), expected, atol=1e-12)
    both = [
        xr.Dataset({"u": t, "total": t.sum(("depth", "time")) * 0 + t[:, 0, 0]}) for t in (hi, lo)
    ]
    assert_allclose(matched(both[0], both[1][["total", "u"]])[:, :-1], expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:No run has a value")
def test_land_takes_no_part_in_an_interpolation(rng):
    level = rng.standard_normal((30, 1, 1))
    hi, lo = level[:8] * np.ones((8, 8)), level * np.ones((4, 4))
    hi[:, :2, :2], lo[:, 0, 0] = np.nan, np.nan
    assert_allclose(matched(hi, lo, "omit"), level[:, 0] * np.ones(60))


def test_missing_and_extra_columns_are_found(rng):
    power, fewer = hard_problems.missing_bins(rng, 200)
    assert_array_equal(np.delete(matched(power[:10], fewer), [7, 30, 31], axis=1), fewer)
    assert not matched(power[:10], fewer)[:, [7, 30, 31]].any()
    assert_array_equal(matched(fewer[:10], power), np.delete(power, [7, 30, 31], axis=1))


@pytest.mark.filterwarnings(f"ignore:{NO_RELATION}")
def test_an_unrelated_grid_does_no_harm(rng):
    hi, lo = rng.standard_normal((10, 12, 12)), rng.standard_normal((99, 6, 6))
    default_error, alone = (
        np.sum((c - np.eye(144)) ** 2) for c in (default(hi, lo), cov(hi.reshape(10, -1)))
    )
    assert default_error < 0.4 * alone


@pytest.mark.parametrize("n", [5, 10])
def test_a_raw_grid_is_as_good_as_an_interpolated_one(rng, n):
    hi, lo = hard_problems.rough_field(rng, 3000)
    smooth = zoom(lo, (1, 2, 2), order=1, mode="nearest", grid_mode=True)
    truth, errors = cov(hi.reshape(3000, -1)), []
    for rows in rng.permutation(3000).reshape(6, -1):
        estimates = [default(hi[rows[:n]], coarse[rows]) for coarse in (lo, smooth)]
        errors.append([np.sum((c - truth) ** 2) / np.sum(truth**2) for c in estimates])
    raw, interpolated = np.mean(errors, axis=0)
    assert raw < min(1.1 * interpolated, 0.3)


@pytest.mark.parametrize("are_chosen", [False, True])
@pytest.mark.parametrize("cells", [(24, 8), (14, 6)])
def test_the_small_variances_of_a_smooth_field_beat_the_fine_rows(rng, cells, are_chosen):
    example, trial_errors = mrmf.datasets.plume(cells), []
    errors = common.standardised_errors(example.covariance)
    for _ in range(3):
        hi, lo = example.draw((930, 930), rng)
        rows = mrmf.select(lo, 30, rng=rng) if are_chosen else None
        fit = warned(hi[:30] if rows is None else hi[rows], lo, rows=rows)[0]
        trial_errors.append([errors(c)[0] for c in (fit.covariance, cov(hi[:30].reshape(30, -1)))])
    default_error, alone = np.mean(trial_errors, axis=0)
    assert default_error < 0.55 * alone


def test_a_field_too_large_for_a_spline_is_interpolated_linearly(rng, monkeypatch):
    monkeypatch.setattr("mrmf._default.matching._MOST_WEIGHTS", 500)
    lo = rng.standard_normal((40, 4, 6))
    linear, cubic = (zoom(lo, (1, 2, 2), order=k, mode="reflect", grid_mode=True) for k in (1, 3))
    assert_allclose(matched(cubic[:8], lo), linear.reshape(40, -1), atol=1e-12)


def test_more_fine_runs_bring_the_chi_squared_down(rng):
    hi, lo = hard_problems.rough_field(rng, 4000)
    truth, inflation = cov(hi.reshape(4000, -1)), []
    for n in (10, 30, 100):
        fits = (warned(hi[start:][:n], lo[start:][: 31 * n])[0] for start in range(0, 900, 150))
        traces = [np.trace(np.linalg.solve(fit.covariance, truth)) for fit in fits]
        inflation.append(np.mean(traces) / len(truth))
    assert 3 > inflation[0] > inflation[2] > 1 > inflation[1] / 2


def test_the_precision_of_a_smooth_field_warns_and_that_of_a_white_one_does_not(rng, tmp_path):
    example = mrmf.datasets.plume((12, 6))
    mrmf.estimate(*example.draw((20, 600), 0)).save(tmp_path / "fit.npz")
    fit = mrmf.Fit.load(tmp_path / "fit.npz")
    with pytest.warns(mrmf.MRMFWarning, match="small variances may be far off"):
        assert np.vdot(fit.precision, example.covariance) > 3 * 144
    lo = rng.standard_normal((600, 60))
    fit = mrmf.estimate(lo[:20] + 0.3 * rng.standard_normal((20, 60)), lo)
    assert np.trace(fit.precision) * 1.09 < 1.5 * 60


@pytest.mark.parametrize(
    "points",
    [
        np.union1d(np.linspace(0, 1, 11), np.linspace(0.3, 0.7, 17)),  # some differ by rounding
        np.logspace(-30, 0, 20),
        np.append(np.linspace(0, 1, 19), np.inf),
        np.array([-np.inf, np.inf]),
    ],
)
def test_coordinates_that_have_no_spline_still_give_an_estimate(rng, points):
    wanted, z = np.linspace(0, 1, 41), rng.standard_normal((200, 2))

    def runs(t, count):
        patterns = [np.sin(3 * np.clip(t, 0, 1)) + 0.1, np.cos(np.clip(t, 0, 1))]
        return xr.DataArray(z[:count] @ patterns, {"t": t}, ("run", "t"))

    fit = warned(runs(wanted, 20), runs(points, 200))[0]
    assert_allclose(fit.std, runs(wanted, 200).std("run", ddof=1), rtol=0.05)


def test_a_long_coarse_level_needs_no_dense_spline(rng):
    lo = rng.standard_normal((30, 3000)).cumsum(axis=1)
    tracemalloc.start()
    interpolated = matched(lo[:8, 150::300], lo)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * lo.nbytes
    assert_allclose(interpolated, lo[:, 150::300], atol=3)
