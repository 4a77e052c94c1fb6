"""Copy a large table that is not in memory, such as one of Dask, zarr or HDF5, to a temporary file.

The estimator passes over a table many times, and picks scattered rows from it. That would be slow
on the lazy table, and is cheap on the file. So the table is read just once, in pieces of whole
chunks.
"""

import itertools
import math
import numbers
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import rounding
from .._base.progress import with_progress
from .pieces import cut_into_pieces

_SMALL = 2**24  # bytes. A table up to this size is simply loaded


@dataclass(frozen=True)
class StackedRuns:
    """A lazy array whose first few `axes` together count the runs.

    It is not reshaped, because each row would then depend on many chunks, or the array would be
    loaded whole.
    """

    array: Any
    axes: int

    @property
    def shape(self) -> tuple[int, ...]:
        return math.prod(self.array.shape[: self.axes]), *self.array.shape[self.axes :]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return np.asarray(self.array).reshape(self.shape)


def is_lazy(data: Any) -> bool:
    """Return whether `data` has a shape and can be sliced, but is not held in memory."""
    data = data.array if isinstance(data, StackedRuns) else data
    shape = getattr(data, "shape", None)
    if not (isinstance(shape, tuple) and shape and isinstance(sum(shape), numbers.Integral)):
        return False
    if hasattr(type(data), "_in_memory"):  # xarray has no public way to tell
        return not data._in_memory  # noqa: SLF001
    in_memory = ("__array_interface__", "__dlpack__", "to_numpy", "toarray")
    return hasattr(data, "__getitem__") and not any(hasattr(type(data), name) for name in in_memory)


def lazy_bytes(parts: Sequence[Any]) -> int:
    """Return the bytes that the lazy parts would take as doubles, or 0 if they are small."""
    size = sum(8 * math.prod(part.shape) for part in parts if is_lazy(part))
    return size if size > _SMALL else 0


class NoRoom(Exception):
    """The temporary file cannot be made or filled. The message says why."""


@dataclass(frozen=True)
class _Strip:
    """Some columns of the table, which lie together in the file, row after row."""

    start: int  # in bytes
    dtype: np.dtype
    columns: np.ndarray
    places: np.ndarray | None  # of each run among its rows, unless they are in order


class OnDisk:
    """A table in a temporary file, which is indexed by rows as an array is.

    The file is removed when this object is. Unlike a memmap, it takes no address space.
    """

    def __init__(self, parts: Sequence[Any], load: Callable[[Any], np.ndarray], name: str) -> None:
        """Copy the `parts` to the file, side by side. `load` brings a piece of one into memory."""
        try:
            free = shutil.disk_usage(tempfile.gettempdir()).free
            if free <= lazy_bytes(parts):
                raise NoRoom(f"'{tempfile.gettempdir()}' has only {free / 1e9:,.1f} GB free")
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError as error:
            raise NoRoom(error) from error
        weakref.finalize(self, self._file.close)

        self.shape = parts[0].shape[0], 0
        self.epsilons: list[float] = []  # the relative rounding error of each part
        self._strips: list[_Strip] = []
        for part in parts:
            stacked = part if isinstance(part, StackedRuns) else StackedRuns(part, 1)
            self._append(stacked, load, name)
        self._dtype = np.result_type(*{strip.dtype for strip in self._strips})

    def _append(self, part: StackedRuns, load: Callable[[Any], np.ndarray], name: str) -> None:
        """Copy a part to the file. Pieces that have the same columns make one strip."""
        cuts = cut_into_pieces(part.array)
        run_slices = list(itertools.product(*cuts[: part.axes]))
        cell_slices = list(itertools.product(*cuts[part.axes :]))
        places = None
        if part.axes > 1:
            runs = np.arange(len(self)).reshape(part.array.shape[: part.axes])
            places = np.argsort(np.concatenate([runs[key].ravel() for key in run_slices]))
        width = math.prod(part.shape[1:])
        columns = self.shape[1] + np.arange(width).reshape(part.shape[1:])

        pieces = list(itertools.product(cell_slices, run_slices))
        for cells, rows in with_progress(pieces, f"reading {name}", len(pieces), "piece"):
            # An array with no chunks is only cut by rows, and need take no other index.
            key = rows if len(cell_slices) == 1 else rows + cells
            values = load(part.array[key[0] if len(key) == 1 else key])
            if rows == run_slices[0]:
                dtype = values.dtype if values.dtype.kind == "f" else np.dtype(float)
                strip = _Strip(self._file.tell(), dtype, np.ravel(columns[cells]), places)
                self._strips.append(strip)
            epsilon = rounding(values)
            self._write(np.ma.filled(values.astype(dtype, copy=False), np.nan))
            del values  # before the next piece is read
        self.shape = len(self), self.shape[1] + width
        self.epsilons.append(epsilon)

    def _write(self, values: np.ndarray) -> None:
        try:
            np.ascontiguousarray(values).tofile(self._file)
        except OSError as error:  # as at a quota
            raise NoRoom(error) from error

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        index = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        if len(self._strips) == 1:
            return self._read(self._strips[0], index)
        values = np.empty((len(index), self.shape[1]), self._dtype)
        for strip in self._strips:
            values[:, strip.columns] = self._read(strip, index)
        return values

    def _read(self, strip: _Strip, index: np.ndarray) -> np.ndarray:
        """Return the rows `index` of one strip, with one read for each stretch of neighbours."""
        places = index if strip.places is None else strip.places[index]
        values = np.empty((len(places), len(strip.columns)), strip.dtype)
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)  # of each stretch of neighbours
        for start, stretch in zip(starts, np.split(values, starts[1:]), strict=False):
            self._file.seek(strip.start + int(places[start]) * values.strides[0])
            self._file.readinto(stretch.data)
        return values
