"""Progress, with the time that is left."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from localcov.numerics.notice import is_watched

#: Work that ends within this many seconds shows no progress.
DELAY = 1.5
#: Whether to show the opening of many files. None shows it to a person, but not in a log.
shows_opening: bool | None = None

_Item = TypeVar("_Item")


class Progress(NamedTuple):
    """How many chunks are done of their total, and the seconds left once those are known."""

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


@contextmanager
def reporting(
    progress: bool | Callable[[Progress], object], what: str = "chunks"
) -> Iterator[Callable[[Progress], object]]:
    """The function that a ``progress`` argument asks for: the caller's own, a display, or none.

    The display is on standard error: a bar in a terminal or a notebook, and lines in a log.
    """
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda _: None
    elif is_watched():
        with _bar(what) as show:
            yield show
    else:
        yield _log_lines(what)


def _in_words(progress: Progress, what: str) -> str:
    done, total, left = progress
    line = f"{done * 100 // total:3d}%  {done:,} of {total:,} {what}"
    if done == total:
        return f"{line}, finishing"
    return line if left is None else f"{line}, about {duration(left)} left"


@contextmanager
def _bar(what: str) -> Iterator[Callable[[Progress], None]]:
    """A bar that appears after the delay, and is redrawn up to five times a second."""
    import rich.progress
    from rich.console import Console

    # A notebook gets plain text that is redrawn, as rich's own display there needs ipywidgets.
    no_color = None if sys.stderr.isatty() else True
    console = Console(stderr=True, force_terminal=True, force_jupyter=False, no_color=no_color)
    bar = rich.progress.Progress(
        rich.progress.BarColumn(24),
        "{task.description:<54}",
        console=console,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    task, due = bar.add_task(""), time.monotonic() + DELAY

    def show(progress: Progress) -> None:
        nonlocal due
        if progress.total and time.monotonic() >= due:
            words = _in_words(progress, what)
            bar.update(task, description=words, completed=progress.done, total=progress.total)
            bar.start()
            bar.refresh()
            due = time.monotonic() + 0.2

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


def _log_lines(what: str) -> Callable[[Progress], None]:
    """A function that prints a line after the delay, and then every 5 seconds to 5 minutes."""
    start = time.monotonic()
    due = start + DELAY

    def show(progress: Progress) -> None:
        nonlocal due
        now = time.monotonic()
        if progress.total and progress.seconds_left is not None and now >= due:
            print(_in_words(progress, what), file=sys.stderr, flush=True)
            due = now + min(max((now - start) / 4, 5), 300)

    return show


def counting(hook: Callable[[Progress], object]) -> Callable[[int, int], None]:
    """Wrap ``hook`` as a function of the pieces done and their total, adding the time left."""
    start = time.monotonic()

    def count(done: int, total: int) -> None:
        hook(Progress(done, total, (time.monotonic() - start) * (total - done) / done))

    return count


def opening(files: Iterable[_Item], total: int) -> list[_Item]:
    """Run through ``files``, each of which is opened as its turn comes, and show the progress."""
    found, wanted = [], is_watched() if shows_opening is None else shows_opening
    with reporting(wanted and total >= 20, "files opened") as hook:
        count = counting(hook)
        for file in files:
            found.append(file)
            count(len(found), total)
    return found
