"""Pictures of estimates, trends, designs and solvers.

Each function draws on `ax`, or on a new figure, and returns the axes. None calls ``show``.
"""

from ._designs import coupling, penalty_selection
from ._estimates import correlation, ellipses, modes, std
from ._solvers import cone, convergence, cost_slice, performance_profile
from ._trends import trend

__all__ = [
    "cone",
    "convergence",
    "correlation",
    "cost_slice",
    "coupling",
    "ellipses",
    "modes",
    "penalty_selection",
    "performance_profile",
    "std",
    "trend",
]
