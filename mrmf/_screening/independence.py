"""Find rows that are not independent: repeats, run numbers, and serial dependence."""

import numpy as np

from .batches import find_change
from .runs import SAMPLE, Runs, normal_scores

_MANY = 0.2  # a smaller share of repeats widens the error by about a tenth at most
_ATOMS = 2  # the commonest runs may be states of the model, such as a dry day and a full tank
_FEWEST_COUNTED = 8  # fewer whole numbers rise or fall by chance more than once in 20,000
_STANDARD_ERRORS = 4  # independent rows exceed this about once in 30,000 tables
_HARMLESS = 0.1  # an autocorrelation below this widens the error of a mean by under a tenth
_FEWEST_SERIAL = 20  # rows; with fewer, no autocorrelation could stand out


def repeat_finding(runs: Runs, fine_runs: int) -> str | None:
    """A warning if a column is the run number, or if many rows are exact repeats."""
    if (column := _run_number(runs)) is not None:
        return (
            f"{runs.name(0)} has column {runs.layout.labels([column])[0]!r}, which looks like the "
            "run number and not an output. Drop it, or make it the index."
        )
    if distinct := _count_distinct(runs, fine_runs):
        return (
            f"{runs.name(0)} has only {distinct:,} distinct runs in {runs.size:,} rows, and the "
            "rest are exact repeats, so the error bars are too small. Was a seed reused, or did a "
            "chain stick? Keep one row for each input, at every level."
        )
    return None


def _count_distinct(runs: Runs, fine_runs: int) -> int | None:
    """The number of distinct runs, if repeats are a fault.

    Independent draws from a short list repeat too, and harm nothing. So repeats count if they come
    in sequence, as from a reused seed or a stuck chain, or if they leave a level few runs.
    """
    mix = np.random.default_rng(0).integers(2**63, size=runs.layout.width, dtype=np.uint64) | 1
    keys = np.concatenate([_hash(block, mix) for block in runs.blocks()])
    if _distinct(keys) > (1 - _MANY) * runs.size:
        return None
    values, counts = np.unique(keys, return_counts=True)
    keys = keys[~np.isin(keys, values[np.argsort(counts)[-_ATOMS:]])]  # less the commonest runs
    size, distinct = len(keys), len(values) - _ATOMS
    if size - distinct < _MANY * runs.size or distinct < 1:
        return None
    first = runs.take(np.arange(min(runs.size, 100)))
    is_discrete = bool(np.all(np.fmod(first, 0.25) == 0))  # such outputs repeat by their nature
    are_few = distinct < min((1 - 2 * _MANY) * size, 3 * fine_runs) and not is_discrete
    return len(values) if are_few or _repeat_in_sequence(keys, runs.size) else None


def _repeat_in_sequence(keys: np.ndarray, rows: int) -> bool:
    """Whether far more of a table's `rows` repeat in sequence than do once they are shuffled."""
    by_chance = _serial_repeats(np.random.default_rng(0).permutation(keys))
    excess = _serial_repeats(keys) - by_chance
    return bool(excess > max(_MANY / 2 * rows, 3 * np.sqrt(by_chance + 1)))


def _hash(block: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """One integer for each row, which is the same for rows whose bits are the same."""
    bits = np.ascontiguousarray(block).view(np.uint64)
    return (bits ^ (bits >> np.uint64(32))) @ mix


def _distinct(keys: np.ndarray) -> int:
    """The number of distinct keys."""
    ordered = np.sort(keys)
    return 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))


def _serial_repeats(keys: np.ndarray) -> int:
    """The count of rows that equal the one before, plus that of repeated pairs of neighbours."""
    pairs = 3 * keys[1:] + keys[:-1]
    return int(np.sum(keys[1:] == keys[:-1])) + len(pairs) - _distinct(pairs)


def _run_number(runs: Runs) -> int | None:
    """The first column that looks like a run number, if any does.

    Such a column has distinct whole numbers that only rise or fall, or that leave no gaps.
    """
    if len(runs.layout.shape) > 1 or runs.size < _FEWEST_COUNTED:
        return None
    head = runs.take(np.arange(_FEWEST_COUNTED))
    whole = (head == head.round()).all(axis=0) & (np.abs(head).max(axis=0) < 2**53)
    whole &= np.diff(np.sort(head, axis=0) / 2, axis=0).all(axis=0)
    if not whole.any():
        return None
    values = runs.take(np.arange(runs.size), np.flatnonzero(whole))
    steps, gaps = np.sign(np.diff(values, axis=0)), np.diff(np.sort(values, axis=0), axis=0)
    in_order = np.abs(steps.sum(axis=0)) == runs.size - 1
    complete = (gaps == 1).all(axis=0) & (runs.size >= 2 * _FEWEST_COUNTED)
    columns = np.flatnonzero(whole)[in_order | complete]
    return int(columns[0]) if len(columns) else None


def dependence_finding(runs: Runs) -> str | None:
    """A warning if each row resembles the one before, as in a time series.

    The test is the autocorrelation of ranks, averaged over the outputs, in the longest group of
    runs.
    """
    group = int(np.diff(runs.starts).argmax())
    positions = np.arange(runs.starts[group], runs.starts[group + 1])[:SAMPLE]
    if len(positions) < _FEWEST_SERIAL:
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
    return (
        f"The rows of {runs.name(0)} depend on each other, as in a time series, a chain, a "
        "Saltelli design or a sorted table: their autocorrelation is "
        f"{_autocorrelation(scores, 1):.2f}. So the estimate may be far off, and the error bars "
        f"are too small. Keep about one row in {lag} at every level, and spread the fine runs over "
        "the whole table, as mrmf.select does."
    )


def _is_correlated(scores: np.ndarray) -> bool:
    """Whether the autocorrelation at lag 1 is both significant and large enough to matter.

    For n independent rows of k outputs with the correlation matrix C, its standard error is |C| /
    (k sqrt(n)), in the Frobenius norm.
    """
    if not scores.size:
        return False
    n, k = scores.shape
    error = np.linalg.norm(scores.T @ scores / n) / k / np.sqrt(n)
    return bool(_autocorrelation(scores, 1) > max(_STANDARD_ERRORS * error, _HARMLESS))


def _autocorrelation(scores: np.ndarray, lag: int) -> float:
    """The mean autocorrelation of the columns, which have mean 0 and variance 1."""
    return float(np.mean(scores[lag:] * scores[:-lag]))
