"""The picture of a result of `zones`: the map, any series, the error model and its check."""

import json
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from localcov.ground.coordinates import parse_crs
from localcov.ground.polygons import GEOMETRY
from localcov.metadata import Kind, Meaning, error_of
from localcov.methods.align import ERROR_MODEL
from localcov.methods.zones.outlines import ZONE
from localcov.methods.zones.table import FLAGS, HEIGHT, MIDDLE
from localcov.numerics.covariance import GaussianSum
from localcov.presentation import charts
from localcov.presentation.charts import Chart, Coloured, Curve, band
from localcov.presentation.hooks import Views
from localcov.presentation.tables import series_in, with_flags
from localcov.presentation.words import axis_label, layer_of, printable, title_of

#: A stack's picture names all zones up to the first count, and else the second count of them. It
#: draws up to the third count faintly.
_ALL_NAMED, _NAMED, _FAINT = 8, 5, 150
#: A map names this many of the largest zones, where the names have room.
_ON_MAP = 12
_LEADING = "area_over", "mass_balance", "rate", "mean"


def _charts(result: xr.Dataset) -> list[Chart]:
    known = [name for name in result.data_vars if error_of(name, result.data_vars)]
    name = next(n for n in (*_LEADING, *known) if n in known)
    values, errors = result[name], result[error_of(name, result.data_vars)]
    at = {dim: 0 for dim in values.dims if dim != ZONE}
    records = np.ravel(json.loads(result.attrs.get(ERROR_MODEL, "[]"))).tolist()  # By layer.
    found = list(_model(records[0], result.get("mean", values))) if records else []
    if _bands(result):
        layer, values = layer_of(values, at), values.isel(at)
        found.insert(0, _profile(result, values))
        if GEOMETRY not in result.coords:
            return found
        # The map shows each zone whole.
        _, first, zone = np.unique(result[GEOMETRY], return_index=True, return_inverse=True)
        means = charts.means_by_area(values.values, result["area"].isel(at).values, zone)
        values = values[first].copy(data=means)
        return [_map(values[GEOMETRY], values, layer), *found]
    if at:
        del at[dim := charts.series_dim({dim: values[dim] for dim in at})]
        found.insert(0, _series(values.isel(at), errors.isel(at), dim, layer_of(values, at)))
        at[dim] = int(np.argmax(values.isel(at).count(ZONE).values))
    elif not records:
        found = [_ranked(values, errors)]
    if GEOMETRY in result.coords:
        found.insert(0, _map(result[GEOMETRY], values.isel(at), layer_of(values, at)))
    return found


def _bands(result: xr.Dataset) -> str | None:
    """The coordinate of the bands of height, if the zones were cut into those."""
    is_cut = HEIGHT in result.coords and result[HEIGHT].attrs.get("long_name") == MIDDLE
    return HEIGHT if is_cut else None


def _profile(result: xr.Dataset, values: xr.DataArray) -> Chart:
    """Each band of each zone as a dot, and the first layer of all zones together as a line."""
    parts = [Curve(result[HEIGHT].values, values.values, "one zone", "dots", "faint", 2)]
    if "profile_height" in result.attrs:
        heights = np.atleast_1d(result.attrs["profile_height"])
        key = f"profile_{values.name}"
        mean, error = (np.atleast_1d(result.attrs[k])[: len(heights)] for k in (key, f"{key}_se"))
        parts += [band(heights, mean - 1.96 * error, mean + 1.96 * error)]
        parts += [Curve(heights, mean, "all zones, with 95% interval")]
    labels = axis_label(HEIGHT, result[HEIGHT]), axis_label(values.name, values)
    return Chart(parts, *labels, "By height", level=0, width=5)


