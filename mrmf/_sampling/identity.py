"""Tell one model from another, so that a checkpoint never serves the wrong one's runs.

A model is described by many features. Some change as it runs, such as a count of its calls, and are
forgotten once that is seen. Of the rest, those that tell two levels apart have a vote.
"""

import hashlib
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from .._base.warning import warn
from .contents import DEPTH, parts_of

_PLAIN = (type(None), str, bytes, int, float, PurePath, np.generic, Enum)
_PYTHON = sys.implementation.cache_tag  # bytecode is compared only with that of the same Python


class Identity(NamedTuple):
    """Each feature is a digest, under the path that leads to it."""

    name: str
    code: Mapping[str, str]  # with the arguments, which no run changes
    state: Mapping[str, str]
    python: str | None = _PYTHON

    def features(self) -> dict[str, str]:
        return {"": self.name, **self.state, **(self.code if self.python == _PYTHON else {})}

    def lasting(self, later: "Identity") -> "Identity":
        """Without the state that has changed by then."""
        return self._replace(state={k: v for k, v in self.state.items() if later.state.get(k) == v})

    def as_known_to(self, stored: "Identity") -> "Identity":
        """If that is the same model, without the state that it was found not to keep."""
        if (self.code, self.python) != (stored.code, stored.python):
            return self
        return self._replace(state={k: v for k, v in self.state.items() if k in stored.state})


def identify(model: Any) -> Identity:
    code: dict[str, str] = {}
    state: dict[str, str] = {}
    for path, text, is_code in _features(model, "", True, DEPTH):
        features = code if is_code else state
        features[path] = hashlib.blake2b(text.encode(), digest_size=8).hexdigest()
    while isinstance(model, partial):
        model = model.func
    return Identity(_name_of(model), code, state)


def _name_of(model: Any) -> str:
    name = getattr(model, "__qualname__", getattr(model, "__name__", None))
    return name if isinstance(name, str) else type(model).__qualname__


def check_lineup(
    stored: Mapping[int, Identity],
    now: Mapping[int, Identity],
    level: int,
    mended: bool,
    where: str,
) -> None:
    """For a level that has good runs in the checkpoint."""
    then, ours = stored[level], now[level]
    for other in sorted((stored.keys() | now.keys()) - {level}):
        came = other in stored and _leaning(ours, stored[other], then) > 0
        went = other in now and _leaning(then, now[other], ours) > 0
        # One model may serve two levels, so it has moved only if the other level changed too.
        stayed = other in stored and other in now
        if stayed and stored[other] != then:
            stayed = _leaning(now[other], stored[other], then) > 0
        if (came or went) and not stayed:
            raise ValueError(
                f"{where} has the runs of another model at level {level}: levels {level} and "
                f"{other} have changed places, or one was dropped. Keep the order of the models, "
                "or choose a new folder."
            )
    is_edited = then.name != ours.name or (then.python == ours.python and then.code != ours.code)
    if is_edited and not mended:
        warn(
            f"{where} has runs of '{then.name}' at level {level}, and they are used, but "
            f"models[{level}] has been edited or replaced since. If its results differ too, "
            "choose a new folder."
        )


def _leaning(model: Identity, toward: Identity, away: Identity) -> int:
    """How many more features it shares with the one than with the other, of those that all know."""
    own, first, second = (identity.features() for identity in (model, toward, away))
    known = own.keys() & first.keys() & second.keys()
    return sum((own[key] == first[key]) - (own[key] == second[key]) for key in known)


def _features(value: Any, path: str, is_code: bool, depth: int) -> Iterator[tuple[str, str, bool]]:
    """Paths and texts, and whether each is part of the code: of what a call runs and passes on."""
    if isinstance(value, _PLAIN):
        yield path, repr(value), is_code
    elif isinstance(value, np.memmap):  # which may be huge, or be where the model writes
        yield path, repr([value.filename, value.shape]), False
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield path, hashlib.blake2b(value.tobytes()).hexdigest(), is_code
    elif hasattr(type(value), "to_numpy") and not getattr(value, "chunks", None):  # a frame
        array = value.to_numpy()
        yield from _features(
            repr(array.tolist()) if array.dtype.hasobject else array, path, is_code, 0
        )
    elif isinstance(value, set | frozenset):
        yield path, repr(sorted(repr(own) for own in value if isinstance(own, _PLAIN))), False
    elif depth and isinstance(value, list):  # one feature, since it may be a log
        texts = [list(_features(own, "", False, depth - 1)) for _, own in parts_of(value)]
        yield path, repr(texts), False
    elif depth:
        is_function = isinstance(value, FunctionType)
        yield (
            f"{path}/",
            _bytecode(value.__code__) if is_function else _name_of(value),
            is_code or is_function,
        )
        yield f"{path}/*", repr(sorted(name for name, _ in parts_of(value))), False
        for name, part in parts_of(value):
            is_passed = name.startswith("argument") or isinstance(value, tuple)
            is_called = (
                name in ("func", "__wrapped__") or is_function and isinstance(part, FunctionType)
            )
            yield from _features(
                part, f"{path}/{name}", is_code and (is_passed or is_called), depth - 1
            )


def _bytecode(code: Any) -> str:
    if isinstance(code, CodeType):
        return repr([code.co_code, code.co_names, *map(_bytecode, code.co_consts)])
    return repr(sorted(map(repr, code)) if isinstance(code, frozenset) else code)
