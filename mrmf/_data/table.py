"""One table of runs, and the entries that it lacks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.labels import snapped
from .._base.wording import listing
from .containers import check_columns, duplicates, unwrap
from .grid import Grid
from .layout import Layout
from .run_dimension import Dimensions

_CHUNK = 2**18  # numbers handled at a time, so that a large table is never copied whole
_FEWEST_IN_CHUNK = 128  # rows; with fewer, matrix products wait on memory


class NotRun(np.ndarray):
    """What `sample` returns for a model given no runs. Unlike other empty input, it is skipped."""


@dataclass(frozen=True)
class Table:
    """`values` is the caller's own array where possible: any real dtype, and never written to."""

    name: str
    values: np.ndarray  # one flat row per run
    layout: Layout
    labels: list[Any] | None
    mask: np.ndarray | None

    def label(self, row: int) -> Any:
        return self.labels[row] if self.labels else int(row)

    def arranged(self, layout: Layout) -> "Table":
        """In a layout of the same cells. If both name them, they are put in its order."""
        if (order := self._order(layout)) is None:
            return replace(self, layout=layout)
        mask = None if self.mask is None else self.mask[:, order]
        return replace(self, values=self.values[:, order], layout=layout, mask=mask)

    def epsilon(self, layout: Layout) -> float | np.ndarray:
        """Its relative rounding error, in the order of such a layout."""
        own, order = self.layout.epsilon, self._order(layout)
        return own[order] if isinstance(own, np.ndarray) and order else own

    def named_like(self, known: Sequence[Any] | None) -> "Table":
        """With the `known` names of cells, where its own differ from them only by rounding."""
        if not (known and self.layout.names):
            return self
        return replace(self, layout=replace(self.layout, names=snapped(self.layout.names, known)))

    def _order(self, layout: Layout) -> list[int] | None:
        ours, theirs = self.layout.names, layout.names
        if not ours or not theirs or ours == theirs:
            return None
        cells = {name: cell for cell, name in enumerate(ours)}
        return [cells[name] for name in theirs]

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """The columns of these rows, with NaN for a masked entry."""
        values = self.values[rows].astype(float)
        if self.mask is not None:
            values[self.mask[rows]] = np.nan
        return self.layout.columns_of(values)

    def counts(self) -> np.ndarray:
        """The number of runs that have a value in each cell."""
        return np.asarray(sum(good.sum(axis=0) for good in self._good()))

    def crashed_rows(self) -> np.ndarray:
        """Those with a NaN, infinite or masked entry in some column."""
        whole = [self.layout.columns_of(good).all(axis=1) for good in self._good()]
        return np.flatnonzero(~np.concatenate(whole))

    def crash(self, row: int) -> str:
        """What is wrong with a crashed row."""
        masked = np.zeros(self.values.shape[1], bool) if self.mask is None else self.mask[row]
        column = self.layout.columns_of(masked | ~np.isfinite(self.values[row])).argmax()
        cell = self.layout.cells[column]
        value = "NaN" if np.isnan(self.values[row, cell]) else "infinite"
        value = "masked" if masked[cell] else value
        return f"row {self.label(row)!r}, column {self.layout.cell_label(cell)!r} is {value}"

    def _good(self) -> Iterator[np.ndarray]:
        step = chunk_rows(self.values.shape[1])
        for start in range(0, len(self.values), step):
            good = np.isfinite(self.values[start : start + step])
            yield good if self.mask is None else good & ~self.mask[start : start + step]


def chunk_rows(d: int) -> int:
    return max(_CHUNK // d, _FEWEST_IN_CHUNK)


def read_table(data: Any, name: str, like: Grid | None = None, runs: Dimensions = ()) -> Table:
    """Check and wrap one level's rows; `name` says which in messages."""
    values, epsilon, columns, labels, grid = unwrap(data, name, like, runs)
    if not values.size:
        raise ValueError(
            f"{name} is empty: its shape is {values.shape}. Did a filter drop every run?"
        )
    if repeated := duplicates(labels or ()):
        raise ValueError(
            f"{name} has duplicate index labels: {listing(repeated)}. Give each run its own label."
        )
    check_columns(columns or (), name)
    rows = values.reshape(len(values), -1)
    mask = np.ma.getmaskarray(rows) if np.ma.is_masked(rows) else None
    layout = Layout(values.shape[1:], columns, epsilon, grid)
    return Table(name, np.asarray(rows), layout, labels, mask)
