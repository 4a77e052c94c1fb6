"""The calls that hand a regression to the driver, and report what comes back.

`solving` makes a `Fit`, by any solver, such as the paper's over `square_root`s. `agreement`
compares the two built-in ones, and `racing` any number of them.
"""

from .agreement import CrossCheck, cross_check
from .racing import race
from .solving import check_solver, far_minimum_of, judged, run, solve, warned
