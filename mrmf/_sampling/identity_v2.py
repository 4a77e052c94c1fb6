"""Tell one model from another, so that a checkpoint never serves the wrong one's runs."""

import hashlib
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from .._base.warning import warn

_DEPTH = 5  # of the objects within objects that are looked into


class Identity(NamedTuple):
    """From coarse to fine. A checkpoint of version 1 knows only the name."""

    name: str
    code: str | None = None  # with the arguments of a partial
    state: str | None = None  # with all that it has captured
    python: str | None = None  # whose bytecode that is


def identify(model: Any) -> Identity:
    inner = model
    while isinstance(inner, partial):
        inner = inner.func
    name = getattr(inner, "__qualname__", getattr(inner, "__name__", type(inner).__qualname__))
    texts = (_describe(model, captured, _DEPTH).encode() for captured in (False, True))
    code, state = (hashlib.blake2b(text, digest_size=8).hexdigest() for text in texts)
    return Identity(name, code, state, sys.implementation.cache_tag)


def check_lineup(
    stored: Mapping[int, Identity],
    now: Mapping[int, Identity],
    level: int,
    mended: bool,
    where: str,
) -> None:
    """For a level that has good runs in the checkpoint."""
    then, ours = stored[level], now[level]
    for tier in range(3 if then.python == ours.python else 1):
        if then[tier] == ours[tier]:
            continue
        before, after = ({i: one[: tier + 1] for i, one in own.items()} for own in (stored, now))
        # One model may serve two levels, so it has moved only if the other level changed too.
        changed = [i for i in before | after if i != level and before.get(i) != after.get(i)]
        came = [i for i in changed if before.get(i) == after[level]]
        went = [i for i in changed if after.get(i) == before[level]]
        if moved := came + went:
            raise ValueError(
                f"{where} has the runs of another model at level {level}: levels {level} and "
                f"{moved[0]} have changed places, or one was dropped. Keep the order of the "
                "models, or choose a new folder."
            )
        if tier < 2 and not mended:
            warn(
                f"{where} has runs of '{then.name}' at level {level}, and they are used, but "
                f"models[{level}] has been edited or replaced since. If its results differ too, "
                "choose a new folder."
            )
        return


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
