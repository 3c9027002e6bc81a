"""Keep the maps up to date while a store fills in."""

import time
from collections.abc import Callable
from typing import Any

from localcov import keys
from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.store import stored
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import Page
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


class Watch:
    """Follows the making of ``path``, by ``run`` or else by some other process, to its end.

    ``told`` hears of the store's state at each look, and whether that is the last one.
    """

    def __init__(
        self,
        page: Page,
        explorer: Explorer,
        path: str,
        options: Options,
        told: Callable[[stored.Status, bool], object],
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

    def _look(self) -> tuple[stored.Status, Scene | None, bool]:
        time.sleep(_SECONDS)
        run, source = self._run, self._explorer.scene.source
        ended = run is not None and not run.is_running
        place = growing(self._path, self._options)
        try:
            if place is None and (run is None or (ended and run.succeeded)):
                return stored.Status(True), scene_at(self._path, source, self._options), True
            if place is None:
                return stored.Status(False, 0, 0), None, ended
            scene = scene_at(place, source, self._options) if place != self._shown else None
            self._shown = place
            return stored.status(place, storage_options=self._options), scene, ended
        except (LocalcovError, OSError):  # The store is being moved, or turned into a file.
            if ended:
                raise
            return stored.Status(False, 0, 0), None, False

    def _show(self, seen: tuple[stored.Status, Scene | None, bool]) -> None:
        status, scene, last = seen
        if scene is not None:
            self._explorer.maps.widen()
            self._explorer.show(scene, settled=status.complete)
        elif status.total and status.done != self._drawn and (last or self._explorer.is_idle):
            self._explorer.refresh()
            self._drawn = status.done
        self._told(status, last)
        if not last:
            self._again()
