"""Models as people write them, and what they return."""

import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sampled import Counting, failed_rows, sample

import mrmf
from mrmf import MRMFWarning

X = np.random.default_rng(0).standard_normal((200, 3))
ONE_ROW = {
    "unpacks": lambda x: np.array([x[0] + x[1], x[1] * x[2], x[2]]),
    "reduces": lambda x: x / np.linalg.norm(x),
    "reverses": lambda x: x[::-1],
    "takes the first": lambda x: 2 * x[0],
    "field": lambda x: np.outer(x, x),
}


@pytest.mark.parametrize("kind", ONE_ROW)
@pytest.mark.parametrize("size", [96, 200])
def test_a_model_for_one_row_is_refused_and_the_cure_works(kind, size, tmp_path):
    model = ONE_ROW[kind]
    with pytest.raises(ValueError, match="vectorized=False"):
        sample([model], [size], X, checkpoint=tmp_path)
    (rows,) = sample([model], [size], X, checkpoint=tmp_path, vectorized=False)
    assert_array_equal(rows.ravel(), np.ravel([model(x) for x in X[:size]]))


def test_a_given_batch_size_does_not_hide_such_a_model():
    with pytest.warns(MRMFWarning, match="IndexError"):
        sample([ONE_ROW["unpacks"]], [30], X, batch_size=3)
    with pytest.warns(MRMFWarning, match="vectorized=False"):
        sample([ONE_ROW["takes the first"]], [10], X)


def test_an_expensive_run_is_never_repeated_and_a_cheap_one_once():
    slow, cheap = Counting(), Counting()
    sample([lambda x: time.sleep(0.012) or slow(x), cheap], [40, 200])
    assert sorted(slow.seen) == list(range(40))
    assert len(cheap.seen) == 201


def test_a_random_model_and_one_with_a_shared_step_pass(rng):
    for model in (lambda x: x + rng.random(x.shape), lambda x: x + 1e-4 * np.abs(x).max()):
        assert np.isfinite(sample([model], [200], X)[0]).all()


@pytest.mark.parametrize("vectorized", [True, False])
def test_named_outputs_are_matched_and_reach_the_estimate(tmp_path, vectorized):
    def fine(x):
        columns = {"lift": x[..., 0], "drag": 100 * x[..., 1]}
        return pd.DataFrame(columns) if vectorized else pd.Series(columns)

    def coarse(x):
        return {"drag": 100 * x[..., 1], "lift": x[..., 0]}

    def with_mach(x):
        return {"drag": 100 * x[..., 1], "mach": x[..., 2]}

    for _ in range(2):  # made, and then read back
        hi, lo, more = sample(
            [fine, coarse, with_mach], [20, 90, 90], X, checkpoint=tmp_path, vectorized=vectorized
        )
        assert_array_equal(hi, lo[:20])
        assert mrmf.estimate(hi[:15], lo).names == ("lift", "drag")
        assert "only level 1 has 'mach'" in mrmf.estimate(hi, more).notes[1]
    assert mrmf.estimate(hi[:, ::-1]).names is None


def test_fields_of_a_different_shape_at_each_level(tmp_path):
    plume = mrmf.datasets.plume((6, 3))
    for _ in range(2):
        levels = sample(plume.models, (10, 100), plume.inputs(100, 0), checkpoint=tmp_path)
        for runs, expected in zip(levels, plume.draw((10, 100), 0), strict=True):
            assert_allclose(runs, expected)


@pytest.mark.parametrize("row", [0, 7, 150])
@pytest.mark.parametrize("output", [[1.0], None, "diverged", [1j, 1j]], ids=str)
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_malformed_output_costs_its_row(row, output, vectorized):
    def run(x):
        return output if x[0] == row else 2 * x

    model = (lambda inputs: [run(x) for x in inputs]) if vectorized else run
    assert failed_rows([model], [200], f"at row {row},", vectorized=vectorized) == [row]
