"""Migrate what older checkpoints know of their models.

Version 1 has a name. Version 2 also has one digest of the code and one of all the state, by the
description below, which must never change. A model that still has those digests is the same one.
"""

import hashlib
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from .identity import Identity, identify

_DEPTH = 5


def from_version_1(name: str, models: Sequence[Any]) -> Identity:
    """It named an object that has a `func` after that, whatever its own type."""
    names = {}
    for model in models:
        inner = getattr(model, "func", model)
        names[getattr(inner, "__qualname__", type(inner).__qualname__)] = identify(model).name
    return Identity(name if name in names.values() else names.get(name, name), {}, {}, None)


def from_version_2(stored: Sequence[Any], models: Sequence[Any]) -> Identity:
    """If its digests are of several of these models, or another Python, only the name counts."""
    name, code, state, python = stored
    alike = [own for own in models if identify(own).name == name and _digest(own, False) == code]
    same = [own for own in alike if _digest(own, True) == state]
    if python == sys.implementation.cache_tag:
        if not alike:
            return Identity(name, {"unknown": ""}, {})
        if len(same or alike) == 1:
            return identify((same or alike)[0])
    return from_version_1(name, models)


def _digest(model: Any, captured: bool) -> str:
    return hashlib.blake2b(_describe(model, captured, _DEPTH).encode(), digest_size=8).hexdigest()


def _describe(value: Any, captured: bool, depth: int) -> str:
    """Text that is the same in every process. Lists and sets that a model has captured are passed
    over, since they are more often its log than its settings."""

    def parts(*items: Any) -> str:
        return f"({','.join(_describe(item, captured, depth - 1) for item in items)})"

    if value is None or isinstance(value, str | bytes | int | float | PurePath | np.generic):
        return repr(value)
    if depth < 0:
        return ""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return hashlib.blake2b(value.tobytes()).hexdigest()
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
