"""Record which runs of each model are done or have failed, and join them into arrays."""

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
    """The record of one model's good runs and failures.

    If a row has both a good run and a failure, the good run counts, whichever came first.
    """

    def __init__(self, level: int, rows: np.ndarray, stored: list[Batch]) -> None:
        """Start the record of a level with its batches among those `stored` in a checkpoint.

        `rows` has the positions of the inputs that are wanted, in the order of the result.
        """
        self.level, self.rows = level, rows
        # Each input's row in the result, or -1. The last entry stands for all later inputs.
        self._places = np.full(rows.max(initial=0) + 2, -1)
        self._places[rows] = np.arange(len(rows))
        self.batched = False  # whether the model is known to take many rows in a call
        self.good: list[Batch] = []
        self._errors: dict[int, str] = {}
        for batch in stored:
            if batch.level == level:
                self.add(batch)

    def add(self, batch: Batch) -> None:
        """Record the runs and failures of a batch, apart from any rows that are not wanted."""
        wanted, failed = self._places.take(batch.rows, mode="clip") >= 0, batch.errors != ""
        rows, errors = batch.rows[wanted & failed].tolist(), batch.errors[wanted & failed].tolist()
        self._errors.update(zip(rows, errors, strict=True))
        self.batched |= batch.batched
        if (wanted & ~failed).any():
            self.good.append(batch.select(wanted & ~failed))

    def missing(self, retry_failed: bool) -> np.ndarray:
        """Return the positions of the wanted inputs that still need a run."""
        sound, errors = self._settled()
        done = self._places < 0
        for batch in sound:
            done[batch.rows] = True
        if not retry_failed:
            done[list(errors)] = True
        return np.flatnonzero(~done)

    def result(self, is_stored: bool) -> Batch:
        """Return all the wanted runs as one batch, with NaN for the failures, and warn of those.

        `is_stored` says that there is a checkpoint, which changes the advice.
        """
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
        """Return the batches of sound runs, and the error of each row that has failed.

        A run that returned can still fail here, if its shape, names or NaN cells differ from the
        others'.
        """
        errors = dict(self._errors)
        batches = sorted(self.good, key=lambda batch: batch.rows[0])
        if batches:
            batches = _without_gaps(_of_the_usual_form(batches, errors), errors)
        for batch in batches if errors else ():
            for row in batch.rows.tolist():
                errors.pop(row, None)
        return batches, errors


def arrays(ledgers: Sequence[Ledger], is_stored: bool) -> tuple[np.ndarray, ...]:
    """Return the result of `sample`, which is one array of runs for each model.

    The first model that names its outputs sets their order for the rest.
    """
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
    """Return the batches that have the most common shape and names, in one order of outputs.

    The rows of all other batches are added to `errors`.
    """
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
    """Return the batches without the runs that have a stray NaN, and add those to `errors`.

    A cell that is NaN in every run, as land is in an ocean model, does not count.
    """
    land = np.all([np.isnan(batch.outputs).all(axis=0) for batch in batches], axis=0)
    whole = []
    for batch in batches:
        failed = (np.isnan(batch.outputs) & ~land).reshape(len(batch.rows), -1).any(axis=1)
        errors.update(dict.fromkeys(batch.rows[failed].tolist(), NOT_FINITE))
        if not failed.all():
            whole.append(batch.select(~failed))
    return whole
