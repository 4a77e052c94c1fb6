"""Read a caller's tables into a `Design`, which holds the runs in groups that share their inputs.

Start at `reading.read_design`. It takes four steps:

1. `containers` turns each argument into a `Table`, with one flat row for each run.
2. `reading` matches the columns, so that each level has one `Layout` of its outputs.
3. `pairing` finds the rows that share an input.
4. `mistakes` checks, along the way, for arguments that are swapped, transposed or too short.

Some containers need more work. `frames` reads data frames. `grid` and `run_dimension` read xarray
objects. `lazy` and `pieces` copy an array that is not in memory to a temporary file.

Two modules read other arguments than runs. `by_output` reads a reference covariance and the weights
of modes, and `matrices` reads the arguments of `combine`.
"""

from .by_output import read_reference, read_weights
from .containers import NamedRuns, NotRun, read_table, unwrap
from .design import Design, Groups, Rows, level_sizes, nested_groups
from .frames import column_labels, read_frame
from .grid import Grid, cell_names
from .layout import Layout
from .matrices import MatrixGroup, contradiction, pooled, read_matrix_groups
from .mistakes import FEWEST_ROWS, check_not_both_transposed, note_of_matrix_runs
from .reading import read_design, read_level, read_runs
from .run_dimension import SINGLE_RUN, first_dimension, is_gridded, plain_dimensions
from .table import chunk_rows
