"""Bring localcov's warnings to the page of the thread that met them, as well as to the terminal."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from localcov.errors import LocalcovWarning

_thread = threading.local()


@dataclass
class _Relay:
    shown: Any

    def __call__(self, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        lines = getattr(_thread, "lines", None)
        if (
            lines is not None
            and issubclass(category, LocalcovWarning)
            and str(message) not in lines
        ):
            lines.append(str(message))
        self.shown(message, category, *place, **more)


@contextmanager
def gathered(lines: list[str]) -> Iterator[list[str]]:
    """Add this thread's warnings to ``lines``. `catch_warnings` would take those of all."""
    if not isinstance(warnings.showwarning, _Relay):
        warnings.showwarning = _Relay(warnings.showwarning)
    before, _thread.lines = getattr(_thread, "lines", None), lines
    try:
        yield lines
    finally:
        _thread.lines = before
