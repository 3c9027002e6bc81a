"""The whole dashboard: which view suits what it is given, and the page around that."""

import os
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import panel as pn
import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.store import stored
from localcov.io.tables.reading import is_table
from localcov.metadata import keys
from localcov.methods import METHODS
from localcov.presentation.words import heading_of, picked, printable
from localcov.rasters.overlap import RasterJob
from localcov.view.dashboard import html, server
from localcov.view.dashboard.advice import gathered
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.features import Features
from localcov.view.dashboard.launcher import RUNS, Launcher
from localcov.view.dashboard.page import Page, explain
from localcov.view.dashboard.preview import affordable, previewed
from localcov.view.dashboard.watch import Seen, Watch
from localcov.view.opening import (
    Options,
    growing,
    is_path,
    kind_of,
    open_result,
    replacement_check,
    scene_at,
    scene_of,
    views_of,
)
from localcov.view.scene import Scene

#: Makes the parts of one page.
Body = Callable[[Page], list[Any]]
#: A lazy result of a larger input is not computed whole, but `_LAZY_SIDE`² pixels at a time.
_MOST_LAZY_PIXELS, _LAZY_SIDE = 4096**2, 1400
#: The height of a line of news above the maps, in pixels.
_LINE = 30


class Dashboard(pn.viewable.Viewer):
    """It shows itself in a notebook, and `show` serves it. Each page has a view of its own."""

    def __init__(
        self,
        given: Any,
        source: Any = None,
        storage_options: Options = None,
    ) -> None:
        super().__init__()
        self._given = _anchored(given), _anchored(source), storage_options
        self._open(*self._given)  # What cannot be shown is refused now, and not on the page.

    def _open(self, given: Any, source: Any, options: Options) -> tuple[tuple[str, str], Body]:
        """The heading and the body for what is there now. Each page looks anew."""
        path = os.fspath(given).rstrip("/") if is_path(given) else None
        result = open_result(given, options)
        final = path and path.removesuffix(stored.PARTIAL)
        unfinished = final and growing(final, options)
        if final and unfinished and (result is None or unfinished == path):
            scene = scene_at(unfinished, source, options)
            assert scene.result is not None
            return heading_of(scene.result), partial(_watching, final, scene.source, options)
        if result is None or (source is None and _is_field(result)):
            scene = _bare_scene(given, source, options)
            return _heading_of_raster(scene), lambda page: Launcher(page, scene, options).view
        if kind_of(result) != "grid":
            return heading_of(result), partial(
                _charting, result, replacement_check(result, path, options)
            )
        scene = scene_of(result, source, path=path, storage_options=options)
        lazy = (job := RasterJob.behind(result)) and job.inputs[0].size > _MOST_LAZY_PIXELS
        return heading_of(result), partial(_previewing if lazy else _exploring, scene)

    def __panel__(self) -> pn.viewable.Viewable:
        return self._page(True)

    def _page(self, may_write: bool) -> pn.viewable.Viewable:
        page = Page(may_write)
        (title, line), parts, advice = ("localcov", ""), [], list[str]()
        try:
            with gathered(advice, again=True):
                (title, line), body = self._open(*self._given)
            parts = body(page)
        except Exception as error:  # Or Panel would put a traceback on the page.
            page.complain(explain(error))
        page.name(title)
        heading = html.side_by_side(html.tag("title", title), html.tag("note", line))
        parts = [
            html.pane(heading, margin=(6, 14, 0, 14)),
            html.pane(html.advice(advice), visible=bool(advice)),
            page.problem,
            *parts,
        ]
        height = {"min-height": "100vh"} if page.is_served else {}
        return pn.Column(*parts, sizing_mode="stretch_width", styles=html.PAGE | height)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        # Each output brings its scripts along, for a page that was reloaded since the last one.
        # Panel's look at the browser would fetch style sheets from the web.
        pn.extension(inline=True, browser_info=False)
        return super()._repr_mimebundle_(include, exclude)

    def show(  # type: ignore[override]
        self,
        port: int = 0,
        *,
        open: bool = True,
        private: bool = False,
        allow_host: Sequence[str] = (),
    ) -> None:
        """Serve on this machine's loopback address until interrupted. Port 0 is any free one.

        Without the token in the printed address a page can only look, and if ``private`` not even
        that. ``allow_host`` names the hosts of proxies, through which it may be reached too.
        """
        gate = server.Gate(private, [allow_host] if isinstance(allow_host, str) else allow_host)
        try:
            server.serve(self._page, port, open, gate)
        finally:
            for run in (run for run in RUNS if run.thread.is_alive()):
                run.cancelled.set()
                run.thread.join(10)
                print(f"Stopped the run. Finish {run.order.out} with --resume.", file=sys.stderr)


