"""Turn a caller's arguments into a `Design`: match columns, pair rows, drop crashed runs."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import checks
from .design import Design, Layout, Rows, nested_groups
from .table import NotRun, Table, listing, read_table

FEWEST_ROWS = 3
# Tables read on their sides are taken to be transposed if their columns then correlate this well,
# and by this many standard errors.
_TRANSPOSED_CORRELATION, _TRANSPOSED_SCORE = 0.5, 3


def read_design(
    samples: Sequence[Any],
    groups: Sequence[Mapping[int, Any]] | None,
    nan_policy: str,
    columns: tuple[Any, ...] | None = None,
) -> Design:
    """Read either nested samples, the finest first, or explicit groups.

    Named columns are put in the order of `columns`, which are a calibration's.
    """
    checks.choice(nan_policy, "nan_policy", ("raise", "omit"))
    if (groups is None) == (not samples):
        raise ValueError("Give either the samples, as in (hi, lo), or groups=[...], and not both.")
    if groups is None:
        _check_not_listed(samples)
        kept = [samples[0], *(rows for rows in samples[1:] if not isinstance(rows, NotRun))]
        roles = {len(kept) - 1: " (lo)", 0: " (hi)"}
        tables = [
            {i: read_table(rows, f"level {i}{roles.get(i, '')}") for i, rows in enumerate(kept)}
        ]
    else:
        tables = []
        for i, levels in enumerate(checks.group_levels(groups, "groups")):
            tables.append({k: read_table(groups[i][k], checks.datum_name(i, k)) for k in levels})
    every = [table for group in tables for table in group.values()]
    names = next((table.columns for table in every if table.columns), None)
    if names and columns:
        by_text = {str(name): name for name in names}  # a stored name may have become text
        if set(by_text) != set(map(str, columns)):
            raise ValueError(
                f"calibration is for the columns {listing(columns)}, but the data have "
                f"{listing(names)}."
            )
        names = tuple(by_text[str(column)] for column in columns)
    if groups is None:
        _check_order(every)

    by_level = [[g[i] for g in tables if i in g] for i in range(1 + max(map(max, tables)))]
    layouts = tuple(_layout(parts, names) for parts in by_level)
    coupled = []
    for group in tables:
        ordered = {
            level: table.with_columns(layouts[level].names) for level, table in group.items()
        }
        coupled += _couple(ordered, nested=groups is None, omit=nan_policy == "omit")
    design = Design(tuple(coupled), layouts)
    for level, size in enumerate(design.sizes):
        if size < FEWEST_ROWS:
            raise ValueError(
                f"level {level} has too few rows: {size} usable, where at least {FEWEST_ROWS} are "
                "needed. Its shape must be (runs, outputs); is the array transposed?"
            )
    return design


def check_not_both_transposed(design: Design) -> None:
    """Transposed, a coarse level has more columns than the fine one and no more rows. A pilot may
    look like that, but for an estimate such a level would be of no use."""
    rows, widths = design.size, [layout.width for layout in design.layouts]
    if min(design.sizes) == rows and max(widths) > design.d:
        raise ValueError(
            f"Every level has {rows} rows, and they have {listing(widths)} columns. They are "
            "probably transposed: rows must be runs, and a coarse level needs more of them."
        )


def _check_not_listed(samples: Sequence[Any]) -> None:
    """Levels of one shape, in one list, would otherwise pass for the runs of a field."""
    only = samples[0]
    listed = len(samples) == 1 and isinstance(only, list | tuple) and only
    if listed and getattr(only[0], "ndim", 0) > 1:
        raise ValueError(
            "Pass the levels as separate arguments, as in estimate(*levels). If this list holds "
            "the runs of one field, pass np.stack(runs)."
        )


def _layout(tables: list[Table], names: tuple[Any, ...] | None) -> Layout:
    """Of one level, from its table in each group. It takes the first table's `names` if it has
    those in another order, or has as many columns and no names."""
    first = next((table for table in tables if table.columns), tables[0])
    for table in tables:
        if table.shape != first.shape or set(table.columns or ()) - set(first.columns or ()):
            ours, theirs = (
                f"columns {listing(t.columns)}" if t.columns else f"runs of shape {t.shape}"
                for t in (first, table)
            )
            raise ValueError(
                f"{first.name} has {ours}, but {table.name} has {theirs}. One level needs the "
                "same outputs in every group."
            )
    shared = names and first.shape == (len(names),) and set(first.columns or names) == set(names)
    epsilon = max(table.epsilon for table in tables)
    return Layout(first.shape, names if shared else first.columns, epsilon)


def _check_order(tables: list[Table]) -> None:
    fine = tables[0]
    for table in tables[1:]:
        if _is_transposed(fine.values, table.values):
            raise ValueError(
                f"{fine.name} has shape {fine.values.shape}, but {table.name} has shape "
                f"{table.values.shape}. They are probably transposed: rows must be runs, and "
                "columns outputs."
            )
        if len(table.values) < len(fine.values):
            raise ValueError(
                f"{table.name} has {len(table.values)} rows, fewer than the {len(fine.values)} of "
                f"{fine.name}. The arguments are probably swapped, or transposed: the expensive "
                "model comes first, and rows are runs. If it really has more runs, describe the "
                "coupling with groups=."
            )


def _is_transposed(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether turning one of two tables on its side gives them the same outputs, correlated.

    Widths may differ, so shapes alone prove nothing: 10 fine runs may meet 10 coarse outputs.
    """
    if fine.shape[1] == coarse.shape[1]:
        return False
    for y, x in ((fine.T, coarse), (fine, coarse.T)):
        if y.shape[1] == x.shape[1] and len(y) <= len(x):
            with np.errstate(all="ignore"):
                y, x = ((t - t.mean(axis=0)) / t.std(axis=0) for t in (y, x[: len(y)]))
                correlation = np.nan_to_num((y * x).mean(axis=0), posinf=0, neginf=0).mean()
            if correlation > max(_TRANSPOSED_CORRELATION, _TRANSPOSED_SCORE / np.sqrt(y.size)):
                return True
    return False


