"""The outputs of one level: their shape, their names, and which of them have values."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.low_rank import check_dense
from .._base.messages import listing
from .grid import Grid


@dataclass(frozen=True, eq=False)
class Layout:
    """The shape, names and units of one level's outputs, and which of them have values.

    A *cell* is any entry of a run. A *column* is a cell that has a value in some run, so land in an
    ocean model is a cell but no column. The estimators see only the columns, and results are given
    back in cells.
    """

    shape: tuple[int, ...]  # of one run
    names: tuple[Any, ...] | None = None  # of the cells
    epsilon: float | np.ndarray = 0.0  # the relative rounding error, or that of each cell
    grid: Grid | None = None
    present: np.ndarray | None = None  # the cell of each column, unless every cell is one
    units: str | None = None  # of a pint quantity

    @property
    def cells(self) -> np.ndarray:
        """The position of each column among the flattened cells."""
        return np.arange(math.prod(self.shape)) if self.present is None else self.present

    @property
    def width(self) -> int:
        """The number of columns."""
        return math.prod(self.shape) if self.present is None else len(self.present)

    @property
    def rounding(self) -> np.ndarray:
        """The relative rounding error of each column."""
        return self.columns_of(np.broadcast_to(self.epsilon, math.prod(self.shape)))

    @property
    def is_named_list(self) -> bool:
        """Whether the outputs are named like a data frame's, so that their order means nothing."""
        return bool(self.names) and self.grid is None and len(self.shape) == 1

    def cell_label(self, cell: int) -> Any:
        """Return what a user calls a cell: its name, its place in a field, or its number."""
        if self.names:
            return self.names[cell]
        place = tuple(map(int, np.unravel_index(cell, self.shape)))
        return place if len(place) > 1 else place[0]

    def labels(self, columns: Any) -> list[Any]:
        """Return what a user calls each of these columns."""
        return [self.cell_label(cell) for cell in self.cells[columns]]

    def columns_of(self, runs: np.ndarray) -> np.ndarray:
        """Drop the empty cells from an array whose last axis has all the cells."""
        return runs if self.present is None else runs[..., self.present]

    def to_cells(self, rows: np.ndarray) -> np.ndarray:
        """Put the empty cells back, as NaN, into an array whose last axis has the columns."""
        if self.present is None:
            return rows
        cells = np.full((*rows.shape[:-1], math.prod(self.shape)), np.nan)
        cells[..., self.present] = rows
        return cells

    def to_runs(self, rows: np.ndarray) -> np.ndarray:
        """Give the last axis, which has the columns, the shape of a run. Empty cells are NaN."""
        return self.to_cells(rows).reshape(*rows.shape[:-1], *self.shape)

    def to_matrix(self, matrix: np.ndarray) -> np.ndarray:
        """Expand a matrix over the columns to one over all the cells, with NaN for empty ones."""
        if self.present is None:
            return matrix
        check_dense(math.prod(self.shape))
        return self.to_cells(self.to_cells(matrix).T).T

    def __str__(self) -> str:
        empty = math.prod(self.shape) - self.width
        outputs = f"columns {listing(self.names)}" if self.names else f"shape {self.shape}"
        return outputs + f" ({empty} without a value)" * bool(empty)
