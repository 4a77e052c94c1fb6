"""Progress bars, which are shown only where someone is watching."""

import sys
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

_Item = TypeVar("_Item")

_PATIENCE = 2  # seconds before the bar of a call that is usually quick appears


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def progress_bar(name: str, total: int, unit: str) -> Any:
    from tqdm import tqdm  # deferred: `import mrmf` should not pay for it

    options = {"leave": False, "delay": _PATIENCE, "disable": not is_watched()}
    return tqdm(desc=name, total=total, unit=unit, **options)


def with_progress(items: Iterable[_Item], name: str, total: int, unit: str) -> Iterator[_Item]:
    with progress_bar(name, total, unit) as bar:
        for item in items:
            yield item
            bar.update()
