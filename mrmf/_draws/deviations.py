"""Find how well the samples fix each standard deviation, by the delta method and without draws.

If runs have the kurtosis k, the standard deviation of n of them has the squared relative error (k -
1) / 4n. The default's has less, since only the residuals are limited to n runs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.linalg import TINY, some_outputs
from .samples import Predictions, Sample

_LEAST_SHARE = 0.25  # a difference of two noisy squares is not believed to be a smaller part of one
_LEAST_ERROR = 1e-12  # added to squared errors, which are zero for a flag that is set half the time


class _Moments(NamedTuple):
    """The moments of a sample, with one entry for each of `some_outputs`."""

    variance: np.ndarray
    fourth: np.ndarray  # the fourth central moment
    error: np.ndarray  # the mean squared error of the estimated variance

    @property
    def kurtosis(self) -> np.ndarray:
        return self.fourth / (self.variance**2 + TINY)


def equivalent_runs(
    samples: Sequence[Sample], fine_runs: int, biases: np.ndarray, is_narrow: bool
) -> float:
    """How many fine runs alone would know the standard deviations as well as these samples do.

    `biases` are further relative errors, one for each of `some_outputs`.
    """
    moments = _moments(samples, is_narrow)
    # A standard deviation has half the relative error of its variance.
    squared_errors = moments.error / (4 * moments.variance**2 + TINY) + biases**2
    if samples[0].inner:
        # One run in n lies beyond the fine ones. What a heavy tail adds there is not predicted.
        squared_errors += np.maximum(moments.kurtosis - 3, 0) / (4 * fine_runs**2)

    error_alone = _squared_errors_alone(moments, fine_runs).mean() + _LEAST_ERROR
    error_of_samples = _bounded(squared_errors).mean() + _LEAST_ERROR
    return float(fine_runs * error_alone / error_of_samples)


def typical_error(samples: Sequence[Sample], fine_runs: int, effective_runs: float) -> float:
    """The relative error of the median output's standard deviation, at this effective size."""
    alone = _squared_errors_alone(_moments(samples), fine_runs)
    return float(np.sqrt(np.median(alone) * fine_runs / effective_runs))


def _squared_errors_alone(moments: _Moments, fine_runs: int) -> np.ndarray:
    """The squared relative error of each standard deviation, from the fine runs alone."""
    return _bounded((moments.kurtosis - 1) / (4 * fine_runs))


def _bounded(squared_errors: np.ndarray) -> np.ndarray:
    """Squared relative errors s, held below 1 as s / (1 + s).

    The delta method fails for large errors: even runs that all miss an event are off by only 100%.
    """
    squared_errors = np.maximum(squared_errors, 0)
    return squared_errors / (1 + squared_errors)


def _moments(samples: Sequence[Sample], is_narrow: bool = True) -> _Moments:
    """The moments of independent samples, pooled by their shares."""
    by_sample = np.array([_moments_of_one(sample, is_narrow) for sample in samples])
    variances, fourths, errors = by_sample.swapaxes(0, 1)
    shares = np.array([sample.share for sample in samples])
    return _Moments(shares @ variances, shares @ fourths, shares**2 @ errors)


def _moments_of_one(sample: Sample, is_narrow: bool) -> _Moments:
    """The moments of the runs that one sample stands for, with those of its inner samples."""
    columns = some_outputs(len(sample.covariance))
    if isinstance(sample, Predictions):
        squares = (sample.scores @ sample.loadings[:, columns]) ** 2
        variance = squares.mean(axis=0)
        return _Moments(variance, np.mean(squares**2, axis=0), squares.var(axis=0) / sample.count)

    weights = sample.weights / sample.weights.sum()
    residuals = sample.errors[:, columns]
    variance = weights @ residuals**2
    of_residuals = _Moments(
        variance, weights @ residuals**4, weights**2 @ (residuals**2 - variance) ** 2
    )
    if not sample.inner:
        return of_residuals

    # A run is a prediction f plus a residual e. Its moments are those of an independent sum, and
    # its variance has a further error from the term 2 cov(f, e).
    of_predictions = _moments(sample.inner, is_narrow)
    whole = variance + of_predictions.variance
    fourth = of_residuals.fourth + 6 * variance * of_predictions.variance + of_predictions.fourth
    products = 2 * (sample.runs[:, columns] - residuals) * residuals / (whole + TINY)
    cross_error = _cross_term_error(products, weights, is_narrow) * whole**2
    return _Moments(whole, fourth, of_residuals.error + cross_error + of_predictions.error)


def _cross_term_error(products: np.ndarray, weights: np.ndarray, is_narrow: bool) -> np.ndarray:
    """The squared relative error that the term 2 cov(f, e) brings to each variance.

    `products` has 2 f e over the variance, for each run and output. The `weights` sum to 1.
    """
    seen = weights @ products
    noise = weights**2 @ (products - seen) ** 2  # the sampling variance of what is seen
    if is_narrow:  # the regression puts the term back as it is seen, and so takes on its noise
        return noise

    # For wide data the term stays out, so the error is its true size. Slopes that were fitted to
    # these runs hide it: `seen` is then zero, and the true term is as large as the noise. Otherwise
    # `seen` is the true term plus the noise. Either way, the true square is about the difference of
    # the two squares.
    difference = abs(np.sum(seen**2) - noise.sum()) / (noise.sum() + TINY)
    return max(difference, _LEAST_SHARE) * noise
