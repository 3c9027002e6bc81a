"""The view of a gridded result: its controls, the two maps, and the details of a place."""

from collections.abc import Collection, Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from localcov.metadata import Kind, Meaning
from localcov.presentation.words import label_of, layer_of, title_of
from localcov.view.dashboard import html
from localcov.view.dashboard.details import Details, Gallery, Spot
from localcov.view.dashboard.maps import Canvas, Image, Maps, Viewport
from localcov.view.dashboard.page import Page
from localcov.view.scene import INPUT, Scene
from localcov.view.style import BLANK, Style, as_bits, input_style, style_of
from localcov.view.tiles import Box, Size, Tile, hillshade, outlines, ticks

#: In pixels: the height of heading, controls, caption and legend; that of a further row of
#: controls; and the way from one tick to the next.
_AROUND, _SECOND_ROW, _TICK_SPACING = 185, 56, 22


class Explorer:
    """Shows one scene at a time. All that it is ever given must have the same input.

    ``above`` is about how many pixels high the parts are that stand between it and the heading.
    """

    def __init__(self, page: Page, scene: Scene, start: Box | None = None, above: int = 0) -> None:
        self.page, frame = page, scene.frame
        self._place: tuple[float, float] | None = None
        self._switching = self._has_failed = False
        above += _AROUND + _SECOND_ROW * any(along.size > 1 for along in scene.layers.values())
        height = f"clamp(220px, 100vh - {above}px, 640px)"
        self.viewport = Viewport(frame.box, frame.aspect, start or frame.box, self.refresh)
        self.maps = Maps(page, frame, self.viewport, height, self.click)
        self.maps.left.view.visible = not scene.is_from_table
        hint = "for its values and errors" + ", and charts of the data" * (not scene.is_from_table)
        self.details, self.gallery = Details(page, "Click a place on a map", hint), Gallery(page)
        self.variable = pn.widgets.Select(label="Variable", width=180)
        self.layers = html.Layers(scene.layers, spare=2)
        self.hillshade = html.switch("Hillshade", scene.is_terrain, visible=scene.has_input)
        self.ticks = html.switch("Anisotropy ticks", True)
        self.hide = html.switch("Hide doubtful pixels")
        self.stretch = html.switch("Fit colours to the view")
        switches = self.hillshade, self.ticks, self.hide, self.stretch
        controls = self.variable, *self.layers.selects, *switches
        self._adopt(scene)
        for control in controls:
            control.param.watch(page.guarded(self._chosen), "value")
        maps = pn.Row(self.maps.left.view, self.maps.right.view, sizing_mode="stretch_width")
        card = html.card(html.wrapping(*controls), self.maps.activity, maps, flex="7 1 580px")
        self.view = [html.wrapping(card, self.details.view), self.gallery.view]
        self._draw(_View(self).paint())

    def show(self, scene: Scene) -> None:
        """Turn to another scene, and keep the view."""
        self._adopt(scene)
        self.refresh()
        self._describe()

    def refresh(self) -> None:
        """Read and draw what is in view."""
        self.maps.busy(True)
        self.page.read("maps", _View(self).paint, self._draw, self._failed)

    def click(self, x: float, y: float) -> None:
        if self.scene.frame.cell_at(x, y):
            self._place, self.maps.pin.data = (x, y), {"x": [x], "y": [y]}
            self._describe()

    def _adopt(self, scene: Scene) -> None:
        self.scene, self.styles = scene, dict[object, Style]()
        self.page.check, self._switching = scene.refuse_if_replaced, True
        html.offer_variables(self.variable, scene.maps.full)
        self.layers.offer(scene.layers)
        self._switching = False
        label = "Outlines" if scene.units else "Anisotropy ticks"
        self.ticks.param.update(label=label, visible=bool(scene.ellipse or scene.units))
        self.hide.visible = "flags" in scene.names
        self.stretch.visible = scene.is_settled and bool(scene.names)
        if scene.is_settled:
            self.gallery.show(scene.charts, scene.result)
        else:
            self.gallery.show()

    def _chosen(self, event: Any) -> None:
        if not self._switching:
            self.refresh()
            if event.obj in (self.variable, *self.layers.selects):
                self._describe()

    def _describe(self) -> None:
        if self._place and self.scene.frame.cell_at(*self._place):
            spot = Spot(self.scene, *self._place, _View(self).layer)
            charts = {title: partial(chart.make, spot) for title, chart in spot.charts().items()}
            name, layers = self.variable.value, self.scene.layers
            dates = [dim for dim in layers if layers[dim].dtype.kind == "M"]
            if dates and self.scene.is_settled and name in set(self.scene.names) - {"flags"}:
                charts = {"Through time": partial(spot.series, name, dates[0])} | charts
            self.details.show(("This place", spot.where()), spot.values, charts)

    def _draw(self, canvases: tuple[Canvas, Canvas]) -> None:
        if self._has_failed:
            self._has_failed = False
            self.page.complain("")
        self.maps.show(*canvases)

    def _failed(self, message: str) -> None:
        self._has_failed = True
        self.page.complain(message)
        self.maps.busy(False)


