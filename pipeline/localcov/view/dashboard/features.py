"""The views of results that lie on no grid: at places or in zones, or as charts alone."""

import json
import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import panel as pn
import param
import shapely
import xarray as xr
from bokeh import models
from panel.reactive import ReactiveHTML

from localcov.ground.coordinates import parse_crs
from localcov.ground.polygons import GEOMETRY
from localcov.metadata import error_of
from localcov.points.places import PLACE
from localcov.presentation.charts import Chart, means_by_area, series_chart, series_dim
from localcov.presentation.words import axis_label, label_of, layer_of, number, printable, title_of
from localcov.view.dashboard import html
from localcov.view.dashboard.details import Details, Gallery, flags_in, rows_of, summary_of
from localcov.view.dashboard.maps import Canvas, Map, Viewport
from localcov.view.dashboard.page import Page
from localcov.view.quicklook import aspect_of, coordinates, variables_along
from localcov.view.scene import views_of
from localcov.view.style import INK, MARK, as_bits, style_of
from localcov.view.tiles import Box

#: A browser pans this many dots with ease. Datashader bins more to the screen's pixels.
_MOST_ROWS = 20_000


class Series:
    """A result with no maps: its charts and its fitted values, one layer at a time."""

    def __init__(self, page: Page, result: xr.Dataset) -> None:
        from localcov.view.dashboard.charts import Zoomable  # HoloViews is slow to import.

        self._result, self._views = result, views_of(result)
        own = self._views.along(result)
        self._dim = own[0] if len(own) == 1 and self._views.series else None
        dims = max((variable.dims for variable in result.data_vars.values()), key=len)
        self.layers = html.Layers({dim: result[dim] for dim in dims if dim not in own})
        self.gallery, self.chart = Gallery(page, 440), Zoomable(440)
        self.values = html.pane(margin=(8, 12))
        self._show(self._read())
        for select in self.layers.selects:
            select.param.watch(lambda _: page.read("layer", self._read, self._show), "value")
        main = self.chart.view() if self._dim else self.gallery.view
        main.styles = main.styles | html.share("3 1 520px")
        side = html.card(html.wrapping(*self.layers.selects), self.values, flex="1 1 240px")
        self.view = [html.wrapping(main, side)]

    def _read(self) -> tuple[xr.Dataset, str]:
        at = self.layers.value
        return self._result.isel(at).compute(), layer_of(self._result, at)

    def _show(self, found: tuple[xr.Dataset, str]) -> None:
        (one, layer), series, make = found, self._views.series, self._views.charts
        fitted = rows_of(one[[name for name, value in one.items() if value.ndim == 0]])
        self.values.object = html.heading("Fitted", layer) + html.table(fitted) + summary_of(one)
        if self._dim and series:
            self.chart.show(series(one.sortby(self._dim) if self._dim in one.coords else one))
        elif make:
            self.gallery.show(lambda: make(one))


class Features:
    """A map, a table that is linked to it, and details. Each place or zone is one row."""

    def __init__(self, page: Page, result: xr.Dataset) -> None:
        views = views_of(result)
        self._dim = dim = views.rows
        own = sorted(variables_along(result, dim), key=lambda n: not error_of(n, result.data_vars))
        self._result = result[list(dict.fromkeys([*(n for n in views.leading if n in own), *own]))]
        self.variable = pn.widgets.Select(label="Variable", width=210)
        html.offer_variables(self.variable, self._result)
        self.layers = html.Layers({d: result[d] for d in self._result.dims if d != dim})
        self.hide = html.switch("Hide doubtful values", visible="flags" in own)
        controls = self.variable, *self.layers.selects, self.hide
        for control in controls:
            control.param.watch(lambda _: page.read("layer", self._read, self._show), "value")
        fits = result.sizes[dim] <= _MOST_ROWS
        self.table = Table(visible=fits, margin=(0, 12, 8, 12), **html.WIDE)
        self.table.param.watch(page.guarded(lambda event: self._tell(event.new)), "row")
        self.map = _FeatureMap(page, self._result, dim, self.table)
        self.details = Details(page, f"Click a {dim}", "for its values and errors")
        too_long = html.tag("note", f"Over {_MOST_ROWS:,} rows get no table: click the map.")
        rows, gallery = self.table if fits else html.pane(too_long), Gallery(page)
        main = html.card(html.wrapping(*controls), self.map.view, rows, flex="5 1 580px")
        self.view = [html.wrapping(main, self.details.view), gallery.view]
        self._show(self._read())
        gallery.show(partial(views.charts, result) if views.charts else tuple, result)

    def _read(self) -> tuple[xr.Dataset, str, str]:
        name, at = self.variable.value, self.layers.value
        own = {dim: index for dim, index in at.items() if dim in self._result[name].dims}
        return self._result.isel(at).compute(), name, layer_of(self._result, own)

    def _show(self, found: tuple[xr.Dataset, str, str]) -> None:
        layer, name, said = found
        values = layer[name]
        hidden = self.hide.value and name != "flags" and as_bits(layer["flags"].values) != 0
        title = ", ".join(filter(None, [title_of(name, values.attrs), said]))
        self.map.show(values, hidden, title, layer.get("area", 1))
        if self.table.visible:
            self.table.fill(layer, self._dim)
        if self.table.row >= 0:
            self._tell(self.table.row)

    def _tell(self, row: int) -> None:
        """Mark one row on the map, and give its details."""
        at, one, name = self.layers.value, self._result.isel({self._dim: row}), self.variable.value
        self.map.mark(row)
        charts: dict[str, Callable[[], Chart]] = {}
        if layers := {dim: one[dim] for dim in one[name].dims if one.sizes[dim] > 1}:
            along = series_dim(layers)
            line = one.isel({dim: index for dim, index in at.items() if dim != along})
            charts[title_of(name, one[name].attrs)] = partial(series_chart, line, name, along)
        names, _ = _labels(self._result, self._dim)
        if part := views_of(one).parts(one):
            whole = self._result[GEOMETRY if GEOMETRY in one.coords else self._dim].values
            line = self._result.isel({self._dim: whole == whole[row]}).swap_dims({self._dim: part})
            charts[f"By {part}"] = partial(series_chart, line.isel(at), name, part)
        is_named = {n: n != self._dim and one[n].dtype.kind in "iuf" for n in names}
        where = (f"{n} " * is_named[n] + number(one[n].values[()], 7) for n in names)
        caption = "  ·  ".join(where), layer_of(one, at)
        self.details.show(caption, lambda: rows_of(one.isel(at).compute()), charts)


