"""Recognise common mistakes in the arguments, such as tables that are swapped or transposed."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base.checks import is_positive_definite, is_symmetric
from .._base.labels import tall_frame
from .._base.messages import listing, warn
from .design import Design
from .run_dimension import is_gridded
from .table import Table

FEWEST_ROWS = 3
_CORNER = 100  # rows and columns of a square table that are enough to show its symmetry
# Tables read on their sides are taken to be transposed if their columns then correlate this well,
# and by this many standard errors.
_TRANSPOSED_CORRELATION, _TRANSPOSED_SCORE = 0.5, 3


def check_is_one_level(data: Any, name: str) -> None:
    """Raise if `data` is plainly not one table of runs. Warn if it is a stack of matrices."""
    first = data[0] if isinstance(data, list | tuple) and data else None
    if isinstance(first, Mapping) or is_gridded(first):
        raise ValueError(
            f"{name} is a list of {type(first).__name__}. Join single runs with pandas.DataFrame "
            "or xarray.concat. Coupling groups go in the keyword argument groups=."
        )
    if data is None or isinstance(data, str):
        raise ValueError(
            f"{name} must be an array or a data frame of shape (runs, outputs), not "
            f"{type(data).__name__}."
        )
    if tall_frame(data):
        warn(
            f"{name} is a stack of covariance matrices, as pandas' groupby gives them, and no "
            "table of runs. But its rows are read as runs. Pass the runs that it was made from, or "
            "give the matrices to mrmf.geodesic_regression, mrmf.spd or mrmf.combine."
        )
    for key, column in data.items() if isinstance(data, dict) else ():
        check_is_one_level(column, f"{name}[{key!r}]")
        if isinstance(key, int) and np.ndim(column) > 1:
            raise ValueError(
                f"{name} looks like a dict of levels. Pass them as separate arguments, or in "
                "groups=."
            )


def check_unique(labels: Iterable[Any], name: str, what: str, cure: str) -> None:
    """Raise if a label repeats. `what` and `cure` go into the message."""
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"{name} has duplicate {what}: {listing(repeated)}. {cure}")


def check_enough_rows(name: str, usable: int, tables: Sequence[Table]) -> None:
    """Raise if a level has too few `usable` rows, and warn if it has lost over half."""
    given = sum(len(table) for table in tables)
    if usable >= max(FEWEST_ROWS, given / 2):
        return
    cause = "Its shape must be (runs, outputs); is the array transposed?"
    if given >= FEWEST_ROWS:
        layout = tables[0].layout
        counts = layout.columns_of(np.sum([table.counts() for table in tables], axis=0))
        cause = (
            f"The rest have missing entries: column {layout.labels([counts.argmin()])[0]!r} lacks "
            f"{given - counts.min()} of {given}. Drop such columns, or make them NaN in every run."
        )
    if usable < FEWEST_ROWS:
        raise ValueError(
            f"{name} has too few rows: {usable} usable, where at least {FEWEST_ROWS} are "
            f"needed. {cause}"
        )
    warn(f"{name} has only {usable} usable rows. {cause}")


def check_not_both_transposed(design: Design) -> None:
    """Raise if the shapes suggest that the tables of all levels are transposed.

    A coarse level then has more columns than the fine one, and no more rows. A pilot may look like
    that, but such a level would be of no use for an estimate.
    """
    rows, widths = design.size, [layout.width for layout in design.layouts]
    if min(design.sizes) == rows and max(widths) > design.d:
        raise ValueError(
            f"Every level has {rows} rows, and they have {listing(widths)} columns. They are "
            "probably transposed: rows must be runs, and a coarse level needs more of them."
        )


def warn_of_covariances(tables: Sequence[Table]) -> None:
    """Warn if a table is square and symmetric, as a covariance matrix is."""
    for table in tables:
        if 1 < len(table) == table.values.shape[1]:
            corner = table.cells(slice(_CORNER))[:, :_CORNER]
            with np.errstate(all="ignore"):
                corner = corner / np.outer(*[np.sqrt(corner.diagonal())] * 2)
            if np.allclose(corner, corner.T, atol=1e-4):
                return warn(
                    f"{table.name} is symmetric, so it looks like a covariance matrix, but its "
                    "rows are read as runs. If you have only covariance matrices, use mrmf.combine."
                )


def note_of_matrix_runs(design: Design, samples: Sequence[Any]) -> list[str]:
    """Return a note for the summary if the fine runs are themselves covariance matrices."""
    layout = design.layouts[0]
    are_matrices = any(tall_frame(sample) for sample in samples[:1])
    if len(layout.shape) == 2 and layout.shape[0] == layout.shape[1] > 1:
        first_runs = layout.to_runs(next(design.blocks(0))[:FEWEST_ROWS])
        with np.errstate(all="ignore"):
            are_matrices = is_symmetric(first_runs) and is_positive_definite(first_runs)
    if not are_matrices:
        return []
    return [
        "The fine data look like a stack of covariance matrices, but their entries are read as "
        "runs. For the matrices' mean, or their trend against a covariate, the function is "
        "mrmf.geodesic_regression."
    ]


def check_not_listed(samples: Sequence[Any]) -> None:
    """Raise if the levels were passed in one list, as in ``estimate([hi, lo])``.

    Levels of equal shape would otherwise pass for the runs of a field.
    """
    only = samples[0]
    listed = len(samples) == 1 and isinstance(only, list | tuple) and only
    if listed and (getattr(only[0], "ndim", 0) > 1 or hasattr(type(only[0]), "columns")):
        raise ValueError(
            "Pass the levels as separate arguments, as in estimate(*levels). If this list holds "
            "the runs of one field, pass np.stack(runs)."
        )


def check_order(tables: list[Table]) -> None:
    """Raise if a coarse table has fewer rows than the fine one, or if either is transposed."""
    fine = tables[0]
    for table in tables[1:]:
        if _is_transposed(fine, table):
            raise ValueError(
                f"{fine.name} has shape {fine.values.shape}, but {table.name} has shape "
                f"{table.values.shape}. They are probably transposed: rows must be runs, and "
                "columns outputs."
            )
        if len(table) < len(fine):
            raise ValueError(
                f"{table.name} has {len(table)} rows, fewer than the {len(fine)} of "
                f"{fine.name}. The arguments are probably swapped, or transposed: the expensive "
                "model comes first, and rows are runs. If it really has more runs, describe the "
                "coupling with groups=."
            )


def _is_transposed(fine: Table, coarse: Table) -> bool:
    """Return whether transposing one of the tables gives both the same, correlated outputs.

    The shapes alone prove nothing, because levels may differ in width. For example, there may be 10
    fine runs and 10 coarse outputs.
    """
    (n, d), (count, width) = fine.values.shape, coarse.values.shape
    pairs = []
    if d != width == n and d <= count:
        pairs.append((fine.cells(slice(None)).T, coarse.cells(slice(d))))
    if width != d == count and n <= width:
        first = np.vstack([block[:, :n].copy() for block in coarse.blocks(range(count))])
        pairs.append((fine.cells(slice(None)), first.T))
    for pair in pairs:
        with np.errstate(all="ignore"):
            y, x = ((runs - runs.mean(axis=0)) / runs.std(axis=0) for runs in pair)
            correlation = np.nan_to_num((y * x).mean(axis=0), posinf=0, neginf=0).mean()
        if correlation > max(_TRANSPOSED_CORRELATION, _TRANSPOSED_SCORE / np.sqrt(y.size)):
            return True
    return False
