"""Runs with the model's own shape: the surrogate's predictions, plus resampled residuals.

A fixed population of such runs is built first. Each output is then shifted and scaled to the mean
and standard deviation that are asked for, and the runs are drawn from that population.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import log_ndtr

from .._base.linalg import ROUNDING, TINY, some_outputs
from .._base.low_rank import stacked
from .._data import FEWEST_ROWS, chunk_rows
from .resampling import any_share
from .samples import Predictions, Sample

_ByColumns = Callable[[np.ndarray], np.ndarray]  # from some standardised outputs to their columns

_POPULATION = 4000  # runs at least, which puts 40 of them beyond the 99% quantile
# A residual is scaled by a random factor with this coefficient of variation, as in a smoothed
# bootstrap. Without it, a few residuals would have no tail beyond their largest.
_SMOOTHING = 0.5
_BY_CHANCE = 0.01  # an output has one sign if a Gaussian one would keep it less often than this
# Clipping and rescaling alternate until the moments are right to this share of the standard
# deviation. Each round cuts their error by about a third, or more.
_CLOSE, _ROUNDS = 0.01, 30


def find_bounds(rows: np.ndarray) -> np.ndarray | None:
    """The lower and upper bound of each output, if any has one: an extreme value that is the
    commonest of all, or zero if the output keeps its sign against the odds."""
    n, bounds = len(rows), np.full((2, rows.shape[1]), [[-np.inf], [np.inf]])
    sizes = np.abs(rows.mean(axis=0))
    distances = sizes / (rows.std(axis=0) + ROUNDING * sizes + TINY)  # of zero from the mean
    for bound, edge, side in zip(
        bounds, (rows.min(axis=0), rows.max(axis=0)), (1, -1), strict=True
    ):
        bound[(side * edge >= 0) & (n * log_ndtr(distances) < np.log(_BY_CHANCE))] = 0
        ties = np.sum(rows == edge, axis=0)
        for column in np.flatnonzero((ties >= FEWEST_ROWS) & (ties < n)):
            if ties[column] == np.unique(rows[:, column], return_counts=True)[1].max():
                bound[column] = edge[column]
    return bounds if np.isfinite(bounds).any() else None


def resampled_runs(
    samples: Sequence[Sample],
    moments: np.ndarray,
    bounds: np.ndarray | None,
    seed: int | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """In the samples' outputs. `moments` holds their means and standard deviations.

    With a `seed`, the rows get the weights of a Bayesian bootstrap, so that the shape is one of
    those that the data leave plausible.
    """
    size = max(_POPULATION, *map(_longest, samples))
    population = _pooled(samples, size, seed is not None, np.random.default_rng(seed or 0))
    picks, d = rng.integers(size, size=count), moments.shape[1]
    runs = np.empty((count, d))
    for columns in np.array_split(np.arange(d), -(-d // chunk_rows(size))):
        limits = None if bounds is None else bounds[:, columns]
        runs[:, columns] = _with_moments(population(columns), moments[:, columns], limits)[picks]
    return runs


def _longest(sample: Sample) -> int:
    return max([len(sample.weights), *map(_longest, sample.inner)])


def _pooled(
    samples: Sequence[Sample], size: int, is_draw: bool, rng: np.random.Generator
) -> _ByColumns:
    owners = _systematic(np.array([sample.share for sample in samples]), size, rng)
    sizes = zip(*np.unique(owners, return_counts=True), strict=True)
    parts = [_of_one(samples[owner], own, is_draw, rng) for owner, own in sizes]
    return lambda columns: stacked(*(part(columns) for part in parts))


def _of_one(sample: Sample, size: int, is_draw: bool, rng: np.random.Generator) -> _ByColumns:
    weights, n = sample.weights, len(sample.weights)
    if is_draw:
        weights = weights * rng.gamma(sample.count / n, size=n)
    if isinstance(sample, Predictions):
        # The limits guard a variance. A tail needs the predictions as long as they were.
        stretches = sample.overshoots ** (any_share(rng) if is_draw else 1)
        scores = (sample.scores * stretches[:, None])[_systematic(weights, size, rng)]
        return lambda columns: scores @ sample.loadings[:, columns]

    errors = sample.errors
    factors = (1 + _SMOOTHING * rng.standard_normal((size, 1))) / np.hypot(1, _SMOOTHING)
    if not sample.inner:
        rows = _systematic(weights, size, rng)
        return lambda columns: factors * errors[:, columns][rows]
    predictions, some = _pooled(sample.inner, size, is_draw, rng), some_outputs(errors.shape[1])
    rows = _neighbours(predictions(some), sample.runs[:, some] - errors[:, some], weights, rng)
    return lambda columns: predictions(columns) + factors * errors[:, columns][rows]


def _systematic(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Rows that are each taken as often as their weight says, to within one."""
    ends = np.cumsum(weights) * size / weights.sum()
    return np.searchsorted(ends[:-1], np.arange(size) + rng.random())


def _neighbours(
    points: np.ndarray, coupled: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each point, one of the square root of n coupled rows that lie nearest. So a residual goes
    with predictions like its own, and a dry day gets that of a dry day."""
    k, squares, picks = int(len(coupled) ** 0.5), np.sum(coupled**2, axis=1), []
    for part in np.array_split(points, 1 + len(points) // chunk_rows(len(coupled))):
        near = np.argpartition(squares - 2 * part @ coupled.T, k - 1, axis=1)[:, :k]
        ends = np.cumsum(weights[near], axis=1)
        passed = ends[:, :-1] < rng.random((len(part), 1)) * ends[:, -1:]
        picks.append(near[np.arange(len(part)), passed.sum(axis=1)])
    return np.concatenate(picks)


def _with_moments(rows: np.ndarray, moments: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    """Shift and scale each column, so that it has these moments after it is clipped."""
    mean, std = moments
    rows = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + ROUNDING) * std
    if bounds is None:
        return mean + rows
    low, high = bounds - mean
    off = np.flatnonzero((rows.min(axis=0) < low) | (rows.max(axis=0) > high))
    for _ in range(_ROUNDS):
        clipped = np.clip(rows[:, off], low[off], high[off])
        shift, found = clipped.mean(axis=0), np.maximum(clipped.std(axis=0), std[off] / 2 + TINY)
        rows[:, off] = (rows[:, off] - shift) * (std[off] / found)
        off = off[np.abs(shift) + np.abs(found - std[off]) > _CLOSE * std[off]]
        if not len(off):
            break
    return np.clip(mean + rows, *bounds)
