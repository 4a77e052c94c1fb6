"""Nothing stored is lost, or served for another model."""

import shutil
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sampled import INPUTS, Counting, failed_rows, sample

from mrmf import MRMFWarning


def scaled(x, factor):
    return factor * x


def made(factor):
    return lambda x: factor * x


class Solver:
    def __init__(self, factor):
        self.options = {"factor": factor}

    def run(self, x):
        return self.options["factor"] * x


LINEUPS = {
    "functions": [np.sin, np.cos, np.tan],
    "lambdas": [lambda x: x, lambda x: 2 * x, lambda x: 3 * x],
    "partials": [partial(scaled, factor=factor) for factor in (1, 2, 3)],
    "closures": [made(factor) for factor in (1, 2, 3)],
    "methods": [Solver(factor).run for factor in (1, 2, 3)],
}


@pytest.mark.parametrize("kind", LINEUPS)
@pytest.mark.parametrize("retry_failed", [False, True])
def test_models_that_move_are_refused(kind, retry_failed, tmp_path):
    fine, mid, coarse = LINEUPS[kind]
    sample([fine, mid, coarse], [3, 5, 0], checkpoint=tmp_path)
    for models in ([fine, coarse], [mid, fine], [mid]):
        with pytest.raises(ValueError, match="order of the models"):
            sample(models, [5] * len(models), checkpoint=tmp_path, retry_failed=retry_failed)
    assert_array_equal(sample([fine, mid], [3, 9], checkpoint=tmp_path)[1], mid(INPUTS[:9]))


def test_a_mended_model_is_accepted_and_a_retry_loses_nothing(tmp_path):
    def broken(x):
        return np.where(np.isin(x[:, :1], [1, 9]), np.nan, 2 * x)

    assert failed_rows([broken], [200], "retry_failed=True", checkpoint=tmp_path) == [1, 9]
    before, mended = {path: path.read_bytes() for path in tmp_path.glob("level*")}, Counting()
    for retry_failed in (True, False):
        (rows,) = sample([mended], [200], checkpoint=tmp_path, retry_failed=retry_failed)
        assert_array_equal(rows, 2 * INPUTS)
    assert mended.seen == [1, 9]
    assert all(path.read_bytes() == content for path, content in before.items())


def test_format_version_2_still_opens(tmp_path):
    """The stored folder is never regenerated. Its model named its outputs, and failed on row 1."""
    shutil.copytree(
        Path(__file__).parents[1] / "stored/checkpoint-v2", tmp_path, dirs_exist_ok=True
    )
    with pytest.warns(MRMFWarning) as caught:
        (rows,) = sample([Counting()], [3], checkpoint=tmp_path)
    assert "at row 1, was: RuntimeError" in str(caught[-1].message)
    assert_array_equal(rows[::2], 2 * INPUTS[:3:2])
    assert rows.output_names == ("a", "b")


@pytest.mark.parametrize("last", [19, 60])
def test_an_outage_stops_early_and_is_not_stored(tmp_path, last):
    state = {"calls": 0, "limit": 10**6}

    def model(x):
        state["calls"] += 1
        if state["calls"] > state["limit"]:
            raise OSError("licence server down")
        return 2 * x

    sample([model], [20], checkpoint=tmp_path, vectorized=False)
    state["limit"] = last
    with pytest.raises(ValueError, match="outage.*licence server down"):
        sample([model], [200], checkpoint=tmp_path, vectorized=False)
    assert state["calls"] < last + 25
    state["limit"] = 10**6
    assert_array_equal(sample([model], [200], checkpoint=tmp_path, vectorized=False)[0], 2 * INPUTS)
    state.update(calls=0, limit=50)  # with no checkpoint, the runs so far are returned
    assert len(failed_rows([model], [200], "outage", vectorized=False)) == 150


def test_a_slow_model_is_stored_as_it_goes(tmp_path, monkeypatch):
    """On a clock on which each run takes 0.4 s."""
    seen, clock = [], [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def model(inputs):
        for x in inputs:
            if len(seen) == 45 and clock[0]:
                raise KeyboardInterrupt
            clock[0] += 0.4
            seen.append(x[0])
        return 2 * inputs

    with pytest.raises(KeyboardInterrupt):
        sample([model], [200], checkpoint=tmp_path)
    seen.append(-1)
    assert_array_equal(sample([model], [200], checkpoint=tmp_path)[0], 2 * INPUTS)
    assert len(seen) - 201 <= 2


def test_a_model_whose_time_goes_on_each_call_still_gets_batches(monkeypatch):
    calls = []
    monkeypatch.setattr(time, "perf_counter", lambda: 5.0 * len(calls))
    sample([lambda x: calls.append(1) or x], [5000], np.arange(5000.0)[:, None])
    assert len(calls) < 80
