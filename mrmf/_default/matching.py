"""Step 1, continued. Find a coarse level's own version of each fine output: a match.

It is the column of the same name or position, if there is one. Otherwise the coupled rows choose
among interpolations of the coarse grid, and an alignment of two nearly equal lists of columns.
Coordinates give one interpolation. Shapes alone do not say where the points lie, so they give one
for each of the usual conventions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse import block_array, csc_array, kron

from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import LowRank
from .._data import FEWEST_ROWS, Design, Grid, Layout

_MOST_SKIPPED = 200  # columns in an alignment, whose time grows with that number
_UNRELATED = 1e50  # outputs whose spreads differ by more are no match, and their ratios overflow
# The degrees of the splines. A smooth field gains from a higher one, and a rough one or a front
# loses.
_DEGREES = (1, 3, 5)
# A spline's weights fall off with distance. Those that matter must fit in about 12 MB, and so must
# the dense arrays that they come from. So a larger field is interpolated linearly.
_LEAST_WEIGHT, _MOST_WEIGHTS = 1e-4, 2**20
_OFF_ONE = 1e-6  # a spline whose weights miss the sum 1 by more has been lost to rounding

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
    """A coarse level's version of the fine outputs, which is a coarse run times `matrix`.

    It keeps the coarse level's units.
    """

    matrix: csc_array  # an output with no match has a column of zeros
    certain: bool  # whether names or positions say so

    @property
    def matched(self) -> np.ndarray:
        """Whether each fine output has a match."""
        return column_sums(self.matrix) > 0

    def covariance(self, coarse: LowRank, scale: np.ndarray) -> LowRank:
        """The covariance of the matches, each over its `scale`, from that of the coarse level."""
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
    """Find the `predictor` level's version of these `columns` of a level.

    Those columns have the standard `deviations`, and the predictor's columns have the standard
    deviations `units`. `coupled` has the inputs of both levels.
    """
    same_columns = coupled.matches(predictor, of=level)[columns]
    matrix, certain = _selection(same_columns, len(units)), True
    if (same_columns < 0).any() and coupled.size >= FEWEST_ROWS:
        y, x = coupled.rows(level)[:, columns], coupled.rows(predictor)
        y, x = unit_columns(y - y.mean(axis=0)), x - x.mean(axis=0)
        options = _options(y, x, columns, coupled.layouts[level], coupled.layouts[predictor])
        if options:
            matrix, certain = max(options, key=partial(_agreement, y, x)), False

    spreads = units @ abs(matrix)
    too_large = spreads / _UNRELATED > deviations
    too_small = (spreads > 0) & (spreads < deviations / _UNRELATED)
    return Match(rescaled(matrix, 1, ~(too_large | too_small)), certain)


def _options(
    y: np.ndarray, x: np.ndarray, columns: np.ndarray, fine_layout: Layout, coarse_layout: Layout
) -> list[csc_array]:
    """The matrices that may match the outputs, where names and positions do not.

    Linear interpolation shows where the points lie, and splines of each degree are then offered.
    Two unnamed lists of columns may also be aligned.
    """

    def splines(placement: _Placement, degrees: Sequence[int]) -> Iterator[csc_array]:
        for degree in degrees:
            try:
                matrix = _interpolation(placement, degree)
            except ValueError:  # it cannot be built on these coordinates, so it is no candidate
                continue
            if coarse_layout.present is not None or len(columns) < matrix.shape[1]:
                matrix = matrix[coarse_layout.cells][:, fine_layout.cells[columns]]
            totals = column_sums(matrix)  # a cell with no value near it gets a column of zeros
            yield rescaled(matrix, 1, 1 / np.where(totals > 0, totals, np.inf))

    def linear_agreement(placement: _Placement) -> float:
        return max((_agreement(y, x, line) for line in splines(placement, [1])), default=-np.inf)

    options: list[csc_array] = []
    if placements := _placements(coarse_layout, fine_layout):
        options += splines(max(placements, key=linear_agreement), _DEGREES)
    if len(fine_layout.shape) == len(coarse_layout.shape) == 1 and not (
        fine_layout.names or coarse_layout.names
    ):
        options += _alignments(y, x)
    return options


def _agreement(y: np.ndarray, x: np.ndarray, matrix: csc_array) -> float:
    """The mean correlation of the outputs with their matches, after Fisher's transformation.

    The columns of y have length 1.
    """
    matched = column_sums(matrix) > 0
    correlations = np.einsum("ij,ij->j", y, unit_columns(x @ matrix))[matched]
    return float(_fisher(correlations).sum() / max(len(correlations), 1))


def _alignments(y: np.ndarray, x: np.ndarray) -> list[csc_array]:
    """The match that best skips the columns which one level has more than the other.

    The list is empty unless that level has a few more: up to a quarter of its columns.
    """
    d, width = y.shape[1], x.shape[1]
    if not 0 < abs(d - width) <= min(max(d, width) // 4, _MOST_SKIPPED):
        return []
    if d < width:
        return [_selection(_subsequence(y, x), width)]
    return [csc_array(_selection(_subsequence(x, y), d).T)]


def _subsequence(short: np.ndarray, long: np.ndarray) -> np.ndarray:
    """The positions, rising, of the long table's columns that best follow the short table's."""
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
    """The centred table, with each column scaled to length 1."""
    return centred / (np.linalg.norm(centred, axis=0) + TINY)


def _fisher(correlations: np.ndarray) -> np.ndarray:
    """Fisher's transformation arctanh(r) of correlations, kept finite at 1 and -1."""
    return np.arctanh(np.clip(correlations, ROUNDING - 1, 1 - ROUNDING))


