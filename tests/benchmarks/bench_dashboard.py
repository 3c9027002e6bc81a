"""How long the dashboard keeps a user waiting in Chromium, and what its server holds.

    python -m tests.benchmarks.bench_dashboard                 # 8,192², and a tenth of its pixels
    python -m tests.benchmarks.bench_dashboard --side 32768    # minutes, and 20 GB of disk

The results are real runs of `estimate`, and are dropped from the system's file cache before each
visit. Beside each wait stands the CPU time of server and browser together, which other work on
the machine changes less.
"""

import argparse
import math
import os
import statistics
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

import localcov
from localcov.io.store import stored
from tests.benchmarks.bench_scale import make_input
from tests.benchmarks.timing import table
from tests.view.browser import Tab, chromium, served

VISITS = 3


def make_result(folder, side):
    source, out = folder / f"{side}.zarr", folder / f"{side}-maps.zarr"
    if not stored.status(out).complete:
        if not source.exists():
            make_input(source, side, 2048)
        localcov.write(localcov.estimate(localcov.open_raster(source)), out, resume=True)
    return source, out


def forget(folder):
    """Have the next read of these files go to the disk."""
    for path in folder.rglob("*"):
        if path.is_file() and hasattr(os, "posix_fadvise"):
            with path.open("rb") as file:
                os.fdatasync(file)
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def cpu():
    used = 0
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            used += sum(child.cpu_times()[:2])
    return used


def peak_memory(process):
    with suppress(OSError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    return psutil.Process(process.pid).memory_info().rss


def visit(browser, out, side):
    """Waits by kind, each as (seconds, CPU seconds), and the server's peak memory."""
    waits = {}

    def now():
        return time.monotonic(), cpu()

    def note(kind, start):
        waits.setdefault(kind, []).append([b - a for a, b in zip(start, now(), strict=True)])

    @contextmanager
    def redraw(kind):
        start = now()
        with tab.new_map():
            yield
        note(kind, start)
        tab.page.wait_for_timeout(300)

    tab = Tab(browser)
    command = now()
    with served(out) as (server, url):
        request = now()
        tab.page.goto(url)
        tab.wait_for_map()
        note("first map, from the command", command)
        note("first map, from opening the page", request)
        tab.page.wait_for_timeout(1500)
        x, y = 0.41 * side, -0.57 * side
        while tab.ask("result map", "m.x_range.end - m.x_range.start") > 400:
            with redraw("zoom"):
                tab.zoom(x, y, 3)
        with redraw("another variable"):
            tab.control("Variable").select_option("Roughness")
        fits = dict.fromkeys(("alpha = ", "ν = "), "nothing yet")
        for kind in ("first click", "next click"):
            x, start = x + 20, now()
            tab.click(x, y)
            for fit, before in fits.items():
                fits[fit] = tab.page.get_by_text(fit).filter(has_not_text=before).inner_text()
            note(f"{kind}, with all charts", start)
        with redraw("zoom"):
            tab.page.locator(".bk-tool-icon-reset").last.click()
        assert not tab.faults, tab.faults
        tab.page.close()
        return waits, peak_memory(server)


def measure(browser, folder, side):
    """A column of the table: medians over the visits."""
    paths, figures = make_result(folder, side), {}
    for _ in range(VISITS):
        for path in paths:
            forget(path)
        waits, memory = visit(browser, paths[1], side)
        zooms = sorted(waits.pop("zoom"))
        waits |= {"zoom, median": [zooms[len(zooms) // 2]], "zoom, slowest": zooms[-1:]}
        for kind, (wait,) in waits.items():
            figures.setdefault(kind, []).append(wait)
        figures.setdefault("memory", []).append(memory)
    memory = max(figures.pop("memory"))
    return {
        kind: "{:.2f} s ({:.2f})".format(*map(statistics.median, zip(*waits, strict=True)))
        for kind, waits in figures.items()
    } | {"server's peak memory": f"{memory / 1e9:.2f} GB"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=8192)
    parser.add_argument("--folder", type=Path, help="keep the stores here, to use them again")
    asked = parser.parse_args()
    sides = asked.side, round(asked.side / math.sqrt(10))
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        large, small = (measure(browser, asked.folder or Path(scratch), side) for side in sides)
    header = ["wait (CPU)", *(f"{side:,}²" for side in sides)]
    table(header, [(kind, large[kind], small[kind]) for kind in large])


if __name__ == "__main__":
    main()
