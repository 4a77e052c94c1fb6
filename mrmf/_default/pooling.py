"""Pool samples into one covariance, and find its effective sample size."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.linalg import TINY
from .._base.low_rank import LowRank
from .._draws import Residuals, Sample


def pooled_covariance(samples: Sequence[Sample]) -> LowRank:
    first, *others = (_whole(sample) * sample.share for sample in samples)
    return sum(others, first)


def _whole(sample: Sample) -> LowRank:
    """Its covariance plus that of its inner samples."""
    own = sample.covariance
    return own + pooled_covariance(sample.inner) if sample.inner else own


def whole_variances(sample: Sample) -> np.ndarray:
    """Of each output: those of the sample and of its inner ones, added."""
    inner = sum(own.share * whole_variances(own) for own in sample.inner)
    return sample.covariance.diagonal() + inner


def total_variance(covariance: LowRank) -> float:
    return float(covariance.diagonal().sum())


def small_sample_correction(n: int) -> float:
    """The factor on a share left unexplained that allows for its being estimated from n rows, and
    for its being the least of many."""
    return (n + 2) / (n - 2)


def control_variate_runs(n: int, unexplained: float, predicted: float, runs: float) -> float:
    """For n runs that count as `runs`, and predictions of them that count as `predicted` runs.

    If they explain a share p of the variance, they explain p^2 of that of a sample covariance.
    That part is known as well as the predictions allow, and the rest as well as the n runs do.
    """
    explained = max(1 - unexplained * small_sample_correction(n), 0) ** 2
    return 1 / ((1 - explained) / runs + explained / predicted)


def effective_runs(
    samples: Sequence[Sample],
    variance: Callable[[LowRank], float] = total_variance,
) -> float:
    """How many runs alone would be as accurate as these independent samples, pooled.

    `variance` gives the size of a covariance.
    """
    error = 0.0
    for sample in samples:
        runs = sample.effective_count
        if isinstance(sample, Residuals) and sample.inner:
            weights = sample.weights / sample.weights.mean() / (sample.count - 1)
            residual = variance(LowRank.of(sample.errors, weights))
            predicted = sum(inner.share * variance(_whole(inner)) for inner in sample.inner)
            unexplained = residual / (residual + predicted + TINY)
            runs = control_variate_runs(
                sample.count, unexplained, effective_runs(sample.inner, variance), runs
            )
        error += sample.share**2 / runs
    return 1 / error
