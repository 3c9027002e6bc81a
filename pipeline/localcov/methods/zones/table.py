"""From sums to the result: one row for each zone, and the same for all of them together."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import shapely
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.polygons import Shapes, plain_column
from localcov.ground.units import squared
from localcov.metadata.description import Kind, Meaning
from localcov.metadata.flags import NO_DATA, Flag, flag_attrs
from localcov.methods.zones.balance import Balance, Estimate
from localcov.methods.zones.draws import FEWEST, Drawn
from localcov.methods.zones.maps import MapMeasure
from localcov.methods.zones.outlines import Zones
from localcov.methods.zones.sums import Means
from localcov.methods.zones.tally import MEAN, OVER, QUANTILES, SPREAD, Asked
from localcov.methods.zones.values import ValueMeasure
from localcov.numerics.arrays import Floats

ZONE, HEIGHT, QUANTILE = "zone", "height", "quantile"
#: The dimension of the bands of height, before `by_height` makes rows of them, and their label.
BAND, MIDDLE = "band of height", "middle of the band of height"
EMPTY = NO_DATA._replace(description="no value in the zone")
NO_AREA = Flag(2, "no_area", "not a polygon, or an empty one")
OUTSIDE = Flag(4, "off_raster", "partly or wholly off the raster")
MOSTLY_VOID = Flag(8, "mostly_void", "less than half of the zone was observed")
TINY = Flag(16, "under_one_pixel", "smaller than a pixel")
UNSURE = Flag(32, "error_unknown", "too few values or draws to tell the error")
BLUNDERS = Flag(64, "blunders_matter", "leaving out blunders moved the mean by more than its error")
DOUBTFUL = Flag(256, "doubtful_level", "holds filled pixels whose level is doubtful")
FLAGS = EMPTY, NO_AREA, OUTSIDE, MOSTLY_VOID, TINY, UNSURE, BLUNDERS, DOUBTFUL

#: A uniform axis has this standard deviation, in degrees.
_ANY_AXIS = 90 / 3**0.5


class Table(NamedTuple):
    rows: xr.Dataset
    #: The same variables for all zones that have a value, taken together.
    overall: xr.Dataset
    #: How much larger the overall total would be if the blunders were kept.
    left_out: float = 0.0
    #: For each variable of ``overall``, the share of its variance from each source.
    shares: Mapping[str, Mapping[str, float]] = {}
    #: As ``rows`` and ``overall``, along bands of height.
    banded: tuple[xr.Dataset, xr.Dataset] | None = None


def of_values(
    zones: Zones,
    means: Means,
    unit: str,
    measure: ValueMeasure,
    balance: Balance | None = None,
    over: Means | None = None,
) -> Table:
    """The table for a plain raster. The means of ``over`` are the shares that are over a limit.

    The arrays here have a row for whole zones and one for each band of height. They have a column
    for each zone, and a last one for all zones together.
    """
    areas = np.vstack([means.area, means.represented[1:]])
    area = _and_all(areas, means.represented > 0)
    mean = Estimate(*_mean(means, areas, measure), "mean over the zone", unit)
    untold = np.full(area.shape, np.nan if measure.kriged else 0)
    mean = mean.plus("kriging", untold) if measure.kriged else mean
    found = {"mean": mean, "total": mean.times(area, "mean times area", _volume(zones, unit))}
    variables = _sizes(zones, (BAND, ZONE), area, _and_all(means.observed))
    if measure.outline_error:
        strip, value = _outline(zones, means, mean.values, measure.outline_error)
        moved = strip * (value - mean.values) / np.where(area > 0, area, 1)
        found["mean"] = mean.plus("outlines", moved)
        found["total"] = found["total"].plus("outlines", strip * value)
        variables |= _with_error("area", (BAND, ZONE), area, strip, variables["area"].attrs)
    found |= balance.estimates(found["mean"]) if balance else {}
    meaning = Meaning(Kind.DIFFERENCE).attrs() if measure.minus or measure.model else {}
    for name, one in found.items():
        about = {"long_name": one.long_name, "units": one.units} | meaning
        variables |= _with_error(name, (BAND, ZONE), one.values, one.errors, about)
        if not measure.model:
            variables[f"{name}_se"].attrs["long_name"] += ", without that of measurement"
    if over:
        share = Estimate(*_mean(over, areas, ValueMeasure(False, True)))
        both = area * share.values.clip(0, 1), area * share.errors + untold
        variables |= _area_over(zones, (BAND, ZONE), *both, measure.asked)
    variables |= _distribution((BAND, ZONE), means.statistics, None, unit, measure.asked)
    table = xr.Dataset(variables)
    rows, overall = table.isel({ZONE: slice(-1)}), table.isel({ZONE: -1})
    matter = abs(means.left_out) > rows["mean_se"].values
    flags = _flags(zones, means)
    each = flags.values | matter * np.uint16(BLUNDERS.mask)
    rows["flags"] = (BAND, ZONE), each | _unsure(rows, "mean"), flags.attrs
    counted = {"long_name": "pixels that were left out as blunders", "units": "1"}
    rows["blunders"] = (BAND, ZONE), means.blunders.astype(np.int64), counted
    shares = {
        name: {source: float(part[0, -1] / whole) for source, part in one.variances.items()}
        for name, one in found.items()
        if (whole := one.errors[0, -1] ** 2) > 0
    }
    left_out, bands = float(means.left_out[0] @ means.area), {BAND: slice(1, None)}
    banded = (rows.isel(bands), overall.isel(bands)) if measure.bands else None
    return Table(rows.isel({BAND: 0}), overall.isel({BAND: 0}), left_out, shares, banded)


def _area_over(
    zones: Zones, dims: tuple[Hashable, ...], values: Floats, errors: Floats, asked: Asked
) -> dict[str, xr.Variable]:
    about = {"long_name": f"area with values over {asked.exceed:.10g}", "units": _area_unit(zones)}
    about |= Meaning(title=f"Area over {asked.exceed:g}").attrs()
    return _with_error("area_over", dims, values, errors, about)


def _distribution(
    dims: tuple[Hashable, ...], values: Floats, errors: Floats | None, unit: str, asked: Asked
) -> dict[str, xr.Variable]:
    """The spread and the quantiles, if asked for, from the columns of `Tally.statistics`."""
    if not asked.quantiles:
        return {}
    about = {"long_name": "share of the area with lower values", "units": "1"}
    found = {QUANTILE: xr.Variable(QUANTILE, np.array(asked.quantiles), about)}
    for name, text, along, column in (
        ("spread", "standard deviation", dims, SPREAD),
        ("quantiles", "quantile", (*dims, QUANTILE), QUANTILES),
    ):
        about = {"long_name": f"{text} of the values in the zone", "units": unit}
        found[name] = xr.Variable(along, values[..., column], about)
        if errors is not None:
            found |= _with_error(name, along, values[..., column], errors[..., column], about)
    return found


def _unsure(rows: xr.Dataset, name: str) -> NDArray[np.uint16]:
    """The flag for rows in which ``name`` or the area over a limit has no error."""
    lacking = [rows[n].notnull() & rows[f"{n}_se"].isnull() for n in {name, "area_over"} & {*rows}]
    return np.multiply(np.any(lacking, axis=0), UNSURE.mask, dtype=np.uint16, casting="unsafe")


def _and_all(values: Floats, where: Any = True) -> Floats:
    """With a further column, for the sum over the zones."""
    return np.concatenate([values, values.sum(axis=1, keepdims=True, where=where)], axis=1)


def _mean(means: Means, areas: Floats, measure: ValueMeasure) -> tuple[Floats, dict[str, Floats]]:
    """The means, and their variance from each source.

    Any part of a zone that was not kriged gets the zone's mean. That part's error is the difference
    of two independent values of the zone, and is the same all over it.
    """
    unrepresented = 1 - means.represented / np.where(areas > 0, areas, 1)
    means.voids += np.where(unrepresented > 1e-9, 2 * means.scatter * unrepresented**2, 0)
    pairs = zip((means.mean, means.measured, means.voids), means.overall(areas), strict=True)
    mean, measured, voids = (np.column_stack(pair).real for pair in pairs)
    offset = np.full(mean.shape, measure.model.offset**2 if measure.model else 0.0)
    own = {"voids" + " and natural variation" * measure.asked.compare: voids}
    if not (measure.alignment and "fit" in means.terms):
        return mean, {"measurement": measured, "offset": offset} | own
    summed = _and_all(means.represented)[..., None]
    terms = _and_all(means.terms["fit"]) / np.where(summed > 0, summed, 1)
    measured, fitted = measure.alignment.variances(terms, measured)
    return mean, {"measurement": measured, "alignment": fitted + offset} | own


def _outline(zones: Zones, means: Means, mean: Floats, error: float) -> tuple[Floats, Floats]:
    """The error of each area, and the mean value of the ground that it would add or take away."""
    rims = means.terms.get("rim", np.zeros((*means.mean.shape, 3)))
    length, area, total = np.moveaxis(_and_all(rims), -1, 0)
    if (exact := zones.perimeters()) is not None:
        length = length * exact / np.where(length[0] > 0, length[0], 1)
        length[0] = exact
    return error * length, np.divide(total, area, out=mean.copy(), where=area > 0)


def _volume(zones: Zones, unit: str) -> str:
    if "unknown" in (unit or "unknown", area := _area_unit(zones)):
        return "unknown"
    return area if unit == "1" else "m3" if area == f"{unit}2" == "m2" else f"{unit} {area}"


def by_height(result: xr.Dataset, heights: Floats, unit: str) -> xr.Dataset:
    """One row for each band of each zone that has any area there, and for a zone that has none."""
    areas = result["area"].transpose(ZONE, BAND, ...).values
    used = areas.reshape(*areas.shape[:2], -1).sum(axis=2) > 0
    empty = used.sum(axis=1) == 0
    used[empty, 0] = True
    zone, band = np.nonzero(used)
    middles = (
        ZONE,
        np.where(empty[zone], np.nan, heights[band]),
        {"long_name": MIDDLE, "units": unit},
    )
    picked = result.isel({ZONE: xr.Variable(ZONE, zone), BAND: xr.Variable(ZONE, band)})
    return picked.assign_coords({HEIGHT: middles})


def of_angles(cosines: Table, sines: Table, period: float, unit: str) -> Table:
    """The table for angles that repeat after ``period``, from those of their unit vectors."""
    both = []
    for c, s in (cosines.rows, sines.rows), (cosines.overall, sines.overall):
        x, y, scale = c["mean"].values, s["mean"].values, period / (2 * np.pi)
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.hypot(c["mean_se"].values, s["mean_se"].values) / np.hypot(x, y)
        angle = np.round(scale * np.arctan2(y, x), 12) % period
        error, nothing = scale * np.minimum(error, np.pi / 3**0.5), np.full_like(x, np.nan)
        about, dims = {"long_name": "circular mean over the zone", "units": unit}, c["mean"].dims
        no_total = _with_error("total", dims, nothing, nothing, c["total"].attrs)
        both.append(c.assign(_with_error("mean", dims, angle, error, about) | no_total))
    return Table(both[0], both[1])


def of_maps(zones: Zones, means: Means, measure: MapMeasure, result: xr.Dataset) -> Table:
    """Each mean is over the cells of the zone that have a value. Marked cells are doubtful."""
    has_value = (means.represented > 0).any(axis=0)
    rows = _sizes(zones, (ZONE,), means.area, means.observed[0])
    overall = _sizes(zones, (), means.area[has_value].sum(), means.observed[0].sum())
    together, measured, voids = means.overall(means.represented)
    both = (
        (rows, (ZONE,), means.mean, means.measured + means.voids),
        (overall, (), together, measured + voids),
    )
    for variables, along, mean, variance in both:
        for name in dict.fromkeys(layer.name for layer in measure.layers):
            own = [index for index, layer in enumerate(measure.layers) if layer.name == name]
            values: NDArray[Any] = mean[own].T
            errors = np.sqrt(variance[own].T)
            if measure.layers[own[0]].axis:
                with np.errstate(divide="ignore", invalid="ignore"):
                    errors = np.minimum(np.degrees(errors / np.abs(values)) / 2, _ANY_AXIS)
                values = np.degrees(np.angle(values)) / 2 % 180
            source = result[name]
            dims, shape = (*along, *source.dims[:-2]), (*values.shape[:-1], *source.shape[:-2])
            attrs = {
                key: source.attrs[key] for key in ("long_name", "units") if key in source.attrs
            }
            attrs |= Meaning.read(source.attrs).attrs()
            errors = np.where(np.isnan(values), np.nan, errors).reshape(shape)
            variables |= _with_error(name, dims, values.real.reshape(shape), errors, attrs)
    rows["flags"] = _flags(zones, means)
    rows["flags"].values[means.marked[0] > 0] |= DOUBTFUL.mask
    return Table(xr.Dataset(rows), xr.Dataset(overall))


def with_draws(
    zones: Zones, table: Table, means: Means, drawn: Drawn, measure: MapMeasure
) -> Table:
    """The table of a result of `fill` or `krige`, with the errors and statistics of its draws."""
    both, name, asked = [], measure.layers[0].name, measure.asked
    if not measure.kriged:  # Where no pixel was filled, all is known.
        observed, represented = _and_all(means.observed)[0], _and_all(means.represented)[0]
        drawn.errors[(observed == represented) & (observed > 0)] = 0
    for found, at in (table.rows, slice(-1)), (table.overall, -1):
        dims, error = found[name].dims, found[f"{name}_se"]
        values, errors = drawn.values[at], drawn.errors[at]
        if measure.kriged or measure.draws >= FEWEST:
            found = found.assign({error.name: error.copy(data=np.hypot(error, errors[..., MEAN]))})
        if asked.exceed is not None:
            found.update(_area_over(zones, dims, values[..., OVER], errors[..., OVER], asked))
        unit, told = found[name].attrs.get("units", "unknown"), measure.draws >= FEWEST
        both.append(
            found.assign(_distribution(dims, values, errors if told else None, unit, asked))
        )
    both[0]["flags"].values |= _unsure(both[0], name)
    return Table(both[0], both[1])


def _area_unit(zones: Zones) -> str:
    unit = zones.grid.ground_unit
    return {"pixel": "pixel", "map unit": "unknown"}.get(unit) or squared(unit.replace(" ", "_"))


def _sizes(zones: Zones, dims: tuple[str, ...], area: Any, seen: Any) -> dict[str, xr.Variable]:
    share = np.round(seen / np.where(area > 0, area, 1), 9)
    return {
        "area": xr.Variable(dims, area, {"long_name": "area", "units": _area_unit(zones)}),
        "observed": xr.Variable(dims, share, {"long_name": "share with values", "units": "1"}),
    }


def _with_error(
    name: str, dims: tuple[Hashable, ...], values: Any, errors: Any, attrs: dict[str, Any]
) -> dict[str, xr.Variable]:
    about = {"long_name": f"standard error of {name}", **Meaning(Kind.ERROR, of=name).attrs()}
    about["units"] = attrs.get("units", "unknown")
    return {name: xr.Variable(dims, values, attrs), f"{name}_se": xr.Variable(dims, errors, about)}


def _flags(zones: Zones, means: Means) -> xr.Variable:
    """Each zone's flags. For a result with several maps, they are those of the first."""
    area, has_value = means.area, means.represented[0] > 0
    top, left, bottom, right = np.array(zones.boxes).T
    pixel = zones.grid.pixel_areas((top + bottom - 1) / 2, (left + right - 1) / 2)
    causes = {
        EMPTY: ~has_value,
        NO_AREA: area == 0,
        OUTSIDE: means.outside > 1e-6 * area,
        MOSTLY_VOID: has_value & (means.observed[0] < 0.4999 * area),
        TINY: (area > 0) & (area < 0.9999 * pixel),
        UNSURE: np.isnan(means.voids[0]),
    }
    flags = np.sum([flag.mask * where for flag, where in causes.items()], axis=0)
    return xr.Variable(ZONE, flags.astype(np.uint16), flag_attrs(FLAGS))


