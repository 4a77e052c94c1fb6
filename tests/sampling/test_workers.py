"""Workers that crash, hang or outlive their code."""

import importlib
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import joblib
import numpy as np
import pytest
from joblib.externals import loky
from numpy.testing import assert_array_equal
from sampled import INPUTS, Counting, failed_rows, sample, treacherous


def hanging(inputs):
    time.sleep(3 * (5 in inputs[:, 0]))
    return 2 * inputs


def endless_program(note):
    """A function that waits for one, and leaves its process number in `note`."""

    def wait():
        program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
        note.write_text(str(program.pid))
        program.wait()

    return wait


def is_running(pid):
    listing = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return listing.stdout.strip()[:1] not in ("", "Z")


def ends_soon(pid):
    """A signal takes a moment on a busy machine. Left alone, these processes last a minute."""
    deadline = time.monotonic() + 20
    while is_running(pid) and time.monotonic() < deadline:
        time.sleep(0.1)
    return not is_running(pid)


def test_a_crash_or_an_exit_costs_its_row_and_blocks_no_resume(tmp_path):
    for _ in range(2):
        failed = failed_rows(treacherous(), [70], "row 3.*SIGKILL", n_jobs=2, checkpoint=tmp_path)
        assert failed == [3, 20]
    assert failed_rows([lambda x: sys.exit() if 4 in x[:, 0] else 2 * x], [70], "SystemExit") == [4]


def test_a_timeout_ends_the_run_and_the_program_that_it_started(tmp_path):
    wait_for_a_program = endless_program(tmp_path / "pid")

    def model(x):
        if x[0] == 5:
            wait_for_a_program()
        return 2 * x

    assert failed_rows([model], [8], "past the timeout", timeout=1, vectorized=False) == [5]
    assert ends_soon(int((tmp_path / "pid").read_text()))


def test_workers_run_todays_code_in_todays_folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for factor in (1, 20):
        code = f"import numpy\ndef model(x): return {factor} * x + numpy.loadtxt('offset')"
        (tmp_path / "simulator.py").write_text(code)
        module = importlib.reload(importlib.import_module("simulator"))
        (folder := tmp_path / str(factor)).mkdir()
        (folder / "offset").write_text(str(factor))
        monkeypatch.chdir(folder)
        assert_array_equal(sample([module.model], [2], n_jobs=2)[0], factor * (INPUTS[:2] + 1))


def test_no_worker_outlives_a_killed_caller():
    code = """
import os, time, mrmf
model = lambda x: print(os.getpid(), flush=True) or time.sleep(60)
mrmf.sample([model], [[0], [1]], [2], n_jobs=2, progress=False)
"""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **options) as caller:
        workers = [int(caller.stdout.readline()) for _ in range(2)]
        caller.kill()
    assert all(map(ends_soon, workers))


def test_threads_and_joblibs_other_backends():
    with ThreadPoolExecutor(2) as threads:
        assert failed_rows([hanging], [8], "past the timeout", executor=threads, timeout=0.5) == [5]
        assert threads.submit(int).result() == 0
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert_array_equal(sample([model := Counting()], [200], n_jobs=None)[0], 2 * INPUTS)
    assert len(model.seen) == 201
    with pytest.raises(ValueError, match="executor must be"):
        sample([np.sin], [5], executor="slurm")


def test_a_process_pool_that_breaks():
    with ProcessPoolExecutor(2, get_context("forkserver")) as pool:
        assert failed_rows(treacherous(), [24], "died", executor=pool, n_jobs=None) == [3, 20]


def test_the_copy_of_a_broken_pool_keeps_its_arguments():
    def model(x):
        return os._exit(3) if x[0, 0] == 0 else int(os.environ["MRMF_GAIN"]) * x

    with loky.ProcessPoolExecutor(1, env={"MRMF_GAIN": "2"}) as pool:
        assert failed_rows([model], [3], "died", executor=pool) == [0]


@pytest.mark.skipif(joblib.__version__.startswith("1.4"), reason="It has no initializer.")
def test_the_initializer_of_joblib_runs_and_a_memmap_stays_shared(tmp_path):
    shared = np.memmap(tmp_path / "shared", float, "w+", shape=(3, 4))

    def model(x, view=shared[1:, ::-2]):
        view[0, 1] = float(os.environ["MRMF_GAIN"])
        return x

    start = {"initializer": lambda gain: os.environ.update(MRMF_GAIN=gain), "initargs": ("5",)}
    with joblib.parallel_config(backend="loky", n_jobs=2, **start):
        sample([model], [1], n_jobs=None)
    assert shared.sum() == shared[1, 1] == 5


