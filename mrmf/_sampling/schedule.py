"""Cut the missing runs into tasks, keep the workers busy, and judge the failures that come back."""

import math
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.linalg import evenly
from .._base.messages import warn
from .checkpoint import Checkpoint
from .ledger import Ledger
from .outputs import Batch
from .pools import Outage, Pool
from .worker import LONGEST_TASK, NOT_FINITE, Mode, Model, Outcome, Task, work

_PROBES = 12  # runs, spread over the inputs, that come first. If they all fail, so does the model
_PROBE_BATCHES = 3  # and with a given batch size, no fewer batches than this
_TASKS, _LARGEST_TASK = 32, 1000  # a level is cut into this many tasks, of no more rows than that
# Calling a model on many rows needs one run twice, to check that it takes them. That is done if a
# run takes under this many seconds, or if there are so many that one more does not matter.
_CHEAP, _MANY = 0.01, 1000
_RESTARTS = 3  # times in a row that every task in flight may be cancelled
# In seconds. The system's timers overflow beyond their own maximum, or three years on macOS.
_LONGEST_LIMIT = min(threading.TIMEOUT_MAX, 1e8)
_ONE_ROW = "If it is written for one row of inputs, pass vectorized=False."


@dataclass(frozen=True)
class Options:
    """The arguments of `sample` that every level shares."""

    inputs: np.ndarray
    store: Checkpoint | None
    retry_failed: bool
    vectorized: bool
    batch_size: int | None
    timeout: float | None


