"""Pair the rows of tables that share inputs, by label or by position, and drop crashed runs."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base.wording import listing
from .design import Rows, nested_groups, split_group
from .table import Table


def couple(tables: dict[int, Table], nested: bool, omit: bool) -> list[Mapping[int, Rows]]:
    """Split the rows by which levels have a good run of the same input."""
    crashed = {level: _crashed(table, omit) for level, table in tables.items()}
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
            return [{i: Rows(tables[i], span) for i in levels} for levels, span in spans]
        inputs = {level: np.arange(length) for level, length in lengths.items()}

    position = np.full((len(tables), 1 + max(ids.max() for ids in inputs.values())), -1)
    for row, level in zip(position, tables, strict=True):
        row[inputs[level]] = np.arange(lengths[level])
        row[inputs[level][crashed[level]]] = -1
    rows = {level: Rows(tables[level], own) for level, own in zip(tables, position, strict=True)}
    return split_group(rows, position >= 0)


def _crashed(table: Table, omit: bool) -> np.ndarray:
    rows = table.crashed_rows()
    if len(rows) and not omit:
        raise ValueError(
            f"{table.name} is not finite: {table.crash(rows[0])}. Pass nan_policy='omit' to leave "
            "out crashed runs, and columns that have a value in no run."
        )
    return rows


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
