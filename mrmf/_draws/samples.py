"""The rows whose sampling error reaches the default's estimate, and the size of that error.

A fine run is a prediction plus a residual. The fine runs give a sample of `Residuals`. The sample
of `Predictions` is far larger, since every coarse run has one. All are in standardised outputs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.linalg import TINY
from .._base.low_rank import LowRank, WideRows
from .._weighting import effective_count, root_weights


@dataclass(frozen=True, eq=False)
class Predictions:
    """Centred, they are ``scores @ loadings``. Of a long table, only some rows are kept."""

    scores: np.ndarray
    loadings: WideRows
    covariance: LowRank  # of all the rows
    count: int  # of all the rows
    # No fine run has checked the farthest ones. For each, if the fine model:
    overshoots: np.ndarray  # follows the coarse one, the factor by which it should be longer
    excesses: np.ndarray  # levels off, the factor by which it should be shorter
    spreads: np.ndarray  # steepens or flattens, the standard deviation of its log length

    share = 1.0
    inner = ()

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self.scores))

    @property
    def effective_count(self) -> float:
        return self.count

    def squared_lengths(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.scores, self.scores)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        return self.scores @ (self.loadings @ matrix)


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a surrogate leaves of some runs, with the `inner` samples of its predictions.

    The covariance of the runs is that of the residuals plus that of the inner samples, and has this
    `share` in the estimate. Runs that nothing predicts are their own residuals.
    """

    runs: np.ndarray  # centred
    errors: np.ndarray  # centred, and from leaving each run out
    weights: np.ndarray  # ones, unless the runs were chosen
    covariance: LowRank  # of the errors, once it is shrunk
    inner: tuple["Sample", ...] = ()  # its predictions, or the residuals of predicting those
    share: float = 1.0

    @property
    def count(self) -> int:
        return len(self.errors)

    @property
    def effective_count(self) -> float:
        return effective_count(self.weights)

    def weighted_errors(self) -> np.ndarray:
        """Their plain covariance is the weighted one of the errors. A field's are as large as the
        data, so equal weights make no copy."""
        return self.errors * root_weights(self.weights) if np.ptp(self.weights) else self.errors

    def squared_lengths(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.errors, self.errors) * self.weights / self.weights.mean()

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The weighted errors, times the matrix."""
        return root_weights(self.weights) * (self.errors @ matrix)


Sample = Predictions | Residuals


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
