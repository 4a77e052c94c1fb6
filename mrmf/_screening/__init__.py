"""Look for runs that are not draws of the model, before they are used.

`screen` runs the checks and words the warnings. Single runs can be `faults`: filled, left at zero
or outliers. A table can be wrong as a whole (`batches`, `repeats`), or in its `alignment` with
another. The coupled runs may be a `choice`, and no random sample.
"""

from .alignment import show_no_relation
from .screen import screened, without_faults

__all__ = ["screened", "show_no_relation", "without_faults"]
