"""The whole dashboard: which view suits what it is given, and the page around that."""

import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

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
from localcov.view import opening
from localcov.view.dashboard import html
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.features import Features
from localcov.view.dashboard.launcher import RUNS, Launcher
from localcov.view.dashboard.page import Page, explain, gathered
from localcov.view.dashboard.runs import Seen, Watch
from localcov.view.dashboard.server import Gate, Hosts, serve
from localcov.view.opening import Options, growing, is_path, scene_at, scene_of
from localcov.view.scene import Scene, views_of

#: Makes the parts of one page.
Body = Callable[[Page], list[Any]]
#: A lazy result of a larger input is not computed whole, but `_LAZY_SIDE`² pixels at a time.
_MOST_LAZY_PIXELS, _LAZY_SIDE = 4096**2, 1400
#: The height of a line of news above the maps, in pixels.
_LINE = 30


class Dashboard(pn.viewable.Viewer):
    """It shows itself in a notebook, and `show` serves it. Each page has a view of its own."""

    def __init__(self, given: Any, source: Any = None, storage_options: Options = None) -> None:
        super().__init__()
        self._given = _anchored(given), _anchored(source), storage_options
        _open(*self._given)  # What cannot be shown is refused now, and not on the page.

    def __panel__(self) -> pn.viewable.Viewable:
        return self._page(True)

    def _page(self, may_write: bool) -> pn.viewable.Viewable:
        page = Page(may_write)
        (title, line), parts, advice = ("localcov", ""), [], list[str]()
        try:
            with gathered(advice, again=True):
                (title, line), body = _open(*self._given)
            parts = body(page)
        except Exception as error:  # Or Panel would put a traceback on the page.
            page.complain(explain(error))
        if page.document:
            page.document.title = title
        heading = html.side_by_side(html.tag("title", title), html.tag("note", line))
        warned = html.pane(html.advice(advice), visible=bool(advice))
        parts = [html.pane(heading, margin=(6, 14, 0, 14)), warned, page.problem, *parts]
        height = {"min-height": "100vh"} if page.document else {}
        return pn.Column(*parts, sizing_mode="stretch_width", styles=html.PAGE | height)

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> Any:
        # Each output brings its scripts along, for a page that was reloaded since the last one.
        # Panel's look at the browser would fetch style sheets from the web.
        pn.extension(inline=True, browser_info=False)
        return super()._repr_mimebundle_(include, exclude)

    def show(  # type: ignore[override]
        self, port: int = 0, *, open: bool = True, private: bool = False, allow_host: Hosts = ()
    ) -> None:
        """Serve on this machine's loopback address until interrupted. Port 0 is any free one.

        Without the token in the printed address a page can only look, and if ``private`` not even
        that. ``allow_host`` names the hosts of proxies, through which it may be reached too.
        """
        try:
            serve(self._page, port, open, Gate(private, allow_host))
        finally:
            for run in (run for run in RUNS if run.thread.is_alive()):
                run.cancelled.set()
                run.thread.join(10)
                print(f"Stopped the run. Finish {run.order.out} with --resume.", file=sys.stderr)


def _anchored(given: Any) -> Any:
    """A path that stays right when a notebook changes its folder."""
    return os.path.abspath(given) if is_path(given) and os.path.exists(given) else given


def _open(given: Any, source: Any, options: Options) -> tuple[tuple[str, str], Body]:
    """The heading and the body for what is there now. Each page looks anew."""
    path = os.fspath(given).rstrip("/") if is_path(given) else ""
    result, final = opening.open_result(given, options), path.removesuffix(stored.PARTIAL)
    unfinished = final and growing(final, options)
    if unfinished and (result is None or unfinished == path):
        scene = scene_at(unfinished, source, options)
        return heading_of(scene.result), partial(_watching, final, scene.source, options)
    if result is None or (source is None and _is_field(result)):
        return _open_raster(given, source, options)
    if opening.kind_of(result) != "grid":
        check = opening.replacement_check(result, path, options)
        return heading_of(result), partial(_charting, result, check)
    scene = scene_of(result, source, path, options)
    if (job := RasterJob.behind(result)) and job.inputs[0].size > _MOST_LAZY_PIXELS:
        return heading_of(result), partial(_previewing, scene)
    return heading_of(result), lambda page: Explorer(page, scene).view


def _is_field(result: xr.Dataset) -> bool:
    """Whether it is a simulated raster, which is there to try the estimators on."""
    is_simulated = result.attrs.get(keys.ESTIMATOR) == "simulate"
    return is_simulated and any(variable.ndim > 1 for variable in result.values())


def _open_raster(given: Any, source: Any, options: Options) -> tuple[tuple[str, str], Body]:
    shown = folder_at(given) if is_path(given) else "this"
    if is_table(given):
        *others, last = (method.name for method in METHODS if method.columns)
        remedy = f"run {', '.join(others)} or {last} on it first"
        raise LocalcovError(f"{shown} is a table that holds no result: {remedy}")
    if source is not None:
        raise LocalcovError(f"{shown} is not a result, so it has no source: leave that out")
    scene = scene_of(None, given, options=options)
    raster = cast(xr.DataArray, scene.source)
    name = os.path.basename(raster.encoding.get(keys.INPUT, "")) or raster.name or "A raster"
    shape = " × ".join(f"{n:,}" for n in raster.shape)
    line = " · ".join([f"{shape} pixels", *picked(raster, raster.encoding.get(keys.READ, {}))])
    return (printable(name, 80), line), lambda page: Launcher(page, scene, options).view


def _previewing(scene: Scene, page: Page) -> list[Any]:
    assert scene.inputs is not None
    start = scene.inputs.frame.limited(scene.frame.box, _LAZY_SIDE)
    explorer = Explorer(page, scene.previewing(scene.result, _LAZY_SIDE), start, _LINE)
    note = "This result is lazy, so only a part is computed at a time. Write it to see the whole."
    return [html.pane(html.status(note), margin=(4, 14)), *explorer.view]


def _watching(path: str, source: Any, options: Options, page: Page) -> list[Any]:
    place = growing(path, options) or path
    scene = replace(scene_at(place, source, options), is_settled=False)
    explorer, line = Explorer(page, scene, above=_LINE), html.pane(margin=(4, 14))

    def told(seen: Seen) -> None:
        complete, done, total = seen.status
        if seen.last:
            line.object = html.status("The run is complete.")
        elif seen.problem:
            line.object = html.tag("problem", seen.problem)
        elif complete:
            line.object = html.status("All is computed, and only the export is left.")
        elif total:
            news = f"Filling in: {done:,} of {total:,} chunks."
            line.object = html.live(html.status(news, done / total))

    told(Seen(False, stored.status(place, storage_options=options)))
    Watch(explorer, path, options, told)
    return [line, *explorer.view]


def _charting(result: xr.Dataset, check: Callable[[], None], page: Page) -> list[Any]:
    """`Series` is imported late, because HoloViews would keep a raster's first map waiting."""
    page.check = check
    if views_of(result).rows in result.dims:
        return Features(page, result).view
    from localcov.view.dashboard.series import Series

    return Series(page, result).view
