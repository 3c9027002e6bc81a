"""The whole dashboard: which view suits what it is given, the page around that, and its server."""

import asyncio
import errno
import logging
import os
import secrets
import signal
import sys
import threading
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.resources import files
from typing import Any, cast
from urllib.parse import urlsplit

import panel as pn
import xarray as xr
from bokeh.models import CustomJS
from bokeh.server.auth_provider import AuthProvider
from panel.io.server import get_server
from tornado.web import Finish
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.store import stored
from localcov.io.tables.reading import is_table
from localcov.metadata import keys
from localcov.methods import METHODS
from localcov.presentation.words import heading_of, picked, printable
from localcov.rasters.overlap import RasterJob
from localcov.view import opening
from localcov.view.dashboard import html
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.features import Features, Series
from localcov.view.dashboard.launcher import RUNS, Launcher
from localcov.view.dashboard.page import Page, explain, gathered
from localcov.view.dashboard.runs import Watch
from localcov.view.opening import Options, growing, is_path, scene_at, scene_of
from localcov.view.scene import Scene, views_of

#: Makes the parts of one page.
Body = Callable[[Page], list[Any]]
Hosts = str | Sequence[str]
LOOPBACK = "127.0.0.1"
#: A lazy result of a larger input is not computed whole, but `_LAZY_SIDE`² pixels at a time.
_MOST_LAZY_PIXELS, _LAZY_SIDE = 4096**2, 1400
#: The height of a line of news above the maps, in pixels.
_LINE = 30


class Dashboard(pn.viewable.Viewer):
    """It shows itself in a notebook, and `show` serves it. Each page has a view of its own."""

    def __init__(self, given: Any, source: Any = None, storage_options: Options = None) -> None:
        super().__init__()
        self._given = _anchored(given), _anchored(source), storage_options
        _open(*self._given)  # What cannot be shown is refused now, and not on the page.

    def __panel__(self) -> pn.viewable.Viewable:
        page, arrival = Page(), html.Arrival(height=0, margin=0)
        holder = pn.Column(self._view(page), sizing_mode="stretch_width")

        def renew(event: Any) -> None:
            """A reloaded notebook shows the output as it first was, so it gets a new page."""
            nonlocal page
            if event.new > max(event.old, arrival.first_asked):
                page.close()
                holder[:] = [self._view(page := Page(run=page.run))]

        arrival.param.watch(renew, "drawn")
        return pn.Column(arrival, holder, sizing_mode="stretch_width")

    def _view(self, page: Page) -> pn.viewable.Viewable:
        (title, line), parts, advice = ("localcov", ""), [], list[str]()
        try:
            with gathered(advice, again=True):
                (title, line), body = _open(*self._given)
            parts = body(page)
        except Exception as error:  # Or Panel would put a traceback on the page.
            page.complain(explain(error))
        if page.document:
            page.document.title = title
        heading = html.side_by_side(html.tag("title", title), html.tag("note", line))
        warned = html.pane(html.advice(advice), visible=bool(advice))
        parts = [html.pane(heading, margin=(6, 14, 0, 14)), warned, page.problem, *parts]
        height = {"min-height": "100vh"} if page.document else {}
        return pn.Column(*parts, sizing_mode="stretch_width", styles=html.PAGE | height)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        # Each output brings its scripts along, for a page that was reloaded since the last one.
        # Panel's look at the browser would fetch style sheets from the web.
        pn.extension(inline=True, browser_info=False)
        return super()._repr_mimebundle_(include, exclude)

    def show(  # type: ignore[override]
        self, port: int = 0, *, open: bool = True, private: bool = False, allow_host: Hosts = ()
    ) -> None:
        """Serve on this machine's loopback address until interrupted. Port 0 is any free one.

        Without the token in the printed address a page can only look, and if ``private`` not even
        that. ``allow_host`` names the hosts of proxies, through which it may be reached too.
        """
        port = checks.whole("port", port, 0, 65535)
        with suppress(RuntimeError):  # Which says that no loop is running.
            asyncio.get_running_loop()
            raise LocalcovError("in a notebook the dashboard shows itself: leave out .show()")
        for name in ("tornado.access", "bokeh.server.util"):  # The second warns of open origins.
            logging.getLogger(name).setLevel(logging.ERROR)
        try:
            with suppress(KeyboardInterrupt):
                asyncio.run(_serve(self._view, port, open, _Gate(private, allow_host)))
        finally:
            for run in (run for run in RUNS if run.thread.is_alive()):
                run.cancelled.set()
                run.thread.join(10)
                remedy = f" Finish {run.order.out} with --resume." * bool(run.progress.total)
                print(f"Stopped the run.{remedy}", file=sys.stderr)


