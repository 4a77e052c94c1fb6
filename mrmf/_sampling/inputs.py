"""The table of inputs, whose integers, booleans and text reach the models as they are."""

import hashlib
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np


def read_inputs(inputs: Any) -> np.ndarray:
    """If its columns differ in kind, the array holds objects."""
    rows, columns = None, _columns(inputs)
    if columns and (len({own.dtype.kind for own in columns}) > 1 or columns[0].dtype == object):
        rows = np.column_stack(list(map(_as_objects, columns)))
    elif columns:
        rows = np.column_stack(columns)
    else:
        rows = np.asarray(inputs)
    if rows.ndim != 2:
        raise ValueError(
            f"inputs must have the shape (runs, parameters), not {rows.shape}. For one parameter, "
            "use inputs.reshape(-1, 1)."
        )
    kinds = set(map(type, rows.flat)) if rows.dtype == object else {rows.dtype.type}
    if odd := [
        kind.__name__ for kind in kinds if not issubclass(kind, numbers.Real | np.bool_ | str)
    ]:
        raise ValueError(
            f"inputs must be real numbers, booleans or text, not {', '.join(sorted(odd))}. Give "
            "the model a number or a name in its place."
        )
    return rows


def _as_objects(column: np.ndarray) -> np.ndarray:
    """Floats stay NumPy's, which divide and compare as they do in an array of floats."""
    if column.dtype.kind == "f":
        return np.fromiter(column.astype(float), object, len(column))
    return column.astype(object)


def as_floats(rows: np.ndarray) -> np.ndarray | None:
    """An array of objects as floats, unless that would change one of them."""
    if any(
        isinstance(entry, str) or float(entry) != entry for entry in rows.flat if entry == entry
    ):
        return None
    return rows.astype(float)


def digests(rows: np.ndarray) -> np.ndarray:
    """Eight bytes for each row, the same on every machine."""
    if rows.dtype.kind in "biuf":
        texts = [row.tobytes() for row in rows.astype("<f8" if rows.dtype.kind == "f" else "<i8")]
    else:
        texts = list(map(_as_bytes, rows.astype(object)))
    return np.frombuffer(b"".join(hashlib.blake2b(t, digest_size=8).digest() for t in texts), "<u8")


def _as_bytes(row: np.ndarray) -> bytes:
    if (floats := as_floats(row)) is not None:  # as it was stored when every input was a float
        return floats.astype("<f8").tobytes()
    return ascii([str(entry) for entry in row]).encode()


def _columns(inputs: Any) -> list[np.ndarray]:
    """Of a table that may keep a type for each."""
    if hasattr(inputs, "iloc") and inputs.ndim == 2:  # by position, since labels may repeat
        columns = (inputs.iloc[:, column] for column in range(inputs.shape[1]))
        return [own.to_numpy() if own.dtype.kind == "f" else _exactly(own) for own in columns]
    if hasattr(inputs, "schema"):
        import narwhals  # deferred: arrays should not pay for it

        frame = narwhals.from_native(inputs).lazy().collect()
        return [
            own.to_numpy() if own.dtype.is_float() else _exactly(own)
            for own in frame.iter_columns()
        ]
    if isinstance(inputs, Mapping):
        return list(map(np.asarray, inputs.values()))
    if fields := getattr(getattr(inputs, "dtype", None), "names", None):
        return [inputs[field] for field in fields]
    if isinstance(inputs, list | tuple) and (table := np.array(inputs, object)).ndim == 2:
        return [np.array(column.tolist()) for column in table.T]
    return []


def _exactly(column: Any) -> np.ndarray:
    """With one missing entry, `to_numpy` would turn a column of seeds into floats."""
    array = column.to_numpy()
    return np.array(column.to_list(), object) if array.dtype.kind == "f" else array
