"""Progress, with the time that is left."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from localcov.numerics.notice import is_watched

#: Work that ends within this many seconds shows no progress.
DELAY = 1.5
#: Whether to show the opening of many files. None shows it to a person, but not in a log.
shows_opening: bool | None = None

_Item = TypeVar("_Item")
Hook = Callable[["Progress"], object]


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
def reporting(progress: bool | Hook, what: str = "chunks") -> Iterator[Hook]:
    """The function that a ``progress`` argument asks for: the caller's own, a display, or none.

    The display is on standard error, and begins after `DELAY`. In a terminal or a notebook it is a
    bar, drawn five times a second. In a log it is a line every 5 seconds to 5 minutes.
    """
    if callable(progress) or not progress:
        yield progress if callable(progress) else lambda _: None
        return
    bar, start = _bar() if is_watched() else None, time.monotonic()
    due = start + DELAY

    def show(state: Progress) -> None:
        nonlocal due
        if not state.total or (now := time.monotonic()) < due:
            return
        words = _in_words(state, what)
        if bar:
            bar.update(bar.task_ids[0], description=words, completed=state.done, total=state.total)
            bar.start()
            bar.refresh()
            due = time.monotonic() + 0.2
        elif state.seconds_left is not None:
            print(words, file=sys.stderr, flush=True)
            due = now + min(max((now - start) / 4, 5), 300)

    try:
        yield show
    finally:
        if bar and bar.live.is_started:
            bar.stop()


def _in_words(progress: Progress, what: str) -> str:
    done, total, left = progress
    line = f"{done * 100 // total:3d}%  {done:,} of {total:,} {what}"
    if done == total:
        return f"{line}, finishing"
    return line if left is None else f"{line}, about {duration(left)} left"


def _bar() -> Any:
    """A bar with one task, which is not drawn yet."""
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
    bar.add_task("")
    return bar


def counting(hook: Hook) -> Callable[[int, int], None]:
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
