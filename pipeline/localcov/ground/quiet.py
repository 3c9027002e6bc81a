"""Hide a library's needless warnings in code that runs on several threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

_FILTERS = threading.RLock()


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """`warnings.catch_warnings` for one thread at a time. The body must not wait for dask.

    The filters belong to the process. Threads that restore them out of turn show the hidden
    warning, or leave it hidden for good. That holds for a library's own use inside the body too.
    """
    with _FILTERS, warnings.catch_warnings(action="ignore", category=category):
        yield
