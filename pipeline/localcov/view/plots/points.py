"""The picture of a result at scattered places."""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from localcov.errors import LocalcovError
from localcov.metadata.description import Description
from localcov.points.places import PLACE
from localcov.presentation.hooks import Samples
from localcov.presentation.words import label_of, title_of
from localcov.view.plots.rasters import colour_bar, norm_of, panel_grid, set_title, style_axes
from localcov.view.scene import ranked
from localcov.view.style import style_of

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


def draw(result: xr.Dataset, figure: Figure, charts: int, samples: Samples | None = None) -> None:
    """Fill ``figure`` with a map of dots for each of the main variables."""
    result = result.isel({PLACE: slice(None, None, math.ceil(result.sizes[PLACE] / _MOST_DOTS))})
    x, y = coordinates(result)
    variables = place_variables(result)
    names = [name for name in Description.read(result.attrs).pictured if name in variables]
    names = (names or ranked(result, (name for name in variables if name != "flags")))[:4]
    width, height = (float(c.max() - c.min()) for c in (x, y))
    shape = height * aspect_of(y) / width if width and height else 1
    area = min(max(40_000 / x.size, 1), 60)
    far = samples.far(np.column_stack([x, y])) if samples else False
    for axes, name in zip(panel_grid(figure, len(names), shape, charts), names, strict=False):
        values, attrs = np.where(far, np.nan, variables[name].values), variables[name].attrs
        style = style_of(attrs, values)
        missing = ~np.isfinite(values)
        axes.scatter(x[missing], y[missing], area / 2, "#8a949e", marker="x", linewidths=0.6)
        dots = axes.scatter(
            x, y, area, style.shown(values), cmap=style.colours, norm=norm_of(style), linewidths=0
        )
        colour_bar(axes, dots, style, label_of(name, attrs))
        set_title(axes, title_of(name, attrs))
        style_axes(axes, (label_of(x.name, x.attrs), label_of(y.name, y.attrs)), aspect_of(y))
