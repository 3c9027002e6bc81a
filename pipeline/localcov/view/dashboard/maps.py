"""Maps in true proportions. They draw what they are handed, and read nothing.

They are Bokeh figures and not HoloViews ones, so that a zoom changes two arrays and no more.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import panel as pn
from bokeh import models
from bokeh.events import Tap
from bokeh.plotting import figure

from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.style import BLANK, FAINT, GAP, INK, MARK, RULE, Style
from localcov.view.tiles import Box, Frame, Segments

#: Values, with row 0 at the bottom, and where they lie.
Image = tuple[np.ndarray, Box]
#: Hears of the x and y of a click.
Clicked = Callable[[float, float], None]
_CLEAR = "#00000000"
_HOVER = """
const shown = format == "log" ? Math.exp(value) : value
return isNaN(shown) ? "no value" : shown.toLocaleString("en-US", {maximumSignificantDigits: 4})
"""
# Brightness travels as a byte. These are the colours from 1 on, since 0 is a gap.
_GREYS = [f"#{f'{round(22 + 0.91 * level):02x}' * 3}" for level in range(1, 256)]
_SHADOWS = [f"#000000{round(0.3 * max(217 - level, 0)):02x}" for level in range(1, 256)]


@dataclass
class Canvas:
    """What one map shows. A caption is a heading and a note."""

    caption: tuple[str, str]
    style: Style | None = None
    image: Image | None = None
    #: The brightness of a hillshade, which is laid over the image.
    relief: Image | None = None
    #: The colour of missing values, if they need not be gaps.
    gap: str = ""
    ticks: Segments | None = None
    outlines: Segments | None = None


class Viewport:
    """The part of a map that is in view. The browser alone moves it, and reports when it rests.

    Were the server to set the axes too, its answer to one notch of the wheel would undo the next.
    ``moved`` hears of each new `box` or `size`. ``aspect`` is as `Frame.aspect`.
    """

    def __init__(
        self, whole: Box, aspect: Callable[[float], float], start: Box, moved: Callable[[], None]
    ) -> None:
        self._whole, self._aspect, self._start, self._moved = whole, aspect, start, moved
        self.size = 440, 470  # The width and height on the screen, until the browser has told.
        self.box = home = self._fitted(start)
        self.x, self.y = (
            models.Range1d(start=low, end=high, reset_start=low, reset_end=high, syncable=False)
            for low, high in (home[:2], home[2:])
        )
        self.y.tags = [0, *start]

    def follow(self, plot: Any) -> None:
        """Take the size from ``plot``, whose ranges are `x` and `y`."""
        bottom, top = self._whole[2:]
        flat = [1 / self._aspect(y) for y in np.linspace(bottom, top, 33)]
        known = {"plot": plot, "x": self.x, "y": self.y, "flat": flat, "bottom": bottom, "top": top}
        settle = models.CustomJS(args=known, code=html.script("viewport.js"))
        watched = {self.x: "start end", self.y: "start end tags", plot: "inner_width inner_height"}
        for model, names in watched.items():
            for name in names.split():
                model.js_on_change(name, settle)
        plot.on_change("tags", self._reported)

    def widen(self) -> None:
        """If the maps began on a part of the raster, show the whole from now on."""
        if self._start != self._whole:
            self._start = self._whole
            self.box = self._fitted(self._start)
            self.y.tags = [time.time(), *self._start]

    def _fitted(self, box: Box) -> Box:
        """At least ``box``, with a step on the ground equally long in every direction."""
        aspect = self._aspect(box.centre[1])
        width, height = self.size
        per_pixel = max(box.width / width, box.height * aspect / height)
        return Box.around(*box.centre, per_pixel * width, per_pixel * height / aspect)

    def _reported(self, attr: str, old: Any, new: Any) -> None:
        _, *edges, width, height = new
        self.box, self.size = Box(*edges), (int(width), int(height))
        self._moved()


class Map:
    """One map, with a caption above it and a legend below. ``height`` is in CSS."""

    def __init__(self, name: str, page: Page, view: Viewport, height: str, click: Clicked) -> None:
        zoom = models.WheelZoomTool(zoom_on_axis=False)
        tools = ["pan", zoom, models.BoxZoomTool(match_aspect=True), "reset", "save"]
        controls: Any = {"tools": tools, "active_scroll": zoom, "toolbar_location": "right"}
        self.plot = plot = figure(name=f"{name} map", x_range=view.x, y_range=view.y, **controls)
        plot.update(stylesheets=[html.height(height)], sizing_mode="stretch_width")
        plot.update(background_fill_color=BLANK, outline_line_color=RULE, min_border_left=44)
        plot.grid.visible = False
        plot.on_event(Tap, lambda event: page.guarded(click)(event.x, event.y))
        self.source = _source(name, _columns(None))
        self.relief = _source(f"{name} relief", _columns(None))
        self.shades = _SHADOWS
        # The browser follows changes to a mapper, but not a change of mapper: so these stay.
        self.colours = models.LinearColorMapper(palette=[_CLEAR], nan_color=_CLEAR)
        self._shading = models.LinearColorMapper(palette=[_CLEAR], low=-0.5, high=255.5)
        image = plot.add_glyph(self.source, models.Image(color_mapper=self.colours))
        plot.add_glyph(self.relief, models.Image(color_mapper=self._shading))
        self._hover = models.HoverTool(renderers=[image], tooltips=None, visible=False)
        self._hover.formatters = {"@image": models.CustomJSHover(code=_HOVER)}
        plot.add_tools(self._hover)
        page.figures.append(pane := pn.pane.Bokeh(plot, sizing_mode="stretch_width", margin=(0, 4)))
        self.caption = html.pane(margin=(2, 12, 0, 48), height=22)
        self.legend = html.pane(margin=(0, 34, 4, 48), min_height=30)
        self.view = pn.Column(self.caption, pane, self.legend, styles=html.share("1 1 0"))

    def label_axes(self, names: tuple[str, str], signed: bool = True) -> None:
        value = "tick + 0" if signed else "Math.abs(tick)"
        in_full = f"return ({value}).toLocaleString('en-US', {{maximumFractionDigits: 8}})"
        for axis, label in zip((self.plot.xaxis, self.plot.yaxis), names, strict=True):
            axis.axis_label = html.plain(label)
            axis.ticker = models.BasicTicker(desired_num_ticks=4)
            axis.formatter = models.CustomJSTickFormatter(code=in_full)
        self.plot.yaxis.major_label_orientation = "vertical"
        quieten(self.plot)

    def show(self, canvas: Canvas) -> None:
        style, image, relief = canvas.style, canvas.image, canvas.relief
        gap = canvas.gap or (style.gap if style else GAP * bool(relief))
        self._shading.palette = [gap if relief and not image else _CLEAR, *self.shades]
        if style:
            low, high = style.scaled(np.array([style.low, style.high])).tolist()
            self.colours.update(palette=html.palette(style), low=low, high=high, nan_color=gap)
            scale = "log" if style.log else "linear"
            self._hover.tooltips = None if style.classes else f"@image{{{scale}}}"
            image = image and (style.scaled(image[0]), image[1])
        relief = relief and (np.nan_to_num(1 + 254 * relief[0]).astype(np.uint8), relief[1])
        self.source.data, self.relief.data = _columns(image), _columns(relief)
        self.caption.object = html.caption(*canvas.caption)
        self.legend.object = html.legend(style, gap)


class Maps:
    """The input on the left and a result on the right, which pan and zoom as one."""

    def __init__(self, page: Page, frame: Frame, view: Viewport, height: str, tap: Clicked) -> None:
        self.left, self.right = (Map(n, page, view, height, tap) for n in ("input", "result"))
        self.left.shades = _GREYS
        self.activity = html.pane(height=3, margin=0)
        self._ticks, self._outlines = (_source(n, _segments(None)) for n in ("ticks", "outlines"))
        self.pin = _source("pin", {"x": [], "y": []})
        for colour, width, alpha in (("white", 3.4, 0.55), (INK, 1.5, 1)):
            tick = models.Segment(line_color=colour, line_width=width, line_alpha=alpha)
            self.right.plot.add_glyph(self._ticks, tick)
        for side in (self.left, self.right):
            side.label_axes(frame.axis_names, frame.on_map)
            for colour, width in (("white", 5), (MARK, 2)):
                ring = models.Scatter(size=14, fill_color=None, line_color=colour, line_width=width)
                side.plot.add_glyph(self.pin, ring)
            side.plot.add_glyph(self._outlines, models.Segment(line_color=MARK))
        view.follow(self.right.plot)

    def show(self, left: Canvas, right: Canvas) -> None:
        self.left.show(left)
        self.right.show(right)
        self._ticks.data, self._outlines.data = _segments(right.ticks), _segments(right.outlines)
        self.busy(False)

    def busy(self, working: bool) -> None:
        """Show, or stop showing, that a newer picture is on its way."""
        self.activity.object = html.tag("busy", "") if working else ""


def quieten(plot: Any) -> None:
    """Let the axes of a Bokeh figure step back behind the data."""
    plot.toolbar.logo = None
    # Bokeh leaves stray pixels along a canvas's rim when it is resized, and a ring when clicked.
    plot.styles = {"clip-path": "inset(2px)"}
    for axis in plot.axis:
        axis.update(axis_line_color=RULE, major_tick_line_color=RULE, minor_tick_line_color=None)
        axis.update(major_tick_in=0, major_label_text_color=FAINT, axis_label_text_color=FAINT)
        axis.update(axis_label_text_font_style="normal", axis_label_text_font_size="11px")


def _source(name: str, data: dict[str, Any]) -> models.ColumnDataSource:
    return models.ColumnDataSource(data, name=name, syncable=False)


def _columns(image: Image | None) -> dict[str, Any]:
    if image is None:
        return {"image": [], "x": [], "y": [], "dw": [], "dh": []}
    values, box = np.ascontiguousarray(image[0]), image[1]
    return dict(image=[values], x=[box.left], y=[box.bottom], dw=[box.width], dh=[box.height])


def _segments(ends: Segments | None) -> dict[str, Any]:
    rows = np.empty((4, 0)) if ends is None else ends
    return dict(zip(("x0", "y0", "x1", "y1"), rows, strict=True))
