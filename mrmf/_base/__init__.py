"""Plumbing that knows nothing of the method: argument checks, the warning, linear algebra, files.

Unlike the other subpackages, it exports its modules whole.
"""

from . import checks, handles, labels, linalg, low_rank, messages, progress, storage, wishart

__all__ = [
    "checks",
    "handles",
    "labels",
    "linalg",
    "low_rank",
    "messages",
    "progress",
    "storage",
    "wishart",
]
