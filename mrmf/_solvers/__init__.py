"""Minimise a regression's cost, on the manifold or over square roots as the paper does.

`driver` starts a solver, `on_manifold` or `square_root`, and makes its `Fit`. One `monitor` stops
them all by the same rule, and `agreement` compares the two. `far` and `scale` find doubtful minima.
"""

from .agreement import CrossCheck, cross_check
from .driver import check_solver, judged, run, solve, warned
from .far import far_minimum

__all__ = [
    "CrossCheck",
    "check_solver",
    "cross_check",
    "far_minimum",
    "judged",
    "run",
    "solve",
    "warned",
]
