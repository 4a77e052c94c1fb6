"""Each run gets its own inputs and its own noise, and keeps its labels."""

import json
import random
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from tempfile import mkdtemp

import cftime
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from helpers import warned
from numpy.testing import assert_allclose, assert_array_equal
from sampled import INPUTS, sample
from scipy import linalg, stats

import mrmf

X = np.random.default_rng(0).standard_normal((40, 6))
SEEDS = 2**62 + np.arange(40)
TABLE = {"a": X[:, 0], "seed": SEEDS, "on": X[:, 1] > 0, "mesh": ["tri", "quad"] * 20}
NOISE, NORMAL = np.random.default_rng(0), stats.norm()


class Elsewhere:
    """An executor that might copy its models."""

    tasks = 0

    def submit(self, call):
        self.tasks += 1
        (future := Future()).set_result(call())
        return future


class Slotted:
    __slots__ = ("sources",)

    def __init__(self, source):
        self.sources = {"noise": [source]}

    def __call__(self, x):
        return x


@pytest.mark.parametrize(
    "model",
    [
        lambda x: x + NOISE.random(),
        lambda x, rng=NOISE: x,
        partial(lambda x, rng: x, rng=np.random.RandomState(0)),
        Slotted(random.Random(0)),
        lambda x: x + NORMAL.rvs(),
        partial(lambda x, draw: x, draw=random.random),
        Slotted(np.random.standard_normal),
        Slotted(NORMAL.rvs),
        Slotted(deque([NOISE.random])),
    ],
)
def test_a_generator_that_would_be_copied_gets_a_warning_before_any_run(model):
    executor = Elsewhere()
    with pytest.raises(mrmf.MRMFWarning, match="holds a random generator.*seed in a column"):
        sample([model], [2], executor=executor)
    assert not executor.tasks
    with ThreadPoolExecutor(1) as threads:
        sample([model], [2], executor=threads)
    sample([model], [2])


def test_a_resumed_call_would_start_a_generator_anew(tmp_path):
    sample([lambda x: x + NOISE.random()], [2], checkpoint=tmp_path)
    with pytest.warns(mrmf.MRMFWarning, match="generator, 'NOISE'"):
        sample([lambda x: x + NOISE.random()], [3], checkpoint=tmp_path)


def test_models_that_hold_no_generator_of_their_own_pass():
    models = [lambda x: NORMAL.cdf(x), lambda x: x * bool(mkdtemp), *mrmf.datasets.heat().models]
    sample(models, [2] * 4, X[:, :4], executor=Elsewhere())


@pytest.mark.parametrize(
    "inputs",
    [
        pd.DataFrame(TABLE),
        pl.DataFrame(TABLE),
        TABLE,
        pd.DataFrame(TABLE).to_records(index=False),
        list(zip(*TABLE.values(), strict=True)),
    ],
    ids=type,
)
def test_inputs_keep_their_types(inputs, tmp_path):
    def model(x):
        assert [type(entry) for entry in x] == [np.float64, int, bool, str]
        return x[0] * x[2] + len(x[3]), np.random.default_rng(x[1]).random()

    (runs,) = sample([model], [40], inputs, vectorized=False, checkpoint=tmp_path)
    assert_array_equal(runs[:, 1], [np.random.default_rng(seed).random() for seed in SEEDS])
    with pytest.raises(ValueError, match="other inputs: row 0"):
        sample([model], [40], TABLE | {"seed": SEEDS + 1}, vectorized=False, checkpoint=tmp_path)


MIXED = pd.DataFrame({"a": X[:, 0], "blades": np.arange(40) % 3})


@pytest.mark.parametrize(
    "model",
    [
        np.exp,
        lambda x: linalg.solve(np.eye(2), x.T).T,
        np.errstate(divide="ignore")(lambda x: np.where(x > 0, 1 / x, 0)),
    ],
)
def test_a_model_that_raises_on_objects_gets_floats(model, tmp_path):
    sample([model], [9], MIXED.astype(float), checkpoint=tmp_path)
    (runs,) = sample([model], [40], MIXED.astype(object), checkpoint=tmp_path)
    assert_allclose(runs, model(MIXED.to_numpy()))


@pytest.mark.parametrize(
    "inputs",
    [
        MIXED,
        pl.from_pandas(MIXED),
        pa.RecordBatch.from_pandas(MIXED),
        dd.from_pandas(MIXED, 2),
        MIXED.set_axis(["a", "a"], axis=1),
        MIXED.astype(object).to_numpy().tolist(),
    ],
    ids=["pandas", "polars", "arrow", "dask", "repeated labels", "list"],
)
def test_floats_beside_integers_get_one_warning(inputs):
    def model(x):
        return [x[0], json.loads(json.dumps(x[1])), type(x[1]) is int]

    with pytest.warns(mrmf.MRMFWarning, match=r"astype\(float\).*astype\(object\)") as caught:
        runs, _ = sample([model] * 2, [40, 40], inputs, vectorized=False)
    assert len(caught) == 1
    assert_array_equal(runs, MIXED.assign(is_whole=1))


def test_a_table_of_one_type_keeps_it():
    floats = MIXED.astype("f4")
    repeated = pa.Table.from_pandas(floats).rename_columns(["a", "a"])
    for table in (floats, dd.from_pandas(floats, 2), pa.RecordBatch.from_pandas(floats), repeated):
        (runs,) = sample([lambda x: np.frombuffer(x.tobytes(), "f4").reshape(x.shape)], [40], table)
        assert_array_equal(runs, floats)


