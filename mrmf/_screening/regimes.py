"""Tell the runs that may be a regime of the model from those that cannot be physics.

A failure is isolated or absurd, while a regime is a group of runs that agree with each other.
"""

import numpy as np

from .._base.linalg import TINY, evenly
from .faults import Fault
from .runs import Runs

_FEWEST = 3  # runs in a regime
_ALIKE = 0.5  # two runs agree if they lie this share of their distance from the median apart
# Each run that agrees doubles how much larger than all other runs a regime may be, up to this.
_ABSURD = 1000
# Rows that were never written agree perfectly, so zeros must also be more than this share of the
# runs, or more than this many.
_RARE_SHARE, _RARE_COUNT = 0.01, 10
_COMPARED = 200  # of many such runs, each is compared with this many


def in_a_regime(runs: Runs, faults: np.ndarray) -> np.ndarray:
    """Marks the zeros and the outliers that have company. A fill value never counts."""
    marked = np.zeros(runs.size, bool)
    zeros, outliers = (np.flatnonzero(faults == fault) for fault in (Fault.ZERO, Fault.OUTLIER))
    if len(zeros) >= _FEWEST and len(zeros) > min(_RARE_SHARE * runs.size, _RARE_COUNT):
        marked[zeros] = np.ptp(runs.table_rows[zeros]) >= len(zeros)  # not one unbroken stretch
    if len(outliers) >= _FEWEST:
        marked[outliers] = _have_company(runs, outliers, faults)
    return marked


def _have_company(runs: Runs, outliers: np.ndarray, faults: np.ndarray) -> np.ndarray:
    rows = runs.take(outliers)
    points = runs.deviations(rows) / runs.upper_decile
    lengths, some = np.linalg.norm(points, axis=1), evenly(len(points), _COMPARED)
    squares = lengths[:, None] ** 2 + lengths[some] ** 2 - 2 * points @ points[some].T
    apart = np.sqrt(np.abs(squares)) / (np.minimum(lengths[:, None], lengths[some]) + TINY)
    counts = np.sum(apart < _ALIKE, axis=1) * len(points) / len(some)

    ordinary = np.flatnonzero(faults == Fault.NONE)
    largest = np.abs(runs.take(ordinary[evenly(len(ordinary), _COMPARED)])).max(axis=0, initial=0)
    largest = np.maximum(largest, np.median(largest))  # an output may be all but zero until then
    allowed = np.minimum(2 ** np.minimum(counts, _ABSURD), _ABSURD)
    is_moderate = (np.abs(rows) / allowed[:, None] <= largest) | (points == 0)
    # Where some runs have plainly failed, a few more may have failed alike.
    needed = min(_FEWEST + np.sum(counts < _FEWEST), _RARE_COUNT)
    is_core = (counts >= needed) & is_moderate.all(axis=1)
    return (is_core[some] & (apart < 2 * _ALIKE)).any(axis=1)  # with the regime's own tails
