"""Match labelled things by their labels, and never by position without a warning.

This is the package's only matcher of labels.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from .checks import is_symmetric
from .messages import listing, warn

Names = tuple[Any, ...]

_FIRST_FEW = 1000  # enough labels to tell their types, where a field has millions
_LARGEST_SINGLE = float(np.finfo(np.float32).max)


def positions(labels: Sequence[Any], wanted: Sequence[Any]) -> np.ndarray:
    """Where each `wanted` label is among the `labels`, or -1.

    A label that has no equal may match once both are rounded to single precision, or as text, which
    is all that a file may have kept of it. A missing label matches a missing one.
    """
    places = {label: place for place, label in enumerate(labels)}
    matches = np.array([places.get(label, -1) for label in wanted], int)
    for form in _looser_forms(_types(labels), _types(wanted)):
        unmatched = np.flatnonzero(matches < 0).tolist()
        if not unmatched:
            break
        places = {form(label): place for place, label in enumerate(labels)}
        loose = matches.copy()
        loose[unmatched] = [places.get(form(wanted[i]), -1) for i in unmatched]
        matched = loose[loose >= 0]
        is_one_to_one = len(places) == len(labels) and len(np.unique(matched)) == len(matched)
        if is_one_to_one:
            matches = loose
    return matches


def is_missing(value: Any) -> bool:
    """Whether a single value is None, NaN, or pandas' NA or NaT."""
    is_nan = isinstance(value, float) and math.isnan(value)
    return value is None or is_nan or type(value).__name__ in ("NAType", "NaTType")


def _looser_forms(label_types: set[type], wanted_types: set[type]) -> list[Callable[[Any], Any]]:
    """The conversions under which labels of these types might still match, the mildest first."""
    types_differ = label_types != wanted_types
    forms: list[Callable[[Any], Any]] = []
    if float in label_types or types_differ:
        forms.append(_missing_as_none)
    if float in label_types & wanted_types:
        forms.append(_single)
    if types_differ and str in label_types | wanted_types:
        forms.append(_text)
    return forms


def permutation(labels: Sequence[Any], wanted: Sequence[Any]) -> np.ndarray | None:
    """The order that turns `labels` into `wanted`, or None if they are not the same labels."""
    if len(labels) != len(wanted):
        return None
    with suppress(TypeError):  # pandas' NA is neither equal to another label nor unequal
        if tuple(labels) == tuple(wanted):
            return np.arange(len(labels))
    order = positions(labels, wanted)
    return order if np.array_equal(np.sort(order), np.arange(len(order))) else None


def in_one_order(
    matrices: Mapping[str, Any], names: Names | None = None
) -> tuple[dict[str, Any], Names | None]:
    """The arguments with their labelled matrices all in one order, and that order.

    `matrices` has each argument under its name. The rows and columns take the order of `names`, or
    else of the first matrix that has labels.
    """

    has_default_names = False

    def arranged(name: str, value: Any) -> Any:
        nonlocal names, has_default_names
        if isinstance(value, list | tuple) and any(any(axis_labels(item)) for item in value):
            return [arranged(f"{name}[{i}]", item) for i, item in enumerate(value)]
        array, labels = _with_one_order(value)
        if not labels:
            return array
        if names is None:
            names, has_default_names = labels, _is_unlabelled_frame(value)
        order = _order(labels, names, name)
        if np.array_equal(order, np.arange(len(order))):
            return array
        if has_default_names or _is_unlabelled_frame(value):
            warn(
                f"{name} is reordered by its labels, to match {listing(names)}, although a frame's "
                "default numbers may be no labels. Pass plain arrays to pair by position."
            )
        return array[..., order[:, None], order]

    return {name: arranged(name, value) for name, value in matrices.items()}, names


