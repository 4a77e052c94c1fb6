"""Make new rows from the samples: each is a prediction, plus the residual of a similar fine run."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.linalg import some_outputs
from .._base.low_rank import stacked
from .._data import chunk_rows
from .resampling import any_share
from .samples import Predictions, Sample

# A table that may be too large to form. It is a function from some outputs to their columns.
_ByColumns = Callable[[np.ndarray], np.ndarray]

# A residual is scaled by a random factor with this coefficient of variation, as in a smoothed
# bootstrap. Without it, a few residuals would have no tail beyond their largest.
_SMOOTHING = 0.5


def synthetic_rows(
    samples: Sequence[Sample], size: int, is_draw: bool, rng: np.random.Generator
) -> _ByColumns:
    """A table of `size` new rows in standardised outputs, to which each sample gives its share.

    If `is_draw`, the samples' rows get the weights of a Bayesian bootstrap.
    """
    sources = _systematic(np.array([sample.share for sample in samples]), size, rng)
    counts = zip(*np.unique(sources, return_counts=True), strict=True)
    tables = [_from_one_sample(samples[source], count, is_draw, rng) for source, count in counts]
    return lambda columns: stacked(*(table(columns) for table in tables))


def _from_one_sample(
    sample: Sample, size: int, is_draw: bool, rng: np.random.Generator
) -> _ByColumns:
    """A table of `size` new rows like the runs that one sample stands for."""
    weights, n = sample.weights, len(sample.weights)
    if is_draw:
        weights = weights * rng.gamma(sample.count / n, size=n)

    if isinstance(sample, Predictions):
        # The surrogate's limits guard a variance. A tail needs predictions as long as they were.
        stretches = sample.overshoots ** (any_share(rng) if is_draw else 1)
        scores = (sample.scores * stretches[:, None])[_systematic(weights, size, rng)]
        return lambda columns: scores @ sample.loadings[:, columns]

    # The smoothing factors have the mean square 1, so they keep the residuals' variance.
    residuals = sample.errors
    factors = (1 + _SMOOTHING * rng.standard_normal((size, 1))) / np.hypot(1, _SMOOTHING)
    if not sample.inner:
        picks = _systematic(weights, size, rng)
        return lambda columns: factors * residuals[:, columns][picks]

    predictions = synthetic_rows(sample.inner, size, is_draw, rng)
    compared = some_outputs(residuals.shape[1])
    coupled_predictions = sample.runs[:, compared] - residuals[:, compared]
    picks = _neighbours(predictions(compared), coupled_predictions, weights, rng)
    return lambda columns: predictions(columns) + factors * residuals[:, columns][picks]


def _systematic(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `size` positions systematically, each as often as its weight says to within one."""
    ends = np.cumsum(weights) * size / weights.sum()
    return np.searchsorted(ends[:-1], np.arange(size) + rng.random())


def _neighbours(
    points: np.ndarray, coupled: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each point, draw the position of one of the sqrt(n) nearest of the n `coupled` rows.

    So a residual goes with predictions like the one it came from: a dry day gets that of a dry day.
    """
    k = int(len(coupled) ** 0.5)
    squared_lengths = np.sum(coupled**2, axis=1)
    picks = []
    for batch in np.array_split(points, 1 + len(points) // chunk_rows(len(coupled))):
        # These are the squared distances, less a constant for each point.
        distances = squared_lengths - 2 * batch @ coupled.T
        nearest = np.argpartition(distances, k - 1, axis=1)[:, :k]

        # Draw one of them by its weight, from the inverse of the distribution function.
        ends = np.cumsum(weights[nearest], axis=1)
        is_passed = ends[:, :-1] < rng.random((len(batch), 1)) * ends[:, -1:]
        picks.append(nearest[np.arange(len(batch)), is_passed.sum(axis=1)])
    return np.concatenate(picks)
