"""From a caller's tables to a `Design`: runs in groups that share their inputs.

`reading` runs the steps: take each `table` out of its `containers`, match the columns to one
`layout` per level, look for common `mistakes`, and leave the rows to `pairing`. A container may be
one of the `frames`, a `lazy` array that is read in `pieces`, or an xarray object with its `grid`
and `run_dimension`. References and weights are read `by_output`,
and the arguments of `combine` in `matrices`.
"""

from .by_output import read_reference, read_weights
from .containers import NamedRuns, NotRun, read_table, unwrap
from .design import Design, Groups, Rows, level_sizes, nested_groups
from .frames import column_labels, read_frame
from .grid import Grid, cell_names
from .layout import Layout
from .matrices import MatrixGroup, contradiction, pooled, read_matrix_groups
from .mistakes import FEWEST_ROWS, check_not_both_transposed
from .reading import read_design, read_level, read_runs
from .run_dimension import SINGLE_RUN, first_dimension, is_gridded, plain_dimensions
from .table import chunk_rows
