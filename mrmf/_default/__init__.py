"""The default estimator, which needs no pilot. It is this project's extension of the paper.

`estimator` runs the steps: predict a fine run for every coarse one (`completion`, `link`), decide
how far to `lean` on the coarse covariance, and pose a regression with that reference (`posing`).
"""

from . import wishart
from .basis import choose_frame
from .coarse import Coarse, Tables
from .estimator import estimate_without_pilot
from .imputation import Completer, cautious, is_clear
from .regression import Sample

__all__ = [
    "Coarse",
    "Completer",
    "Sample",
    "Tables",
    "cautious",
    "choose_frame",
    "estimate_without_pilot",
    "is_clear",
    "wishart",
]
