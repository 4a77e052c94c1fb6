"""The class `Table`, which holds one argument's runs and finds their missing entries."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.labels import positions
from .._base.progress import with_progress
from .layout import Layout
from .lazy import OnDisk

_CHUNK = 2**18  # numbers handled at a time, so that a large table is never copied whole
_FEWEST_IN_CHUNK = 128  # rows; with fewer, matrix products wait on memory
_LONG = 100  # blocks; a pass over more shows its progress


@dataclass(frozen=True)
class Table:
    """The runs of one argument, with a flat row for each run.

    Where possible, `values` is the caller's array and no copy. So it may have any real dtype, may
    be masked, and must never be written to. Read it through `cells` or `blocks`.
    """

    name: str
    values: np.ndarray | OnDisk  # one flat row per run
    layout: Layout
    labels: list[Any] | None = None  # of the runs
    order: np.ndarray | None = None  # where the values have each cell, unless in the same place

    def __len__(self) -> int:
        return len(self.values)

    def label(self, row: int) -> Any:
        """Return what the caller calls this row: its index label, or else its position."""
        return self.labels[row] if self.labels else int(row)

    def arranged(self, layout: Layout) -> "Table":
        """Return this table in another layout of the same cells.

        If both layouts name the cells, they are read in the order of the new one.
        """
        return replace(self, layout=layout, order=self._order(layout))

    def epsilon(self, layout: Layout) -> float | np.ndarray:
        """Return the relative rounding error of the cells, in the order of `layout`."""
        errors, order = self.layout.epsilon, self._order(layout)
        return errors[order] if isinstance(errors, np.ndarray) and order is not None else errors

    def _order(self, layout: Layout) -> np.ndarray | None:
        """Return where this table has each cell of `layout`, or None if no cell moves."""
        names, wanted = self.layout.names, layout.names
        if not (names and wanted) or names == wanted:
            return None
        if (order := positions(names, wanted)).min() < 0:
            raise ValueError(f"{self.name} lacks the column {wanted[order.argmin()]!r}.")
        return order

    def cells(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return these runs as floats, with NaN for a masked entry."""
        values = self.values[rows] if self.order is None else self.values[rows][:, self.order]
        return np.ma.filled(values.astype(float, copy=False), np.nan)

    def blocks(self, index: range | np.ndarray, step: int = 0) -> Iterator[np.ndarray]:
        """Yield the `cells` of the runs in `index`, at most `step` runs at a time."""
        step = step or chunk_rows(self.values.shape[1])
        starts = range(0, len(index), step)
        is_long = len(starts) > _LONG
        for start in with_progress(starts, self.name, len(starts), "block") if is_long else starts:
            part = index[start : start + step]
            yield self.cells(slice(part.start, part.stop) if isinstance(part, range) else part)

    def counts(self) -> np.ndarray:
        """Return, for each cell, the number of runs that have a value there."""
        return np.asarray(sum(np.isfinite(b).sum(axis=0) for b in self.blocks(range(len(self)))))

    def crashed_rows(self) -> np.ndarray:
        """Return the positions of the runs that have a NaN, infinite or masked entry."""
        finite_blocks = (np.isfinite(block) for block in self.blocks(range(len(self))))
        is_complete = [self.layout.columns_of(is_finite).all(axis=1) for is_finite in finite_blocks]
        return np.flatnonzero(~np.concatenate(is_complete))

    def crash(self, row: int) -> str:
        """Describe the first bad entry of a crashed run, for an error message."""
        (values,) = self.cells(slice(row, row + 1))
        cell = self.layout.cells[np.isfinite(self.layout.columns_of(values)).argmin()]
        mask = np.ma.getmaskarray(self.values[row : row + 1])[0]
        value = "NaN" if np.isnan(values[cell]) else "infinite"
        value = "masked" if mask[cell if self.order is None else self.order[cell]] else value
        return f"row {self.label(row)!r}, column {self.layout.cell_label(cell)!r} is {value}"


def chunk_rows(d: int) -> int:
    """Return how many rows of `d` numbers to handle at a time."""
    return max(_CHUNK // d, _FEWEST_IN_CHUNK)
