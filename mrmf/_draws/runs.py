"""Runs with the model's own shape: the surrogate's predictions, plus resampled residuals.

A fixed population of such runs is built first. It is given the mean and the covariance that are
asked for, and confined to the `support` of the outputs. The runs are drawn from that population.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import qr

from .._base.linalg import ROUNDING, TINY, colouring, some_outputs
from .._base.low_rank import LowRank, Matrix, dense, stacked
from .._base.messages import warn
from .._data import chunk_rows
from .resampling import any_share
from .samples import Predictions, Sample
from .support import Support

_ByColumns = Callable[[np.ndarray], np.ndarray]  # from some standardised outputs to their columns

_POPULATION = 4000  # runs at least, which puts 40 of them beyond the 99% quantile
# A residual is scaled by a random factor with this coefficient of variation, as in a smoothed
# bootstrap. Without it, a few residuals would have no tail beyond their largest.
_SMOOTHING = 0.5
_MOST_COLOURED = 200  # outputs. The time to give a population its correlations grows as the square
_JITTER = 1e-3  # standard deviations of noise, for the directions that a few runs do not span
_OFF = 0.1  # a root mean square error in the correlations that is worth a warning
_NULL = 1e-12  # an eigenvalue of the correlations that shows an exact dependence, over the largest
_FEW, _SOME = 0.005, 0.05  # shares of the population: too few to mention, and few enough to drop


def resampled_runs(
    samples: Sequence[Sample],
    mean: np.ndarray,
    covariance: Matrix,
    support: Support,
    seed: int | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """In the samples' outputs.

    With a `seed`, the rows get the weights of a Bayesian bootstrap, so that the shape is one of
    those that the data leave plausible.
    """
    size, own_rng = max(_POPULATION, *map(_longest, samples)), np.random.default_rng(seed or 0)
    population, d = _pooled(samples, size, seed is not None, own_rng), len(mean)
    std, every = np.sqrt(covariance.diagonal()), np.arange(d)
    if d <= _MOST_COLOURED:
        correlations = _correlations(covariance, every)
        rows = _standard(population(every)) + _JITTER * own_rng.standard_normal((size, d))
        rows = _standard(rows @ colouring(rows.T @ rows / size, correlations))
        runs = _with_dependence(
            _confined(rows, mean, std, support), mean, std, correlations, support
        )
        return runs[rng.integers(len(runs), size=count)]

    some = some_outputs(d)
    rows = _standard(population(some))
    error = np.sqrt(np.mean((rows.T @ rows / size - _correlations(covariance, some)) ** 2))
    if error > _OFF:
        warn(
            f"With over {_MOST_COLOURED} outputs, simulated runs have the correlations of the "
            f"resampled ones, which are off by about {error:.1f}. For the fit's, use gaussian=True."
        )
    picks, runs = rng.integers(size, size=count), np.empty((count, d))
    for part in np.array_split(every, -(-d // chunk_rows(size))):
        rows = _standard(population(part))
        runs[:, part] = _confined(rows, mean[part], std[part], support.of_outputs(part))[picks]
    return runs


def _standard(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=0)) / (rows.std(axis=0) + ROUNDING)


def _correlations(covariance: Matrix, columns: np.ndarray) -> np.ndarray:
    std = np.sqrt(covariance.diagonal()[columns])
    inverse = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    if isinstance(covariance, LowRank):
        return dense(covariance.take(columns, inverse))
    return covariance[np.ix_(columns, columns)] * inverse * inverse[:, None]


def _confined(rows: np.ndarray, mean: np.ndarray, std: np.ndarray, support: Support) -> np.ndarray:
    runs, (low, high) = mean + rows * std, support.bounds
    if (support.is_guessed & (np.mean((runs < low) | (runs > high), axis=0) > _FEW)).any():
        warn(
            "Some outputs have one sign in all the fine runs, and simulated runs keep that sign, "
            "although the coarse runs do not show that zero is a bound. If it is none, the chance "
            "of crossing it is not 0: shift such an output far from zero, and estimate again."
        )
    return support.with_moments(runs, mean, std)


def _with_dependence(
    runs: np.ndarray, mean: np.ndarray, std: np.ndarray, correlations: np.ndarray, support: Support
) -> np.ndarray:
    """Confining breaks an exact sum, so the outputs that others determine are computed anew."""
    values, vectors = np.linalg.eigh(correlations)
    null = vectors[:, values < _NULL * values[-1]]
    if not null.size:
        return runs
    dependent = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    violations = (runs - mean) / (std + TINY) @ null
    exact = runs.copy()
    exact[:, dependent] -= np.linalg.solve(null[dependent].T, violations.T).T * std[dependent]

    confined = support.confined(exact)
    is_possible = (np.abs(confined - exact) <= 1e-6 * std).all(axis=1)
    if is_possible.mean() > 1 - _SOME:
        return confined[is_possible]
    warn(
        "Simulated runs cannot keep both the bounds or whole numbers of the outputs, and their "
        "exact dependence on each other. They keep the former, so compute any total from its parts."
    )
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
