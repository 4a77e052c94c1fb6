"""A pool of workers on a `concurrent.futures` executor, such as one that the caller passed."""

import inspect
import time
from collections.abc import Collection
from concurrent import futures
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import joblib
from joblib.externals import loky

from .pools import PATIENCE, Call, Outage, Pool
from .worker import LONGEST_TASK, Outcome, Overtime, in_place

_UNKNOWN_WORKERS = 64  # the tasks given at a time to an executor that does not tell its size
_PROCESS_POOLS = futures.ProcessPoolExecutor, loky.ProcessPoolExecutor


class Borrowed(Pool):
    """A pool on an executor whose workers cannot be killed, even if a run passes its timeout.

    The executor is left open, unless `must_shut_down` says that mrmf made it.
    """

    def __init__(self, executor: Any, n_jobs: int | None, must_shut_down: bool = False) -> None:
        if not callable(getattr(executor, "submit", None)):
            raise ValueError("executor must be a concurrent.futures executor or a Dask Client.")
        self._executor: Executor = executor
        self._n_jobs, self._must_shut_down = (
            n_jobs if n_jobs and n_jobs > 0 else None,
            must_shut_down,
        )
        self._tasks: dict[Future[Outcome], tuple[Executor, float | None]] = {}
        self._starts: dict[Future[Outcome], float] = {}
        self._stuck: dict[Future[Outcome], float] = {}  # with the time at which each was given up
        self.copies = not isinstance(executor, futures.ThreadPoolExecutor)

    @property
    def _size(self) -> int:
        """The number of tasks that the executor can run at one time."""
        sizes = (getattr(self._executor, name, None) for name in ("_max_workers", "num_workers"))
        return self._n_jobs or next(filter(None, sizes), _UNKNOWN_WORKERS)

    def capacity(self) -> int:
        return max(self._size - len(self._stuck), 1)

    def submit(self, call: Call, limit: float | None) -> Future[Outcome]:
        limited = partial(call, in_place)
        try:
            # The wrapper lets a lambda or a closure travel where only plain pickle is spoken.
            future = self._executor.submit(joblib.wrap_non_picklable_objects(limited, False))
        except futures.BrokenExecutor as error:
            if not self._tasks:
                self._replace(error)
                return self.submit(call, limit)
            (future := Future()).set_exception(error)
        except RuntimeError as error:
            raise Outage(f"The executor takes no more tasks ({error}).") from error
        self._tasks[future] = self._executor, limit
        return future

    def wait(self, flying: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        """Return the futures that are done, and those that are far past their timeout.

        The latter are given up, since nothing can interrupt them. Their workers count as stuck.
        """
        done, now = super().wait(flying), time.monotonic()
        self._stuck = {future: since for future, since in self._stuck.items() if not future.done()}
        if len(self._stuck) >= self._size:
            if now - max(self._stuck.values()) > PATIENCE:
                raise Outage("Every worker is stuck in a run that has passed the timeout.")
            return done
        for future in (future for future in flying if future.running()):
            limit = self._tasks[future][1]
            # A batch that fails is tried again run by run, and a new worker takes time to start.
            if limit and now - self._starts.setdefault(future, now) > 2 * (limit + LONGEST_TASK):
                done.add(future)
        return done

    def death(self, future: Future[Outcome]) -> str | None:
        owner, limit = self._tasks.pop(future)
        self._starts.pop(future, None)
        if not future.done():
            self._stuck[future] = time.monotonic()
            return str(Overtime(limit))
        error = future.exception()
        if isinstance(error, futures.BrokenExecutor) and owner is self._executor:
            self._replace(error)
        return "its worker died" if isinstance(error, futures.BrokenExecutor) else None

    def _replace(self, error: BaseException) -> None:
        """Replace a broken process pool by a new one with the same arguments.

        A broken pool stays broken. No public method gives its arguments back, but both kinds of
        pool keep each in a private attribute of the same name. Any other kind of executor raises
        `Outage`.
        """
        kind = next((kind for kind in _PROCESS_POOLS if isinstance(self._executor, kind)), None)
        if kind is None:
            raise Outage(
                f"The executor broke ({error}). n_jobs= and a Dask Client survive a crash."
            )
        attributes = vars(self._executor)
        names = [name for name in inspect.signature(kind).parameters if f"_{name}" in attributes]
        self._executor = kind(**{name: attributes[f"_{name}"] for name in names})
        self._must_shut_down = True

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        super().close(flying)
        if self._must_shut_down:
            self._executor.shutdown(wait=False)
