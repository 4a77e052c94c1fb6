"""How much memory this process could hope for."""

import math
import os
from contextlib import suppress
from pathlib import Path


def check_memory(needed: float, request: str, cure: str) -> None:
    """Refuse a request for so many bytes, before any is allocated."""
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{request} would need about {needed / 1e9:,.1f} GB of memory, and the limit here is "
            f"{limit / 1e9:,.1f} GB. {cure}"
        )


def memory_limit() -> float:
    """In bytes: the least of the machine's, a container's and the process's own limit."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)
