"""The linear interpolations that might carry one level's grid to another's.

Coordinates give one. Shapes alone do not say where the points lie, so they give one for each of the
usual conventions, and the caller must choose among them by the data.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.sparse import column_sums, from_sources, rescaled
from .._data import Grid, Layout

Shape = tuple[int, ...]

# The positions of m points on the unit interval, and its period if it has one.
_CONVENTIONS: dict[str, tuple[Callable[[int], np.ndarray], int | None]] = {
    "cell centres": (lambda m: (np.arange(m) + 0.5) / m, None),
    "nodes": (lambda m: np.linspace(0, 1, m), None),
    "interior nodes": (lambda m: np.arange(1, m + 1) / (m + 1), None),
    "every k-th point": (lambda m: np.arange(m) / m, None),
    "periodic nodes": (lambda m: np.arange(m) / m, 1),
    "periodic cell centres": (lambda m: (np.arange(m) + 0.5) / m, 1),
}


class _Axis(NamedTuple):
    """For each wanted point, the two known points beside it and their weights."""

    sources: np.ndarray
    weights: np.ndarray
    known: int


def interpolations(source: Layout, target: Layout) -> Iterator[sparse.csc_array]:
    """Rows of the source's columns, times such a matrix, are rows of the target's. A target with no
    value near it gets a column of zeros."""
    if source.is_named_list or target.is_named_list:
        return
    if source.grid and target.grid:
        matrices = _between_variables(source.grid, target.grid)
    else:
        pairs = _shapes(source.shape, target.shape)
        matrices = (_by_convention(*pair, name) for pair in pairs for name in _CONVENTIONS)
    for matrix in matrices:
        if source.present is not None or target.present is not None:
            matrix = matrix[source.cells][:, target.cells]
            totals = column_sums(matrix)
            matrix = rescaled(matrix, 1, 1 / np.where(totals > 0, totals, 1))
        yield matrix


def _shapes(source: Shape, target: Shape) -> list[tuple[Shape, Shape]]:
    """Flat runs may also be two-dimensional fields, if both grids then have the same aspect."""
    if len(source) != len(target):
        source, target = (math.prod(source),), (math.prod(target),)
    pairs = [(source, target)]
    if len(source) == 1:
        (m,), (d,) = source, target
        for rows in (k for k in range(2, m // 2 + 1) if m % k == 0):
            height = math.isqrt(rows**2 * d // m)
            if height**2 * m == rows**2 * d and d % height == 0:
                pairs.append(((rows, m // rows), (height, d // height)))
    return pairs


def _between_variables(source: Grid, target: Grid) -> Iterator[sparse.csc_array]:
    """Each variable from the one of its name. Two single arrays need not share a name."""
    single = len(source.sizes) == len(target.sizes) == 1
    for name in (None, *_CONVENTIONS):
        blocks: list[list[sparse.csc_array]] = []
        for theirs, dimensions in source.sizes.items():
            shape = tuple(dimensions.values())
            blocks.append([])
            for ours, wanted in target.sizes.items():
                other = tuple(wanted.values())
                if not (single or ours == theirs) or len(shape) != len(other):
                    block = sparse.csc_array((math.prod(shape), math.prod(other)))
                elif name:
                    block = _by_convention(shape, other, name)
                else:
                    pairs = zip(dimensions.items(), wanted.items(), strict=True)
                    block = _product([_by_coordinate(source, target, *pair) for pair in pairs])
                blocks[-1].append(block)
        yield sparse.block_array(blocks, format="csc")


def _by_convention(source: Shape, target: Shape, name: str) -> sparse.csc_array:
    points, period = _CONVENTIONS[name]
    pairs = zip(source, target, strict=True)
    return _product([_along_axis(points(m), points(d), period) for m, d in pairs])


def _by_coordinate(
    source: Grid, target: Grid, theirs: tuple[Any, int], ours: tuple[Any, int]
) -> _Axis:
    """Along one dimension of each, given with its length."""
    known, wanted = (
        grid.coordinates.get(name, ((), np.array([None])))[1]
        for grid, (name, _) in ((source, theirs), (target, ours))
    )
    kinds = {known.dtype.kind, wanted.dtype.kind}
    if kinds in ({"M"}, {"m"}):
        known, wanted = ((t - known[0]) / np.timedelta64(1, "s") for t in (known, wanted))
    elif not kinds <= set("iuf"):
        known, wanted = (_CONVENTIONS["cell centres"][0](length) for _, length in (theirs, ours))
    return _along_axis(known.astype(float), wanted.astype(float), None)


def _along_axis(known: np.ndarray, wanted: np.ndarray, period: int | None) -> _Axis:
    """Beyond the ends of an axis that is not periodic, the last value holds."""
    order = np.argsort(known)
    known = known[order]
    if period:
        known = np.concatenate([known[-1:] - period, known, known[:1] + period])
        order = np.concatenate([order[-1:], order, order[:1]])
    places = np.nan_to_num(np.interp(wanted, known, np.arange(len(known))))
    below = places.astype(int)
    sources = order[np.column_stack([below, np.minimum(below + 1, len(known) - 1)])]
    weights = np.column_stack([1 - (places - below), places - below])
    return _Axis(sources, weights, order.max() + 1)


def _product(axes: Sequence[_Axis]) -> sparse.csc_array:
    """Of a field in C order. With no axes it is a single number."""
    sources, weights = np.zeros((1, 1), int), np.ones((1, 1))
    for axis in axes:
        points = len(sources) * len(axis.sources)
        sources = (axis.known * sources[:, None, :, None] + axis.sources[:, None]).reshape(
            points, -1
        )
        weights = (weights[:, None, :, None] * axis.weights[:, None]).reshape(points, -1)
    return from_sources(sources, weights, math.prod(axis.known for axis in axes))