class _Axis(NamedTuple):
    """The positions of the coarse and of the fine points along one dimension."""

    known: np.ndarray  # the coarse points
    wanted: np.ndarray  # the fine points
    period: int | None  # None unless the dimension wraps around


# For each coarse variable and each fine one: their axes, or just their sizes if they are unrelated.
_Placement = list[list[list[_Axis] | tuple[int, int]]]


def _placements(source: Layout, target: Layout) -> list[_Placement]:
    """The ways in which the points of the `target` may lie among those of the `source`."""
    if source.is_named_list or target.is_named_list:
        return []
    if source.grid and target.grid:
        return [_between_variables(source.grid, target.grid, c) for c in (None, *_CONVENTIONS)]
    pairs = _shapes(source.shape, target.shape)
    return [[[_by_convention(*pair, name)]] for pair in pairs for name in _CONVENTIONS]


def _shapes(source: Shape, target: Shape) -> list[tuple[Shape, Shape]]:
    """The pairs of shapes that the coarse and the fine runs may really have.

    Flat runs may also be two-dimensional fields, if both grids then have the same aspect.
    """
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


def _between_variables(source: Grid, target: Grid, convention: str | None) -> _Placement:
    """The placement of each fine variable on the coarse one of its name.

    Two single arrays need not share a name. With no `convention`, the points lie at their
    coordinates.
    """
    single = len(source.sizes) == len(target.sizes) == 1

    def place(coarse_name: Any, fine_name: Any) -> list[_Axis] | tuple[int, int]:
        known, wanted = source.sizes[coarse_name], target.sizes[fine_name]
        if not (single or fine_name == coarse_name) or len(known) != len(wanted):
            return math.prod(known.values()), math.prod(wanted.values())
        if convention:
            return _by_convention(tuple(known.values()), tuple(wanted.values()), convention)
        pairs = zip(known.items(), wanted.items(), strict=True)
        return [_by_coordinate(source, target, *pair) for pair in pairs]

    return [
        [place(coarse_name, fine_name) for fine_name in target.sizes]
        for coarse_name in source.sizes
    ]


def _by_convention(source: Shape, target: Shape, name: str) -> list[_Axis]:
    """The axes of two grids of these shapes, if both place their points by this convention."""
    points, period = _CONVENTIONS[name]
    return [_Axis(points(m), points(d), period) for m, d in zip(source, target, strict=True)]


