"""Find single runs that are not draws of the model: filled in, left at zero, or outliers."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from .._base.linalg import TINY
from .runs import Runs

# What Fortran codes, NetCDF, GRIB and climate archives write for "no value".
_NINES = [-999, -999.9, -999.25, -9999, -9999.9, -99999, -999999, 9999, 99999, -32767, -32768]
_HUGE = [1e20, 1e30, 1e34, 1e35, 1e36, 9.969209968386869e36, 9.96921e36, 9.97e36, 3.4028235e38]
_FILLS = np.array([*_NINES, *_HUGE, *np.negative(_HUGE)])
_FILLS = np.union1d(_FILLS, _FILLS.astype(np.float32))

# The chance that a Pareto tail has its top run taken for an outlier. Real tails often bend
# upward, which lifts several runs together, so for j runs it is divided by j cubed.
_FALSE_ALARM = 3e-4
_LEAST_EXCESS = 1.5  # outliers lie this many times further out than the rest, on average
_FAR = 3  # a fine run is at odds with its partner, or with the rest, if this many times further out
_ISOLATED = 0.02  # more runs than this share must also be cut off from the rest by a gap
# A table of a few runs says little of its tail, so some spacings are assumed: those of Student's t
# with three degrees of freedom, the heaviest whole number that has a variance.
_ASSUMED_SPACINGS, _ASSUMED_SIZE = 4, 1 / 3


class Fault(IntEnum):
    """What is wrong with a run, if anything."""

    NONE, FILL, ZERO, OUTLIER = range(4)


class _Examined(NamedTuple):
    """One level's runs, with the faults that they show by themselves."""

    runs: Runs
    faults: np.ndarray
    scores: np.ndarray  # how far out the runs with a fine partner are, at worst and typically


class _Testimony(NamedTuple):
    """What one coarse level says of each fine run that it is coupled with."""

    is_as_expected: np.ndarray  # its partner is ordinary, and about as far out
    is_beyond: np.ndarray  # it is far beyond both its partner and the other fine runs
    shared_fault: np.ndarray  # the fault of a partner that it goes along with, however mildly


def find_faults(levels: Sequence[Runs]) -> list[np.ndarray]:
    """The `Fault` of each run of each level."""
    fine, *coarse = (_examine(runs) for runs in levels)
    # A few fine runs say little of their own tail, but their partners know which should be far out.
    vouched, beyond = np.zeros((2, levels[0].size), bool)
    shared = np.zeros(levels[0].size, np.int8)
    for level in coarse:
        coupled, testimony = levels[0].shared_with(level.runs.level), _compare(fine, level)
        vouched[coupled] |= testimony.is_as_expected
        beyond[coupled] |= testimony.is_beyond
        shared[coupled] = np.maximum(shared[coupled], testimony.shared_fault)

    # One level that expects a run outweighs any that do not, so their order has no say.
    faults = np.where(beyond, Fault.OUTLIER, fine.faults)
    faults[vouched & (faults == Fault.OUTLIER)] = Fault.NONE
    return [np.where(faults == Fault.NONE, shared, faults), *(level.faults for level in coarse)]


def _examine(runs: Runs) -> _Examined:
    """The faults that one level shows, before it is compared with any other."""
    faults = np.zeros(runs.size, np.int8)
    faults[_zero_rows(runs)] = Fault.ZERO
    faults[_filled_rows(runs)] = Fault.FILL

    scores, start = np.ones((3, runs.size), np.float32), 0
    for block in runs.blocks() if len(runs.tested) else ():
        scores[:, start : start + len(block)] = _scores(runs, block)
        start += len(block)
    scores[:, faults != Fault.NONE] = 1  # so that they hide no outlier
    for score in scores:
        faults[score >= _threshold(score)] = Fault.OUTLIER
    return _Examined(runs, faults, scores[:2, runs.shared_with(0)])


def _compare(fine: _Examined, coarse: _Examined) -> _Testimony:
    """What a coarse level says of its fine partners, by how far out the two lie."""
    coupled = fine.runs.shared_with(coarse.runs.level)
    partners = coarse.faults[coarse.runs.shared_with(0)]
    fine_scores, coarse_scores = fine.scores[:, coupled], coarse.scores
    is_as_expected = (partners == Fault.NONE) & (fine_scores < _FAR * coarse_scores).all(axis=0)

    is_beyond = np.zeros(len(coupled), bool)
    for score, ratio in zip(fine_scores, np.hypot(1, fine_scores / coarse_scores), strict=True):
        is_beyond_partner = ratio >= _threshold(ratio)
        largest_of_the_rest = score[~is_beyond_partner].max(initial=0)
        is_beyond |= is_beyond_partner & (score > _FAR * largest_of_the_rest)

    follows = (partners == Fault.OUTLIER) & (_FAR * fine_scores > coarse_scores).all(axis=0)
    if (partners == Fault.ZERO).any():
        follows |= (partners == Fault.ZERO) & _are_near_zero(fine.runs)[coupled]
    return _Testimony(is_as_expected, is_beyond, np.where(follows, partners, Fault.NONE))


def worst_column(runs: Runs, position: int, fault: Fault) -> tuple[int, float]:
    """The column that shows a run's fault best, and its value."""
    row = runs.take(np.array([position]))
    sizes = np.abs(runs.deviations(row)[0])
    if fault == Fault.FILL:
        sizes = np.where(_is_fill(row[0]), sizes + (row[0] != runs.centre), -1)
    return int(sizes.argmax()), float(row[0, sizes.argmax()])


