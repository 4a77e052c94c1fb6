"""Simulate runs with the model's own shape: the surrogate's predictions, plus resampled residuals.

A fixed population of such rows is built first, by `synthesis`. It is given the mean and the
covariance that are asked for, and confined to the `support` of the outputs. The runs are drawn from
that population.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from .._base.linalg import ROUNDING, TINY, colouring, some_outputs
from .._base.low_rank import LowRank, Matrix, dense
from .._base.messages import warn
from .._data import chunk_rows
from .._weighting import weighted_mean
from .confinement import confined, with_moments
from .samples import Residuals, Sample
from .support import Support, piles_up
from .synthesis import synthetic_rows

_POPULATION = 4000  # runs at least, which puts 40 of them beyond the 99% quantile
_MOST_COLOURED = 200  # outputs. The time to give a population its correlations grows as the square
_JITTER = 1e-3  # standard deviations of noise, for the directions that a few runs do not span
_OFF = 0.1  # a root mean square error in the correlations that is worth a warning
_NULL = 1e-12  # an eigenvalue of the correlations that shows an exact dependence, over the largest
_UNMOVED = 1e-6  # of a standard deviation: a change in a run that is only rounding error
_FEW = 0.005  # a share of the population that is too small to mention
_SOME = 0.05  # a share of the population, or of the outputs, that is small enough to drop or ignore
_MOVED = 0.1  # of a standard deviation: a change in a mean or in itself that is worth a warning
_BY_CHANCE = 3  # standard errors, within which a share of runs agrees with that of the fine runs


def resampled_runs(
    samples: Sequence[Residuals],
    mean: np.ndarray,
    covariance: Matrix,
    support: Support,
    seed: int | None,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Simulate `count` runs of the samples' outputs, with this mean and covariance.

    With a `seed`, the rows get the weights of a Bayesian bootstrap, so that the shape is one of
    those that the data leave plausible.
    """
    # The population comes from a generator apart, so that every call draws from the same one.
    is_draw, shape_rng = seed is not None, np.random.default_rng(seed or 0)
    size, d = max(_POPULATION, *map(_most_rows, samples)), len(mean)
    population = synthetic_rows(samples, size, is_draw, shape_rng)
    at_bounds = _shares_at_bounds(samples, support, is_draw, shape_rng)

    std, outputs = np.sqrt(covariance.diagonal()), np.arange(d)
    fine_runs = sum(sample.effective_count for sample in samples)
    faults = np.zeros((3, d), bool)

    def in_support(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Turn standardised rows of these outputs into runs, and record any `faults` of those."""
        wanted = mean[columns], std[columns], support.of_outputs(columns), at_bounds[:, columns]
        unconfined = mean[columns] + rows * std[columns]
        runs = with_moments(unconfined, *wanted)
        if not is_draw:
            faults[:, columns] = _faults(unconfined, runs, *wanted, fine_runs)
        return runs

    if d <= _MOST_COLOURED:
        correlations = _correlations(covariance, outputs)
        rows = _with_correlations(population(outputs), correlations, shape_rng)
        all_runs = _with_dependence(in_support(rows, outputs), mean, std, correlations, support)
        runs = all_runs[rng.integers(len(all_runs), size=count)]
    else:
        # The population keeps the correlations that it has, and is formed a few outputs at a time.
        checked = some_outputs(d)
        _check_correlations(_standard(population(checked)), _correlations(covariance, checked))
        picks, runs = rng.integers(size, size=count), np.empty((count, d))
        for columns in np.array_split(outputs, math.ceil(d / chunk_rows(size))):
            runs[:, columns] = in_support(_standard(population(columns)), columns)[picks]
    _warn_of_faults(*faults)
    return runs


def _with_correlations(
    rows: np.ndarray, correlations: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The rows, standardised and mapped linearly so that they have these correlations."""
    rows = _standard(rows) + _JITTER * rng.standard_normal(rows.shape)
    return _standard(rows @ colouring(rows.T @ rows / len(rows), correlations))


def _shares_at_bounds(
    samples: Sequence[Residuals], support: Support, is_draw: bool, rng: np.random.Generator
) -> np.ndarray:
    """The share of the fine runs that tie at each output's lower bound, and at its upper one."""
    shares = np.zeros(support.bounds.shape)
    for sample in samples:
        weights = sample.weights * (rng.exponential(size=sample.count) if is_draw else 1)
        edges = sample.runs.min(axis=0), sample.runs.max(axis=0)
        at_edges = np.array([weighted_mean(sample.runs == edge, weights) for edge in edges])
        shares += sample.share * piles_up(sample.runs) * at_edges
    return shares * np.isfinite(support.bounds) * ~support.is_open


def _faults(
    unconfined: np.ndarray,
    runs: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    support: Support,
    at_bounds: np.ndarray,
    fine_runs: float,
) -> np.ndarray:
    """Three rows of flags, which say for each output what is wrong with its simulated runs.

    The first says that they rest on a guessed bound. The second says that they have lost their mean
    or standard deviation. The third says that they lie at a bound more or less often than the fine
    runs do.
    """
    low, high = support.bounds
    crossing_share = np.mean((unconfined < low) | (unconfined > high), axis=0)
    moment_errors = np.maximum(np.abs(runs.mean(axis=0) - mean), np.abs(runs.std(axis=0) - std))
    shares = np.array([np.mean(runs == low, axis=0), np.mean(runs == high, axis=0)])
    tolerance = np.maximum(_BY_CHANCE * np.sqrt(shares * (1 - shares) / fine_runs), _SOME)
    is_misplaced = (at_bounds > 0) & (np.abs(shares - at_bounds) > tolerance)
    return np.array(
        [
            support.is_guessed & (crossing_share > _FEW),
            moment_errors > _MOVED * std,
            is_misplaced.any(axis=0),
        ]
    )


def _warn_of_faults(is_guessed: np.ndarray, is_moved: np.ndarray, is_misplaced: np.ndarray) -> None:
    """Warn of the `_faults` that matter.

    A few cells of a field are not worth a warning, unless a bound was guessed for them.
    """
    if is_guessed.any():
        warn(
            "Some outputs have one sign in all the fine runs, or lie between 0 and 1. Simulated "
            "runs keep to that, although the coarse runs do not show that it is a bound. If it is "
            "none, the chance of crossing it is not 0: add a large constant to such an output, and "
            "estimate again."
        )
    if is_moved.mean() >= _SOME:
        warn(
            f"In {is_moved.sum()} of {len(is_moved)} outputs, simulated runs keep the bounds or "
            "whole numbers of the fine runs, and so miss the fit's mean or standard deviation by "
            f"over {_MOVED:.0%}. Make more fine runs, or use gaussian=True for the moments."
        )
    if is_misplaced.mean() >= _SOME:
        warn(
            f"In {is_misplaced.sum()} of {len(is_moved)} outputs, simulated runs lie at a bound, "
            "such as zero, more or less often than the fine runs do. For the chance of that value, "
            "make a flag for it an output, and take its mean."
        )


def _check_correlations(rows: np.ndarray, correlations: np.ndarray) -> None:
    """Warn if these standardised rows are far from having these correlations."""
    error = np.sqrt(np.mean((rows.T @ rows / len(rows) - correlations) ** 2))
    if error > _OFF:
        warn(
            f"With over {_MOST_COLOURED} outputs, simulated runs have the correlations of the "
            f"resampled ones, which are off by about {error:.1f}. For the fit's, use gaussian=True."
        )


def _standard(rows: np.ndarray) -> np.ndarray:
    """The rows, with each column centred and divided by its standard deviation."""
    return (rows - rows.mean(axis=0)) / (rows.std(axis=0) + ROUNDING)


def _correlations(covariance: Matrix, columns: np.ndarray) -> np.ndarray:
    """The correlation matrix of these outputs, with zeros for any that is constant."""
    std = np.sqrt(covariance.diagonal()[columns])
    inverse = np.divide(1, std, out=np.zeros_like(std), where=std > 0)
    if isinstance(covariance, LowRank):
        return dense(covariance.take(columns, inverse))
    return covariance[np.ix_(columns, columns)] * inverse * inverse[:, None]


def _with_dependence(
    runs: np.ndarray, mean: np.ndarray, std: np.ndarray, correlations: np.ndarray, support: Support
) -> np.ndarray:
    """The runs, with any output that the others determine exactly computed anew from them.

    Confining treats each output by itself, and so breaks an exact sum. If the two cannot be had
    together, this warns and returns the runs as they are.
    """
    values, vectors = np.linalg.eigh(correlations)
    null = vectors[:, values < _NULL * values[-1]]
    if not null.size:
        return runs

    # A pivoted QR picks one output for each dependence. Those are solved for from the rest.
    dependent = qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]
    violations = (runs - mean) / (std + TINY) @ null
    exact = runs.copy()
    exact[:, dependent] -= np.linalg.solve(null[dependent].T, violations.T).T * std[dependent]

    # That may take a run out of the support again. A few such runs are dropped.
    inside = confined(exact, support, margins=np.zeros(support.bounds.shape))
    is_possible = (np.abs(inside - exact) <= _UNMOVED * std).all(axis=1)
    if is_possible.mean() > 1 - _SOME:
        return inside[is_possible]
    warn(
        "Simulated runs cannot keep both the bounds or whole numbers of the outputs, and their "
        "exact dependence on each other. They keep the former, so compute any total from its parts."
    )
    return runs


def _most_rows(sample: Sample) -> int:
    """The number of rows in the longest of a sample and its inner ones."""
    return max([len(sample.weights), *map(_most_rows, sample.inner)])
