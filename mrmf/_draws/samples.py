"""The rows whose sampling error reaches the default's estimate, and the size of that error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.linalg import TINY, some_outputs
from .._base.low_rank import LowRank, WideRows
from .._weighting import effective_count, root_weights

_KEPT_ROWS, _KEPT_NUMBERS = 2000, 2**16  # of a long table: enough to show its tails


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample of rows, in standardised outputs. It adds its covariance to that of its `inner`
    samples, and the sum has this `share` in the estimate.

    It is either the leave-one-out residuals of some `predictions`, whose population the inner
    samples describe, or a table with nothing under it.
    """

    scores: np.ndarray  # the centred rows, or their coordinates if there are `loadings`
    covariance: LowRank  # what the estimator made of them
    count: int  # of the rows; of a long table, `scores` has only some
    share: float = 1.0
    loadings: WideRows | None = None
    overshoots: np.ndarray | None = None  # the factor by which the limit shortened each prediction
    excesses: np.ndarray | None = None  # the factor by which each lies beyond the coupled runs
    predictions: np.ndarray | None = None
    inner: tuple["Sample", ...] = ()
    weights: np.ndarray | None = None  # of the rows, if they were chosen and not drawn

    @classmethod
    def of(
        cls, rows: np.ndarray, weights: np.ndarray, dof: int, floor: np.ndarray | float = 0.0
    ) -> "Sample":
        """Of centred rows, with their weighted covariance."""
        covariance = LowRank.of(rows, weights / weights.mean() / dof, floor)
        return cls(rows, covariance, len(rows), weights=weights if (weights != 1).any() else None)

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.scores)) if self.weights is None else self.weights

    @property
    def effective_count(self) -> float:
        return self.count if self.weights is None else effective_count(self.weights)

    @property
    def weighted_scores(self) -> np.ndarray:
        """Their plain covariance is the weighted one of the `scores`."""
        return self.scores if self.weights is None else self.scores * root_weights(self.weights)

    def total(self) -> LowRank:
        """Its covariance plus that of its inner samples."""
        return self.covariance + pooled_covariance(self.inner) if self.inner else self.covariance

    def variances(self) -> np.ndarray:
        """The diagonal of `total`."""
        inner = sum(sample.share * sample.variances() for sample in self.inner)
        return self.covariance.diagonal() + inner


def pooled_covariance(samples: Sequence[Sample]) -> LowRank:
    first, *others = (sample.total() * sample.share for sample in samples)
    return sum(others, first)


def typical_error(samples: Sequence[Sample]) -> float:
    """The relative standard error of a standard deviation: the median over the outputs. It takes
    no draws, and so knows nothing of bias."""
    columns = some_outputs(len(samples[0].covariance))
    variances, errors = _sampling_errors(samples, columns)
    return float(np.median(np.sqrt(errors) / (2 * variances + TINY)))


def _sampling_errors(samples: Sequence[Sample], columns: np.ndarray) -> np.ndarray:
    """Each output's variance, and the sampling variance of that."""
    total = np.zeros((2, len(columns)))
    for sample in samples:
        scores, weights = sample.scores, sample.row_weights[:, None] / sample.row_weights.mean()
        rows = (
            scores[:, columns] if sample.loadings is None else scores @ sample.loadings[:, columns]
        )
        terms = weights * rows**2
        variances = terms.mean(axis=0)
        if sample.predictions is not None:
            terms += 2 * weights * rows * sample.predictions[:, columns]
        inner = _sampling_errors(sample.inner, columns)
        total[0] += sample.share * (variances + inner[0])
        total[1] += sample.share**2 * (terms.var(axis=0) / sample.count + inner[1])
    return total


def kept_rows(width: int) -> int:
    """How many rows of a long table a sample should keep."""
    return max(_KEPT_ROWS, _KEPT_NUMBERS // max(width, 1))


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
