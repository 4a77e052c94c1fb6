"""Call a model on some rows, and read what it returns. This runs wherever the model does."""

import faulthandler
import os
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np

from .._data import unwrap

Model = Callable[[np.ndarray], Any]

NOT_FINITE = "the output was NaN or infinite"
LONGEST_TASK = 2.0  # seconds after which a task of single runs hands back the rows that are left
# A row's output may differ by this much between a batch and a call of its own, as a share of its
# difference from another row's: a solver may share one time step across a batch.
_DRIFT = 0.05


class Mode(Enum):
    ROW = auto()  # one call per run, with an input of shape (p,)
    SINGLE = auto()  # one call per run, with an input of shape (1, p)
    BATCH = auto()
    CHECKED = auto()  # a batch whose last row is then run alone, to see that they agree


@dataclass(frozen=True)
class Batch:
    """Runs of one model. `errors` is '' for a good run, and a failed one has no outputs or NaN."""

    level: int
    rows: np.ndarray
    outputs: np.ndarray  # (runs, ...)
    errors: np.ndarray
    names: tuple[Any, ...] | None = None
    batched: bool = False  # whether they show that the model takes many rows in one call

    @classmethod
    def failure(cls, level: int, rows: np.ndarray, error: str) -> "Batch":
        return cls(level, rows, np.empty((len(rows), 0)), np.full(len(rows), error))

    def select(self, kept: np.ndarray) -> "Batch":
        if kept.all():
            return self
        rows, outputs, errors = self.rows[kept], self.outputs[kept], self.errors[kept]
        return replace(self, rows=rows, outputs=outputs, errors=errors)


@dataclass(frozen=True, eq=False)
class Task:
    level: int
    rows: np.ndarray
    mode: Mode
    limit: float | None  # seconds for one call
    suspect: bool = False  # whether it was running when a worker died


@dataclass
class Outcome:
    batches: list[Batch] = field(default_factory=list)
    pace: float | None = None  # seconds a row, in the quickest call that worked
    misread: str | None = None  # the sign that the model is written for one row
    doubtful: bool = False  # whether an output could be such a model's, or a squeezed row


class _Malformed(Exception):
    """The model returned, but not a run for each input."""


def work(model: Model, task: Task, inputs: np.ndarray, fatal: bool) -> Outcome:
    """If `fatal`, a call that passes its limit ends the process. Otherwise it is left behind."""
    return _Work(model, task, inputs, fatal).run()


class _Work:
    def __init__(self, model: Model, task: Task, inputs: np.ndarray, fatal: bool) -> None:
        self._model, self._task, self._inputs, self._fatal = model, task, inputs, fatal
        self._outcome = Outcome()

    def run(self) -> Outcome:
        """If a batch fails, its rows are run singly, so that one failure costs one run."""
        task, outcome, complaint = self._task, self._outcome, None
        if task.mode in (Mode.BATCH, Mode.CHECKED) and len(task.rows) > 1:
            try:
                batch = self._call(slice(None))
            except (Exception, SystemExit) as error:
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
        self._outcome.batches = [replace(batch, batched=batched)]
        return self._outcome

    def _confirm(self, batch: Batch) -> Outcome:
        """Two calls that disagree even on the same input are those of a random model."""
        good, pace = np.flatnonzero(batch.errors == ""), self._outcome.pace
        if len(good) < 2:
            return self._keep(batch, batched=False)
        other, ours = batch.outputs[good[[0, -1]]]

        def agree(a: np.ndarray, b: np.ndarray) -> bool:
            allowed = _DRIFT * np.linalg.norm(ours - other) + 1e-5 * np.linalg.norm(ours)
            return a.shape == b.shape and bool(np.linalg.norm(a - b) <= allowed)

        alone = self._single(good[-1])
        if not alone.errors[0] and not agree(alone.outputs[0], ours):
            again = self._single(good[-1]).outputs[0]
            if again.shape != ours.shape or np.array_equal(again, alone.outputs[0]):
                self._outcome.misread = f"row {alone.rows[0]} gives another result alone"
                return self._outcome
        self._outcome.pace = pace
        return self._keep(batch)

    def _single(self, position: int) -> Batch:
        try:
            return self._call(slice(position, position + 1))
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, _Malformed) else f"{type(error).__name__}: "
            return Batch.failure(self._task.level, self._task.rows[[position]], f"{kind}{error}")

    def _call(self, part: slice) -> Batch:
        task, inputs = self._task, np.array(self._inputs[part])
        start, count = time.perf_counter(), len(inputs)
        returned = self._limited(inputs[0] if task.mode is Mode.ROW else inputs)
        seconds = time.perf_counter() - start
        try:
            values, _, names, *_ = unwrap(_as_table(returned, task.mode), "its output", None)
        except ValueError as error:
            raise _Malformed(f"it returned the wrong type or shape ({error})") from None
        if count == 1 < len(values) and values.shape[1:] == (1,) and np.ndim(returned) == 1:
            values = values.T  # a row that has lost its first axis
            self._outcome.doubtful |= values.shape == inputs.shape
        if len(values) != count or not values.size:
            raise _Malformed(f"it returned shape {values.shape} for inputs of shape {inputs.shape}")
        outputs = np.array(np.ma.filled(values.astype(float), np.nan))
        failed = ~np.isfinite(outputs).reshape(count, -1).all(axis=1)
        if not failed.all():
            self._outcome.pace = min(self._outcome.pace or np.inf, seconds / count + 1e-9)
        errors = np.where(failed, NOT_FINITE * bool(failed.any()), "")
        return Batch(task.level, task.rows[part], outputs, errors, names)

    def _limited(self, inputs: np.ndarray) -> Any:
        limit = self._task.limit
        if limit is None:
            return self._model(inputs)
        if self._fatal:  # this timer needs no interpreter, so it stops compiled code too
            with open(os.devnull, "w") as nowhere:
                faulthandler.dump_traceback_later(limit, exit=True, file=nowhere)
                try:
                    return self._model(inputs)
                finally:
                    faulthandler.cancel_dump_traceback_later()
        future: Future[Any] = Future()
        threading.Thread(target=_settle, args=(future, self._model, inputs), daemon=True).start()
        if not wait([future], limit).done:
            raise TimeoutError(f"it ran past the timeout of {limit:g} s")
        return future.result()


def _settle(future: Future[Any], model: Model, inputs: np.ndarray) -> None:
    try:
        future.set_result(model(inputs))
    except BaseException as error:
        future.set_exception(error)


def _as_table(returned: Any, mode: Mode) -> Any:
    """One run becomes a table of one row."""
    if mode is not Mode.ROW:
        return returned
    if hasattr(returned, "columns") and len(returned) == 1:
        return returned
    if hasattr(returned, "expand_dims"):  # xarray
        return returned.expand_dims("__run__")
    is_series = hasattr(returned, "iat") and returned.ndim == 1  # pandas
    if isinstance(returned, Mapping) or is_series:
        return {key: [value] for key, value in returned.items()}
    return None if returned is None else [returned]


def _merged(singles: list[Batch]) -> list[Batch]:
    """One batch for the failures, and one for each form of output."""
    groups: dict[Any, list[Batch]] = {}
    for one in singles:
        if one.errors[0]:
            one = Batch.failure(one.level, one.rows, one.errors[0])
        groups.setdefault((one.outputs.shape, one.names), []).append(one)
    merged = []
    for group in groups.values():
        parts = zip(*((one.rows, one.outputs, one.errors) for one in group), strict=True)
        rows, outputs, errors = map(np.concatenate, parts)
        merged.append(replace(group[0], rows=rows, outputs=outputs, errors=errors))
    return merged
