"""Find parts of a table that are not draws from the same distribution as the rest.

A second batch may differ from the first, the coupled runs may have been chosen, and the runs with
missing entries may lack them for a reason. All the tests use ranks, so heavy tails raise no alarm.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, ndtri

from .._base.linalg import TINY, evenly, some_outputs
from .._data import Design
from .runs import MOST_TESTED, SAMPLE, Runs, normal_scores, thinned

# The chance of a false alarm, for the overall distances at a group's edge, and for each of the
# three other families of tests. Together they come to about one clean table in 700.
_EDGE_FALSE_ALARM, _FALSE_ALARM = 1e-3, 1e-4
_EFFECTIVE_TESTS = 200  # the independent tests that a scan over all the other rows amounts to
_FEWEST = 10  # rows on each side of a change that is not at the edge of a group
_OVERALL = 2  # the number of overall distances among the `_features`
_CHOICE_FALSE_ALARM = 2e-4  # for each of the two directions, too far out and too near
_GAP_FALSE_ALARM = 2e-3  # for each table, over all its tests
_IF_CHOSEN = (
    "If the inputs of the fine runs were chosen and not drawn, give their positions in rows=, so "
    "that the default method weighs them."
)


class Change(NamedTuple):
    """The place at which a second batch begins."""

    position: int  # the position of its first run
    column: int | None  # the column that shows it best, if any does alone


def batch_finding(runs: Runs) -> str | None:
    """A warning if the runs change part of the way down, or the coupled ones look chosen."""
    is_chosen = bool(runs.level) and _were_chosen(runs)
    if change := find_change(runs):
        at, column = change
        most = "" if column is None else f", most in column {runs.layout.labels([column])[0]!r}"
        finding = (
            f"{runs.name(at)} changes at about row {runs.label(at)!r}{most}: the runs before and "
            "after are not draws from one distribution, so the estimate may be far off. Check that "
            "every batch has the same units, column order and spread of inputs."
        )
        is_near_the_top = runs.level and at <= 2 * len(runs.shared_with(0))
        return f"{finding} {_IF_CHOSEN}" if is_chosen or is_near_the_top else finding
    if is_chosen:
        return (
            f"In {runs.name(0)}, the runs that have a fine partner are plainly not a random sample "
            f"of the rest, so the estimate may be far off. {_IF_CHOSEN}"
        )
    return None


def find_change(runs: Runs) -> Change | None:
    """The row at which a level's runs change their distribution, if they plainly do.

    Without a change, the sum of the first k of n rank scores is about Gaussian, with the variance
    k (n - k) / (n - 1). That is tested at every k, for each of the `_features`.
    """
    if not len(runs.tested):
        return None
    groups = itertools.pairwise(runs.starts)
    positions = np.concatenate([start + evenly(end - start, SAMPLE) for start, end in groups])
    scores = normal_scores(_features(runs, positions))

    n = len(positions)
    k = np.arange(1, n)
    z = np.abs(scores.cumsum(axis=0)[:-1]) / np.sqrt(k * (n - k) / (n - 1))[:, None]
    at_edge = np.isin(positions[1:], runs.starts)
    excess = z - _critical_values(at_edge, scores.shape[1])
    excess[~at_edge & (np.minimum(k, n - k) < _FEWEST)] = -1
    if excess.max() <= 0:
        return None

    row = int(excess.max(axis=1).argmax())
    of_outputs = excess[row, _OVERALL : _OVERALL + 2 * len(runs.tested)]
    by_output = of_outputs.reshape(2, -1).max(axis=0)  # in its value or in its distance
    column = int(runs.tested[by_output.argmax()]) if by_output.max() > 0 else None
    return Change(int(positions[row + 1]), column)


def _features(runs: Runs, positions: np.ndarray) -> np.ndarray:
    """What a second batch may change, as a row for each of these runs.

    First come two overall distances from the median, plain and whitened. Then come the tested
    outputs, the distance in each of them, and the distance along each principal axis.
    """
    deviations = runs.tested_deviations(positions)
    whitened = runs.whitened(deviations)
    overall = [np.linalg.norm(rows, axis=1) for rows in (deviations, whitened)]
    return np.column_stack([*overall, deviations, np.abs(deviations), np.abs(whitened)])


def _critical_values(at_edge: np.ndarray, features: int) -> np.ndarray:
    """The z that raises an alarm, for each row and feature, with Bonferroni's correction.

    The edge of a group is the likeliest place for a change, so less is asked there.
    """
    is_overall = np.arange(features) < _OVERALL
    tests = 2 * np.where(is_overall, _OVERALL, features - _OVERALL)  # each is two-sided
    chance_at_edge = np.where(is_overall, _EDGE_FALSE_ALARM, _FALSE_ALARM) / max(at_edge.sum(), 1)
    chance_elsewhere = _FALSE_ALARM / _EFFECTIVE_TESTS
    return -np.where(
        at_edge[:, None], ndtri(chance_at_edge / tests), ndtri(chance_elsewhere / tests)
    )


def _were_chosen(runs: Runs) -> bool:
    """Whether the coupled runs lie much further from the mean than the others, or much nearer.

    The share of runs beyond a random one is uniform. Fisher's method combines those shares, and it
    is sensitive to a few runs in the far tail, which is where chosen ones do harm.
    """
    coupled = runs.shared_with(0)
    others = np.delete(np.arange(runs.size), coupled)
    if not len(coupled) or len(others) < len(coupled):
        return False
    coupled, others = thinned(coupled), thinned(others)
    columns = some_outputs(runs.layout.width)
    rows = np.vstack([runs.take(coupled, columns), runs.take(others, columns)])
    rows /= np.abs(rows).max(axis=0) + TINY  # so that no square overflows
    squares = np.sum((rows - rows.mean(axis=0)) ** 2 / (rows.var(axis=0) + TINY), axis=1)

    # Ties count against the alarm, in either direction.
    ordered, n = np.sort(squares), len(coupled)
    as_far = 1 - np.searchsorted(ordered, squares[:n]) / len(ordered)
    as_near = np.searchsorted(ordered, squares[:n], "right") / len(ordered)
    return any(
        gammaincc(n, -np.log(shares).sum()) < _CHOICE_FALSE_ALARM for shares in (as_far, as_near)
    )


def gap_finding(design: Design, level: int) -> str | None:
    """A warning if the runs that were left out for missing entries differ from the rest.

    Each output that they do have gets two rank tests: of its value, and of its distance from the
    median.
    """
    parts = [group[level] for group in design.having(level).groups]
    for table in {id(rows.table): rows.table for rows in parts}.values():
        used = [rows for rows in parts if rows.table is table]
        if sum(map(len, used)) == len(table):
            continue
        kept = np.sort(np.concatenate([rows.index for rows in used]))
        dropped = np.delete(np.arange(len(table)), kept)
        dropped_rows = table.layout.columns_of(table.cells(thinned(dropped)))
        kept_rows = table.layout.columns_of(table.cells(thinned(kept)))
        columns = np.flatnonzero(np.isfinite(dropped_rows).any(axis=0))
        columns = columns[evenly(len(columns), MOST_TESTED)]
        scores = [_score(dropped_rows[:, column], kept_rows[:, column]) for column in columns]
        # Bonferroni's correction is for two two-sided tests of each column.
        if scores and max(scores) > -ndtri(_GAP_FALSE_ALARM / 4 / len(scores)):
            (worst,) = design.layouts[level].labels([columns[np.argmax(scores)]])
            return (
                f"The {len(dropped):,} runs of {table.name} that were left out for missing entries "
                f"differ from the rest, most in column {worst!r}, so the estimate is biased. If an "
                "entry is missing for a reason, as on a dry day, fill it in, or drop its column."
            )
    return None


def _score(dropped: np.ndarray, kept: np.ndarray) -> float:
    """How far the dropped runs' ranks in one output are from chance, in standard errors.

    It is the larger of two statistics: for the values, and for their distances from the median.
    """
    dropped = dropped[np.isfinite(dropped)]
    values = np.concatenate([dropped, kept]) / 2  # so that no difference overflows
    scores = normal_scores(np.column_stack([values, np.abs(values - np.median(values))]))
    error = np.sqrt(len(dropped) * len(kept) / (len(values) - 1))
    return float(np.abs(scores[: len(dropped)].sum(axis=0)).max() / error)
