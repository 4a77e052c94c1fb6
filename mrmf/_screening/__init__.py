"""Look for runs that are not independent draws of the model, before they are used.

`screen` runs the checks, which see each level as `runs` does. Single runs can be `faults`, and
`verdicts` decides what becomes of those. A table can be wrong as a whole, in its `batches` or its
`independence`, or in its `alignment` with another.
"""

from .alignment import warn_if_unrelated
from .screen import screened, without_faults
