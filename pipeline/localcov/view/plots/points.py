"""The picture of a result at scattered places."""

import math
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.collections import Collection, PatchCollection
from matplotlib.figure import Figure
from shapely.plotting import patch_from_polygon

from localcov.errors import LocalcovError
from localcov.ground.polygons import GEOMETRY, Shapes
from localcov.metadata.description import Description
from localcov.points.places import PLACE
from localcov.presentation.hooks import Samples
from localcov.presentation.words import label_of, title_of
from localcov.view.plots.rasters import colour_bar, norm_of, panel_grid, set_title, style_axes
from localcov.view.scene import ranked
from localcov.view.style import INK, style_of

#: More dots than this hide one another, so an even sample of them is drawn.
_MOST_DOTS = 100_000


def coordinates(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
    """The x and the y of the places."""
    along = [c for c in result.coords.values() if c.dims == (PLACE,) and c.name != PLACE]
    if len(along) < 2:
        raise LocalcovError("the places have no coordinates: give the output of a localcov command")
    x, y = sorted(along, key=lambda c: {"X": 0, "Y": 1}.get(c.attrs.get("axis", ""), 2))[:2]
    return x, y


def aspect_of(y: xr.DataArray) -> float:
    """Ground length of a unit of y over that of a unit of x."""
    if y.attrs.get("units") != "degrees_north":
        return 1.0
    return 1 / max(math.cos(math.radians(float(y.min() + y.max()) / 2)), 0.05)


def place_variables(result: xr.Dataset) -> dict[str, xr.DataArray]:
    """Each numeric variable along the places alone, at the start of any other dimension."""
    return {
        str(name): variable.isel({dim: 0 for dim in variable.dims if dim != PLACE})
        for name, variable in result.data_vars.items()
        if PLACE in variable.dims and variable.dtype.kind in "fiub"
    }


def _polygons(result: xr.Dataset, x: xr.DataArray, y: xr.DataArray, samples: Samples | None) -> Any:
    """The shapes that the places stand for, in the same coordinates, if there are any."""
    if GEOMETRY not in result.coords or samples is None:
        return None
    given = shapely.from_wkt(result[GEOMETRY].values.astype(object))
    shapes = Shapes(given, result[GEOMETRY].attrs.get("crs_wkt"), pd.DataFrame(), "")
    bounds = float(x.min()), float(y.min()), float(x.max()), float(y.max())
    return shapely.orient_polygons(shapes.near(bounds, samples.crs_wkt, once=True).polygons)


def draw(result: xr.Dataset, figure: Figure, charts: int, samples: Samples | None = None) -> None:
    """Fill ``figure`` with a map of dots, or of polygons, for each of the main variables."""
    result = result.isel({PLACE: slice(None, None, math.ceil(result.sizes[PLACE] / _MOST_DOTS))})
    x, y = coordinates(result)
    variables = place_variables(result)
    names = [name for name in Description.read(result.attrs).pictured if name in variables]
    names = (names or ranked(result, (name for name in variables if name != "flags")))[:4]
    polygons = _polygons(result, x, y, samples)
    width, height = (float(c.max() - c.min()) for c in (x, y))
    if polygons is not None:
        width, height = np.ptp(shapely.total_bounds(polygons).reshape(2, 2), axis=0)
    shape = height * aspect_of(y) / width if width and height else 1
    area = min(max(40_000 / x.size, 1), 60)
    far = samples.far(np.column_stack([x, y])) if samples and polygons is None else False
    for axes, name in zip(panel_grid(figure, len(names), shape, charts), names, strict=False):
        values, attrs = np.where(far, np.nan, variables[name].values), variables[name].attrs
        style = style_of(attrs, values)
        missing = ~np.isfinite(values)
        axes.scatter(x[missing], y[missing], area / 2, "#8a949e", marker="x", linewidths=0.6)
        look: dict[str, Any] = {"cmap": style.colours, "norm": norm_of(style)}
        if polygons is None:
            drawn: Collection = axes.scatter(x, y, area, style.shown(values), linewidths=0, **look)
        else:
            patches = [patch_from_polygon(polygon) for polygon in polygons[~missing]]
            drawn = PatchCollection(
                patches, array=style.shown(values[~missing]), ec=INK, lw=0.3, **look
            )
            axes.add_collection(drawn)
            axes.autoscale_view()
        colour_bar(axes, drawn, style, label_of(name, attrs))
        set_title(axes, title_of(name, attrs))
        style_axes(axes, (label_of(x.name, x.attrs), label_of(y.name, y.attrs)), aspect_of(y))
