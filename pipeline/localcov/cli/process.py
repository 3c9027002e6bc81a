"""What the command does because the process is its own, and that a library must not."""

import gc
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from localcov.numerics import notice


def freeze_imports() -> None:
    """Keep the garbage collector from going over the objects that importing leaves."""
    modules = 0

    def freeze(phase: str = "start", _: Any = None) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) != modules:
            modules = len(sys.modules)
            gc.freeze()

    freeze()
    gc.callbacks.append(freeze)


def with_compile_notice(run: Callable[[], int], quiet: bool) -> int:
    """Call ``run`` for its exit status, and say so if it has to compile.

    A person who waits is told at once. A log is told after success, so that a failure leaves just
    its one line there.
    """
    compiled: list[bool] = []
    if quiet or not notice.is_watched():
        notice.on_compiling = lambda: compiled.append(True)
    status = run()
    if compiled and not quiet and not status:
        print(notice.AFTERWARDS, file=sys.stderr)
    return status


def exit_soon(status: int, seconds: float = 3) -> None:
    """Bound the time that Python waits, as it exits, for threads that are deep in a slow chunk."""
    timer = threading.Timer(seconds, os._exit, [status])
    timer.daemon = True
    timer.start()
