"""The result of every estimator and solver.

`fit` is the public class, and `record` its fields. Its methods leave the work to `modes`,
`gaussian`, `intervals`, `summary` and `archive`.
"""

from .fit import Fit
from .intervals import interval_bytes
from .record import work_by_step
from .summary import LEAST_SHARE
