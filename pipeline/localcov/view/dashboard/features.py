"""The view of a result at places or in zones: a map, a table that is linked to it, and details."""

from collections.abc import Callable, Hashable
from functools import partial

import panel as pn
import xarray as xr

from localcov.metadata.description import error_of
from localcov.presentation.charts import Chart, Curve, band, positions, series_dim
from localcov.presentation.words import axis_label, label_of, layer_of, number, title_of
from localcov.view.dashboard import html, widgets
from localcov.view.dashboard.details import Details, Gallery
from localcov.view.dashboard.feature_map import MOST_ROWS, FeatureMap
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.readout import rows_of, summary_of
from localcov.view.dashboard.table import Table, naming
from localcov.view.opening import views_of
from localcov.view.scene import ranked
from localcov.view.style import as_bits


class Features:
    """Each place or zone is one row of the result."""

    def __init__(self, page: Page, result: xr.Dataset) -> None:
        self._page, views = page, views_of(result)
        self._dim = dim = views.rows
        own = [n for n, v in result.data_vars.items() if dim in v.dims and v.dtype.kind in "fiub"]
        first = [name for name in views.leading if name in own]
        rest = sorted(ranked(result, own), key=lambda n: not error_of(n, result.data_vars))
        names = list(dict.fromkeys(first + rest))
        self._result = result[names]
        self.variable = pn.widgets.Select(label="Variable", width=210)
        widgets.offer_variables(self.variable, {name: result[name].attrs for name in names})
        self.layers = widgets.Layers({d: result[d] for d in self._result.dims if d != dim})
        self.hide = widgets.switch("Hide doubtful values", visible="flags" in names)
        self.table = Table.of(page.guarded(lambda event: self._tell(event.new)))
        self.map = FeatureMap(page, self._result, dim, self.choose)
        self.details = Details(page, f"Click a {dim}", "for its values and errors")
        self.gallery = Gallery(page)
        controls = self.variable, *self.layers.selects, self.hide
        for control in controls:
            control.param.watch(lambda _: page.read("layer", self._read, self._show), "value")
        self.table.visible = result.sizes[dim] <= MOST_ROWS
        too_long = html.tag("note", f"Over {MOST_ROWS:,} rows get no table: click the map.")
        rows = self.table if self.table.visible else html.pane(too_long)
        main = html.card(html.wrapping(*controls), self.map.view, rows, flex="5 1 580px")
        self.view = [html.wrapping(main, self.details.view), self.gallery.view]
        self._show(self._read())
        self.gallery.show(
            lambda: (views.charts(result) if views.charts else (), summary_of(result))
        )

    def choose(self, row: int) -> None:
        """Mark one row on the map and in the table, and tell about it."""
        self.table.row = row

    def _tell(self, row: int) -> None:
        at, one = self.layers.value, self._result.isel({self._dim: row})
        self.map.mark(row)
        name = self.variable.value
        charts: dict[str, Callable[[], Chart]] = {}
        if layers := {dim: one[dim] for dim in one[name].dims if one.sizes[dim] > 1}:
            along = series_dim(layers)
            line = one.isel({dim: index for dim, index in at.items() if dim != along})
            charts[title_of(name, one[name].attrs)] = partial(_series, line, name, along)
        labels = [one[name] for name in naming(self._result, self._dim)]
        where = [
            f"{label.name} " * (len(labels) > 1) + number(label.values[()], 7) for label in labels
        ]
        caption = "  ·  ".join(where), layer_of(one, at)
        self.details.show(caption, lambda: rows_of(one.isel(at).compute()), charts)

    def _read(self) -> tuple[xr.Dataset, str, str]:
        name, at = self.variable.value, self.layers.value
        own = {dim: index for dim, index in at.items() if dim in self._result[name].dims}
        return self._result.isel(at).compute(), name, layer_of(self._result, own)

    def _show(self, found: tuple[xr.Dataset, str, str]) -> None:
        layer, name, said = found
        values = layer[name]
        hidden = self.hide.value and name != "flags" and as_bits(layer["flags"].values) != 0
        title = ", ".join(filter(None, [title_of(name, values.attrs), said]))
        self.map.show(values, hidden, (title, label_of(name, values.attrs)), layer.get("area", 1))
        if self.table.visible:
            self.table.fill(layer, self._dim)
        if self.table.row >= 0:
            self._tell(self.table.row)


def _series(line: xr.Dataset, name: str, along: Hashable) -> Chart:
    line = line.compute().dropna(along, subset=[name])
    x, y, error = positions(line, along), line[name].values, error_of(name, line.data_vars)
    parts = [Curve(x, y), Curve(x, y, mark="dots", size=3)]
    if error:
        reach = 1.96 * line[error].values
        parts.insert(0, band(x, y - reach, y + reach))
    labels = axis_label(along, line[along]), axis_label(name, line[name])
    return Chart(parts, *labels, "with its 95% interval" * bool(error))
