"""Where tasks run: here, in processes of our own, on a caller's executor, or through joblib."""

import os
import re
import signal
import threading
import time
from collections.abc import Callable, Collection
from concurrent import futures
from concurrent.futures import Executor, Future
from contextlib import suppress
from functools import partial
from typing import Any

import joblib
from joblib.externals import loky
from joblib.externals.loky.process_executor import TerminatedWorkerError

from .worker import Outcome

Call = Callable[[bool], Outcome]  # its argument says whether a timeout may end the process

_UNKNOWN_WORKERS = 64  # the tasks given at a time to an executor that does not tell its size


class Pool:
    """This one runs each task at once, in the caller's own process."""

    isolates = False  # whether a worker's death is surely the doing of the task that reports it
    collective = False  # whether one death ends every task in flight

    def capacity(self) -> int:
        return 1

    def submit(self, call: Call) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(call(False))
        return future

    def wait(self, flying: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        """Those that are done. It returns within a second, so that the plan can be reviewed."""
        return futures.wait(flying, 1, futures.FIRST_COMPLETED).done

    def death(self, future: Future[Outcome], limit: float | None) -> str | None:
        """For a task that is done: how its worker died, if it did. The pool recovers."""
        return None

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        for future in flying:
            future.cancel()


def open_pool(executor: Any, n_jobs: int | None, must_kill: bool) -> Pool:
    backend, configured = joblib.parallel.get_active_backend()
    if executor is not None:
        return _Borrowed(executor, n_jobs)
    workers = joblib.effective_n_jobs(n_jobs or configured or -1)
    if hasattr(backend, "client") and n_jobs != 1:
        return _Borrowed(backend.client, n_jobs)
    if isinstance(backend, joblib.parallel.LokyBackend) and (workers > 1 or must_kill):
        return _Lanes(workers, backend.inner_max_num_threads)
    return _Joblib(workers) if workers > 1 else Pool()


class _Lanes(Pool):
    """One new loky process per worker, each with its own executor, so that one can die alone."""

    isolates = True

    def __init__(self, workers: int, threads: int | None) -> None:
        names = joblib.parallel.ParallelBackendBase.MAX_NUM_THREADS_VARS
        share = max(joblib.cpu_count() // workers, 1)
        self._environment = {name: str(threads or os.environ.get(name, share)) for name in names}
        self._workers = workers
        self._idle: list[_Lane] = []
        self._busy: dict[Future[Outcome], tuple[_Lane, float]] = {}

    def capacity(self) -> int:
        return self._workers

    def submit(self, call: Call) -> Future[Outcome]:
        lane = self._idle.pop() if self._idle else _Lane(self._environment)
        future = lane.executor.submit(call, True)
        self._busy[future] = lane, time.monotonic()
        return future

    def death(self, future: Future[Outcome], limit: float | None) -> str | None:
        (lane, start), error = self._busy.pop(future), future.exception()
        if not isinstance(error, TerminatedWorkerError):
            self._idle.append(lane)
            return None
        lane.kill()
        codes = "".join(re.findall(r"\{(.*)\}", str(error))) or "unknown"
        if limit and time.monotonic() - start > limit and codes in ("EXIT(1)", "unknown"):
            return f"it ran past the timeout of {limit:g} s"
        return f"its process died, with exit code {codes}"

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        for lane, _ in self._busy.values():
            lane.kill()
        for lane in self._idle:
            lane.executor.shutdown(wait=False)


class _Lane:
    def __init__(self, environment: dict[str, str]) -> None:
        self.executor = loky.ProcessPoolExecutor(1, env=environment)
        self._group = self.executor.submit(_enlist, os.getpid())

    def kill(self) -> None:
        """With any programs that it started."""
        if self._group.done() and not self._group.exception() and os.name == "posix":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._group.result(), signal.SIGKILL)
        self.executor.shutdown(kill_workers=True)


def _enlist(caller: int) -> int:
    """In a new worker: lead a process group, which ends when the caller does."""

    def watch() -> None:
        while os.getppid() == caller:
            time.sleep(0.1)
        os.killpg(0, signal.SIGKILL)

    if os.name == "posix":
        os.setsid()
        threading.Thread(target=watch, daemon=True).start()
    return os.getpid()


class _Borrowed(Pool):
    """A caller's executor or Dask client. It is left open."""

    def __init__(self, executor: Any, n_jobs: int | None) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._given = executor if self._client is None else self._client.get_executor(pure=False)
        if not callable(getattr(self._given, "submit", None)):
            raise ValueError("executor must be a concurrent.futures executor or a Dask Client.")
        if getattr(self._client, "status", None) == "closed":
            raise ValueError("executor is a Dask Client that has been closed. Open a new one.")
        self._executor: Executor = self._given
        self._n_jobs = n_jobs if n_jobs and n_jobs > 0 else None
        self._size, self._sized_at = 0, -float("inf")
        self._owners: dict[Future[Outcome], Executor] = {}
        self.collective = self._client is None

    def capacity(self) -> int:
        """A cluster gets a backlog, by which an adaptive one knows to grow."""
        if time.monotonic() - self._sized_at > 1:
            own = (getattr(self._given, name, None) for name in ("_max_workers", "num_workers"))
            threads = self._client and 2 * sum(self._client.nthreads().values()) + 2
            self._size = self._n_jobs or threads or next(filter(None, own), _UNKNOWN_WORKERS)
            self._sized_at = time.monotonic()
        return self._size

    def submit(self, call: Call) -> Future[Outcome]:
        # The wrapper lets a lambda or a closure travel where only plain pickle is spoken.
        wrapped = joblib.wrap_non_picklable_objects(partial(call, False), keep_wrapper=False)
        try:
            future = self._executor.submit(wrapped)
        except futures.BrokenExecutor as error:
            if not self._owners:
                self._replace(error)
                return self.submit(call)
            (future := Future()).set_exception(error)
        self._owners[future] = self._executor
        return future

    def death(self, future: Future[Outcome], limit: float | None) -> str | None:
        owner, error = self._owners.pop(future), future.exception()
        if isinstance(error, futures.BrokenExecutor) and owner is self._executor:
            self._replace(error)
        died = isinstance(error, futures.BrokenExecutor) or type(error).__name__ == "KilledWorker"
        return "its worker died" if died else None

    def _replace(self, error: BaseException) -> None:
        """A broken process pool stays broken, so the call goes on in a copy of it."""
        broken = self._executor
        if not isinstance(broken, futures.ProcessPoolExecutor | loky.ProcessPoolExecutor):
            raise ValueError(
                f"The executor broke ({error}). Call again with a new one and a checkpoint, or "
                "use n_jobs= or a Dask Client, which survive a crash."
            ) from error
        own = vars(broken)
        options = {"initializer": own["_initializer"], "initargs": own["_initargs"]}
        if isinstance(broken, futures.ProcessPoolExecutor):
            options["mp_context"] = own["_mp_context"]
            self._executor = futures.ProcessPoolExecutor(own["_max_workers"], **options)
        else:
            self._executor = loky.ProcessPoolExecutor(own["_max_workers"], **options)

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        super().close(flying)
        if self._executor is not self._given:
            self._executor.shutdown(wait=False)


class _Joblib(Pool):
    """Any other backend of joblib's. It has no futures, so tasks go in waves."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._wave: dict[Future[Outcome], Call] = {}

    def capacity(self) -> int:
        return self._workers

    def submit(self, call: Call) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        self._wave[future] = call
        return future

    def wait(self, flying: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        wave, self._wave = self._wave, {}
        calls = (joblib.delayed(call)(False) for call in wave.values())
        for future, outcome in zip(wave, joblib.Parallel(self._workers)(calls), strict=True):
            future.set_result(outcome)
        return set(wave)