def _anchored(given: Any) -> Any:
    """A path that stays right when a notebook changes its folder."""
    return os.path.abspath(given) if is_path(given) and os.path.exists(given) else given


def _open(given: Any, source: Any, options: Options) -> tuple[tuple[str, str], Body]:
    """The heading and the body for what is there now. Each page looks anew."""
    path = os.fspath(given).rstrip("/") if is_path(given) else ""
    result, final = opening.open_result(given, options), path.removesuffix(stored.PARTIAL)
    unfinished = final and growing(final, options)
    if unfinished and (result is None or unfinished == path):
        scene = scene_at(unfinished, source, options)
        return heading_of(scene.result), partial(_watching, final, scene.source, options)
    if result is None or (source is None and _is_field(result)):
        return _open_raster(given, source, options)
    if opening.kind_of(result) != "grid":
        check = opening.replacement_check(result, path, options)
        return heading_of(result), partial(_charting, result, check)
    scene = scene_of(result, source, path, options)
    if (job := RasterJob.behind(result)) and job.inputs[0].size > _MOST_LAZY_PIXELS:
        return heading_of(result), partial(_previewing, scene)
    return heading_of(result), lambda page: Explorer(page, scene).view


def _is_field(result: xr.Dataset) -> bool:
    """Whether it is a simulated raster, which is there to try the estimators on."""
    is_simulated = result.attrs.get(keys.ESTIMATOR) == "simulate"
    return is_simulated and any(variable.ndim > 1 for variable in result.values())


def _open_raster(given: Any, source: Any, options: Options) -> tuple[tuple[str, str], Body]:
    shown = folder_at(given) if is_path(given) else "this"
    if is_table(given) and (isinstance(shown, str) or shown.is_file()):
        *others, last = (method.name for method in METHODS if method.columns)
        remedy = f"run {', '.join(others)} or {last} on it first"
        raise LocalcovError(f"{shown} is a table that holds no result to draw: {remedy}")
    if source is not None:
        raise LocalcovError(f"{shown} is not a result, so it has no source: leave that out")
    scene = scene_of(None, given, options=options)
    raster = cast(xr.DataArray, scene.source)
    name = os.path.basename(raster.encoding.get(keys.INPUT, "")) or raster.name or "A raster"
    shape = " × ".join(f"{n:,}" for n in raster.shape)
    line = " · ".join([f"{shape} pixels", *picked(raster, raster.encoding.get(keys.READ, {}))])
    return (printable(name, 80), line), lambda page: Launcher(page, scene, options).view


def _previewing(scene: Scene, page: Page) -> list[Any]:
    assert scene.inputs is not None
    start = scene.inputs.frame.limited(scene.frame.box, _LAZY_SIDE)
    explorer = Explorer(page, scene.previewing(scene.result, _LAZY_SIDE), start, _LINE)
    note = "This result is lazy, so only a part is computed at a time. Write it to see the whole."
    return [html.pane(html.status(note), margin=(4, 14)), *explorer.view]


