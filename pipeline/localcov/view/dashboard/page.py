"""One open copy of the dashboard: slow work goes to threads, and its outcome back to the page."""

import asyncio
import logging
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import panel as pn
from panel.io.state import set_curdoc

from localcov.errors import LocalcovError
from localcov.view.dashboard import html

T = TypeVar("T")
Change = Callable[[], Any]
_log = logging.getLogger(__name__)


class Page:
    """Runs work off the event loop. With no loop, as in a script, all is done on the spot."""

    def __init__(self, may_write: bool = True) -> None:
        self.may_write = may_write
        self._waiting: dict[str, Change] = {}
        self._busy: set[str] = set()
        self._lock = threading.Lock()
        self._closed = False
        #: A browser loses some of the changes that reach it while it first draws the page.
        self._drawn = threading.Event()
        #: Panes of plain Bokeh figures, whose changes a notebook has to be told of.
        self.figures: list[pn.pane.Bokeh] = []
        self.problem = html.pane(visible=False)
        #: Raises if the result on show has been replaced.
        self.check: Callable[[], None] = lambda: None
        self.is_served = bool(document := _served_document())
        if document:
            document.on_session_destroyed(lambda _: self._close())
            document.on_event("document_ready", lambda _: self._drawn.set())
        else:
            self._drawn.set()

    def _close(self) -> None:
        self._closed = True
        self._drawn.set()

    @property
    def live(self) -> bool:
        """Whether a browser is there to be updated later."""
        return self._way_back() is not None

    def name(self, title: str) -> None:
        """Give the browser's tab a title, unless it is a notebook's."""
        if document := _served_document():
            document.title = title

    def is_idle(self, topic: str) -> bool:
        return topic not in self._busy

    def later(
        self,
        topic: str,
        work: Callable[[], T],
        show: Callable[[T], object],
        failed: Callable[[str], object] | None = None,
    ) -> None:
        """Call ``show(work())``. Newer work on the same ``topic`` takes the place of older."""
        send = self._way_back()

        def task() -> None:
            try:
                outcome: Change = partial(self.guarded(show), work())
            except Exception as error:
                outcome = partial(self.guarded(failed or self.complain), explain(error))
            self._drawn.wait()
            if send is None:
                outcome()
            elif topic not in self._waiting and not self._closed:
                send(outcome)

        if send is None:
            task()
            return
        with self._lock:
            self._waiting[topic] = task
            if topic not in self._busy:
                self._busy.add(topic)
                threading.Thread(target=self._drain, args=(topic,), daemon=True).start()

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
        self.later(topic, lambda: None, lambda _: None)

    def complain(self, message: str) -> None:
        """Show one line about what went wrong; an empty one clears it."""
        self.problem.param.update(object=html.tag("problem", message), visible=bool(message))

    def _drain(self, topic: str) -> None:
        while True:
            with self._lock:
                task = self._waiting.pop(topic, None)
                if task is None:
                    self._busy.discard(topic)
                    return
            task()

    def _way_back(self) -> Callable[[Change], object] | None:
        """How another thread can have a change made on this page."""
        if document := _served_document():
            return lambda change: document.add_next_tick_callback(partial(_serve, document, change))
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            return None
        return lambda change: loop.call_soon_threadsafe(self._push, change)

    def _push(self, change: Change) -> None:
        change()
        pn.io.push_notebook(*self.figures)


def explain(error: BaseException) -> str:
    """One line for the page. What nobody foresaw is also logged in full."""
    if isinstance(error, LocalcovError | OSError):
        return str(error)
    _log.error("the dashboard failed", exc_info=error)
    return f"{type(error).__name__}: {error}"


def _served_document() -> Any:
    document = pn.state.curdoc
    return document if document and document.session_context else None


def _serve(document: Any, change: Change) -> None:
    with set_curdoc(document):
        change()
