"""The file format of a fit: a tree in JSON, whose leaves may be arrays of the same archive.

A node that JSON has no type for is ``[kind, content]``. A record's content has the names of its
dataclass's fields, so renaming a field needs a new version and a migration.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._base.factored import Factored
from .._base.labels import decode_label, encode_label
from .._base.storage import read_archive, write_archive
from .._base.warning import warn
from .._data import Grid, Layout
from .._draws import Drawn, Evidence, Source, TangentGaussian

_Result = TypeVar("_Result")

_KIND = "fit"
_VERSION = 1
_CURE = "Restore it from a copy, or estimate again."
_RECORDS = {
    "factored": Factored,
    "drawn": Drawn,
    "layout": Layout,
    "grid": Grid,
    "evidence": Evidence,
    "source": Source,
    "tangent gaussian": TangentGaussian,
}


def save(path: Path, state: Mapping[str, Any]) -> None:
    arrays: dict[int, np.ndarray] = {}  # by identity, so that a shared one is stored once
    as_text: set[str] = set()

    def encode(value: Any) -> Any:
        kind = next((key for key, record in _RECORDS.items() if type(value) is record), None)
        if kind:
            return [kind, {f.name: encode(getattr(value, f.name)) for f in fields(value)}]
        if isinstance(value, np.ndarray) and value.dtype == object:
            return ["objects", encode([value.shape, list(value.flat)])]
        if isinstance(value, np.ndarray):
            arrays.setdefault(id(value), value)
            return ["array", f"array{list(arrays).index(id(value))}"]
        if isinstance(value, Mapping):
            return ["dict", [[encode(key), encode(item)] for key, item in value.items()]]
        if isinstance(value, tuple | list):
            return ["tuple" if isinstance(value, tuple) else "list", list(map(encode, value))]
        return encode_label(value, as_text)

    tree = json.dumps(encode(state)).encode()
    if as_text:
        warn(f"Labels of type {', '.join(sorted(as_text))} are saved as text, and load as text.")
    named = {f"array{i}": array for i, array in enumerate(arrays.values())}
    write_archive(path, _KIND, _VERSION, {"tree": np.frombuffer(tree, np.uint8), **named})


def load(path: Path, build: Callable[[dict[str, Any]], _Result]) -> _Result:
    """`build` makes the fit from its state, and raises if the parts do not agree."""
    stored = read_archive(path, _KIND, _VERSION, _CURE)

    def decode(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind in _RECORDS:
            return _RECORDS[kind](**{name: decode(item) for name, item in content.items()})
        if kind == "objects":
            shape, items = decode(content)
            return np.fromiter(items, object, len(items)).reshape(shape)
        if kind == "array":
            return stored[content]
        if kind == "dict":
            return {decode(key): decode(item) for key, item in content}
        if kind in ("tuple", "list"):
            return (tuple if kind == "tuple" else list)(map(decode, content))
        return decode_label(node)

    try:
        return build(decode(json.loads(stored["tree"].tobytes())))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"path '{path}' is a damaged fit ({error!r}). {_CURE}") from error
