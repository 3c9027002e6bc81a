"""Two linked maps in true proportions. They draw what they are handed, and read nothing.

They are Bokeh figures and not HoloViews ones, so that a zoom changes two arrays and no more.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import panel as pn
from bokeh import models
from bokeh.events import Tap
from bokeh.plotting import figure

from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.painter import Canvas, Image
from localcov.view.dashboard.viewport import Viewport
from localcov.view.frame import Box, Frame
from localcov.view.marks import Ticks
from localcov.view.style import BLANK, FAINT, GAP, INK, Style

#: Pixels of the window's height that the heading, controls, caption and legend take.
_AROUND = 185
MARK, _CLEAR = "#d7191c", "#00000000"
_HOVER = """
const shown = format == "log" ? Math.exp(value) : value
return isNaN(shown) ? "no value" : shown.toLocaleString("en-US", {maximumSignificantDigits: 4})
"""
# Brightness travels as a byte, with 0 for a gap.
_GREYS = [GAP, *(f"#{f'{round(22 + 0.91 * level):02x}' * 3}" for level in range(1, 256))]
_SHADOWS = [_CLEAR, *(f"#000000{round(0.3 * max(217 - level, 0)):02x}" for level in range(1, 256))]


class Maps:
    """The input on the left and a result on the right, which pan and zoom as one.

    They are as high as the window allows, if ``above`` pixels more are taken than usual.
    """

    def __init__(
        self,
        page: Page,
        frame: Frame,
        start: Box,
        moved: Callable[[], None],
        clicked: Callable[[float, float], None],
        above: int = 0,
    ) -> None:
        self.viewport = Viewport(frame.box, frame.aspect, start, moved)
        height = f"clamp(220px, 100vh - {_AROUND + above}px, 640px)"
        self._ticks, self._outlines = (
            models.ColumnDataSource(_segments(None), name=name, syncable=False)
            for name in ("ticks", "outlines")
        )
        self._pin = models.ColumnDataSource({"x": [], "y": []}, name="pin", syncable=False)
        look = self.viewport, frame.axis_names, page.guarded(clicked), height, frame.on_map
        self.left = Side("input", map_figure("input map", *look), page, _GREYS)
        self.right = Side("result", map_figure("result map", *look), page, _SHADOWS)
        self.activity = html.pane(height=3, margin=0)
        for colour, width, alpha in (("white", 3.4, 0.55), (INK, 1.5, 1)):
            tick = models.Segment(line_color=colour, line_width=width, line_alpha=alpha)
            self.right.plot.add_glyph(self._ticks, tick)
        for side in (self.left, self.right):
            for colour, width in (("white", 5), (MARK, 2)):
                ring = models.Scatter(size=14, fill_color=None, line_color=colour, line_width=width)
                side.plot.add_glyph(self._pin, ring)
            side.plot.add_glyph(self._outlines, models.Segment(line_color=MARK))
        self.viewport.follow(self.right.plot)

    def show(self, canvas: Canvas) -> None:
        shaded = canvas.input is not None and canvas.input.style is None
        self.left.show(canvas.input_caption, *((None, canvas.input) if shaded else (canvas.input,)))
        self.right.show(canvas.result_caption, canvas.result, canvas.drape)
        self._ticks.data, self._outlines.data = _segments(canvas.ticks), _segments(canvas.outlines)
        self.busy(False)

    def busy(self, working: bool) -> None:
        """Show, or stop showing, that a newer picture is on its way."""
        self.activity.object = html.tag("busy", "") if working else ""

    def pin(self, x: float, y: float) -> None:
        self._pin.data = {"x": [x], "y": [y]}


def map_figure(
    name: str,
    viewport: Viewport,
    axis_names: tuple[str, str],
    clicked: Callable[..., None],
    height: str,
    signed: bool = True,
) -> figure:
    """An empty map. ``height`` is in CSS."""
    zoom = models.WheelZoomTool(zoom_on_axis=False)
    plot = figure(  # type: ignore[call-arg]  # Bokeh's stubs lack the options for tools.
        name=name,
        x_range=viewport.x,
        y_range=viewport.y,
        stylesheets=[html.height(height)],
        sizing_mode="stretch_width",
        tools=["pan", zoom, models.BoxZoomTool(match_aspect=True), "reset", "save"],
        active_scroll=zoom,
        toolbar_location="right",
        background_fill_color=BLANK,
        outline_line_color="#c5ccd3",
        min_border_left=44,
    )
    plot.grid.visible = False
    plot.yaxis.major_label_orientation = "vertical"
    value = "tick + 0" if signed else "Math.abs(tick)"
    in_full = f"return ({value}).toLocaleString('en-US', {{maximumFractionDigits: 8}})"
    for axis, label in zip((plot.xaxis, plot.yaxis), axis_names, strict=True):
        axis.axis_label = html.plain(label)
        axis.ticker = models.BasicTicker(desired_num_ticks=4)
        axis.formatter = models.CustomJSTickFormatter(code=in_full)
    quieten(plot)
    plot.on_event(Tap, lambda event: clicked(event.x, event.y))
    return plot


class Side:
    """One map, with a caption above it and a legend below. ``shades`` colour its relief."""

    def __init__(self, name: str, plot: figure, page: Page, shades: list[str] = _SHADOWS) -> None:
        self.plot = plot
        self.source, self.relief = (
            models.ColumnDataSource(_columns(None), name=own, syncable=False)
            for own in (name, f"{name} relief")
        )
        # The browser follows changes to a mapper, but not a change of mapper: so this one stays.
        self.colours = models.LinearColorMapper(palette=[_CLEAR], nan_color=_CLEAR)
        image = plot.add_glyph(self.source, models.Image(color_mapper=self.colours))
        self._greys = models.LinearColorMapper(palette=shades, low=-0.5, high=255.5)
        plot.add_glyph(self.relief, models.Image(color_mapper=self._greys))
        self._hover = models.HoverTool(renderers=[image], tooltips=None, visible=False)
        self._hover.formatters = {"@image": models.CustomJSHover(code=_HOVER)}
        plot.add_tools(self._hover)
        page.figures.append(pane := pn.pane.Bokeh(plot, sizing_mode="stretch_width", margin=(0, 4)))
        self.caption = html.pane(margin=(2, 12, 0, 48), height=22)
        self.legend = html.pane(margin=(0, 34, 4, 48), min_height=30)
        self.view = pn.Column(
            self.caption, pane, self.legend, styles={"flex": "1 1 0", "min-width": "0"}
        )

    def show(
        self,
        caption: tuple[str, str],
        image: Image | None,
        relief: Image | None = None,
        style: Style | None = None,
    ) -> None:
        style, gap = image.style if image else style, (image or relief or Image).gap
        if relief and not image:
            self._greys.palette = [gap or GAP, *self._greys.palette[1:]]
        if style:
            low, high = style.scaled(np.array([style.low, style.high])).tolist()
            self.colours.update(palette=html.palette(style), low=low, high=high)
            self.colours.nan_color = gap or style.gap
            scale = "log" if style.log else "linear"
            self._hover.tooltips = None if style.classes else f"@image{{{scale}}}"
        self.source.data, self.relief.data = _columns(image), _columns(relief)
        self.caption.object = html.caption(*caption)
        self.legend.object = html.legend(style, gap or (style.gap if style else GAP * bool(relief)))


def quieten(plot: Any) -> None:
    """Let the axes of a Bokeh figure step back behind the data."""
    plot.toolbar.logo = None
    # Bokeh leaves stray pixels along a canvas's rim when it is resized, and a ring when clicked.
    plot.styles = {"clip-path": "inset(2px)"}
    for axis in plot.axis:
        axis.update(
            axis_line_color="#c5ccd3",
            major_tick_line_color="#c5ccd3",
            minor_tick_line_color=None,
            major_tick_in=0,
            major_label_text_color=FAINT,
            axis_label_text_color=FAINT,
            axis_label_text_font_style="normal",
            axis_label_text_font_size="11px",
        )


def _columns(image: Image | None) -> dict[str, Any]:
    names = ("image", "x", "y", "dw", "dh")
    if image is None:
        return {name: [] for name in names}
    values, box = image.values, image.box
    if image.style is None:
        values = np.nan_to_num(1 + 254 * values).astype(np.uint8)
    else:
        values = image.style.scaled(values)
    row = np.ascontiguousarray(values), box.left, box.bottom, box.width, box.height
    return {name: [value] for name, value in zip(names, row, strict=True)}


def _segments(ends: Ticks | None) -> dict[str, Any]:
    return ends._asdict() if ends else {name: [] for name in Ticks._fields}
