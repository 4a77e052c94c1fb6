"""The rows whose sampling error reaches the default's estimate, and the size of that error.

A fine run is a prediction plus a residual. The fine runs give a sample of `Residuals`. The sample
of `Predictions` is far larger, since every coarse run has one. All are in standardised outputs.
"""

from dataclasses import dataclass

import numpy as np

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
