"""Progress, with the time that is left."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Progress(NamedTuple):
    """How many chunks are stored, and a guess at the rest once there is something to go by."""

    done: int
    total: int
    seconds_left: float | None


def duration(seconds: float) -> str:
    """A time in the unit that a person would use."""
    if seconds < 90:
        return f"{seconds:.1f} s" if seconds < 9.95 else f"{seconds:.0f} s"
    if seconds < 90 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h" if seconds < 48 * 3600 else f"{seconds / 86400:,.1f} days"


class Bar:
    """Shows progress on standard error: one line that is redrawn, or in a log a line at times."""

    #: Work that ends sooner shows nothing.
    DELAY = 1.5
    WIDTH = 24

    def __init__(self) -> None:
        self._live = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._start = time.monotonic()
        self._next = self._start + self.DELAY
        self._drawn = 0

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if now < self._next or not progress.total:
            return
        done, total, left = progress
        line = f"{done * 100 // total:3d}%  {done:,} of {total:,} chunks"
        if done == total:
            line += ", finishing"
        elif left is not None:
            line += f", about {duration(left)} left"
        if self._live:
            full = self.WIDTH * done // total
            line = f"[{'#' * full}{'.' * (self.WIDTH - full)}] {line}"
            print(f"\r{line:<{self._drawn}}", end="", file=sys.stderr, flush=True)
            self._drawn, self._next = len(line), now + 0.2
        elif left is not None:
            print(line, file=sys.stderr, flush=True)
            self._next = now + min(max((now - self._start) / 4, 5), 300)

    def close(self) -> None:
        if self._drawn:
            print(f"\r{'':<{self._drawn}}\r", end="", file=sys.stderr, flush=True)
            self._drawn = 0


@contextmanager
def reporting(
    progress: bool | Callable[[Progress], object],
) -> Iterator[Callable[[Progress], object]]:
    """What a ``progress`` argument stands for: the caller's function, a bar, or nothing."""
    bar = Bar()
    try:
        yield progress if callable(progress) else bar if progress else lambda _: None
    finally:
        bar.close()


def counting(hook: Callable[[Progress], object]) -> Callable[[int, int], None]:
    """A function of the pieces done and their total, which tells ``hook`` the time left too."""
    start = time.monotonic()

    def count(done: int, total: int) -> None:
        hook(Progress(done, total, (time.monotonic() - start) * (total - done) / done))

    return count
