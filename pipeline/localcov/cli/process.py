"""What the command does because the process is its own, and that a library must not."""

import gc
import sys
from collections.abc import Callable
from typing import Any

from localcov.numerics import notice


def spare_the_collector() -> None:
    """Keep the garbage collector from going over all that importing and compiling leave."""
    modules = 0

    def set_aside(phase: str = "start", _: Any = None) -> None:
        nonlocal modules
        # So many new objects pile up only while the compiler holds the collector off.
        if phase == "start" and (len(sys.modules) != modules or gc.get_count()[0] > 100_000):
            modules = len(sys.modules)
            gc.freeze()

    set_aside()
    gc.callbacks.append(set_aside)


def telling_of_compiling(run: Callable[[], int], quiet: bool) -> int:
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
