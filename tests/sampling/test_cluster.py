"""Dask workers that die. Every cluster here is on this machine."""

from concurrent.futures import CancelledError
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from distributed import Client, KilledWorker, LocalCluster
from sampled import Counting, failed_rows, sample, treacherous

import mrmf


@contextmanager
def local_client(**options):
    options |= {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_a_dask_worker_that_dies():
    with local_client(n_workers=2) as client:
        assert failed_rows(treacherous(), [24], "died", executor=client, n_jobs=None) == [3, 20]


def test_the_executor_of_a_client_keeps_its_options_and_a_closed_client_is_refused():
    with local_client(n_workers=2, processes=False, protocol="tcp://") as client:
        address = max(client.nthreads())

        def model(x):
            from distributed import get_worker

            return x * (get_worker().address == address)

        executor = client.get_executor(workers=[address])
        (runs,) = mrmf.sample([model], np.ones((9, 1)), [9], executor=executor)
    assert runs.all()
    with pytest.raises(ValueError, match="has been closed"):
        mrmf.sample([model], np.ones((9, 1)), [9], executor=executor)


class OneWorker:
    """A stand-in for a client, with the races of a real one made certain. Its worker dies on the
    first `fatal` row that it is given, and takes along every result that has not been fetched."""

    status, get_executor, cluster = "running", None, None

    def __init__(self, fatal=(), closes_after=np.inf):
        self.fatal, self.closes_after, self.unfetched, self.submitted = fatal, closes_after, [], 0

    def nthreads(self):
        return {"worker": 1}

    def submit(self, call, pure):
        if self.submitted >= self.closes_after:
            self.status = "closed"
            raise Exception("Client is closed")
        self.submitted += 1
        self.unfetched.append(task := Finished(self, call()))
        if any(np.isin(pending.rows, self.fatal).any() for pending in self.unfetched):
            for pending in self.unfetched:
                pending.is_lost = True
        return task


class Finished:
    status, is_lost = "finished", False

    def __init__(self, client, outcome):
        self.client, self.outcome = client, outcome
        self.rows = np.concatenate([batch.rows for batch in outcome.batches])

    def result(self):
        self.client.unfetched.remove(self)
        if self.client.status == "closed":
            raise CancelledError
        if self.is_lost:
            raise KilledWorker("task", None, 0)
        return self.outcome

    def release(self):
        pass


@pytest.mark.parametrize("fatal", [[3], [0, 1, 30], range(5, 60, 6)])
def test_a_result_that_is_lost_after_it_finished_blames_no_sound_row(fatal):
    failed = failed_rows([Counting()], [60], "died", executor=OneWorker(fatal), n_jobs=None)
    assert failed == list(fatal)


def test_a_model_that_kills_every_worker_is_stopped_early():
    client = OneWorker(range(200))
    with pytest.raises(ValueError, match="failed on all .* its worker died"):
        sample([Counting()], [200], executor=client, n_jobs=None)
    assert client.submitted < 50


def test_a_client_that_closes_during_the_call_loses_no_run():
    assert len(failed_rows([Counting()], [8], "no more", executor=OneWorker(closes_after=4))) == 4


@pytest.mark.parametrize(
    ("requested", "kind", "message"),
    [({0}, mrmf.MRMFWarning, "waiting for new ones"), (set(), ValueError, "starting no others")],
)
def test_a_cluster_that_has_lost_all_its_workers_says_so(monkeypatch, requested, kind, message):
    monkeypatch.setattr("mrmf._sampling.cluster.PATIENCE", 0)
    monkeypatch.setattr(Finished, "status", "lost")
    client, counts = OneWorker(), iter([{"worker": 1}])
    client.nthreads = lambda: next(counts, {})
    client.cluster = SimpleNamespace(plan={0}, requested=requested)
    with pytest.raises(kind, match=message):
        sample([np.sin], [3], executor=client)
