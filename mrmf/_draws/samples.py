"""The rows behind the default's estimate, which a fit keeps so that it can resample them.

A fine run is a prediction plus a residual. The fine runs give a sample of `Residuals`. The sample
of `Predictions` is far larger, since every coarse run has one. All are in standardised outputs.

The samples form a tree. With two levels it is one `Residuals`, whose `inner` sample is the
`Predictions`. With more levels, the predictions may in turn be runs that a coarser level predicts.
"""

from dataclasses import dataclass

import numpy as np

from .._base.low_rank import LowRank, WideRows
from .._weighting import effective_count, root_weights


@dataclass(frozen=True, eq=False)
class Predictions:
    """A surrogate's predictions for all the coarse runs.

    Centred, they are ``scores @ loadings``. Of a long table, only some rows are kept.
    """

    scores: np.ndarray  # of the rows that are kept
    loadings: WideRows
    covariance: LowRank  # of all the rows
    count: int  # of all the rows
    # No fine run has checked the farthest predictions. These say, for each kept row, how the length
    # of the fine run would differ from that of the prediction.
    overshoots: np.ndarray  # a fine model that follows the coarse one is longer by this factor
    excesses: np.ndarray  # one that levels off is shorter by this factor
    spreads: np.ndarray  # one that bends either way has this standard deviation in its log length

    share = 1.0
    inner = ()

    @property
    def weights(self) -> np.ndarray:
        """A weight of 1 for each kept row, since coarse runs are never chosen."""
        return np.ones(len(self.scores))

    @property
    def effective_count(self) -> float:
        """The number of rows in the whole table."""
        return self.count

    def squared_lengths(self) -> np.ndarray:
        """The squared length of each kept row's scores."""
        return np.einsum("ij,ij->i", self.scores, self.scores)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The kept predictions, times the matrix."""
        return self.scores @ (self.loadings @ matrix)


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a surrogate leaves of some runs, with the `inner` samples of its predictions.

    The covariance of the runs is that of the residuals plus that of the inner samples, and has this
    `share` in the estimate. Runs that nothing predicts are their own residuals.
    """

    runs: np.ndarray  # centred
    errors: np.ndarray  # the leave-one-out residuals, centred
    weights: np.ndarray  # ones, unless the runs were chosen
    covariance: LowRank  # of the errors, once it is shrunk
    inner: tuple["Sample", ...] = ()  # its predictions, or the residuals of predicting those
    share: float = 1.0

    @property
    def count(self) -> int:
        """The number of runs."""
        return len(self.errors)

    @property
    def effective_count(self) -> float:
        """The number of random runs that these weighted ones are worth."""
        return effective_count(self.weights)

    def weighted_errors(self) -> np.ndarray:
        """The errors, scaled so that their plain covariance is the weighted one.

        A field's errors are as large as the data, so equal weights make no copy.
        """
        return self.errors * root_weights(self.weights) if np.ptp(self.weights) else self.errors

    def squared_lengths(self) -> np.ndarray:
        """The squared length of each weighted error."""
        return np.einsum("ij,ij->i", self.errors, self.errors) * self.weights / self.weights.mean()

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The weighted errors, times the matrix."""
        return root_weights(self.weights) * (self.errors @ matrix)


Sample = Predictions | Residuals
