import os
import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sampled import INPUTS, Counting, sample

from mrmf import MRMFWarning, datasets


def test_results_are_the_same_on_every_backend():
    heat = datasets.heat((64, 8))
    inputs = heat.inputs(300, 0)
    expected = sample(heat.models, (20, 300), inputs)
    np.testing.assert_allclose(expected[1], heat.models[1](inputs))
    results = [sample(heat.models, (20, 300), inputs, n_jobs=2)]
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        results.append(sample(heat.models, (20, 300), inputs, n_jobs=None))
        ran_on = sample([lambda x: np.full(len(x), os.getpid())], [40], n_jobs=None)[0]
        assert set(ran_on.ravel()) <= set(client.run(os.getpid).values())
    for result in results:
        assert_array_equal(np.vstack(result), np.vstack(expected))


def test_progress_bar_can_be_turned_off(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    sample([Counting()], [10])
    assert capsys.readouterr() == ("", "")
    sample([Counting()], [10], progress=True)
    assert "10/10" in capsys.readouterr().err


def test_resumes_after_sigkill(tmp_path):
    script = f"""
import os, signal, numpy as np, mrmf
calls = []
def model(inputs):
    if len(calls) == 5:
        os.kill(os.getpid(), signal.SIGKILL)
    calls.append(1)
    return 2 * inputs
inputs = np.array({INPUTS.tolist()})
mrmf.sample([model], inputs, [100], n_jobs=1, batch_size=10, checkpoint={str(tmp_path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == -9
    (tmp_path / ".level0-rows0-9.npz.abc.partial").write_bytes(b"cut short")
    model = Counting()
    with pytest.warns(MRMFWarning, match="edited or replaced"):
        (rows,) = sample([model], [100], batch_size=10, checkpoint=tmp_path)
    assert_array_equal(rows, 2 * INPUTS[:100])
    assert len(model.seen) == 50


def test_other_sizes_reuse_the_stored_runs(tmp_path):
    sample([Counting(), Counting()], [7, 50], INPUTS[:50], checkpoint=tmp_path)
    fine, coarse = Counting(), Counting()
    hi, lo = sample([fine, coarse], [10, 200], checkpoint=tmp_path)
    assert (sorted(fine.seen), sorted(coarse.seen)) == ([7, 8, 9], list(range(50, 200)))
    assert_array_equal(lo, 2 * INPUTS)
    assert_array_equal(sample([fine], [5], INPUTS[:5], checkpoint=tmp_path)[0], hi[:5])
    assert len(fine.seen) == 3


def test_foreign_checkpoints_are_refused(tmp_path):
    sample([np.sin, np.cos], [5, 50], checkpoint=tmp_path)
    changed = INPUTS.copy()
    changed[31, 1] += 1e-9
    with pytest.raises(ValueError, match="other inputs: row 31"):
        sample([np.sin, np.cos], [5, 50], changed, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="order of the models"):
        sample([np.cos, np.sin], [5, 50], checkpoint=tmp_path)
    next(tmp_path.iterdir()).write_bytes(b"damaged")
    with pytest.raises(ValueError, match="damaged.*Delete that one file"):
        sample([np.sin, np.cos], [5, 50], checkpoint=tmp_path)


def test_format_version_1_still_opens(tmp_path):
    """The stored folder is never regenerated. It holds Counting(raises=[2]) on these inputs."""
    shutil.copytree(
        Path(__file__).parents[1] / "stored" / "checkpoint-v1", tmp_path, dirs_exist_ok=True
    )
    model, inputs = Counting(), np.arange(12.0).reshape(6, 2)
    with pytest.warns(MRMFWarning, match="1 of 6 runs.*mesh tangled"):
        (rows,) = sample([model], [6], inputs, checkpoint=tmp_path)
    assert_array_equal(rows, np.where(inputs[:, :1] == 2, np.nan, 2 * inputs))
    assert not model.seen


def test_a_failed_run_loses_no_other(tmp_path):
    expected = 2 * INPUTS
    expected[[0, 13, 14, 150]] = np.nan
    for model in (Counting(raises=[0, 13, 14], nan=[150]), Counting()):
        with pytest.warns(
            MRMFWarning, match="4 of 200 runs.*row 0.*RuntimeError: the mesh tangled"
        ):
            assert_array_equal(sample([model], [200], checkpoint=tmp_path)[0], expected)
    assert_array_equal(
        sample([model], [200], checkpoint=tmp_path, retry_failed=True)[0], 2 * INPUTS
    )
    assert sorted(model.seen) == [0, 13, 14, 150]
    assert_array_equal(sample([model], [200], checkpoint=tmp_path)[0], 2 * INPUTS)


def test_a_bad_stretch_of_sorted_inputs_is_not_a_broken_model():
    with pytest.warns(MRMFWarning, match="80 of 200"):
        sample([Counting(raises=np.arange(80))], [200])


@pytest.mark.parametrize("failure", ["raises", "nan"])
def test_a_broken_model_stops_early_and_can_be_repaired(tmp_path, failure):
    fine, broken = Counting(), Counting(**{failure: np.arange(200)})
    with pytest.raises(ValueError, match=r"models\[1\] failed on all.*(mesh tangled|NaN)"):
        sample([fine, broken], [30, 200], checkpoint=tmp_path)
    assert len(fine.seen) <= 4
    assert len(set(broken.seen)) < 30
    assert_array_equal(sample([fine, Counting()], [30, 200], checkpoint=tmp_path)[1], 2 * INPUTS)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize(
    "model", [lambda x: x.T, lambda x: None, lambda x: x[:-1], lambda x: 1 / 0]
)
def test_wrong_shapes_stop_the_call(model, n_jobs):
    with pytest.raises(ValueError, match="shape|ZeroDivisionError"):
        sample([np.sin, model], [100, 200], n_jobs=n_jobs)


def test_bad_arguments():
    for arguments, message in [
        (([np.sin], [300]), "200 rows"),
        (([np.sin], [2.5]), "integers"),
        (([np.sin], [5, 50]), "one size for each"),
        ((np.sin, [5]), "list of functions"),
        (([np.sin], [5], INPUTS[:, 0]), "reshape"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(*arguments)
