"""The result of every estimator and solver.

`fit` has the public class `Fit`, and `record` has its fields. Its methods leave the work to these:

- `modes` finds the leading eigenpairs.
- `gaussian` simulates runs, and gives their density and the precision.
- `intervals` turns draws into error bars.
- `summary` writes the text that printing a fit shows.
- `archive` writes and reads its file.
"""

from .fit import Fit
from .intervals import interval_bytes
from .record import work_by_step
from .summary import LEAST_SHARE
