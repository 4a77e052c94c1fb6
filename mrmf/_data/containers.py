"""Take the runs out of whatever holds them, and return them as a `Table`.

This is the only reader of tables. It knows arrays, lists, data frames, dicts, xarray objects, lazy
arrays and pint quantities.
"""

import decimal
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from .._base.checks import check_memory, rounding
from .._base.handles import core
from .._base.labels import permutation
from .._base.messages import listing
from .frames import Columns, read_frame
from .grid import Grid, cell_names, read_grid
from .layout import Layout
from .lazy import NoRoom, OnDisk, is_lazy, lazy_bytes
from .mistakes import check_is_one_level, check_unique
from .run_dimension import Dimensions, find_dimensions, is_gridded
from .table import Table

_LARGEST_SPARSE = 2**27  # entries in a sparse matrix that is made dense unasked: 1 GB


class NotRun(np.ndarray):
    """The empty array that `sample` returns for a model of size 0.

    `estimate` skips such a level, whereas any other empty table is an error.
    """


class NamedRuns(np.ndarray):
    """An array of runs that remembers the names of its outputs, as `sample` returns it.

    Choosing rows and joining them keep the names. Any other operation might move the columns, so
    its result has none.
    """

    output_names: tuple[Any, ...] | None = None
    _core: Grid | None = None

    def __new__(
        cls, runs: np.ndarray, names: tuple[Any, ...] | None, grid: Grid | None
    ) -> "NamedRuns":
        self = runs.view(cls)
        self.output_names, self._core = names, grid
        return self

    def __array_wrap__(self, array: Any, *_: Any, **__: Any) -> Any:
        """Return the result of a ufunc as a plain array or a plain number."""
        return array if array is self else np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        are_rows = not isinstance(key, tuple) and np.shape(result)[1:] == self.shape[1:]
        if are_rows and isinstance(result, NamedRuns):
            return NamedRuns(result, self.output_names, self._core)
        return result

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Keep the names through `np.concatenate`, with every part's columns in one order."""
        result = super().__array_function__(function, types, args, kwargs)
        if function is not np.concatenate or result.shape[1:] != self.shape[1:]:
            return result
        names, start = self.output_names or (), 0
        for part in args[0]:
            order = permutation(getattr(part, "output_names", None) or (), names)
            if order is None:
                return result
            if names:
                rows = np.asarray(part).reshape(len(part), len(names))[:, order]
                result[start : (start := start + len(part))] = rows.reshape(-1, *self.shape[1:])
        return NamedRuns(result, self.output_names, self._core)


def read_table(data: Any, name: str, like: Layout | None = None, runs: Dimensions = ()) -> Table:
    """Return `data` as a `Table`, and refuse it if it is empty or repeats a label.

    The arguments are those of `unwrap`.
    """
    table = unwrap(data, name, like, runs)
    if not math.prod(table.values.shape):
        shape = (len(table), *table.layout.shape)
        raise ValueError(f"{name} is empty: its shape is {shape}. Did a filter drop every run?")
    check_unique(table.labels or (), name, "index labels", "Give each run its own label.")
    check_unique(table.layout.names or (), name, "column names", "Rename them.")
    return table


def unwrap(data: Any, name: str, like: Layout | None = None, runs: Dimensions = ()) -> Table:
    """Return `data` as a `Table`, whatever container it comes in.

    `name` is what messages call this argument. The table takes the units, and the order of
    dimensions, of the layout `like`. For an xarray object, `runs` has the dimensions that count the
    runs, if those are known.
    """
    check_is_one_level(data, name)
    data, units = without_units(data, like.units if like else None)
    if is_gridded(data):
        return _from_xarray(data, name, like, runs or find_dimensions(data, name, []))
    if frame := read_frame(data, name):
        columns, labels = frame
        if [key for key, _ in columns] == [None]:  # a series
            return replace(_from_array(columns[0][1], name), labels=labels)
        return replace(_from_columns(columns, name), labels=labels)
    table = _from_array(data, name)
    names, grid = (data.output_names, core(data)) if isinstance(data, NamedRuns) else (None, None)
    return replace(table, layout=replace(table.layout, names=names, grid=grid, units=units))


def without_units(data: Any, units: str | None) -> tuple[Any, str | None]:
    """Return the plain numbers of a pint quantity, or of a list of them, and their units.

    The numbers are converted to `units` if that is possible, and otherwise to the units of the
    first entry. Data that are no quantity are returned as they are, with None.
    """
    first = data[0] if isinstance(data, list | tuple) and data else data
    if not hasattr(type(first), "magnitude") or isinstance(first, np.ndarray):
        return data, None
    if not (units and _converts(first, units)):
        units = f"{first.units:D}"
    if data is first:
        return data.m_as(units), units
    if not all(hasattr(type(run), "magnitude") and _converts(run, units) for run in data):
        raise ValueError(f"Some runs in a list are in {units}, and others cannot be. Convert them.")
    return [run.m_as(units) for run in data], units


def _converts(quantity: Any, units: str) -> bool:
    """Return whether pint can convert the quantity to these units.

    It tries the conversion, because equal dimensions are not enough: a temperature is no difference
    of temperatures.
    """
    try:
        type(quantity)(1.0, quantity.units).m_as(units)
    except Exception:  # pint has other types for unknown, unlike and logarithmic units
        return False
    return True


def _from_array(data: Any, name: str) -> Table:
    """Return the table of an array whose first axis counts the runs."""
    array = data if lazy_bytes([data]) else real_numbers(data, name)
    if not array.shape:
        raise ValueError(f"{name} has shape (), but must be (runs, outputs).")
    values, (epsilon,) = _side_by_side([array], name)
    return Table(name, values, Layout(tuple(array.shape[1:]) or (1,), epsilon=epsilon))


