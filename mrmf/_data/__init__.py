"""From a caller's tables to a `Design`: runs in groups that share their inputs.

`reading` runs the steps: take each `table` out of its `containers`, match the columns to one
`layout` per level, look for common `mistakes`, and leave the rows to `pairing`. `subspace` finds
the outputs that are constant or that others determine, and `interpolation` carries one grid to
another. Fine runs that were chosen, and not drawn, need a `weighting`. xarray's objects have
a `grid`, and a `run_dimension`.
"""

from .by_output import read_reference, read_weights
from .containers import NamedRuns, as_frame, unwrap
from .design import Design, Groups, level_sizes, nested_groups
from .grid import Grid, cell_names, is_gridded
from .layout import Layout
from .mistakes import FEWEST_ROWS, check_not_both_transposed
from .reading import read_design, read_level, read_runs
from .run_dimension import SINGLE_RUN, first_dimension, plain_dimensions
from .table import NotRun, chunk_rows, read_table

__all__ = [
    "Design",
    "FEWEST_ROWS",
    "Grid",
    "Groups",
    "NamedRuns",
    "NotRun",
    "SINGLE_RUN",
    "check_not_both_transposed",
    "as_frame",
    "cell_names",
    "chunk_rows",
    "first_dimension",
    "plain_dimensions",
    "is_gridded",
    "level_sizes",
    "Layout",
    "nested_groups",
    "read_design",
    "read_level",
    "read_reference",
    "read_runs",
    "read_table",
    "read_weights",
    "unwrap",
]
