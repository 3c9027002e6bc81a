"""`localcov.zones`: the mean and the total over each zone, with their errors."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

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
from localcov.methods.zones.maps import MapMeasure
from localcov.methods.zones.outlines import Zones, lazy, read_zones
from localcov.methods.zones.stable.sample import sample_stable
from localcov.methods.zones.sums import zone_means
from localcov.methods.zones.tiles import Count
from localcov.methods.zones.values import ValueMeasure
from localcov.presentation.words import layer_of
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units

_FEWEST_STABLE = 200
#: The summary tells of this many layers of a stack.
_LAYERS_TOLD = 4


def zones(
    raster: RasterLike | ResultLike,
    zones: AreaLike,
    *,
    id: Column | None = None,
    minus: RasterLike | FilePath | None = None,
    stable: AreaLike | Literal["outside"] | None = None,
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
        A raster, or a result of estimate, scales, spectral or fill. Of a result, the means of its
        maps are given.
    zones : AreaLike
        Polygons, or a raster of whole numbers with 0 for no zone. A file or a GeoPandas frame may
        have any CRS. Shapely shapes are in the raster's coordinates.
    id : str, optional
        The column that names the zones. Each polygon keeps its row, even if names repeat. Without
        it, they are numbered from 0.
    minus : RasterLike or path, optional
        Take this raster off the first. It is brought to the first one's grid and unit, and paired
        with its layers by date or name. The same days of other years, or different vertical
        datums, draw a warning.
    stable : AreaLike or "outside", optional
        Ground where the truth is 0, for the error of measurement. It is all that is in no zone
        (``"outside"``), or other polygons, or where a raster is not 0.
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

        localcov zones new.tif glaciers.shp change.csv --minus old.tif --stable outside --id Name
        localcov zones maps.zarr geology.gpkg units.gpkg --quicklook units.png
    """
    source: xr.Dataset | xr.DataArray | None = result_in(raster, storage_options)
    if source is None and isinstance(raster, str | os.PathLike):
        source = open_raster(raster, storage_options=storage_options)
    elif source is None:
        source = as_raster(raster)
    like = source if isinstance(source, xr.DataArray) else _first_map(source)
    grid = Grid.of(like)
    source = source.transpose(..., *grid.dims)
    inner = Description.read(source.attrs).inner_dims if isinstance(source, xr.Dataset) else ()
    others = [dim for dim in like.dims if dim not in (*grid.dims, *inner)]
    source = source.squeeze([dim for dim in others if like.sizes[dim] == 1], drop=True)
    layers = {dim: like.sizes[dim] for dim in others if like.sizes[dim] > 1}
    plane = like.isel({dim: 0 for dim in like.dims if dim not in grid.dims}).transpose(*grid.dims)
    if isinstance(source, xr.Dataset) and not (minus is stable is mask is None):
        raise LocalcovError(
            "--minus, --mask and --stable need a plain raster, and this is a result: pick a map "
            "with --var"
        )
    selection = Selection.of(mask, mask_values, mask_bits, mask_buffer, lengths := Lengths(grid))
    mask = None if mask is None else selection.on(mask, like, storage_options)
    if minus is not None:
        what = "the raster of --minus"
        minus = second_raster(minus, plane, what, "smooth", storage_options, same_unit=True)
        minus = matched(in_years_of(minus, like, what), like, what)
    outside = isinstance(stable, str) and stable == "outside"
    area = None if stable is None or outside else Area.of(stable, "--stable", storage_options)

    with reporting(progress) as hook:
        run = _Run(read_zones(zones, plane, storage_options, counting(hook)), hook)
        table.names_of(run.zones, id)
        run.lines += like.encoding.get(keys.NOTE, "").splitlines() + lengths.notes
        ground = area.on(plane) if area else None
        if ground is not None and ground.ndim > 2:
            raise LocalcovError("the raster of --stable has several layers: pick one, as in FILE:1")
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
                found.append(run.of_values(both, stable is not None, ground, bool(keep_blunders)))
        if len(found) > _LAYERS_TOLD:
            run.lines.append(f"The result holds {len(found):,} layers in all.")

    result = _stacked([one.rows for one in found], layers)
    overall = _stacked([one.overall for one in found], layers)
    along = {*result.dims} - {table.ZONE}
    labels = {n: c.variable for n, c in source.coords.items() if c.dims and {*c.dims} <= along}
    result = result.assign_coords({name: v.compute() for name, v in labels.items()})
    result = result.assign_coords(table.zone_coords(run.zones, id, [*result.variables, *along]))
    inputs = {
        "zones": run.zones.source,
        "minus": None if minus is None else _name_of(minus),
        "stable": area.source if area else stable,
    } | ({} if mask is None else {"mask": _name_of(mask)})
    options = inputs | selection.options | {"id": id, "keep_blunders": bool(keep_blunders)}
    result.attrs = provenance("zones", options, _name_of(source)) | run.attrs()
    for name, values in overall.items():
        result.attrs[f"overall_{name}"] = values.values.ravel() if values.ndim else values.item()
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


def _name_of(source: xr.DataArray | xr.Dataset) -> str:
    return str(source.encoding.get(keys.INPUT) or source.encoding.get("source") or "an array")