def _with_one_order(value: Any) -> tuple[Any, Names]:
    """Labelled matrices with their rows in the order of their columns, and those labels.

    Anything else comes back as it is, with no labels.
    """
    rows, columns = axis_labels(value)
    if tall := tall_frame(value):
        return tall[0], columns
    labels = rows if not columns or _is_default(getattr(value, "columns", None)) else columns
    if not labels or np.shape(value)[-2:] != (len(labels),) * 2:
        return value, ()
    array, order = np.asarray(value), permutation(rows, columns)
    # A frame's default numbers are labels only if it would not be symmetric without them.
    has_default_axis = is_pandas(value) and any(map(_is_default, value.axes))
    if order is None or has_default_axis and array.dtype.kind in "iuf" and is_symmetric(array):
        return array, labels
    return array[..., order, :] if (np.diff(order) < 0).any() else array, columns


def is_pandas(value: Any) -> bool:
    """Whether a value is a pandas series or frame.

    Only its type is asked, because a netCDF variable or an xarray object shows its user's
    attributes as Python attributes.
    """
    return hasattr(type(value), "iat")


def _is_default(index: Any) -> bool:
    """Whether an index is pandas' default numbering, 0, 1, 2, ..."""
    return type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)


def _is_unlabelled_frame(value: Any) -> bool:
    return is_pandas(value) and all(map(_is_default, value.axes))


def tall_frame(value: Any) -> tuple[np.ndarray, Names] | None:
    """The stack of matrices that one tall frame holds, and its labels; otherwise None.

    pandas' `groupby`, `rolling` and `ewm` give covariances so: the end of each row's label is that
    of a column.
    """
    if not (is_pandas(value) and value.ndim == 2 and 0 < value.shape[1] < len(value)):
        return None
    index, columns, d = value.index, value.columns, value.shape[1]
    outer = list(range(index.nlevels - columns.nlevels))
    if not outer or len(value) % d:
        return None
    places = positions(columns.tolist(), index.droplevel(outer).tolist()).reshape(-1, d)
    keys = index.droplevel(list(range(len(outer), index.nlevels)))
    if not ((np.sort(places) == np.arange(d)).all() and keys.equals(keys[::d].repeat(d))):
        return None
    stack = np.take_along_axis(value.to_numpy().reshape(-1, d, d), places.argsort()[..., None], 1)
    return stack, tuple(keys[::d])


def along_stacks(
    given: Mapping[str, Any], arrays: Sequence[np.ndarray], item_axes: Sequence[int]
) -> list[np.ndarray]:
    """The `arrays` of the `given` arguments, with the stacks of the labelled ones in one order.

    Axes are counted back from the items, as when they broadcast. Those of xarray's arrays go by
    their names, if those are the same.
    """
    first_names: dict[frozenset[Any], tuple[Any, ...]] = {}
    first_labels: dict[int, Names] = {}
    result = []
    for (name, value), array, k in zip(given.items(), arrays, item_axes, strict=True):
        labels, count = stack_labels(value, k), array.ndim - k
        if hasattr(type(value), "xindexes"):
            dims = value.dims[:count]
            axes = [dims.index(dim) for dim in first_names.setdefault(frozenset(dims), dims)]
            array, labels = np.moveaxis(array, axes, range(count)), [labels[axis] for axis in axes]
        for axis, along in enumerate(labels):
            if len(along) > 1:
                order = _order(along, first_labels.setdefault(count - axis, along), name)
                array = array.take(order, axis) if (np.diff(order) < 0).any() else array
        result.append(array)
    return result


def stack_labels(value: Any, item_axes: int) -> list[Names]:
    """The labels along each axis of a stack. They are empty for an axis that has none."""
    if hasattr(type(value), "xindexes"):
        return [tuple(ticks(value, dim) or ()) for dim in value.dims[: value.ndim - item_axes]]
    if item_axes == 2 and (tall := tall_frame(value)):
        return [tall[1]]
    if is_pandas(value):
        axes = value.axes[: value.ndim - item_axes]
        return [() if _is_default(index) else tuple(index) for index in axes]
    return []