def _from_xarray(data: Any, name: str, like: Layout | None, runs: Dimensions) -> Table:
    """Return the table of a DataArray or a Dataset, whose outputs are named by coordinates."""
    grid, arrays, labels, axes = read_grid(data, runs, like.grid if like else None)
    first = next(iter(arrays))
    if len(arrays) > 1 or grid.is_dataset and not axes[first]:
        table = _from_columns(list(arrays.items()), name, axes)
        return replace(table, labels=labels, layout=replace(table.layout, grid=grid))
    table = _from_array(arrays[first], name)
    has_ticks = any(isinstance(axis, list) for axis in axes[first])
    names = tuple(cell_names((), axes[first])) if has_ticks else None
    return replace(table, labels=labels, layout=replace(table.layout, names=names, grid=grid))


def _from_columns(
    columns: Columns, name: str, axes: Mapping[Any, Sequence[Any]] | None = None
) -> Table:
    """Return the table that has these named columns side by side.

    A column may hold an array for each run. If it is the only column, the runs keep that array's
    shape. `axes` has the ticks along such arrays, for the variables of a Dataset.
    """
    is_large = lazy_bytes([column for _, column in columns])
    arrays = [
        column if is_large and is_lazy(column) else _numeric(column, name) for _, column in columns
    ]
    not_numeric = [key for (key, _), array in zip(columns, arrays, strict=True) if array is None]
    if not_numeric:
        raise ValueError(
            f"{name} has columns of text or other non-numbers: {listing(not_numeric)}. Drop them, "
            "convert them to floats, or make a run label the index."
        )
    parts = [array for array in arrays if array is not None]
    if len(lengths := {part.shape[:1] for part in parts}) != 1 or () in lengths:
        raise ValueError(
            f"{name} has columns of shapes {listing(sorted(lengths)) or 'none'}, where each needs "
            "one entry per run. If they are levels, pass them as separate arguments."
        )
    if len(parts) == 1 and len(parts[0].shape) > 1:
        return _from_array(parts[0], name)
    names = []
    for (key, _), part in zip(columns, parts, strict=True):
        names += cell_names((key,), axes[key] if axes else part.shape[1:])
    values, epsilons = _side_by_side(parts, name)
    epsilon = np.repeat(epsilons, [math.prod(part.shape[1:]) for part in parts])
    return Table(name, values, Layout((len(names),), tuple(names), epsilon))


def _side_by_side(parts: Sequence[Any], name: str) -> tuple[np.ndarray | OnDisk, list[float]]:
    """Join the parts into one flat row per run, and return each part's rounding error too.

    Large lazy parts are copied to a temporary file. If there is no room for that, they are loaded.
    """
    if size := lazy_bytes(parts):
        try:
            copy = OnDisk(parts, partial(real_numbers, name=name), name)
            return copy, copy.epsilons
        except NoRoom as cause:
            cure = f"It cannot be copied to a file: {cause}. Set TMPDIR to a folder with room."
            check_memory(size, f"Loading {name}", cure)

    arrays = [real_numbers(part, name) for part in parts]
    flat = [array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays]
    join: Any = np.ma.hstack if any(map(np.ma.isMaskedArray, flat)) else np.hstack
    return flat[0] if len(flat) == 1 else join(flat), list(map(rounding, arrays))


def real_numbers(data: Any, name: str) -> np.ndarray:
    """Return `data` as an array of real numbers in memory, with its mask if it has one."""
    if (array := _numeric(data, name)) is None:
        raise ValueError(f"{name} holds text or other non-numbers. Convert it to floats.")
    return array


def _numeric(data: Any, name: str) -> np.ndarray | None:
    """Return `data` as an array of real numbers, or None if it holds text or other objects."""
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = data.tolist()  # which may be one array per run
    data = without_units(data, None)[0]
    data = (
        [_load(run, name) for run in data] if isinstance(data, list | tuple) else _load(data, name)
    )
    try:
        has_masks = any(map(np.ma.is_masked, data if isinstance(data, list) else [data]))
        array = np.ma.asarray(data) if has_masks else np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} is ragged: every run must have the same outputs, so give a crashed one NaN "
            "for each. If these are levels, pass them as separate arguments."
        ) from error
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex. If the imaginary parts are rounding error, pass its .real; "
            "otherwise give the real and imaginary parts as separate columns."
        )
    if array.dtype.kind == "O":
        missing = ("NoneType", "NAType", "MaskedConstant")
        entries = [np.nan if type(entry).__name__ in missing else entry for entry in array.flat]
        if all(isinstance(entry, numbers.Real | decimal.Decimal) for entry in entries):
            return np.array(entries, dtype=float).reshape(array.shape)
    return array if array.dtype.kind in "biuf" else None


def _load(data: Any, name: str) -> Any:
    """Bring a sparse, lazy or foreign array into memory as a NumPy array, with any mask.

    An error in the caller's Dask graph or file is passed on unchanged.
    """
    if isinstance(data, np.ndarray | float | int | list):
        return data
    if sparse.issparse(data):
        if (size := math.prod(data.shape)) > _LARGEST_SPARSE:
            raise ValueError(
                f"{name} is sparse, and would take {8e-9 * size:,.1f} GB as a dense array. Pass "
                "its .toarray() if that fits, or else only the columns that matter."
            )
        return data.toarray()
    if hasattr(data, "dims") and hasattr(data, "to_numpy"):  # xarray
        return data.to_numpy()
    data = without_units(data, None)[0]
    if hasattr(data, "__dask_graph__"):
        return data.compute()
    if hasattr(data, "__array__"):
        return np.asanyarray(data)
    return data[:] if is_lazy(data) else data