def _stacked(each: list[xr.Dataset], layers: Mapping[Hashable, int]) -> xr.Dataset:
    """One dataset from those of all layers, with the zones first."""
    for dim, size in reversed(list(layers.items())):
        groups = (each[start : start + size] for start in range(0, len(each), size))
        each = [xr.concat(group, dim, data_vars="all") for group in groups]
    found = each[0].transpose(table.ZONE, ..., missing_dims="ignore")
    if table.ZONE in found.dims:
        found["area"] = found["area"].isel(dict.fromkeys(layers, 0))
    return found


@dataclass
class _Run:
    """The work on one layer after another, and what there is to say about it."""

    zones: Zones
    hook: Callable[[Progress], object]
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    records: list[dict[str, Any]] = field(default_factory=list)
    #: Where the mask selects this layer's pixels.
    masked: da.Array | None = None
    _heading: str = ""
    _tell: bool = True
    _warned: int = 0
    _blunders: int = 0
    _masked: int = 0
    _closing: Iterable[str] = ()

    @property
    def count(self) -> Count:
        return counting(self.hook)

    def begin(self, layer: str, tell: bool) -> None:
        self._heading, self._tell = layer and f"{layer}: ", tell

    def _say(self, *lines: str) -> None:
        self.lines += [self._heading + line for line in lines if self._tell]

    def of_maps(self, result: xr.Dataset) -> table.Table:
        measure = MapMeasure.of(result, self.zones.grid.dims)
        maps = [lazy(result[name]) for name in measure.names]
        doubtful, name = None, table.DOUBTFUL.meaning
        if "flags" in result and name in result["flags"].attrs.get("flag_meanings", ""):
            doubtful = flagged(result["flags"].copy(data=lazy(result["flags"])), name).data
        means = zone_means(self.zones, maps, measure, self.count, doubtful)
        found = table.of_maps(self.zones, means, measure, result)
        names = list(dict.fromkeys(layer.name for layer in measure.layers))
        self._say(*summary.overall_lines(found, names[:3]))
        self._closing = summary.map_lines(measure, result)
        return found

    def of_values(
        self, rasters: list[xr.DataArray], measured: bool, area: xr.DataArray | None, keep: bool
    ) -> table.Table:
        arrays, period = [lazy(raster) for raster in rasters], _period(rasters[0])
        if self.masked is not None:
            arrays[0] = da.where(self.masked, np.nan, arrays[0])
        if period and len(arrays) == 1:
            if measured:
                raise LocalcovError(
                    "directions have no ground where they are 0: leave out --stable"
                )
            return self._of_angles(arrays[0], period, data_units(rasters[0]))
        if period:  # Two directions differ by the short way round.
            arrays[1] = arrays[1] + period * np.round((arrays[0] - arrays[1]) / period)
        stable = self._stable(arrays, area, rasters[0]) if measured else None
        measure = ValueMeasure(len(arrays) > 1, keep, stable.model if stable else None)
        means = zone_means(self.zones, arrays, measure, self.count, self.masked)
        self._masked += int(means.marked.sum())
        offset = stable.model.offset if stable else 0.0
        found = table.of_values(self.zones, means, data_units(rasters[0]), offset)
        self._say(*summary.overall_lines(found, ["mean", "total"]))
        self._say(*summary.value_lines(found.rows, measured))
        if (warning := summary.blunder_warning(found)) and self._warned < _LAYERS_TOLD:
            self.warnings.append(self._heading + warning)
            self._warned += 1
        self._blunders += int(found.rows["blunders"].sum())
        return found

    def _of_angles(self, angles: Any, period: float, unit: str) -> table.Table:
        radians = angles.astype(float) * (2 * np.pi / period)
        measure = ValueMeasure(False, True, None)
        parts = np.cos(radians), np.sin(radians)
        means = [zone_means(self.zones, [one], measure, self.count, self.masked) for one in parts]
        self._masked += int(means[0].marked.sum())
        cosines, sines = (table.of_values(self.zones, one, unit, 0.0) for one in means)
        found = table.of_angles(cosines, sines, period, unit)
        self._say(*summary.overall_lines(found, ["mean"]))
        self._say("Directions are averaged as unit vectors. The errors are those of voids alone.")
        return found

    def _stable(
        self, arrays: list[Any], area: xr.DataArray | None, raster: xr.DataArray
    ) -> summary.Stable:
        sample = sample_stable(arrays, None if area is None else lazy(area), self.zones, self.count)
        points = 0 if sample is None else np.count_nonzero(~np.isnan(sample.lattice.values))
        if sample is None or points < _FEWEST_STABLE:
            raise LocalcovError(
                f"{self._heading}the stable ground gives {points} values, and an error model needs "
                f"{_FEWEST_STABLE}: give --stable a larger area, or leave it out"
            )
        stable, unit = summary.Stable.of(sample), summary.spoken_unit(raster.attrs)
        self.records.append(stable.record(self.zones.grid.ground_unit))
        self._say(*stable.lines(unit, self.zones.grid.ground_unit))
        self.warnings += [self._heading + line for line in stable.warnings(unit)]
        return stable

    def attrs(self) -> dict[str, str]:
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
        attrs = {keys.NOTE: "\n".join(self.lines)}
        if self.records:
            records = self.records if self.records[1:] else self.records[0]
            attrs[summary.ERROR_MODEL] = json.dumps(records)
        return attrs
