"""Turn a caller's arguments into a `Design`: match columns, pair rows, drop crashed runs."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from . import _checks
from ._design import Design, Rows, nested_groups
from ._table import NotRun, Table, listing, read_table

FEWEST_ROWS = 3


def read_design(
    samples: Sequence[Any],
    groups: Sequence[Mapping[int, Any]] | None,
    nan_policy: str,
    columns: tuple[Any, ...] | None = None,
) -> Design:
    """Read either nested samples, the finest first, or explicit groups.

    Named columns are put in the order of `columns`, which are a calibration's.
    """
    _checks.choice(nan_policy, "nan_policy", ("raise", "omit"))
    if (groups is None) == (not samples):
        raise ValueError("Give either the samples, as in (hi, lo), or groups=[...], and not both.")
    if groups is None:
        kept = [samples[0], *(rows for rows in samples[1:] if not isinstance(rows, NotRun))]
        roles = {len(kept) - 1: " (lo)", 0: " (hi)"}
        tables = [
            {i: read_table(rows, f"level {i}{roles.get(i, '')}") for i, rows in enumerate(kept)}
        ]
    else:
        tables = [
            {
                level: read_table(
                    groups[i][level], f"groups[{i}][{level}] (group {i}, level {level})"
                )
                for level in levels
            }
            for i, levels in enumerate(_checks.group_levels(groups, "groups"))
        ]
    every = [table for group in tables for table in group.values()]
    names = _matched_columns(every)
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

    coupled = []
    for group in tables:
        ordered = {
            level: table.with_columns(names) if names else table for level, table in group.items()
        }
        coupled += _couple(ordered, nested=groups is None, omit=nan_policy == "omit")
    count = 1 + max(map(max, tables))
    epsilons = tuple(max(g[level].epsilon for g in tables if level in g) for level in range(count))
    design = Design(tuple(coupled), every[0].values.shape[1], names, epsilons)
    for level, size in enumerate(design.sizes):
        if size < FEWEST_ROWS:
            raise ValueError(
                f"level {level} has too few rows: {size} usable, where at least {FEWEST_ROWS} are "
                "needed. Rows are runs and columns are outputs; is the array transposed?"
            )
    return design


def _matched_columns(tables: list[Table]) -> tuple[Any, ...] | None:
    """The column names, in the order of the first table that has any."""
    named = [table for table in tables if table.columns]
    for table in named[1:]:
        ours, theirs = named[0].columns or (), table.columns or ()
        if set(ours) != set(theirs):
            only = [
                (named[0], [c for c in ours if c not in theirs]),
                (table, [c for c in theirs if c not in ours]),
            ]
            found = "; ".join(
                f"only {where.name} has {listing(extra)}" for where, extra in only if extra
            )
            raise ValueError(f"The column names do not match: {found}. Rename or drop them.")
    first = tables[0]
    for table in tables[1:]:
        (n, d), (m, e) = first.values.shape, table.values.shape
        if d != e:
            cause = (
                "They are probably transposed: rows must be runs, and columns outputs."
                if n in (m, e) or m == d
                else "Every level needs the same outputs, one column each."
            )
            raise ValueError(
                f"{first.name} has shape {(n, d)}, but {table.name} has shape {(m, e)}. {cause}"
            )
    return named[0].columns if named else None


def _check_order(tables: list[Table]) -> None:
    for table in tables[1:]:
        if len(table.values) < len(tables[0].values):
            raise ValueError(
                f"{table.name} has {len(table.values)} rows, fewer than the "
                f"{len(tables[0].values)} of {tables[0].name}. The arguments are probably swapped: "
                "the expensive model comes first. If it really has more runs, describe the "
                "coupling with groups=."
            )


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
            return [
                {level: Rows(tables[level].values, range(end - count, end)) for level in levels}
                for (levels, count), end in zip(
                    nests.items(), itertools.accumulate(nests.values()), strict=True
                )
            ]
        inputs = {level: np.arange(length) for level, length in lengths.items()}

    position = np.full((len(tables), 1 + max(ids.max() for ids in inputs.values())), -1)
    for row, level in zip(position, tables, strict=True):
        row[inputs[level]] = np.arange(lengths[level])
        row[inputs[level][crashed[level]]] = -1
    codes = 2.0 ** np.arange(len(tables))[::-1] @ (position >= 0)
    return [
        {
            level: Rows(tables[level].values, rows)
            for level, rows in zip(tables, position[:, codes == code], strict=True)
            if rows[0] >= 0
        }
        for code in np.unique(codes[codes > 0])[::-1]
    ]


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