class Level:
    """The schedule of one model, which cuts its missing runs into tasks and takes their results.

    The first tasks are *probes*: a few runs, spread over the inputs, that show whether the model
    works and how fast it is. The size of the later tasks follows from that speed.

    A failure may be due to its input, or to an outage such as a lost licence server. Only the first
    kind should be stored. So failures are held back until the model works again. After a streak of
    them, a row that once worked is run again, to tell which kind they are.
    """

    def __init__(self, model: Model, ledger: Ledger, options: Options) -> None:
        self.model, self.ledger, self._options = model, ledger, options
        self.missing = missing = ledger.missing(options.retry_failed)
        if options.batch_size and options.vectorized and len(missing):
            probes, later = _fixed_batches(missing, options.batch_size, options.inputs.shape[1])
            self.queue = deque(self._task(rows, Mode.BATCH) for rows in probes + later)
            self._probes, self._rest = np.concatenate(probes), missing[:0]
        else:
            probed = evenly(len(missing), _PROBES)
            self._probes, self._rest = missing[probed], np.delete(missing, probed)
            self.queue = deque(map(self._task, self._probes[:, None]))
        self._fastest = math.inf  # seconds for the quickest call on one row
        self._latest = math.inf  # seconds for each row, in the latest task
        self._held: list[Batch] = []  # failures that are not recorded yet
        self._streak = 0  # failures since the last good run
        self._longest_streak = _PROBES  # a streak of this length is tested for an outage
        self._rerun: Task | None = None  # the task that makes that test, while it is under way
        self._is_doubtful = False  # whether an output looked like that of a model for one row

    def next(self, flying: list[Task]) -> Task | None:
        """Return this model's next task, or None if it has none to start now.

        `flying` has its tasks that are under way. If that is empty, None means that the model is
        done.
        """
        if self._streak >= self._longest_streak and self.ledger.good and not self._rerun:
            self._rerun = self._task(self.ledger.good[0].rows[:1])
            return self._rerun
        if self._rerun and flying:
            return None
        if self.queue:
            return self.queue.popleft()
        if not len(self._rest) or any(task.mode is Mode.CHECKED for task in flying):
            return None
        count, mode = self._next_size()
        rows, self._rest = self._rest[:count], self._rest[count:]
        return self._task(rows, mode if len(rows) > 1 else None)

    def _next_size(self) -> tuple[int, Mode | None]:
        """Return how many rows the next task should have, and how to call the model on them.

        The mode None means one call for each row.
        """
        options = self._options
        largest = options.batch_size or min(
            math.ceil(len(self.ledger.rows) / _TASKS), _LARGEST_TASK
        )
        if largest == 1 or self._fastest == math.inf:
            return 1, None
        # A model that spends its time on each call, and not on each row, still gets batches.
        seconds = min(max(LONGEST_TASK / 2, 1.5 * self._fastest), (options.timeout or math.inf) / 4)
        count = int(np.clip(seconds / self._latest + 0.25, 1, largest))
        if options.vectorized and self.ledger.batched:
            return count, Mode.BATCH
        if options.vectorized and (self._fastest < _CHEAP or len(self.missing) >= _MANY):
            return max(count, 2), Mode.CHECKED
        return count, None

    def _task(self, rows: np.ndarray, mode: Mode | None = None) -> Task:
        """Return a task for these rows. Without a `mode`, each row gets a separate call.

        If the caller chose the size of a batch, its time limit is the sum of the timeouts of its
        runs.
        """
        options = self._options
        limit = options.timeout
        if limit:
            runs = len(rows) if options.batch_size and mode else 1
            limit = min(float(limit) * runs, _LONGEST_LIMIT)
        single = Mode.SINGLE if options.vectorized else Mode.ROW
        return Task(self.ledger.level, rows, mode or single, limit)

    def requeue(self, rows: np.ndarray) -> None:
        """Put these rows at the front of the queue, each as a separate task."""
        self.queue.extendleft(map(self._task, rows[::-1, None]))

    def receive(self, task: Task, outcome: Outcome) -> int:
        """Record the outcome of a task, and return the number of runs that it settles."""
        if self._rerun and task.rows is self._rerun.rows:
            self._judge_streak(outcome.batches[0])
            return 0
        if outcome.misread:
            self._refuse(outcome.misread)
        self._is_doubtful |= outcome.doubtful
        if outcome.pace:
            self._latest = outcome.pace
            if not any(batch.batched for batch in outcome.batches):
                self._fastest = min(self._fastest, outcome.pace)
        done = np.concatenate([batch.rows for batch in outcome.batches])
        if len(done) < len(task.rows):
            self.requeue(np.setdiff1d(task.rows, done))

        good = [b.select(b.errors == "") for b in outcome.batches if (b.errors == "").any()]
        failed = [b.select(b.errors != "") for b in outcome.batches if (b.errors != "").any()]
        for batch in good:
            self._keep(batch)
        if good:
            self._release()
        last_good = max((batch.rows[-1] for batch in good), default=-1)
        self._held += failed
        self._streak += sum(int(np.sum(batch.rows > last_good)) for batch in failed)
        if not self._streak:
            self._release()
        elif not self.ledger.good:
            self._stop_if_the_probes_failed()
        return len(done)

    def abandon(self, cause: str) -> None:
        """Stop this model, and record all its missing runs as failures with this `cause`.

        This is used when there is no checkpoint, since raising an error would lose the finished
        runs.
        """
        self.queue, self._rest, self._held, self._streak = deque(), self._rest[:0], [], 0
        self.ledger.add(Batch.failure(self.ledger.level, self.ledger.missing(False), cause))

    def finish(self) -> None:
        """Record the failures that are still held, and warn if the model may be for one row."""
        self._release()
        if self._is_doubtful and not self.ledger.batched:
            warn(
                f"models[{self.ledger.level}] turned inputs of shape (1, p) into shape (p,), "
                f"which was read as one run. {_ONE_ROW}"
            )

    def _keep(self, batch: Batch) -> None:
        """Record a batch in the ledger, and in the checkpoint if there is one."""
        self.ledger.add(batch)
        if self._options.store:
            self._options.store.write(batch)

    def _release(self) -> None:
        """Record the failures that were held back, and end the streak."""
        for batch in self._held:
            self._keep(Batch.failure(batch.level, batch.rows, batch.errors))
        self._held, self._streak = [], 0

    def _judge_streak(self, rerun: Batch) -> None:
        """Decide what caused a streak of failures, from the `rerun` of a row that had worked.

        If that row works again, the failures were due to their inputs. If it fails, there is an
        outage.
        """
        self._rerun = None
        if not rerun.errors[0]:
            self._release()
            self._longest_streak *= 2  # so that many honest failures cost few repeated runs
            return
        outage = (
            f"models[{rerun.level}] failed {self._streak} times in a row, and then on row "
            f"{rerun.rows[0]}, which had worked. That is an outage, so its sampling stopped. The "
            f"error was: {rerun.errors[0]}"
        )
        if self._options.store:
            raise ValueError(f"{outage}\nThose failures are not stored. Call again to go on.")
        self.abandon(outage)

    def _stop_if_the_probes_failed(self) -> None:
        """Raise if a model that has never worked has now failed on all its probes."""
        tried = np.concatenate([batch.rows for batch in self._held])
        if np.isin(self._probes, tried).all():
            first = min(self._held, key=lambda batch: batch.rows[0])
            cure = _ONE_ROW if self._options.vectorized and first.errors[0] != NOT_FINITE else ""
            raise ValueError(
                f"models[{first.level}] failed on all {len(tried)} inputs tried, so sampling "
                f"stopped. The first error, at row {first.rows[0]}, was: {first.errors[0]}\n{cure}"
            )

    def _refuse(self, sign: str) -> None:
        """Raise because the model does not treat a batch row by row. `sign` is the evidence."""
        message = (
            f"models[{self.ledger.level}] does not treat the rows of a batch one by one: {sign}. "
            f"{_ONE_ROW} If it is random, take its seed from a column of the inputs. If it is "
            "right as it is, give a batch_size."
        )
        if self._options.store:
            self._options.store.set_aside(self.ledger.level)
            message += " Its stored runs now have names that start with 'misread'."
        raise ValueError(message)


