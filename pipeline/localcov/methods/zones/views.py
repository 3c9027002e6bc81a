"""The picture of a result of `zones`: the map, the error model and its check."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
import shapely.geometry.polygon
import xarray as xr

from localcov.ground.coordinates import parse_crs
from localcov.metadata.description import Kind, Meaning, error_of
from localcov.methods.zones.covariance import GaussianSum
from localcov.methods.zones.summary import records_in
from localcov.methods.zones.table import FLAGS, GEOMETRY, ZONE
from localcov.presentation.charts import Chart, Coloured, Curve, band
from localcov.presentation.hooks import Views
from localcov.presentation.tables import with_flags
from localcov.presentation.words import axis_label, title_of


def charts(result: xr.Dataset) -> list[Chart]:
    result = result.isel({dim: 0 for dim in result.dims if dim != ZONE})
    name = next(name for name in result.data_vars if error_of(name, result.data_vars))
    values, errors = result[name], result[error_of(name, result.data_vars)]
    found = [_map(result[GEOMETRY], values)] if GEOMETRY in result.coords else []
    records = records_in(result)
    return [*found, *(_model(records[0], values) if records else [_ranked(values, errors)])]


def _map(geometry: xr.DataArray, values: xr.DataArray) -> Chart:
    shapes, crs = shapely.from_wkt(geometry.values), geometry.attrs.get("crs_wkt")
    west, south, east, north = shapely.total_bounds(shapes)
    degrees = bool(crs and parse_crs(crs).is_geographic)
    colours, (low, high) = None, np.quantile(np.nan_to_num(values), [0.02, 0.98])
    if low < 0 < high:
        colours = "RdBu", -max(-low, high), max(-low, high)
    if (shapely.area(shapes) > 0).any():
        shapes = shapely.simplify(shapes, max(east - west, north - south) / 3000)
        parts, zone = shapely.get_parts(shapes, return_index=True)
        order = np.argsort(-shapely.area(parts))
        order = order[(shapely.get_type_id(parts[order]) == 3) & ~shapely.is_empty(parts[order])]
        x, y = zip(*(_corners(part).T for part in parts[order]), strict=True)
        values = values.isel({ZONE: zone[order]})
    else:
        x, y = shapely.get_x(shapes), shapely.get_y(shapes)
    return Chart(
        [Coloured(x, y, values, colours=colours)],
        *(("longitude", "latitude") if degrees else ("x", "y")),
        title=f"{title_of(values.name, values.attrs)} of each zone",
        aspect=1 / max(math.cos(math.radians((south + north) / 2)), 0.05) if degrees else 1,
        width=8,
    )


def _corners(polygon: Any) -> Any:
    """Its rings, with NaN between them. Holes run the other way round."""
    rings = shapely.get_rings(shapely.geometry.polygon.orient(polygon))
    corners, gap = [shapely.get_coordinates(ring) for ring in rings], np.full((1, 2), np.nan)
    # The last corner is joined to the first, so it has to be the same.
    return np.vstack([*(part for ring in corners for part in (ring, gap)), corners[0][:1]])


def _ranked(values: xr.DataArray, errors: xr.DataArray) -> Chart:
    order = np.argsort(values.values)[: int(values.count())]
    ranks, y, reach = np.arange(len(order)) + 1, values.values[order], 1.96 * errors.values[order]
    steps = np.repeat(ranks, 2) + np.tile([-0.5, 0.5], len(ranks))
    interval = band(steps, np.repeat(y - reach, 2), np.repeat(y + reach, 2), "95% interval")
    parts = [interval, Curve(ranks, y, mark="dots", size=3)]
    return Chart(parts, "zones, in order", axis_label(values.name, values), "With their errors")


def _model(record: dict[str, Any], values: xr.DataArray) -> Iterator[Chart]:
    slopes, sds, distances, found, widths, parts = (
        np.array(record[key])
        for key in ("slopes", "sds", "distances", "correlations", "widths", "parts")
    )
    if len(slopes):
        curves = [Curve(slopes, sds), Curve(slopes, sds, mark="dots")]
        labels = "slope (°)", axis_label("standard deviation", values), "Error of a pixel"
        yield Chart(curves, *labels, y_limits=(0, 1.1 * sds.max()), width=3.2)
    if len(distances) > 1:
        fine = np.geomspace(distances[1], distances[-1], 200)
        curves = [
            Curve(distances[1:], found[1:], "stable ground", "dots", "faint", 3),
            Curve(fine, GaussianSum(widths, parts)(fine), "model"),
        ]
        labels = f"distance ({record['distance_unit']})", "correlation", "Its correlation"
        yield Chart(curves, *labels, log=(True, False), level=0, width=3.2)
    if record["checks"]:
        checks = pd.DataFrame(record["checks"])
        radii, curves = checks["radius"].to_numpy(), []
        for colour, (key, label) in enumerate(
            [("covered", "model"), ("independent", "if independent")]
        ):
            shares = 100 * checks[key].to_numpy()
            curves += [
                Curve(radii, shares, label, colour=colour),
                Curve(radii, shares, "", "dots", colour),
            ]
        labels = "radius (pixels)", "discs within their 95% interval (%)", "Check on stable ground"
        yield Chart(curves, *labels, y_limits=(0, 102), level=95, width=3.2)


def from_table(frame: pd.DataFrame) -> xr.Dataset:
    """The means and their errors, which stand after ``observed``."""
    own = frame.iloc[:, list(frame.columns).index("observed") :].select_dtypes("number")
    found = xr.Dataset({name: (ZONE, column.to_numpy()) for name, column in own.items()})
    for name in own.columns:
        if f"{name}_se" in found:
            found[f"{name}_se"].attrs = Meaning(Kind.ERROR, of=name).attrs()
    return with_flags(found, FLAGS)


VIEWS = Views(charts=charts, from_table=from_table)
