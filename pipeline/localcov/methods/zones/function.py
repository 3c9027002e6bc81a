"""`localcov.zones`: the mean and the total over each zone, with their errors."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN, conversion, is_direction
from localcov.io.areas import Area, Selection
from localcov.io.export.reading import open_written
from localcov.io.progress import Progress, counting, reporting
from localcov.io.readers.reading import open_raster
from localcov.io.second import in_years_of, matched, second_raster
from localcov.io.store import stored
from localcov.io.store.format_1 import upgraded
from localcov.metadata import Description, Kind, Meaning, keys, provenance
from localcov.methods import method_of, types
from localcov.methods.align import ERROR_MODEL, Report, height_unit, stable_area
from localcov.methods.zones.measures import ValueMeasure, is_kriged
from localcov.methods.zones.outlines import ZONE, Zones, read_zones
from localcov.methods.zones.sums import Options
from localcov.methods.zones.table import BAND, HEIGHT, MIDDLE, QUANTILE, Tables, split
from localcov.numerics import Floats
from localcov.presentation.words import layer_of
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster, data_units
from localcov.rasters.tiles import lazy

#: A limit on time and memory.
_MOST_BANDS = 500


def zones(
    raster: types.RasterLike | types.ResultLike,
    zones: types.AreaLike,
    *,
    id: types.Column | None = None,
    exceed: float | None = None,
    quantiles: types.Numbers = (),
    compare: bool = False,
    minus: types.RasterLike | types.FilePath | None = None,
    stable: types.AreaLike | Literal["outside"] | None = None,
    align: bool = False,
    tilt: bool = False,
    years: float | None = None,
    density: types.Numbers | None = None,
    outline_error: types.Length | float | None = None,
    height_step: float | None = None,
    mask: types.RasterLike | types.FilePath | None = None,
    mask_values: types.Numbers | None = None,
    mask_bits: types.Numbers | None = None,
    mask_buffer: types.Length | None = None,
    keep_blunders: bool = False,
    storage_options: types.StorageOptions | None = None,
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
    options = Options(
        years=None if years is None else checks.positive("years", years),
        density=None if density is None else _density(density),
        quantiles=checks.quantiles(quantiles),
        exceed=None if exceed is None else checks.number("exceed", exceed),
        height_step=None if height_step is None else checks.positive("height_step", height_step),
        compare=bool(compare),
        align=bool(align or tilt),
        tilt=bool(tilt),
    )
    step = options.height_step
    if minus is None and (options.align or step):
        option = "--tilt" if tilt else "--align" if align else "--height-step"
        raise LocalcovError(f"{option} needs two DEMs: give the older one with --minus")
    stable = "outside" if options.align and stable is None else stable

    variables = source.values() if isinstance(source, xr.Dataset) else ()
    like = next((variable for variable in variables if variable.ndim >= 2), source)
    if isinstance(like, xr.Dataset):
        raise LocalcovError("this result holds no maps: give one that was made from a raster")
    grid = Grid.of(like)
    source = source.transpose(..., *grid.dims)
    inner = Description.read(source.attrs).inner_dims if isinstance(source, xr.Dataset) else ()
    others = [dim for dim in like.dims if dim not in (*grid.dims, *inner)]
    source = source.squeeze([dim for dim in others if like.sizes[dim] == 1], drop=True)
    layers = {dim: like.sizes[dim] for dim in others if like.sizes[dim] > 1}
    plane = like.isel({dim: 0 for dim in like.dims if dim not in grid.dims}).transpose(*grid.dims)
    period = _period(source) if isinstance(source, xr.DataArray) else 0
    refused: dict[str, Any] = {"years": years, "density": density, "outline_error": outline_error}
    if isinstance(source, xr.Dataset) or (period and minus is None):
        kind, more = "one of directions: leave it out", {"stable": stable} | options.given
        if isinstance(source, xr.Dataset):
            kind = "a result: pick a map with --var"
            more = {"minus": minus, "stable": stable, "mask": mask}
        if given := [key.replace("_", "-") for key, v in (refused | more).items() if v is not None]:
            raise LocalcovError(f"--{given[0]} needs a plain raster, and this is {kind}")
    if options.quantiles and QUANTILE in layers:
        raise LocalcovError("the raster has layers of quantiles already: leave out --quantiles")
    if step and HEIGHT in layers:
        raise LocalcovError("--height-step needs a DEM, and this raster has layers of height")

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
    if options.density and unit == UNKNOWN:
        unit = "m"
        notes.append("The raster declares no unit, so its heights are taken as metres.")
    if options.density and conversion(unit, "m") is None:
        raise LocalcovError(f"the raster is in {unit}, and no height: leave out --density")
    report = Report(like.encoding.get(keys.NOTE, "").splitlines() + lengths.notes + notes)
    kriged, keep_blunders = kriged and stable is None, bool(keep_blunders)
    measure = ValueMeasure(options, keep_blunders, minus is not None, error, kriged)

    with reporting(progress) as hook:
        read = read_zones(zones, plane, storage_options, counting(hook))
        read.names(id)  # A wrong column is refused before the work.
        ground = read.outside() if outside else stable_area(plane, area)
        if step and isinstance(minus, xr.DataArray):
            measure = replace(measure, bands=_bands(read, minus, step))
        tables, found = Tables(read, hook, report, measure, unit, ground), []
        for index in np.ndindex(*layers.values()):
            at = dict(zip(layers, index, strict=True))
            report.begin(layer_of(source, at))
            if isinstance(source, xr.Dataset):
                found.append(tables.of_maps(source.isel(at)))
                continue
            both = [source] if minus is None else [source, minus]
            arrays = [lazy(one.isel(at, missing_dims="ignore")) for one in both]
            selected = None if mask is None else lazy(mask.isel(at, missing_dims="ignore"))
            found.append(tables.of_values(arrays, selected, period))
    report.lines += tables.last_lines(has_mask=mask is not None)

    result = _assembled(found, layers, source, tables, id)
    inputs = {"zones": read.shapes.source, "minus": None if minus is None else _name_of(minus)}
    inputs |= {"stable": area.source if area else stable}
    inputs |= {} if mask is None else {"mask": _name_of(mask)}
    recorded = inputs | selection.options | {"id": id, "keep_blunders": keep_blunders}
    recorded |= options.given | ({"outline_error": outline_error} if outline_error else {})
    result.attrs = provenance("zones", recorded, _name_of(source)) | report.finish() | result.attrs
    result.encoding[keys.SOURCES] = [_name_of(source), *filter(None, inputs.values())]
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


def _density(density: Any) -> tuple[float, float]:
    given = density.split(",") if isinstance(density, str) else np.ravel(density).tolist()
    if len(given) not in (1, 2):
        raise LocalcovError(f"density is a value and its error, as in 850,60, not {density!r}")
    error = checks.number("the error of density", [*given, 0][1], 0)
    return checks.number("density in kg/m³", given[0], 10, 25_000), error


def _period(raster: xr.DataArray) -> float:
    """After how much its values repeat, if they are directions or axes, and else 0."""
    if Meaning.read(raster.attrs).kind is Kind.AXIS:
        return 180
    if not is_direction(raster.attrs):
        return 0
    return 2 * np.pi if data_units(raster).lower().startswith("rad") else 360


def _bands(zones: Zones, heights: xr.DataArray, step: float) -> range:
    """The bands of height that the zones reach."""
    inside = da.where(zones.outside() > 0, np.nan, lazy(heights))
    ends = (da.reduction(inside, f.reduce, f.reduce, dtype=float) for f in (np.fmin, np.fmax))
    low, high = np.nan_to_num(da.compute(*ends))
    if high - low > _MOST_BANDS * step:
        cause = f"the zones' heights, from {low:g} to {high:g}, make over {_MOST_BANDS} bands"
        raise LocalcovError(f"{cause}: give a larger --height-step")
    return range(int(low // step), int(high // step) + 1)


def _name_of(source: xr.DataArray | xr.Dataset) -> str:
    return str(source.encoding.get(keys.INPUT) or source.encoding.get("source") or "an array")


def _assembled(
    found: list[xr.Dataset], layers: dict[Any, int], source: Any, tables: Tables, id: str | None
) -> xr.Dataset:
    """The zones' rows from what was ``found`` in all layers. The overall values are attributes."""
    for dim, size in reversed(layers.items()):
        groups = (found[start : start + size] for start in range(0, len(found), size))
        found = [xr.concat(group, dim, data_vars="all") for group in groups]
    stack, step = found[0].transpose(ZONE, ...), tables.measure.options.height_step
    rows, overall = split(stack)
    attrs = {f"overall_{n}": v.values.ravel() if v.ndim else v.item() for n, v in overall.items()}
    if step:
        rows, profiles = split(stack, slice(1, None))
        attrs["profile_height"] = heights = step * (np.array(tables.measure.bands) + 0.5)
        attrs |= {f"profile_{name}": v.values.ravel() for name, v in profiles.items()}
    else:
        rows["area"] = rows["area"].isel(dict.fromkeys(layers, 0))
    along = {*rows.dims} - {ZONE, *rows.coords}
    labels = {n: c.variable for n, c in source.coords.items() if c.dims and {*c.dims} <= along}
    rows = rows.assign_coords({name: label.compute() for name, label in labels.items()})
    taken = [*rows.variables, *along, *[HEIGHT] * bool(step)]
    rows = rows.assign_coords(tables.zones.coords(id, taken)).assign_attrs(attrs)
    return _by_height(rows, heights, tables.unit) if step else rows


def _by_height(rows: xr.Dataset, heights: Floats, unit: str) -> xr.Dataset:
    """One row for each band of each zone that has any area there, and for a zone that has none."""
    areas = rows["area"].transpose(ZONE, BAND, ...).values
    used = areas.reshape(*areas.shape[:2], -1).sum(axis=2) > 0
    empty = used.sum(axis=1) == 0
    used[empty, 0] = True
    zone, band = np.nonzero(used)
    middles = np.where(empty[zone], np.nan, heights[band])
    picked = rows.isel({ZONE: xr.Variable(ZONE, zone), BAND: xr.Variable(ZONE, band)})
    return picked.assign_coords({HEIGHT: (ZONE, middles, {"long_name": MIDDLE, "units": unit})})
