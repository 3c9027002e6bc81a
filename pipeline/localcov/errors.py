"""What localcov raises and warns with, and how it hides other libraries' needless warnings."""

import inspect
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_FILTERS = threading.RLock()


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


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """`warnings.catch_warnings` for one thread at a time. The body must not wait for dask.

    The filters belong to the process. Threads that restore them out of turn show the hidden
    warning, or leave it hidden for good. That holds for a library's own use inside the body too.
    """
    with _FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield
