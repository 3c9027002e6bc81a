"""A run that the dashboard asks for: its result, the equal command, and the work itself."""

import inspect
import shlex
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from localcov.io.progress import Progress, duration
from localcov.metadata import keys
from localcov.methods import Method
from localcov.presentation.hooks import Control
from localcov.run.cluster import current_client
from localcov.run.write import write
from localcov.view.dashboard.advice import gathered
from localcov.view.dashboard.page import explain
from localcov.view.opening import Options, file_of


def controls_of(method: Method) -> Mapping[str, Control]:
    """Those that the method declares, or else one for each plain option of its function."""
    if (declared := method.views.offer.controls) is not None:
        return declared
    return {
        name: Control(option.default)
        for name, option in inspect.signature(method.function).parameters.items()
        if isinstance(option.default, int | float | str) and name != "chunk"
    }


@dataclass(frozen=True)
class Order:
    """What to compute, and where to put it. ``writing`` holds the options of `write`."""

    source: xr.DataArray
    method: Method
    options: Mapping[str, Any]
    out: str
    writing: Mapping[str, bool]

    def result(self, chunk: int | None = None) -> xr.Dataset:
        return self.method.function(self.source, **self.options, chunk=chunk)

    def goes_on_with(self, other: "Order") -> bool:
        """Whether this asks for the same result in the same place."""
        return (self.method, self.options, self.out) == (other.method, other.options, other.out)

    def command(self) -> str:
        """The command that does the same; or Python, for an array that no file holds."""
        path, controls = file_of(self.source), controls_of(self.method)
        said = {
            name: value
            for name, value in self.options.items()
            if controls[name].spelled or value != controls[name].default
        }
        writing = {name: value for name, value in self.writing.items() if value}
        if path is None:
            call = f"localcov.{self.method.name}({', '.join(['raster', *_keywords(said)])})"
            return f"localcov.write({', '.join([call, repr(self.out), *_keywords(writing)])})"
        out = f"./{self.out}" if self.out.startswith("-") else self.out
        words = ["localcov", self.method.name, path, out]
        reading = self.source.encoding.get(keys.READ, {})
        address = (client := current_client()) and client.scheduler.address
        scheduler = address if address and not address.startswith("inproc:") else None
        options = {**said, **reading, "scheduler": scheduler, **writing}
        for name, value in options.items():
            if value is False:
                words += [f"--no-{name.replace('_', '-')}"] * (name in said)
            elif value is not None:
                values = [] if value is True else value if isinstance(value, list) else [value]
                words += [f"--{name.replace('_', '-')}", *map(str, values)]
        return shlex.join(words)


def _keywords(options: Mapping[str, Any]) -> list[str]:
    return [f"{name}={value!r}" for name, value in options.items()]


#: Seconds with no progress after which the time that is left is no longer told.
_STALLED = 10


class _Cancelled(Exception):
    pass


class Run:
    """An order being carried out in the background. It outlives the page that gave it."""

    def __init__(self, order: Order, storage_options: Options = None) -> None:
        self.order = order
        self.progress = Progress(0, 0, None)
        #: What came of it, in words: the summary, the error, or that it was cancelled.
        self.report = ""
        self.succeeded = self.failed = False
        self.advice: list[str] = []
        self._moved, self._longest_wait = time.monotonic(), 0.0
        self._cancelled = threading.Event()
        self._thread = threading.Thread(target=self._work, args=(storage_options,), daemon=True)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def cancel(self) -> None:
        self._cancelled.set()

    def wait(self, seconds: float | None = None) -> None:
        self._thread.join(seconds)

    def __str__(self) -> str:
        done, total, left = self.progress
        if self.report:
            return self.report
        if self._cancelled.is_set():
            return "Stopping."
        if not total:
            return "Starting."
        if (waited := time.monotonic() - self._moved) > max(_STALLED, 2 * self._longest_wait):
            return f"{done:,} of {total:,} chunks, and no progress for {duration(waited)}"
        rest = ", finishing" if done == total else f", about {duration(left)} left" if left else ""
        return f"{done:,} of {total:,} chunks{rest}"

    def _work(self, storage_options: Options) -> None:
        order = self.order
        try:
            with gathered(self.advice):
                self.report = write(
                    order.result(),
                    order.out,
                    overwrite=order.writing["overwrite"],
                    resume=order.writing["resume"],
                    storage_options=storage_options,
                    progress=self._note,
                )
            self.succeeded = True
        except _Cancelled:
            self.report = "Cancelled. What is done is kept: run it again to finish it."
        except Exception as error:
            self.report, self.failed = explain(error), True

    def _note(self, progress: Progress) -> None:
        if progress[:2] != self.progress[:2]:
            now = time.monotonic()
            waited = now - self._moved if self.progress.done else 0
            self._moved, self._longest_wait = now, max(self._longest_wait, waited)
        self.progress = progress
        if self._cancelled.is_set():
            raise _Cancelled