def _couple(tables: dict[int, Table], nested: bool, omit: bool) -> list[dict[int, Rows]]:
    """Split the rows by which levels have a good run of the same input."""
    crashed = {level: table.crashed_rows(omit) for level, table in tables.items()}
    lengths = {level: len(table.values) for level, table in tables.items()}
    inputs = _inputs_by_label(tables)
    if inputs is None:
        if not nested and len(set(lengths.values())) > 1:
            found = " and ".join(
                f"{table.name} has {len(table.values)} rows" for table in tables.values()
            )
            raise ValueError(f"{found}. The levels of a group share their inputs, row by row.")
        if not any(map(len, crashed.values())):
            nests = nested_groups([lengths.get(level, 0) for level in range(max(tables) + 1)])
            ends = itertools.pairwise([0, *itertools.accumulate(nests.values())])
            spans = zip(nests, itertools.starmap(range, ends), strict=True)
            return [{i: Rows(tables[i].values, span) for i in levels} for levels, span in spans]
        inputs = {level: np.arange(length) for level, length in lengths.items()}

    position = np.full((len(tables), 1 + max(ids.max() for ids in inputs.values())), -1)
    for row, level in zip(position, tables, strict=True):
        row[inputs[level]] = np.arange(lengths[level])
        row[inputs[level][crashed[level]]] = -1
    codes = 2.0 ** np.arange(len(tables))[::-1] @ (position >= 0)
    groups = []
    for code in np.unique(codes[codes > 0])[::-1]:
        by_level = zip(tables, position[:, codes == code], strict=True)
        groups.append({i: Rows(tables[i].values, rows) for i, rows in by_level if rows[0] >= 0})
    return groups


def _inputs_by_label(tables: dict[int, Table]) -> dict[int, np.ndarray] | None:
    """Number the inputs by index label; None if rows pair by position."""
    labelled = {level: table.labels for level, table in tables.items() if table.labels}
    if len(labelled) < len(tables):
        for level, labels in labelled.items():
            if isinstance(labels[0], int) and labels != list(range(len(labels))):
                raise ValueError(
                    f"{tables[level].name} has an index that is not 0, 1, 2, ..., but another "
                    "level has no index to pair it with. Pass every level as a data frame, or "
                    "every level as an array whose rows are in the same order."
                )
        return None
    numbers: dict[Any, int] = {}
    inputs = {}
    for level, labels in labelled.items():
        known = len(numbers)
        inputs[level] = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
        if known and inputs[level].min() >= known:
            raise ValueError(
                f"{tables[level].name} shares no index label with the finer levels: it has "
                f"{listing(labels[:3])}, ... and they have {listing(list(numbers)[:3])}, .... "
                "Label runs by their input, or pass arrays to pair rows by position."
            )
    return inputs
