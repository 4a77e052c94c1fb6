"""Step 3, continued. Pool the samples into one covariance, and find its effective sample size.

A run is a prediction f plus a residual e. A sample of `Residuals` holds cov(e), and its inner
samples hold cov(f).
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.linalg import TINY
from .._base.low_rank import LowRank
from .._draws import Residuals, Sample


def pooled_covariance(samples: Sequence[Sample]) -> LowRank:
    """The covariance of the samples' runs, averaged over the samples by their shares."""
    first, *rest = (_whole_covariance(sample) * sample.share for sample in samples)
    return sum(rest, first)


def _whole_covariance(sample: Sample) -> LowRank:
    """The covariance cov(e) + cov(f) of a sample's runs: its own plus that of its inner samples."""
    if not sample.inner:
        return sample.covariance
    return sample.covariance + pooled_covariance(sample.inner)


def whole_variances(sample: Sample) -> np.ndarray:
    """Each output's variance var(e) + var(f), in the runs that a sample stands for."""
    inner_variances = sum(part.share * whole_variances(part) for part in sample.inner)
    return sample.covariance.diagonal() + inner_variances


def total_variance(covariance: LowRank) -> float:
    """The trace of a covariance."""
    return float(covariance.diagonal().sum())


def small_sample_correction(n: int) -> float:
    """The factor by which to raise an unexplained share that was found on n rows.

    It allows for the share's being an estimate, and for its being the least of many.
    """
    return (n + 2) / (n - 2)


def control_variate_runs(
    n: int, unexplained: float, prediction_runs: float, coupled_runs: float
) -> float:
    """The effective sample size of the covariance of n runs and their predictions.

    The n runs alone are worth `coupled_runs`, and the predictions are worth `prediction_runs`. If
    those explain a share p of the variance, they explain c = p^2 of that of a sample covariance.
    That part is known as well as the predictions allow, and the rest as well as the n runs do:

        1 / n_eff = (1 - c) / coupled_runs + c / prediction_runs.
    """
    explained = max(1 - unexplained * small_sample_correction(n), 0) ** 2
    return 1 / ((1 - explained) / coupled_runs + explained / prediction_runs)


def effective_runs(
    samples: Sequence[Sample],
    variance: Callable[[LowRank], float] = total_variance,
) -> float:
    """How many runs alone would be as accurate as these independent samples, pooled.

    Their errors add, so 1 / n_eff is the sum of share^2 / n_eff over the samples. `variance` is
    the function that gives one number for the size of a covariance.
    """
    error = 0.0
    for sample in samples:
        runs = sample.effective_count
        if isinstance(sample, Residuals) and sample.inner:
            unexplained = _unexplained_share(sample, variance)
            prediction_runs = effective_runs(sample.inner, variance)
            runs = control_variate_runs(sample.count, unexplained, prediction_runs, runs)
        error += sample.share**2 / runs
    return 1 / error


def _unexplained_share(sample: Residuals, variance: Callable[[LowRank], float]) -> float:
    """The share var(e) / (var(e) + var(f)) of the runs' variance that is in the residuals."""
    weights = sample.weights / sample.weights.mean() / (sample.count - 1)
    residual = variance(LowRank.of(sample.errors, weights))
    predicted = sum(inner.share * variance(_whole_covariance(inner)) for inner in sample.inner)
    return residual / (residual + predicted + TINY)
