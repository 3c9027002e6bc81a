"""Serve a page to this machine alone, and let only the holder of a token write from it."""

import asyncio
import errno
import logging
import secrets
import signal
import sys
import threading
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

import panel as pn
from bokeh.models import CustomJS
from bokeh.server.auth_provider import AuthProvider
from panel.io.server import get_server
from tornado.web import Finish
from tornado.websocket import WebSocketClosedError, WebSocketHandler

from localcov import checks
from localcov.errors import LocalcovError

LOOPBACK = "127.0.0.1"
#: Makes a page, given whether its visitor may write.
Maker = Callable[[bool], Any]
Hosts = str | Sequence[str]


class Gate(AuthProvider):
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


def serve(page: Maker, port: int, open_browser: bool, gate: Gate) -> None:
    """Serve what ``page`` makes, anew for each visit, until interrupted."""
    port = checks.whole("port", port, 0, 65535)
    with suppress(RuntimeError):  # Which says that no loop is running.
        asyncio.get_running_loop()
        raise LocalcovError("in a notebook the dashboard shows itself: leave out .show()")
    for name in ("tornado.access", "bokeh.server.util"):  # The second would warn of the * below.
        logging.getLogger(name).setLevel(logging.ERROR)
    with suppress(KeyboardInterrupt):
        asyncio.run(_serve(page, port, open_browser, gate))


def _unless_closed(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Report a fault, but not that a page was left while a picture was on its way to it."""
    if not isinstance(context.get("exception"), WebSocketClosedError):
        loop.default_exception_handler(context)


async def _serve(page: Maker, port: int, open_browser: bool, gate: Gate) -> None:
    def visited() -> Any:
        """Were the page returned, Panel would put a title of its own in place of the page's."""
        trusted = gate.is_token(pn.state.session_args.get("token", ()))
        if trusted or not gate.private:
            document = page(trusted).server_doc(pn.state.curdoc, location=False)
            document.template = files(__package__).joinpath("served.html").read_text()
            document.js_on_event("connection_lost", CustomJS(code="window.tellOfLoss()"))

    on_interrupt = signal.getsignal(signal.SIGINT)
    signing: Any = {"sign_sessions": True, "secret_key": secrets.token_hex().encode()}
    origins = ["*"]  # The gate checks them.
    try:
        server = get_server(
            visited, port, LOOPBACK, origins, location=False, auth_provider=gate, **signing
        )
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
