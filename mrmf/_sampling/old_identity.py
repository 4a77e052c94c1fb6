"""Compute a model's digests as the checkpoints before version 4 did. These must never change.

Such a folder is checked once by its old digests, and then gets those of the current version.
"""

from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from .identity import Identity, as_text, contents, digest, identify

_DEPTH = 5  # of the objects within objects that version 2 looked into


def old_digests(version: int, code: Any, state: Any) -> tuple[list[str], list[str]]:
    """Return the digests of a model's code and of its settings, from an old file's entries."""
    if version == 2:
        return [code], [state]
    # Version 3 has a digest of each object, by its path. These two lead to what a call runs.
    return [code[path] for path in ("/", "/func/") if path in code], [*(code | state).values()]


def identify_as_in(version: int, model: Any) -> Identity:
    """Return the `Identity` that a checkpoint of this old `version` would give the model."""
    if version == 1:
        function = getattr(model, "func", model)
        return Identity(getattr(function, "__qualname__", type(function).__qualname__))
    if version == 2:
        code, state = (digest(_describe(model, captured, _DEPTH)) for captured in (False, True))
        return Identity(identify(model).name, frozenset([code]), frozenset([state]))
    texts = []
    for value in contents(model):
        texts.append(as_text(value))
        if isinstance(value, list):
            texts.append(repr([[("", as_text(item), False)] for item in value]))
    return Identity(identify(model).name, frozenset(map(digest, texts)))


def _describe(value: Any, captured: bool, depth: int) -> str:
    """Return the text of a model that version 2 hashed.

    With `captured`, it includes the values that the model holds, and otherwise only its code.
    """

    def parts(*items: Any) -> str:
        return f"({','.join(_describe(item, captured, depth - 1) for item in items)})"

    if value is None or isinstance(value, str | bytes | int | float | PurePath | np.generic):
        return repr(value)
    if depth < 0:
        return ""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return as_text(np.asarray(value))
    if isinstance(value, partial):
        keys = sorted(value.keywords)
        given = [*value.args, *map(value.keywords.get, keys)]
        given = [tuple(item) if captured and isinstance(item, list) else item for item in given]
        return parts(value.func, *keys, *given)
    if isinstance(value, CodeType):
        return parts(value.co_code, *value.co_names, *value.co_consts)
    if isinstance(value, MethodType):
        return parts(value.__func__, value.__self__)
    if isinstance(value, FunctionType):
        held = [value.__defaults__, value.__kwdefaults__]
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # an empty cell
                held.append(cell.cell_contents)
        return parts(value.__code__, *held * captured)
    if isinstance(value, tuple):
        return parts(*value)
    if captured and isinstance(value, dict):
        return parts(*value, *value.values())
    name = getattr(value, "__name__", None)
    if isinstance(name, str):  # a class, a module or a compiled function
        return name
    return type(value).__qualname__ + parts(getattr(value, "__dict__", None) if captured else None)