def _series(values: xr.DataArray, errors: xr.DataArray, dim: Hashable, layer: str) -> Chart:
    """Each zone along ``dim``. Of many zones, a few from the lowest to the highest are named."""
    values, errors = values.transpose(ZONE, dim), errors.transpose(ZONE, dim)
    x, y, reach = charts.positions(values, dim), values.values, 1.96 * errors.values
    named, parts = np.flatnonzero(values.count([dim])), list[Curve]()
    title = "With 95% intervals"
    if len(named) > _ALL_NAMED:
        order = named[np.argsort(-np.nanmean(y[named], axis=1))]
        faint = order[:: -(-len(order) // _FAINT)]
        parts = [Curve(x, y[zone], colour="faint", size=0.15) for zone in faint]
        named = order[np.linspace(0, len(order) - 1, _NAMED).round().astype(int)]
        title = f"{_NAMED} of {len(order):,} zones, from highest to lowest, with 95% intervals"
    for colour, zone in enumerate(named):
        has = ~np.isnan(y[zone])
        own, mean, half = x[has], y[zone, has], reach[zone, has]
        label = printable(values[ZONE].values[zone], 24).lstrip("_") or "no name"
        parts.append(band(own, mean - half, mean + half, colour=colour))
        parts += [Curve(own, mean, label, colour=colour), Curve(own, mean, "", "dots", colour, 2.5)]
    labels = axis_label(dim, values[dim]), axis_label(values.name, values)
    return Chart(parts, *labels, title + f" ({layer})" * bool(layer), width=9, legend_beside=True)


def _map(geometry: xr.DataArray, values: xr.DataArray, layer: str) -> Chart:
    shapes, crs = shapely.from_wkt(geometry.values.astype(object)), geometry.attrs.get("crs_wkt")
    west, south, east, north = shapely.total_bounds(shapes)
    degrees = bool(crs and parse_crs(crs).is_geographic)
    colours, (low, high) = None, np.quantile(np.nan_to_num(values), [0.02, 0.98])
    if low < 0 < high or Meaning.read(values.attrs).kind is Kind.DIFFERENCE:
        colours = "RdBu", -(max(-low, high) or 1), max(-low, high) or 1
    names = list(_names(shapes, values[ZONE].values, east - west, north - south))
    if (shapely.area(shapes) > 0).any():
        shapes = shapely.simplify(shapes, max(east - west, north - south) / 3000)
        parts, zone = shapely.get_parts(shapes, return_index=True)
        order = np.argsort(-shapely.area(parts))
        order = order[(shapely.get_type_id(parts[order]) == 3) & ~shapely.is_empty(parts[order])]
        x, y, values = parts[order], None, values.isel({ZONE: zone[order]})
    else:
        x, y = shapely.get_x(shapes), shapely.get_y(shapes)
    labels = ("longitude", "latitude") if degrees else ("x", "y")
    title = f"{title_of(values.name, values.attrs)} of each zone" + f", {layer}" * bool(layer)
    aspect = charts.aspect_at((south + north) / 2) if degrees else 1
    image = Coloured(x, y, values, colours=colours, names=names)
    return Chart([image], *labels, title, aspect=aspect, width=5 if layer else 8)


def _names(shapes: Any, names: Any, wide: float, high: float) -> Iterator[tuple[str, float, float]]:
    """The names of the largest zones, each with a place inside its zone that is still free."""
    taken = list[tuple[float, float]]()
    for zone in np.argsort(-np.nan_to_num(shapely.area(shapes)), kind="stable")[:_ON_MAP]:
        for x, y in shapely.get_coordinates(shapely.point_on_surface(shapes[zone])):
            if all(abs(x - a) > wide / 4 or abs(y - b) > high / 25 for a, b in taken):
                taken.append((x, y))
                yield printable(names[zone], 24), x, y


def _ranked(values: xr.DataArray, errors: xr.DataArray) -> Chart:
    order = np.argsort(values.values)[: int(values.count())]
    ranks, y, reach = np.arange(len(order)) + 1, values.values[order], 1.96 * errors.values[order]
    steps = np.repeat(ranks, 2) + np.tile([-0.5, 0.5], len(ranks))
    interval = band(steps, np.repeat(y - reach, 2), np.repeat(y + reach, 2), "95% interval")
    parts = [interval, Curve(ranks, y, mark="dots", size=3)]
    if len(order) <= _ALL_NAMED:
        for k, zone in enumerate(values[ZONE].values[order]):
            parts.append(Curve(ranks[[k]], y[[k]], printable(zone, 24).lstrip("_"), "dots", k, 6))
    return Chart(parts, "zones, in order", axis_label(values.name, values), "With their errors")


def _model(record: dict[str, Any], values: xr.DataArray) -> Iterator[Chart]:
    arrays = {key: np.array(value) for key, value in record.items()}
    slopes, sds, distances = arrays["slopes"], arrays["sds"], arrays["distances"]
    if len(slopes):
        curves = [Curve(slopes, sds), Curve(slopes, sds, mark="dots")]
        labels = "slope (°)", axis_label("standard deviation", values), "Error of a pixel"
        yield Chart(curves, *labels, y_limits=(0, 1.1 * sds.max() or 1), width=3.2)
    if len(distances) > 1:
        fine = np.geomspace(distances[1], distances[-1], 200)
        dots = Curve(distances[1:], arrays["correlations"][1:], "stable ground", "dots", "faint", 3)
        line = Curve(fine, GaussianSum(arrays["widths"], arrays["parts"])(fine), "model")
        labels = f"distance ({record['distance_unit']})", "correlation", "Its correlation"
        yield Chart([dots, line], *labels, log=(True, False), level=0, width=3.2)
    if record["checks"]:
        radii, curves = np.array([check["radius"] for check in record["checks"]]), []
        for colour, key, label in (0, "covered", "model"), (1, "independent", "if independent"):
            shares = np.array([100 * check[key] for check in record["checks"]])
            curves.append(Curve(radii, shares, label, colour=colour))
            curves.append(Curve(radii, shares, "", "dots", colour))
        labels = "radius (pixels)", "discs within their 95% interval (%)", "Check on stable ground"
        yield Chart(curves, *labels, y_limits=(0, 102), level=95, width=3.2)


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    """The means and their errors, which stand after ``area``."""
    own = frame.loc[:, "area":].select_dtypes("number")
    found = xr.Dataset({name: (ZONE, column.to_numpy()) for name, column in own.items()})
    found.coords[ZONE], repeated = frame[ZONE].to_numpy(), frame[ZONE].duplicated().any()
    if frame.columns[list(frame.columns).index("observed") - 2] == HEIGHT and repeated:
        found.coords[HEIGHT] = ZONE, frame[HEIGHT].to_numpy(), {"long_name": MIDDLE}
    elif repeated:  # As in a stack, unless it is just names that repeat.
        layers = [*frame.loc[:, :ZONE], *{"lag", "quantile"} & {*frame}]
        namesake = frame.groupby(layers, dropna=False).cumcount()
        numbers = frame.groupby([ZONE, namesake], sort=False, dropna=False).ngroup()
        numbered = frame.assign(**{ZONE: numbers}).drop(columns=GEOMETRY, errors="ignore")
        stack = series_in(numbered, "area", ())[list(own)]
        if ZONE in stack.dims and stack["observed"].size == len(frame):
            frame = frame[~numbers.duplicated()]
            found = stack.assign_coords({ZONE: frame[ZONE].to_numpy()})
    if GEOMETRY in frame:
        found.coords[GEOMETRY] = ZONE, frame[GEOMETRY].to_numpy(), frame.attrs
    for name in own.columns:
        if f"{name}_se" in found:
            found[f"{name}_se"].attrs = Meaning(Kind.ERROR, of=name).attrs()
    return with_flags(found, FLAGS)


VIEWS = Views(charts=_charts, from_table=_from_table, rows=ZONE, leading=_LEADING, parts=_bands)
