"""Synthesise rows."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.linalg import some_outputs
from .._base.low_rank import stacked
from .._data import chunk_rows
from .resampling import any_share
from .samples import Predictions, Sample

_ByColumns = Callable[[np.ndarray], np.ndarray]  # from some standardised outputs to their columns
# A residual is scaled by a random factor with this coefficient of variation, as in a smoothed
# bootstrap. Without it, a few residuals would have no tail beyond their largest.
_SMOOTHING = 0.5


def synthetic_rows(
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
    predictions, some = (
        synthetic_rows(sample.inner, size, is_draw, rng),
        some_outputs(errors.shape[1]),
    )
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
