"""Minimise a regression's cost, on the manifold or over square roots as the paper does.

`driver` starts a solver, `on_manifold` or `square_root`, and makes its `Fit`. One `monitor` stops
them all by the same rule, and `agreement` compares the two.
"""

from .agreement import CrossCheck, cross_check
from .driver import check_solver, run, solve, warned

__all__ = ["CrossCheck", "check_solver", "cross_check", "run", "solve", "warned"]
