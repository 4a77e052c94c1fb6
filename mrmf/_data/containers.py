"""Take runs out of whatever holds them: arrays, lists, frames, dicts, xarray's objects."""

import decimal
import math
import numbers
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.handles import core
from .._base.wording import listing
from .grid import Grid, cell_names, is_gridded, read_grid, ticks
from .run_dimension import Dimensions, find_dimensions

_LARGEST_SPARSE = 2**27  # entries in a sparse matrix that is made dense unasked: 1 GB


class NamedRuns(np.ndarray):
    """What `sample` returns for a model that names its outputs: an array that remembers the names.

    Choosing rows keeps them. Anything else might move the columns, and forgets them.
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
        """A result is a plain array, or a plain number."""
        return array if array is self else np.asarray(array)[()]

    def __getitem__(self, key: Any) -> Any:
        result = super().__getitem__(key)
        are_rows = not isinstance(key, tuple) and np.shape(result)[1:] == self.shape[1:]
        if are_rows and isinstance(result, NamedRuns):
            return NamedRuns(result, self.output_names, self._core)
        return result


class Contents(NamedTuple):
    values: np.ndarray  # real, of shape (runs, ...); the caller's own array where possible
    epsilon: float | np.ndarray  # their relative rounding error, or that of each cell
    columns: tuple[Any, ...] | None = None
    labels: list[Any] | None = None  # of the runs
    grid: Grid | None = None


def unwrap(data: Any, name: str, like: Grid | None = None, runs: Dimensions = ()) -> Contents:
    """`name` says which argument this is, in messages. For an xarray object, `runs` has the
    dimensions that count the runs, if they are known."""
    _check_is_one_level(data, name)
    if is_gridded(data):
        return _from_xarray(data, name, like, runs or find_dimensions(data, name, []))
    if isinstance(data, Mapping):
        return _from_mapping(data, name)
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return _from_columns({field: data[field] for field in fields}, name)
    if _are_named_runs(data):
        return _from_columns({key: [run[key] for run in data] for key in data[0].index}, name)
    if sparse.issparse(data):
        data = _densified(data, name)
    if not isinstance(data, np.ndarray | list | tuple) and (frame := _from_frame(data, name)):
        return frame
    if isinstance(data, NamedRuns):
        return _from_array(data, name)._replace(columns=data.output_names, grid=core(data))
    return _from_array(data, name)


def check_columns(columns: Iterable[Any], name: str) -> None:
    if repeated := duplicates(columns):
        raise ValueError(f"{name} has duplicate column names: {listing(repeated)}. Rename them.")


def duplicates(items: Iterable[Any]) -> list[Any]:
    return [item for item, count in Counter(items).items() if count > 1]


def _check_is_one_level(data: Any, name: str) -> None:
    first = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(first, Mapping) or is_gridded(first):
        raise ValueError(
            f"{name} is a list of {type(first).__name__}. Join single runs with pandas.DataFrame "
            "or xarray.concat. Coupling groups go in the keyword argument groups=."
        )
    if data is None or isinstance(data, str):
        raise ValueError(
            f"{name} must be an array or a data frame of shape (runs, outputs), not "
            f"{type(data).__name__}."
        )


def _are_named_runs(data: Any) -> bool:
    """A list of pandas series, each with the same names in some order."""
    if not (isinstance(data, list | tuple) and data and all(hasattr(run, "iat") for run in data)):
        return False
    names = data[0].index
    is_named = names.is_unique and names.dtype.kind != "i" and data[0].ndim == 1
    return is_named and all(len(run) == len(names) and run.index.isin(names).all() for run in data)


def _from_array(data: Any, name: str) -> Contents:
    values = _numeric(data, name)
    if values is None:
        raise ValueError(f"{name} holds text or other non-numbers. Convert it to floats.")
    if not values.ndim:
        raise ValueError(f"{name} has shape (), but must be (runs, outputs).")
    return Contents(values[:, None] if values.ndim == 1 else values, _epsilon(values))


def as_frame(data: Any, name: str) -> Any:
    """narwhals's form of a data frame or series, or else the data. A lazy frame is collected."""
    import narwhals  # deferred: arrays should not pay for it

    if hasattr(data, "__dask_graph__") and hasattr(type(data), "index"):  # no array of Dask's
        data = data.compute()
    try:
        frame = narwhals.from_native(_chunked(data), pass_through=True, allow_series=True)
    except narwhals.exceptions.DuplicateError:
        check_columns(getattr(data, "column_names", data.columns), name)
        raise
    return frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame


def _from_frame(data: Any, name: str) -> Contents | None:
    import narwhals

    frame = as_frame(data, name)
    if isinstance(frame, narwhals.Series) and frame.dtype != narwhals.Struct:
        contents = _from_array(frame.to_numpy(), name)
    elif isinstance(frame, narwhals.Series):
        contents = _from_columns(dict(_fields(frame, ())), name)
    elif isinstance(frame, narwhals.DataFrame):
        columns = zip(frame.columns, frame.iter_columns(), strict=True)
        contents = _from_columns(
            dict(f for key, own in columns for f in _fields(own, (key,))), name
        )
    else:
        return None
    index = narwhals.maybe_get_index(frame)
    return contents._replace(labels=None if index is None else index.tolist())


