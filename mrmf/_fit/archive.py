"""The file format of a fit: a tree in JSON, whose leaves may be arrays of the same archive.

A node that JSON has no type for is ``[kind, content]``. `schema` lists the kinds of record, and the
names in their content.
"""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csc_array

from .._base.labels import decode_label, encode_label
from .._base.storage import read_archive, write_archive
from .._base.warning import warn
from .schema import FIT, RECORDS, VERSION

_Result = TypeVar("_Result")

_KIND = "fit"
_CURE = "Restore it from a copy, or estimate again."


def save(path: Path, state: Mapping[str, Any]) -> None:
    """`state` has the fit's attributes."""
    arrays: dict[int, np.ndarray] = {}  # by identity, so that a shared one is stored once
    as_text: set[str] = set()

    def encode(value: Any) -> Any:
        for kind, (record, names) in RECORDS.items():
            if type(value) is record:
                return [kind, {key: encode(getattr(value, name)) for key, name in names.items()}]
        if isinstance(value, np.ndarray) and value.dtype.hasobject:  # which NumPy would pickle
            return ["objects", encode([value.shape, list(value.flat)])]
        if isinstance(value, csc_array):
            return ["sparse", encode([(value.data, value.indices, value.indptr), value.shape])]
        if isinstance(value, np.ndarray):
            arrays.setdefault(id(value), value)
            return ["array", f"array{list(arrays).index(id(value))}"]
        if isinstance(value, Mapping):
            return ["dict", [[encode(key), encode(item)] for key, item in value.items()]]
        if isinstance(value, tuple | list):
            return ["tuple" if isinstance(value, tuple) else "list", list(map(encode, value))]
        return encode_label(value, as_text)

    tree = json.dumps(encode({key: state[name] for key, name in FIT.items()})).encode()
    if as_text:
        warn(f"Labels of type {', '.join(sorted(as_text))} are saved as text, and load as text.")
    named = {f"array{i}": array for i, array in enumerate(arrays.values())}
    write_archive(path, _KIND, VERSION, {"tree": np.frombuffer(tree, np.uint8), **named})


def load(path: Path, build: Callable[[dict[str, Any]], _Result]) -> _Result:
    """`build` makes the fit from its state, and raises if the parts do not agree."""
    stored = read_archive(path, _KIND, VERSION, _CURE)

    def decode(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind in RECORDS:
            record, names = RECORDS[kind]
            return record(**{names[key]: decode(item) for key, item in content.items()})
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

    try:
        entries = decode(json.loads(stored["tree"].tobytes()))
        return build({FIT[key]: item for key, item in entries.items()})
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"path '{path}' is a damaged fit ({error!r}). {_CURE}") from error
