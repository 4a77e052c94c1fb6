"""Draws from the posterior of the true mean and covariance. Every error bar is a statistic of them.

`draw` defines a draw, and what a posterior must offer. There are two posteriors.

- A bare regression has only the curvature of its cost, for `laplace`'s approximation.
- The default has a `bootstrap`, which keeps the `samples` that its estimate rests on. Along the
  estimate's principal axes, `resampling` draws a covariance from them, with the `bayesian`
  bootstrap of each sample. Wide data also have some variance `outside` those axes.

The same samples give simulated `runs` with the model's own shape. `synthesis` makes their rows, and
`confinement` keeps those within the outputs' `support`.

The effective sample size that a fit reports needs no draws, and comes from `deviations`.
"""

from .bootstrap import Bootstrap
from .deviations import equivalent_runs, typical_error
from .draw import Draw, Posterior, average
from .laplace import Laplace, TangentGaussian
from .samples import Predictions, Residuals, Sample
from .support import Extremes, Support, find_support
