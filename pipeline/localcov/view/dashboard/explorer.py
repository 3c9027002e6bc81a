"""The view of a gridded result: its controls, the two maps, and the details of a place."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import panel as pn

from localcov.presentation.charts import Chart
from localcov.view.dashboard import html, widgets
from localcov.view.dashboard.details import Details, Gallery
from localcov.view.dashboard.maps import Maps
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.painter import Canvas, Painter, View
from localcov.view.dashboard.readout import summary_of
from localcov.view.dashboard.spot import Spot
from localcov.view.frame import Box
from localcov.view.opening import views_of
from localcov.view.scene import Scene

_TOPIC = "maps"
#: The height of a further row of controls, in pixels.
_SECOND_ROW = 56


class Explorer:
    """Shows one scene at a time. All that it is ever given must have the same input.

    ``above`` is about how many pixels high the parts are that stand between it and the heading.
    """

    def __init__(
        self,
        page: Page,
        scene: Scene,
        *,
        settled: bool = True,
        start: Box | None = None,
        above: int = 0,
    ) -> None:
        self._page = page
        self._place: tuple[float, float] | None = None
        self._switching = self._has_failed = False
        above += _SECOND_ROW * (any(along.size > 1 for along in scene.layers.values()))
        start = start or scene.frame.box
        self.maps = Maps(page, scene.frame, start, self.refresh, self.click, above)
        self.maps.left.view.visible = not scene.is_from_table
        hint = "for its values and errors" + ", and charts of the data" * (not scene.is_from_table)
        self.details = Details(page, "Click a place on a map", hint)
        self.gallery = Gallery(page)
        self.variable = pn.widgets.Select(label="Variable", width=180)
        self.layers = widgets.Layers(scene.layers, spare=2)
        self.hillshade = widgets.switch("Hillshade", scene.is_terrain, visible=scene.has_input)
        self.ticks = widgets.switch("Anisotropy ticks", True)
        self.hide = widgets.switch("Hide doubtful pixels")
        self.stretch = widgets.switch("Fit colours to the view")
        switches = (self.hillshade, self.ticks, self.hide, self.stretch)
        self._adopt(scene, settled)
        for control in (self.variable, *self.layers.selects, *switches):
            control.param.watch(page.guarded(self._chosen), "value")
        for select in self.layers.selects:
            select.param.watch(page.guarded(lambda _: self._describe()), "value")
        controls = html.wrapping(self.variable, *self.layers.selects, *switches)
        maps = pn.Row(self.maps.left.view, self.maps.right.view, sizing_mode="stretch_width")
        card = html.card(controls, self.maps.activity, maps, flex="7 1 580px")
        self.view = [html.wrapping(card, self.details.view), self.gallery.view]
        self._draw(self._painter.paint(self._asked()))

    @property
    def scene(self) -> Scene:
        return self._painter.scene

    @property
    def is_idle(self) -> bool:
        return self._page.is_idle(_TOPIC)

    def show(self, scene: Scene, *, settled: bool = True) -> None:
        """Turn to another scene, and keep the view."""
        self._adopt(scene, settled)
        self.refresh()
        self._describe()

    def refresh(self) -> None:
        """Read and draw what is in view."""
        self.maps.busy(True)
        work = partial(self._painter.paint, self._asked())
        self._page.read(_TOPIC, work, self._draw, self._failed)

    def click(self, x: float, y: float) -> None:
        if self.scene.frame.cell_at(x, y):
            self._place = x, y
            self.maps.pin(x, y)
            self._describe()

    def _adopt(self, scene: Scene, settled: bool) -> None:
        self._painter = Painter(scene, settled=settled)
        self._page.check, self._switching = scene.refuse_if_replaced, True
        widgets.offer_variables(self.variable, {name: scene.attrs(name) for name in scene.names})
        self.layers.offer(scene.layers)
        self._switching = False
        label = "Outlines" if scene.units else "Anisotropy ticks"
        self.ticks.param.update(label=label, visible=bool(scene.ellipse or scene.units))
        self.gallery.show(partial(_about, scene if settled else None))
        self.hide.visible = "flags" in scene.names
        self.stretch.visible = settled and bool(scene.names)

    def _asked(self) -> View:
        return View(
            self.maps.viewport.box,
            self.maps.viewport.size,
            self.variable.value,
            {**self.scene.first_layer, **self.layers.value},
            self.hillshade.value,
            self.ticks.value,
            self.hide.value,
            self.stretch.value,
        )

    def _chosen(self, _: Any) -> None:
        if not self._switching:
            self.refresh()

    def _describe(self) -> None:
        if self._place and not self._switching and self.scene.frame.cell_at(*self._place):
            spot = Spot(self.scene, *self._place, self._asked().layer)
            charts = {title: partial(chart.make, spot) for title, chart in spot.charts().items()}
            self.details.show(("This place", spot.where), spot.values, charts)

    def _draw(self, canvas: Canvas) -> None:
        if self._has_failed:
            self._has_failed = False
            self._page.complain("")
        self.maps.show(canvas)

    def _failed(self, message: str) -> None:
        self._has_failed = True
        self._page.complain(message)
        self.maps.busy(False)


def _about(scene: Scene | None) -> tuple[Sequence[Chart], str]:
    """The charts and the summary of a whole result."""
    if scene is None or scene.result is None:
        return (), ""
    make = views_of(scene.result).charts
    return make(scene.coarse()) if make else (), summary_of(scene.result)
