"""Nothing stored is lost, or served for another model."""

import shutil
import subprocess
import sys
import time
import warnings
from functools import partial, reduce
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lineups import Logging, lineups
from numpy.testing import assert_array_equal
from released import CASES
from sampled import INPUTS, Counting, failed_rows, sample

from mrmf import MRMFWarning
from mrmf._base.handles import core

STORED = Path(__file__).parents[1] / "stored"


def defined(source):
    exec(source, scope := {})
    return scope["model"]


@pytest.mark.parametrize("kind", lineups())
@pytest.mark.parametrize("retry_failed", [False, True])
def test_models_that_move_are_refused(kind, retry_failed, tmp_path):
    fine, mid, coarse = lineups()[kind]
    sample([fine, mid, coarse], [3, 5, 0], checkpoint=tmp_path)
    for models in ([fine, coarse], [mid, fine], [mid], lineups()[kind][1::-1]):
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


def test_a_model_that_counts_its_calls_is_not_taken_for_another(tmp_path):
    models = [Logging(1), Logging(2)]
    for sizes in ([2, 4], [4, 8], [8, 8]):
        sample(models, sizes, checkpoint=tmp_path)
    assert_array_equal(sample([Logging(1), Logging(2)], [9, 9], checkpoint=tmp_path)[0], INPUTS[:9])


@pytest.mark.parametrize(
    "source",
    [
        "class M:\n def __call__(self, x): return %d * x\nmodel = M()",
        "class M:\n def run(self, x, *, n=%d): return n * x\nmodel = M().run",
        "def model(x, n=(1, %d)): return n[1] * x",
        "import numpy\n@numpy.errstate(all='ignore')\ndef model(x): return %d * x",
        "def logged(f): return lambda x: f(x)\n@logged\ndef model(x): return %d * x",
    ],
)
def test_an_edit_gets_one_warning(source, tmp_path):
    for _ in range(2):
        sample([defined(source % 1)], [3], checkpoint=tmp_path)
    with pytest.warns(MRMFWarning, match="edited"):
        sample([defined(source % 2)], [3], checkpoint=tmp_path)
    sample([defined(source % 2)], [3], checkpoint=tmp_path)


def test_a_model_that_has_not_yet_run_is_not_taken_for_one_that_has(tmp_path):
    fine, coarse = Counting(), Counting()
    sample([fine], [3], checkpoint=tmp_path)
    sample([fine, coarse], [3, 5], checkpoint=tmp_path)
    assert (len(fine.seen), len(coarse.seen)) == (3, 5)


def test_models_are_recognised_in_another_process(tmp_path):
    code = """
import sys
from lineups import lineups
from sampled import sample
for kind, models in lineups().items():
    sample(models[:2], [3, 5], checkpoint=f"{sys.argv[1]}/{kind}")
"""
    subprocess.run([sys.executable, "-Bc", code, tmp_path], cwd=Path(__file__).parent, check=True)
    for kind, (fine, coarse, _) in lineups().items():
        with pytest.raises(ValueError, match="changed places"):
            sample([coarse, fine], [5, 5], checkpoint=tmp_path / kind)
        sample([fine, coarse], [5, 5], checkpoint=tmp_path / kind)


@pytest.mark.parametrize(
    "held",
    [
        pa.array(["a", "b"]),
        pd.DataFrame({"chunks": [1, 2], "mesh": ["tri", "quad"]}),
        pl.LazyFrame({"a": [1]}),
        da.ones(3).map_blocks(lambda block: 1 / 0, dtype=float),
        type("Options", (dict,), {"__getattr__": dict.__getitem__})(),
        (number for number in range(3)),
        reduce(lambda inner, _: [inner], range(20_000), []),
    ],
    ids=["arrow", "frame", "lazy frame", "dask", "dict of attributes", "iterator", "deep"],
)
def test_a_model_may_hold_anything(held, tmp_path):
    for size in (3, 5):
        (runs,) = sample([partial(lambda x, held: x, held=held)], [size], checkpoint=tmp_path)
    assert_array_equal(runs, INPUTS[:5])


def test_a_changed_argument_is_an_edit_and_a_log_is_not(tmp_path):
    def model(x, table, log):
        log.append(len(x))
        return x

    table, log = pd.DataFrame({"a": [1.0]}), []
    for size in (3, 5):
        sample([partial(model, table=table, log=log)], [size], checkpoint=tmp_path)
    with pytest.warns(MRMFWarning, match="edited"):
        sample([partial(model, table=2 * table, log=log)], [5], checkpoint=tmp_path)


