"""Pieces of messages."""

from collections.abc import Iterable
from typing import Any


def listing(items: Iterable[Any]) -> str:
    """The first few items."""
    shown = [repr(item) for item in items]
    return ", ".join(shown[:8]) + (f" and {len(shown) - 8} more" if len(shown) > 8 else "")


def named(noun: str, items: Iterable[Any]) -> str:
    """Such as "row 3" or "rows 3, 7"."""
    listed = list(items)
    return f"{noun}{'s' * (len(listed) != 1)} {listing(listed)}"
