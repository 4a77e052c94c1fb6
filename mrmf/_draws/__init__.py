"""Draws from the posterior of the true mean and covariance. Every error bar is a statistic of them.

The default's posterior is a `bootstrap`: it keeps each `sample` of rows that its estimate rests on,
for `resampling` with heavier `tails`. A bare regression has only the curvature of its cost, for
`laplace`'s approximation. Both yield what `draw` defines. The same samples also give `runs` with
the model's own shape.
"""

from .bootstrap import Bootstrap
from .draw import Draw, Posterior, average
from .laplace import Laplace, TangentGaussian
from .runs import find_bounds
from .samples import (
    Sample,
    control_variate_runs,
    effective_runs,
    kept_rows,
    pooled_covariance,
    small_sample_correction,
    total_variance,
    typical_error,
)

__all__ = [
    "Posterior",
    "Draw",
    "Bootstrap",
    "Laplace",
    "Sample",
    "TangentGaussian",
    "average",
    "control_variate_runs",
    "effective_runs",
    "small_sample_correction",
    "total_variance",
    "find_bounds",
    "kept_rows",
    "pooled_covariance",
    "typical_error",
]