def _by_coordinate(
    source: Grid, target: Grid, coarse_dimension: tuple[Any, int], fine_dimension: tuple[Any, int]
) -> _Axis:
    """The axis from the coordinates of one dimension of each grid, given as (name, length).

    If the coordinates are not both numbers or both times, the points are taken as cell centres.
    """
    known, wanted = (
        grid.coordinates.get(name, ((), np.array([None])))[1]
        for grid, (name, _) in ((source, coarse_dimension), (target, fine_dimension))
    )
    kinds = {known.dtype.kind, wanted.dtype.kind}
    if kinds in ({"M"}, {"m"}):
        known, wanted = ((t - known[0]) / np.timedelta64(1, "s") for t in (known, wanted))
    elif not kinds <= set("iuf"):
        return _by_convention(coarse_dimension[1:], fine_dimension[1:], "cell centres")[0]
    return _Axis(np.nan_to_num(known.astype(float)), np.nan_to_num(wanted.astype(float)), None)


def _interpolation(placement: _Placement, degree: int) -> csc_array:
    """The matrix that interpolates rows of the coarse cells to rows of the fine ones."""

    def block(axes: list[_Axis] | tuple[int, int]) -> csc_array:
        if isinstance(axes, tuple):
            return csc_array(axes)
        factors = [_spline(axis, degree) for axis in axes]
        if degree > 1 and math.prod(factor.nnz for factor in factors) > _MOST_WEIGHTS:
            factors = [_spline(axis, 1) for axis in axes]
        return reduce(partial(kron, format="csc"), factors or [csc_array([[1.0]])])  # in C order

    blocks = [[block(axes) for axes in row] for row in placement]
    return blocks[0][0] if len(blocks) == len(blocks[0]) == 1 else block_array(blocks, format="csc")


@np.errstate(all="ignore")
def _spline(axis: _Axis, degree: int) -> csc_array:
    """SciPy's interpolating spline, as a matrix. It raises `ValueError` if there is none."""
    points, sources = np.unique(axis.known, return_index=True)
    if len(points) == 1:
        return _selection(np.repeat(sources, len(axis.wanted)), len(axis.known))
    is_linear = degree == 1 or 3 * len(points) * max(len(points), len(axis.wanted)) > _MOST_WEIGHTS

    # Beyond each end the points repeat, or else are mirrored half a step further out. SciPy's own
    # end condition continues a polynomial, which swings wildly where a field dies away.
    if axis.period:
        wanted, sources = axis.wanted, np.tile(sources, 3)
        points = np.concatenate([points - axis.period, points, points + axis.period])
    elif is_linear:  # once mirrored, a line would be level there
        wanted = np.clip(axis.wanted, points[0], points[-1])
    else:
        low, high = 1.5 * points[[0, -1]] - 0.5 * points[[1, -2]]
        wanted, sources = np.clip(axis.wanted, low, high), np.pad(sources, len(points), "symmetric")
        points = np.concatenate([2 * low - points[::-1], points, 2 * high - points[::-1]])

    values = _selection(sources, len(axis.known)).T  # of each point, in terms of the known ones
    if is_linear:
        knots = np.pad(points, 1, "edge")  # a linear spline's coefficients are the values
        weights = (BSpline.design_matrix(wanted, knots, 1) @ values).T
    else:
        weights = make_interp_spline(points, values.toarray(), degree)(wanted).T
    if not np.abs(weights.sum(axis=0) - 1).max() < _OFF_ONE:
        raise ValueError("The points are too unevenly spaced for a spline.")
    return csc_array(weights if is_linear else weights * (np.abs(weights) > _LEAST_WEIGHT))


def from_sources(sources: np.ndarray, weights: np.ndarray, width: int) -> csc_array:
    """The map that gives output j the weights in row j, on the columns in row j of `sources`."""
    outputs, count = sources.shape
    starts = count * np.arange(outputs + 1)
    return csc_array((weights.ravel(), sources.ravel(), starts), shape=(width, outputs))


def rescaled(matrix: csc_array, rows: np.ndarray | float, columns: np.ndarray | float) -> csc_array:
    """The sparse matrix, with each row and each column multiplied by its factor."""
    by_row = np.broadcast_to(rows, matrix.shape[0])[matrix.indices]
    by_column = np.repeat(np.broadcast_to(columns, matrix.shape[1]), np.diff(matrix.indptr))
    entries = matrix.data * by_row * by_column
    return csc_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def column_sums(matrix: csc_array) -> np.ndarray:
    """The sum of each column of a sparse matrix."""
    outputs = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return np.bincount(outputs, matrix.data, matrix.shape[1])
