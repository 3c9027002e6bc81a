"""The view of a variance function or an autocovariance."""

import io
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr
from holoviews import streams
from numpy.typing import NDArray

from localcov import keys
from localcov.view.dashboard import charts, html, widgets
from localcov.view.dashboard.readout import rows_of
from localcov.view.quicklook import quicklook
from localcov.view.style import FAINT, SERIES, label_of

#: A longer stretch is drawn with this many points, and a band that keeps its extremes.
MOST_POINTS = 3000


class Series:
    """One curve with its band, redrawn in more detail as the user zooms in."""

    def __init__(self, result: xr.Dataset) -> None:
        self._is_variance = result.attrs[keys.ESTIMATOR] == "variance"
        self._name = "sd" if self._is_variance else "covariance"
        if "lag_x" in result.dims:
            quicklook(result).savefig(picture := io.BytesIO(), format="png")
            self.view = [html.card(pn.pane.PNG(picture.getvalue(), sizing_mode="scale_width"))]
            return
        dims = result[self._name].dims
        named = result.attrs.get(keys.DIM) if self._is_variance else "lag"
        self._dim = named if named in dims else dims[-1]
        self._result = result
        self.layers = widgets.Layers({dim: result[dim] for dim in dims if dim != self._dim})
        self.values = html.pane(margin=(8, 12))
        self._choose()
        chosen = streams.Counter()
        for select in self.layers.selects:
            select.param.watch(lambda _: self._choose(), "value")
            select.param.watch(lambda _: chosen.event(), "value")
        plot = hv.DynamicMap(self.chart, streams=[chosen, streams.RangeX()])
        self.plot = pn.pane.HoloViews(plot, backend="bokeh", sizing_mode="stretch_width")
        title = "Local standard deviation" if self._is_variance else "Autocovariance"
        caption = html.pane(html.caption(title, "scroll to zoom"), margin=(8, 12))
        main = pn.Column(caption, self.plot, styles={"flex": "3 1 520px", "min-width": "0"})
        side = pn.Column(self.values, styles={"flex": "1 1 240px"})
        self.view = [html.card(html.wrapping(*self.layers.selects), html.wrapping(main, side))]

    def chart(self, counter: int = 0, x_range: Any = None) -> hv.Overlay:
        one = self._one
        along = one[self._dim].values
        along = along if along.dtype.kind in "iufM" else np.arange(len(along))
        start, stop = 0, len(along)
        if x_range and len(along) > MOST_POINTS:
            ends = np.searchsorted(along, np.array(x_range).astype(along.dtype))
            start, stop = max(ends[0] - 1, 0), min(ends[1] + 1, stop)
        firsts = np.arange(0, stop - start, -(-(stop - start) // MOST_POINTS))

        def column(name: str) -> NDArray[Any]:
            return one[name].values[start:stop]

        x = along[start:stop][firsts]
        edges = np.fmin.reduceat(column("lower"), firsts), np.fmax.reduceat(column("upper"), firsts)
        low, high = map(np.sqrt, edges) if self._is_variance else edges
        parts = [charts.band(x, low, high, "confidence band", SERIES[0])]
        if "raw" in one:
            parts.append(charts.dots(x, column("raw")[firsts], "kernel estimate", FAINT, size=3))
        parts.append(charts.line(x, column(self._name)[firsts], "estimate", SERIES[0]))
        for name, colour in (("exponential", SERIES[1]), ("matern", SERIES[2])):
            if name in one:
                parts.append(charts.line(x, column(name)[firsts], f"{name} fit", colour))
        names = (label_of(name, one[name].attrs) for name in (self._dim, self._name))
        chart = charts.overlay(parts, next(names), next(names), height=440)
        chart = chart.opts(backend="bokeh", backend_opts={"plot.name": "series chart"})
        if self._is_variance and (top := float(one["sd"].max())) > 0:
            widest = 1.05 * max(float(one["upper"].max()) ** 0.5, top)  # It flares at the ends.
            chart = chart.opts(backend="bokeh", ylim=(0, min(2 * top, widest)))
        return chart

    def _choose(self) -> None:
        one = self._result.isel(self.layers.value).compute()
        self._one = one.sortby(self._dim) if self._dim in one.coords else one
        fitted = rows_of(one[[name for name, value in one.items() if value.ndim == 0]])
        self.values.object = html.heading("Fitted", "") + html.table(fitted)
