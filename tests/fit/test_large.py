"""Large fields, whose rows are held as a product and never formed."""

import io
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import warned
from numpy.testing import assert_allclose, assert_array_equal

import mrmf
from mrmf._base import low_rank, progress

HI, LO = mrmf.datasets.plume((20, 10)).draw((20, 300), 0)


def results(fit):
    vector = np.linspace(0, 1, fit.std.size)
    runs = fit.simulate(4, rng=0, gaussian=False)
    return fit.mean, fit.std, fit.covariance, fit.modes(3)[0], fit.operator @ vector, runs


@pytest.mark.filterwarnings("ignore:Some outputs have one sign")
@pytest.mark.parametrize("coarse", ["grid", "same grid", "chain", "none"])
def test_a_product_gives_the_answers_of_the_formed_rows(coarse, monkeypatch, tmp_path):
    fine = mrmf.datasets.plume((20, 10)).draw((300, 300), 0)[0]
    hi = HI.copy()
    hi[:, 0, 0] = 1
    levels = {"grid": [LO], "same grid": [fine**1.1], "chain": [LO[:99], LO[:, ::2]], "none": []}
    formed = warned(hi, *levels[coarse])[0]
    monkeypatch.setattr(low_rank, "_LARGEST_FORMED", 0)
    monkeypatch.setattr(low_rank, "_BLOCK", 5000)
    fit = warned(hi, *levels[coarse])[0]
    assert isinstance(fit._covariances[0].rows, low_rank.Product)
    fit.save(tmp_path / "fit.npz")
    loaded = mrmf.Fit.load(tmp_path / "fit.npz")
    for actual, reloaded, expected in zip(*map(results, (fit, loaded, formed)), strict=True):
        share = 1e-4 if actual.ndim == 3 else 1e-5  # easing a run off its bound magnifies rounding
        assert_allclose(actual, expected, atol=share * np.abs(expected).max())
        assert_array_equal(actual, reloaded)


def test_the_memory_and_the_file_stay_within_a_few_times_the_data(rng, tmp_path):
    hi, lo = mrmf.datasets.plume((160, 16)).draw((40, 400), 0)
    hi, lo = (rows + 1e-3 * rng.standard_normal(rows.shape) for rows in (hi, lo))
    tracemalloc.start()
    fit = mrmf.estimate(hi, lo)
    assert fit.modes(2)[0][0] < np.sum(fit.std**2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    fit.save(tmp_path / "fit.npz")
    assert peak < 10 * (hi.nbytes + lo.nbytes)
    assert (tmp_path / "fit.npz").stat().st_size < 5 * (hi.nbytes + lo.nbytes)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_bars_go_only_to_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    fit = mrmf.estimate(HI, LO)
    fit.modes(1)
    fit.draws(2)
    mrmf.sample([np.sin], np.ones((3, 2)), [3], n_jobs=1)
    shown = [word in stream.getvalue() for word in ("estimate", "modes", "draws", "run/s")]
    assert shown == [is_terminal] * 4


@pytest.mark.usefixtures("fewer_draws")
def test_draws_that_are_too_large_to_keep_give_the_same_interval_in_little_memory(monkeypatch):
    hi, lo = mrmf.datasets.plume((160, 16)).draw((40, 400), 0)
    monkeypatch.setattr("mrmf._fit.intervals._KEPT_BYTES", 0)
    tracemalloc.start()
    mrmf.estimate(hi, lo).interval(lambda f: f.std)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * (hi.nbytes + lo.nbytes)
    anew = mrmf.estimate(HI, LO).interval(lambda f: f.mean)
    monkeypatch.setattr("mrmf._fit.intervals._KEPT_BYTES", 2**27)
    assert_array_equal(anew, mrmf.estimate(HI, LO).interval(lambda f: f.mean))
