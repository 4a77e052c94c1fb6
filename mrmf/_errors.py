"""The package's warning class, and the one way to raise it."""

import sys
import warnings
from types import FrameType


class MRMFWarning(UserWarning):
    """A result was returned, but there is reason to doubt it."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__package__") == __package__:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MRMFWarning, stacklevel=level)