def names_of(zones: Zones, column: str | None) -> NDArray[Any]:
    """What the result calls each zone."""
    if column is None:
        return zones.numbers
    if zones.shapes is None and zones.table.empty:
        raise LocalcovError("a raster of zones has no columns: leave out --id")
    if column not in zones.table.columns:
        known = ", ".join(map(str, zones.table.columns)) or "it has none"
        raise LocalcovError(f"{zones.source} has no column {column!r}: give --id one of: {known}")
    return plain_column(zones.table[column])


def zone_coords(zones: Zones, column: str | None, taken: Collection[Hashable]) -> dict[str, Any]:
    """The zones' names, own columns and shapes. A column whose name is ``taken`` gets a prefix."""
    names = {ZONE: xr.Variable(ZONE, names_of(zones, column), {"long_name": column or "zone"})}
    shapes = zones.shapes or Shapes(
        np.asarray(shapely.points(*_middles(zones))), zones.grid.crs_wkt, zones.table, ""
    )
    columns = zones.table.drop(columns=ZONE) if column == ZONE else zones.table
    return names | replace(shapes, table=columns).coords(ZONE, [*taken, ZONE])


def _middles(zones: Zones) -> tuple[Floats, Floats]:
    top, left, bottom, right = np.array(zones.boxes, float).T
    rows, columns, t = (top + bottom) / 2, (left + right) / 2, zones.grid.transform
    if t is None:
        return columns, rows
    return t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows
