"""The one line that explains why a first run is slow."""

import sys
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache

LINE = "Compiling for first use. Later runs start at once."
AFTERWARDS = "Part of this time went on compiling for first use. Later runs start at once."


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook, and not a log."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


@cache
def show_once() -> None:
    print(LINE, file=sys.stderr, flush=True)


def _show_if_watched() -> None:
    if is_watched():
        show_once()


#: Called whenever this process, or a worker of its run, begins to compile a kernel.
on_compiling: Callable[[], object] = _show_if_watched
#: Within a task on a dask worker, it takes the place of `on_compiling`, and tells the client.
RELAY: ContextVar[Callable[[], object]] = ContextVar("relay")
