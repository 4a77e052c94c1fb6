"""Rows that depend on their neighbours, as in a time series, a chain or a design in blocks."""

from typing import NamedTuple

import numpy as np

from .batches import find_change, normal_scores
from .runs import SAMPLE, Runs

_STANDARD_ERRORS = 4  # independent rows exceed this about once in 30,000 tables
_HARMLESS = 0.1  # an autocorrelation below this widens the error of a mean by under a tenth
_FEWEST = 20  # rows; with fewer, no autocorrelation could stand out


class Dependence(NamedTuple):
    correlation: float  # of each row with the next
    lag: int  # at which that has died away


def find_dependence(runs: Runs) -> Dependence | None:
    """By the autocorrelation of ranks, averaged over the outputs, in the longest group of runs."""
    group = int(np.diff(runs.starts).argmax())
    positions = np.arange(runs.starts[group], runs.starts[group + 1])[:SAMPLE]
    if len(positions) < _FEWEST:
        return None
    rows = runs.take(positions, runs.spaced)
    rows = rows[:, (rows != rows[0]).any(axis=0)]
    if not _is_correlated(scores := normal_scores(rows)):
        return None

    # A second batch makes neighbours alike too, but no longer once each batch is ranked by itself.
    if change := find_change(runs):
        batches = np.split(rows, [np.searchsorted(positions, change.position)])
        if not _is_correlated(np.vstack([normal_scores(b) for b in batches if len(b) > 1])):
            return None
    lags = range(1, len(scores) // 2)
    lag = next((lag for lag in lags if _autocorrelation(scores, lag) < _HARMLESS), lags[-1])
    return Dependence(_autocorrelation(scores, 1), lag)


def _is_correlated(scores: np.ndarray) -> bool:
    if not scores.size:
        return False
    n, k = scores.shape
    error = np.linalg.norm(scores.T @ scores / n) / k / np.sqrt(n)
    return bool(_autocorrelation(scores, 1) > max(_STANDARD_ERRORS * error, _HARMLESS))


def _autocorrelation(scores: np.ndarray, lag: int) -> float:
    return float(np.mean(scores[lag:] * scores[:-lag]))