def _fixed_batches(
    missing: np.ndarray, size: int, parameters: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Cut the missing rows into batches of `size`, and return the probes and the later ones.

    A model that was written for one row can pass for a vectorised one if all its batches have the
    same shape. So one run is split off to go alone. It comes from the last batch, unless `size`
    equals the number of `parameters`. A batch is then easy to mistake for a row, so the very first
    run goes alone.
    """
    batches = np.split(missing, np.flatnonzero(np.diff(missing // size)) + 1)
    probed = evenly(len(batches), max(_PROBE_BATCHES, math.ceil(_PROBES / size))).tolist()
    probes = [batches[i] for i in probed]
    later = [rows for i, rows in enumerate(batches) if i not in probed]
    if size == parameters:
        _split_off_one_run(probes, 0)
    else:
        last_batches = later or probes
        _split_off_one_run(last_batches, len(last_batches) - 1)
    return probes, later


def _split_off_one_run(batches: list[np.ndarray], index: int) -> None:
    """Replace the batch at `index` by two: its first row, and its other rows if it has any."""
    if len(batches[index]) > 1:
        batches[index : index + 1] = np.split(batches[index], [1])


def run_levels(
    levels: Sequence[Level], inputs: np.ndarray, pool: Pool, report: Callable[[int], object]
) -> None:
    """Make all the missing runs of these levels on the pool's workers.

    `report` is called with each number of runs that have been settled.

    A worker's death can end other tasks than the one that caused it. So each of them is a
    *suspect*, and is blamed only if its worker dies again while nothing else runs. Running a
    suspect alone leaves the other workers idle. So suspects wait until there are as many as the
    pool can hold, or until no other work is left.
    """
    flying: dict[Future[Outcome], Task] = {}
    suspects: list[Task] = []
    to_run_alone: deque[Task] = deque()
    turns = list(reversed(levels))

    def next_of_any_level() -> Task | None:
        """Return a task of the level whose turn it is, and send that level to the back."""
        for level in sorted(turns, key=_priority):
            in_flight = [task for task in flying.values() if levels[task.level] is level]
            if task := level.next(in_flight):
                turns.remove(level)
                turns.append(level)
                return task
        return None

    def next_task() -> Task | None:
        """Return the task to start now, or None. A suspect runs only when nothing else does."""
        if any(task.suspect for task in flying.values()):
            return None
        if not to_run_alone and len(suspects) < pool.capacity():
            task = next_of_any_level()
            if task or flying:
                return task
        to_run_alone.extend(suspects)
        suspects.clear()
        return to_run_alone.popleft() if to_run_alone and not flying else None

    def land(future: Future[Outcome], task: Task) -> None:
        """Hand a finished task to its level, or arrange to repeat it if its worker died."""
        level, death = levels[task.level], pool.death(future)
        if death is None:
            report(level.receive(task, future.result()))
        elif len(task.rows) > 1:
            level.requeue(task.rows)
        elif pool.isolates or task.suspect or not future.done():
            report(level.receive(task, Outcome([Batch.failure(task.level, task.rows, death)])))
        else:
            suspects.append(replace(task, suspect=True))

    cancelled = 0  # tasks in a row
    try:
        while True:
            while len(flying) < pool.capacity() and (task := next_task()):
                call = partial(work, levels[task.level].model, task, inputs[task.rows])
                flying[pool.submit(call, task.limit)] = task
            if not flying:
                return
            for future in pool.wait(flying):
                task = flying.pop(future)
                try:
                    land(future, task)
                    cancelled = 0
                except CancelledError:  # as when a cluster restarts
                    cancelled += 1
                    if cancelled > _RESTARTS * pool.capacity():
                        raise Outage("The executor keeps cancelling its tasks.") from None
                    levels[task.level].queue.appendleft(replace(task, suspect=False))
    finally:
        pool.close(flying)


def _priority(level: Level) -> int:
    """Return a level's rank in the queue for the pool, where the lowest goes first.

    Models with no good run yet go first, and among them the coarsest. So a broken cheap model shows
    before the fine runs are paid for. All the others tie, and take turns.
    """
    return 1 if level.ledger.good else -level.ledger.level
