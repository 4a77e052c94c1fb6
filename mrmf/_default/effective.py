"""The effective sample size: how many runs alone would be as accurate as an estimate."""

from collections.abc import Callable, Sequence

from .._base.linalg import TINY
from .._base.low_rank import LowRank
from .._draws import Sample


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


def total_variance(covariance: LowRank) -> float:
    return float(covariance.diagonal().sum())


def effective_runs(
    samples: Sequence[Sample],
    variance: Callable[[LowRank], float] = total_variance,
    inflation: float = 1.0,
) -> float:
    """Of independent samples, pooled. `variance` gives the size of a covariance, and `inflation`
    multiplies the error that the fine runs' residuals bring."""
    error = 0.0
    for sample in samples:
        runs = sample.effective_count
        if sample.inner:
            residual = variance(LowRank.of(sample.weighted_scores, 1 / (sample.count - 1)))
            predicted = sum(inner.share * variance(inner.total()) for inner in sample.inner)
            unexplained = residual / (residual + predicted + TINY)
            runs = control_variate_runs(
                sample.count, unexplained, effective_runs(sample.inner, variance), runs / inflation
            )
        error += sample.share**2 / runs
    return 1 / error
