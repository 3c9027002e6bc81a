"""`localcov.zones`: the mean and the total over each zone, with their errors."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.ground.units import is_direction
from localcov.io.areas import Area
from localcov.io.export.reading import open_written
from localcov.io.masks import SELECTED, Selection
from localcov.io.pairing import in_years_of, matched
from localcov.io.progress import Progress, counting, reporting
from localcov.io.readers.reading import open_raster
from localcov.io.second import second_raster
from localcov.io.store import stored
from localcov.io.store.format_1 import upgraded
from localcov.metadata import keys
from localcov.metadata.description import Description, Kind, Meaning
from localcov.metadata.flags import flagged
from localcov.metadata.provenance import provenance
from localcov.methods import method_of
from localcov.methods.align import ERROR_MODEL, Ground, Stable, attrs_of, height_unit, stable_area
from localcov.methods.arguments import (
    AreaLike,
    Column,
    FilePath,
    Length,
    Numbers,
    RasterLike,
    ResultLike,
    StorageOptions,
)
from localcov.methods.zones import summary, table
from localcov.methods.zones.balance import Balance
from localcov.methods.zones.draws import FEWEST, from_draws
from localcov.methods.zones.maps import MapMeasure, is_kriged
from localcov.methods.zones.outlines import Zones, read_zones
from localcov.methods.zones.sums import zone_means
from localcov.methods.zones.tally import Asked
from localcov.methods.zones.values import ValueMeasure
from localcov.presentation.words import layer_of, spoken_unit
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units
from localcov.rasters.tiles import Count, lazy

#: A limit on time and memory.
_MOST_BANDS = 500
#: The summary tells of this many layers of a stack.
_LAYERS_TOLD = 4


def zones(
    raster: RasterLike | ResultLike,
    zones: AreaLike,
    *,
    id: Column | None = None,
    exceed: float | None = None,
    quantiles: Numbers = (),
    compare: bool = False,
    minus: RasterLike | FilePath | None = None,
    stable: AreaLike | Literal["outside"] | None = None,
    align: bool = False,
    tilt: bool = False,
    years: float | None = None,
    density: Numbers | None = None,
    outline_error: Length | float | None = None,
    height_step: float | None = None,
    mask: RasterLike | FilePath | None = None,
    mask_values: Numbers | None = None,
    mask_bits: Numbers | None = None,
    mask_buffer: Length | None = None,
    keep_blunders: bool = False,
    storage_options: StorageOptions | None = None,
    progress: bool | Callable[[Progress], object] = False,
) -> xr.Dataset:
    """Give the mean and total over each polygon, with errors.

    The errors allow for spatial correlation. The variance of a sum with weights w is the sum of
    ``w s · w s · ρ`` over all pairs of pixels, where the standard deviation s and the correlation ρ
    are estimated on stable ground. Voids are kriged from inside their zone, and their error is
    included. The work is done at once, on the current dask client or else on threads.

    Parameters
    ----------
    raster : RasterLike or ResultLike
        A raster, or a result of estimate, scales, spectral, fill or krige. Of a result, the means
        of its maps are given, with errors from its draws if it has any. Of a result of align, the
        difference is the raster.
    zones : AreaLike
        Polygons, or a raster of whole numbers with 0 for no zone. A file or a GeoPandas frame may
        have any CRS. Shapely shapes are in the raster's coordinates.
    id : str, optional
        The column that names the zones. Each polygon keeps its row, even if names repeat. Without
        it, they are numbered from 0.
    exceed : float, optional
        Add the area with values above this. It is named ``area_over``.
    quantiles : str or sequence of float, optional
        Add these quantiles of each zone's values, as in 0.05,0.95. Their standard deviation comes
        with them, as ``spread``.
    compare : bool
        Give errors for comparing kinds of ground. Each mean's error then includes the natural
        variation within its zone.
    minus : RasterLike or path, optional
        Take this raster off the first. It is brought to the first one's grid and unit, and paired
        with its layers by date or name. The same days of other years, or different vertical
        datums, draw a warning.
    stable : AreaLike or "outside", optional
        Ground where the truth is 0, for the error of measurement. It is all that is in no zone
        (``"outside"``), or other polygons, or where a raster is not 0.
    align : bool
        Move the raster onto that of ``minus`` first, and add that fit's error. The fit is made on
        the stable ground, which is by default ``"outside"``.
    tilt : bool
        Align with a plane as well. It needs stable ground on all sides.
    years : float, optional
        The time between the surveys, which gives the rate.
    density : float, str or pair of float, optional
        In kg/m³ with its error, such as 850,60, which gives the mass balance. A value alone is
        taken as exact.
    outline_error : float or str, optional
        How far the outlines may be off: in pixels, or such as 30m.
    height_step : float, optional
        Give a row for each band of this height in each zone. The heights are those of ``minus``.
    mask : RasterLike or path, optional
        Treat pixels as voids where this raster is neither 0 nor missing. It serves all layers, or
        has one for each.
    mask_values : int, str or sequence of int, optional
        Mask just these classes, such as 3,8,9,10.
    mask_bits : int, str or sequence of int, optional
        Mask where any of these bits is set. They count from 0.
    mask_buffer : int or str, optional
        Widen the mask by this much: in pixels, or such as 20m.
    keep_blunders : bool
        Do not treat spikes as voids. Use it where bright spots are real, as in radar or night
        lights.
    storage_options : mapping, optional
        For fsspec, if an input is a URL.
    progress : bool or callable
        True draws a bar. A function is called as `write` calls it.

    Returns
    -------
    xarray.Dataset
        Along ``zone``: ``area``, ``observed``, ``mean``, ``mean_se``, ``total``, ``total_se``,
        ``flags`` and ``blunders``, with the zones' own columns and shapes as coordinates. For a
        result, each map's name and ``<name>_se`` stand in place of the mean and the total. The
        attributes ``overall_<name>`` hold the same for all zones together.

    See Also
    --------
    align : The aligned raster, and the change as a map.
    fill : The voids as a map.

    Notes
    -----
    Without ``stable``, the errors are those of the voids alone. Choose stable ground of the zones'
    own kind: forest says little about the error on ice.

    References
    ----------
    P. Hall and P. Patil (1994). Properties of nonparametric estimators of autocovariance for
    stationary random fields.

    Examples
    --------
    A square of 400 pixels has sunk by 3, under independent noise with an sd of 1. The error of its
    mean should then be near 1 / √400 = 0.05.

    >>> import localcov, numpy as np
    >>> glacier = np.zeros((200, 200), int)
    >>> glacier[20:40, 20:40] = 1
    >>> change = np.random.default_rng(0).normal(size=glacier.shape) - 3 * glacier
    >>> found = localcov.zones(change, glacier, stable="outside")
    >>> print(f"{found['mean'].item():.0f} {found['mean_se'].item():.2f}")
    -3 0.06

    From a shell::

        localcov zones new.tif glaciers.shp change.csv --minus old.tif --align --id Name
        localcov zones maps.zarr geology.gpkg units.gpkg --compare --quicklook units.png
        localcov zones zinc.zarr fields.gpkg over.csv --exceed 500
    """
    source: xr.Dataset | xr.DataArray | None = result_in(raster, storage_options)
    notes = []
    if source is None and isinstance(raster, str | os.PathLike):
        source = open_raster(raster, storage_options=storage_options)
    elif source is None:
        source = as_raster(raster)
    elif ERROR_MODEL in source.attrs and "difference" in source:
        named = {keys.INPUT: _name_of(source)}
        source, stable = as_raster(source["difference"]), "outside" if stable is None else stable
        source.encoding = source.encoding | named
        notes.append("The errors leave out that of the alignment: zones --align includes it.")
    align, balance = bool(align or tilt), Balance.of(years, density)
    asked = Asked.checked(quantiles, exceed, compare)
    step = 0 if height_step is None else checks.positive("height_step", height_step)
    if minus is None and (align or step):
        option = "--tilt" if tilt else "--align" if align else "--height-step"
        raise LocalcovError(f"{option} needs two DEMs: give the older one with --minus")
    stable = "outside" if align and stable is None else stable
    like = source if isinstance(source, xr.DataArray) else _first_map(source)
    grid = Grid.of(like)
    source = source.transpose(..., *grid.dims)
    inner = Description.read(source.attrs).inner_dims if isinstance(source, xr.Dataset) else ()
    others = [dim for dim in like.dims if dim not in (*grid.dims, *inner)]
    source = source.squeeze([dim for dim in others if like.sizes[dim] == 1], drop=True)
    layers = {dim: like.sizes[dim] for dim in others if like.sizes[dim] > 1}
    plane = like.isel({dim: 0 for dim in like.dims if dim not in grid.dims}).transpose(*grid.dims)
    derived = {"years": years, "density": density, "outline_error": outline_error}
    if isinstance(source, xr.Dataset) or (_period(source) and minus is None):
        kind = "a result: pick a map with --var"
        refused = derived | {"minus": minus, "stable": stable, "mask": mask}
        if isinstance(source, xr.DataArray):
            kind, refused = "one of directions: leave it out", derived | {"stable": stable}
            refused |= asked.options
        if given := [key.replace("_", "-") for key, v in refused.items() if v is not None]:
            raise LocalcovError(f"--{given[0]} needs a plain raster, and this is {kind}")
    if asked.quantiles and table.QUANTILE in layers:
        raise LocalcovError("the raster has layers of quantiles already: leave out --quantiles")
    kriged = isinstance(source, xr.DataArray) and is_kriged(source)
    selection = Selection.of(mask, mask_values, mask_bits, mask_buffer, lengths := Lengths(grid))
    mask = None if mask is None else selection.on(mask, like, storage_options)
    if minus is not None:
        what = "the raster of --minus"
        minus = second_raster(minus, plane, what, "smooth", storage_options, same_unit=True)
        kriged |= is_kriged(minus)
        minus = matched(in_years_of(minus, like, what), like, what)
    outside = isinstance(stable, str) and stable == "outside"
    area = None if stable is None or outside else Area.of(stable, "--stable", storage_options)
    error = 0 if outline_error is None else lengths.on_ground("outline_error", outline_error)
    unit = height_unit(like) if minus is not None or density is not None else data_units(like)
    if unit != balance.unit_of(unit):
        notes.append("The raster declares no unit, so its heights are taken as metres.")

    with reporting(progress) as hook:
        read = read_zones(zones, plane, storage_options, counting(hook))
        table.names_of(read, id)
        measure = ValueMeasure(
            minus is not None,
            bool(keep_blunders),
            outline_error=error,
            asked=asked,
            kriged=kriged and stable is None,
        )
        run = _Run(read, hook, measure, balance.unit_of(unit), balance, align, bool(tilt))
        run.lines += like.encoding.get(keys.NOTE, "").splitlines() + lengths.notes + notes
        run.stable = read.outside() if outside else stable_area(plane, area)
        if step and table.HEIGHT in layers:
            raise LocalcovError("--height-step needs a DEM, and this raster has layers of height")
        if step and isinstance(minus, xr.DataArray):
            run.measure = replace(measure, height_step=step, bands=_bands(read, minus, step))
        found: list[table.Table] = []
        for index in np.ndindex(*layers.values()):
            at = dict(zip(layers, index, strict=True))
            run.begin(layer_of(source, at), tell=len(found) < _LAYERS_TOLD)
            if isinstance(source, xr.Dataset):
                found.append(run.of_maps(source.isel(at)))
            else:
                both = [source] if minus is None else [source, minus]
                both = [one.isel(at, missing_dims="ignore") for one in both]
                if mask is not None:
                    run.masked = lazy(mask.isel(at, missing_dims="ignore")) == SELECTED
                found.append(run.of_values(both))
        if len(found) > _LAYERS_TOLD:
            run.lines.append(f"The result holds {len(found):,} layers in all.")

    banded = [one.banded for one in found if one.banded]
    result = _stacked([rows for rows, _ in banded] or [one.rows for one in found], layers)
    overall = _stacked([one.overall for one in found], layers)
    along = {*result.dims} - {table.ZONE, *result.coords}
    labels = {n: c.variable for n, c in source.coords.items() if c.dims and {*c.dims} <= along}
    result = result.assign_coords({name: v.compute() for name, v in labels.items()})
    taken = [*result.variables, *along, *[table.HEIGHT] * bool(banded)]
    result = result.assign_coords(table.zone_coords(run.zones, id, taken))
    if banded:
        heights = step * (np.array(run.measure.bands) + 0.5)
        result = table.by_height(result, heights, run.unit)
    inputs = {
        "zones": run.zones.source,
        "minus": None if minus is None else _name_of(minus),
        "stable": area.source if area else stable,
    } | ({} if mask is None else {"mask": _name_of(mask)})
    options = inputs | selection.options | {"id": id, "keep_blunders": bool(keep_blunders)}
    derived |= {"density": balance.density, "years": balance.years, "height_step": step}
    options |= {n: v for n, v in (derived | {"align": align, "tilt": bool(tilt)}).items() if v}
    options |= asked.options
    result.attrs = provenance("zones", options, _name_of(source)) | run.attrs()
    for name, values in overall.items():
        result.attrs[f"overall_{name}"] = values.values.ravel() if values.ndim else values.item()
    if banded:
        profiles = _stacked([profile for _, profile in banded], layers)
        result.attrs["profile_height"] = heights
        result.attrs |= {f"profile_{name}": v.values.ravel() for name, v in profiles.items()}
    result.encoding[keys.SOURCES] = [_name_of(source), *filter(None, inputs.values())]
    for line in run.warnings:
        warnings.warn(line, LocalcovWarning, stacklevel=2)
    return result


def result_in(given: Any, storage_options: Mapping[str, Any] | None) -> xr.Dataset | None:
    """The finished result of a method that ``given`` is or names; None if it is something else."""
    if isinstance(given, str | os.PathLike):
        given = open_written(given, storage_options)
    if not (isinstance(given, xr.Dataset) and method_of(given.attrs.get(keys.ESTIMATOR))):
        return None
    stored.refuse_unfinished(given.attrs, given.encoding.get("source", "the result"))
    placing = [name for name, v in given.data_vars.items() if not v.ndim]
    return upgraded(given.set_coords(placing))


def _first_map(result: xr.Dataset) -> xr.DataArray:
    maps = [variable for variable in result.data_vars.values() if variable.ndim >= 2]
    if not maps:
        raise LocalcovError("this result holds no maps: give one that was made from a raster")
    return maps[0]


def _period(raster: xr.DataArray) -> float | None:
    """After how much its values repeat, if they are directions or axes."""
    if Meaning.read(raster.attrs).kind is Kind.AXIS:
        return 180
    if not is_direction(raster.attrs):
        return None
    return 2 * np.pi if data_units(raster).lower().startswith("rad") else 360


def _bands(zones: Zones, heights: xr.DataArray, step: float) -> range:
    """The bands of height that the zones reach."""
    inside = da.where(zones.outside() > 0, np.nan, lazy(heights))
    ends = (da.reduction(inside, f.reduce, f.reduce, dtype=float) for f in (np.fmin, np.fmax))
    low, high = np.nan_to_num(da.compute(*ends))
    if high - low > _MOST_BANDS * step:
        raise LocalcovError(
            f"the zones' heights run from {low:g} to {high:g}, which makes over {_MOST_BANDS} "
            "bands: give a larger --height-step"
        )
    return range(int(low // step), int(high // step) + 1)


def _name_of(source: xr.DataArray | xr.Dataset) -> str:
    return str(source.encoding.get(keys.INPUT) or source.encoding.get("source") or "an array")


def _stacked(each: list[xr.Dataset], layers: Mapping[Hashable, int]) -> xr.Dataset:
    """One dataset from those of all layers, with the zones first."""
    for dim, size in reversed(list(layers.items())):
        groups = (each[start : start + size] for start in range(0, len(each), size))
        each = [xr.concat(group, dim, data_vars="all") for group in groups]
    found = each[0].transpose(table.ZONE, ..., missing_dims="ignore")
    if table.ZONE in found.dims and table.BAND not in found.dims:
        found["area"] = found["area"].isel(dict.fromkeys(layers, 0))
    return found


@dataclass
class _Run:
    """The work on one layer after another, and what there is to say about it."""

    zones: Zones
    hook: Callable[[Progress], object]
    #: For plain values: what is summed, their unit, what is made of them, and how they are aligned.
    measure: ValueMeasure
    unit: str
    balance: Balance
    align: bool
    tilt: bool
    #: Above 0 on stable ground, if there is any.
    stable: da.Array | None = None
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: The result's attributes that hold JSON or a number, with the value for each layer.
    records: dict[str, list[Any]] = field(default_factory=dict)
    #: Where the mask selects this layer's pixels.
    masked: da.Array | None = None
    _heading: str = ""
    _tell: bool = True
    _warned: int = 0
    _blunders: int = 0
    _masked: int = 0
    _closing: list[str] = field(default_factory=list)

    @property
    def count(self) -> Count:
        return counting(self.hook)

    def begin(self, layer: str, tell: bool) -> None:
        self._heading, self._tell = layer and f"{layer}: ", tell

    def _say(self, *lines: str) -> None:
        self.lines += [self._heading + line for line in lines if self._tell]

    def of_maps(self, result: xr.Dataset) -> table.Table:
        measure = MapMeasure.of(result, self.zones.grid.dims, asked := self.measure.asked)
        maps = [lazy(result[name]) for name in measure.names]
        doubtful, name = None, table.DOUBTFUL.meaning
        if "flags" in result and name in result["flags"].attrs.get("flag_meanings", ""):
            doubtful = flagged(result["flags"].copy(data=lazy(result["flags"])), name).data
        means = zone_means(self.zones, maps, measure, self.count, doubtful)
        found = table.of_maps(self.zones, means, measure, result)
        if measure.kriged or measure.draws >= FEWEST or asked.options.keys() - {"compare"}:
            drawn = from_draws(self.zones, result, measure.names[0], asked, self.count)
            found = table.with_draws(self.zones, found, means, drawn, measure)
        self._say(*summary.overall_lines(found, summary.told_names(measure)[:3]))
        self._closing = [*summary.map_lines(measure, result)]
        if summary.KRIGED not in self._closing:
            self._closing.append(summary.question_line(asked.compare))
        return found

    def _record(self, **values: Any) -> None:
        for name, value in values.items():
            self.records.setdefault(name, []).append(value)

    def of_values(self, rasters: list[xr.DataArray]) -> table.Table:
        arrays, period = [lazy(raster) for raster in rasters], _period(rasters[0])
        if self.masked is not None:
            arrays[0] = da.where(self.masked, np.nan, arrays[0])
        if period and len(arrays) == 1:
            return self._of_angles(arrays[0], period, self.unit)
        if period:  # Two directions differ by the short way round.
            arrays[1] = arrays[1] + period * np.round((arrays[0] - arrays[1]) / period)
        measure, measured = self.measure, self.stable is not None
        if measured:
            stable = self._fit(arrays)
            measure = replace(measure, model=stable.model, alignment=stable.alignment)
        movement = measure.alignment.movement if measure.alignment else None
        means = zone_means(self.zones, arrays, measure, self.count, self.masked, movement)
        over = None
        if measure.asked.exceed is not None:
            indicator = replace(measure, over=True)
            over = zone_means(self.zones, arrays, indicator, self.count, None, movement)
        self._masked += int(means.marked[0].sum())
        found = table.of_values(self.zones, means, self.unit, measure, self.balance, over)
        caveat = "" if measured or measure.asked.compare else " (without the error of measurement)"
        self._say(*summary.overall_lines(found, ["mean", "total"], caveat))
        self._say(*summary.value_lines(found, measure))
        self._closing = [summary.question_line(measure.asked.compare)] * (not measure.kriged)
        self._record(variance_shares=found.shares)
        if (warning := summary.blunder_warning(found)) and self._warned < _LAYERS_TOLD:
            self.warnings.append(self._heading + warning)
            self._warned += 1
        self._blunders += int(found.rows["blunders"].sum())
        return found

    def _of_angles(self, angles: Any, period: float, unit: str) -> table.Table:
        radians = angles.astype(float) * (2 * np.pi / period)
        measure = ValueMeasure(False, True)
        parts = np.cos(radians), np.sin(radians)
        means = [zone_means(self.zones, [one], measure, self.count, self.masked) for one in parts]
        self._masked += int(means[0].marked.sum())
        cosines, sines = (table.of_values(self.zones, one, unit, measure) for one in means)
        found = table.of_angles(cosines, sines, period, unit)
        self._say(*summary.overall_lines(found, ["mean"]))
        self._say("Directions are averaged as unit vectors. The errors are those of voids alone.")
        return found

    def _fit(self, arrays: list[da.Array]) -> Stable:
        ground, unit = Ground(arrays, self.stable), spoken_unit({"units": self.unit})
        stable = Stable.of(
            ground, self.zones.grid, self.count, self.align, self.tilt, self._heading
        )
        self._record(**stable.attrs, **{ERROR_MODEL: stable.record(checked=True)})
        self._say(*stable.lines(unit, checked=True))
        self.warnings += [self._heading + line for line in stable.warnings(unit, checked=True)]
        return stable

    def attrs(self) -> dict[str, Any]:
        self.lines += self._closing
        if self.masked is not None:
            self.lines.append(f"Treated {self._masked:,} masked pixels in the zones as voids.")
        if self._blunders:
            self.lines.append(
                f"Treated {self._blunders:,} blunders in the zones as voids (--keep-blunders keeps "
                "them)."
            )
        if self.zones.overlap():
            self.lines.append("Some zones overlap: all zones together count that ground twice.")
        return {keys.NOTE: "\n".join(self.lines)} | attrs_of(self.records)