def joint_in_one_order(joint: Any, count: int) -> tuple[Any, Names | None]:
    """The joint covariance of `count` levels with each level in one order, and that order.

    Each level must repeat the labels of the first, alone or as the last part of a tuple. Any other
    labels are warned of, and the matrix is then read by position.
    """
    given, labels = in_one_order({"joint": joint})
    if not labels or len(labels) % count or labels == tuple(range(len(labels))):
        return joint, None
    d = len(labels) // count
    outputs = tuple(label[-1] if isinstance(label, tuple) else label for label in labels)
    blocks = [outputs[start : start + d] for start in range(0, len(labels), d)]
    orders = [permutation(block, outputs[:d]) for block in blocks]
    if len(set(outputs[:d])) < d or any(order is None for order in orders):
        doubt = "which do not repeat for each level"
    elif d == count and outputs != labels and _is_ordered_by_output(given["joint"], d):
        doubt = "and its correlations suggest that they name the output first, and then the level"
    else:
        order = np.concatenate(
            [d * level + np.asarray(within) for level, within in enumerate(orders)]
        )
        return given["joint"][np.ix_(order, order)], outputs[:d]
    warn(
        f"joint has the labels {listing(labels)}, {doubt}. It is read by position: all the outputs "
        "of level 0, and then those of each further level in the same order. Put it in that order, "
        "or pass a plain array to say that it is."
    )
    return given["joint"], None


def _is_ordered_by_output(joint: np.ndarray, d: int) -> bool:
    """Whether a joint covariance seems to be grouped by output, and not by level.

    With as many levels as outputs, labels cannot tell the two apart. But the levels of one output
    usually correlate better than the outputs of one level do.
    """
    with np.errstate(all="ignore"):
        scale = np.sqrt(joint.diagonal())
        correlations = np.abs(joint / scale / scale[:, None]).reshape(d, d, d, d)
    return bool(np.einsum("aiaj->", correlations) > np.einsum("aibi->", correlations))


def with_columns(table: Any, names: Names | None, name: str) -> Any:
    """A table or list of rows, with any labelled columns in the order of `names`."""
    if isinstance(table, list | tuple):
        return [with_columns(row, names, name) for row in table]
    columns = axis_labels(table)[1]
    return np.asarray(table)[..., _order(columns, names, name)] if columns and names else table


def _order(labels: Names, names: Names, name: str) -> np.ndarray:
    """The order that turns `labels` into `names`, or the order as given if there is none.

    It warns if they are as many, but differ.
    """
    order = permutation(labels, names)
    if order is None and len(labels) == len(names):
        warn(
            f"{name} has the labels {listing(labels)}, where {listing(names)} were expected, so it "
            "is read by position. Give it the same labels, or pass a plain array."
        )
    return np.arange(len(labels)) if order is None else order


def axis_labels(value: Any) -> tuple[Names, Names]:
    """The labels of the rows and of the columns of a frame or DataArray. Either may be empty."""
    if isinstance(value, np.ndarray):
        return (), ()
    if hasattr(value, "xindexes") and hasattr(value, "ndim"):
        rows, columns = [(), (), *(tuple(ticks(value, dim) or ()) for dim in value.dims)][-2:]
        return rows, columns
    if is_pandas(value) and value.ndim == 1:
        return (), tuple(value.index)
    if hasattr(type(value), "columns"):
        columns = getattr(value, "column_names", value.columns)  # Arrow's `columns` are the data
        return tuple(getattr(value, "index", ())), tuple(columns)
    return (), ()


def ticks(data: Any, dimension: Any) -> list[Any] | None:
    """The coordinate along a dimension of an xarray object, if it has one."""
    return data.get_index(dimension).tolist() if dimension in data.xindexes else None


def _types(labels: Sequence[Any]) -> set[type]:
    """The types of the first few labels, or of their parts. Any float counts as Python's."""
    tuples = (label if isinstance(label, tuple) else (label,) for label in labels[:_FIRST_FEW])
    return {float if isinstance(part, float) else type(part) for part in itertools.chain(*tuples)}


def _missing_as_none(label: Any) -> Any:
    """The label, or None if it is any kind of missing value."""
    return None if is_missing(label) else label


def _single(label: Any) -> Any:
    """The label, with its floats rounded to single precision."""
    if isinstance(label, tuple):
        return tuple(map(_single, label))
    is_in_range = isinstance(label, float) and abs(label) < _LARGEST_SINGLE
    return float(np.float32(label)) if is_in_range else label


def _text(label: Any) -> Any:
    """The label, with each of its parts as text."""
    return tuple(map(_text, label)) if isinstance(label, tuple) else str(label)
