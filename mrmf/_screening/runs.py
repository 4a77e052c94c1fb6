"""One level's runs as the checks see them: in order, on a scale that no outlier can move."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._base.linalg import evenly
from .._data import Design, chunk_rows

SAMPLE = 2000  # rows that are enough for any statistic here; a longer table is thinned evenly
MOST_TESTED = 32  # checks that compare outputs with each other see this many, evenly spaced
_ROWS_PER_OUTPUT = 8  # and no more than one for this many rows
# An output rests at a bound if one decile is so many times further from its median than the other.
_LOPSIDED = 8
_FRONT = 0.25  # if over this share of the cells do, a front or a plume moves across them all
_RIDGE = 1e-4  # the share of the mean variance added before whitening; less is not judged
_LARGEST_DEVIATION = 1e30  # deviations are capped, so that their squares are finite


class Runs:
    """One level's runs, with a robust centre and scale for each column.

    A *position* counts the level's runs group by group. A *deviation* is a distance from the
    column's median, in units of the median of such distances. It is 0 if that median is.
    """

    def __init__(self, design: Design, level: int) -> None:
        self.level, self.layout, self._design = level, design.layouts[level], design
        self._parts = [group[level] for group in design.groups if level in group]
        self.starts = np.cumsum([0, *map(len, self._parts)])  # of each group, and then the end
        self.size = int(self.starts[-1])
        self._step = min(chunk_rows(self.layout.width), SAMPLE)

        sample = self.take(self._representative_positions())
        self.centre, scale, outer = _centre_and_spreads(sample, not self.layout.is_named_list)
        varies = (scale > 4 * self.layout.rounding * np.abs(self.centre)) & (scale > 1e-300)
        self._inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=varies)
        with np.errstate(over="ignore", invalid="ignore"):
            self.upper_decile = np.fmax(outer * self._inverse_scale, 1)  # of the deviations

        # Two sets of a few columns. Those that are tested vary, and the spaced may seldom move.
        self.tested = thinned(np.flatnonzero(varies), MOST_TESTED)
        self.spaced = evenly(self.layout.width, MOST_TESTED)
        self._sample = self.deviations(sample, self.tested)

    def _representative_positions(self) -> np.ndarray:
        """The runs that stand for the level. A chosen run is repeated as its weight says."""
        positions = evenly(self.size, self._step)
        if self.level == 0 and self._design.is_chosen:
            ends = np.cumsum(self._design.having(0).weights())
            return np.searchsorted(ends, (positions + 0.5) * ends[-1] / self.size)
        return positions

    @cached_property
    def table_rows(self) -> np.ndarray:
        """The row that each run has in the user's table."""
        return self._design.table_rows(self.level)

    @cached_property
    def zeros(self) -> np.ndarray:
        """Marks the runs that are nothing but zeros."""
        return np.concatenate([~block.any(axis=1) for block in self.blocks()])

    def blocks(self) -> Iterator[np.ndarray]:
        """All the runs in order, a block of rows at a time."""
        return (block for rows in self._parts for block in rows.blocks(self._step))

    def take(self, positions: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        """The runs at these positions, which must be in order."""
        by_group = np.split(positions, np.searchsorted(positions, self.starts[1:-1]))
        blocks = []
        for rows, start, wanted in zip(self._parts, self.starts, by_group, strict=False):
            blocks += [block[:, columns] for block in rows.pick(wanted - start).blocks(self._step)]
        return np.concatenate(blocks)

    def tested_deviations(self, positions: np.ndarray) -> np.ndarray:
        """The deviations of these runs in the tested columns."""
        return self._scaled(self.take(positions, self.tested), self.tested)

    def deviations(self, rows: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        """The deviations of these rows of values, with their signs."""
        return self._scaled(rows[:, columns], columns)

    def _scaled(self, values: np.ndarray, columns: Any) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = values - self.centre[columns]
            scaled *= self._inverse_scale[columns]
        return np.fmin(
            np.fmax(scaled, -_LARGEST_DEVIATION, out=scaled), _LARGEST_DEVIATION, out=scaled
        )

    def whitened(self, tested_deviations: np.ndarray) -> np.ndarray:
        """The deviations along their principal axes, scaled to a median length of 1.

        That length sees a run that breaks the correlations. There are no axes if no correlation can
        be known.
        """
        if min(len(self.tested), self.size // _ROWS_PER_OUTPUT) < 2:
            return tested_deviations[:, :0]
        columns, centre, whitener = self._whitening
        return (tested_deviations[:, columns] - centre) @ whitener

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The columns that are whitened, their robust centre, and the matrix that does it.

        They come from a few steps of Tyler's iteration, in which each row counts by its direction
        alone.
        """
        columns = evenly(len(self.tested), len(self._sample) // _ROWS_PER_OUTPUT)
        rows, k = self._sample[:, columns], len(columns)
        radii = np.linalg.norm(rows, axis=1)
        for _ in range(3):
            weights = 1 / np.maximum(radii, np.median(radii) + 1e-9) ** 2
            centre = weights @ rows / weights.sum()
            scatter = (rows - centre).T * weights @ (rows - centre)
            values, vectors = np.linalg.eigh(scatter / scatter.trace() * k + _RIDGE * np.eye(k))
            whitener = vectors / np.sqrt(values)
            radii = np.linalg.norm((rows - centre) @ whitener, axis=1)
        return columns, centre, whitener / (np.median(radii) + 1e-9)

    def label(self, position: int) -> Any:
        """What the user's table calls this run."""
        return self._design.label(self.level, position)

    def name(self, position: int) -> str:
        """The name of the argument that this run came in."""
        return self._parts[int(np.searchsorted(self.starts, position, "right")) - 1].table.name

    def shared_with(self, level: int) -> np.ndarray:
        """The positions of the runs that have a partner at that level."""
        return np.flatnonzero(self._design.has_partner(self.level, level))


@np.errstate(over="ignore")
def _centre_and_spreads(rows: np.ndarray, is_field: bool) -> tuple[np.ndarray, ...]:
    """Each column's median, and the median and the upper decile of the distances from it."""
    middle, decile = len(rows) // 2, 9 * (len(rows) - 1) // 10
    ordered = np.sort(rows, axis=0)
    scale, outer = np.sort(np.abs(rows - ordered[middle]), axis=0)[[middle, decile]]
    if is_field:  # a cell that mostly rests at a bound, like a far receptor, may move as others do
        near, far = np.sort(np.abs(ordered[[-1 - decile, decile]] - ordered[middle]), axis=0)
        is_quiet = (far / _LOPSIDED > near) & (scale > 0)
        is_quiet |= (scale > 0) & (is_quiet.mean() > _FRONT)
        scale[is_quiet], outer[is_quiet] = scale.max(), outer.max()
    return ordered[middle], scale, outer


def thinned(positions: np.ndarray, most: int = SAMPLE) -> np.ndarray:
    """At most so many of these positions, evenly spaced."""
    return positions[evenly(len(positions), most)]


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each column's ranks as Gaussian quantiles, with mean 0 and variance 1. Ties are random."""
    count, order = len(values), np.random.default_rng(0).permutation(len(values))
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    scores = np.empty(values.shape[::-1])
    ranked = order[values[order].T.argsort(axis=1)]
    np.put_along_axis(scores, ranked, quantiles / quantiles.std(), axis=1)
    return scores.T
