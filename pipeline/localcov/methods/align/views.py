"""The charts of a result of `align`: the difference before and after, and against aspect."""

import json
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from localcov.methods.align.fit import nmad
from localcov.methods.align.sample import Movement
from localcov.methods.align.stable import Stable
from localcov.presentation.charts import Chart, Coloured, Curve
from localcov.presentation.hooks import Views
from localcov.presentation.words import axis_label

#: The attribute that holds `chart_record`.
CHARTS = "fit_charts"
#: The middles of the classes of aspect, in degrees.
_ASPECTS = np.arange(7.5, 360, 15)


def chart_record(fit: Stable, movement: Movement, plane: xr.DataArray) -> dict[str, Any]:
    """What the charts need to know of the fit to a layer like ``plane``, as JSON values."""
    field, axes = fit.lattice.field, fit.grid.pixel_axes((fit.grid.shape[0] - 1) / 2)[0]
    few = slice(None, None, 1 + field.values.size // 2**16)
    gradient = np.array([field.across.flat[few], field.down.flat[few]])
    east, north = np.linalg.solve((axes / np.hypot(*axes)).T, -gradient)
    classes = np.degrees(np.arctan2(east, north)) % 360 // (360 / len(_ASPECTS))
    medians = {
        when: [nmad(values.flat[few][classes == k])[0] for k in range(len(_ASPECTS))]
        for when, values in (("before", fit.lattice.unmoved), ("after", field.values))
    }
    # Each axis has its first coordinate, and a pixel's length in coordinates and on the ground.
    sides = np.hypot(*axes)[::-1]
    firsts = (plane[dim].values[:2].tolist() for dim in plane.dims)
    steps = [[a, b - a, side] for (a, b), side in zip(firsts, sides, strict=True)]
    found = {"medians": medians, "shift": movement.shift, "plane": movement.plane, "axes": steps}
    return found | {"on_map": plane.dims[0] in plane.coords}


def charts(result: xr.Dataset) -> list[Chart]:
    """Those of the first layer. The difference before comes from undoing the movement."""
    if CHARTS not in result.attrs or not {"aligned", "difference"} <= {*result}:
        return []
    record = json.loads(result.attrs[CHARTS])
    layer = result[["aligned", "difference"]].isel(dict.fromkeys(result["aligned"].dims[:-2], 0))
    aligned, after = layer.compute().values()
    y, x = (after[dim].values for dim in after.dims)
    if min(after.shape) < 2:
        return []
    (top, dy, height), (left, dx, width) = record["axes"]
    rows, columns = (y - top) / dy, (x - left) / dx
    up, down, across = record["plane"]
    steps = np.divide(record["shift"], [rows[1] - rows[0], columns[1] - columns[0]])
    raster = aligned.values - up - down * rows[:, None] - across * columns
    before = after + (ndimage.shift(raster, -steps, order=1, cval=np.nan) - aligned.values)
    sizes = np.abs([before, after])
    reach = float(np.quantile(sizes[sizes > 0], 0.95)) if (sizes > 0).any() else 1.0
    label, found, curves = axis_label("difference", after), [], []
    aspect = abs(height / dy * dx / width)
    for colour, (when, values) in enumerate([("before", before), ("after", after)]):
        image = Coloured(x, y if record["on_map"] else -y, values, label, ("RdBu", -reach, reach))
        found.append(Chart([image], title=f"Difference {when}", aspect=aspect))
        curves.append(Curve(_ASPECTS, np.array(record["medians"][when]), when, colour=1 - colour))
    title = "Median on stable ground"
    return [*found, Chart(curves, "aspect (° from north)", label, title, level=0)]


VIEWS = Views(charts=charts)
