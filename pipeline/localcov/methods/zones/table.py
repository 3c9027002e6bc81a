"""From sums to the variables of one layer of the result.

A table here has a row for each zone, and a last one for all zones that have a value, taken
together. That of a plain raster has the dimension `BAND` too: whole zones first, and then any bands
of height. `split` takes it apart.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from localcov.ground.units import UNKNOWN, conversion, squared
from localcov.metadata.description import Kind, Meaning
from localcov.metadata.flags import NO_DATA, Flag, flag_attrs
from localcov.methods.zones.measures import MapMeasure, ValueMeasure
from localcov.methods.zones.outlines import ZONE, Zones
from localcov.methods.zones.statistics import MEAN, MIN_DRAWS, OVER, QUANTILES, SPREAD, Options
from localcov.methods.zones.sums import Means
from localcov.numerics.arrays import Floats

HEIGHT, QUANTILE = "height", "quantile"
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
#: The density of water in kg/m³.
_WATER = 1000.0

#: For each variable of all zones together, the share of its variance from each source.
Shares = dict[str, dict[str, float]]
_Dims = tuple[Hashable, ...]
_Variables = dict[str, xr.Variable]


class _Estimate(NamedTuple):
    """Values, and their variance from each independent source of error."""

    values: Floats
    variances: Mapping[str, Floats]
    long_name: str = ""
    units: str = UNKNOWN

    @property
    def errors(self) -> Floats:
        return np.sqrt(sum(self.variances.values(), 0 * self.values))

    def times(self, factor: Any, long_name: str, units: str) -> Self:
        variances = {source: part * factor**2 for source, part in self.variances.items()}
        return type(self)(self.values * factor, variances, long_name, units)

    def plus(self, source: str, sd: Floats) -> Self:
        return self._replace(variances={**self.variances, source: sd**2})


def split(table: xr.Dataset, bands: int | slice = 0) -> tuple[xr.Dataset, xr.Dataset]:
    """The zones' own rows, and the values of all zones together. Band 0 is the whole zones."""
    table = table.isel({BAND: bands}, missing_dims="ignore")
    overall = table.isel({ZONE: -1}).drop_vars(["flags", "blunders"], errors="ignore")
    return table.isel({ZONE: slice(-1)}), overall


def of_values(
    zones: Zones, means: Means, measure: ValueMeasure, unit: str, over: Means | None = None
) -> tuple[xr.Dataset, Shares]:
    """The table for a plain raster. The means of ``over`` are the shares that are over a limit."""
    dims, options = (BAND, ZONE), measure.options
    areas = np.vstack([means.area, means.represented[1:]])
    area = _and_all(areas, means.represented > 0)
    mean = _mean(means, areas, measure)._replace(long_name="mean over the zone", units=unit)
    untold = np.full(area.shape, np.nan if measure.kriged else 0)
    mean = mean.plus("kriging", untold) if measure.kriged else mean
    total = mean.times(area, "mean times area", _volume_unit(zones, unit))
    variables = _sizes(zones, dims, area, _and_all(means.observed))
    if measure.outline_error:
        strip, value = _outline(zones, means, mean.values, measure.outline_error)
        mean = mean.plus("outlines", strip * (value - mean.values) / np.where(area > 0, area, 1))
        total = total.plus("outlines", strip * value)
        variables |= _with_error("area", dims, area, strip, variables["area"].attrs)
    meaning, shares = Meaning(Kind.DIFFERENCE).attrs() if measure.minus or measure.model else {}, {}
    for name, one in ({"mean": mean, "total": total} | _balance(mean, options)).items():
        about = {"long_name": one.long_name, "units": one.units} | meaning
        variables |= _with_error(name, dims, one.values, one.errors, about)
        if not measure.model:
            variables[f"{name}_se"].attrs["long_name"] += ", without that of measurement"
        if (whole := one.errors[0, -1] ** 2) > 0:
            shares[name] = {key: float(part[0, -1] / whole) for key, part in one.variances.items()}
    if over and options.exceed is not None:
        share = _mean(over, areas, ValueMeasure(Options(), keep_blunders=True))
        both = area * share.values.clip(0, 1), area * share.errors + untold
        variables |= _area_over(zones, dims, *both, options.exceed)
    variables |= _distribution(dims, means.statistics, None, unit, options)
    variables["flags"] = _flags(zones, means).set_dims(variables["mean"].sizes).copy()
    counted = {"long_name": "pixels that were left out as blunders", "units": "1"}
    variables["blunders"] = xr.Variable(dims, _and_all(means.blunders).astype(np.int64), counted)
    variables["flags"].values[:, :-1][abs(means.left_out) > mean.errors[:, :-1]] |= BLUNDERS.mask
    return _flag_unsure(xr.Dataset(variables), "mean"), shares


