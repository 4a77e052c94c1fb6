"""Multifidelity covariance estimation by regression on the manifold of SPD matrices.

Start with `estimate` if you have runs, with `combine` if you have only their covariances, and with
`geodesic_regression` if each row of your data is a matrix. `race` compares optimisers. The method
is that of Maurais, Alsup, Peherstorfer and Marzouk, "Multifidelity Covariance Estimation via
Regression on the Manifold of Symmetric Positive Definite Matrices".
"""

import importlib
from types import ModuleType

from . import datasets, metric_learning, spd
from ._base.messages import MRMFWarning
from ._calibration import Calibration, calibrate
from ._combine import combine
from ._driver import Race, Status, Trace
from ._estimate import estimate
from ._fit import Fit
from ._geodesic import GeodesicFit, geodesic_regression
from ._planning import Plan, allocate, select
from ._regression import NoiseModel, Regression
from ._sampling import sample
from ._solvers import CrossCheck, cross_check, race, solve

__version__ = "0.5.0"

__all__ = [
    "Calibration",
    "CrossCheck",
    "Fit",
    "GeodesicFit",
    "MRMFWarning",
    "NoiseModel",
    "Plan",
    "Race",
    "Regression",
    "Status",
    "Trace",
    "allocate",
    "calibrate",
    "combine",
    "cross_check",
    "datasets",
    "estimate",
    "geodesic_regression",
    "metric_learning",
    "race",
    "sample",
    "select",
    "solve",
    "spd",
]


def __getattr__(name: str) -> ModuleType:
    """Import `plot`, and with it matplotlib, only when it is first used."""
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
