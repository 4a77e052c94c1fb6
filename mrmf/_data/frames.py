"""Read tables whose columns each have a name and a type: data frames, dicts and records."""

import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .._base.labels import is_pandas, ticks

Columns = list[tuple[Any, Any]]  # names may repeat


def read_frame(data: Any, name: str) -> tuple[Columns, list[Any] | None] | None:
    """Return the named columns of a table and the labels of its rows, if it has columns.

    Anything else, such as a plain array, gives None. A lazy frame is collected. A series is one
    column with the name None.
    """
    if isinstance(data, Mapping):
        return list(data.items()), _shared_labels(data, name)
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return [(field, data[field]) for field in fields], None
    if _are_named_runs(data):
        return [(key, [run[key] for run in data]) for key in data[0].index], None
    if isinstance(data, np.ndarray | list | tuple):
        return None

    import narwhals  # deferred: arrays should not pay for it

    data = _known_to_narwhals(data)
    try:
        frame = narwhals.from_native(data, pass_through=True, allow_series=True)
    except narwhals.exceptions.DuplicateError:
        if hasattr(data, "column_names"):  # Arrow's
            return list(zip(data.column_names, map(np.asarray, data.columns), strict=True)), None
        return [(key, _exactly(column)) for key, column in data.items()], None
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    if isinstance(frame, narwhals.Series):
        columns = list(_fields(frame, ()))
    elif isinstance(frame, narwhals.DataFrame):
        named = zip(frame.columns, frame.iter_columns(), strict=True)
        columns = [field for key, column in named for field in _fields(column, (key,))]
    else:
        return None
    index = narwhals.maybe_get_index(frame)
    return columns, None if index is None else index.tolist()


def _known_to_narwhals(data: Any) -> Any:
    """Convert a Dask or Arrow object to a form that the narwhals library reads.

    narwhals knows only the chunked forms of Arrow's batches and arrays, and is giving up Dask's
    frames.
    """
    if hasattr(type(data), "__dask_graph__") and hasattr(type(data), "index"):
        return data.compute()
    arrow = sys.modules.get("pyarrow")
    if arrow and isinstance(data, arrow.RecordBatchReader):
        return data.read_all()
    if arrow and isinstance(data, arrow.RecordBatch):
        return arrow.Table.from_batches([data])
    return arrow.chunked_array([data]) if arrow and isinstance(data, arrow.Array) else data


def _fields(column: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, np.ndarray]]:
    """Yield a narwhals column as (name, values), or each of its fields if it is a struct."""
    if fields := getattr(column.dtype, "fields", None):
        for field in fields:
            yield from _fields(column.struct.field(field.name), (*path, field.name))
    else:
        yield path[0] if len(path) == 1 else path or None, _exactly(column)


def _exactly(column: Any) -> np.ndarray:
    """Return a column as a NumPy array in which integers stay exact.

    If one entry is missing, `to_numpy` alone would turn a column of seeds into floats.
    """
    array = column.to_numpy()
    was_whole = array.dtype.kind == "f" and str(column.dtype).lower().startswith(("int", "uint"))
    return np.array(column.to_list(), object) if was_whole else array


def column_labels(data: Mapping[Any, Any]) -> list[list[Any]]:
    """Return the labels of the runs, for each column of a dict that has any."""
    labels = []
    for column in data.values():
        if is_pandas(column):
            labels.append(column.index.tolist())
        elif hasattr(type(column), "xindexes") and column.dims:
            labels.append(ticks(column, column.dims[0]))
    return list(filter(None, labels))


def _shared_labels(data: Mapping[Any, Any], name: str) -> list[Any] | None:
    """Return the run labels of a dict's columns, or None. Raise if the columns disagree."""
    labels = column_labels(data)
    if any(index != labels[0] for index in labels):
        raise ValueError(f"{name} has columns with different indexes. Use pandas.DataFrame(it).")
    return labels[0] if labels else None


def _are_named_runs(data: Any) -> bool:
    """Return whether `data` is a list of pandas series with the same names, in any order."""
    if not (isinstance(data, list | tuple) and data and all(is_pandas(run) for run in data)):
        return False
    names = data[0].index
    is_named = names.is_unique and names.dtype.kind != "i" and data[0].ndim == 1
    return is_named and all(len(run) == len(names) and run.index.isin(names).all() for run in data)
