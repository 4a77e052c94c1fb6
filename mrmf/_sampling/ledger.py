"""Which runs of one model are done and which failed, and the array that they make."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.messages import warn
from .._data import NamedRuns, NotRun
from .outputs import Batch, aligned, with_labels
from .worker import NOT_FINITE


class Ledger:
    """A good run outranks a failure of the same row, in whichever order they come."""

    def __init__(self, level: int, rows: np.ndarray, stored: list[Batch]) -> None:
        """`rows` are the positions of the inputs that are wanted, in the order of the result."""
        self.level, self.rows = level, rows
        self._places = np.full(rows.max(initial=0) + 2, -1)  # the last stands for all later rows
        self._places[rows] = np.arange(len(rows))
        self.batched = False  # whether the model is known to take many rows in a call
        self.good: list[Batch] = []
        self._errors: dict[int, str] = {}
        for batch in stored:
            if batch.level == level:
                self.add(batch)

    def add(self, batch: Batch) -> None:
        wanted, failed = self._places.take(batch.rows, mode="clip") >= 0, batch.errors != ""
        rows, errors = batch.rows[wanted & failed].tolist(), batch.errors[wanted & failed].tolist()
        self._errors.update(zip(rows, errors, strict=True))
        self.batched |= batch.batched
        if (wanted & ~failed).any():
            self.good.append(batch.select(wanted & ~failed))

    def missing(self, retry_failed: bool) -> np.ndarray:
        sound, errors = self._settled()
        done = self._places < 0
        for batch in sound:
            done[batch.rows] = True
        if not retry_failed:
            done[list(errors)] = True
        return np.flatnonzero(~done)

    def result(self, is_stored: bool) -> Batch:
        """All its runs, in the form of the first."""
        (sound, errors), size = self._settled(), len(self.rows)
        if errors:
            row, error = min(errors.items())
            if not sound and is_stored:
                raise ValueError(
                    f"All {size} stored runs of models[{self.level}] failed. Pass "
                    f"retry_failed=True to run them again. The first error was: {error}"
                )
            retry = " They are stored, and retry_failed=True runs them again." * is_stored
            warn(
                f"{len(errors)} of {size} runs of models[{self.level}] failed and are rows of "
                f"NaN; estimate(..., nan_policy='omit') leaves them out.{retry} The first error, "
                f"at row {row}, was: {error}"
            )
        if not sound:
            return Batch(self.level, self.rows, np.full((size, 1), np.nan), np.full(size, error))
        outputs = np.full((size, *sound[0].shape), np.nan)
        for batch in sound:
            outputs[self._places[batch.rows]] = batch.outputs
        return replace(sound[0], rows=self.rows, outputs=outputs, errors=np.full(size, ""))

    def _settled(self) -> tuple[list[Batch], dict[int, str]]:
        """The batches whose outputs have the usual form, and the errors of the other rows."""
        errors = dict(self._errors)
        batches = sorted(self.good, key=lambda batch: batch.rows[0])
        if batches:
            batches = _without_gaps(_of_the_usual_form(batches, errors), errors)
        for batch in batches if errors else ():
            for row in batch.rows.tolist():
                errors.pop(row, None)
        return batches, errors


def arrays(ledgers: Sequence[Ledger], is_stored: bool) -> tuple[np.ndarray, ...]:
    """The first model that names its outputs sets their order for the rest."""
    by_level: dict[int, np.ndarray] = {}
    first_named = None
    for runs in (ledger.result(is_stored) for ledger in ledgers if len(ledger.rows)):
        by_level[runs.level] = runs.outputs
        if runs.names or runs.grid:
            first_named = first_named or runs
            runs = aligned(runs, first_named)
            by_level[runs.level] = NamedRuns(runs.outputs, runs.names, runs.grid)
    shape = next((rows.shape[1:] for rows in by_level.values()), (0,))
    return tuple(
        by_level.get(ledger.level, np.empty((0, *shape)).view(NotRun)) for ledger in ledgers
    )


def _of_the_usual_form(batches: list[Batch], errors: dict[int, str]) -> list[Batch]:
    """Those with the shape and names of most runs, lined up. The others go to `errors`."""
    labelled = max(batches, key=lambda batch: (bool(batch.grid), bool(batch.names)))
    forms: dict[Any, list[Batch]] = {}
    for batch in batches:
        batch = aligned(with_labels(batch, labelled), labelled)
        names = frozenset(batch.names or ())
        forms.setdefault((batch.shape, names), []).append(batch)
    usual, *unusual = sorted(forms.values(), key=lambda alike: -sum(len(b.rows) for b in alike))
    for batch in itertools.chain(*unusual):
        form = f"names {batch.names}" if batch.shape == usual[0].shape else f"shape {batch.shape}"
        error = f"its output had the {form}, unlike most runs"
        errors.update(dict.fromkeys(batch.rows.tolist(), error))
    return [aligned(batch, usual[0]) for batch in usual]


def _without_gaps(batches: list[Batch], errors: dict[int, str]) -> list[Batch]:
    """A cell may be NaN in every run, as land is. A run with any further NaN goes to `errors`."""
    land = np.all([np.isnan(batch.outputs).all(axis=0) for batch in batches], axis=0)
    whole = []
    for batch in batches:
        failed = (np.isnan(batch.outputs) & ~land).reshape(len(batch.rows), -1).any(axis=1)
        errors.update(dict.fromkeys(batch.rows[failed].tolist(), NOT_FINITE))
        if not failed.all():
            whole.append(batch.select(~failed))
    return whole
