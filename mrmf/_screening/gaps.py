"""Runs that were dropped for their missing entries, and that differ from the rest."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._base.linalg import evenly
from .._data import Design
from .batches import normal_scores
from .runs import MOST_TESTED, SAMPLE

_FALSE_ALARM = 2e-3  # for each table, over all its tests


class Bias(NamedTuple):
    name: str  # of the table
    dropped: int
    column: int  # the one that shows it best


def find_bias(design: Design, level: int) -> Bias | None:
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
        if scores and max(scores) > -ndtri(_FALSE_ALARM / 4 / len(scores)):
            return Bias(table.name, len(dropped), int(columns[np.argmax(scores)]))
    return None


def _score(dropped: np.ndarray, kept: np.ndarray) -> float:
    """The larger of the two tests' statistics, in standard errors."""
    dropped = dropped[np.isfinite(dropped)]
    values = np.concatenate([dropped, kept]) / 2  # so that no difference overflows
    scores = normal_scores(np.column_stack([values, np.abs(values - np.median(values))]))
    error = np.sqrt(len(dropped) * len(kept) / (len(values) - 1))
    return float(np.abs(scores[: len(dropped)].sum(axis=0)).max() / error)