def _mean(means: Means, areas: Floats, measure: ValueMeasure) -> _Estimate:
    """The means of zones with these ``areas``.

    Any part of a zone that was not kriged gets the zone's mean. That part's error is the difference
    of two independent values of the zone, and is the same all over it.
    """
    unrepresented = 1 - means.represented / np.where(areas > 0, areas, 1)
    means.voids += np.where(unrepresented > 1e-9, 2 * means.scatter * unrepresented**2, 0)
    mean, measured, voids = (array.real for array in means.with_overall(areas))
    offset = np.full(mean.shape, measure.model.offset**2 if measure.model else 0.0)
    own = {"voids" + " and natural variation" * measure.options.compare: voids}
    if not (measure.alignment and "fit" in means.terms):
        return _Estimate(mean, {"measurement": measured, "offset": offset} | own)
    summed = _and_all(means.represented)[..., None]
    terms = _and_all(means.terms["fit"]) / np.where(summed > 0, summed, 1)
    measured, fitted = measure.alignment.variances(terms, measured)
    return _Estimate(mean, {"measurement": measured, "alignment": fitted + offset} | own)


def _outline(zones: Zones, means: Means, mean: Floats, error: float) -> tuple[Floats, Floats]:
    """The error of each area, and the mean value of the ground that it would add or take away."""
    rims = means.terms.get("rim", np.zeros((*means.mean.shape, 3)))
    length, area, total = np.moveaxis(_and_all(rims), -1, 0)
    if (exact := zones.perimeters()) is not None:
        length = length * exact / np.where(length[0] > 0, length[0], 1)
        length[0] = exact
    return error * length, np.divide(total, area, out=mean.copy(), where=area > 0)


def _balance(mean: _Estimate, options: Options) -> dict[str, _Estimate]:
    """The rate and the mass balance, as far as they were asked for."""
    found, years, yearly = {}, options.years or 1, " yr-1" * bool(options.years)
    if options.years:
        units = UNKNOWN if mean.units == UNKNOWN else mean.units + yearly
        found["rate"] = mean.times(1 / years, "mean change per year", units)
    if options.density and (metres := conversion(mean.units, "m")):
        density, error = options.density
        factor = metres[0] * density / _WATER / years
        water = mean.times(factor, "mass balance, as a depth of water", "m" + yearly)
        found["mass_balance"] = water.plus("density", water.values * error / density)
    return found


def of_angles(cosines: xr.Dataset, sines: xr.Dataset, period: float) -> xr.Dataset:
    """The table for angles that repeat after ``period``, from those of their unit vectors."""
    x, y, scale = cosines["mean"].values, sines["mean"].values, period / (2 * np.pi)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.hypot(cosines["mean_se"].values, sines["mean_se"].values) / np.hypot(x, y)
    angle = np.round(scale * np.arctan2(y, x), 12) % period
    error, nothing = scale * np.minimum(error, np.pi / 3**0.5), np.full_like(x, np.nan)
    about = cosines["mean"].attrs | {"long_name": "circular mean over the zone"}
    no_total = _with_error("total", (BAND, ZONE), nothing, nothing, cosines["total"].attrs)
    return cosines.assign(_with_error("mean", (BAND, ZONE), angle, error, about) | no_total)


def of_maps(zones: Zones, means: Means, measure: MapMeasure, result: xr.Dataset) -> xr.Dataset:
    """Each mean is over the cells of the zone that have a value. Marked cells are doubtful."""
    area = _and_all(means.area[None], (means.represented > 0).any(axis=0))[0]
    variables = _sizes(zones, (ZONE,), area, _and_all(means.observed)[0])
    mean, measured, voids = means.with_overall(means.represented)
    own = slice(0)
    for name in measure.errors:
        source = result[name]
        own = slice(own.stop, own.stop + math.prod(source.shape[:-2]))
        values = mean[own].T.reshape(-1, *source.shape[:-2])
        errors = np.sqrt(measured[own] + voids[own]).T.reshape(values.shape)
        if name in measure.axes:
            with np.errstate(divide="ignore", invalid="ignore"):
                errors = np.minimum(np.degrees(errors / np.abs(values)) / 2, _ANY_AXIS)
            values = np.degrees(np.angle(values)) / 2 % 180
        errors = np.where(np.isnan(values), np.nan, errors)
        attrs = {key: source.attrs[key] for key in ("long_name", "units") if key in source.attrs}
        attrs |= Meaning.read(source.attrs).attrs()
        variables |= _with_error(name, (ZONE, *source.dims[:-2]), values.real, errors, attrs)
    variables["flags"] = _flags(zones, means)
    variables["flags"].values[:-1][means.marked > 0] |= DOUBTFUL.mask
    return xr.Dataset(variables)