# The sets whose models a version's digests do not tell apart, or not as they are read today.
UNTOLD = {
    2: ("slots", "lists and counters", "configurations", "series", "options", "wrappers"),
    3: ("options",),
}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", lineups())
def test_the_models_of_earlier_versions_are_recognised(version, kind, tmp_path):
    sample(lineups()[kind][:2], [3, 5], checkpoint=tmp_path)
    shutil.copy(STORED / f"checkpoint-v{version}-models" / f"{kind}.npz", tmp_path / "models.npz")
    fine, coarse, _ = lineups()[kind]
    if sys.version_info >= (3, 12):  # which gives a lambda within a comprehension another name
        warnings.filterwarnings("ignore", ".*has runs of '.*<listcomp>")
    if sys.version_info[:2] == (3, 11) and kind not in UNTOLD[version]:
        for models in ([coarse, fine], [coarse]):
            with pytest.raises(ValueError, match="changed places"):
                sample(models, [5] * len(models), checkpoint=tmp_path)
    sample([fine], [4], checkpoint=tmp_path)
    sample([fine, coarse], [5, 5], checkpoint=tmp_path)
    with pytest.raises(ValueError, match="changed places"):
        sample([coarse, fine], [5, 5], checkpoint=tmp_path)


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="The stored bytecode is of 3.11.")
@pytest.mark.parametrize("version", [2, 3])
def test_an_edit_since_an_earlier_version_gets_its_warning(version, tmp_path):
    sample(lineups()["partials"][:2], [3, 5], checkpoint=tmp_path)
    shutil.copy(STORED / f"checkpoint-v{version}-models/partials.npz", tmp_path / "models.npz")
    edited = defined("def scaled(x, factor): return factor + x\nmodel = scaled")
    with pytest.warns(MRMFWarning, match="edited"):
        sample([partial(edited, factor=1)], [3], checkpoint=tmp_path)


def test_version_1_named_a_wrapper_after_its_function(tmp_path):
    class Wrapper(Counting):
        func = Counting()

    sample([Counting()], [3], checkpoint=tmp_path)
    (tmp_path / "models.npz").unlink()
    for path in tmp_path.iterdir():
        old = {
            key: array for key, array in np.load(path).items() if key not in ("names", "batched")
        }
        np.savez(path, **old | {"version": 1})
    sample([model := Wrapper()], [4], checkpoint=tmp_path)
    assert model.seen == [3]


def test_format_version_4_still_opens(tmp_path):
    """The stored folder is never regenerated."""
    shutil.copytree(STORED / "checkpoint-v4", tmp_path, dirs_exist_ok=True)
    (field, inputs), options = CASES["field"], {"vectorized": False, "checkpoint": tmp_path}
    with pytest.raises(ValueError, match="changed places"):
        sample([np.sin, field], [1, 2], inputs, **options)
    fields, sines = sample([field, np.sin], [1, 2], inputs, **options)
    assert_array_equal(fields[0], field(inputs[0]))
    assert core(fields).sizes == {None: {"y": 3, "x": 2}} and np.allclose(sines, np.sin(inputs[:2]))
    assert len(list(tmp_path.glob("level*"))) == 3


def test_format_version_3_still_opens(tmp_path):
    """The stored folder is never regenerated. Its model gave a field with one cell of land."""
    shutil.copytree(STORED / "checkpoint-v3", tmp_path, dirs_exist_ok=True)
    inputs = [(0.5, 2**62 + row, "tri") for row in range(3)]
    (runs,) = sample([Counting()], [3], inputs, checkpoint=tmp_path, retry_failed=True)
    assert_array_equal(runs, [[row, np.nan] for row in range(3)])
    assert (runs.output_names, core(runs).attributes) == ((5, 50), {"t": {"units": "K"}})


def test_format_version_2_still_opens(tmp_path):
    """The stored folder is never regenerated. Its model named its outputs, and failed on row 1."""
    shutil.copytree(STORED / "checkpoint-v2", tmp_path, dirs_exist_ok=True)
    with pytest.warns(MRMFWarning) as caught:
        (rows,) = sample([Counting()], [3], checkpoint=tmp_path)
    assert "at row 1, was: RuntimeError" in str(caught[-1].message)
    assert_array_equal(rows[::2], 2 * INPUTS[:3:2])
    assert rows.output_names == ("a", "b")


@pytest.mark.parametrize("case", [case for case in CASES if "field" in case])
@pytest.mark.parametrize("size", [6, 12])
def test_fields_of_version_2_resume_whole(case, size, tmp_path):
    """The stored runs are the greater part, and then the lesser."""
    shutil.copytree(STORED / "checkpoint-v2-cases" / case, tmp_path, dirs_exist_ok=True)
    model, inputs = CASES[case]
    (fresh,) = sample([model], [size], inputs, vectorized=False)
    for _ in range(2):
        (runs,) = sample([model], [size], inputs, vectorized=False, checkpoint=tmp_path)
        assert np.array_equal(runs, fresh) and runs.output_names == fresh.output_names
        assert core(runs).sizes == core(fresh).sizes
    assert len(list(tmp_path.glob("level*"))) == size


@pytest.mark.parametrize("case", ["seeds", "booleans"])
def test_mixed_inputs_go_on_as_version_2_gave_them(case, tmp_path):
    shutil.copytree(STORED / "checkpoint-v2-cases" / case, tmp_path, dirs_exist_ok=True)
    (model, inputs), options = CASES[case], {"vectorized": False, "checkpoint": tmp_path}
    with pytest.warns(MRMFWarning, match="made with the inputs as (float|int)64") as caught:
        runs, are_objects = sample([model, lambda x: x.dtype == object], [8, 8], inputs, **options)
    assert len(caught) == 1 and not are_objects.any()
    assert_array_equal(runs, model(inputs)[:8])
    assert_array_equal(sample([model], [12], np.asarray(inputs), **options)[0], model(inputs))
    with pytest.raises(ValueError, match="other inputs"):
        sample([model], [12], inputs[::-1], **options)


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
