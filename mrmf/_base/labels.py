"""Labels, such as the names of outputs, in JSON. One that has no type there is [kind, content]."""

import datetime
import decimal
import importlib.util
from collections.abc import Callable
from contextlib import suppress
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
_CALENDAR_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def encode_label(label: Any, as_text: set[str]) -> Any:
    """`as_text` collects the types that will come back as mere text."""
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


def _typed(label: Any) -> list[Any]:
    if hasattr(label, "calendar"):
        date = [getattr(label, field) for field in _CALENDAR_FIELDS]
        return ["cftime", [date, label.calendar, label.has_year_zero]]
    if type(label) is datetime.timedelta:
        return ["timedelta", [label.days, label.seconds, label.microseconds]]
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    return [type(label).__name__, str(label)]


def decode_label(node: Any) -> Any:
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
    """cftime's own type where cftime is installed, and otherwise its text."""
    if importlib.util.find_spec("cftime") is None:
        return "{:04}-{:02}-{:02} {:02}:{:02}:{:02}".format(*date)
    cftime = importlib.import_module("cftime")
    # xarray indexes only the subclass for each calendar, which `num2date` returns.
    first = cftime.num2date(0, "days since 2000-01-01", calendar, has_year_zero=has_year_zero)
    return first.replace(**dict(zip(_CALENDAR_FIELDS, date, strict=True)))
