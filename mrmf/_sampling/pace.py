"""Cut one model's missing runs into tasks, by how fast it turns out to be."""

import math
import time
from collections import deque
from dataclasses import dataclass

import numpy as np

from .._base.linalg import evenly
from .worker import LONGEST_TASK, Mode, Outcome, Task

PROBES = 12  # runs, spread over the inputs, that come first. If they all fail, so does the model
_PROBE_BATCHES = 3  # and with a given batch size, no fewer batches than this
_TASKS, _LARGEST_TASK = 32, 1000  # a level is cut into this many tasks, of no more rows than that
_PATIENCE = 5.0  # seconds. Probes that take longer show a slow model, and the rest need not wait
# Calling a model on many rows needs one run twice, to check that it takes them. That is done if a
# run takes under this many seconds, or if there are so many that one more does not matter.
_CHEAP, _MANY = 0.01, 1000


@dataclass(frozen=True)
class Settings:
    vectorized: bool
    batch_size: int | None
    timeout: float | None
    parameters: int


class Pace:
    """`checked` says whether the model is already known to take many rows in a call."""

    def __init__(
        self, level: int, size: int, missing: np.ndarray, checked: bool, settings: Settings
    ) -> None:
        self._level, self._settings, self.checked = level, settings, checked
        self._single = Mode.SINGLE if settings.vectorized else Mode.ROW
        self._largest = settings.batch_size or min(math.ceil(size / _TASKS), _LARGEST_TASK)
        self._many, self._start = len(missing) >= _MANY, math.inf
        self._fastest: float | None = None  # seconds for a call on one row
        self._latest = 0.0  # seconds a row
        if settings.batch_size and settings.vectorized and len(missing):
            probes, others = _fixed_batches(missing, settings.batch_size, settings.parameters)
            self._queue = deque(self.task(rows, Mode.BATCH) for rows in [*probes, *others])
            self.probes, self._rest = np.concatenate(probes), missing[:0]
        else:
            first = evenly(len(missing), PROBES)
            self.probes, self._rest = missing[first], np.delete(missing, first)
            self._queue = deque(self.task(rows) for rows in self.probes[:, None])
        self._unheard = set(self.probes.tolist())

    def task(self, rows: np.ndarray, mode: Mode | None = None) -> Task:
        """A batch whose size the caller chose has the timeout of all its runs."""
        timeout, is_chosen = self._settings.timeout, self._settings.batch_size and mode
        limit = timeout and timeout * (len(rows) if is_chosen else 1)
        return Task(self._level, rows, mode or self._single, limit)

    def requeue(self, rows: np.ndarray) -> None:
        """To be run one by one, and next."""
        self._queue.extendleft(map(self.task, rows[::-1, None]))

    def next(self, flying: list[Task]) -> Task | None:
        """`flying` are this level's. With none of them, None means that nothing is left."""
        self._start = min(self._start, time.monotonic())
        if self._queue:
            return self._queue.popleft()
        is_early = self._unheard and time.monotonic() - self._start < _PATIENCE
        is_checking = any(task.mode is Mode.CHECKED for task in flying)
        if not len(self._rest) or flying and is_early or is_checking:
            return None
        count, mode = 1, self._single
        if self._fastest and self._largest > 1:
            # A model that spends its time on each call, and not on each row, still gets batches.
            seconds = max(LONGEST_TASK / 2, 1.5 * self._fastest)
            seconds = min(seconds, (self._settings.timeout or math.inf) / 4)
            count = min(max(int(seconds / self._latest + 0.25), 1), self._largest)
            may_batch = self.checked or self._many or self._fastest < _CHEAP
            if self._settings.vectorized and may_batch:
                count, mode = (count, Mode.BATCH) if self.checked else (max(count, 2), Mode.CHECKED)
        rows, self._rest = self._rest[:count], self._rest[count:]
        return self.task(rows, mode if len(rows) > 1 else None)

    def learn(self, task: Task, outcome: Outcome) -> None:
        for batch in outcome.batches if self._unheard else ():
            self._unheard.difference_update(batch.rows.tolist())
        batched = any(batch.batched for batch in outcome.batches)
        self.checked |= batched
        if outcome.pace and not batched:
            self._fastest = min(self._fastest or math.inf, outcome.pace)
        if outcome.pace:
            is_probe = len(task.rows) == 1 and task.rows[0] in self.probes
            self._latest = self._fastest if is_probe and self._fastest else outcome.pace

    def abandon(self) -> None:
        self._queue.clear()
        self._rest = self._rest[:0]


def _fixed_batches(
    missing: np.ndarray, size: int, parameters: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The probes and the rest. A model for one row can pass for a vectorised one if all its batches
    are alike, so one run goes alone: the first, if a batch looks like a row of parameters."""
    batches = np.split(missing, np.flatnonzero(np.diff(missing // size)) + 1)
    first = evenly(len(batches), max(_PROBE_BATCHES, math.ceil(PROBES / size))).tolist()
    probes = [batches[i] for i in first]
    others = [rows for i, rows in enumerate(batches) if i not in first]
    own, at = (probes, 0) if size == parameters else (others or probes, -1)
    if len(own[at]) > 1:
        own[at : at + 1 or None] = np.split(own[at], [1])
    return probes, others
