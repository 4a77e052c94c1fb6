"""Look for runs that are not independent draws of the model, before they are used.

`screen` runs the checks and words their warnings. Single runs can be `faults`: filled, left at zero
or outliers. `verdicts` leaves out the coarse ones, unless they form `regimes`. A table can be wrong
as a whole (`batches`, `repeats`, `serial` dependence, `gaps` that are not random), or in its
`alignment` with another. The coupled runs may be a `choice`, and no random sample.
"""

from .alignment import show_no_relation
from .screen import screened, without_faults

__all__ = ["screened", "show_no_relation", "without_faults"]
