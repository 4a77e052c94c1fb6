"""Step 1, continued. Find a coarse level's own version of each fine output: a match.

It is the column of the same name or position, if there is one. Otherwise the coupled rows choose
among interpolations of the coarse grid, and an alignment of two nearly equal lists of columns.
Coordinates give one interpolation. Shapes alone do not say where the points lie, so they give one
for each of the usual conventions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_array, csc_array

from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import LowRank
from .._data import FEWEST_ROWS, Design, Grid, Layout

_MOST_SKIPPED = 200  # columns in an alignment, whose time grows with that number
_UNRELATED = 1e50  # outputs whose spreads differ by more are no match, and their ratios overflow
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


@dataclass(frozen=True)
class Match:
    """A coarse run times `matrix` is its version of the fine outputs, in its own units."""

    matrix: csc_array  # an output with no match has a column of zeros
    certain: bool  # whether names or positions say so

    @property
    def matched(self) -> np.ndarray:
        return column_sums(self.matrix) > 0

    def covariance(self, coarse: LowRank, scale: np.ndarray) -> LowRank:
        """Of that version of the outputs, each divided by its scale."""
        rows = coarse.rows[:, :] @ self.matrix
        rows /= scale
        return LowRank(rows, coarse.weights, coarse.floor @ self.matrix.power(2) / scale**2)


def find_match(
    coupled: Design,
    level: int,
    predictor: int,
    columns: np.ndarray,
    deviations: np.ndarray,
    units: np.ndarray,
) -> Match:
    """For these `columns` of the level, which have these standard `deviations`. Those of the
    predictor's columns are its `units`."""
    same = coupled.matches(predictor, of=level)[columns]
    matrix, certain = _selection(same, len(units)), True
    if (same < 0).any() and coupled.size >= FEWEST_ROWS:
        y, x = coupled.rows(level)[:, columns], coupled.rows(predictor)
        y, x = unit_columns(y - y.mean(axis=0)), x - x.mean(axis=0)
        ours, theirs = coupled.layouts[level], coupled.layouts[predictor]
        options = list(interpolations(theirs, ours))
        if len(columns) < ours.width:
            options = [option[:, columns] for option in options]
        if len(ours.shape) == len(theirs.shape) == 1 and not (ours.names or theirs.names):
            options += _alignments(y, x)
        if options:
            matrix, certain = max(options, key=lambda option: _agreement(y, x, option)), False

    spreads = units @ matrix
    too_large = spreads / _UNRELATED > deviations
    too_small = (spreads > 0) & (spreads < deviations / _UNRELATED)
    return Match(rescaled(matrix, 1, ~(too_large | too_small)), certain)


def _agreement(y: np.ndarray, x: np.ndarray, matrix: csc_array) -> float:
    """The mean correlation of the outputs with their matches, by Fisher's transformation. The
    columns of y have length 1."""
    matched = column_sums(matrix) > 0
    correlations = np.einsum("ij,ij->j", y, unit_columns(x @ matrix))[matched]
    return float(_fisher(correlations).sum() / max(len(correlations), 1))


def _alignments(y: np.ndarray, x: np.ndarray) -> list[csc_array]:
    """If one level has up to a quarter more columns, the best way to skip that many of them."""
    d, width = y.shape[1], x.shape[1]
    if not 0 < abs(d - width) <= min(max(d, width) // 4, _MOST_SKIPPED):
        return []
    if d < width:
        return [_selection(_subsequence(y, x), width)]
    return [csc_array(_selection(_subsequence(x, y), d).T)]


def _subsequence(short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """The rising columns of the longer table that correlate best with those of the shorter."""
    short, long, count = unit_columns(short), unit_columns(long), short.shape[1]
    skips = range(long.shape[1] - count + 1)
    # By dynamic programming: the best total up to each column, for each number skipped before it.
    best = _fisher(np.array([np.einsum("ij,ij->j", short, long[:, s : s + count]) for s in skips]))
    for column in range(1, count):
        best[:, column] += np.maximum.accumulate(best[:, column - 1])
    skipped, most = np.empty(count, int), len(skips) - 1
    for column in reversed(range(count)):
        skipped[column] = most = int(best[: most + 1, column].argmax())
    return np.arange(count) + skipped


def _selection(columns: np.ndarray, width: int) -> csc_array:
    """The matrix that picks these columns, and gives zeros for -1."""
    return from_sources(np.maximum(columns, 0)[:, None], 1.0 * (columns >= 0)[:, None], width)


def unit_columns(centred: np.ndarray) -> np.ndarray:
    return centred / (np.linalg.norm(centred, axis=0) + TINY)


def _fisher(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlations, ROUNDING - 1, 1 - ROUNDING))


class _Axis(NamedTuple):
    """For each wanted point, the two known points beside it and their weights."""

    sources: np.ndarray
    weights: np.ndarray
    known: int


def interpolations(source: Layout, target: Layout) -> Iterator[csc_array]:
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


def _between_variables(source: Grid, target: Grid) -> Iterator[csc_array]:
    """Each variable from the one of its name. Two single arrays need not share a name."""
    single = len(source.sizes) == len(target.sizes) == 1
    for name in (None, *_CONVENTIONS):
        blocks: list[list[csc_array]] = []
        for theirs, dimensions in source.sizes.items():
            shape = tuple(dimensions.values())
            blocks.append([])
            for ours, wanted in target.sizes.items():
                other = tuple(wanted.values())
                if not (single or ours == theirs) or len(shape) != len(other):
                    block = csc_array((math.prod(shape), math.prod(other)))
                elif name:
                    block = _by_convention(shape, other, name)
                else:
                    pairs = zip(dimensions.items(), wanted.items(), strict=True)
                    block = _product([_by_coordinate(source, target, *pair) for pair in pairs])
                blocks[-1].append(block)
        yield block_array(blocks, format="csc")


def _by_convention(source: Shape, target: Shape, name: str) -> csc_array:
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


def _product(axes: Sequence[_Axis]) -> csc_array:
    """Of a field in C order. With no axes it is a single number."""
    sources, weights = np.zeros((1, 1), int), np.ones((1, 1))
    for axis in axes:
        points = len(sources) * len(axis.sources)
        sources = (axis.known * sources[:, None, :, None] + axis.sources[:, None]).reshape(
            points, -1
        )
        weights = (weights[:, None, :, None] * axis.weights[:, None]).reshape(points, -1)
    return from_sources(sources, weights, math.prod(axis.known for axis in axes))


def from_sources(sources: np.ndarray, weights: np.ndarray, width: int) -> csc_array:
    """The map that gives output j the weights in row j, on the columns in row j of `sources`."""
    outputs, count = sources.shape
    starts = count * np.arange(outputs + 1)
    return csc_array((weights.ravel(), sources.ravel(), starts), shape=(width, outputs))


def rescaled(matrix: csc_array, rows: np.ndarray | float, columns: np.ndarray | float) -> csc_array:
    """With each row and each column multiplied by its factor."""
    by_row = np.broadcast_to(rows, matrix.shape[0])[matrix.indices]
    by_column = np.repeat(np.broadcast_to(columns, matrix.shape[1]), np.diff(matrix.indptr))
    entries = matrix.data * by_row * by_column
    return csc_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def column_sums(matrix: csc_array) -> np.ndarray:
    outputs = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return np.bincount(outputs, matrix.data, matrix.shape[1])
