"""How well the samples fix each standard deviation, by the delta method and without any draws.

If runs have the kurtosis k, the standard deviation of n of them has the squared relative error
(k - 1) / 4n. The default's has less, since only the residuals are limited to n runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import TINY, some_outputs
from .samples import Predictions, Sample

_LEAST_SHARE = 0.25  # a difference of two noisy squares is not believed to be a smaller part of one
_LEAST = 1e-12  # added to squared errors, which are zero for a flag that is set in half the runs


class _Moments(NamedTuple):
    """Of each output that is looked at."""

    variance: np.ndarray
    fourth: np.ndarray  # the fourth central moment
    error: np.ndarray  # the mean squared error of the estimated variance


def equivalent_runs(
    samples: Sequence[Sample], fine_runs: int, biases: np.ndarray, is_narrow: bool
) -> float:
    """How many fine runs alone would know the standard deviations as well as these samples do.

    `biases` are further relative errors, one for each of `some_outputs`.
    """
    variance, fourth, error = _moments(samples, is_narrow)
    kurtosis = fourth / (variance**2 + TINY)
    squared_errors = error / (4 * variance**2 + TINY) + biases**2
    if samples[0].inner:
        # One run in n lies beyond the fine ones. What a heavy tail adds there is not predicted.
        squared_errors += np.maximum(kurtosis - 3, 0) / (4 * fine_runs**2)
    alone = _bounded((kurtosis - 1) / (4 * fine_runs))
    return float(fine_runs * (alone.mean() + _LEAST) / (_bounded(squared_errors).mean() + _LEAST))


def typical_error(samples: Sequence[Sample], fine_runs: int, effective_runs: float) -> float:
    """The relative error of the median output's standard deviation, at this effective size."""
    variance, fourth, _ = _moments(samples)
    alone = _bounded((fourth / (variance**2 + TINY) - 1) / (4 * fine_runs))
    return float(np.sqrt(np.median(alone) * fine_runs / effective_runs))


def _bounded(squared_errors: np.ndarray) -> np.ndarray:
    """The delta method fails for large errors: even runs that all miss an event are off by 100%."""
    squared_errors = np.maximum(squared_errors, 0)
    return squared_errors / (1 + squared_errors)


def _moments(samples: Sequence[Sample], is_narrow: bool = True) -> _Moments:
    """Of independent samples, pooled by their shares."""
    parts = np.array([_moments_of_one(sample, is_narrow) for sample in samples])
    shares = np.array([sample.share for sample in samples])
    return _Moments(shares @ parts[:, 0], shares @ parts[:, 1], shares**2 @ parts[:, 2])


def _moments_of_one(sample: Sample, is_narrow: bool) -> _Moments:
    columns = some_outputs(len(sample.covariance))
    if isinstance(sample, Predictions):
        squares = (sample.scores @ sample.loadings[:, columns]) ** 2
        variance = squares.mean(axis=0)
        return _Moments(variance, np.mean(squares**2, axis=0), squares.var(axis=0) / sample.count)

    weights = sample.weights / sample.weights.sum()
    errors = sample.errors[:, columns]
    variance, fourth = weights @ errors**2, weights @ errors**4
    error = weights**2 @ (errors**2 - variance) ** 2
    if not sample.inner:
        return _Moments(variance, fourth, error)

    # A run is a prediction f plus a residual e, and the estimate leaves out the term 2 cov(f, e).
    inner = _moments(sample.inner, is_narrow)
    whole = variance + inner.variance
    products = 2 * (sample.runs[:, columns] - errors) * errors / (whole + TINY)
    seen = weights @ products
    noise = weights**2 @ (products - seen) ** 2
    # For narrow data the regression puts it back as it is `seen`, which has that `noise`. For wide
    # data it stays out. Slopes that were fitted to these runs hide it: `seen` is then zero, and the
    # true term is as large as the noise. Otherwise `seen` is the true term plus the noise. Either
    # way, the true square is about the difference of the two squares.
    difference = abs(np.sum(seen**2) - noise.sum()) / (noise.sum() + TINY)
    share = 1 if is_narrow else max(difference, _LEAST_SHARE)
    return _Moments(
        whole,
        fourth + 6 * variance * inner.variance + inner.fourth,
        error + share * noise * whole**2 + inner.error,
    )
