"""What a model is made of: its code, its settings and whatever else it holds."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

DEPTH = 6  # of the objects within objects that are looked into
_MOST_ITEMS = 100  # of one container


def parts_of(value: Any) -> Iterator[tuple[str, Any]]:
    """The objects that this one holds, each with a name that is the same in every process."""
    if isinstance(value, partial):
        yield "func", value.func
        yield from (
            (f"argument {key}", own)
            for key, own in (*enumerate(value.args), *value.keywords.items())
        )
    elif isinstance(value, MethodType):
        yield from (("func", value.__func__), ("self", value.__self__))
    elif isinstance(value, FunctionType):
        defaults = (*enumerate(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).items())
        yield from ((f"argument {key}", own) for key, own in defaults)
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                yield name, cell.cell_contents
    elif isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        for (key, own), _ in zip(items, range(_MOST_ITEMS), strict=False):
            yield re.sub(" at 0x[0-9a-f]+", "", repr(key)), own
    elif not isinstance(value, type | ModuleType):
        if callable(value) and isinstance(call := type(value).__call__, FunctionType):
            yield "func", call
        yield from getattr(value, "__dict__", {}).items()
        for owner in type(value).__mro__:
            for name in vars(owner).get("__slots__", ()):
                if not name.startswith("__") and hasattr(value, name):
                    yield name, getattr(value, name)
