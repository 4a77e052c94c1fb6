"""Match labelled things by their labels, and never by position in silence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .labels import label_text, snapped
from .warning import warn
from .wording import listing

Names = tuple[Any, ...]


def positions(labels: Sequence[Any], wanted: Sequence[Any]) -> np.ndarray:
    """Where each `wanted` label is among the `labels`, or -1.

    A label also matches its rounding to single precision, and its text, which is all that a file
    may have kept of it.
    """
    places = {label: place for place, label in enumerate(snapped(labels, wanted))}
    if not places.keys() >= set(wanted):
        places = {label_text(label): place for label, place in places.items()} | places
        wanted = [label if label in places else label_text(label) for label in wanted]
    return np.array([places.get(label, -1) for label in wanted], int)


def permutation(labels: Sequence[Any], wanted: Sequence[Any]) -> np.ndarray | None:
    """The order that turns the one into the other, if they are the same labels."""
    if len(labels) != len(wanted):
        return None
    if tuple(labels) == tuple(wanted):
        return np.arange(len(labels))
    order = positions(labels, wanted)
    return order if np.array_equal(np.sort(order), np.arange(len(order))) else None


def in_one_order(
    matrices: Mapping[str, Any], names: Names | None = None
) -> tuple[dict[str, Any], Names | None]:
    """The arguments, by their own names, with the rows and columns of each labelled matrix in the
    order of `names`, or else of the first that has labels. That order is returned too."""

    def arranged(name: str, value: Any) -> Any:
        nonlocal names
        if isinstance(value, list | tuple) and any(any(_axis_labels(item)) for item in value):
            return [arranged(f"{name}[{i}]", item) for i, item in enumerate(value)]
        rows, columns = _axis_labels(value)
        if not (columns := columns or rows) or np.shape(value)[-2:] != (len(columns),) * 2:
            return value
        names, array = names or columns, np.asarray(value)
        if (order := permutation(rows, columns)) is not None:
            array = array[..., order, :]
        order = _order(columns, names, name)
        return array[..., order[:, None], order]

    return {name: arranged(name, value) for name, value in matrices.items()}, names


def joint_in_one_order(joint: Any, count: int) -> tuple[Any, Names | None]:
    """The same for a matrix of `count` levels side by side, if each repeats the labels of the
    first, alone or as the last part of a tuple. Other labels, such as "lift_lo", say nothing."""
    given, labels = in_one_order({"joint": joint})
    if not labels or len(labels) % count:
        return joint, None
    d = len(labels) // count
    outputs = tuple(label[-1] if isinstance(label, tuple) else label for label in labels)
    order: list[int] = []
    for start in range(0, len(labels), d):
        if (own := permutation(outputs[start : start + d], outputs[:d])) is None:
            return given["joint"], None
        order += list(start + own)
    return given["joint"][np.ix_(order, order)], outputs[:d]


def with_columns(table: Any, names: Names | None, name: str) -> Any:
    """Rows, with their labelled columns in the order of `names`."""
    if isinstance(table, list | tuple):
        return [with_columns(row, names, name) for row in table]
    columns = _axis_labels(table)[1]
    return np.asarray(table)[..., _order(columns, names, name)] if columns and names else table


def _order(labels: Names, names: Names, name: str) -> np.ndarray:
    order = permutation(labels, names)
    if order is None and len(labels) == len(names):
        warn(
            f"{name} has the labels {listing(labels)}, where {listing(names)} were expected, so it "
            "is read by position. Give it the same labels, or pass a plain array."
        )
    return np.arange(len(labels)) if order is None else order


def _axis_labels(value: Any) -> tuple[Names, Names]:
    """Of the rows and of the columns, in a data frame or a DataArray. Either may be empty."""
    if isinstance(value, np.ndarray):
        return (), ()
    if hasattr(value, "indexes") and getattr(value, "ndim", 0) >= 2:
        rows, columns = (tuple(value.indexes.get(dim, ())) for dim in value.dims[-2:])
        return rows, columns
    if hasattr(value, "iat") and value.ndim == 1:
        return (), tuple(value.index)
    if hasattr(type(value), "columns"):
        columns = getattr(value, "column_names", value.columns)  # Arrow's `columns` are the data
        return tuple(getattr(value, "index", ())), tuple(columns)
    return (), ()
