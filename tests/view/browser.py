"""Serve a dashboard by its command, and drive it in Chromium as a user would."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
from playwright.sync_api import sync_playwright

CHROMIUM = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
#: Seconds. A first fit compiles, perhaps on a busy machine.
PATIENCE = float(os.environ.get("LOCALCOV_PATIENCE", 300))

_OFFLINE = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
_MODEL = """
(name) => window.Bokeh?.documents?.flatMap(d => [...d.all_models]).findLast(
  m => !m.properties.name?.is_unset && m.name == name)
"""


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_OFFLINE)
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def running(arguments, pattern, folder=None, environment=None):
    """A Python process, and the address that it prints. Its output is ``process.said()``."""
    with tempfile.TemporaryDirectory() as scratch, open(Path(scratch, "log"), "w") as log:
        command = [sys.executable, "-m", *map(str, arguments)]
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=environment,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        process.said = Path(log.name).read_text
        try:
            deadline = time.monotonic() + PATIENCE
            while not (found := re.search(pattern, process.said())):
                assert process.poll() is None, process.said()
                assert time.monotonic() < deadline, process.said()
                time.sleep(0.02)
            yield process, found.group(0)
        finally:
            process.terminate()
            try:
                process.wait(30)
            except subprocess.TimeoutExpired:
                process.kill()


def served(*arguments, folder=None):
    return running(
        ["localcov", "dashboard", *arguments], r"http://127\.0\.0\.1:\d+/\S+(?= )", folder
    )


@contextmanager
def visit(browser, *arguments, folder=None):
    with served(*arguments, folder=folder) as (server, url):
        tab = Tab(browser, url)
        tab.server = server
        yield tab
        assert not tab.faults, tab.faults
        assert "Traceback" not in server.said(), server.said()
        tab.page.close()


class Tab:
    """One page. ``faults`` gathers console errors, and requests for the web, which are stopped."""

    def __init__(self, browser, url=None, size=(1400, 1250)):
        self.page = browser.new_page(viewport=dict(zip(("width", "height"), size, strict=True)))
        self.page.set_default_timeout(PATIENCE * 1000)
        self.faults = []
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("console", lambda m: m.type == "error" and self.faults.append(m.text))
        self.page.route(lambda url: urlsplit(url).hostname != "127.0.0.1", self._stop)
        if url:
            self.page.goto(url)

    def _stop(self, route):
        self.faults.append(f"asked for {route.request.url}")
        route.abort()

    def ask(self, name, expression):
        """The value of a JavaScript expression in the Bokeh model ``m`` of this name."""
        return self.page.evaluate(f"(m => {expression})(({_MODEL})({name!r}))")

    def until(self, name, condition):
        self.page.wait_for_function(f"(m => m && ({condition}))(({_MODEL})({name!r}))", polling=20)

    def wait_for_map(self, name="result"):
        """Wait until an image has arrived and is painted."""
        self.until(name, "m.data.image.length")
        self.until("result map", "Bokeh.index.query_one(v => v.model === m)?.has_finished()")
        self.painted()

    def painted(self):
        self.page.evaluate(
            "new Promise(r => requestAnimationFrame(() => requestAnimationFrame(r)))"
        )

    @contextmanager
    def new_map(self, name="result"):
        """On leaving, wait for another image than the one that is there now."""
        self.ask(name, "void (window.before = m.data.image[0])")
        yield
        self.until(name, "m.data.image.length && m.data.image[0] !== window.before")
        self.painted()

    def image(self, name="result"):
        """The values on a map, with row 0 at the top, and their left, bottom, width and height."""
        values, shape, box = self.ask(
            name,
            "[Array.from(m.data.image[0]), m.data.image[0].shape,"
            " ['x', 'y', 'dw', 'dh'].map(k => m.data[k][0])]",
        )
        return np.array(values, float).reshape(shape)[::-1], box

    def on_screen(self, x, y, name="result map"):
        """Where the map's coordinates are in the window, after scrolling to the map."""
        return self.ask(
            name,
            "{const v = Bokeh.index.find_one(m); v.el.scrollIntoView({block: 'nearest'});"
            " const r = v.canvas_view.el.getBoundingClientRect();"
            f" return [r.left + v.frame.x_scale.compute({x}),"
            f" r.top + v.frame.y_scale.compute({y})]}}",
        )

    def click(self, x, y, name="result map"):
        self.page.mouse.click(*self.on_screen(x, y, name))

    def zoom(self, x, y, notches=4, name="result map"):
        """Turn the wheel over a place: in, or out for fewer than 0 notches."""
        self.page.mouse.move(*self.on_screen(x, y, name))
        self.page.mouse.wheel(0, -100 * notches)

    def control(self, label):
        return self.page.get_by_label(label, exact=True).locator("visible=true")

    def flip(self, label):
        self.page.locator(".bk-Switch").filter(has_text=label).locator(".bk-body").click()

    def button(self, name="Run on the whole raster"):
        return self.page.get_by_role("button", name=name, exact=True)

    def problems(self):
        return self.page.locator(".problem:not(.silent)").locator("visible=true")

    def wait_for(self, text):
        found = self.page.get_by_text(text).locator("visible=true").first
        found.wait_for()
        return found.inner_text()
