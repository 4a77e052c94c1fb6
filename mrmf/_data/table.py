"""Read one level's runs as people have them: arrays, lists, masked arrays, data frames."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

_CHUNK = 2**18  # numbers handled at a time, so that a large table is never copied whole
_FEWEST_IN_CHUNK = 128  # rows; with fewer, matrix products wait on memory


class NotRun(np.ndarray):
    """What `sample` returns for a model given no runs. Unlike other empty input, it is skipped."""


@dataclass(frozen=True)
class Table:
    """`values` is the caller's own array where possible: any real dtype, and never written to."""

    name: str
    values: np.ndarray  # one flat row a run
    shape: tuple[int, ...]  # of one run, as it was given
    columns: tuple[Any, ...] | None
    labels: list[Any] | None
    mask: np.ndarray | None
    epsilon: float  # the relative rounding error of the values

    def with_columns(self, columns: tuple[Any, ...] | None) -> "Table":
        if self.columns is None or columns is None or self.columns == columns:
            return self
        order = [self.columns.index(column) for column in columns]
        return replace(self, values=self.values[:, order], columns=columns)

    def crashed_rows(self, omit: bool) -> np.ndarray:
        """The rows with a NaN, infinite or masked entry. Unless `omit`, any is an error."""
        step = chunk_rows(self.values.shape[1])
        found: list[np.ndarray] = [np.empty(0, dtype=np.intp)]
        for start in range(0, len(self.values), step):
            good = np.isfinite(self.values[start : start + step])
            if self.mask is not None:
                good &= ~self.mask[start : start + step]
            if not good.all():
                found.append(start + np.flatnonzero(~good.all(axis=1)))
                if not omit:
                    row, column = np.argwhere(~good)[0]
                    raise ValueError(self._crash_message(int(start + row), int(column)))
        return np.concatenate(found)

    def _crash_message(self, row: int, column: int) -> str:
        masked = self.mask is not None and self.mask[row, column]
        value = "masked" if masked else "NaN" if np.isnan(self.values[row, column]) else "infinite"
        return (
            f"{self.name} is not finite: row {self.labels[row] if self.labels else row!r}, column "
            f"{column_label(column, self.shape, self.columns)!r} is {value}. If that is a "
            "crashed run, pass nan_policy='omit' to leave such runs out."
        )


def chunk_rows(d: int) -> int:
    return max(_CHUNK // d, _FEWEST_IN_CHUNK)


def column_label(column: int, shape: tuple[int, ...], names: tuple[Any, ...] | None) -> Any:
    """What a user calls a column: its name, its place in a field, or its number."""
    if names:
        return names[column]
    return tuple(map(int, np.unravel_index(column, shape))) if len(shape) > 1 else int(column)


def listing(items: Iterable[Any]) -> str:
    """The first few items, for a message."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:8]) + (f" and {len(shown) - 8} more" if len(shown) > 8 else "")


def read_table(data: Any, name: str) -> Table:
    """Check and wrap one level's rows; `name` says which in messages."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if data is None or isinstance(data, str) or isinstance(first, Mapping):
        raise ValueError(
            f"{name} must be an array or a data frame of shape (runs, outputs), not "
            f"{type(data).__name__}. Coupling groups go in the keyword argument groups=."
        )
    index = getattr(data, "index", None)
    labels = index.tolist() if index is not None and hasattr(index, "tolist") else None
    columns = tuple(data.columns) if hasattr(data, "columns") else None
    _check_unique(labels, f"{name} has duplicate index labels", "Give each run its own label.")
    _check_unique(columns, f"{name} has duplicate column names", "Rename them.")

    if columns:
        parts = [_numeric(np.asarray(data[column]), name) for column in columns]
        text = [column for column, part in zip(columns, parts, strict=True) if part is None]
        if text:
            raise ValueError(
                f"{name} has columns of text or other non-numbers: {listing(text)}. Drop them, or "
                "make a run label the index."
            )
        arrays = [part for part in parts if part is not None]
        values = np.column_stack(arrays)
    else:
        values = _as_array(data, name)
        arrays = [values]
    if not values.size:
        raise ValueError(
            f"{name} is empty: its shape is {values.shape}. Did a filter drop every run?"
        )
    shape, values = values.shape[1:], values.reshape(len(values), -1)
    mask = np.ma.getmaskarray(data).reshape(values.shape) if np.ma.isMaskedArray(data) else None
    epsilon = max(float(np.finfo(a.dtype if a.dtype.kind == "f" else float).eps) for a in arrays)
    epsilon = max(epsilon, float(np.finfo(float).eps))
    return Table(name, values, shape, columns, labels, mask, epsilon)


def _as_array(data: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is ragged: every run must have the same outputs.") from error
    if not array.ndim:
        raise ValueError(f"{name} has shape (), but must be (runs, outputs).")
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        array = np.ma.filled(np.ma.array(data, dtype=float), np.nan)
    values = _numeric(array, name)
    if values is None:
        raise ValueError(
            f"{name} holds text or other non-numbers ({array.dtype}). Convert it to floats."
        )
    return values[:, None] if values.ndim == 1 else values


def _numeric(array: np.ndarray, name: str) -> np.ndarray | None:
    """The array as real numbers, or None if it is something else."""
    if array.dtype.kind == "c":
        raise ValueError(
            f"{name} is complex. If the imaginary parts are rounding error, pass its .real; "
            "otherwise give the real and imaginary parts as separate columns."
        )
    if array.dtype.kind == "O":
        missing = ("NoneType", "NAType")
        entries = [np.nan if type(entry).__name__ in missing else entry for entry in array.flat]
        if all(isinstance(entry, numbers.Real) for entry in entries):
            return np.array(entries, dtype=float).reshape(array.shape)
    return array if array.dtype.kind in "biuf" else None


def _check_unique(items: Iterable[Any] | None, problem: str, cure: str) -> None:
    repeated = [item for item, count in Counter(items or ()).items() if count > 1]
    if repeated:
        raise ValueError(f"{problem}: {listing(repeated)}. {cure}")
