"""One open copy of the dashboard: slow work goes to threads, and its outcome back to the page.

Errors and warnings are outcomes too, and are told on the page.
"""

import asyncio
import logging
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

import panel as pn
from panel.io.state import set_curdoc

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.view.dashboard import html

T = TypeVar("T")
Change = Callable[[], Any]
Failed = Callable[[str], object] | None
#: Its ``gathering`` is what `gathered` was given in this thread.
_thread = threading.local()


class Page:
    """Runs work off the event loop. With no loop, as in a script, all is done on the spot."""

    def __init__(self, may_write: bool = True, run: Any = None) -> None:
        #: ``run`` is the last that this page followed, or that the page it replaces did.
        self.may_write, self.run = may_write, run
        #: For each topic, the only work that may still be shown, and the lock of that under way.
        self._newest: dict[str, object] = {}
        self._locks = defaultdict[str, threading.Lock](threading.Lock)
        #: A browser loses some of the changes that reach it while it first draws the page.
        self._drawn = threading.Event()
        #: Panes of plain Bokeh figures, whose changes a notebook has to be told of.
        self.figures: list[pn.pane.Bokeh] = []
        self.problem = html.pane(visible=False)
        #: Raises if the result on show has been replaced.
        self.check: Callable[[], None] = lambda: None
        document = pn.state.curdoc
        #: None in a notebook or a script.
        self.document: Any = document if document and document.session_context else None
        if self.document:
            self.document.on_session_destroyed(lambda _: self.close())
            self.document.on_event("document_ready", lambda _: self._drawn.set())
        else:
            self._drawn.set()

    def close(self) -> None:
        self._newest.clear()
        self._drawn.set()

    def is_idle(self, topic: str) -> bool:
        return not self._locks[topic].locked()

    def later(
        self, topic: str, work: Callable[[], T], show: Callable[[T], object], failed: Failed = None
    ) -> None:
        """Call ``show(work())``. Newer work on the same ``topic`` takes the place of older."""
        send, lock = self.way_back(), self._locks[topic]

        def outcome() -> Change:
            try:
                return partial(self.guarded(show), work())
            except Exception as error:
                return partial(self.guarded(failed or self.complain), explain(error))

        def task() -> None:
            with lock:
                change = outcome() if self._newest.get(topic) is task else None
                self._drawn.wait()
                if send and change and self._newest.get(topic) is task:
                    send(change)

        self._newest[topic] = task
        if send:
            threading.Thread(target=task, daemon=True).start()
        else:
            outcome()()

    def read(self, topic: str, work: Callable[[], T], *then: Any) -> None:
        """As `later`, for work that reads the result. None of a replaced result is ever shown."""

        def checked() -> T:
            self.check()
            found = work()
            self.check()
            return found

        self.later(topic, checked, *then)

    def guarded(self, callback: Callable[..., object]) -> Callable[..., None]:
        """``callback``, with any exception told on the page. Panel would only log it."""

        def call(*arguments: Any) -> None:
            try:
                callback(*arguments)
            except Exception as error:
                self.complain(explain(error))

        return call

    def drop(self, topic: str) -> None:
        """Show nothing of the work on ``topic`` that is under way."""
        self._newest.pop(topic, None)

    def complain(self, message: str) -> None:
        """Show one line about what went wrong; an empty one clears it."""
        self.problem.param.update(object=html.tag("problem", message), visible=bool(message))

    def way_back(self) -> Callable[[Change], object] | None:
        """How another thread can have a change made on this page, if a browser is there for it."""
        if document := self.document:
            return lambda change: document.add_next_tick_callback(partial(self._serve, change))
        with suppress(RuntimeError):  # Which says that no loop is running.
            loop = asyncio.get_running_loop()
            return lambda change: loop.call_soon_threadsafe(self._push, change)
        return None

    def _serve(self, change: Change) -> None:
        with set_curdoc(self.document):
            change()

    def _push(self, change: Change) -> None:
        change()
        pn.io.push_notebook(*self.figures)


def explain(error: BaseException) -> str:
    """One line for the page. What nobody foresaw is also logged in full."""
    if isinstance(error, LocalcovError | OSError):
        return str(error)
    logging.getLogger(__name__).error("the dashboard failed", exc_info=error)
    return f"{type(error).__name__}: {error}"


def _relay(shown: Any, message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
    """Takes the place of `warnings.showwarning`, which was ``shown``."""
    lines, again = getattr(_thread, "gathering", (None, False))
    if lines is not None and issubclass(category, LocalcovWarning):
        if str(message) not in lines:
            lines.append(str(message))
        if again:
            return
    shown(message, category, *place, **more)


@contextmanager
def gathered(lines: list[str], *, again: bool = False) -> Iterator[None]:
    """Add this thread's warnings to ``lines``. `catch_warnings` would take those of all.

    With ``again``, those that were given before are gathered too, and the terminal is spared them.
    """
    if again:
        with warnings.catch_warnings():  # This makes Python forget which it has shown.
            pass
    if getattr(warnings.showwarning, "func", None) is not _relay:
        warnings.showwarning = partial(_relay, warnings.showwarning)
    before, _thread.gathering = getattr(_thread, "gathering", (None, False)), (lines, again)
    try:
        yield
    finally:
        _thread.gathering = before