def test_a_seed_is_rounded_only_for_a_model_that_cannot_take_objects():
    def unlucky(x):
        return 1 / (int(x[1]) != 2**62 + 3)

    table = pd.DataFrame({"a": X[:, 0], "seed": SEEDS})
    with pytest.warns(mrmf.MRMFWarning) as caught:
        sines, ones = sample([lambda x: np.sin(x)[0], unlucky], [9, 9], table, vectorized=False)
    assert_allclose(sines[:, 0], np.sin(X[:9, 0]))
    assert np.flatnonzero(np.isnan(ones)).tolist() == [3] and len(caught) == 2
    with pytest.raises(ValueError, match="failed on all"):
        sample([np.sin], [9], table[1:].astype(object))


def test_a_missing_seed_is_refused_and_rounds_no_other():
    seeds = [2**62 + 1, None]
    for table in (pd.DataFrame({"seed": pd.array(seeds, "Int64")}), pl.DataFrame({"seed": seeds})):
        with pytest.raises(ValueError, match="not (NAType|NoneType)"):
            sample([np.sin], [1], table)


def field(x, flip):
    days = [cftime.Datetime360Day(2000, 2, day) for day in (28, 29, 30)]
    run = xr.DataArray(x.reshape(2, 3), {"z": [5, 50], "day": days}, name="t", attrs={"units": "K"})
    run = run.where((run.z == 5) | (run.day != days[0]))
    return run.T.isel(z=[1, 0]) if flip else run


def test_fields_are_lined_up_by_name_and_keep_their_coordinates_and_their_land(tmp_path):
    models = [lambda x: field(x, x[0] < X[0, 0]), lambda x: field(x + x[::-1] / 9, True)]
    expected = xr.concat([field(x, False) for x in X], "run")
    for _ in range(2):  # made, and then read back
        hi, lo = sample(models, [20, 40], X, vectorized=False, checkpoint=tmp_path)
        assert_array_equal(hi, expected[:20])
        assert_array_equal(lo, expected + X[:, ::-1].reshape(40, 2, 3) / 9)
        fit = warned(hi[:15], lo, nan_policy="omit")[0]
        xr.testing.assert_identical(fit.labelled(hi[0]), expected[0])


def test_bare_dimensions_are_lined_up_on_any_grid():
    def fine(x):
        return xr.DataArray(x.reshape(-1, 2, 3), dims=("member", "y", "x")).transpose("x", ...)

    def coarse(x):
        return xr.DataArray(x[:, :2, None], dims=("member", "y", "x"))

    hi, lo = sample([fine, coarse], [40, 40], X)
    assert_array_equal(hi, X.reshape(40, 2, 3).swapaxes(1, 2))
    assert_array_equal(lo, X[:, None, :2])


def test_the_columns_of_a_run_that_is_a_frame_are_matched():
    def model(x):
        frame = pd.DataFrame(x.reshape(3, 2), list("abc"), ["p", "q"])
        return frame.loc[::-1, ["q", "p"]] if x[0] < X[0, 0] else frame

    assert_array_equal(sample([model], [40], X, vectorized=False)[0], X.reshape(40, 3, 2))


def test_a_run_with_more_gaps_than_the_land_has_failed(tmp_path):
    def model(x, crashes=True):
        return [x[0], np.nan, np.nan if crashes and x[0] == X[3, 0] else 1]

    options = {"vectorized": False, "checkpoint": tmp_path}
    with pytest.warns(mrmf.MRMFWarning, match="1 of 9 runs.*row 3.*NaN"):
        assert np.isnan(sample([model], [9], X, **options)[0][3]).all()
    (runs,) = sample([partial(model, crashes=False)], [9], X, retry_failed=True, **options)
    assert_array_equal(np.isnan(runs).mean(axis=0), [0, 1, 0])


@pytest.mark.parametrize("vectorized", [True, False])
def test_repeated_labels_count_by_position(vectorized):
    def model(x):
        return (
            pd.DataFrame(x, columns=list("aabbcc")) if vectorized else pd.Series(x, list("aabbcc"))
        )

    assert_array_equal(sample([model], [40], X, vectorized=vectorized)[0], X)


def test_reductions_of_named_runs_are_plain():
    (runs,) = sample([lambda x: pd.DataFrame(x, columns=list("abcdef"))], [40], X)
    assert json.loads(json.dumps([runs.max(), runs.mean(), np.std(runs)]))[0] == X.max()
    assert type(runs.mean(axis=0)) is np.ndarray
    runs *= 2
    assert mrmf.estimate(runs).names == tuple("abcdef")


def test_a_dict_of_series_is_joined_by_position_and_keeps_every_column():
    columns = {None: pd.Series(INPUTS[:5, 0]), "b": pd.Series(INPUTS[:5, 1])}
    for inputs in (columns, pd.DataFrame(columns)):
        assert_array_equal(sample([lambda x: x], [5], inputs)[0], INPUTS[:5])
    columns["b"].index = [4, 3, 2, 1, 0]
    with pytest.warns(mrmf.MRMFWarning, match="joined by position"):
        assert_array_equal(sample([lambda x: x], [5], columns)[0], INPUTS[:5])


def test_an_output_whose_name_is_missing_is_the_same_in_every_run():
    (runs,) = sample([lambda x: pd.DataFrame(x, columns=[np.nan, 1.0])], [20], batch_size=5)
    assert_array_equal(runs, INPUTS[:20])
