"""The file format: a versioned archive of arrays, without pickle, that is written atomically.

Nested records are a tree in JSON, whose leaves may be arrays of the same archive. A node that JSON
has no type for is ``[kind, content]``.
"""

import datetime
import decimal
import importlib.util
import json
import os
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .messages import warn

# By the name of its kind in the file: a record's class, and the attribute of each name in the file.
Records = Mapping[str, tuple[type, Mapping[str, str]]]


def write_archive(path: Path, kind: str, version: int, arrays: Mapping[str, Any]) -> None:
    """Write an ``.npz`` file that is either whole or absent, whenever the process dies."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            np.savez(file, format=f"mrmf {kind}", version=version, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def read_archive(path: Path, kind: str, version: int, cure: str) -> dict[str, np.ndarray]:
    """Read an archive of this kind and of at most this version; `cure` ends an error message."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                # NumPy stops where an array's header says, which may be short of its checksum.
                if archive.zip.testzip() is not None:
                    raise ValueError("A checksum is wrong.")
                arrays = {name: archive[name] for name in archive.files}
            stored_kind, stored_version = str(arrays["format"]), int(arrays["version"])
        except Exception as error:  # zipfile, zlib and NumPy each have their own types
            raise ValueError(
                f"path '{path}' is damaged or is not an mrmf {kind} file. {cure}"
            ) from error
    if stored_kind != f"mrmf {kind}":
        raise ValueError(f"path '{path}' holds '{stored_kind}', not an mrmf {kind}. {cure}")
    if stored_version > version:
        raise ValueError(
            f"path '{path}' has {kind} format version {stored_version}, and this mrmf reads "
            f"versions up to {version}. Upgrade mrmf."
        )
    return arrays


def to_arrays(root: Any, records: Records, as_text: set[str]) -> dict[str, np.ndarray]:
    """The entries of an archive that holds `root`: its tree in JSON, and its arrays.

    `as_text` collects the types that will come back as mere text.
    """
    arrays: dict[int, np.ndarray] = {}  # by identity, so that a shared one is stored once

    def encode(value: Any) -> Any:
        for kind, (record, names) in records.items():
            if type(value) is record:
                return [kind, {key: encode(getattr(value, name)) for key, name in names.items()}]
        if isinstance(value, np.ndarray) and value.dtype.hasobject:  # which NumPy would pickle
            return ["objects", encode([value.shape, list(value.flat)])]
        if isinstance(value, csc_array):
            return ["sparse", encode([(value.data, value.indices, value.indptr), value.shape])]
        if isinstance(value, np.ndarray):
            # NumPy 1 warns of a date type's metadata, which pandas leaves empty.
            plain = value.view(value.dtype.str) if value.dtype.kind in "mM" else value
            arrays.setdefault(id(value), plain)
            return ["array", f"array{list(arrays).index(id(value))}"]
        if isinstance(value, Mapping):
            return ["dict", [[encode(key), encode(item)] for key, item in value.items()]]
        if isinstance(value, tuple | list):
            return ["tuple" if isinstance(value, tuple) else "list", list(map(encode, value))]
        return encode_label(value, as_text)

    tree = np.frombuffer(json.dumps(encode(root)).encode(), np.uint8)
    return {"tree": tree} | {f"array{i}": array for i, array in enumerate(arrays.values())}


def from_arrays(
    stored: Mapping[str, np.ndarray], records: Records, retired: Mapping[str, Callable[..., Any]]
) -> Any:
    """The object that `to_arrays` stored in these entries.

    `retired` has a function for each kind of record that only older files have.
    """

    def decode(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind in records:
            record, names = records[kind]
            return record(**{names[key]: decode(item) for key, item in content.items()})
        if kind in retired:
            return retired[kind](**{key: decode(item) for key, item in content.items()})
        if kind == "objects":
            shape, items = decode(content)
            return np.fromiter(items, object, len(items)).reshape(shape)
        if kind == "sparse":
            matrix = csc_array(*decode(content))
            matrix.check_format()  # an index out of range would crash a product
            return matrix
        if kind == "array":
            return stored[content]
        if kind == "dict":
            return {decode(key): decode(item) for key, item in content}
        if kind in ("tuple", "list"):
            return (tuple if kind == "tuple" else list)(map(decode, content))
        return decode_label(node)

    return decode(json.loads(stored["tree"].tobytes()))


def _pandas(name: str, plain: Callable[[str], Any]) -> Callable[[str], Any]:
    """A reader of text, which gives this pandas type if pandas is installed, or a plain one."""

    def read(text: str) -> Any:
        if importlib.util.find_spec("pandas") is None:
            return plain(text)
        return getattr(importlib.import_module("pandas"), name)(text)

    return read


# The readers of the labels that are stored as their text, by the name of their type.
_READERS: dict[str, Callable[[str], Any]] = {
    "Timestamp": _pandas("Timestamp", datetime.datetime.fromisoformat),
    "Timedelta": _pandas("Timedelta", str),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "datetime64": np.datetime64,
    "Decimal": decimal.Decimal,
}
_CALENDAR_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def encode_label(label: Any, as_text: set[str]) -> Any:
    """A label as a node of JSON, which keeps its type where it can.

    `as_text` collects the types that will come back as mere text.
    """
    if isinstance(label, tuple):
        return ["tuple", [encode_label(part, as_text) for part in label]]
    if isinstance(label, np.number | np.bool_ | np.character) and label.dtype.kind != "m":
        label = float(label) if isinstance(label, np.floating) else label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    # Only a label that is seen to come back equal is stored with its type.
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        node = _typed(label)
        if decode_label(node) == label:
            return node
    as_text.add(type(label).__name__)
    return str(label)


def warn_of_labels_as_text(types: set[str]) -> None:
    """Warn of the types of label, if any, that `encode_label` could store only as text."""
    if types:
        warn(f"Labels of type {', '.join(sorted(types))} are saved as text, and load as text.")


def _typed(label: Any) -> list[Any]:
    """The node ``[kind, content]`` of a label that JSON has no type for."""
    if hasattr(label, "calendar"):
        date = [getattr(label, field) for field in _CALENDAR_FIELDS]
        return ["cftime", [date, label.calendar, label.has_year_zero]]
    if type(label) is datetime.timedelta:
        return ["timedelta", [label.days, label.seconds, label.microseconds]]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    return [type(label).__name__, str(label)]


def decode_label(node: Any) -> Any:
    """The label that `encode_label` stored in this node."""
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind == "tuple":
        return tuple(map(decode_label, content))
    if kind == "cftime":
        return _calendar_date(*content)
    if kind == "timedelta":
        return datetime.timedelta(*content)
    if kind == "bytes":
        return bytes.fromhex(content)
    try:
        return _READERS[kind](content)
    except ValueError:  # older files have cftime's dates, such as 30 February, as "datetime"
        return content


def _calendar_date(date: list[int], calendar: str, has_year_zero: bool) -> Any:
    """A date of a model's calendar: cftime's type if that is installed, or else text."""
    if importlib.util.find_spec("cftime") is None:
        return "{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*date)
    cftime = importlib.import_module("cftime")
    # xarray indexes only the subclass for each calendar, which `num2date` returns.
    first = cftime.num2date(0, "days since 2000-01-01", calendar, has_year_zero=has_year_zero)
    return first.replace(**dict(zip(_CALENDAR_FIELDS, date, strict=True)))
