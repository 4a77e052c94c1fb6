"""Labels, such as the names of outputs, in JSON. One that has no type there is [kind, content]."""

import datetime
import decimal
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np


def _pandas(name: str, plain: Callable[[str], Any]) -> Callable[[str], Any]:
    """pandas's own type where pandas is installed, and otherwise a plain one."""

    def read(text: str) -> Any:
        if importlib.util.find_spec("pandas") is None:
            return plain(text)
        return getattr(importlib.import_module("pandas"), name)(text)

    return read


# Those that are stored as their text, by the name of their type.
_READERS: dict[str, Callable[[str], Any]] = {
    "Timestamp": _pandas("Timestamp", datetime.datetime.fromisoformat),
    "Timedelta": _pandas("Timedelta", str),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "datetime64": np.datetime64,
    "Decimal": decimal.Decimal,
}


def encode_label(label: Any, as_text: set[str]) -> Any:
    """`as_text` collects the types that will come back as mere text."""
    if isinstance(label, tuple):
        return ["tuple", [encode_label(part, as_text) for part in label]]
    if type(label).__name__ in _READERS:
        return [type(label).__name__, str(label)]
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    as_text.add(type(label).__name__)
    return str(label)


def decode_label(node: Any) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    return tuple(map(decode_label, content)) if kind == "tuple" else _READERS[kind](content)


def label_text(label: Any) -> Any:
    """The same for a label and for its text, so that they can be matched."""
    return tuple(map(label_text, label)) if isinstance(label, tuple) else str(label)