class Table(ReactiveHTML):
    """The browser searches and sorts it. Bokeh's own cannot be drawn inside a layout that wraps."""

    #: A JSON text for each column. Panel sends only a list that has changed, and so labels once.
    names, columns, labels = param.List(), param.List(), param.List()
    #: The chosen one, which either side may set.
    row = param.Integer(-1)
    _template = '<div id="box"></div>'
    _scripts = {"render": html.script("table.js"), "row": "state.show()"}  # noqa: RUF012
    _scripts |= dict.fromkeys(("names", "columns", "labels"), "state.load()")

    def fill(self, layer: xr.Dataset, dim: Hashable) -> None:
        """A row's name comes first, then each value with its error, and then its other labels."""
        errors, columns = {name: error_of(name, layer.data_vars) for name in layer.data_vars}, []
        for name in (name for name in errors if name not in errors.values()):
            title = axis_label(title_of(name, layer[name].attrs), layer[name])
            columns.append(_column(title, layer[name]))
            if errors[name]:
                columns.append(_column("± s.e.", layer[errors[name]]))
        names, labels = (
            [_column(title_of(name, {}), layer[name], is_label=True) for name in group]
            for group in _labels(layer, dim)
        )
        self.param.update(names=names, columns=columns, labels=labels)


def _labels(result: xr.Dataset, dim: Hashable) -> tuple[list[Hashable], list[Hashable]]:
    """What a row is known by, which is its name or else its x and y; and its other labels."""
    labels = [n for n, c in result.coords.items() if c.dims == (dim,) and n != GEOMETRY]
    if dim in labels:
        names = [dim, *filter(None, [views_of(result).parts(result)])]
        others = (n for n in labels if n not in names)
        return names, [n for n in others if not np.array_equal(result[n], result[dim])]
    names = [name for name in labels if result[name].dtype.kind in "OTU"][:1]
    names = names or [axis.name for axis in coordinates(result)]
    return names, [name for name in labels if name not in names]


def _column(title: str, values: xr.DataArray, is_label: bool = False) -> str:
    if values.name == "flags":
        codes, at = np.unique(as_bits(values.values), return_inverse=True)
        words = [", ".join(flag.meaning for flag in flags_in(code, values)) for code in codes]
        cells: list[Any] = [words[index].replace("_", " ") for index in at]
    elif values.dtype.kind in "fiu":
        cells = [value if math.isfinite(value) else None for value in values.values.tolist()]
    else:
        cells = [printable(value) for value in values.values]
    return json.dumps({"title": title, "label": is_label, "cells": cells})


