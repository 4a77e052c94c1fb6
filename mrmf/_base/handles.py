"""The one door from a public object to its workings.

Whatever a public class offers without an underscore is promised for good. So such a class is only a
handle, and keeps what other subpackages need of it in a `_core` that has an interface of its own.
"""

from typing import Protocol, TypeVar

_Core = TypeVar("_Core", covariant=True)


class _Handle(Protocol[_Core]):
    @property
    def _core(self) -> _Core: ...


def core(handle: _Handle[_Core]) -> _Core:
    return handle._core  # noqa: SLF001
