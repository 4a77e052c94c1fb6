"""Cut a lazy array into pieces that each fit in memory, so that no chunk is computed twice."""

import math
from typing import Any

import numpy as np

_PIECES = 32  # an array is read in about this many, so that each is a small part of it
_USUAL_PIECE = 2**23  # entries, which as doubles take 64 MB
_LARGEST_CHUNK = 2**25  # entries. A larger chunk is read in parts, which may compute it again


def cut_into_pieces(array: Any) -> list[list[slice]]:
    """Return, for each axis of a lazy array, the slices into which that axis is cut.

    A piece is any choice of one slice for each axis. It starts as one chunk, and takes in its
    neighbours while it has room. It grows along the last axis first, so that it has whole rows if
    it can.
    """
    ends = _chunk_ends(array)
    lengths = [int(np.diff(along, prepend=0).max()) for along in ends]
    if math.prod(lengths) > _LARGEST_CHUNK:
        lengths[0] = max(_LARGEST_CHUNK // math.prod(lengths[1:]), 1)
        ends[0] = np.union1d(ends[0], _regular_ends(array.shape[0], lengths[0]))

    room, cuts = min(math.prod(array.shape) // _PIECES, _USUAL_PIECE), []
    for axis in reversed(range(len(ends))):
        cross_section = math.prod(lengths) // lengths[axis]
        slices = _whole_chunks(ends[axis], room // cross_section)
        lengths[axis] = max(part.stop - part.start for part in slices)
        cuts.append(slices)
    return cuts[::-1]


def _whole_chunks(ends: np.ndarray, longest: int) -> list[slice]:
    """Cut an axis, whose chunks stop at `ends`, into slices of whole chunks.

    Each slice has as many chunks as fit in the length `longest`, and at least one.
    """
    slices, start = [], 0
    while start < ends[-1]:
        first, beyond = np.searchsorted(ends, [start, start + longest], "right")
        end = int(ends[max(first, beyond - 1)])
        slices.append(slice(start, end))
        start = end
    return slices


def _chunk_ends(array: Any) -> list[np.ndarray]:
    """Return, for each axis, the positions at which the array's chunks end.

    An array that does not tell its chunks is taken to have one for each row.
    """
    # A netCDF variable shows its user's attributes as its own, so only its type is believed.
    chunks = array.chunking() if hasattr(type(array), "chunking") else getattr(array, "chunks", ())
    if not chunks and hasattr(type(array), "encoding"):  # xarray's, from a file
        stored = array.encoding.get("preferred_chunks", {})
        chunks = [stored.get(name, size) for name, size in array.sizes.items()] if stored else ()
    if not (isinstance(chunks, tuple | list) and len(chunks) == len(array.shape)):
        chunks = 1, *array.shape[1:]

    ends = []
    for length, chunk in zip(array.shape, chunks, strict=True):
        is_listed = isinstance(chunk, tuple) and sum(chunk) == length
        ends.append(np.cumsum(chunk) if is_listed else _regular_ends(length, np.max(chunk)))
    return ends


def _regular_ends(length: int, step: int) -> np.ndarray:
    """Return where the chunks of size `step` end, along an axis of this length."""
    return np.append(np.arange(step, length, step), length)
