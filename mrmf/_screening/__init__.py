"""Look for runs that are not honest draws, before they are believed.

`screen` runs the checks and words the warnings. Single runs can be `faults`: filled, left at zero
or wild. A table can be wrong as a whole (`batches`, `repeats`), or against another (`slips`).
"""

from .alignment import show_no_relation
from .screen import screened

__all__ = ["screened", "show_no_relation"]
