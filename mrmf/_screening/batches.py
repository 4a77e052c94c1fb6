"""Parts of a table that are not draws from the same distribution as the rest.

A second batch may differ from the first, the coupled runs may have been chosen, and the runs with
missing entries may lack them for a reason. All the tests use ranks, so heavy tails raise no alarm.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc, ndtri

from .._base.linalg import TINY, evenly, some_outputs
from .._data import Design
from .runs import MOST_TESTED, SAMPLE, Runs, normal_scores

# The chance of a false alarm, for the overall distances at a group's edge, and for each of the
# three other families of tests. Together they come to about one clean table in 700.
_EDGE_FALSE_ALARM, _FALSE_ALARM = 1e-3, 1e-4
_EFFECTIVE_TESTS = 200  # the independent tests that a scan over all the other rows amounts to
_FEWEST = 10  # rows on each side of a change that is not at the edge of a group
_CHOICE_FALSE_ALARM = 2e-4  # for each of the two directions
_GAP_FALSE_ALARM = 2e-3  # for each table, over all its tests
_IF_CHOSEN = (
    "If the inputs of the fine runs were chosen and not drawn, give their positions in rows=, so "
    "that the default method weighs them."
)


class Change(NamedTuple):
    position: int  # of the first run of the second batch
    column: int | None  # the one that shows it best, if any does alone


def batch_finding(runs: Runs) -> str | None:
    """A change part of the way down, or else coupled runs that are no random sample."""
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
    """By cumulative sums of rank scores: of each output, and of a run's distance from the median
    in each output, along each axis and overall. A group's edge is the likeliest place."""
    if not len(runs.tested):
        return None
    ends = list(zip(runs.starts, runs.starts[1:], strict=False))
    positions = np.concatenate([start + evenly(end - start, SAMPLE) for start, end in ends])
    tested_deviations, count = runs.tested_deviations(positions), len(positions)
    whitened = runs.whitened(tested_deviations)
    overall = [np.linalg.norm(rows, axis=1) for rows in (tested_deviations, whitened)]
    scores = normal_scores(
        np.column_stack([*overall, tested_deviations, np.abs(tested_deviations), np.abs(whitened)])
    )

    before = np.arange(1, count)
    errors = np.sqrt(before * (count - before) / (count - 1))
    z = np.abs(scores.cumsum(axis=0)[:-1]) / errors[:, None]
    at_edge = np.isin(positions[1:], runs.starts)
    is_overall = np.arange(scores.shape[1]) < len(overall)
    tests = 2 * np.where(is_overall, len(overall), scores.shape[1] - len(overall))  # two-sided
    edge_level = np.where(is_overall, _EDGE_FALSE_ALARM, _FALSE_ALARM) / max(at_edge.sum(), 1)
    levels = np.array([_FALSE_ALARM / _EFFECTIVE_TESTS / tests, edge_level / tests])  # Bonferroni's
    excess = z + ndtri(levels)[at_edge.astype(int)]
    excess[~at_edge & (np.minimum(before, count - before) < _FEWEST)] = -1
    if excess.max() <= 0:
        return None
    row = int(excess.max(axis=1).argmax())
    by_column = excess[row, 2 : 2 + 2 * len(runs.tested)].reshape(2, -1).max(axis=0)
    column = int(runs.tested[by_column.argmax()]) if by_column.max() > 0 else None
    return Change(int(positions[row + 1]), column)


def _were_chosen(runs: Runs) -> bool:
    """Whether those with a fine partner lie much further from the mean than the others, or nearer.

    The share of runs beyond a random one is uniform. Fisher's method combines those shares, and it
    is sensitive to a few runs in the far tail, which is where chosen ones do harm.
    """
    coupled = runs.shared_with(0)
    others = np.delete(np.arange(runs.size), coupled)
    if not len(coupled) or len(others) < len(coupled):
        return False
    coupled, others = (own[evenly(len(own), SAMPLE)] for own in (coupled, others))
    columns = some_outputs(runs.layout.width)
    rows = np.vstack([runs.take(own, columns) for own in (coupled, others)])
    rows /= np.abs(rows).max(axis=0) + TINY  # so that no square overflows
    squares = np.sum((rows - rows.mean(axis=0)) ** 2 / (rows.var(axis=0) + TINY), axis=1)

    # Ties count against the alarm, in either direction.
    every, own, n = np.sort(squares), squares[: len(coupled)], len(coupled)
    as_far = 1 - np.searchsorted(every, own) / len(every)
    as_near = np.searchsorted(every, own, "right") / len(every)
    return any(
        gammaincc(n, -np.log(shares).sum()) < _CHOICE_FALSE_ALARM for shares in (as_far, as_near)
    )


def gap_finding(design: Design, level: int) -> str | None:
    """Rank tests of each output that the dropped runs have, and of its distance from the median."""
    parts = [group[level] for group in design.having(level).groups]
    for table in {id(rows.table): rows.table for rows in parts}.values():
        own = [rows for rows in parts if rows.table is table]
        if sum(map(len, own)) == len(table):
            continue
        kept = np.sort(np.concatenate([rows.index for rows in own]))
        dropped = np.delete(np.arange(len(table)), kept)
        ours, theirs = (
            table.layout.columns_of(table.cells(rows[evenly(len(rows), SAMPLE)]))
            for rows in (dropped, kept)
        )
        columns = np.flatnonzero(np.isfinite(ours).any(axis=0))
        columns = columns[evenly(len(columns), MOST_TESTED)]
        scores = [_score(ours[:, column], theirs[:, column]) for column in columns]
        if scores and max(scores) > -ndtri(_GAP_FALSE_ALARM / 4 / len(scores)):
            (worst,) = design.layouts[level].labels([columns[np.argmax(scores)]])
            return (
                f"The {len(dropped):,} runs of {table.name} that were left out for missing entries "
                f"differ from the rest, most in column {worst!r}, so the estimate is biased. If an "
                "entry is missing for a reason, as on a dry day, fill it in, or drop its column."
            )
    return None


def _score(dropped: np.ndarray, kept: np.ndarray) -> float:
    """The larger of the two tests' statistics, in standard errors."""
    dropped = dropped[np.isfinite(dropped)]
    values = np.concatenate([dropped, kept]) / 2  # so that no difference overflows
    scores = normal_scores(np.column_stack([values, np.abs(values - np.median(values))]))
    error = np.sqrt(len(dropped) * len(kept) / (len(values) - 1))
    return float(np.abs(scores[: len(dropped)].sum(axis=0)).max() / error)
