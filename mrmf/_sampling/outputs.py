"""Read what a model returns, with the code that reads a level, and line up the outputs of runs."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.labels import is_pandas, positions, ticks
from .._data import (
    SINGLE_RUN,
    Grid,
    Layout,
    cell_names,
    first_dimension,
    is_gridded,
    plain_dimensions,
    unwrap,
)


@dataclass(frozen=True)
class Batch:
    """Runs of one model. `errors` is '' for a good run, and a failed one has no outputs or NaN."""

    level: int
    rows: np.ndarray
    outputs: np.ndarray  # (runs, ...)
    errors: np.ndarray
    names: tuple[Any, ...] | None = None
    batched: bool = False  # whether they show that the model takes many rows in one call
    grid: Grid | None = None

    @classmethod
    def failure(cls, level: int, rows: np.ndarray, errors: str | np.ndarray) -> "Batch":
        return cls(level, rows, np.empty((len(rows), 0)), np.full(len(rows), errors))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one run."""
        return self.outputs.shape[1:]

    def select(self, kept: np.ndarray) -> "Batch":
        if kept.all():
            return self
        rows, outputs, errors = self.rows[kept], self.outputs[kept], self.errors[kept]
        return replace(self, rows=rows, outputs=outputs, errors=errors)


def read_batch(returned: Any, count: int) -> tuple[np.ndarray, Layout]:
    """The outputs of `count` runs, with NaN for a masked entry."""
    if type(returned) is np.ndarray and returned.dtype == float and returned.ndim > 1:
        return returned.copy(), Layout(returned.shape[1:])  # which may come a million times
    runs = plain_dimensions(returned, []) if is_gridded(returned) else ()
    if is_gridded(returned) and not (runs and returned.sizes[runs[0]] == count):
        runs = (first_dimension(returned, "its output"),)
    if _repeats_a_label(returned):
        returned = np.asarray(returned)
    table = unwrap(returned, "its output", None, runs)
    outputs = np.array(table.cells(slice(None))).reshape(len(table), *table.layout.shape)
    return outputs, table.layout


def read_run(returned: Any) -> tuple[np.ndarray, Layout]:
    """The same for one run, as a table of one row."""
    if type(returned) is np.ndarray and returned.dtype == float:
        return read_batch(returned[None], 1)
    if isinstance(returned, Mapping) and any(map(is_gridded, returned.values())):
        returned = sys.modules["xarray"].Dataset(returned) if not is_gridded(returned) else returned
    if is_gridded(returned):
        return read_batch(returned.expand_dims(SINGLE_RUN), 1)
    if _repeats_a_label(returned):
        is_one_row = returned.ndim == 2 and len(returned) == 1
        return read_batch(returned if is_one_row else [np.asarray(returned)], 1)
    if hasattr(type(returned), "columns"):
        outputs, layout = read_batch(returned, 1)
        if len(outputs) == 1:
            return outputs, layout
        # A whole frame is one run. Its rows count by position, unless they have names.
        index = list(getattr(returned, "index", ()))
        is_named = len({label for label in index if isinstance(label, str)}) == len(outputs)
        names = cell_names((), [index if is_named else len(outputs), list(layout.names or ())])
        return outputs[None], Layout(outputs.shape, tuple(names) or None)
    if isinstance(returned, Mapping) or is_pandas(returned):  # a series, by now
        return read_batch({key: [value] for key, value in returned.items()}, 1)
    return read_batch(None if returned is None else [returned], 1)


def _repeats_a_label(returned: Any) -> bool:
    """Such labels of pandas name nothing, so the outputs count by position."""
    return is_pandas(returned) and not returned.axes[-1].is_unique


def aligned(batch: Batch, like: Batch) -> Batch:
    """With its dimensions in the order of the other's, and its cells too if it has the same."""
    if batch.grid and like.grid and _dimensions(batch.grid) != _dimensions(like.grid):
        labelled = batch.grid.label(batch.outputs.reshape(len(batch.rows), -1), [SINGLE_RUN])
        table = unwrap(labelled, "its output", Layout((), grid=like.grid), (SINGLE_RUN,))
        assert table.layout.grid
        grid = replace(table.layout.grid, run_dimension=batch.grid.run_dimension)
        outputs = table.cells(slice(None)).reshape(-1, *table.layout.shape)
        batch = replace(batch, outputs=outputs, names=table.layout.names, grid=grid)
    if batch.names == like.names or len(batch.names or ()) != len(like.names or ()):
        return batch
    return _with_cells(batch, like.names or (), like) or batch


def with_labels(batch: Batch, like: Batch) -> Batch:
    """A run without labels takes those of the other. Checkpoints before version 3 have xarray's
    outputs without their grid, and with the bounds of cells among them."""
    if batch.grid:
        return batch
    if batch.shape == like.shape and batch.names in (None, like.names):
        return replace(batch, names=like.names, grid=like.grid)
    if not (like.grid and like.grid.is_dataset):
        return batch
    run, names = like.grid.label(like.outputs[0].ravel(), []), []
    for variable, sizes in like.grid.sizes.items():
        axes = [ticks(run, key) or size for key, size in sizes.items()]
        names += cell_names((variable,), axes)
    return _with_cells(batch, names, like) or batch


def _with_cells(batch: Batch, names: Sequence[Any], like: Batch) -> Batch | None:
    """Its cells of these names, if it has them all, in the form of the other batch."""
    order = positions(batch.names or (), names)
    if order.min() < 0:
        return None
    outputs = batch.outputs.reshape(len(batch.rows), -1)[:, order].reshape(-1, *like.shape)
    return replace(batch, outputs=outputs, names=like.names, grid=like.grid)


def _dimensions(grid: Grid) -> list[list[Any]]:
    return [list(sizes) for sizes in grid.sizes.values()]
