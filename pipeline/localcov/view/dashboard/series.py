"""The view of a result that has no maps: its charts and its fitted values, one layer at a time."""

from typing import Any

import holoviews as hv
import panel as pn
import xarray as xr

from localcov.presentation.charts import Chart
from localcov.presentation.words import layer_of
from localcov.view.dashboard import charts, html
from localcov.view.dashboard.details import Gallery, rows_of, summary_of
from localcov.view.dashboard.page import Page
from localcov.view.scene import views_of


class Series:
    """A series is redrawn in more detail as the user zooms in. Other charts hold still."""

    def __init__(self, page: Page, result: xr.Dataset) -> None:
        self._page, self._result, self._views = page, result, views_of(result)
        #: For each figure, the chart that its y axis was last fitted to.
        self._fitted: dict[str, Chart] = {}
        own = self._views.along(result)
        self._dim = own[0] if len(own) == 1 and self._views.series else None
        dims = max((variable.dims for variable in result.data_vars.values()), key=len)
        self.layers = html.Layers({dim: result[dim] for dim in dims if dim not in own})
        self.gallery, self.caption = Gallery(page, 440), html.pane(margin=(8, 12))
        self.values, self._chosen = html.pane(margin=(8, 12)), hv.streams.Counter()
        self._show(self._read())
        for select in self.layers.selects:
            select.param.watch(lambda _: page.read("layer", self._read, self._show), "value")
        main = self.gallery.view
        if self._dim:
            plot = hv.DynamicMap(self._redrawn, streams=[self._chosen, hv.streams.RangeX()])
            pane = pn.pane.HoloViews(plot, backend="bokeh", sizing_mode="stretch_width")
            main = html.card(self.caption, pane)
        main.styles = main.styles | html.share("3 1 520px")
        side = html.card(html.wrapping(*self.layers.selects), self.values, flex="1 1 240px")
        self.view = [html.wrapping(main, side)]

    def _redrawn(self, counter: int = 0, x_range: Any = None) -> hv.Overlay:
        chart = charts.overlay(self._chart, 440, x_range)
        return chart.opts(backend="bokeh", hooks=[charts.finish, self._fit_axis])

    def _fit_axis(self, plot: Any, _: object) -> None:
        """HoloViews would keep the first series' axis. A zoom into one series stays."""
        plot.state.name = "series chart"
        if self._fitted.get(plot.state.id) is not self._chart:
            self._fitted[plot.state.id] = self._chart
            low, high = self._chart.y_extent()
            plot.state.y_range.update(start=low, end=high, reset_start=low, reset_end=high)

    def _read(self) -> tuple[xr.Dataset, str]:
        at = self.layers.value
        return self._result.isel(at).compute(), layer_of(self._result, at)

    def _show(self, found: tuple[xr.Dataset, str]) -> None:
        (one, layer), series, make = found, self._views.series, self._views.charts
        fitted = rows_of(one[[name for name, value in one.items() if value.ndim == 0]])
        self.values.object = html.heading("Fitted", layer) + html.table(fitted) + summary_of(one)
        if self._dim and series:
            self._chart = series(one.sortby(self._dim) if self._dim in one.coords else one)
            self.caption.object = html.caption(self._chart.title, "scroll to zoom")
            self._chosen.event()
        elif make:
            self.gallery.show(lambda: make(one))
