"""Nested records as a tree in JSON, whose leaves may be arrays of the same archive.

A node that JSON has no type for is ``[kind, content]``.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from .labels import decode_label, encode_label

# By the name of its kind in the file: a record's class, and the attribute of each name in the file.
Records = Mapping[str, tuple[type, Mapping[str, str]]]


def to_arrays(root: Any, records: Records, as_text: set[str]) -> dict[str, np.ndarray]:
    """The entries of an archive. `as_text` collects the types that will come back as mere text."""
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
            arrays.setdefault(id(value), value)
            return ["array", f"array{list(arrays).index(id(value))}"]
        if isinstance(value, Mapping):
            return ["dict", [[encode(key), encode(item)] for key, item in value.items()]]
        if isinstance(value, tuple | list):
            return ["tuple" if isinstance(value, tuple) else "list", list(map(encode, value))]
        return encode_label(value, as_text)

    tree = np.frombuffer(json.dumps(encode(root)).encode(), np.uint8)
    return {"tree": tree} | {f"array{i}": array for i, array in enumerate(arrays.values())}


def from_arrays(stored: Mapping[str, np.ndarray], records: Records) -> Any:
    def decode(node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind in records:
            record, names = records[kind]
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

    return decode(json.loads(stored["tree"].tobytes()))
