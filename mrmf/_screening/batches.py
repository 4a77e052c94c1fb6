"""Runs of one level that stop being draws from one distribution, part of the way down."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._base.linalg import evenly
from .runs import SAMPLE, Runs

# The chance of a false alarm, for the overall distances at a group's edge, and for each of the
# three other families of tests. Together they come to about one clean table in 700.
_EDGE_FALSE_ALARM, _FALSE_ALARM = 1e-3, 1e-4
_EFFECTIVE_TESTS = 200  # the independent tests that a scan over all the other rows amounts to
_FEWEST = 10  # rows on each side of a change that is not at the edge of a group


class Change(NamedTuple):
    position: int  # of the first run of the second batch
    column: int | None  # the one that shows it best, if any does alone


def find_change(runs: Runs) -> Change | None:
    """Rank tests, so that heavy tails raise no alarm: of each output, and of a run's distance from
    the median in each output, along each axis and overall. A group's edge is the likeliest place.
    """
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
    singles = scores.shape[1] - len(overall)
    family = np.repeat([len(overall), singles], [len(overall), singles])
    edge = np.repeat([_EDGE_FALSE_ALARM, _FALSE_ALARM], [len(overall), singles]) / max(
        at_edge.sum(), 1
    )
    limits = -ndtri([_FALSE_ALARM / _EFFECTIVE_TESTS / family / 2, edge / family / 2])
    excess = z - limits[at_edge.astype(int)]
    excess[~at_edge & (np.minimum(before, count - before) < _FEWEST)] = -1
    if excess.max() <= 0:
        return None
    row = int(excess.max(axis=1).argmax())
    by_column = excess[row, 2 : 2 + 2 * len(runs.tested)].reshape(2, -1).max(axis=0)
    column = int(runs.tested[by_column.argmax()]) if by_column.max() > 0 else None
    return Change(int(positions[row + 1]), column)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Each column's ranks as Gaussian quantiles, with mean 0 and variance 1. Ties are random."""
    count, order = len(values), np.random.default_rng(0).permutation(len(values))
    quantiles = ndtri((np.arange(count) + 0.5) / count)
    scores = np.empty(values.shape[::-1])
    ranked = order[values[order].T.argsort(axis=1)]
    np.put_along_axis(scores, ranked, quantiles / quantiles.std(), axis=1)
    return scores.T
