"""Read the table of inputs, so that its integers, booleans and text reach the models unchanged."""

import numbers
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._base.messages import warn
from .._data import column_labels, read_frame

MIXED = (
    "inputs has columns of different types, so the models get an array of Python objects, and not "
    "of floats. A model that raises on it is called again with floats, but one that reads its "
    "bytes or its dtype is misled. Say which you mean: pass inputs.astype(float), or "
    "inputs.astype(object) to keep integers exact. For a list, use np.array(inputs, object)."
)


def read_inputs(inputs: Any) -> tuple[np.ndarray, bool]:
    """Return the inputs as a 2-D array, and whether they need the warning `MIXED`.

    If the columns differ in kind, the array holds objects. The warning is needed if those columns
    are all numbers, since the caller may have meant them as floats.
    """
    columns = _columns(inputs)
    kinds = {column.dtype.kind for column in columns}
    if len(kinds) > 1:
        rows = np.column_stack([_as_objects(column) for column in columns])
    else:
        rows = np.column_stack(columns) if columns else np.asarray(inputs)
    if rows.ndim != 2:
        raise ValueError(
            f"inputs must have the shape (runs, parameters), not {rows.shape}. For one parameter, "
            "use inputs.reshape(-1, 1)."
        )
    types = set(map(type, rows.flat)) if rows.dtype == object else {rows.dtype.type}
    allowed = (numbers.Real, np.bool_, str)
    if refused := sorted(kind.__name__ for kind in types if not issubclass(kind, allowed)):
        raise ValueError(
            f"inputs must be real numbers, booleans or text, not {', '.join(refused)}. Give "
            "the model a number or a name in its place."
        )
    return rows, len(kinds) > 1 and kinds <= set("biuf")


def _columns(inputs: Any) -> list[np.ndarray]:
    """Return the columns of a list, a dict or a data frame, each with its dtype.

    A plain array has only one dtype, and gives an empty list.
    """
    if isinstance(inputs, list | tuple) and (table := np.array(inputs, object)).ndim == 2:
        return [np.array(column.tolist()) for column in table.T]
    if isinstance(inputs, Mapping):
        if len(set(map(tuple, column_labels(inputs)))) > 1:
            warn(
                "inputs has columns with different indexes, and they are joined by position. To "
                "join them by label, pass pandas.DataFrame(inputs). Otherwise, pass plain arrays."
            )
        return [np.asarray(column) for column in inputs.values()]
    columns, _ = read_frame(inputs, "inputs") or ([], None)
    return [np.asarray(column) for _, column in columns]


def _as_objects(column: np.ndarray) -> np.ndarray:
    """Return a column as an array of objects: NumPy's floats, or Python's integers.

    NumPy's floats divide and compare as they do in an array of floats. Integers must be Python's,
    since `json` and `random.seed` refuse NumPy's.
    """
    if column.dtype.kind == "f":
        return np.fromiter(column.astype(float), object, len(column))
    return column.astype(object)


def are_exact_as_floats(rows: np.ndarray) -> bool:
    """Return whether floats can hold every entry: no text, and no integer too large."""
    known = (entry for entry in rows.flat if entry == entry)
    return all(not isinstance(entry, str) and float(entry) == entry for entry in known)


def call_on_objects(model: Callable[[np.ndarray], Any], is_mixed: bool, rows: np.ndarray) -> Any:
    """Call the model on an array of objects, and again on floats if that raises.

    Floats may round a large seed. In that case they are tried only if the caller was warned of a
    mixed table (`is_mixed`), and the error concerns types. Any other error may be due to the seed
    itself.
    """
    is_exact = are_exact_as_floats(rows)
    floats = rows.astype(float) if is_exact or is_mixed else None
    try:
        return model(rows)
    except Exception as error:
        is_of_type = isinstance(error, TypeError | AttributeError) or "object" in str(error)
        if floats is not None and (is_exact or is_of_type):
            with suppress(Exception):
                return model(floats)
        raise