def _chunked(data: Any) -> Any:
    """narwhals knows only the chunked forms of Arrow's batches and arrays."""
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(data, arrow.RecordBatchReader):
        return data.read_all()
    if arrow and isinstance(data, arrow.RecordBatch):
        return arrow.Table.from_batches([data])
    return arrow.chunked_array([data]) if arrow and isinstance(data, arrow.Array) else data


def _fields(column: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, np.ndarray]]:
    """A narwhals column under its name, or else each of its fields."""
    if fields := getattr(column.dtype, "fields", None):
        for field in fields:
            yield from _fields(column.struct.field(field.name), (*path, field.name))
    else:
        yield path[0] if len(path) == 1 else path, column.to_numpy()


def _from_mapping(data: Mapping[Any, Any], name: str) -> Contents:
    """Columns that carry run labels must all carry the same."""
    parts = {
        key: unwrap(column, f"{name}[{key!r}]", runs=column.dims[:1] if _is_field(column) else ())
        for key, column in data.items()
    }
    if any(isinstance(key, int) and np.ndim(column) > 1 for key, column in data.items()):
        raise ValueError(
            f"{name} looks like a dict of levels. Pass them as separate arguments, or in groups=."
        )
    labels = [part.labels for part in parts.values() if part.labels]
    if any(other != labels[0] for other in labels):
        raise ValueError(f"{name} has columns with different indexes. Use pandas.DataFrame(it).")
    return _from_columns(data, name)._replace(labels=labels[0] if labels else None)


def _is_field(data: Any) -> bool:
    return is_gridded(data) and hasattr(data, "shape")  # a Dataset has none


def _from_xarray(data: Any, name: str, like: Grid | None, runs: Dimensions) -> Contents:
    grid, arrays, labels = read_grid(data, runs, like)
    axes = {k: [ticks(data, d) or n for d, n in sizes.items()] for k, sizes in grid.sizes.items()}
    first = next(iter(arrays))
    if len(arrays) > 1 or grid.is_dataset and not axes[first]:
        contents = _from_columns(arrays, name, axes)
    else:
        contents = _from_array(arrays[first], name)
        if any(isinstance(axis, list) for axis in axes[first]):
            contents = contents._replace(columns=tuple(cell_names((), axes[first])))
    return contents._replace(labels=labels, grid=grid)


def _from_columns(
    columns: Mapping[Any, Any], name: str, axes: Mapping[Any, Sequence[Any]] | None = None
) -> Contents:
    """A column may hold an array for each run. If that is all there is, it is a field."""
    read = {key: _numeric(column, name) for key, column in columns.items()}
    arrays = {key: array for key, array in read.items() if array is not None}
    if text := [key for key in read if key not in arrays]:
        raise ValueError(
            f"{name} has columns of text or other non-numbers: {listing(text)}. Drop them, convert "
            "them to floats, or make a run label the index."
        )
    if len(lengths := {array.shape[:1] for array in arrays.values()}) != 1 or () in lengths:
        raise ValueError(
            f"{name} has columns of shapes {listing(sorted(lengths)) or 'none'}, where each needs "
            "one entry per run. If they are levels, pass them as separate arguments."
        )
    parts = list(arrays.values())
    if len(parts) == 1 and parts[0].ndim > 1:
        return Contents(parts[0], _epsilon(parts[0]))
    names = []
    for key, array in arrays.items():
        names += cell_names((key,), axes[key] if axes else array.shape[1:])
    flat = [part.reshape(len(part), math.prod(part.shape[1:])) for part in parts]
    join: Any = np.ma.hstack if any(map(np.ma.is_masked, flat)) else np.hstack
    epsilon = np.repeat(list(map(_epsilon, flat)), [part.shape[1] for part in flat])
    return Contents(join(flat), epsilon, tuple(names))


def _densified(matrix: Any, name: str) -> np.ndarray:
    if (size := math.prod(matrix.shape)) > _LARGEST_SPARSE:
        raise ValueError(
            f"{name} is sparse, and would take {8e-9 * size:,.1f} GB as a dense array. Pass its "
            ".toarray() if that fits, or else only the columns that matter."
        )
    return matrix.toarray()


def _numeric(data: Any, name: str) -> np.ndarray | None:
    """The data as real numbers, still masked if they were, or None if they are something else."""
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = data.tolist()  # which may be one array per run
    try:
        data = list(map(_in_memory, data)) if isinstance(data, list | tuple) else _in_memory(data)
        has_masks = isinstance(data, list) and any(map(np.ma.isMaskedArray, data))
        array = np.ma.array(data) if has_masks or np.ma.isMaskedArray(data) else np.asarray(data)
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


def _in_memory(data: Any) -> Any:
    """A lazy array, or a variable in a file, as NumPy's. `np.asarray` would lose its mask."""
    if hasattr(data, "__dask_graph__"):
        data = data.compute()
    return np.asanyarray(data) if hasattr(data, "__array__") else data


def _epsilon(array: np.ndarray) -> float:
    own = np.finfo(array.dtype if array.dtype.kind == "f" else float).eps
    return max(float(own), float(np.finfo(float).eps))
