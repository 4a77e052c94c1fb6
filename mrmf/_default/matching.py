"""Find a coarse level's own version of each fine output: a match.

It is the column of the same name or position, if there is one. Otherwise the coupled rows choose
among interpolations of the coarse grid, and an alignment of two nearly equal lists of columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from .._base.linalg import ROUNDING, TINY
from .._base.low_rank import COMPONENTS, LowRank
from .._base.sparse import column_sums, from_sources, rescaled
from .._data import FEWEST_ROWS, Design
from .interpolation import interpolations

_UNRELATED = 1e50  # outputs whose spreads differ by more are no match, and their ratios overflow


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
    if not 0 < abs(d - width) <= min(max(d, width) // 4, COMPONENTS):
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
