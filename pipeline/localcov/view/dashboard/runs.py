"""A run that the dashboard asks for, and keeping the maps up to date while a store fills in."""

import shlex
import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.progress import Progress, duration
from localcov.io.storable import storable
from localcov.io.store import stored
from localcov.metadata import keys
from localcov.methods import Method
from localcov.rasters.overlap import RasterJob
from localcov.run.cluster import current_client
from localcov.run.recipe import difference, recipe_of
from localcov.run.target import is_being_written
from localcov.run.write import write
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import explain, gathered
from localcov.view.opening import Options, file_of, growing, scene_at, version_at
from localcov.view.scene import Scene

#: Seconds from one look at a store to the next.
_PAUSE = 0.7
#: Seconds with no progress after which the time that is left is no longer told.
_STALLED = 10
Told = Callable[["Watch"], object]


class Begun(NamedTuple):
    """An unfinished store at an output. ``differs`` if its recipe is not the one asked for."""

    in_words: str
    differs: bool
    replaces_a_result: bool


@dataclass(frozen=True)
class Order:
    """What to compute, and where to put it. ``said`` names the options that a command spells."""

    source: xr.DataArray
    method: Method
    options: Mapping[str, Any]
    said: tuple[str, ...]
    out: str
    overwrite: bool
    storage_options: Options = None

    def result(self, chunk: int | None = None) -> xr.Dataset:
        return self.method.function(self.source, **self.options, chunk=chunk)

    def begun(self) -> Begun | None:
        if not (place := self.out and growing(self.out, self.storage_options)):
            return None
        folder, result = folder_at(place, self.storage_options), self.result()
        asked = recipe_of(storable(result), RasterJob.behind(result))
        change = difference(stored.recipe_in(stored.root_attrs(folder)), asked)
        status = stored.status(place, storage_options=self.storage_options)
        state = "computed, but not yet exported" if status.complete else status
        other = f", and was begun otherwise: {change}" if change else ""
        out = folder_at(self.out, self.storage_options)
        is_taken = out.is_file() or stored.root_attrs(out).get(keys.COMPLETE)
        return Begun(f"{folder} is {state}{other}.", bool(change), bool(is_taken))

    def writing(self, begun: Begun | None, action: str = "run") -> dict[str, bool]:
        """The options of `write` for a button. A finished result yields only to ``overwrite``."""
        if not begun or (begun.replaces_a_result and not self.overwrite):
            return {"overwrite": self.overwrite}
        if action == "finish" or (action == "run" and not begun.differs):
            return {"overwrite": self.overwrite, "resume": True}
        return {"overwrite": self.overwrite or action == "again"}

    def command(self, writing: Mapping[str, bool]) -> str:
        """The command that does the same; or Python, for an array that no file holds."""
        said = {name: self.options[name] for name in self.said}
        writing = {name: value for name, value in writing.items() if value}
        if (path := file_of(self.source)) is None:
            call = f"localcov.{self.method.name}(raster{_keywords(said)})"
            return f"localcov.write({call}, {self.out!r}{_keywords(writing)})"
        out = f"./{self.out}" if self.out.startswith("-") else self.out
        words = ["localcov", self.method.name, path, out]
        reading = self.source.encoding.get(keys.READ, {})
        address = (client := current_client()) and client.scheduler.address
        scheduler = address if address and not address.startswith("inproc:") else None
        for name, value in {**said, **reading, "scheduler": scheduler, **writing}.items():
            flag = name.replace("_", "-")
            if isinstance(value, bool):
                words += [f"--{flag}" if value else f"--no-{flag}"]
            elif value is not None:
                words += [f"--{flag}", *map(str, value if isinstance(value, list) else [value])]
        return shlex.join(words)


def _keywords(options: Mapping[str, Any]) -> str:
    return "".join(f", {name}={value!r}" for name, value in options.items())


class _Cancelled(Exception):
    """Raised in the hook for progress, to stop `write`."""


