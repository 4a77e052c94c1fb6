"""The package's warning class, and the one way to raise it."""

import inspect
import warnings


class MRMFWarning(UserWarning):
    """A result was returned, but there is reason to doubt it."""


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__package__")).partition(".")[0] == "mrmf":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MRMFWarning, stacklevel=level)
