"""Tell one model from another, so that a checkpoint never serves the wrong model's runs.

One hash of a whole model would be too fragile. It would change with a count of the model's calls,
or with the name of a temporary folder. So each setting is hashed by itself, and a model belongs to
the level with which it shares the most.

Checkpoints store these digests. To change what is hashed needs a new version of the format.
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
    """The name and the digests by which a checkpoint recognises a model."""

    name: str
    code: frozenset[str] = frozenset()  # digests of its functions and their fixed arguments
    settings: frozenset[str] = frozenset()  # digests of all that it holds

    @property
    def features(self) -> frozenset[str]:
        """The name and all the digests in one set, for comparing two models."""
        return self.code | self.settings | {self.name}


def identify(model: Any) -> Identity:
    """Return the `Identity` of a model, which may be any callable."""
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
    """Yield the text of each setting among the objects that a model holds.

    A setting is a string, such as the name of an attribute, with the values that follow it.
    """
    setting: list[str] = []
    for value in held:
        if isinstance(value, str):
            yield " ".join(setting)
            setting = []
        setting.append(as_text(value))
    yield " ".join(setting)


def _argument_text(value: Any) -> str:
    """Return `as_text` of an argument, looking inside tuples and pandas objects too."""
    if isinstance(value, tuple):
        return repr([_argument_text(item) for item in value])
    return as_text(np.asarray(value) if hasattr(type(value), "iloc") else value)


def as_text(value: Any) -> str:
    """Return a text that describes a value, and is the same in every process.

    Plain values, arrays and code are described in full. Any other object gives only its name or
    type.
    """
    if isinstance(value, PLAIN):
        return repr(value)
    if is_plain_array(value):
        return hashlib.blake2b(value.tobytes()).hexdigest()
    if isinstance(value, CodeType):
        return _bytecode(value)
    name = callable(value) and getattr(value, "__qualname__", getattr(value, "__name__", None))
    return name if isinstance(name, str) else type(value).__qualname__


def _bytecode(code: Any) -> str:
    """Return a text of a code object's instructions, names and constants, without line numbers."""
    if isinstance(code, CodeType):
        return repr([code.co_code, code.co_names, *map(_bytecode, code.co_consts)])
    return repr(sorted(map(repr, code)) if isinstance(code, frozenset) else code)


def digest(text: str) -> str:
    """Return a hash of the text, as 16 hexadecimal digits."""
    return hashlib.blake2b(text.encode(), digest_size=8).hexdigest()


def check_lineup(
    stored: Mapping[int, Identity],
    now: Mapping[int, Identity],
    level: int,
    mended: bool,
    where: str,
) -> None:
    """Raise if the model of `level` has changed places with another. Warn if it was edited.

    `stored` has the checkpoint's models, and `now` those of this call. The level must have good
    runs in the checkpoint. `mended` silences the warning, and `where` names the checkpoint in
    messages.
    """
    before, current = stored[level], now[level]
    for other_level in sorted((stored.keys() | now.keys()) - {level}):
        came_from_there = other_level in stored and _is_nearer(current, stored[other_level], before)
        went_there = other_level in now and _is_nearer(before, now[other_level], current)
        # One model may serve two levels, so it has moved only if the other level changed too.
        stayed = other_level in stored and other_level in now
        if stayed and stored[other_level] != before:
            stayed = _is_nearer(now[other_level], stored[other_level], before)
        if (came_from_there or went_there) and not stayed:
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
    """Return whether `model` is more like `to` than it is like `than`.

    It must share with `to` every feature that it shares with `than`, and at least one more.
    """
    return model.features & to.features > model.features & than.features


def contents(model: Any, with_globals: bool = False) -> list[Any]:
    """Return the model and every object within it, in the order in which pickle meets them.

    Each object is asked for its parts as pickle would ask, so no library needs a special case.
    `with_globals` includes the global variables that its functions read.
    """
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
    """Return whether `value` is a NumPy array, of no subclass, that holds no objects."""
    return type(value) is np.ndarray and not value.dtype.hasobject


def _parts(value: Any, with_globals: bool) -> list[Any]:
    """Return the objects that `value` holds directly.

    They are what pickle would store, with two differences. A function gives its code and not its
    name, and no object is refused.
    """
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
    """Return the variables that a function has captured, by name."""
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # an empty cell
            variables[name] = cell.cell_contents
    return variables


def _globals(function: FunctionType) -> dict[str, Any]:
    """Return the global variables that a function's code names.

    A name that is no global, such as that of an attribute, maps to None. The functions of installed
    libraries are not looked into.
    """
    if function.__code__.co_filename.startswith((*_LIBRARIES, "<frozen")):
        return {}
    return {name: function.__globals__.get(name) for name in _names(function.__code__)}


def _names(code: CodeType) -> set[str]:
    """Return the global and attribute names that a code object or its inner functions use."""
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def find_generator(model: Any) -> str | None:
    """Return the name of a random generator that the model holds or reads, or None.

    If the generator has no name, that of its type is returned.
    """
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
