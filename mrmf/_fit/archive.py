"""The file of a fit: a tree of the records that `schema` lists."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from .._base.messages import warn
from .._base.storage import from_arrays, read_archive, to_arrays, write_archive
from .schema import FIT, RECORDS, VERSION

_Result = TypeVar("_Result")

_KIND = "fit"
_CURE = "Restore it from a copy, or estimate again."


def save(path: Path, state: Mapping[str, Any]) -> None:
    """`state` has the fit's attributes."""
    as_text: set[str] = set()
    arrays = to_arrays({key: state[name] for key, name in FIT.items()}, RECORDS, as_text)
    if as_text:
        warn(f"Labels of type {', '.join(sorted(as_text))} are saved as text, and load as text.")
    write_archive(path, _KIND, VERSION, arrays)


def load(path: Path, build: Callable[[dict[str, Any]], _Result]) -> _Result:
    """`build` makes the fit from its state, and raises if the parts do not agree."""
    stored = read_archive(path, _KIND, VERSION, _CURE)
    try:
        entries = from_arrays(stored, RECORDS)
        return build({FIT[key]: item for key, item in entries.items()})
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"path '{path}' is a damaged fit ({error!r}). {_CURE}") from error
