"""Plumbing that knows nothing of the method: argument checks, the warning, linear algebra, files.

Unlike the other subpackages, it exports its modules whole.
"""

from . import (
    checks,
    handles,
    linalg,
    low_rank,
    matching,
    messages,
    progress,
    sparse,
    storage,
    weights,
)

__all__ = [
    "checks",
    "handles",
    "linalg",
    "low_rank",
    "matching",
    "messages",
    "progress",
    "sparse",
    "storage",
    "weights",
]
