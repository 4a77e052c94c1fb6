"""Pair the rows that share inputs, by label, position or choice, and drop crashed runs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.labels import positions
from .._base.messages import listing, warn
from .design import Rows, nested_groups, split_group
from .table import Table


def couple(
    tables: dict[int, Table], nested: bool, omit: bool, rows: ArrayLike | None
) -> list[Mapping[int, Rows]]:
    """Return the groups of a design, by finding which levels have a good run of each input.

    Rows are paired by `rows` if the fine runs were chosen. Otherwise they are paired by index label
    if every table has labels, and else by position. Tables that are `nested` may differ in length.
    `omit` drops crashed runs, which are otherwise an error.
    """
    crashed = {level: _crashed(table, omit) for level, table in tables.items()}
    lengths = {level: len(table) for level, table in tables.items()}
    inputs = _inputs_by_label(tables) if rows is None else _inputs_by_choice(tables, rows)
    if inputs is None:
        if not nested and len(set(lengths.values())) > 1:
            row_counts = " and ".join(
                f"{table.name} has {len(table)} rows" for table in tables.values()
            )
            raise ValueError(f"{row_counts}. The levels of a group share their inputs, row by row.")
        if not any(map(len, crashed.values())):
            return _nested_by_position(tables)
        inputs = {level: np.arange(length) for level, length in lengths.items()}

    # position[l, i] is the row in which the l-th table has input i, or -1 if it has no good run.
    position = np.full((len(tables), 1 + max(ids.max() for ids in inputs.values())), -1)
    for row, level in zip(position, tables, strict=True):
        row[inputs[level]] = np.arange(lengths[level])
        row[inputs[level][crashed[level]]] = -1
    group = {
        level: Rows(tables[level], index) for level, index in zip(tables, position, strict=True)
    }
    return split_group(group, position >= 0)


def _nested_by_position(tables: dict[int, Table]) -> list[Mapping[int, Rows]]:
    """Return the groups of tables that pair by position and have no crashed runs.

    Each group is then a range of rows, which can be read without a copy.
    """
    sizes = [len(tables[level]) if level in tables else 0 for level in range(max(tables) + 1)]
    groups: list[Mapping[int, Rows]] = []
    start = 0
    for levels, count in nested_groups(sizes).items():
        groups.append({level: Rows(tables[level], range(start, start + count)) for level in levels})
        start += count
    return groups


def _crashed(table: Table, omit: bool) -> np.ndarray:
    """Return the positions of a table's crashed runs. Raise if there are any, unless `omit`."""
    rows = table.crashed_rows()
    if len(rows) and not omit:
        raise ValueError(
            f"{table.name} is not finite: {table.crash(rows[0])}. Pass nan_policy='omit' to leave "
            "out crashed runs, and columns that have a value in no run."
        )
    return rows


def _inputs_by_choice(tables: dict[int, Table], rows: ArrayLike) -> dict[int, np.ndarray]:
    """Return, for each level, the number of each row's input, when the fine runs were chosen.

    Fine run i has the input of row ``rows[i]`` of level 1. The coarse levels pair as usual.
    """
    fine, coarse = tables[0], {level: table for level, table in tables.items() if level}
    if not coarse:
        raise ValueError("rows are positions in a coarse level. Pass it too, as in (hi, lo).")
    chosen = checks.positions(rows, "rows", len(coarse[1]), coarse[1].name)
    if len(chosen) != len(fine):
        raise ValueError(
            f"rows has {len(chosen)} positions, but {fine.name} has {len(fine)} runs. Give "
            "one for each, in the same order. A crashed run keeps its place as a row of NaN."
        )
    _check_labels_of_choice(fine, coarse[1], chosen)
    inputs = _inputs_by_label(coarse) or {i: np.arange(len(t)) for i, t in coarse.items()}
    for level, level_inputs in inputs.items():
        if (lacking := chosen[~np.isin(inputs[1][chosen], level_inputs)]).size:
            raise ValueError(
                f"rows is out of range: {coarse[level].name} has no run for "
                f"{listing(lacking.tolist())}. Every coarse level needs the chosen inputs, so "
                "choose among those of the shortest."
            )
    return {0: inputs[1][chosen], **inputs}


def _check_labels_of_choice(fine: Table, coarse: Table, chosen: np.ndarray) -> None:
    """Warn if the index labels of the fine runs contradict the `chosen` positions.

    It is an error if they name the same rows in another order. The default labels 0, 1, 2, ... are
    ignored, and so are labels that the coarse level lacks.
    """
    if not fine.labels or fine.labels == list(range(len(fine))):
        return
    labelled = positions(coarse.labels or range(len(coarse)), fine.labels)
    if not (wrong := np.flatnonzero((labelled >= 0) & (labelled != chosen))).size:
        return
    if set(labelled) == set(chosen):
        raise ValueError(
            f"{fine.name} has the index labels of those rows of {coarse.name}, but in another "
            "order. Was one of them sorted? Fine run i must be on the input of row rows[i]."
        )
    warn(
        f"rows contradicts {len(wrong)} index labels: it pairs run {fine.label(wrong[0])!r} of "
        f"{fine.name} with run {coarse.label(chosen[wrong[0]])!r} of {coarse.name}, and it is "
        "followed. Were rows dropped after they were chosen? If the labels mean nothing, drop them."
    )


def _inputs_by_label(tables: dict[int, Table]) -> dict[int, np.ndarray] | None:
    """Return, for each level, the number of each row's input, as the index labels give it.

    Equal labels get equal numbers. If a table has no labels, the result is None, and rows pair by
    position.
    """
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
    known: list[Any] = []
    inputs = {}
    for level, labels in labelled.items():
        inputs[level] = positions(known, labels)
        is_new = inputs[level] < 0
        if known and is_new.all():
            raise ValueError(
                f"{tables[level].name} shares no index label with the finer levels: it has "
                f"{listing(labels[:3])}, ... and they have {listing(known[:3])}, .... "
                "Label runs by their input, or pass arrays to pair rows by position."
            )
        inputs[level][is_new] = len(known) + np.arange(is_new.sum())
        known += itertools.compress(labels, is_new)
    return inputs
