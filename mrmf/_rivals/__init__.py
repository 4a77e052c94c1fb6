"""The closed-form estimators that the paper compares with.

They are the single levels, the Euclidean and log-Euclidean multifidelity estimators (EMF and LEMF),
and the best linear unbiased estimator in each flat geometry.
"""

from .estimators import (
    CONTROL_VARIATES,
    REGRESSIONS,
    SINGLE_LEVEL,
    control_variate,
    regression,
    single_level,
)
from .geometries import FLAT_GEOMETRIES, FlatNoise, generalised_covariance
from .mean import mean_error_root, multifidelity_mean
