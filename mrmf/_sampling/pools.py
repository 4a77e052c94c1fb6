"""What every pool of workers must offer, and the two simplest ones."""

from collections.abc import Callable, Collection
from concurrent import futures
from concurrent.futures import Future

import joblib

from .worker import Limiter, Outcome, in_a_new_thread, in_place

Call = Callable[[Limiter], Outcome]

PATIENCE = 60  # seconds to wait for a worker, once every one has gone or is stuck


class Outage(Exception):
    """The pool can run nothing more."""


class Pool:
    """The base class of all pools of workers.

    This simplest pool runs each task at once, in the caller's process.
    """

    isolates = False  # whether a worker's death is surely the doing of the task that reports it
    copies = False  # whether each task gets a copy of the model

    def capacity(self) -> int:
        """Return how many tasks may be under way at one time."""
        return 1

    def submit(self, call: Call, limit: float | None) -> Future[Outcome]:
        """Start a task. `limit` is the seconds that one call of the model may take."""
        future: Future[Outcome] = Future()
        future.set_result(call(in_place))
        return future

    def wait(self, flying: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        """Return the futures among `flying` that are done, which may be none.

        It waits for at most a second, so that the scheduler can notice a change in `capacity`.
        """
        futures.wait(flying, 1, futures.FIRST_COMPLETED)
        return {future for future in flying if future.done()}

    def death(self, future: Future[Outcome]) -> str | None:
        """Return how the worker of a finished task died, or None if it did not.

        A pool that has lost a worker recovers in this call.
        """
        return None

    def close(self, flying: Collection[Future[Outcome]]) -> None:
        """Cancel the tasks that are still under way, and release the workers."""
        for future in flying:
            future.cancel()


class Waves(Pool):
    """A pool on any joblib backend that needs no special care, such as the threading one.

    joblib has no futures. So tasks are collected, and each `wait` runs them all together.
    """

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self.copies = not getattr(joblib.parallel.get_active_backend()[0], "uses_threads", False)
        self._wave: dict[Future[Outcome], Call] = {}

    def capacity(self) -> int:
        return self._workers

    def submit(self, call: Call, limit: float | None) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        self._wave[future] = call
        return future

    def wait(self, flying: Collection[Future[Outcome]]) -> set[Future[Outcome]]:
        wave, self._wave = self._wave, {}
        calls = (joblib.delayed(call)(in_a_new_thread) for call in wave.values())
        for future, outcome in zip(wave, joblib.Parallel(self._workers)(calls), strict=True):
            future.set_result(outcome)
        return set(wave)
