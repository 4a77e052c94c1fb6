"""Tell one model from another, so that a checkpoint never serves the wrong one's runs.

One hash of a whole model would change with a count of its calls, or with the name of a temporary
folder. So each setting is hashed by itself, and a model belongs to the level whose settings
it has.
"""

import hashlib
import io
import pickle
import random
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._base.messages import warn

PLAIN = (type(None), str, bytes, int, float, PurePath, np.generic, Enum)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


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
    for value in held:
        if isinstance(value, FunctionType):
            code.append((value.__code__, value.__defaults__, *(value.__kwdefaults__ or {}).items()))
    digests = frozenset(digest(_argument_text(part)) for part in code)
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
    before, current = stored[level], now[level]
    for other_level in sorted((stored.keys() | now.keys()) - {level}):
        came = other_level in stored and _is_nearer(current, stored[other_level], before)
        went = other_level in now and _is_nearer(before, now[other_level], current)
        # One model may serve two levels, so it has moved only if the other level changed too.
        stayed = other_level in stored and other_level in now
        if stayed and stored[other_level] != before:
            stayed = _is_nearer(now[other_level], stored[other_level], before)
        if (came or went) and not stayed:
            raise ValueError(
                f"{where} has the runs of another model at level {level}: levels {level} and "
                f"{other_level} have changed places, or one was dropped. Keep the order of the "
                "models, or choose a new folder."
            )
    if (before.name != current.name or not before.code <= current.code) and not mended:
        warn(
            f"{where} has runs of '{before.name}' at level {level}, and they are used, but "
            f"models[{level}] has been edited or replaced since. If its results differ too, "
            "choose a new folder."
        )


def _is_nearer(model: Identity, to: Identity, than: Identity) -> bool:
    """Whether it shares more with the one than with the other, and nothing with the other alone."""
    return model.features & to.features > model.features & than.features


def contents(model: Any, with_globals: bool = False) -> list[Any]:
    """The model and every object within it. Each is asked for its parts as pickle asks for them, so
    no library needs a case of its own."""
    objects = []

    class Recorder(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            objects.append(value)
            is_whole = isinstance(value, (*PLAIN, *_GENERATORS, type, ModuleType, CodeType))
            return "not looked into" if is_whole or is_plain_array(value) else None

        def reducer_override(self, value: Any) -> Any:
            return object, (), _parts(value, with_globals)

    with suppress(RecursionError):
        Recorder(io.BytesIO()).dump(model)
    return objects


def is_plain_array(value: Any) -> bool:
    return type(value) is np.ndarray and not value.dtype.hasobject


def _parts(value: Any, with_globals: bool) -> list[Any]:
    """As for pickle, but a function is its code and not its name, and nothing is refused."""
    if isinstance(value, FunctionType):
        variables = _closure(value) | (_globals(value) if with_globals else {})
        return [value.__code__, value.__defaults__, value.__kwdefaults__, variables]
    if isinstance(value, np.memmap):  # which may be huge, or be where the model writes
        return [value.filename]
    call = value.__func__ if isinstance(value, MethodType) else type(value).__call__
    parts: list[Any] = [call] if isinstance(call, FunctionType) else []
    try:
        _, arguments, state, items, pairs, *_ = value.__reduce_ex__(4) + (None,) * 3
        return [*parts, arguments, state, list(items or ()), list(pairs or ())]
    except Exception:  # it is pickled by name, or not at all
        return [*parts, getattr(value, "__dict__", None)]


def _closure(function: FunctionType) -> dict[str, Any]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            variables[name] = cell.cell_contents
    return variables


def _globals(function: FunctionType) -> dict[str, Any]:
    """Each name in its code, with None for an attribute. A library's globals are its own affair."""
    if function.__code__.co_filename.startswith((*_LIBRARIES, "<frozen")):
        return {}
    return {name: function.__globals__.get(name) for name in _names(function.__code__)}


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def find_generator(model: Any) -> str | None:
    """The name of a random generator that it holds or reads, or failing that its type."""
    held = contents(model, with_globals=True)
    harmless = []
    # Every distribution of SciPy's holds one, which only `rvs` draws from.
    if not any(isinstance(value, str) and value == "rvs" for value in held):
        from_scipy = (
            value for value in held if str(type(value).__module__).startswith("scipy.stats")
        )
        harmless = [getattr(value, "random_state", None) for value in from_scipy]
    for before, value in zip([None, *held], held, strict=False):
        is_copied = isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)
        if is_copied and value not in harmless:
            return before if isinstance(before, str) else type(value).__name__
    return None
