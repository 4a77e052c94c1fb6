"""Which runs of each model are done, which failed, and which batches come next."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.warning import warn
from .._data import NotRun
from .checkpoint import Batch

_BATCHES_PER_LEVEL = 32
_LARGEST_BATCH = 1000
# A model is given up once this many runs, in this many batches spread over the inputs, all fail.
_PROBE_RUNS, _PROBE_BATCHES = 12, 3


def check_width(level: int, found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(
            f"models[{level}] gave shape (runs, {found}) where other runs have shape "
            f"(runs, {expected}). Every model must return the same outputs, one row a run."
        )


class Ledger:
    """The runs received so far."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self._done = [np.zeros(size, dtype=bool) for size in sizes]
        self._errors: list[dict[int, str]] = [{} for _ in sizes]
        self._outputs = [np.empty((size, 0)) for size in sizes]
        self._worked = [False for _ in sizes]
        self._probes = [np.empty(0, dtype=int) for _ in sizes]

    def count(self) -> int:
        return sum(int(done.sum()) for done in self._done)

    def has_worked(self, level: int) -> bool:
        return self._worked[level]

    def add(self, batch: Batch, keep_failures: bool = True) -> None:
        level, failed = batch.level, batch.errors != ""
        wanted = batch.rows < len(self._done[level])
        if not failed.all():
            self._worked[level] = True
            width = batch.outputs.shape[1]
            if not self._outputs[0].shape[1]:
                self._outputs = [np.full((len(done), width), np.nan) for done in self._done]
            check_width(level, width, self._outputs[0].shape[1])
            good = batch.rows[wanted & ~failed]
            self._outputs[level][good] = batch.outputs[wanted & ~failed]
            self._done[level][good] = True
            for row in self._errors[level].keys() & set(good.tolist()):
                del self._errors[level][row]
        if keep_failures:
            for row, error in zip(
                batch.rows[wanted & failed], batch.errors[wanted & failed], strict=True
            ):
                if not self._done[level][row]:
                    self._done[level][row] = True
                    self._errors[level][int(row)] = str(error)

    def queue(self, level: int, batch_size: int | None) -> list[np.ndarray]:
        """Cut the missing rows into batches, on a grid that no number of workers changes."""
        size = len(self._done[level])
        missing = np.flatnonzero(~self._done[level])
        if not missing.size:
            return []
        step = batch_size or min(math.ceil(size / _BATCHES_PER_LEVEL), _LARGEST_BATCH)
        batches = np.split(missing, np.flatnonzero(np.diff(missing // step)) + 1)
        count = min(len(batches), max(_PROBE_BATCHES, math.ceil(_PROBE_RUNS / step)))
        first = np.linspace(0, len(batches) - 1, count).round().astype(int).tolist()
        self._probes[level] = np.concatenate([batches[i] for i in first])
        return [batches[i] for i in first] + [b for i, b in enumerate(batches) if i not in first]

    def check_alive(self, level: int) -> None:
        if not self._worked[level] and self._done[level][self._probes[level]].all():
            row, error = min(self._errors[level].items())
            raise ValueError(
                f"models[{level}] failed on all {len(self._errors[level])} inputs tried, so "
                f"sampling stopped. The first error, at row {row}, was: {error}"
            )

    def arrays(self) -> tuple[np.ndarray, ...]:
        for level, errors in enumerate(self._errors):
            if errors:
                row, error = min(errors.items())
                warn(
                    f"{len(errors)} of {len(self._done[level])} runs of models[{level}] failed and "
                    f"are rows of NaN; estimate(..., nan_policy='omit') leaves them out. The first "
                    f"error, at row {row}, was: {error}"
                )
        return tuple(rows if len(rows) else rows.view(NotRun) for rows in self._outputs)
