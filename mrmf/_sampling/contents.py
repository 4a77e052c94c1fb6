"""What a model holds, and any random generator among that.

Each object is asked for its parts as pickle asks for them, so no library needs a case of its own.
"""

import io
import pickle
import random
import sysconfig
from contextlib import suppress
from enum import Enum
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

PLAIN = (type(None), str, bytes, int, float, PurePath, np.generic, Enum)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def contents(model: Any, with_globals: bool = False) -> list[Any]:
    """The model and every object within it, in the order of its pickle."""
    found = []

    class Recorder(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            found.append(value)
            is_whole = isinstance(value, (*PLAIN, *_GENERATORS, type, ModuleType, CodeType))
            return "not looked into" if is_whole or is_plain_array(value) else None

        def reducer_override(self, value: Any) -> Any:
            return object, (), _parts(value, with_globals)

    with suppress(RecursionError):
        Recorder(io.BytesIO()).dump(model)
    return found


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
        from_scipy = (own for own in held if str(type(own).__module__).startswith("scipy.stats"))
        harmless = [getattr(own, "random_state", None) for own in from_scipy]
    for before, value in zip([None, *held], held, strict=False):
        is_copied = isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)
        if is_copied and value not in harmless:
            return before if isinstance(before, str) else type(value).__name__
    return None
