"""Minimise a regression's cost, on the manifold or over square roots as the paper does.

`driver` starts a solver and makes its `Fit`. One `monitor` stops them all by the same rule.
"""

from .driver import CrossCheck, check_solver, cross_check, run, solve, warned
from .laplace import radius

__all__ = ["CrossCheck", "check_solver", "cross_check", "radius", "run", "solve", "warned"]
