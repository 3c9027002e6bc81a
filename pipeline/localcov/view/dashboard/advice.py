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
        is_ours = lines is not None and issubclass(category, LocalcovWarning)
        if lines is not None and is_ours and str(message) not in lines:
            lines.append(str(message))
        if not (is_ours and _thread.again):
            self.shown(message, category, *place, **more)


@contextmanager
def gathered(lines: list[str], *, again: bool = False) -> Iterator[list[str]]:
    """Add this thread's warnings to ``lines``. `catch_warnings` would take those of all.

    With ``again``, those that were given before are gathered too, and the terminal is spared them.
    """
    if again:
        with warnings.catch_warnings():  # This makes Python forget which it has shown.
            pass
    if not isinstance(warnings.showwarning, _Relay):
        warnings.showwarning = _Relay(warnings.showwarning)
    before = getattr(_thread, "lines", None), getattr(_thread, "again", False)
    _thread.lines, _thread.again = lines, again
    try:
        yield lines
    finally:
        _thread.lines, _thread.again = before
