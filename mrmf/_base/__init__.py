"""Plumbing that knows nothing of the method: argument checks, the warning, linear algebra, files.

Unlike the other subpackages, it exports its modules whole.
"""

from . import (
    checks,
    factored,
    handles,
    linalg,
    matching,
    messages,
    product,
    progress,
    sparse,
    storage,
    weights,
)

__all__ = [
    "checks",
    "factored",
    "handles",
    "linalg",
    "matching",
    "messages",
    "product",
    "progress",
    "sparse",
    "storage",
    "weights",
]
