"""What localcov raises and warns with."""

import inspect
import warnings


class LocalcovError(ValueError):
    """Bad input. The message is one line that names the cause and the remedy."""


class LocalcovWarning(UserWarning):
    """Something about the data that the user should know; the work goes on."""


def warn(message: str) -> None:
    """Give a `LocalcovWarning`, which points at the nearest line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("localcov."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LocalcovWarning, stacklevel=level)
