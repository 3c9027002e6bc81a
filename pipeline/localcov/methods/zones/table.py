"""From sums to the variables of each layer of the result, and what the summary says of them.

A table here has a row for each zone, and a last one for all zones that have a value, taken
together. That of a plain raster has the dimension `BAND` too: whole zones first, and then any bands
of height. `split` takes it apart.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr

from localcov.ground.units import UNKNOWN, conversion, squared
from localcov.io.areas import SELECTED
from localcov.io.progress import Progress, counting
from localcov.metadata import NO_DATA, Flag, Kind, Meaning, flag_attrs, flagged
from localcov.methods.align import LAYERS_TOLD, Ground, Report, Stable
from localcov.methods.zones.measures import KRIGED, MapMeasure, Measure, ValueMeasure
from localcov.methods.zones.outlines import ZONE, Zones
from localcov.methods.zones.sums import Means, Options, Tally, over_draws, zone_means
from localcov.numerics import Floats
from localcov.presentation.words import estimate_of, number, spoken_unit
from localcov.rasters.tiles import lazy

HEIGHT, QUANTILE = "height", "quantile"
#: The dimension of the bands of height, before they are made rows, and their label.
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
#: What an error stands for, without ``compare`` and with it.
_MEANINGS = (
    "An error is that of this very zone: to compare kinds of ground, add --compare.",
    "A mean's error includes the natural variation in its zone, to compare kinds of ground.",
)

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


@dataclass
class Tables:
    """Makes the table of each layer, and tells ``report`` of it."""

    zones: Zones
    hook: Callable[[Progress], object]
    report: Report
    #: For plain values: what is summed, and its unit.
    measure: ValueMeasure
    unit: str
    #: Above 0 on stable ground, if there is any.
    stable: da.Array | None
    #: The pixels that were masked or blunders, and the layers in which blunders drew a warning.
    _masked: int = 0
    _blunders: int = 0
    _warned: int = 0
    #: The lines on the errors, which are said once for all layers.
    _closing: list[str] = field(default_factory=list)

    def _means(self, arrays: list[da.Array], marks: da.Array | None, measure: Measure) -> Means:
        return zone_means(self.zones, arrays, marks, measure, counting(self.hook))

    def of_maps(self, result: xr.Dataset) -> xr.Dataset:
        """For the maps of a method's result."""
        options, doubtful, flag = self.measure.options, None, DOUBTFUL.meaning
        measure = MapMeasure(result, self.zones.grid.dims, options)
        if "flags" in result and flag in result["flags"].attrs.get("flag_meanings", ""):
            doubtful = flagged(result["flags"].copy(data=lazy(result["flags"])), flag).data
        means = self._means([lazy(result[name]) for name in measure.names], doubtful, measure)
        table = _of_maps(self.zones, means, measure, result)
        if measure.kriged or measure.drawn or options.quantiles or options.exceed is not None:
            self._add_draws(table, result, means, measure)
        self.report.say(*_overall_lines(table, measure.told[:3]))
        self._closing = list(measure.error_lines())
        if KRIGED not in self._closing:
            self._closing.append(_MEANINGS[options.compare])
        return table

    def _add_draws(
        self, table: xr.Dataset, result: xr.Dataset, means: Means, measure: MapMeasure
    ) -> None:
        """Add the errors and statistics from the draws of `fill` or `krige`, or from its map."""
        zones, options, name = self.zones, measure.options, measure.names[0]
        count = counting(self.hook)
        values, errors = over_draws(zones, result.get("draws", result[name]), options, count)
        if measure.by_chances:
            chances = over_draws(zones, result["exceedance"], Options(), count)[0]
            values[:, Tally.OVER] = chances[:, Tally.TOTAL]
        if not measure.kriged:  # Where no pixel was filled, all is known.
            observed, represented = _and_all(means.observed)[0], _and_all(means.represented)[0]
            errors[(observed == represented) & (observed > 0)] = 0
        if measure.kriged or measure.drawn:
            table[f"{name}_se"].values = np.hypot(table[f"{name}_se"].values, errors[:, Tally.MEAN])
        dims, unit = table[name].dims, table[name].attrs.get("units", UNKNOWN)
        if options.exceed is not None:
            over = values[:, Tally.OVER], errors[:, Tally.OVER]
            table.update(_area_over(zones, dims, *over, options.exceed))
        table.update(_distribution(dims, values, errors if measure.drawn else None, unit, options))
        _flag_unsure(table, name)

    def of_values(self, arrays: list[da.Array], mask: da.Array | None, period: float) -> xr.Dataset:
        """For one raster, or the difference of two. Directions have a ``period`` other than 0."""
        masked = None if mask is None else mask == SELECTED
        if masked is not None:
            arrays[0] = da.where(masked, np.nan, arrays[0])
        if period and len(arrays) == 1:
            return self._of_angles(arrays[0], masked, period)
        if period:  # Two directions differ by the short way round.
            arrays[1] = arrays[1] + period * np.round((arrays[0] - arrays[1]) / period)
        measure, options, report = self.measure, self.measure.options, self.report
        if self.stable is not None:
            ground = Ground(arrays, self.stable, counting(self.hook))
            stable = Stable(ground, self.zones.grid, options.align, options.tilt, report.heading)
            stable.tell(report, spoken_unit({"units": self.unit}), check=True)
            measure = replace(measure, model=stable.model, alignment=stable.alignment)
        means, over = self._means(arrays, masked, measure), None
        if options.exceed is not None:
            over = self._means(arrays, None, replace(measure, over=options.exceed))
        found, shares = _of_values(self.zones, means, measure, self.unit, over)
        self._masked += int(means.marked.sum())
        self._blunders += int(means.blunders[0].sum())
        caveat = "" if measure.model or options.compare else " (without the error of measurement)"
        report.say(*_overall_lines(found, ["mean", "total"], caveat))
        report.say(*_source_lines(found, shares, measure))
        report.record(variance_shares=shares)
        self._closing = [] if measure.kriged else [_MEANINGS[options.compare]]
        if self._warned < LAYERS_TOLD and (warning := _blunder_warning(found, means)):
            report.warn(warning)
            self._warned += 1
        return found

    def _of_angles(self, angles: Any, masked: da.Array | None, period: float) -> xr.Dataset:
        """For angles that repeat after ``period``, from the tables of their unit vectors."""
        radians, measure = angles.astype(float) * (2 * np.pi / period), ValueMeasure(Options())
        means = [self._means([part(radians)], masked, measure) for part in (np.cos, np.sin)]
        self._masked += int(means[0].marked.sum())
        table, sines = (_of_values(self.zones, one, measure, self.unit)[0] for one in means)
        x, y, scale = table["mean"].values, sines["mean"].values, period / (2 * np.pi)
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.hypot(table["mean_se"].values, sines["mean_se"].values) / np.hypot(x, y)
        angle = np.round(scale * np.arctan2(y, x), 12) % period
        error, nothing = scale * np.minimum(error, np.pi / 3**0.5), np.full_like(x, np.nan)
        about = table["mean"].attrs | {"long_name": "circular mean over the zone"}
        table.update(_with_error("mean", (BAND, ZONE), angle, error, about))
        table.update(_with_error("total", (BAND, ZONE), nothing, nothing, table["total"].attrs))
        note = "Directions are averaged as unit vectors. The errors are those of voids alone."
        self.report.say(*_overall_lines(table, ["mean"]), note)
        return table

    def last_lines(self, has_mask: bool) -> Iterator[str]:
        """What there is to say of all layers together."""
        if self.report.layers > LAYERS_TOLD:
            yield f"The result holds {self.report.layers:,} layers in all."
        yield from self._closing
        if has_mask:
            yield f"Treated {self._masked:,} masked pixels in the zones as voids."
        if count := self._blunders:
            yield f"Treated {count:,} blunders in the zones as voids (--keep-blunders keeps them)."
        if self.zones.overlap():
            yield "Some zones overlap: all zones together count that ground twice."


