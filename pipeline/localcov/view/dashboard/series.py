"""The view of a result that has no maps."""

import io
from typing import Any

import holoviews as hv
import panel as pn
import xarray as xr
from holoviews import streams

from localcov.presentation.charts import Chart
from localcov.view.dashboard import charts, html, widgets
from localcov.view.dashboard.readout import flag_rows, rows_of
from localcov.view.opening import views_of
from localcov.view.quicklook import quicklook


class Series:
    """One series, redrawn in more detail as the user zooms in; or else the quicklook."""

    def __init__(self, result: xr.Dataset) -> None:
        views = views_of(result)
        self._dim = views.along(result)
        if self._dim is None or views.series is None:
            quicklook(result).savefig(picture := io.BytesIO(), format="png")
            drawn = pn.pane.PNG(picture.getvalue(), sizing_mode="scale_width", max_width=1300)
            self.view = [html.card(drawn, html.pane(_flags(result)))]
            return
        self._result, self._make = result, views.series
        self._fitted: dict[str, Chart] = {}
        dims = max((variable.dims for variable in result.data_vars.values()), key=len)
        self.layers = widgets.Layers({dim: result[dim] for dim in dims if dim != self._dim})
        self.values = html.pane(margin=(8, 12))
        self._choose()
        chosen = streams.Counter()
        for select in self.layers.selects:
            select.param.watch(lambda _: self._choose(), "value")
            select.param.watch(lambda _: chosen.event(), "value")
        plot = hv.DynamicMap(self.chart, streams=[chosen, streams.RangeX()])
        self.plot = pn.pane.HoloViews(plot, backend="bokeh", sizing_mode="stretch_width")
        caption = html.pane(html.caption(self._chart.title, "scroll to zoom"), margin=(8, 12))
        main = pn.Column(caption, self.plot, styles={"flex": "3 1 520px", "min-width": "0"})
        side = pn.Column(self.values, styles={"flex": "1 1 240px"})
        self.view = [html.card(html.wrapping(*self.layers.selects), html.wrapping(main, side))]

    def chart(self, counter: int = 0, x_range: Any = None) -> hv.Overlay:
        chart = charts.overlay(self._chart, 440, x_range)
        return chart.opts(backend="bokeh", hooks=[charts.finish, self._fit_axis])

    def _fit_axis(self, plot: Any, _: object) -> None:
        """HoloViews would keep the first series' axis. A zoom into one series stays."""
        plot.state.name = "series chart"
        if self._fitted.get(plot.state.id) is not self._chart:
            self._fitted[plot.state.id] = self._chart
            low, high = self._chart.y_extent()
            plot.state.y_range.update(start=low, end=high, reset_start=low, reset_end=high)

    def _choose(self) -> None:
        one = self._result.isel(self.layers.value).compute()
        self._chart = self._make(one.sortby(self._dim) if self._dim in one.coords else one)
        fitted = rows_of(one[[name for name, value in one.items() if value.ndim == 0]])
        self.values.object = html.heading("Fitted", "") + html.table(fitted) + _flags(one)


def _flags(result: xr.Dataset) -> str:
    """What the flags of a result's many values mean."""
    if "flags" not in result or not result["flags"].ndim or result["flags"].chunks:
        return ""
    rows = flag_rows(result["flags"])
    return "<br>" + html.heading("Flags", "" if rows else "none") + html.table(rows)