class Run:
    """An order being carried out in the background. It outlives the page that gave it."""

    def __init__(self, order: Order, action: str = "run") -> None:
        self.order, self.writing = order, {"overwrite": order.overwrite}
        self.progress = Progress(0, 0, None)
        #: What came of it, in words: the summary, the error, or that it was cancelled.
        self.report = ""
        self.succeeded = self.failed = False
        self.advice: list[str] = []
        self._moved, self._longest_wait = time.monotonic(), 0.0
        self.cancelled = threading.Event()
        self.thread = threading.Thread(target=self._work, args=(action,), daemon=True)
        self.thread.start()

    def __str__(self) -> str:
        done, total, left = self.progress
        if self.report or self.cancelled.is_set() or not total:
            return self.report or ("Stopping." if self.cancelled.is_set() else "Starting.")
        if (waited := time.monotonic() - self._moved) > max(_STALLED, 2 * self._longest_wait):
            return f"{done:,} of {total:,} chunks, and no progress for {duration(waited)}"
        rest = ", finishing" if done == total else f", about {duration(left)} left" if left else ""
        return f"{done:,} of {total:,} chunks{rest}"

    def _work(self, action: str) -> None:
        order = self.order
        try:
            with gathered(self.advice):
                if not order.out:
                    raise LocalcovError("Output is empty: give a name, such as maps.zarr")
                self.writing = order.writing(begun := order.begun(), action)
                if begun and begun.differs and not any(self.writing.values()):
                    raise LocalcovError(f"{begun.in_words} Switch on Overwrite, or go back to that")
                more: Any = self.writing | {"storage_options": order.storage_options}
                self.report = write(order.result(), order.out, progress=self._note, **more)
            self.succeeded = True
        except _Cancelled:
            self.report = "Cancelled. What is done is kept."
        except Exception as error:
            self.report, self.failed = explain(error), True

    def _note(self, progress: Progress) -> None:
        if progress[:2] != self.progress[:2]:
            now = time.monotonic()
            waited = now - self._moved if self.progress.done else 0
            self._moved, self._longest_wait = now, max(self._longest_wait, waited)
        self.progress = progress
        if self.cancelled.is_set():
            raise _Cancelled


class Watch:
    """Follows the making of ``path``, by ``run`` or else by some other process, to its end.

    ``told`` is called at once and after each look, whatever goes wrong with that.
    """

    def __init__(
        self, explorer: Explorer, path: str, options: Options, told: Told, run: Run | None = None
    ) -> None:
        self._page, self._explorer, self._told = explorer.page, explorer, told
        self._path, self._options, self._run = path, options, run
        self._source, self._drawn = explorer.scene.source, -1
        #: The unfinished store that is on show, and any earlier result that it is to replace.
        self._shown: object = None
        self._earlier = None if run else version_at(path, options)
        self._is_live = bool(self._page.way_back())  # Which only the page's own thread can tell.
        self.status = stored.Status(False, 0, 0)
        #: Whether there will be no further look, and whether the maps show this output at all.
        self.is_over = self.is_shown = False
        #: Why the output cannot be shown, or will not be finished.
        self.problem = ""
        if not run:
            self.status = stored.status(growing(path, options) or path, storage_options=options)
        told(self)
        if self._is_live or run:
            self._page.later("watch", self._look, self._show)

    def _look(self) -> Scene | None:
        """Wait a moment, look at the output, and return any scene that the maps are to turn to."""
        run = self._run
        run.thread.join(_PAUSE if self._is_live else None) if run else time.sleep(_PAUSE)
        self.is_over = run is not None and not run.thread.is_alive()
        self.status, self.is_shown, self.problem = stored.Status(False, 0, 0), False, ""
        try:
            if run is None or run.progress.total or run.succeeded:  # Or the store is not its own.
                return self._read()
        except Exception as error:
            self.problem = explain(error)
        return None

    def _read(self) -> Scene | None:
        run, options, scene = self._run, self._options, None
        if place := growing(self._path, options):
            version = place, stored.recipe_in(stored.root_attrs(folder_at(place, options)))
            scene = scene_at(place, self._source, options) if version != self._shown else None
            self.status = complete, done, total = stored.status(place, storage_options=options)
            self._shown, self.is_shown = version, True
            if not (run or complete or is_being_written(folder_at(place, options))):
                remedy = "nothing is writing this. Give its command again, with --resume."
                self.problem = f"Stopped at {done:,} of {total:,} chunks: {remedy}"
        elif run is None or (self.is_over and run.succeeded):
            if run is None and version_at(self._path, options) == self._earlier:
                raise LocalcovError("The unfinished store is gone, and its run did not complete.")
            scene = scene_at(self._path, self._source, options)
            self.status, self.is_over, self.is_shown = stored.Status(True), True, True
        return scene

    def _show(self, scene: Scene | None) -> None:
        self._page.guarded(self._draw)(scene)
        self._page.guarded(self._told)(self)
        if not self.is_over:
            self._page.later("watch", self._look, self._show)

    def _draw(self, scene: Scene | None) -> None:
        complete, done, total = self.status
        if scene is not None:
            self._explorer.viewport.widen()
            self._explorer.show(replace(scene, is_settled=complete))
        elif total and done != self._drawn and (self.is_over or self._page.is_idle("maps")):
            self._explorer.refresh()
            self._drawn = done
