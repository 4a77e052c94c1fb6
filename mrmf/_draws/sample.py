"""The rows whose sampling error reaches the default's estimate."""

from dataclasses import dataclass

import numpy as np

from .._base.factored import Factored


@dataclass(frozen=True, eq=False)
class Sample:
    """One sample of rows, in standardised outputs. It adds its covariance to that of its `inner`
    samples, and the sum has this `share` in the estimate.

    It is either the leave-one-out residuals of some `predictions`, whose population the inner
    samples describe, or a table with nothing under it.
    """

    scores: np.ndarray  # the centred rows, or their coordinates if there are `loadings`
    covariance: Factored  # what the estimator made of them
    count: int  # of the rows; of a long table, `scores` has only the first
    share: float = 1.0
    loadings: np.ndarray | None = None
    overshoots: np.ndarray | None = None  # the factor by which the limit shortened each prediction
    predictions: np.ndarray | None = None
    inner: tuple["Sample", ...] = ()