class _View:
    """What the user asked to see at one moment. Another thread reads it, and paints the maps."""

    def __init__(self, explorer: Explorer) -> None:
        self.scene, self.name = explorer.scene, explorer.variable.value
        self.box, self.size = explorer.viewport.box, explorer.viewport.size
        self.layer = self.scene.first_layer | explorer.layers.value
        self.hillshade, self.ticks = explorer.hillshade.value, explorer.ticks.value
        self.hide_doubtful = explorer.hide.value
        hold_still = self.scene.is_settled and not explorer.stretch.value
        #: Those of whole maps, which hold still while the view moves. With None they follow it.
        self.styles = explorer.styles if hold_still else None

    def paint(self) -> tuple[Canvas, Canvas]:
        left = Canvas(("Input", "not found: give it as the source"))
        left = self._paint_input() if self.scene.has_input else left
        right = Canvas(("", ""), relief=left.relief)
        if self.name in self.scene.names:
            self._paint_result(right, self.name)
        return left, right

    def _paint_input(self) -> Canvas:
        scene, title = self.scene, "Hillshade" if self.hillshade else "Input"
        title = self._with_layer(title, () if scene.source is None else scene.source.dims)
        note = label_of("height" if self.hillshade else "value", scene.attrs(INPUT))
        note = "this is not known to be the result's input" if scene.is_doubted else note
        if not (tile := scene.read_input(self.box, self.size, self.layer)):
            return Canvas((title, note))
        canvas, values = Canvas((title, note)), tile.values[INPUT]
        if scene.input_is_growing(self.box):
            canvas = Canvas((title, "drawn from afar as the run gets there"), gap=BLANK)
        if self.hillshade:
            canvas.relief = self._relief(tile, INPUT)
        else:
            canvas.style, canvas.image = input_style(values), (values.astype(np.float32), tile.box)
        return canvas

    def _paint_result(self, canvas: Canvas, name: str) -> None:
        scene, attrs = self.scene, self.scene.attrs(name)
        title = self._with_layer(title_of(name, attrs), scene.maps.full[name].dims)
        canvas.caption = title, label_of(name, attrs)
        if not (tile := self._read([name], self.size)):
            return
        canvas.style = style = self._style(name, tile)
        canvas.image = style.shown(tile.values[name]), tile.box
        if style.classes and not style.exclusive:
            canvas.relief = None
        elif scene.description.completes and Meaning.read(attrs).kind is Kind.VALUE:
            canvas.relief = self._relief(tile, name) if self.hillshade else None
        if self.ticks and (units := scene.units):
            own = tile if name == units else self._read([units], self.size)
            canvas.outlines = outlines(own, units) if own else None
        if self.ticks and (ellipse := scene.ellipse):
            across, up = (pixels / _TICK_SPACING for pixels in self.size)
            if coarse := self._read(ellipse, (3 * across, 3 * up)):
                canvas.ticks = ticks(coarse, ellipse, scene.frame, self.box, across)

    def _with_layer(self, title: str, dims: Collection[Hashable]) -> str:
        """``title``, followed by the date, band and so on that are shown."""
        at = {dim: index for dim, index in self.layer.items() if dim in dims}
        return ", ".join(filter(None, [title, layer_of(xr.Dataset(coords=self.scene.layers), at)]))

    def _read(self, names: Sequence[str], size: Size) -> Tile | None:
        hide = self.hide_doubtful and "flags" not in names and "flags" in self.scene.names
        tile = self.scene.maps.read([*names, *["flags"] * hide], self.box, size, self.layer)
        return tile.without(as_bits(tile.values["flags"]) != 0) if tile and hide else tile

    def _style(self, name: str, tile: Tile) -> Style:
        attrs, key = self.scene.attrs(name), (name, *self.layer.items())
        if self.styles is None:
            return style_of(attrs, tile.values[name])
        if key not in self.styles:
            self.styles[key] = style_of(attrs, self.scene.sample(name, self.layer))
        return self.styles[key]

    def _relief(self, tile: Tile, name: str) -> Image:
        return hillshade(tile, name, self.scene.frame.aspect(self.box.centre[1])), tile.box
