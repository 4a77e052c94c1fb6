"""How other subpackages reach the workings of a public object.

Whatever a public class offers without an underscore is promised for good. So such a class is only a
handle, and keeps what other subpackages need of it in a `_core` that has an interface of its own.
"""

from typing import Protocol, TypeVar

_Core = TypeVar("_Core", covariant=True)


class _Handle(Protocol[_Core]):
    @property
    def _core(self) -> _Core: ...


def core(handle: _Handle[_Core]) -> _Core:
    """The workings that a public object keeps in its `_core`."""
    return handle._core  # noqa: SLF001
