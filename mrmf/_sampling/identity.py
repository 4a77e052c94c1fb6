"""Tell one model from another, so that a checkpoint never serves the wrong one's runs.

One hash of a whole model would change with a count of its calls, or with the name of a temporary
folder. So each setting is hashed by itself, and a model belongs to the level whose settings
it has.
"""

import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numpy as np

from .._base.messages import warn
from .contents import PLAIN, contents, is_plain_array


class Identity(NamedTuple):
    name: str
    code: frozenset[str] = frozenset()  # digests of its functions and arguments, which no run moves
    settings: frozenset[str] = frozenset()  # digests of all that it holds

    @property
    def features(self) -> frozenset[str]:
        return self.code | self.settings | {self.name}


def identify(model: Any) -> Identity:
    held, function = contents(model), model
    code: list[Any] = [type(model)]
    while isinstance(function, partial):
        code.append((function.args, *sorted(function.keywords.items())))
        function = function.func
    for own in held:
        if isinstance(own, FunctionType):
            code.append((own.__code__, own.__defaults__, *(own.__kwdefaults__ or {}).items()))
    digests = frozenset(digest(_argument_text(own)) for own in code)
    return Identity(as_text(function), digests, frozenset(map(digest, _settings(held))))


def _settings(held: list[Any]) -> Iterator[str]:
    """A setting is a text, such as the name of an attribute, with the values that follow it."""
    setting: list[str] = []
    for value in held:
        if isinstance(value, str):
            yield " ".join(setting)
            setting = []
        setting.append(as_text(value))
    yield " ".join(setting)


def _argument_text(value: Any) -> str:
    if isinstance(value, tuple):
        return repr([_argument_text(item) for item in value])
    return as_text(np.asarray(value) if hasattr(type(value), "iloc") else value)


def as_text(value: Any) -> str:
    """The same in every process. Of anything that holds other objects, it is only the name."""
    if isinstance(value, PLAIN):
        return repr(value)
    if is_plain_array(value):
        return hashlib.blake2b(value.tobytes()).hexdigest()
    if isinstance(value, CodeType):
        return _bytecode(value)
    name = callable(value) and getattr(value, "__qualname__", getattr(value, "__name__", None))
    return name if isinstance(name, str) else type(value).__qualname__


def _bytecode(code: Any) -> str:
    if isinstance(code, CodeType):
        return repr([code.co_code, code.co_names, *map(_bytecode, code.co_consts)])
    return repr(sorted(map(repr, code)) if isinstance(code, frozenset) else code)


def digest(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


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
        came = other in stored and _is_nearer(ours, stored[other], then)
        went = other in now and _is_nearer(then, now[other], ours)
        # One model may serve two levels, so it has moved only if the other level changed too.
        stayed = other in stored and other in now
        if stayed and stored[other] != then:
            stayed = _is_nearer(now[other], stored[other], then)
        if (came or went) and not stayed:
            raise ValueError(
                f"{where} has the runs of another model at level {level}: levels {level} and "
                f"{other} have changed places, or one was dropped. Keep the order of the models, "
                "or choose a new folder."
            )
    if (then.name != ours.name or not then.code <= ours.code) and not mended:
        warn(
            f"{where} has runs of '{then.name}' at level {level}, and they are used, but "
            f"models[{level}] has been edited or replaced since. If its results differ too, "
            "choose a new folder."
        )


def _is_nearer(model: Identity, to: Identity, than: Identity) -> bool:
    """Whether it shares more with the one than with the other, and nothing with the other alone."""
    return model.features & to.features > model.features & than.features
