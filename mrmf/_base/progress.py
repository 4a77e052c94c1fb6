"""Progress bars, which are shown only where someone is watching."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")

_PATIENCE = 2  # seconds before the bar of a call that is usually quick appears


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    if "ipykernel" in sys.modules:
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, OSError, ValueError):  # it only forwards to a logger, or is closed
        return False


@contextmanager
def progress_bar(name: str, total: int | None, unit: str) -> Iterator[Callable[[], object]]:
    """A context that shows a progress bar, and gives a function to call after each step."""
    if not is_watched():
        yield lambda: None
        return
    from tqdm import tqdm  # deferred: `import mrmf` should not pay for it

    with tqdm(desc=name, total=total, unit=unit, leave=False, delay=_PATIENCE) as bar:
        yield bar.update


def with_progress(items: Iterable[_Item], name: str, total: int, unit: str) -> Iterator[_Item]:
    """The items one by one, under a progress bar."""
    with progress_bar(name, total, unit) as advance:
        for item in items:
            yield item
            advance()
