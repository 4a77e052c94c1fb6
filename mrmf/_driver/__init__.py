"""Minimise any pymanopt problem with any optimiser. It knows nothing of covariances.

`minimise` runs one of the `optimisers` under a `monitor`, which stops them all by one rule, and
returns a `trace`. A `race` is many such runs.
"""

from .minimise import Solver, check_solver, minimise
from .race import Entry, Race, run_race
from .trace import Iterate, Status, Trace
