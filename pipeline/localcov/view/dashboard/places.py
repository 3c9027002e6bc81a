"""The view of a result at scattered places. Datashader draws them when they are many."""

import math
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr
from holoviews import streams

from localcov.points.places import PLACE
from localcov.presentation.words import label_of, number, title_of
from localcov.view.dashboard import charts, html, widgets
from localcov.view.dashboard.maps import plain_numbers
from localcov.view.dashboard.readout import rows_of
from localcov.view.frame import Box
from localcov.view.plots import points as point_plots
from localcov.view.scene import ranked
from localcov.view.style import BLANK, as_bits, style_of

#: A browser pans this many dots with ease. More are binned to the screen's pixels.
MOST_DOTS = 20_000
_WIDTH, _HEIGHT = 720, 520


class PlacesPage:
    def __init__(self, result: xr.Dataset) -> None:
        self._x, self._y = point_plots.coordinates(result)
        names = ranked(result, point_plots.place_variables(result))
        self._result = result[names]
        self.variable = pn.widgets.Select(label="Variable", width=210)
        widgets.offer_variables(self.variable, {name: result[name].attrs for name in names})
        self.layers = widgets.Layers({d: result[d] for d in self._result.dims if d != PLACE})
        self.hide = widgets.switch("Hide doubtful places", visible="flags" in names)
        self.caption = html.pane(margin=(8, 12, 2, 58), height=22)
        self.legend = html.pane(margin=(0, 12, 4, 58), width=_WIDTH, height=36, sizing_mode="fixed")
        self.values = html.pane(html.caption("Click a place", "for its values"), margin=(8, 12))

        controls = (self.variable, *self.layers.selects, self.hide)
        chosen = streams.Counter()
        self._choose()
        for control in controls:
            control.param.watch(lambda _: self._choose(), "value")
            control.param.watch(lambda _: chosen.event(), "value")
        tap = streams.Tap(x=None, y=None)
        drawn = self._rendered(hv.DynamicMap(lambda counter: self.points, streams=[chosen]))
        plot = drawn * hv.DynamicMap(self.click, streams=[tap])
        self.plot = pn.pane.HoloViews(
            plot.opts(**self._frame()), backend="bokeh", linked_axes=False
        )
        side = pn.Column(self.values, styles={"flex": "1 1 260px", "max-width": "420px"})
        body = html.wrapping(
            pn.Column(
                self.caption, self.plot, self.legend, styles={"flex": f"0 0 {_WIDTH + 110}px"}
            ),
            side,
        )
        self.view = [html.card(html.wrapping(*controls), body)]

    def click(self, x: float | None, y: float | None) -> hv.Points:
        """Tell of the nearest place, and return a ring round it."""
        ring = []
        if x is not None and y is not None:
            east, north = self._x.values - x, self._y.values - y
            nearest = int(np.nanargmin(np.hypot(east, north * point_plots.aspect_of(self._y))))
            ring = [(self._x.values[nearest], self._y.values[nearest])]
            pairs = zip((self._x, self._y), ring[0], strict=True)
            where = "  ·  ".join(f"{axis.name} {number(value, 7)}" for axis, value in pairs)
            cell = self._result.isel({**self.layers.value, PLACE: nearest}).compute()
            self.values.object = html.heading("This place", where) + html.table(rows_of(cell))
        look = {"size": 16, "fill_alpha": 0, "line_color": "#d7191c", "line_width": 2}
        return hv.Points(ring).opts(backend="bokeh", **look)

    def _choose(self) -> None:
        """Give each place its position from 0 to 1 on the colour scale."""
        name, layer = self.variable.value, self._result.isel(self.layers.value)
        values = layer[name].values
        self._style = style = style_of(layer[name].attrs, values)
        shade = style.share(style.shown(values))
        kept = np.isfinite(shade) & np.isfinite(self._x.values) & np.isfinite(self._y.values)
        if self.hide.value and name != "flags":
            kept &= as_bits(layer["flags"].values) == 0
        self.caption.object = html.caption(
            title_of(name, layer[name].attrs), label_of(name, layer[name].attrs)
        )
        self.legend.object = html.legend(style)
        columns = self._x.values[kept], self._y.values[kept], np.clip(shade[kept], 0, 1)
        self.points = hv.Points(columns, vdims="shade")

    def _rendered(self, points: hv.DynamicMap) -> hv.DynamicMap:
        look: dict[str, Any] = {"clim": (0, 1), "backend": "bokeh"}
        if self._x.size <= MOST_DOTS:
            look |= {"line_color": "#00000040", "line_width": 0.6}
            look |= {"fill_color": "shade", "size": min(max(330 / math.sqrt(self._x.size), 3), 10)}
        else:
            from holoviews.operation.datashader import dynspread, rasterize

            binned = rasterize(points, aggregator="mean", column="shade")
            points = dynspread(binned, threshold=0.8, max_px=4, how="source")
        return points.apply(lambda shown: shown.opts(cmap=html.palette(self._style), **look))

    def _frame(self) -> dict[str, Any]:
        """Options that give the map its extent, in true proportions."""
        box = Box(*(float(end) for axis in (self._x, self._y) for end in (axis.min(), axis.max())))
        aspect = point_plots.aspect_of(self._y)
        per_pixel = 1.08 * max(box.width / _WIDTH, box.height * aspect / _HEIGHT) or 1 / _WIDTH
        box = Box.around(*box.centre, per_pixel * _WIDTH, per_pixel * _HEIGHT / aspect)
        return {
            "xlim": box[:2],
            "ylim": box[2:],
            "xlabel": html.plain(label_of(self._x.name, self._x.attrs)),
            "ylabel": html.plain(label_of(self._y.name, self._y.attrs)),
            "frame_width": _WIDTH,
            "frame_height": _HEIGHT,
            "bgcolor": BLANK,
            "show_title": False,
            "hooks": [charts.finish, _keep_proportions],
            "backend": "bokeh",
        }


def _keep_proportions(plot: Any, _: object) -> None:
    figure = plot.state
    figure.sizing_mode = None
    figure.name, figure.min_border_left = "places map", 54
    figure.yaxis.major_label_orientation = "vertical"
    figure.xaxis.formatter = figure.yaxis.formatter = plain_numbers()
    for tool in figure.tools:
        for option, value in {"zoom_on_axis": False, "match_aspect": True}.items():
            if option in tool.properties():
                setattr(tool, option, value)
