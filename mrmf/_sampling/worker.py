"""Call a model on some rows, within its timeout. This runs wherever the model does."""

import faulthandler
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from .._data import Layout
from .outputs import Batch, aligned, read_batch, read_run

Model = Callable[[np.ndarray], Any]
Limiter = Callable[[Callable[[], Any], float], Any]  # makes a call, within so many seconds

NOT_FINITE = "the output was NaN or infinite"
LONGEST_TASK = 2.0  # seconds after which a task of single runs hands back the rows that are left
# A row's output may differ by this much between a batch and a call of its own, as a share of its
# difference from another row's: a solver may share one time step across a batch.
_DRIFT = 0.05


class Mode(Enum):
    """The way in which a task calls the model on its rows."""

    ROW = auto()  # one call per run, with an input of shape (p,)
    SINGLE = auto()  # one call per run, with an input of shape (1, p)
    BATCH = auto()  # one call for all the rows
    CHECKED = auto()  # a batch whose last row is then run alone, to see that they agree


@dataclass(frozen=True, eq=False)
class Task:
    """The work that a worker gets at one time: some rows of inputs for one model."""

    level: int
    rows: np.ndarray
    mode: Mode
    limit: float | None  # seconds for one call
    suspect: bool = False  # whether it was running when a worker died


@dataclass
class Outcome:
    """What a worker sends back for a task: its runs, and what they showed about the model."""

    batches: list[Batch] = field(default_factory=list)
    pace: float | None = None  # seconds a row, in the quickest call that worked
    misread: str | None = None  # the sign that the model is written for one row
    doubtful: bool = False  # whether an output could be such a model's, or a squeezed row


class _Malformed(Exception):
    """The model returned, but not a run for each input."""


def work(model: Model, task: Task, inputs: np.ndarray, limiter: Limiter) -> Outcome:
    """Run a task on its `inputs`. `limiter` is the pool's way to enforce the timeout."""
    return _Work(model, task, inputs, limiter).run()


class _Work:
    """One task as it runs, with the `Outcome` that it builds up."""

    def __init__(self, model: Model, task: Task, inputs: np.ndarray, limiter: Limiter) -> None:
        self._model, self._task, self._inputs, self._limiter = model, task, inputs, limiter
        self._outcome = Outcome()

    def run(self) -> Outcome:
        """Call the model on the task's rows, and return the outcome.

        If a batch fails, its rows are run one by one, so that one bad input costs only one run.
        """
        task, outcome, complaint = self._task, self._outcome, None
        if task.mode in (Mode.BATCH, Mode.CHECKED) and len(task.rows) > 1:
            try:
                batch = self._call(slice(None))
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                complaint = str(error) if isinstance(error, _Malformed) else None
            else:
                return self._confirm(batch) if task.mode is Mode.CHECKED else self._keep(batch)

        start, singles = time.perf_counter(), []
        for position in range(len(task.rows)):
            singles.append(self._single(position))
            if time.perf_counter() - start > LONGEST_TASK:
                break
        outcome.batches = _merged(singles)
        all_worked = len(singles) == len(task.rows) and not any(b.errors[0] for b in singles)
        if task.mode is Mode.CHECKED and all_worked and len(outcome.batches) == 1:
            outcome.misread = complaint
        return outcome

    def _keep(self, batch: Batch, batched: bool = True) -> Outcome:
        """Return the outcome, with this batch as its result."""
        self._outcome.batches = [replace(batch, batched=batched)]
        return self._outcome

    def _confirm(self, batch: Batch) -> Outcome:
        """Check a batch by running its last good row alone, and return the outcome.

        If the results differ, the row is run alone once more. If those two calls agree, the model
        misreads batches. If they differ too, the model is random, and the batch is kept.
        """
        good, pace = np.flatnonzero(batch.errors == ""), self._outcome.pace
        if len(good) < 2:
            return self._keep(batch, batched=False)
        first_run, last_run = np.nan_to_num(batch.outputs[good[[0, -1]]])

        def agree(a: np.ndarray, b: np.ndarray) -> bool:
            allowed = _DRIFT * np.linalg.norm(last_run - first_run) + 1e-5 * np.linalg.norm(
                last_run
            )
            return a.shape == b.shape and bool(np.linalg.norm(np.nan_to_num(a) - b) <= allowed)

        alone = aligned(self._single(good[-1]), batch)
        if not alone.errors[0] and not agree(alone.outputs[0], last_run):
            again = self._single(good[-1]).outputs[0]
            if again.shape != last_run.shape or np.array_equal(
                again, alone.outputs[0], equal_nan=True
            ):
                self._outcome.misread = f"row {alone.rows[0]} gives another result alone"
                return self._outcome
        self._outcome.pace = pace
        return self._keep(batch)

    def _single(self, position: int) -> Batch:
        """Run one row of the task. An error becomes a failed run, and is not raised."""
        try:
            return self._call(slice(position, position + 1))
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            kind = "" if isinstance(error, _Malformed | Overtime) else f"{type(error).__name__}: "
            return Batch.failure(self._task.level, self._task.rows[[position]], f"{kind}{error}")

    def _call(self, part: slice) -> Batch:
        """Call the model once, on this part of the task's rows, and read what it returns."""
        task, inputs = self._task, np.array(self._inputs[part])
        start, count = time.perf_counter(), len(inputs)
        call = partial(self._model, inputs[0] if task.mode is Mode.ROW else inputs)
        returned = self._limiter(call, task.limit) if task.limit else call()
        seconds = time.perf_counter() - start
        try:
            outputs, layout = (
                read_run(returned) if task.mode is Mode.ROW else read_batch(returned, count)
            )
        except ValueError as error:
            raise _Malformed(f"it returned the wrong type or shape ({error})") from None
        if count == 1 < len(outputs) and outputs.shape[1:] == (1,) and np.ndim(returned) == 1:
            outputs, layout = outputs.T, Layout(outputs.shape[:1])  # it has lost its first axis
            self._outcome.doubtful |= outputs.shape == inputs.shape
        if len(outputs) != count or not outputs.size:
            raise _Malformed(
                f"it returned shape {outputs.shape} for inputs of shape {inputs.shape}"
            )

        # A NaN in some cells may be land, which only the other runs can tell.
        flat = outputs.reshape(count, -1)
        failed = np.isinf(flat).any(axis=1) | np.isnan(flat).all(axis=1)
        if not failed.all():
            self._outcome.pace = min(self._outcome.pace or np.inf, seconds / count + 1e-9)
        errors = np.where(failed, NOT_FINITE * bool(failed.any()), "")
        return Batch(task.level, task.rows[part], outputs, errors, layout.names, grid=layout.grid)


