"""Read what a model returns, and put the outputs of different runs in one order."""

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
    """Some runs of one model, on the inputs at the positions `rows`.

    `errors` has a text for each run, which is empty for a good one. A failed run has NaN outputs,
    or none at all. The names of the fields are also those of the entries in a checkpoint's files.
    """

    level: int
    rows: np.ndarray
    outputs: np.ndarray  # (runs, ...)
    errors: np.ndarray
    names: tuple[Any, ...] | None = None
    batched: bool = False  # whether they show that the model takes many rows in one call
    grid: Grid | None = None

    @classmethod
    def failure(cls, level: int, rows: np.ndarray, errors: str | np.ndarray) -> "Batch":
        """Return a batch in which all these rows have failed, with one error or with one each."""
        return cls(level, rows, np.empty((len(rows), 0)), np.full(len(rows), errors))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one run."""
        return self.outputs.shape[1:]

    def select(self, kept: np.ndarray) -> "Batch":
        """Return the runs that the boolean array `kept` marks."""
        if kept.all():
            return self
        rows, outputs, errors = self.rows[kept], self.outputs[kept], self.errors[kept]
        return replace(self, rows=rows, outputs=outputs, errors=errors)


def read_batch(returned: Any, count: int) -> tuple[np.ndarray, Layout]:
    """Return the outputs and the layout of what a model `returned` for `count` inputs.

    The outputs have the shape (runs, ...), and NaN for a masked entry.
    """
    if type(returned) is np.ndarray and returned.dtype == float and returned.ndim > 1:
        return returned.copy(), Layout(returned.shape[1:])  # a shortcut for the usual case
    runs = plain_dimensions(returned, []) if is_gridded(returned) else ()
    if is_gridded(returned) and not (runs and returned.sizes[runs[0]] == count):
        runs = (first_dimension(returned, "its output"),)
    if _repeats_a_label(returned):
        returned = np.asarray(returned)
    table = unwrap(returned, "its output", None, runs)
    outputs = np.array(table.cells(slice(None))).reshape(len(table), *table.layout.shape)
    return outputs, table.layout


def read_run(returned: Any) -> tuple[np.ndarray, Layout]:
    """Return the outputs and the layout of a single run, as a table of one row."""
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
    """Return whether a pandas object repeats a label of its outputs.

    Such labels identify nothing, so the outputs are then read by position.
    """
    return is_pandas(returned) and not returned.axes[-1].is_unique


def aligned(batch: Batch, like: Batch) -> Batch:
    """Return the batch with its dimensions in the order of those of `like`.

    If both name the same cells, those are put in the order of `like` too.
    """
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
    """Return the batch with the names and grid of `like`, if it has no grid and they fit.

    This is for checkpoints before version 3. They hold xarray's outputs without a grid, and with
    the bounds of cells among them.
    """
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
    """Return the batch's cells of these `names` in the form of `like`, or None if one lacks."""
    order = positions(batch.names or (), names)
    if order.min() < 0:
        return None
    outputs = batch.outputs.reshape(len(batch.rows), -1)[:, order].reshape(-1, *like.shape)
    return replace(batch, outputs=outputs, names=like.names, grid=like.grid)


def _dimensions(grid: Grid) -> list[list[Any]]:
    """Return the names of each variable's dimensions, in order."""
    return [list(sizes) for sizes in grid.sizes.values()]
