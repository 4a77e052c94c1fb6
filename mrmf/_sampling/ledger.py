"""Which runs of one model are done and which failed, and the array that they make."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.labels import label_text
from .._base.warning import warn
from .._data import NamedRuns, NotRun
from .worker import Batch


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

    def array(self, order: tuple[Any, ...] | None, is_stored: bool) -> np.ndarray:
        """If the outputs have the names in `order`, they come in that order."""
        sound, errors = self._settled()
        if errors:
            row, error = min(errors.items())
            if not sound:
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
        own = self.names
        names = order if own and order and _keys(order) == _keys(own) else own
        outputs = np.full((self.size, *sound[0].outputs.shape[1:]), np.nan)
        for batch in sound:
            flat: np.ndarray = batch.outputs.reshape(len(batch.rows), -1)
            if names and own and (batch.names or own) != names:
                columns = {label_text(name): i for i, name in enumerate(batch.names or own)}
                flat = flat[:, [columns[label_text(name)] for name in names]]
            outputs.reshape(self.size, -1)[self._places[batch.rows]] = flat
        if not names:
            return outputs
        named = outputs.view(NamedRuns)
        named.output_names = names
        return named

    @property
    def names(self) -> tuple[Any, ...] | None:
        return next((batch.names for batch in self._settled()[0] if batch.names), None)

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
        for batch in batches if errors else ():
            for row in errors.keys() & set(batch.rows.tolist()):
                del errors[row]
        return batches, errors


def arrays(ledgers: Sequence[Ledger], is_stored: bool) -> tuple[np.ndarray, ...]:
    order = next((names for ledger in ledgers if (names := ledger.names)), None)
    found = {ledger: ledger.array(order, is_stored) for ledger in ledgers if ledger.size}
    shape = next((rows.shape[1:] for rows in found.values()), (0,))
    return tuple(found.get(ledger, np.empty((0, *shape)).view(NotRun)) for ledger in ledgers)


def _shape(batch: Batch) -> tuple[int, ...]:
    return batch.outputs.shape[1:]


def _names(batch: Batch) -> frozenset[Any] | None:
    return _keys(batch.names) if batch.names else None


def _keys(names: tuple[Any, ...]) -> frozenset[Any]:
    return frozenset(map(label_text, names))
