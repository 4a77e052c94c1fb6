"""Coupled runs that are not a random sample of a coarse level's runs."""

import numpy as np
from scipy.special import gammaincc

from .._base.linalg import TINY, evenly, some_outputs
from .runs import SAMPLE, Runs

_FALSE_ALARM = 2e-4  # for each of the two directions


def were_chosen(runs: Runs) -> bool:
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
    return any(gammaincc(n, -np.log(shares).sum()) < _FALSE_ALARM for shares in (as_far, as_near))
