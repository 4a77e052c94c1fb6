import dataclasses
import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import warned
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf import Fit, datasets, estimate
from mrmf._base.storage import read_archive, write_archive
from mrmf._fit import archive

EXAMPLE, STORED = datasets.gaussian(2, [0.05, 0.2]), Path(__file__).parents[1] / "stored"
HI, MID, LO = EXAMPLE.draw((20, 50, 200), 0)
DATED = pd.MultiIndex.from_product([["T"], pd.date_range("2030", periods=2, tz="UTC")])


def ocean():
    hi, lo = datasets.plume((6, 3)).draw((20, 60), 0)
    coords = {"basin": list("abcdef"), "day": pd.date_range("2030", periods=6)}
    hi = xr.DataArray(hi, coords, ("run", *coords), "salt").where(~np.tri(6, k=-5, dtype=bool))
    return warned(hi, lo, nan_policy="omit")[0]


def calibrated():
    pilot = EXAMPLE.draw((500, 0, 500), 0)[::2]
    calibration = mrmf.calibrate(*pilot, sizes=(20, 200), rng=0, penalties=[1], trials=2)
    return estimate(HI, LO, calibration=calibration)


MATRICES = [{0: np.cov(HI.T), 1: np.cov(MID[:20].T)}, {1: np.cov(MID[20:].T)}]
GAUSSIAN = mrmf.NoiseModel.from_covariance(
    np.cov(np.hstack([HI, MID[:20]]).T), {(0, 1): 20, (1,): 30}
)
FITS = {
    "dated": lambda: estimate(*(pd.DataFrame(rows, columns=DATED) for rows in (HI, MID, LO))),
    "odd names": lambda: estimate({datetime.date(2030, 1, 1): HI[:, 0], 1.5: HI[:, 1]}, LO),
    "groups": lambda: estimate(groups=[{0: HI[:5]}, {0: HI[5:], 1: LO[5:20]}, {1: LO[20:]}]),
    "ocean": ocean,
    "calibrated": calibrated,
    "solved": lambda: mrmf.solve(estimate(HI, LO).regression),
    "combined": lambda: mrmf.combine(MATRICES, [20, 30]),
    "closed form": lambda: mrmf.solve(mrmf.Regression(MATRICES, GAUSSIAN)),
    "rival": lambda: estimate(HI, LO, method="lemf"),
    "draw": lambda: ocean().draws(1, 0)[0],
}


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_fit_is_the_same(kind, tmp_path):
    fit = FITS[kind]()
    fit.save(tmp_path / "no-suffix")
    loaded = Fit.load(tmp_path / "no-suffix")
    assert [path.name for path in tmp_path.iterdir()] == ["no-suffix"]
    assert str(loaded) == str(fit)
    for name in ("names", "groups", "status", "iterations", "gain", "penalty", "evaluations"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert_array_equal(loaded.mean, fit.mean)
    for reloaded, saved in zip(loaded.covariances, fit.covariances, strict=True):
        assert_array_equal(reloaded, saved)
    if kind not in ("rival", "draw"):
        assert_array_equal(*(one.interval(lambda f: f.std) for one in (loaded, fit)))
    if kind == "ocean":
        xr.testing.assert_identical(*(one.labelled(one.std) for one in (loaded, fit)))


def opened(name):
    """A stored fit, which is never regenerated, once it is seen to give what it then gave."""
    fit, (std, *bars) = Fit.load(STORED / f"{name}.npz"), np.load(STORED / f"{name}-std.npy")
    assert_allclose(fit.std, std, rtol=1e-6)
    if bars:  # two sets of 200 Gaussian draws move an end by 5% of the width, and skewed ones more
        moves = np.abs(np.subtract(fit.interval(lambda f: f.std), bars)) / (bars[1] - bars[0])
        assert np.nanmean(moves) < 0.12
    return fit


@pytest.mark.parametrize("kind", ["ocean", "calibrated", "dated"])
def test_format_version_1_still_opens(kind):
    fit = opened(f"fit-v1-{kind}")
    assert fit.names == FITS[kind]().names
    assert (fit.effective_runs is None) == (kind == "calibrated")


def test_format_version_2_still_opens():
    opened("fit-v2-ocean")
    with pytest.warns(mrmf.MRMFWarning) as caught:
        fit = opened("fit-v2-unchecked")
    assert "no fine run has checked" in str(caught[0].message)
    with pytest.warns(mrmf.MRMFWarning, match="small variances"):
        assert fit.precision.shape == (2, 2)


@pytest.mark.parametrize("kind", ["ocean", "chosen", "large", "draw"])
def test_format_version_3_still_opens(kind):
    fit = opened(f"fit-v3-{kind}")
    assert np.isfinite(fit.simulate(2, gaussian=False)[:, np.isfinite(fit.std)]).all()


@pytest.mark.parametrize("kind", ["ocean", "combined", "closed-form"])
def test_format_version_4_still_opens(kind):
    fit = opened(f"fit-v4-{kind}")
    assert fit.evaluations["gradient"] == len(fit.history)
    assert Fit.load(STORED / "fit-v3-ocean.npz").evaluations == {}


@pytest.mark.parametrize("kind", ["ocean", "draw"])
def test_format_version_5_still_opens(kind):
    fit = opened(f"fit-v5-{kind}")
    assert np.isfinite(fit.simulate(2, gaussian=False)[:, np.isfinite(fit.std)]).all()


def test_format_version_6_still_opens():
    opened("fit-v6-ocean")
    with pytest.warns(mrmf.MRMFWarning, match="hardly more fine runs than outputs"):
        opened("fit-v6-combined")


def test_the_schema_leaves_out_nothing_but_the_regression():
    for record, names in [(Fit, archive.FIT), *archive.RECORDS.values()]:
        attributes = {field.name for field in dataclasses.fields(record)} - {"regression"}
        assert sorted(names.values()) == sorted(attributes)


def test_a_new_file_has_the_names_of_the_stored_one(tmp_path):
    def names(node):
        if isinstance(node, dict):
            return set(node) | names(list(node.values()))
        return set().union(*map(names, node)) if isinstance(node, list) else set()

    ocean().save(tmp_path / "fit.npz")
    paths = tmp_path / "fit.npz", STORED / f"fit-v{archive.VERSION}-ocean.npz"
    new, old = (json.loads(np.load(path)["tree"].tobytes()) for path in paths)
    assert names(new) == names(old)
    assert dict(new[1]).keys() == dict(old[1]).keys()


def test_a_label_that_cannot_be_kept_warns(tmp_path):
    fit = estimate(pd.DataFrame(HI, columns=pd.interval_range(0, 2)))
    with pytest.warns(mrmf.MRMFWarning, match="Interval are saved as text"):
        fit.save(tmp_path / "fit.npz")
    assert Fit.load(tmp_path / "fit.npz").names == ("(0, 1]", "(1, 2]")


def test_damaged_newer_and_misplaced_files(tmp_path):
    path, fit = tmp_path / "fit.npz", estimate(HI, LO)
    fit.save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    for content in (b"", whole[:-100], whole[:900] + bytes([whole[900] ^ 1]) + whole[901:]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="fit.npz.*damaged"):
            Fit.load(path)
    for change, message in [
        ({"version": 99}, "Upgrade"),
        ({"tree": arrays["tree"][:-9]}, "damaged"),
        ({"array0": np.eye(3)}, "damaged"),
        ({"array0": np.nan * np.eye(2)}, "damaged"),
        ({"array1": np.array([print])}, "damaged"),
    ]:
        np.savez(path, **{**arrays, **change})
        with pytest.raises(ValueError, match=message):
            Fit.load(path)
    with pytest.raises(FileNotFoundError, match=r"missing/fit.npz'$"):
        fit.save(tmp_path / "missing" / "fit.npz")


def test_a_header_that_ends_an_array_early_is_caught_by_the_checksum(tmp_path):
    """NumPy would read this array from 16 bytes too early, and stop short of the checksum."""
    write_archive(path := tmp_path / "fit.npz", "fit", 1, {"rows": np.ones((100, 100))})
    raw = bytearray(path.read_bytes())
    raw[raw.rindex(b"\x93NUMPY") + 8] ^= 16
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="damaged"):
        read_archive(path, "fit", 1, "")
