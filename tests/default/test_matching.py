"""Levels on different grids, and levels that lack a few columns."""

import numpy as np
import pytest
import xarray as xr
from helpers import cov, default, warned
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import gaussian_filter, zoom
from support import hard_problems

import mrmf
from mrmf._data import read_design
from mrmf._default import Tables, standardise_level


def matched(hi, lo, nan_policy="raise"):
    """The coarse rows as the default carries them to the fine outputs."""
    design = read_design((hi, lo), None, nan_policy)
    match = standardise_level(Tables(design), 0, [1]).matches[1]
    return design.rows(1) @ match.matrix


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("cell_centres", [False, True])
def test_shapes_give_scipys_interpolation(rng, cell_centres, flat):
    lo = rng.standard_normal((40, 4, 6))
    fields = zoom(lo, (1, 2.5, 2.5), order=1, mode="nearest", grid_mode=cell_centres)
    hi = fields[:8] + 0.1 * rng.standard_normal(fields[:8].shape)
    given = [rows.reshape(len(rows), -1) if flat else rows for rows in (hi, lo)]
    assert_allclose(matched(*given), fields.reshape(40, -1), atol=1e-12)


def test_every_second_point_of_a_ring(rng):
    ring = gaussian_filter(rng.standard_normal((40, 24)), (0, 1.5), mode="wrap")
    expected = [np.interp(range(24), range(0, 24, 2), run[::2], period=24) for run in ring]
    assert_allclose(matched(ring[:20], ring[:, ::2]), expected)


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


def test_an_unrelated_grid_does_no_harm(rng):
    hi, lo = rng.standard_normal((10, 12, 12)), rng.standard_normal((99, 6, 6))
    ours, alone = (
        np.sum((c - np.eye(144)) ** 2) for c in (default(hi, lo), cov(hi.reshape(10, -1)))
    )
    assert ours < 0.4 * alone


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


def test_more_fine_runs_bring_the_chi_squared_down(rng):
    hi, lo = hard_problems.rough_field(rng, 4000)
    truth, inflation = cov(hi.reshape(4000, -1)), []
    for n in (10, 30, 100):
        fit, _ = warned(hi[:n], lo[: 31 * n])
        inflation.append(np.trace(np.linalg.solve(fit.covariance, truth)) / len(truth))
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
