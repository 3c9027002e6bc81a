"""Keep the maps up to date while a store fills in."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.store import stored
from localcov.metadata import keys
from localcov.run.lease import is_being_written
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import Page, explain
from localcov.view.dashboard.runs import Run
from localcov.view.opening import Options, open_result, scene_of
from localcov.view.scene import Scene

_SECONDS = 0.7


def growing(path: str, options: Options = None) -> str | None:
    """Where the unfinished store lies that will become ``path``, if there is one."""
    for place in (path + stored.PARTIAL, path):
        attrs = stored.root_attrs(folder_at(place, options))
        if attrs and not attrs.get(keys.COMPLETE):
            return place
    return None


def scene_at(place: str, source: Any, options: Options) -> Scene:
    result = open_result(place, options)
    if result is None:
        raise LocalcovError(f"{folder_at(place)} holds no result any more")
    return scene_of(result, source, path=place, storage_options=options)


@dataclass
class Seen:
    """What one look at an output found."""

    status: stored.Status
    #: There will be no further look.
    last: bool
    scene: Scene | None = None
    #: The store is unfinished, and no process is writing it.
    abandoned: bool = False
    #: Why the output cannot be shown.
    problem: str = ""


class Watch:
    """Follows the making of ``path``, by ``run`` or else by some other process, to its end.

    ``told`` hears of each look, whatever goes wrong with it.
    """

    def __init__(
        self,
        page: Page,
        explorer: Explorer,
        path: str,
        options: Options,
        told: Callable[[Seen], object],
        run: Run | None = None,
    ) -> None:
        self._page, self._explorer, self._told = page, explorer, told
        self._path, self._options, self._run = path, options, run
        self._shown: str | None = None
        self._drawn = -1
        self._again()

    def _again(self) -> None:
        if self._page.live:
            self._page.later("watch", self._look, self._show)

    def _look(self) -> Seen:
        time.sleep(_SECONDS)
        ended = self._run is not None and not self._run.is_running
        seen = Seen(stored.Status(False, 0, 0), ended)
        try:
            self._fill_in(seen)
        except Exception as error:  # For a moment, the store may be on its way to its place.
            seen.problem = explain(error) if ended or self._run is None else ""
        return seen

    def _fill_in(self, seen: Seen) -> None:
        run, source, options = self._run, self._explorer.scene.source, self._options
        if place := growing(self._path, options):
            seen.scene = scene_at(place, source, options) if place != self._shown else None
            seen.status, self._shown = stored.status(place, storage_options=options), place
            seen.abandoned = run is None and not is_being_written(folder_at(place, options))
        elif run is None or (seen.last and run.succeeded):
            seen.scene = scene_at(self._path, source, options)
            seen.status, seen.last = stored.Status(True), True

    def _show(self, seen: Seen) -> None:
        self._told(seen)
        if not seen.last:
            self._again()
        news = seen.status.done != self._drawn
        if seen.scene is not None:
            self._explorer.maps.viewport.widen()
            self._explorer.show(seen.scene, settled=seen.status.complete)
        elif seen.status.total and news and (seen.last or self._explorer.is_idle):
            self._explorer.refresh()
            self._drawn = seen.status.done