def _merged(singles: list[Batch]) -> list[Batch]:
    """Join single runs into one batch for the failures, and one for each form of output."""
    groups: dict[Any, list[Batch]] = {}
    for one in singles:
        if one.errors[0]:
            one = Batch.failure(one.level, one.rows, one.errors[0])
        form = one.outputs.shape, one.names, one.grid and repr(one.grid.sizes)
        groups.setdefault(form, []).append(one)
    merged = []
    for group in groups.values():
        parts = zip(*((one.rows, one.outputs, one.errors) for one in group), strict=True)
        rows, outputs, errors = map(np.concatenate, parts)
        merged.append(replace(group[0], rows=rows, outputs=outputs, errors=errors))
    return merged


class Overtime(BaseException):
    """A run has passed its timeout, which is the argument, in seconds.

    It is no `Exception`, so that the handlers inside a model let it pass.
    """

    def __str__(self) -> str:
        return f"it ran past the timeout of {self.args[0]:g} s"


def by_exit(call: Callable[[], Any], limit: float) -> Any:
    """Make the call, and end the whole process if it takes over `limit` seconds.

    This timer does not need the interpreter, so it stops compiled code too.
    """
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(limit, exit=True, file=nowhere)
        try:
            return call()
        finally:
            faulthandler.cancel_dump_traceback_later()


def in_place(call: Callable[[], Any], limit: float) -> Any:
    """Make the call in this thread, and raise `Overtime` if it takes over `limit` seconds.

    Only a main thread can be interrupted. In any other, the call runs to its end first.
    """

    def ring(*_: Any) -> None:
        raise Overtime(limit)

    start = time.monotonic()
    if threading.current_thread() is threading.main_thread() and hasattr(signal, "setitimer"):
        handler = signal.signal(signal.SIGALRM, ring)
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            return call()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, handler)
    result = call()
    if time.monotonic() - start > limit:
        raise Overtime(limit)
    return result


def in_a_new_thread(call: Callable[[], Any], limit: float) -> Any:
    """Make the call in a new thread, and raise `Overtime` if it takes over `limit` seconds.

    The thread is then left running, so that the worker is free again.
    """
    future: Future[Any] = Future()

    def settle() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=settle, daemon=True).start()
    if not wait([future], limit).done:
        raise Overtime(limit)
    return future.result()
