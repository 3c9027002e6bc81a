"""The work on one layer after another, and what the summary says of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from localcov.io.areas import SELECTED
from localcov.io.progress import Progress, counting
from localcov.metadata.flags import flagged
from localcov.methods.align import LAYERS_TOLD, Ground, Report, Stable
from localcov.methods.zones import table
from localcov.methods.zones.measures import MapMeasure, Measure, ValueMeasure
from localcov.methods.zones.outlines import Zones
from localcov.methods.zones.statistics import MIN_DRAWS, OVER, TOTAL, Options, over_draws
from localcov.methods.zones.sums import Means, zone_means
from localcov.presentation.words import estimate_of, number, options_of, spoken_unit
from localcov.rasters.tiles import lazy

_KRIGED = (
    "A kriged map alone does not tell the error of a mean or an area, so that is left empty: give "
    "the whole result of krige --draws 100, or use krige --at POLYGONS."
)
_WINDOWS = "The errors are those of the maps, with the overlap of windows; any bias is not in them."
#: What an error stands for, without ``compare`` and with it.
_MEANINGS = (
    "An error is that of this very zone: to compare kinds of ground, add --compare.",
    "A mean's error includes the natural variation in its zone, to compare kinds of ground.",
)


@dataclass
class Run:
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
        zones, options = self.zones, self.measure.options
        measure = MapMeasure(result, zones.grid.dims, options)
        doubtful, name = None, table.DOUBTFUL.meaning
        if "flags" in result and name in result["flags"].attrs.get("flag_meanings", ""):
            doubtful = flagged(result["flags"].copy(data=lazy(result["flags"])), name).data
        means = self._means([lazy(result[name]) for name in measure.names], doubtful, measure)
        found, enough = table.of_maps(zones, means, measure, result), measure.draws >= MIN_DRAWS
        # With too few draws, `krige` may have given each cell's chance of passing the same limit.
        same = options.exceed is not None and options_of(result).get("exceed") == options.exceed
        by_chances = same and measure.kriged and "exceedance" in result and not enough
        if measure.kriged or enough or options.quantiles or options.exceed is not None:
            maps, count = result.get("draws", result[measure.names[0]]), counting(self.hook)
            drawn = over_draws(zones, maps, options, count)
            if by_chances:
                chances = over_draws(zones, result["exceedance"], Options(), count)
                drawn[0, :, OVER] = chances[0, :, TOTAL]
            found = table.with_draws(zones, found, means, measure, drawn)
        # The unit of ``scale`` changes from cell to cell.
        told = [name for name in measure.errors if name != "scale"]
        self.report.say(*_overall_lines(found, told[:3]))
        self._closing = list(_map_lines(measure, told, by_chances))
        if _KRIGED not in self._closing:
            self._closing.append(_MEANINGS[options.compare])
        return found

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
            ground, grid, count = Ground(arrays, self.stable), self.zones.grid, counting(self.hook)
            stable = Stable(ground, grid, count, options.align, options.tilt, report.heading)
            stable.tell(report, spoken_unit({"units": self.unit}), check=True)
            measure = replace(measure, model=stable.model, alignment=stable.alignment)
        means, over = self._means(arrays, masked, measure), None
        if options.exceed is not None:
            over = self._means(arrays, None, replace(measure, over=options.exceed))
        found, shares = table.of_values(self.zones, means, measure, self.unit, over)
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
        radians = angles.astype(float) * (2 * np.pi / period)
        measure = ValueMeasure(Options(), keep_blunders=True)
        means = [self._means([part(radians)], masked, measure) for part in (np.cos, np.sin)]
        self._masked += int(means[0].marked.sum())
        cosines, sines = (table.of_values(self.zones, one, measure, self.unit)[0] for one in means)
        found = table.of_angles(cosines, sines, period)
        note = "Directions are averaged as unit vectors. The errors are those of voids alone."
        self.report.say(*_overall_lines(found, ["mean"]), note)
        return found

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


def _overall_lines(found: xr.Dataset, names: list[str], caveat: str = "") -> Iterator[str]:
    """The values of all zones together. The ``caveat`` follows each error."""
    rows, overall = table.split(found)
    if not (count := int((rows["flags"] & table.EMPTY.mask == 0).sum())):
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


def _source_lines(found: xr.Dataset, shares: table.Shares, measure: ValueMeasure) -> Iterator[str]:
    """Which errors are included, and each one's share of the variance."""
    if (rows := table.split(found)[0])["mean"].isnull().all():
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
        yield _KRIGED
    elif measure.model or compare:
        yield f"The errors are those of {listed}."
    else:
        line = listed and f"The errors are those of {listed} alone"
        line = line or "With no voids, errors are 0"
        yield f"{line}: --stable, on ground where the truth is 0, adds that of measurement."


def _blunder_warning(found: xr.Dataset, means: Means) -> str | None:
    """What to say if leaving out blunders moved any zone, or all, by more than its error."""
    (rows, overall), left_out = table.split(found), float(means.left_out[0] @ means.area)
    zones, total = int((rows["flags"] & table.BLUNDERS.mask > 0).sum()), overall["total"].item()
    if not (zones or abs(left_out) > overall["total_se"]):
        return None
    what = f"{zones:,} zone{'s' * (zones != 1)}" if zones else "all zones together"
    return (
        f"leaving out {int(rows['blunders'].sum()):,} pixels as blunders moves the mean of {what} "
        f"by more than its error, and the total of all by {-left_out:+.3g}, from "
        f"{total + left_out:.6g} to {total:.6g}: give --keep-blunders if such spikes are real, as "
        "villages or lights are"
    )


def _map_lines(measure: MapMeasure, told: list[str], by_chances: bool) -> Iterator[str]:
    """Where the errors of a result's means come from."""
    draws, exceed = measure.draws, measure.options.exceed is not None
    if measure.overlap:
        yield _WINDOWS
        if bare := ", ".join(name for name in told if not measure.errors[name]):
            yield f"For want of an error map, those of {bare} come from the maps' scatter."
        return
    if draws >= MIN_DRAWS:
        yield f"The errors are the spread of {draws:,} draws, widened by Student's t."
        return
    if draws:
        yield f"It takes at least {MIN_DRAWS} draws to tell an error, and the result has {draws}."
    if measure.kriged:
        yield _KRIGED
    else:
        yield "The errors are those of the filled pixels alone, with what hidden ground shares."
        if exceed:
            yield "An area with filled pixels has no error: fill --draws 100 gives it one."
    if by_chances:
        yield "The area over the limit is the expected one, from the map of exceedance."
    if not draws and (measure.options.quantiles or (exceed and not by_chances)):
        yield "Without draws, the prediction stands for the values. It is smoother than the ground."
