"""Draws from the posterior of the true mean and covariance. Every error bar is a statistic of them.

The default's posterior is a `bootstrap`. It keeps the `samples` that its estimate rests on, for
`resampling` along its principal axes and `outside` them. A bare regression has only the curvature
of its cost, for `laplace`'s approximation. Both yield what `draw` defines. The same samples also
give `runs` with the model's own shape, which `confinement` keeps within the outputs' `support`.
The effective sample size needs no draws, and comes from `deviations`.
"""

from .bootstrap import Bootstrap
from .deviations import equivalent_runs, typical_error
from .draw import Draw, Posterior, average
from .laplace import Laplace, TangentGaussian
from .samples import Predictions, Residuals, Sample
from .support import Extremes, Support, find_support
