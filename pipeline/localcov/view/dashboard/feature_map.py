"""A map of polygons or dots. Datashader bins the dots when they are many."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import panel as pn
import shapely
import xarray as xr
from bokeh import models

from localcov.ground.coordinates import parse_crs
from localcov.ground.polygons import GEOMETRY
from localcov.points.places import PLACE
from localcov.presentation.words import label_of
from localcov.view.dashboard.maps import MARK, Side, map_figure
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.painter import Image
from localcov.view.dashboard.viewport import Viewport
from localcov.view.frame import Box
from localcov.view.plots.points import aspect_of, coordinates
from localcov.view.style import INK, style_of

#: A browser pans this many dots with ease. More are binned to the screen's pixels.
MOST_ROWS = 20_000


class FeatureMap:
    """``chosen`` hears of the row that is clicked. A result with no shapes has no map."""

    def __init__(
        self, page: Page, result: xr.Dataset, dim: Hashable, chosen: Callable[[int], None]
    ) -> None:
        self._page, self._chosen = page, chosen
        self._shapes, names, self._aspect = self._shapes_of(result, dim)
        self._is_there = ~shapely.is_empty(self._shapes)
        self._is_binned, self._as_polygons = len(self._shapes) > MOST_ROWS, False
        #: Rows that share a polygon, as its bands of height do, colour it by their mean.
        self._groups = (
            pd.factorize(result[GEOMETRY].values)[0] if GEOMETRY in result.coords else None
        )
        west, south, east, north = np.nan_to_num(shapely.total_bounds(self._shapes))
        margin = 0.04 * max(east - west, north - south) or 1
        box = Box(west - margin, east + margin, south - margin, north + margin)
        self.viewport = Viewport(box, lambda _: self._aspect, box, self._bin)
        plot = map_figure("places map", self.viewport, names, page.guarded(self._click), "440px")
        self.viewport.follow(plot)
        self._side = Side("places", plot, page)
        self.view = pn.Row(self._side.view, sizing_mode="stretch_width")
        self.view.visible = bool(self._is_there.any())
        middles = shapely.centroid(
            np.where(self._is_there, self._shapes, shapely.Point(np.nan, np.nan))
        )
        self._x, self._y = shapely.bounds(middles).T[:2]
        self._as_polygons = not self._is_binned and bool((shapely.area(self._shapes) > 0).any())
        self.source, self._mark = (
            models.ColumnDataSource(name="features"),
            models.ColumnDataSource(),
        )
        self._places: dict[str, Any] = {"x": self._x, "y": self._y}
        fill: Any = {"fill_color": {"field": "value", "transform": self._side.colours}}
        size = min(max(330 / math.sqrt(len(self._x)), 3), 10)
        glyph: Any = models.Scatter(size=size, line_color="#00000040", **fill)
        ring: Any = models.Scatter(size=16, fill_color=None, line_color=MARK, line_width=2)
        if self._as_polygons:
            self._places = _rings(shapely.simplify(self._shapes, margin / 400))
            glyph = models.MultiPolygons(line_color=INK, line_width=0.5, **fill)
            ring = models.MultiPolygons(fill_color=None, line_color=MARK, line_width=2.5)
        self.source.data = self._mark.data = {name: [] for name in (*self._places, "value")}
        plot.add_glyph(self.source, glyph)
        plot.add_glyph(self._mark, ring)

    def _shapes_of(self, result: xr.Dataset, dim: Hashable) -> tuple[Any, tuple[str, str], float]:
        """The shapes, the names of the axes, and a unit of y over one of x on the ground."""
        if dim == PLACE:
            x, y = coordinates(result)
        if GEOMETRY in result.coords:
            shapes = shapely.from_wkt(result[GEOMETRY].values.astype(object))
            crs = result[GEOMETRY].attrs.get("crs_wkt")
            if not (crs and parse_crs(crs).is_geographic):
                return shapes, ("x", "y"), 1.0
            latitudes = xr.DataArray(
                shapely.total_bounds(shapes)[1::2], attrs={"units": "degrees_north"}
            )
            return shapes, ("longitude (°)", "latitude (°)"), aspect_of(latitudes)
        if dim != PLACE:
            return np.full(result.sizes[dim], shapely.Point()), ("", ""), 1.0
        shapes = np.where(np.isfinite(x + y), shapely.points(x, y), shapely.Point())
        return shapes, (label_of(x.name, x.attrs), label_of(y.name, y.attrs)), aspect_of(y)

    def show(self, values: xr.DataArray, hidden: Any, caption: tuple[str, str], area: Any) -> None:
        self._style, self._caption = style_of(values.attrs, values.values), caption
        self._values = np.where(hidden, np.nan, self._style.shown(values.values))
        groups = self._groups
        if groups is not None and not self._style.classes and groups.max() + 1 < len(groups):
            weights = np.where(np.isfinite(self._values), area, 0)
            sums = np.bincount(groups, np.nan_to_num(self._values) * weights)
            self._values = (pd.Series(sums) / np.bincount(groups, weights)).to_numpy()[groups]
            self._caption = caption[0], f"{caption[1]}, averaged over a polygon's rows"
        self._side.show(self._caption, None, style=self._style)
        if not self._is_binned:
            self.source.data = self._places | {"value": self._style.scaled(self._values)}
        self._bin()

    def mark(self, row: int) -> None:
        self._mark.data = {name: own[row : row + 1] for name, own in self._places.items()}

    def _click(self, x: float, y: float) -> None:
        """Choose the smallest polygon under the pointer, or else the nearest shape."""
        under = np.flatnonzero(shapely.contains_xy(self._shapes, x, y) if self._as_polygons else [])
        away = np.hypot(self._x - x, (self._y - y) * self._aspect)
        smallest = under[np.argsort(shapely.area(self._shapes[under]))]
        self._chosen(int(smallest[0] if len(under) else np.nanargmin(away)))

    def _bin(self) -> None:
        def work() -> Image:
            import datashader

            box, (width, height) = self.viewport.box, self.viewport.size
            dots = pd.DataFrame({"x": self._x, "y": self._y, "value": self._values})
            canvas = datashader.Canvas(width // 3, height // 3, box[:2], box[2:])
            means = canvas.points(dots, "x", "y", datashader.mean("value"))
            return Image(means.values.astype(np.float32), box, self._style)

        if self._is_binned:
            self._page.later("bins", work, lambda image: self._side.show(self._caption, image))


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
