"""Modes: their weights, their units and their error bars."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from eofs.standard import Eof
from helpers import warned
from numpy.testing import assert_allclose

import mrmf
from mrmf import Fit, estimate

HI, LO = mrmf.datasets.plume((16, 8)).draw((30, 300), 0)
FIT = estimate(HI, LO)  # wide enough for the iterative solver
AREAS = np.cos(np.linspace(-1.4, 1.4, 16))[:, None]


@pytest.mark.parametrize("kind", ["matrix", "rows"])
def test_weighted_modes_are_those_of_eofs(kind):
    fit = (
        warned(HI, LO, method="high-fidelity")[0]
        if kind == "rows"
        else Fit(covariances=[np.cov(HI.reshape(30, -1).T)])
    )
    weights = AREAS if kind == "rows" else np.repeat(AREAS, 16)
    variances, modes = fit.modes(4, weights=weights)
    eofs_solver = Eof(HI, weights=np.sqrt(AREAS))
    assert_allclose(variances, eofs_solver.eigenvalues(4))
    overlaps = np.sum(
        modes.reshape(4, 16, 16) * np.sqrt(AREAS) * eofs_solver.eofs(neofs=4), axis=(1, 2)
    )
    assert_allclose(np.abs(overlaps), 1)


def test_inverse_variances_give_the_modes_of_the_correlations():
    hi = HI.copy()
    hi[:, 0, 0], hi[:, 0, 1] = 3, np.nan
    fit = warned(hi, LO, nan_policy="omit")[0]
    with np.errstate(divide="ignore"):
        variances, modes = fit.modes(3, weights=1 / fit.std**2)
    std = fit.std.ravel()[2:]
    correlations = fit.covariance[2:, 2:] / np.outer(std, std)
    assert_allclose(variances, np.linalg.eigvalsh(correlations)[:-4:-1])
    assert (modes[:, 0, 0] == 0).all()
    assert np.isnan(modes[:, 0, 1]).all()


def test_an_output_with_no_weight_follows_the_others():
    weights = np.ones(256)
    weights[100:120] = 0
    variances, modes = FIT.modes(2, weights=weights)
    modes = modes.reshape(2, -1)
    assert_allclose(modes * weights @ FIT.covariance, variances[:, None] * modes, atol=1e-8)
    assert_allclose(modes * weights @ modes.T, np.eye(2), atol=1e-10)


def test_labelled_weights_are_matched_by_their_labels():
    hi = xr.DataArray(HI, dims=("run", "lat", "lon"), coords={"lat": np.arange(16)})
    areas = xr.DataArray(AREAS[:, 0], coords={"lat": hi.lat}).roll(lat=3, roll_coords=True)
    for data in (hi, hi.to_dataset(name="t")):
        fit = estimate(data, LO)
        assert_allclose(fit.modes(2, weights=areas)[0], fit.modes(2, np.repeat(AREAS, 16))[0])
    fit = estimate(pd.DataFrame(HI[:, 8, 7:9], columns=["a", "b"]))
    assert_allclose(fit.modes(1, pd.Series({"b": 2, "a": 1}))[1], fit.modes(1, [1, 2])[1])


@pytest.mark.parametrize(
    ("weights", "message"),
    [(np.ones(5), "one for each output"), (-AREAS, "negative"), (0, "only 0 outputs")],
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        FIT.modes(1, weights=weights)


@pytest.mark.parametrize("unit", [1e-15, 1e-60, 1e60])
def test_modes_do_not_depend_on_the_unit(rng, unit):
    lo = rng.standard_normal((60, 300))
    fit = estimate(unit * (lo[:20] + 0.3 * rng.standard_normal((20, 300))), unit * lo)
    assert_allclose(fit.modes(8)[0], np.linalg.eigvalsh(fit.covariance)[:-9:-1], rtol=1e-8)


def test_the_draws_of_a_dipole_keep_its_sign(rng, tmp_path):
    dipole = np.array([2, 1, 0, -1, -2]) / 10**0.5
    runs = 4 * rng.standard_normal((300, 1)) * dipole + 0.1 * rng.standard_normal((300, 5))
    fit = estimate(runs[:30], runs + 0.1 * rng.standard_normal(runs.shape))
    (low, high), mode = fit.interval(lambda f: f.modes(1)[1][0]), fit.modes(1)[1][0]
    assert (high - low).max() < 0.05
    assert ((low < mode) & (mode < high)).all()
    for draw in fit.draws(8, rng=0):
        draw.save(tmp_path / "draw.npz")
        assert Fit.load(tmp_path / "draw.npz").modes(1)[1][0] @ mode > 0.99


def test_the_interval_of_the_largest_of_equal_variances_reaches_the_truth():
    covered = []
    for seed in range(6):
        lo, noise = np.random.default_rng(seed).standard_normal((2, 600, 30))
        fit = estimate(lo[:20] + 0.1 * noise[:20], lo)
        with pytest.warns(mrmf.MRMFWarning, match="biases"):
            low, high = fit.interval(lambda f: f.modes(1)[0][0])
        covered.append(0.3 < low < 1.01 < high)
    assert sum(covered) >= 5


def test_equal_eigenvalues_still_give_every_mode_that_is_asked_for():
    for d in range(3, 60):
        variances, modes = Fit(covariances=[np.cov(np.tile(np.eye(d), 3))]).modes(k := 1 + d % 2)
        assert_allclose(variances, np.full(k, 3 / (3 * d - 1)))
        assert_allclose(modes @ modes.T, np.eye(k), atol=1e-12)