def _watching(path: str, source: Any, options: Options, page: Page) -> list[Any]:
    scene = replace(scene_at(growing(path, options) or path, source, options), is_settled=False)
    explorer, line = Explorer(page, scene, above=_LINE), html.pane(margin=(4, 14))

    def told(watch: Watch) -> None:
        complete, done, total = watch.status
        if watch.is_over:
            line.object = html.status("The run is complete.")
        elif watch.problem:
            line.object = html.tag("problem", watch.problem)
        elif complete:
            line.object = html.status("All is computed, and only the export is left.")
        elif total:
            news = f"Filling in: {done:,} of {total:,} chunks."
            line.object = html.live(html.status(news, done / total))

    Watch(explorer, path, options, told)
    return [line, *explorer.view]


def _charting(result: xr.Dataset, check: Callable[[], None], page: Page) -> list[Any]:
    page.check = check
    return (Features if views_of(result).rows in result.dims else Series)(page, result).view


class _Gate(AuthProvider):
    """Turns away requests for other hosts, as a web page makes that points its name at us.

    The port is not checked, since a forwarded one has another number.
    """

    login_url = "/"

    def __init__(self, private: bool, hosts: Hosts) -> None:
        hosts = [hosts] if isinstance(hosts, str) else hosts
        self.token, self.private = secrets.token_urlsafe(24), private
        proxies = filter(None, (_host(f"//{host}") for host in hosts))
        self.hosts = {"localhost", LOOPBACK, "::1", *proxies}
        super().__init__()

    def is_token(self, given: Sequence[bytes]) -> bool:
        return any(secrets.compare_digest(one, self.token.encode()) for one in given)

    async def get_user_async(self, handler: Any) -> str:  # type: ignore[override]
        request = handler.request
        names = f"//{request.host}", request.headers.get("Origin", "//localhost")
        # A socket needs the signed session that only an admitted page holds.
        needs_token = self.private and not isinstance(handler, WebSocketHandler)
        if any(_host(name) not in self.hosts for name in names):
            line = "Open the dashboard as localhost, or name this host with --allow-host."
        elif needs_token and not self.is_token(request.arguments.get("token", ())):
            line = "This dashboard is private: open the whole address that it printed."
        else:
            return "visitor"
        handler.set_status(403)
        handler.set_header("Content-Type", "text/plain")
        raise Finish(line)


def _host(url: str) -> str | None:
    with suppress(ValueError):
        return urlsplit(url).hostname
    return None


def _unless_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report a fault, but not that a page was left while a picture was on its way to it."""
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


async def _serve(view: Callable[[Page], Any], port: int, open_browser: bool, gate: _Gate) -> None:
    def visited() -> Any:
        """Were the page returned, Panel would put a title of its own in place of the page's."""
        trusted = gate.is_token(pn.state.session_args.get("token", ()))
        if trusted or not gate.private:
            document = view(Page(trusted)).server_doc(pn.state.curdoc, location=False)
            document.template = files(__package__).joinpath("served.html").read_text()
            document.js_on_event("connection_lost", CustomJS(code="window.tellOfLoss()"))

    on_interrupt = signal.getsignal(signal.SIGINT)
    guards: Any = dict(auth_provider=gate, sign_sessions=True, secret_key=secrets.token_bytes())
    origins = ["*"]  # The gate checks them.
    try:
        server = get_server(visited, port, LOOPBACK, origins, location=False, **guards)
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else "cannot be opened"
        raise LocalcovError(f"port {port} {cause}: give another --port") from None
    with suppress(ValueError):  # Which says that this is not the main thread.
        signal.signal(signal.SIGINT, on_interrupt)  # Panel's own ends in a traceback.
    asyncio.get_running_loop().set_exception_handler(_unless_closed)
    server.start()
    url = f"http://{LOOPBACK}:{server.port}/?token={gate.token}"
    print(f"The dashboard is at {url}  (Ctrl-C stops it)", file=sys.stderr, flush=True)
    if open_browser:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
    await asyncio.Event().wait()
