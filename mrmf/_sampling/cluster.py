"""A pool of workers on a Dask cluster.

It reads the status of Dask's futures directly. Those of `Client.get_executor` are not used, because
they never complete if a result is lost with its worker and the task then fails.
"""

import math
import time
from collections.abc import Collection, Mapping
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from functools import partial
from typing import Any

from .._base.messages import warn
from .pools import PATIENCE, Call, Outage, Pool
from .worker import Outcome, in_a_new_thread

_POLL = 0.005  # seconds between two looks at the tasks, which is about Dask's own delay for one


class Cluster(Pool):
    """The workers of a Dask `Client`, which is left open. `options` go to its `submit`."""

    copies = True

    def __init__(self, client: Any, n_jobs: int | None, options: Mapping[str, Any]) -> None:
        if client.status == "closed":
            raise ValueError("executor is a Dask Client that has been closed. Open a new one.")
        self._client, self._options = client, {**options, "pure": False}
        self._n_jobs = n_jobs if n_jobs and n_jobs > 0 else None
        self._tasks: dict[Future[Outcome], Any] = {}  # Dask's future behind each standard one
        self._threads, self._counted_at = 0, -math.inf
        self._empty_since, self._has_had_workers = time.monotonic(), False

    def capacity(self) -> int:
        """Return `n_jobs`, or else a little over twice the cluster's threads.

        The surplus makes a backlog, which tells an adaptive cluster that it should grow.
        """
        now = time.monotonic()
        if now - self._counted_at > 1 and self._client.status == "running":
            self._counted_at = now
            with suppress(OSError):  # the scheduler has gone, and the tasks will be cancelled
                self._threads = sum(self._client.nthreads().values())
            self._watch_the_workers(now)
        return self._n_jobs or 2 * self._threads + 2

    def _watch_the_workers(self, now: float) -> None:
        """Warn, or raise `Outage`, if the cluster has had no workers for too long.

        New workers may wait in a job queue for any time, so their absence alone gets only a
        warning. The call ends if the cluster has closed the workers that it was asked for. Dask's
        clusters do that to a worker that is slow to restart.
        """
        if self._threads:
            self._empty_since, self._has_had_workers = now, True
        if now - self._empty_since <= PATIENCE:
            return
        cluster = self._client.cluster
        if getattr(cluster, "plan", None) and not cluster.requested:
            raise Outage("The Dask cluster has lost all its workers, and is starting no others.")
        if self._has_had_workers:
            self._has_had_workers = False
            warn(
                "The Dask cluster has lost all its workers, and sample is waiting for new ones. If "
                "none will come, close the client or interrupt the call."
            )

    def submit(self, call: Call, limit: float | None) -> Future[Outcome]:
        # Dask's futures do not tell when they start, so its workers must keep the time themselves.
        try:
            task = self._client.submit(partial(call, in_a_new_thread), **self._options)
        except Exception as error:  # Dask's error for a closed client has no narrower base
            if self._client.status == "running":
                raise
            raise Outage(f"The executor takes no more tasks ({error}).") from error
        future: Future[Outcome] = Future()
        self._tasks[future] = task
        return future

    def wait(self, flying: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        deadline = time.monotonic() + 1
        while time.monotonic() < deadline:
            if done := {future for future in flying if self._has_ended(self._tasks[future])}:
                for future in done:
                    self._fetch(future)
                return done
            time.sleep(_POLL)
        return set()

    def _has_ended(self, task: Any) -> bool:
        return task.status in ("finished", "error", "cancelled") or self._client.status == "closed"

    def _fetch(self, future: Future[Outcome]) -> None:
        """Complete a standard future with the result or the error of its Dask task.

        Even a finished task can raise here, if its result has been lost.
        """
        task = self._tasks.pop(future)
        try:
            future.set_result(task.result())
        except Exception as error:
            future.set_exception(error if self._client.status == "running" else CancelledError())
        task.release()

    def death(self, future: Future[Outcome]) -> str | None:
        return "its worker died" if type(future.exception()).__name__ == "KilledWorker" else None

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        for task in self._tasks.values():
            task.release()  # which cancels it, and unlike `cancel` needs no open client
