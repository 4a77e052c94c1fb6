"""Large tables that are not in memory, such as those of Dask, zarr and HDF5.

The estimator passes over a table many times, and picks scattered rows from it. So a lazy one is
read just once, along its own chunks, into a temporary file from which all that is cheap.
"""

import math
import numbers
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._base.checks import check_memory
from .._base.progress import with_progress

# In bytes. A table up to the first size is simply loaded. A larger one is read in about 32 pieces
# of whole chunks. A chunk is split only if it is over an eighth of the table, or the largest size.
_SMALL, _USUAL_PIECE, _LARGEST_PIECE = 2**24, 2**26, 2**28
_PIECES, _FEWEST_PIECES = 32, 8


def is_lazy(data: Any) -> bool:
    """Whether it has a shape and can be sliced, but does not hold its numbers in memory."""
    shape = getattr(data, "shape", None)
    if not (isinstance(shape, tuple) and shape and isinstance(sum(shape), numbers.Integral)):
        return False
    if hasattr(type(data), "_in_memory"):  # xarray has no public way to tell
        return not data._in_memory  # noqa: SLF001
    in_memory = ("__array_interface__", "__dlpack__", "to_numpy", "toarray")
    return hasattr(data, "__getitem__") and not any(hasattr(type(data), own) for own in in_memory)


def lazy_bytes(parts: Sequence[Any]) -> int:
    """What the lazy ones would take as doubles, or 0 if that is small."""
    size = sum(8 * math.prod(part.shape) for part in parts if is_lazy(part))
    return size if size > _SMALL else 0


def fits_on_disk(size: int, name: str) -> bool:
    """If not, it must fit in memory."""
    folder = tempfile.gettempdir()
    if (free := shutil.disk_usage(folder).free) <= size:
        cure = f"'{folder}' has only {free / 1e9:,.1f} GB for a copy. Set TMPDIR to a larger disk."
        check_memory(size, f"Loading {name}", cure)
    return free > size


class OnDisk:
    """Rows in a temporary file, which goes when they do. Unlike a memmap's, they take no address
    space."""

    def __init__(
        self, parts: Sequence[Any], read: Callable[[slice], np.ndarray], name: str
    ) -> None:
        """`read` gives some rows of the `parts`, side by side."""
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        pieces = list(_pieces(parts))
        for rows in with_progress(pieces, f"reading {name}", len(pieces), "piece"):
            values = read(rows)
            if not rows.start:
                self.shape = parts[0].shape[0], values.shape[1]
                self._dtype = values.dtype if values.dtype.kind == "f" else np.dtype(float)
            values = np.ma.filled(values.astype(self._dtype, copy=False), np.nan)
            self._file.write(np.ascontiguousarray(values).data)
            del values  # before the next piece is read

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        index = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        values = np.empty((len(index), self.shape[1]), self._dtype)
        starts = np.flatnonzero(np.diff(index, prepend=-2) != 1)  # of each stretch of neighbours
        for start, stretch in zip(starts, np.split(values, starts[1:]), strict=False):
            self._file.seek(int(index[start]) * values.strides[0])
            self._file.readinto(stretch.data)
        return values


def _pieces(parts: Sequence[Any]) -> Iterator[slice]:
    count, size = parts[0].shape[0], sum(8 * math.prod(part.shape) for part in parts)
    usual = max(min(count // _PIECES, count * _USUAL_PIECE // size), 1)
    most = max(min(count // _FEWEST_PIECES, count * _LARGEST_PIECE // size), 1)
    chunk = next((own for own in map(_chunk, parts) if own), usual)
    ends = np.cumsum(chunk) if isinstance(chunk, tuple) else np.arange(chunk, count + chunk, chunk)
    start = 0
    while start < count:
        first, last = np.searchsorted(ends, [start, start + usual], "right")
        end = int(min(ends[max(first, last - 1)], start + most, count))
        yield slice(start, end)
        start = end


def _chunk(part: Any) -> int | tuple[int, ...] | None:
    """The rows of a chunk, or of each."""
    if chunks := getattr(part, "chunks", None):
        return chunks[0]
    if hasattr(part, "encoding"):  # xarray's, from a file
        return part.encoding.get("preferred_chunks", {}).get(part.dims[0])
    return None
