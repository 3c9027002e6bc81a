"""Serve a page to this machine alone."""

import asyncio
import errno
import logging
import signal
import socket
import sys
import threading
import webbrowser
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from panel.io.server import get_server

from localcov import checks
from localcov.errors import LocalcovError

LOOPBACK = "127.0.0.1"


def serve(page: Callable[[], Any], title: str, port: int, open_browser: bool) -> None:
    """Serve what ``page`` makes, anew for each visit, until interrupted."""
    port = checks.whole("port", port, 0, 65535)
    with suppress(RuntimeError):  # Which says that no loop is running.
        asyncio.get_running_loop()
        raise LocalcovError("in a notebook the dashboard shows itself: leave out .show()")
    logging.getLogger("tornado.access").setLevel(logging.ERROR)
    with suppress(KeyboardInterrupt):
        asyncio.run(_serve(page, title, port, open_browser))


async def _serve(page: Callable[[], Any], title: str, port: int, open_browser: bool) -> None:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        port = port or _free_port()
        # Only pages from this address may connect, whichever name the browser knows it by.
        origins = [f"{host}:{port}" for host in ("localhost", LOOPBACK)]
        server = get_server(lambda: page(), port, LOOPBACK, origins, title=title, location=False)
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else "cannot be opened"
        raise LocalcovError(f"port {port} {cause}: give another --port") from None
    with suppress(ValueError):  # Which says that this is not the main thread.
        signal.signal(signal.SIGINT, on_interrupt)  # Panel's own ends in a traceback.
    server.start()
    url = f"http://{LOOPBACK}:{server.port}/"
    print(f"The dashboard is at {url}  (Ctrl-C stops it)", file=sys.stderr, flush=True)
    if open_browser:
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
    await asyncio.Event().wait()


def _free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as probe:
        return int(probe.getsockname()[1])
