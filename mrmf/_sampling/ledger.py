"""Which runs of one model are done and which failed, and the array that they make."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.labels import label_text
from .._base.warning import warn
from .._data import Layout, NamedRuns, NotRun
from .outputs import aligned
from .worker import NOT_FINITE, Batch


class Ledger:
    """A good run outranks a failure of the same row, in whichever order they come."""

    def __init__(self, level: int, rows: np.ndarray) -> None:
        """`rows` are the positions of the inputs that are wanted, in the order of the result."""
        self.level, self.size = level, len(rows)
        self._places = np.full(rows.max(initial=0) + 2, -1)  # the last stands for all later rows
        self._places[rows] = np.arange(len(rows))
        self.batched = False
        self.witness: int | None = None  # a row that has worked
        self._good: list[Batch] = []
        self._errors: dict[int, str] = {}

    def add(self, batch: Batch) -> None:
        wanted, failed = self._places.take(batch.rows, mode="clip") >= 0, batch.errors != ""
        rows, errors = batch.rows[wanted & failed].tolist(), batch.errors[wanted & failed].tolist()
        self._errors.update(zip(rows, errors, strict=True))
        self.batched |= batch.batched
        if (wanted & ~failed).any():
            self._good.append(batch.select(wanted & ~failed))
            self.witness = int(self._good[0].rows[0])

    def missing(self, retry_failed: bool) -> np.ndarray:
        sound, errors = self._settled()
        done = self._places < 0
        for rows in [*(batch.rows for batch in sound), *(() if retry_failed else [list(errors)])]:
            done[rows] = True
        return np.flatnonzero(~done)

    def array(self, is_stored: bool) -> tuple[np.ndarray, Layout]:
        """In the layout of its first run."""
        sound, errors = self._settled()
        if errors:
            row, error = min(errors.items())
            if not sound and is_stored:
                raise ValueError(
                    f"All {self.size} stored runs of models[{self.level}] failed. Pass "
                    f"retry_failed=True to run them again. The first error was: {error}"
                )
            retry = " They are stored, and retry_failed=True runs them again." * is_stored
            warn(
                f"{len(errors)} of {self.size} runs of models[{self.level}] failed and are rows of "
                f"NaN; estimate(..., nan_policy='omit') leaves them out.{retry} The first error, "
                f"at row {row}, was: {error}"
            )
        if not sound:
            return np.full((self.size, 1), np.nan), Layout((1,))
        layout = next((b.layout for b in sound if b.names or b.grid), sound[0].layout)
        outputs = np.full((self.size, *layout.shape), np.nan)
        for batch in sound:
            outputs[self._places[batch.rows]] = aligned(batch.outputs, batch.layout, layout)[0]
        return outputs, layout

    def _settled(self) -> tuple[list[Batch], dict[int, str]]:
        """The batches whose outputs have the usual form, and the errors of the other rows."""
        batches, errors = sorted(self._good, key=lambda batch: batch.rows[0]), dict(self._errors)
        for form, what in ((_shape, "shape"), (_names, "names")):
            counts: Counter[Any] = Counter()
            for batch in batches:
                counts[form(batch)] += len(batch.rows) * (form(batch) is not None)
            usual = (None, *(key for key, _ in counts.most_common(1)))
            for batch in (batch for batch in batches if form(batch) not in usual):
                found = batch.names if what == "names" else batch.outputs.shape[1:]
                error = f"its output had the {what} {found}, unlike most runs"
                errors.update(dict.fromkeys(batch.rows.tolist(), error))
            batches = [batch for batch in batches if form(batch) in usual]
        batches = _without_gaps(batches, errors)
        for batch in batches if errors else ():
            for row in errors.keys() & set(batch.rows.tolist()):
                del errors[row]
        return batches, errors


def arrays(ledgers: Sequence[Ledger], is_stored: bool) -> tuple[np.ndarray, ...]:
    """The first model that names its outputs sets their order for the rest."""
    found, first = {}, None
    for ledger in (ledger for ledger in ledgers if ledger.size):
        outputs, layout = ledger.array(is_stored)
        if layout.names or layout.grid:
            outputs, layout = aligned(outputs, layout, first := first or layout)
            outputs = NamedRuns(outputs, layout.names, layout.grid)
        found[ledger] = outputs
    shape = next((rows.shape[1:] for rows in found.values()), (0,))
    return tuple(found.get(ledger, np.empty((0, *shape)).view(NotRun)) for ledger in ledgers)


def _without_gaps(batches: list[Batch], errors: dict[int, str]) -> list[Batch]:
    """A cell may be NaN in every run, as land is. A run with any further NaN goes to `errors`."""
    if not any(np.isnan(batch.outputs).any() for batch in batches):
        return batches
    gaps = [np.isnan(aligned(b.outputs, b.layout, batches[0].layout)[0]) for b in batches]
    land, whole = np.all([own.all(axis=0) for own in gaps], axis=0), []
    for batch, own in zip(batches, gaps, strict=True):
        failed = (own & ~land).reshape(len(own), -1).any(axis=1)
        errors.update(dict.fromkeys(batch.rows[failed].tolist(), NOT_FINITE))
        whole += [batch.select(~failed)] * (not failed.all())
    return whole


def _shape(batch: Batch) -> tuple[int, ...]:
    """Named dimensions may come in any order."""
    return tuple(sorted(batch.outputs.shape[1:])) if batch.grid else batch.outputs.shape[1:]


def _names(batch: Batch) -> frozenset[Any] | None:
    """In any order, and so are the coordinates within the name of a cell."""
    if not batch.names:
        return None
    texts = map(label_text, batch.names)
    return frozenset(frozenset(t) if batch.grid and isinstance(t, tuple) else t for t in texts)