def _is_fill(values: np.ndarray) -> np.ndarray:
    """Marks the values that are a usual code for "no value"."""
    is_fill = np.abs(values) >= np.abs(_FILLS).min()
    if is_fill.any():
        is_fill[is_fill] = np.isin(values[is_fill], _FILLS)
    return is_fill


def _filled_rows(runs: Runs) -> np.ndarray:
    """The positions of the runs that have a fill value.

    Such a value is taken as genuine only near the column's other values, and among round ones.
    """
    columns = np.flatnonzero(np.any([_is_fill(b).any(axis=0) for b in runs.blocks()], axis=0))
    if not len(columns):
        return columns
    low, high, rounded = np.inf, -np.inf, np.zeros(len(columns), bool)
    for block in runs.blocks():
        unfilled = np.where(_is_fill(block[:, columns]), np.nan, block[:, columns])
        low, high = np.fmin(low, np.fmin.reduce(unfilled)), np.fmax(high, np.fmax.reduce(unfilled))
        rounded |= (unfilled == unfilled.round()).any(axis=0)
    is_filled = []
    for block in runs.blocks():
        values = block[:, columns]
        with np.errstate(over="ignore", invalid="ignore"):
            genuine = rounded & (np.abs(values - (low + high) / 2) <= high - low)
        is_filled.append((_is_fill(values) & ~genuine & (low <= high)).any(axis=1))
    return np.flatnonzero(np.concatenate(is_filled))


def _zero_rows(runs: Runs) -> np.ndarray:
    """The positions of the rows of zeros that look like failures.

    They do not, if zero is a value that every output takes in other runs too.
    """
    empty = runs.zeros
    if not 0 < empty.sum() < runs.size:
        return np.empty(0, int)
    sizes = (np.abs(block[block.any(axis=1)]) for block in runs.blocks())
    extremes = [(s.min(axis=0, initial=np.inf), s.max(axis=0, initial=0)) for s in sizes]
    # How near to zero each output comes in the other runs, and how far from it.
    nearest, farthest = np.min(extremes, axis=0)[0], np.max(extremes, axis=0)[1]
    # A single output has no other runs with a zero in them, so it must keep well clear of zero.
    clear = nearest.any() if len(nearest) > 1 else farthest[0] / 2 < nearest[0] < farthest[0]
    return np.flatnonzero(empty & clear)


def _are_near_zero(runs: Runs) -> np.ndarray:
    """Marks the runs that are under a third of the median size."""
    sizes = np.abs(runs.take(np.arange(runs.size), runs.spaced))
    sizes = np.sum(sizes / (sizes.max(axis=0) + TINY), axis=1)
    return _FAR * sizes <= np.median(sizes)


def _scores(runs: Runs, block: np.ndarray) -> np.ndarray:
    """Three scores of how far out each row is.

    They are for its worst output, for a typical one, and against the correlations. A score is at
    least 1, so that its logarithm does not dwell on the rows near the median.
    """
    deviations = runs.deviations(block)
    tested_deviations = deviations[:, runs.tested]
    worst = (np.abs(deviations) / runs.upper_decile).max(axis=1)
    typical = np.sort(np.abs(tested_deviations), axis=1)[:, len(runs.tested) // 2]
    return np.hypot(1, [worst, typical, np.linalg.norm(runs.whitened(tested_deviations), axis=1)])


def _threshold(scores: np.ndarray) -> float:
    """The least score of an outlier, or infinity if there is none.

    The largest scores mask the others, so they are set aside and the test is repeated.
    """
    top, least = np.sort(scores)[::-1], np.inf
    while 2 * len(top) > max(len(scores), 4) and (count := _count_outliers(top)):
        least, top = float(top[count - 1]), top[count:]
    return least


def _count_outliers(top: np.ndarray) -> int:
    """How many of these falling scores lie further out than the tail below them explains.

    In a Pareto tail, the gap between the logarithms of the j-th largest score and the next, times
    j, is exponential with a mean that does not depend on j. Lighter tails have smaller gaps at the
    top. So the mean of the first j such spacings is held against that of those below, by an F test.
    """
    # The counts j that are tested: a few runs, or more if a gap cuts them off from the rest.
    size, window = len(top), max(len(top) // 10, 10)
    few, half = max(int(_ISOLATED * size), 1), size // 2
    is_cut_off = top[few:half] > _LEAST_EXCESS * top[few + 1 : half + 1]
    j = 1 + np.append(np.arange(few), few + np.flatnonzero(is_cut_off))

    gaps = -np.diff(np.log(top[: min(j[-1] + window, size * 3 // 4) + 1]))
    spacings = gaps * np.arange(1, len(gaps) + 1, dtype=np.float32)
    sums, end = np.append(0, np.cumsum(spacings)), np.minimum(j + window, len(gaps))
    above = sums[j] / j  # which is also the mean log ratio of the first j scores to the next
    count = end - j + _ASSUMED_SPACINGS
    below = (sums[end] - sums[j] + _ASSUMED_SPACINGS * _ASSUMED_SIZE) / count
    p_values = fdtrc(2 * j, 2 * count, above / below) * j**3.0

    # The more runs lie far out, the likelier they are a regime of the model: a twentieth of the
    # runs must be 8 times further out, and a tenth 27 times.
    least = np.where(j > few, 3 * np.log1p(20 * j / size), np.log(_LEAST_EXCESS))
    p_values[above < least] = 1
    if not p_values.min() < _FALSE_ALARM:
        return 0
    # One huge score lifts the mean of ordinary ones too, so the cut is at the widest spacing.
    return 1 + int(spacings[: j[p_values.argmin()]].argmax())
