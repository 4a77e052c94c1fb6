"""Geodesic regression: a trend in SPD matrices against covariates.

Start at `cost`, which is the formula; `curve` is the model in it. `derivatives` differentiates the
cost, and `problem` hands it to the driver. `steps` holds the steps of a fit, of which
`control_variates` and `shrinkage` use the coarse matrices. `bootstrap` makes the error bars.
`estimator` is the front door. It reads `rows` and `covariates`, and returns a `fit` of the `model`.
"""

from .covariates import as_dates
from .estimator import geodesic_regression
from .fit import GeodesicFit