def _of_values(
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
        share = _mean(over, areas, ValueMeasure(Options()))
        both = area * share.values.clip(0, 1), area * share.errors + untold
        variables |= _area_over(zones, dims, *both, options.exceed)
    variables |= _distribution(dims, means.statistics, None, unit, options)
    variables["flags"] = _flags(zones, means).set_dims(variables["mean"].sizes).copy()
    counted = {"long_name": "pixels that were left out as blunders", "units": "1"}
    variables["blunders"] = xr.Variable(dims, _and_all(means.blunders).astype(np.int64), counted)
    variables["flags"].values[:, :-1][abs(means.left_out) > mean.errors[:, :-1]] |= BLUNDERS.mask
    return _flag_unsure(xr.Dataset(variables), "mean"), shares


def _mean(means: Means, areas: Floats, measure: ValueMeasure) -> _Estimate:
    """The means of zones with these ``areas``."""
    # Any part of a zone that was not kriged gets the zone's mean. That part's error is the
    # difference of two independent values of the zone, and is the same all over it.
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


def _of_maps(zones: Zones, means: Means, measure: MapMeasure, result: xr.Dataset) -> xr.Dataset:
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
        ("spread", "standard deviation", dims, Tally.SPREAD),
        ("quantiles", "quantile", (*dims, QUANTILE), Tally.QUANTILES),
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


def _overall_lines(found: xr.Dataset, names: list[str], caveat: str = "") -> Iterator[str]:
    """The values of all zones together. The ``caveat`` follows each error."""
    rows, overall = split(found)
    if not (count := int((rows["flags"] & EMPTY.mask == 0).sum())):
        yield "No zone has a value."
        return

    def in_words(name: str) -> str:
        text, unit = estimate_of(overall, name), spoken_unit(overall[name].attrs)
        if name == "total" and overall[name].units == "unknown":
            unit = f"{spoken_unit(overall['area'].attrs) or ' map units²'} × the raster's unit"
        elif name == "rate":
            unit = unit or " a year"
        return text + unit + caveat * ("±" in text)

    zones = "The one zone" if count == 1 else f"All {count:,} zones"
    area = estimate_of(overall, "area") if "area_se" in overall else number(overall["area"].item())
    said = [f"area {area}{spoken_unit(overall['area'].attrs)}"]
    said += [f"{name} {in_words(name)}" for name in names if not overall[name].ndim]
    yield f"{zones} with a value: {', '.join(said)}."
    titles = {"rate": "rate of change", "mass_balance": "mass balance, as water,"}
    for name in "area_over", *titles:
        if name in overall:
            yield f"Their {titles.get(name, overall[name].long_name)} is {in_words(name)}."


def _source_lines(found: xr.Dataset, shares: Shares, measure: ValueMeasure) -> Iterator[str]:
    """Which errors are included, and each one's share of the variance."""
    if (rows := split(found)[0])["mean"].isnull().all():
        return
    for name in "total", "mass_balance":
        ranked = sorted(shares.get(name, {}).items(), key=lambda pair: -pair[1])
        if len(said := [f"{source} {share:.0%}" for source, share in ranked if share]) > 1:
            yield f"Shares of the {name.replace('_', ' ')}'s variance: {', '.join(said)}."
    used, compare = {source for own in shares.values() for source in own}, measure.options.compare
    sources = ["measurement"] * bool(measure.model) + ["natural variation"] * compare
    sources += [source for source in ("alignment", "outlines", "density") if source in used]
    if voids := int(((rows["observed"] < 1) & rows["mean"].notnull()).sum()):
        sources.append(f"the voids of {voids:,} zone{'s' * (voids != 1)}")
    listed = " and of ".join(filter(None, [", ".join(sources[:-1]), *sources[-1:]]))
    if measure.kriged:
        yield KRIGED
    elif measure.model or compare:
        yield f"The errors are those of {listed}."
    else:
        line = listed and f"The errors are those of {listed} alone"
        line = line or "With no voids, errors are 0"
        yield f"{line}: --stable, on ground where the truth is 0, adds that of measurement."


def _blunder_warning(found: xr.Dataset, means: Means) -> str | None:
    """What to say if leaving out blunders moved any zone, or all, by more than its error."""
    (rows, overall), left_out = split(found), float(means.left_out[0] @ means.area)
    zones, total = int((rows["flags"] & BLUNDERS.mask > 0).sum()), overall["total"].item()
    if not (zones or abs(left_out) > overall["total_se"]):
        return None
    what = f"{zones:,} zone{'s' * (zones != 1)}" if zones else "all zones together"
    return (
        f"leaving out {int(rows['blunders'].sum()):,} pixels as blunders moves the mean of {what} "
        f"by more than its error, and the total of all by {-left_out:+.3g}, from "
        f"{total + left_out:.6g} to {total:.6g}: give --keep-blunders if such spikes are real, as "
        "villages or lights are"
    )