def _anchored(given: Any) -> Any:
    """A path that stays right when a notebook changes its folder."""
    return os.path.abspath(given) if is_path(given) and os.path.exists(given) else given


def _is_field(result: xr.Dataset) -> bool:
    """Whether it is a simulated raster, which is there to try the estimators on."""
    return result.attrs.get(keys.ESTIMATOR) == "simulate" and any(
        variable.ndim > 1 for variable in result.data_vars.values()
    )


def _heading_of_raster(scene: Scene) -> tuple[str, str]:
    source = scene.source
    assert source is not None
    name = os.path.basename(source.encoding.get(keys.INPUT, "")) or source.name
    shape = " × ".join(f"{n:,}" for n in source.shape)
    said = [f"{shape} pixels", *picked(source, source.encoding.get(keys.READ, {}))]
    return printable(name or "A raster", 80), " · ".join(said)


def _bare_scene(given: Any, source: Any, options: Options) -> Scene:
    shown = folder_at(given) if is_path(given) else "this"
    if is_table(given):
        *others, last = (method.name for method in METHODS if method.columns)
        raise LocalcovError(
            f"{shown} is a table that holds no result: run {', '.join(others)} or {last} "
            "on it first"
        )
    if source is not None:
        raise LocalcovError(f"{shown} is not a result, so it has no source: leave that out")
    return scene_of(None, given, storage_options=options)


def _exploring(scene: Scene, page: Page) -> list[Any]:
    return Explorer(page, scene).view


def _previewing(scene: Scene, page: Page) -> list[Any]:
    assert scene.result is not None
    assert scene.inputs is not None
    start = affordable(scene.frame.box, scene.inputs.frame, _LAZY_SIDE)
    shown = previewed(scene, scene.result, _LAZY_SIDE)
    note = "This result is lazy, so only a part is computed at a time. Write it to see the whole."
    line = html.pane(html.status(note), margin=(4, 14))
    return [line, *Explorer(page, shown, settled=False, start=start, above=_LINE).view]


def _watching(path: str, source: Any, options: Options, page: Page) -> list[Any]:
    place = growing(path, options) or path
    explorer = Explorer(page, scene_at(place, source, options), settled=False, above=_LINE)
    line = html.pane(margin=(4, 14))

    def told(seen: Seen) -> None:
        done = f"{seen.status.done:,} of {seen.status.total:,} chunks"
        if seen.last:
            line.object = html.status("The run is complete.")
        elif seen.problem:
            line.object = html.tag("problem", seen.problem)
        elif seen.status.complete:
            line.object = html.status("All is computed, and only the export is left.")
        elif seen.abandoned:
            remedy = "Give its command again, with --resume."
            line.object = html.tag(
                "problem", f"Stopped at {done}: nothing is writing this. {remedy}"
            )
        elif seen.status.total:
            share = seen.status.done / seen.status.total
            line.object = html.live(html.status(f"Filling in: {done}.", share))

    told(Seen(False, stored.status(place, storage_options=options)))
    Watch(page, explorer, path, options, told)
    return [line, *explorer.view]


def _charting(result: xr.Dataset, check: Callable[[], None], page: Page) -> list[Any]:
    """`Series` is imported late, because HoloViews would keep a raster's first map waiting."""
    page.check = check
    if views_of(result).rows in result.dims:
        return Features(page, result).view
    from localcov.view.dashboard.series import Series

    return Series(page, result).view
