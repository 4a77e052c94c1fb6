"""Keep a pool busy with the levels' tasks, and find out which run killed a worker."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from dataclasses import replace
from functools import partial

import numpy as np

from .level import Level
from .outputs import Batch
from .pools import Pool
from .worker import Model, Outcome, Task, work


class Dispatch:
    def __init__(
        self, models: Sequence[Model], inputs: np.ndarray, levels: Sequence[Level], pool: Pool
    ) -> None:
        self._models, self._inputs, self._levels, self._pool = models, inputs, levels, pool
        self._flying: dict[Future[Outcome], Task] = {}
        self._suspects: deque[Task] = deque()
        self._again: deque[Task] = deque()
        self._turns = deque(reversed(range(len(levels))))

    def run(self, report: Callable[[int], object]) -> None:
        """`report` is told of each number of runs that are settled."""
        try:
            while self._fill():
                for future in self._pool.wait(self._flying):
                    report(self._land(future))
        finally:
            self._pool.close(self._flying)

    def _fill(self) -> bool:
        while len(self._flying) < self._pool.capacity() and (task := self._next()):
            call = partial(work, self._models[task.level], task, self._inputs[task.rows])
            self._flying[self._pool.submit(call, task.limit)] = task
        return bool(self._flying)

    def _next(self) -> Task | None:
        """Suspects go one at a time, and all alone if one death would take the others along."""
        if self._again:
            return self._again.popleft()
        flying = list(self._flying.values())
        on_trial, alone = any(task.suspect for task in flying), self._pool.collective
        if self._suspects and not (flying if alone else on_trial):
            return self._suspects.popleft()
        if alone and (self._suspects or on_trial):
            return None
        # Levels take turns. One that has yet to work goes first, the coarsest first, so that a
        # broken cheap model shows before the fine runs are paid for.
        for level in sorted(self._turns, key=lambda i: 1 if self._levels[i].has_worked else -i):
            if task := self._levels[level].next([t for t in flying if t.level == level]):
                self._turns.remove(level)
                self._turns.append(level)
                return task
        return None

    def _land(self, future: Future[Outcome]) -> int:
        task = self._flying.pop(future)
        level = self._levels[task.level]
        try:
            death = self._pool.death(future)
        except CancelledError:  # as when a cluster restarts
            self._again.append(task)
            return 0
        if death is None:
            return level.receive(task, future.result())
        if len(task.rows) > 1:
            level.requeue(task.rows)
        elif self._pool.isolates or task.suspect or not future.done():
            return level.receive(task, Outcome([Batch.failure(task.level, task.rows, death)]))
        else:
            self._suspects.append(replace(task, suspect=True))
        return 0
