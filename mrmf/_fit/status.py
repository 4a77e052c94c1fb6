"""How a solve went."""

from enum import Enum
from typing import NamedTuple

import numpy as np


class Status(Enum):
    """How a fit ended. `Fit.message` says what to try."""

    CONVERGED = "converged"
    """The solver reached a minimiser, or the estimator has a closed form."""
    MAX_ITERATIONS = "max-iterations"
    """The solver ran out of iterations."""
    STALLED = "stalled"
    """The solver stopped short of the tolerance, or at a point that is no minimiser."""
    COLLAPSED = "collapsed"
    """A level ran toward a singular matrix, where the unpenalised cost vanishes."""
    INDEFINITE = "indefinite"
    """The result has a negative eigenvalue, so it is not a covariance."""
    SINGULAR = "singular"
    """The result is a sample covariance with no inverse."""


class Iterate(NamedTuple):
    """One entry of `Fit.history`."""

    cost: float
    gradient_norm: float
    newton_step: float
    seconds: float
    point: np.ndarray | None
