"""Find the random generators that a model holds, since every copy of one gives the same numbers."""

import random
import sysconfig
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from .contents import DEPTH, parts_of

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def find_generator(model: Any) -> str | None:
    """The name under which it holds one, in itself or in a global variable that its code reads."""
    layer, seen, words = [("", model)], {}, set()
    frozen = None  # a distribution of SciPy's always holds a generator, which only `rvs` uses
    for _ in range(DEPTH + 1):
        inner: list[tuple[str, Any]] = []
        for name, value in layer:
            if id(value) in seen or isinstance(value, random.SystemRandom):
                continue
            seen[id(value)] = value
            if isinstance(value, _GENERATORS):
                return name
            if str(type(value).__module__).startswith("scipy.stats"):
                frozen = name if "frozen" in type(value).__name__.lower() else frozen
                continue
            inner += parts_of(value)
            if isinstance(value, FunctionType) and _is_the_callers(value):
                words |= (names := _names(value.__code__))
                inner += [(key, value.__globals__[key]) for key in names & value.__globals__.keys()]
        layer = inner
    return frozen if "rvs" in words else None


def _is_the_callers(function: FunctionType) -> bool:
    """An installed library's own globals are its own affair."""
    return not function.__code__.co_filename.startswith((*_LIBRARIES, "<frozen"))


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
