"""The package's warning class, the one way to raise it, and pieces of messages."""

import inspect
import textwrap
import warnings
from collections.abc import Iterable
from typing import Any


class MRMFWarning(UserWarning):
    """The warning that a result was returned, but that there is reason to doubt it."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__package__")).partition(".")[0] == "mrmf":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MRMFWarning, stacklevel=level)


def listing(items: Iterable[Any]) -> str:
    """The first few items as text for a message, with a count of any others."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:8]) + (f" and {len(shown) - 8} more" if len(shown) > 8 else "")


def named(noun: str, items: Iterable[Any]) -> str:
    """A noun and its items as text for a message, such as "row 3" or "rows 3, 7"."""
    listed = list(items)
    return f"{noun}{'s' * (len(listed) != 1)} {listing(listed)}"


def summary_lines(entries: Iterable[tuple[str, str]]) -> list[str]:
    """The body of a printed summary: each key, with its text wrapped in a column beside it."""
    return [
        textwrap.fill(text, 88, initial_indent=f"  {key:<11}", subsequent_indent=" " * 13)
        for key, text in entries
    ]
