import io
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mrmf
from mrmf._base.low_rank import principal_axes


def test_only_rounding_excuses_asymmetry():
    assert mrmf.spd.distance(np.eye(2), [[1, 1e-7], [0, 1]]) < 1e-6
    with pytest.raises(ValueError, match="not symmetric"):
        mrmf.spd.distance(np.eye(2), [[1, 1e-3], [0, 1]])


def test_a_file_of_another_kind_is_named():
    batch = Path(__file__).parents[1] / "stored/checkpoint-v1/level0-rows0-2.npz"
    with pytest.raises(ValueError, match="holds 'mrmf checkpoint', not an mrmf calibration"):
        mrmf.Calibration.load(batch)


def test_a_warning_points_at_the_callers_line(rng):
    with pytest.warns(mrmf.MRMFWarning, match="constant") as caught:
        mrmf.estimate(rng.standard_normal((9, 2)) * 0)
    assert caught[0].filename == __file__


def test_a_sketch_finds_an_axis_that_the_first_rows_hardly_show(rng):
    rows = rng.standard_normal((1010, 1010))
    rows[300:, 0] *= 100
    squares, axes = principal_axes(lambda: np.array_split(rows, 5), rows.shape, 1)
    assert_allclose([squares[0], abs(axes[0, 0])], [rows[:, 0] @ rows[:, 0], 1], rtol=0.01)


@pytest.mark.parametrize("kind", ["forwarding", "closed", "absent"])
def test_standard_error_may_be_any_stream(kind, monkeypatch):
    (closed := io.StringIO()).close()
    streams = {"forwarding": SimpleNamespace(write=len, flush=int), "closed": closed}
    monkeypatch.setattr(sys, "stderr", streams.get(kind))
    example = mrmf.datasets.gaussian(2, 0.1)
    runs = mrmf.sample(example.models, example.inputs(200, 0), [20, 200], n_jobs=1)
    assert mrmf.estimate(*runs).sizes == (20, 200)