class _FeatureMap:
    """Polygons or dots. A click chooses a row of ``table``. A result with no shapes has no map."""

    def __init__(self, page: Page, result: xr.Dataset, dim: Hashable, table: Table) -> None:
        shapes, names, aspect = _shapes_of(result, dim)
        self._page, self._table, self._shapes, self._aspect = page, table, shapes, aspect
        self._is_binned, is_there = len(shapes) > _MOST_ROWS, ~shapely.is_empty(shapes)
        self._as_polygons = not self._is_binned and bool((shapely.area(shapes) > 0).any())
        #: Rows that share a polygon, as its bands of height do, colour it by their mean.
        self._groups = pd.factorize(result[GEOMETRY].values)[0] if GEOMETRY in result else None
        middles = shapely.centroid(np.where(is_there, shapes, shapely.Point(np.nan, np.nan)))
        self._x, self._y = shapely.bounds(middles).T[:2]
        west, south, east, north = np.nan_to_num(shapely.total_bounds(shapes))
        margin = 0.04 * max(east - west, north - south) or 1
        box = Box(west - margin, east + margin, south - margin, north + margin)
        self._viewport = Viewport(box, lambda _: aspect, box, self._bin)
        self._map = Map("places", page, self._viewport, "440px", self._click)
        self._map.label_axes(names)
        self._viewport.follow(self._map.plot)
        lacking = "There is no map, as this holds no outlines. CSV does not keep them."
        shown = self._map.view if any(is_there) else html.pane(html.tag("note", lacking))
        self.view = pn.Row(shown, sizing_mode="stretch_width")
        fill: Any = {"fill_color": {"field": "value", "transform": self._map.colours}}
        if self._as_polygons:
            self._places = _rings(shapely.simplify(shapes, margin / 400))
            glyph: Any = models.MultiPolygons(line_color=INK, line_width=0.5, **fill)
            ring: Any = models.MultiPolygons(fill_color=None, line_color=MARK, line_width=2.5)
        else:
            self._places = {"x": self._x, "y": self._y}
            size = min(max(330 / math.sqrt(len(shapes)), 3), 10)
            glyph = models.Scatter(size=size, line_color="#00000040", **fill)
            ring = models.Scatter(size=16, fill_color=None, line_color=MARK, line_width=2)
        self.source, self._mark = (models.ColumnDataSource(name=n) for n in ("features", "mark"))
        self.source.data = self._mark.data = {name: [] for name in (*self._places, "value")}
        self._map.plot.add_glyph(self.source, glyph)
        self._map.plot.add_glyph(self._mark, ring)

    def show(self, values: xr.DataArray, hidden: Any, title: str, area: Any) -> None:
        style, note = style_of(values.attrs, values.values), label_of(values.name, values.attrs)
        shown, groups = np.where(hidden, np.nan, style.shown(values.values)), self._groups
        if groups is not None and not style.classes and groups.max() + 1 < len(groups):
            shown = means_by_area(shown, area, groups)[groups]
            note += ", averaged over a polygon's rows"
        self._values, self._canvas = shown, Canvas((title, note), style)
        self._map.show(self._canvas)
        if not self._is_binned:
            self.source.data = self._places | {"value": style.scaled(shown)}
        self._bin()

    def mark(self, row: int) -> None:
        self._mark.data = {name: own[row : row + 1] for name, own in self._places.items()}

    def _click(self, x: float, y: float) -> None:
        """Choose the smallest polygon under the pointer, or else the nearest shape."""
        under = np.flatnonzero(shapely.contains_xy(self._shapes, x, y) if self._as_polygons else [])
        away = np.hypot(self._x - x, (self._y - y) * self._aspect)
        smallest = under[np.argsort(shapely.area(self._shapes[under]))]
        self._table.row = int(smallest[0] if len(under) else np.nanargmin(away))

    def _bin(self) -> None:
        def work() -> Canvas:
            import datashader

            box, (width, height) = self._viewport.box, self._viewport.size
            dots = pd.DataFrame({"x": self._x, "y": self._y, "value": self._values})
            bins = datashader.Canvas(width // 3, height // 3, box[:2], box[2:])
            means = bins.points(dots, "x", "y", datashader.mean("value")).values
            return replace(self._canvas, image=(means.astype(np.float32), box))

        if self._is_binned:
            self._page.later("bins", work, self._map.show)


def _shapes_of(result: xr.Dataset, dim: Hashable) -> tuple[Any, tuple[str, str], float]:
    """The shapes, the names of the axes, and a unit of y over one of x on the ground."""
    if GEOMETRY in result.coords:
        shapes = shapely.from_wkt(result[GEOMETRY].values.astype(object))
        crs = result[GEOMETRY].attrs.get("crs_wkt")
        if not (crs and parse_crs(crs).is_geographic):
            return shapes, ("x", "y"), 1.0
        y = xr.DataArray(shapely.total_bounds(shapes)[1::2], attrs={"units": "degrees_north"})
        return shapes, ("longitude (°)", "latitude (°)"), aspect_of(y)
    if dim != PLACE:
        return np.full(result.sizes[dim], shapely.Point()), ("", ""), 1.0
    x, y = coordinates(result)
    shapes = np.where(np.isfinite(x + y), shapely.points(x, y), shapely.Point())
    return shapes, (label_of(x.name, x.attrs), label_of(y.name, y.attrs)), aspect_of(y)


def _rings(shapes: Any) -> dict[str, Any]:
    """The x and y of each ring of each polygon of each shape, as Bokeh takes them."""
    rings = [
        [[shapely.get_coordinates(ring).T for ring in shapely.get_rings(part)] for part in parts]
        for parts in map(shapely.get_parts, shapes)
    ]
    return {
        name: [[[ring[axis] for ring in part] for part in shape if part] for shape in rings]
        for axis, name in enumerate(("xs", "ys"))
    }
