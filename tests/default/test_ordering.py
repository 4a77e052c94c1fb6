"""The order in which the coupled runs are given has no say."""

import numpy as np
import pytest
from helpers import warned
from numpy.testing import assert_allclose

import mrmf


def plume(rng):
    return mrmf.datasets.plume((12, 6)).draw((15, 400), rng)


def dry_days(rng):
    """Many fine runs are equal, so only their partners can order them."""
    lo = rng.standard_normal((300, 1)) + 0.3 * rng.standard_normal((300, 30))
    return np.maximum(lo[:24] - 0.8, 0), lo


def flags(rng):
    lo = rng.standard_normal((300, 3))
    return 1.0 * (lo[:20] > np.median(lo[:20], axis=0)), lo


def three_levels(rng):
    lo = rng.standard_normal((400, 40)).cumsum(axis=1)
    mid = lo[:60] + rng.standard_normal((60, 40))
    return mid[:14] + rng.standard_normal((14, 40)), mid, lo


def more_runs_than_are_looked_at(rng):
    lo = rng.standard_normal((320, 1010))
    return lo[:210, :3] + rng.standard_normal((210, 3)), lo


def fine_runs_alone(rng):
    return (rng.standard_normal((16, 50)).cumsum(axis=1),)


@pytest.mark.parametrize(
    "problem", [plume, dry_days, flags, three_levels, more_runs_than_are_looked_at, fine_runs_alone]
)
def test_shuffling_the_coupled_runs_changes_nothing(rng, problem):
    levels = problem(rng)
    order = np.arange(len(levels[-1]))
    ends = [0, *map(len, levels[:-1] or levels)]
    for start, end in zip(ends, ends[1:], strict=False):
        rng.shuffle(order[start:end])
    fit, shuffled = (
        warned(*(rows[positions[: len(rows)]] for rows in levels), screen=False)[0]
        for positions in (np.sort(order), order)
    )
    assert_allclose(shuffled.covariance, fit.covariance, rtol=1e-9)
    assert shuffled.effective_runs == pytest.approx(fit.effective_runs)
