"""The dashboard's charts, made with HoloViews, which is slow to import."""

import threading
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh  # It registers the options that are used below.
import numpy as np
import panel as pn
from bokeh import models

from localcov.presentation.charts import Chart, Coloured, Curve
from localcov.presentation.words import label_of, number
from localcov.view.dashboard import html
from localcov.view.dashboard.maps import quieten
from localcov.view.style import INK, colour_of, coloured_style, round_values

#: The options of HoloViews are kept in global tables, so one thread at a time makes a chart.
_LOCK = threading.Lock()
_HEIGHT = 260
#: A longer stretch is drawn with this many points, and a band that keeps its extremes.
_MOST_POINTS = 3000


def can_draw(chart: Chart) -> bool:
    """A chart of polygons repeats what the page's own map shows."""
    return not any(isinstance(p, Coloured) and p.y is None for p in chart.parts)


def rendered(chart: Chart, height: int = 0) -> Any:
    """A Bokeh figure that holds still. Without a ``height``, it is as high as the window allows."""
    with _LOCK:  # HoloViews would set a theme on whichever page is being served just now.
        figure = hv.render(_overlay(chart), backend="bokeh", theme=None)
    figure.toolbar_location, figure.min_height = None, None
    css = f"{height}px" if height else f"clamp(170px, 50vh - 150px, {_HEIGHT}px)"
    figure.stylesheets = [html.height(css)]
    figure.toolbar.update(active_scroll=None, active_drag=None)
    if chart.aspect:
        ranges = {f"{axis}_range": models.DataRange1d(range_padding=0.02) for axis in "xy"}
        figure.update(match_aspect=True, aspect_scale=1 / chart.aspect, **ranges)
        figure.axis.formatter.use_scientific, figure.axis.ticker.desired_num_ticks = False, 3
    return figure


class Zoomable:
    """A chart that is redrawn in more detail as the user zooms in. `show` comes before `view`."""

    def __init__(self, height: int) -> None:
        self._height, self._changes = height, hv.streams.Counter()
        self._caption = html.pane(margin=(8, 12))
        #: For each figure, the chart that its y axis was last fitted to.
        self._fitted: dict[str, Chart] = {}

    def show(self, chart: Chart) -> None:
        self._chart, self._caption.object = chart, html.caption(chart.title, "scroll to zoom")
        self._changes.event()

    def view(self) -> pn.Column:
        plot = hv.DynamicMap(self._redrawn, streams=[self._changes, hv.streams.RangeX()])
        pane = pn.pane.HoloViews(plot, backend="bokeh", sizing_mode="stretch_width")
        return html.card(self._caption, pane)

    def _redrawn(self, counter: int = 0, x_range: Any = None) -> hv.Overlay:
        drawn = _overlay(self._chart, self._height, x_range)
        return drawn.opts(backend="bokeh", hooks=[_finish, self._fit_axis])

    def _fit_axis(self, plot: Any, _: object) -> None:
        """HoloViews would keep the first series' axis. A zoom into one series stays."""
        plot.state.name = "series chart"
        if self._fitted.get(plot.state.id) is not self._chart:
            self._fitted[plot.state.id] = self._chart
            low, high = self._chart.y_extent()
            plot.state.y_range.update(start=low, end=high, reset_start=low, reset_end=high)


def _overlay(chart: Chart, height: int = _HEIGHT, between: Any = None) -> hv.Overlay:
    """The parts of ``chart``. Long curves are cut to what lies ``between`` two x, and thinned."""
    drawn = [_element(part, chart.log[1], between) for part in chart.parts]
    labels = {"xlabel": html.plain(chart.x), "ylabel": html.plain(chart.y), "show_title": False}
    axes: dict[str, Any] = {"logx": chart.log[0], "logy": chart.log[1], "shared_axes": False}
    axes["padding"] = 0.06 if chart.log[0] else (0, 0.08)
    if chart.y_limits:
        axes["ylim"] = chart.y_limits
    layout = {"height": height, "responsive": True, "legend_position": chart.legend}
    return hv.Overlay(drawn).opts(backend="bokeh", hooks=[_finish], **labels, **axes, **layout)


def _element(part: Curve | Coloured, log: bool, between: Any) -> hv.Element:
    if isinstance(part, Coloured):
        return _coloured(part)
    curve = part.thinned(_MOST_POINTS, between)
    kept = (curve.y > 0) & np.isfinite(curve.x) if log else slice(None)
    x, y, label = curve.x[kept], curve.y[kept], html.plain(curve.label)
    look: dict[str, Any] = {"backend": "bokeh", "color": colour_of(curve.colour)}
    if curve.top is not None:
        area = hv.Area((x, y, curve.top[kept]), vdims=["y", "y2"], label=label)
        return area.opts(alpha=curve.size or 0.22, line_alpha=0, **look)
    if curve.mark == "dots":
        return hv.Scatter((x, y), label=label).opts(size=curve.size or 5, **look)
    look |= {"line_dash": "solid" if curve.mark == "line" else curve.mark}
    return hv.Curve((x, y), label=label).opts(line_width=curve.size or 1.8, **look)


def _coloured(part: Coloured) -> hv.Element:
    style, values = coloured_style(part), part.values.values
    look = {"cmap": html.palette(style), "clim": (style.low, style.high), "logz": style.log}
    label = html.plain(part.label or label_of(part.values.name, part.values.attrs))
    look |= {"colorbar": True, "clabel": label, "backend": "bokeh"}
    if values.ndim == 1:
        return hv.Points((part.x, part.y, values), vdims="z").opts(color="z", size=6, **look)
    is_even = all(np.allclose(np.diff(own), np.diff(own[:2])) for own in (part.x, part.y))
    image = (hv.Image if is_even else hv.QuadMesh)((part.x, part.y, values)).opts(**look)
    if part.contour is None:
        return image
    line = hv.operation.contours(image, levels=[part.contour])
    return image * hv.Path(line.split(datatype="array")).opts(backend="bokeh", color=INK)


def _finish(plot: Any, _: object) -> None:
    """Give a HoloViews plot the look of the maps."""
    figure = plot.state
    quieten(figure)
    figure.outline_line_color = None
    figure.select(models.BasicTickFormatter).power_limit_high = 9
    for legend in figure.legend:
        legend.update(border_line_color=None, background_fill_alpha=0.6, padding=2, spacing=0)
        legend.update(label_text_font_size="11px", label_height=15, glyph_height=15, margin=4)
    for axis, span in ((figure.xaxis[0], figure.x_range), (figure.yaxis[0], figure.y_range)):
        if isinstance(axis, models.LogAxis) and 0 < span.start < span.end:
            marks = round_values(span.start, span.end, log=True)
            axis.update(ticker=marks, major_label_overrides={m: number(m, 3) for m in marks})
