"""Read what a model returns, with the code that reads a level, and line up the outputs of runs."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.labels import label_text
from .._data import (
    SINGLE_RUN,
    Layout,
    cell_names,
    first_dimension,
    is_gridded,
    plain_dimensions,
    unwrap,
)


def read_batch(returned: Any, count: int) -> tuple[np.ndarray, Layout]:
    """The outputs of `count` runs, with NaN for a masked entry."""
    runs = plain_dimensions(returned, []) if is_gridded(returned) else ()
    if is_gridded(returned) and not (runs and returned.sizes[runs[0]] == count):
        runs = (first_dimension(returned, "its output"),)
    if _repeats_a_label(returned):
        returned = np.asarray(returned)
    values, _, names, _, grid = unwrap(returned, "its output", None, runs)
    outputs = np.array(np.ma.filled(values.astype(float), np.nan))
    return outputs, Layout(outputs.shape[1:], names, grid=grid)


def read_run(returned: Any) -> tuple[np.ndarray, Layout]:
    """The same for one run, as a table of one row."""
    if isinstance(returned, Mapping) and any(map(is_gridded, returned.values())):
        returned = sys.modules["xarray"].Dataset(returned) if not is_gridded(returned) else returned
    if is_gridded(returned):
        return read_batch(returned.expand_dims(SINGLE_RUN), 1)
    if _repeats_a_label(returned):
        is_one_row = returned.ndim == 2 and len(returned) == 1
        return read_batch(returned if is_one_row else [np.asarray(returned)], 1)
    if hasattr(returned, "columns"):
        outputs, layout = read_batch(returned, 1)
        if len(outputs) == 1:
            return outputs, layout
        # A whole frame is one run. Its rows count by position, unless they have names.
        index = list(getattr(returned, "index", ()))
        is_named = len({label for label in index if isinstance(label, str)}) == len(outputs)
        names = cell_names((), [index if is_named else len(outputs), list(layout.names or ())])
        return outputs[None], Layout(outputs.shape, tuple(names) or None)
    if isinstance(returned, Mapping) or hasattr(returned, "iat"):  # or a series of pandas
        return read_batch({key: [value] for key, value in returned.items()}, 1)
    return read_batch(None if returned is None else [returned], 1)


def aligned(outputs: np.ndarray, layout: Layout, model: Layout) -> tuple[np.ndarray, Layout]:
    """With their dimensions in the order of the `model`, and their cells too if it has the same."""
    if layout.grid and model.grid and _dimensions(layout) != _dimensions(model):
        labelled = layout.grid.label(outputs.reshape(len(outputs), -1), [SINGLE_RUN])
        outputs, _, names, _, grid = unwrap(labelled, "its output", model.grid, (SINGLE_RUN,))
        assert grid
        grid = replace(grid, run_dimension=layout.grid.run_dimension)
        layout = Layout(outputs.shape[1:], names, grid=grid)
    if not (layout.names and model.names) or layout.names == model.names:
        return outputs, layout
    # A stored name may have become text.
    cells = {label_text(name): cell for cell, name in enumerate(layout.names)}
    wanted = list(map(label_text, model.names))
    if cells.keys() != set(wanted):
        return outputs, layout
    order = [cells[name] for name in wanted]
    return outputs.reshape(len(outputs), -1)[:, order].reshape(-1, *model.shape), model


def _dimensions(layout: Layout) -> list[list[Any]]:
    return [list(sizes) for sizes in layout.grid.sizes.values()] if layout.grid else []


def _repeats_a_label(returned: Any) -> bool:
    """Such labels of pandas name nothing, so the outputs count by position."""
    return hasattr(returned, "iat") and not returned.axes[-1].is_unique