def with_draws(
    zones: Zones, table: xr.Dataset, means: Means, measure: MapMeasure, drawn: Floats
) -> xr.Dataset:
    """The table of a result of `fill` or `krige`, with the errors and statistics of its draws."""
    (values, errors), name, enough = drawn, measure.names[0], measure.draws >= MIN_DRAWS
    if not measure.kriged:  # Where no pixel was filled, all is known.
        observed, represented = _and_all(means.observed)[0], _and_all(means.represented)[0]
        errors[(observed == represented) & (observed > 0)] = 0
    if measure.kriged or enough:
        table[f"{name}_se"].values = np.hypot(table[f"{name}_se"].values, errors[:, MEAN])
    dims, unit, options = table[name].dims, table[name].attrs.get("units", UNKNOWN), measure.options
    if options.exceed is not None:
        table.update(_area_over(zones, dims, values[:, OVER], errors[:, OVER], options.exceed))
    table.update(_distribution(dims, values, errors if enough else None, unit, options))
    return _flag_unsure(table, name)


def by_height(rows: xr.Dataset, heights: Floats, unit: str) -> xr.Dataset:
    """One row for each band of each zone that has any area there, and for a zone that has none."""
    areas = rows["area"].transpose(ZONE, BAND, ...).values
    used = areas.reshape(*areas.shape[:2], -1).sum(axis=2) > 0
    empty = used.sum(axis=1) == 0
    used[empty, 0] = True
    zone, band = np.nonzero(used)
    middles = np.where(empty[zone], np.nan, heights[band])
    picked = rows.isel({ZONE: xr.Variable(ZONE, zone), BAND: xr.Variable(ZONE, band)})
    return picked.assign_coords({HEIGHT: (ZONE, middles, {"long_name": MIDDLE, "units": unit})})


def _and_all(values: Floats, where: Any = True) -> Floats:
    """With a further column, for the sum over the zones."""
    return np.concatenate([values, values.sum(axis=1, keepdims=True, where=where)], axis=1)


def _area_unit(zones: Zones) -> str:
    unit = zones.grid.ground_unit
    return {"pixel": "pixel", "map unit": UNKNOWN}.get(unit) or squared(unit.replace(" ", "_"))


def _volume_unit(zones: Zones, unit: str) -> str:
    if UNKNOWN in (unit or UNKNOWN, area := _area_unit(zones)):
        return UNKNOWN
    return area if unit == "1" else "m3" if area == f"{unit}2" == "m2" else f"{unit} {area}"


def _sizes(zones: Zones, dims: _Dims, area: Floats, seen: Floats) -> _Variables:
    share = np.round(seen / np.where(area > 0, area, 1), 9)
    return {
        "area": xr.Variable(dims, area, {"long_name": "area", "units": _area_unit(zones)}),
        "observed": xr.Variable(dims, share, {"long_name": "share with values", "units": "1"}),
    }


def _with_error(name: str, dims: _Dims, values: Floats, errors: Floats, attrs: Any) -> _Variables:
    about = {"long_name": f"standard error of {name}", **Meaning(Kind.ERROR, of=name).attrs()}
    about["units"] = attrs.get("units", UNKNOWN)
    return {name: xr.Variable(dims, values, attrs), f"{name}_se": xr.Variable(dims, errors, about)}


def _area_over(zones: Zones, dims: _Dims, area: Floats, error: Floats, limit: float) -> _Variables:
    about = {"long_name": f"area with values over {limit:.10g}", "units": _area_unit(zones)}
    about |= Meaning(title=f"Area over {limit:g}").attrs()
    return _with_error("area_over", dims, area, error, about)


def _distribution(
    dims: _Dims, values: Floats, errors: Floats | None, unit: str, options: Options
) -> _Variables:
    """The spread and the quantiles, if asked for, from the columns of `Tally.statistics`."""
    if not options.quantiles:
        return {}
    about = {"long_name": "share of the area with lower values", "units": "1"}
    found = {QUANTILE: xr.Variable(QUANTILE, np.array(options.quantiles), about)}
    for name, text, along, column in (
        ("spread", "standard deviation", dims, SPREAD),
        ("quantiles", "quantile", (*dims, QUANTILE), QUANTILES),
    ):
        about = {"long_name": f"{text} of the values in the zone", "units": unit}
        found[name] = xr.Variable(along, values[..., column], about)
        if errors is not None:
            found |= _with_error(name, along, values[..., column], errors[..., column], about)
    return found


def _flags(zones: Zones, means: Means) -> xr.Variable:
    """Each zone's flags, and none for all together. Of several maps, those of the first."""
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
    return xr.Variable(ZONE, np.append(flags, 0).astype(np.uint16), flag_attrs(FLAGS))


def _flag_unsure(table: xr.Dataset, name: str) -> xr.Dataset:
    """Flag the rows in which ``name`` or the area over a limit has no error."""
    for key in {name, "area_over"} & {*table}:
        table["flags"].values[table[key].notnull() & table[f"{key}_se"].isnull()] |= UNSURE.mask
    return table
