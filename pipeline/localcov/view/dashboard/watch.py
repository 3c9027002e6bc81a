"""Keep the maps up to date while a store fills in."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.store import stored
from localcov.run.lease import is_being_written
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import Page, explain
from localcov.view.dashboard.runs import Run
from localcov.view.opening import Options, growing, scene_at, version_at
from localcov.view.scene import Scene

_SECONDS = 0.7


@dataclass
class Seen:
    """What one look at an output found."""

    #: There will be no further look.
    last: bool
    status: stored.Status = stored.Status(False, 0, 0)  # noqa: RUF009
    #: What the maps are to turn to, and whether they show this output at all.
    scene: Scene | None = None
    is_shown: bool = False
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
        self._source, self._drawn = explorer.scene.source, -1
        #: The unfinished store that is on show, and any earlier result that it is to replace.
        self._shown: object = None
        self._earlier = None if run else version_at(path, options)
        self._is_live = page.live  # Which only the page's own thread can tell.
        self._again()

    def _again(self) -> None:
        if self._is_live or self._run:
            self._page.later("watch", self._look, self._show)

    def _look(self) -> Seen:
        run = self._run
        run.thread.join(_SECONDS if self._is_live else None) if run else time.sleep(_SECONDS)
        seen = Seen(last=run is not None and not run.thread.is_alive())
        try:
            if run is None or run.progress.total or run.succeeded:  # Or the store is not its own.
                self._fill_in(seen)
        except Exception as error:
            seen.problem = explain(error)
        return seen

    def _fill_in(self, seen: Seen) -> None:
        run, options = self._run, self._options
        if place := growing(self._path, options):
            version = place, stored.recipe_in(stored.root_attrs(folder_at(place, options)))
            seen.scene = scene_at(place, self._source, options) if version != self._shown else None
            seen.status, self._shown = stored.status(place, storage_options=options), version
            idle = run is None and not seen.status.complete
            seen.abandoned = idle and not is_being_written(folder_at(place, options))
            seen.is_shown = True
        elif run is None or (seen.last and run.succeeded):
            if run is None and version_at(self._path, options) == self._earlier:
                raise LocalcovError("The unfinished store is gone, and its run did not complete.")
            seen.scene = scene_at(self._path, self._source, options)
            seen.status, seen.last, seen.is_shown = stored.Status(True), True, True

    def _show(self, seen: Seen) -> None:
        self._page.guarded(self._draw)(seen)
        self._told(seen)
        if not seen.last:
            self._again()

    def _draw(self, seen: Seen) -> None:
        news = seen.status.done != self._drawn
        if seen.scene is not None:
            self._explorer.maps.viewport.widen()
            self._explorer.show(seen.scene, settled=seen.status.complete)
        elif seen.status.total and news and (seen.last or self._explorer.is_idle):
            self._explorer.refresh()
            self._drawn = seen.status.done
