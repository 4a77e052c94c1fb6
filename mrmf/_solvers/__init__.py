"""Minimise a regression's cost, on the manifold or over square roots as the paper does.

`driver` starts a solver, `on_manifold` or `square_root`, and makes its `Fit`. One `monitor` stops
them all by the same rule, and `agreement` compares the two. `doubts` finds misleading minima.
"""

from .agreement import CrossCheck, cross_check
from .._regression.doubts import far_minimum
from .solving import check_solver, judged, run, solve, warned