@pytest.mark.parametrize("change", ["replaced", "unlinked", "moved"])
def test_workers_see_the_memmap_of_the_caller_when_its_file_has_gone(change, tmp_path):
    table = np.memmap(tmp_path / "table", float, "w+", shape=3)
    table[:] = 2
    if change == "moved":
        (tmp_path / "table").rename(tmp_path / "elsewhere")
    else:
        (tmp_path / "table").unlink()
    if change != "unlinked":
        np.full(3, 7.0).tofile(tmp_path / "table")
    (runs,) = sample([lambda x: table[1:2] * x], [2], timeout=60)
    assert_array_equal(runs, 2 * INPUTS[:2])


def crashing(x):
    return os._exit(3) if x[0, 0] == 1 else 2 * x


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_crash_under_the_multiprocessing_backend_costs_its_row():
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        assert failed_rows([crashing], [3], "died", n_jobs=None) == [1]


def test_a_timeout_kills_the_program_of_a_worker_that_has_been_replaced(tmp_path):
    wait_for_a_program = endless_program(tmp_path / "pid")

    def model(x):
        # loky replaces a worker that has grown since its first task. Here every one has.
        limits = vars(sys.modules["joblib.externals.loky.process_executor"])
        limits.update(_MAX_MEMORY_LEAK_SIZE=-np.inf, _MEMORY_LEAK_CHECK_DELAY=-1)
        if x[0] == 3:
            wait_for_a_program()
        return os.getpid()

    with pytest.warns(Warning) as caught:  # loky's too
        (workers,) = sample([model], [4], timeout=3, vectorized=False)
    assert "at row 3, was: it ran past the timeout" in str(caught[-1].message)
    assert workers[0] == workers[1] != workers[2]
    assert ends_soon(int((tmp_path / "pid").read_text()))


def test_a_timeout_leaves_the_model_in_its_own_thread():
    local = threading.local()

    def model(x):
        time.sleep(30 * (x[0, 0] == 1))
        return local.gain * x

    with ThreadPoolExecutor(1, initializer=lambda: setattr(local, "gain", 2)) as pool:
        assert_array_equal(sample([model], [1], executor=pool, timeout=9)[0], 2 * INPUTS[:1])
    local.gain = 2
    with joblib.parallel_config(backend="sequential"):
        assert failed_rows([model], [3], "past the timeout", timeout=0.3) == [1]


class Restarting:
    """Cancels some of its tasks, as Dask does when it restarts."""

    def __init__(self, cancelled):
        self.cancelled, self.calls = cancelled, 0

    def submit(self, call):
        future, self.calls = Future(), self.calls + 1
        if self.calls in self.cancelled:
            future.cancel()
            future.set_running_or_notify_cancel()
        else:
            future.set_result(call())
        return future


def test_cancelled_tasks_are_run_again_and_an_outage_loses_no_run(tmp_path):
    assert_array_equal(sample([Counting()], [8], executor=Restarting([3, 4]))[0], 2 * INPUTS[:8])
    failed = failed_rows([Counting()], [8], "keeps cancelling", executor=Restarting(range(4, 99)))
    assert len(failed) == 5
    with pytest.raises(ValueError, match="in the checkpoint"):
        sample([Counting()], [8], executor=Restarting(range(4, 99)), checkpoint=tmp_path)
    sample([model := Counting()], [8], checkpoint=tmp_path)
    assert len(model.seen) == 5


def test_any_exception_but_an_interrupt_costs_only_its_row():
    def model(x, error):
        if 4 in x[:, 0]:
            raise error
        return 2 * x

    assert failed_rows([partial(model, error=GeneratorExit)], [70], "GeneratorExit") == [4]
    with pytest.raises(KeyboardInterrupt):
        sample([partial(model, error=KeyboardInterrupt)], [70])


@pytest.mark.parametrize("backend", ["loky", "sequential", "threading"])
def test_a_huge_timeout_is_never_reached(backend):
    with joblib.parallel_config(backend=backend, n_jobs=2):
        (runs,) = sample([np.sin], [2], timeout=1e308, batch_size=2, n_jobs=None)
    assert_array_equal(runs, np.sin(INPUTS[:2]))
