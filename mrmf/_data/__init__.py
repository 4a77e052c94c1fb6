"""From a caller's tables to a `Design`: runs in groups that share their inputs.

`table` reads one table, `pairing` matches rows and columns across tables, and `subspace` finds the
outputs that are constant or that others determine.
"""

from .design import Design, Groups, level_sizes, nested_groups
from .pairing import FEWEST_ROWS, check_not_both_transposed, read_design
from .subspace import Subspace, describe, spectrum, varying_subspace
from .table import NotRun, listing, read_table

__all__ = [
    "Design",
    "FEWEST_ROWS",
    "Groups",
    "NotRun",
    "Subspace",
    "check_not_both_transposed",
    "describe",
    "level_sizes",
    "listing",
    "nested_groups",
    "read_design",
    "read_table",
    "spectrum",
    "varying_subspace",
]
