"""`localcov.fill`: gaps filled by local kriging, with error bars."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.ground.units import is_direction
from localcov.io.areas import SELECTED, Area, Selection, is_quick_to_read
from localcov.io.second import matched, second_raster
from localcov.metadata import Description, input_name, keys
from localcov.methods import types
from localcov.methods.fill import holes, sample
from localcov.methods.fill.block import Filler
from localcov.methods.fill.series.dates import Series
from localcov.methods.fill.series.filler import REACH
from localcov.methods.fill.validate import validation
from localcov.rasters import overlap
from localcov.rasters.dask_arrays import chunked
from localcov.rasters.estimator import Estimator
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster

#: An engineering limit: each guide of a block must have one of 64 bits.
_MOST_GUIDES = 12
#: A guide's own gaps are kriged this many pixels in.
_GUIDE_REACH = 32
#: On a series with a longer side than this, a wide halo costs memory. So the default distance is
#: cut to the reach that the kriging needs anyway. It bears only on pixels that no date has.
_LARGE, _DEFAULT_DISTANCE = 768, 128


def fill(
    raster: types.RasterLike,
    max_distance: types.Length = 128,
    *,
    along: types.DimensionName | None = None,
    guide: types.Rasters | None = None,
    holes_only: bool = False,
    within: types.AreaLike | None = None,
    mask: types.RasterLike | types.FilePath | None = None,
    mask_values: types.Numbers | None = None,
    mask_bits: types.Numbers | None = None,
    mask_buffer: types.Length | None = None,
    max_cloud: float | None = None,
    every: str | None = None,
    limits: types.Numbers | None = None,
    draws: int = 0,
    seed: int = 0,
    validate: bool = False,
    log: bool = False,
    interval: bool = False,
    chunk: int | None = None,
) -> xr.Dataset:
    """Fill gaps by local kriging, with an sd for each pixel.

    A missing pixel is predicted by the weighted sum of known ones that has the least expected
    squared error, under a variogram that is fitted to the increments round its patch of gap. That
    is intrinsic kriging, which needs no mean, sill or range. Spikes and stray pixels do not steer
    the fill. The result is lazy; only ``validate``, ``max_cloud``, ``log`` and a mask read a sample
    at once.

    Parameters
    ----------
    raster : RasterLike
        The raster with gaps. In Python it is a DataArray, chunked or not, or a plain array. NaN is
        missing.
    max_distance : int or str
        Fill no farther from a known pixel: in pixels, or such as 2km. Make it half the width of the
        widest gap to be closed.
    along : str, optional
        Borrow from the other layers: time, band or time,band. Use the raster's own names for those
        dimensions. Without it, each layer is filled alone.
    guide : RasterLike or path, or a sequence of them, optional
        Borrow from a raster of the same ground. That may be an older or coarser DEM, in any unit
        and at any level. Up to 12 may be given, and one that does not help is not used.
    holes_only : bool
        Leave gaps that are open to the raster's edge. The sea is one, as is a scene's collar with
        the stripes that run into it. Finding them takes one more pass.
    within : AreaLike, optional
        Fill only inside this area, and from inside it. It is polygons, or where a raster is neither
        0 nor missing. All else comes back as it is.
    mask : RasterLike or path, optional
        Fill just where this raster is neither 0 nor missing. Even pixels that hold a value, such as
        a cloud, are filled there. It serves all layers, or has one for each.
    mask_values : int, str or sequence of int, optional
        Fill these classes of the mask. The shadows and clouds of Sentinel-2's SCL are 3,8,9,10.
    mask_bits : int, str or sequence of int, optional
        Fill where the mask has any of these bits. They count from 0. The clouds and shadows of
        Landsat's QA_PIXEL are 1,3,4.
    mask_buffer : int or str, optional
        Widen the mask by this much: in pixels, or such as 20m.
    max_cloud : float, optional
        Set aside the dates with more cloud than this, such as 0.8. They are filled whole from the
        others. Cloud is what the mask selects, or else gaps, counted in up to a million pixels.
    every : str, optional
        Give just regular dates, such as 10D, 1W or 1MS. They start on the first date's day, but
        weeks on Sunday and months on the 1st. On the day of an image, or of the first of several,
        its known pixels are kept.
    limits : str or pair of float, optional
        The lowest and highest possible value, such as 0,100. They hold for predictions, intervals
        and draws. A known value beyond them is filled like a gap, and flagged.
    draws : int
        Add this many simulations with realistic texture. Run an analysis on each to carry the error
        forward.
    seed : int
        The same seed gives the same draws.
    validate : bool
        Hide known pixels, fill them and report the scores. The raster's own gaps are moved over
        known ground, in up to six windows of 768 × 768. The scores are RMSE, MAE, CRPS and
        coverage, and with ``along`` or a guide also the RMSE without them.
    log : bool
        Work on logarithms, as for radar. The fill is then positive, and still in the input's unit.
        Values up to 0 are kept and counted, but not used, so it does not suit rain with dry ground.
    interval : bool
        Add the ends of the 95% interval, ``lower`` and ``upper``. With ``log`` they are those of a
        lognormal, and so positive, as prediction − 1.96 sd need not be.
    chunk : int, optional
        Chunk size in pixels. It does not change the result. By default it follows from the halo,
        the workers' memory and how the input is stored.

    Returns
    -------
    xarray.Dataset
        ``prediction``, ``sd`` (0 at known pixels and only there), ``flags``, and ``draws`` if asked
        for. The scores are the attributes ``validation_rmse``, ``_mae``, ``_crps``, ``_coverage``,
        ``_pixels`` and ``_rmse_alone``.

    See Also
    --------
    krige : Prediction from scattered points.
    zones : Totals over polygons, which allow for voids.

    Notes
    -----
    Nothing needs tuning: use ``validate`` to see whether a guide, ``along`` or ``log`` helps. A
    guide, mask or area may lie on any grid. With ``along``, a pixel that another layer has is
    filled however far it lies from those of its own. Five or more dates are filled as a series:
    how they go together is learnt from a sample of the whole raster.

    References
    ----------
    T. A. Brown (2014). Analyzing Spatial Processes Locally. Dissertation, University of Michigan.

    Examples
    --------
    The errors at hidden pixels are as large as ``sd`` says.

    >>> import localcov, numpy as np
    >>> truth = localcov.simulate.power_law(96, alpha=1.5, seed=1)
    >>> hidden = np.random.default_rng(0).random(truth.shape) < 0.2
    >>> filled = localcov.fill(truth.where(~hidden)).compute()
    >>> errors = (filled.prediction - truth) / filled.sd.where(hidden)
    >>> print(f"{errors.std():.1f}")
    1.0

    From a shell::

        localcov fill dem.tif filled.tif --holes-only --validate
        localcov fill ndvi.nc filled.zarr --along time --every 10D --limits -1,1
    """
    source = as_raster(raster)
    grid = Grid.of(source)
    if is_direction(source.attrs):
        warn(
            "the values are directions, and are filled as plain numbers, which is wrong wherever "
            "they pass through north: fill their sine and cosine, and take the angle of the two"
        )
    lengths = Lengths(grid)
    selection = Selection.of(mask, mask_values, mask_bits, mask_buffer, lengths)
    distance = lengths.pixels("max_distance", max_distance, 1, 4096)
    series = Series.of(source, along) if along else None
    if series and series.others:  # A block has its dates first.
        source = source.transpose(..., series.dim, *series.others, *grid.dims)
    inputs, notes, labels = [source], lengths.notes, None
    options: dict[str, Any] = {"holes_only": bool(holes_only), "mask": None}
    if mask is not None:
        inputs.append(selection.on(mask, source))
        options |= {"mask": input_name(inputs[-1]), **selection.options}
    if not series and (max_cloud is not None or every is not None):
        flag = "--every" if max_cloud is None else "--max-cloud"
        raise LocalcovError(f"{flag} is for a series: give --along time too")
    if series and max_cloud is not None:
        series = _without_cloudy_dates(series, inputs, max_cloud, notes)
    if series and every is not None:
        series, labels = series.every(source, every)
    if holes_only and series and (series.others or series.regular):
        raise LocalcovError("--holes-only does not go with --every or time,band: use --within")
    if within is not None:
        what = "the area of --within"
        inputs.append(matched(Area.of(within, what).on(source), source, what))
        options["within"] = input_name(inputs[-1])
    guides = _guide_rasters(guide, source, bool(log))
    short = series and series.is_long and distance == _DEFAULT_DISTANCE and max(grid.shape) > _LARGE
    filler = Filler(
        max_distance=REACH if short else distance,
        log=bool(log),
        draws=checks.whole("draws", draws, 0, 10_000),
        seed=checks.whole("seed", seed, 0),
        masked=mask is not None,
        within=within is not None,
        holes_only=bool(holes_only),
        guides=len(guides),
        series=series,
        interval=bool(interval),
        limits=_limits(limits),
    )
    if filler.draws and "draw" in (*source.dims, *source.coords):
        raise LocalcovError("the raster has a coordinate named draw already: rename it")
    counting = None
    if mask is not None or log:
        counting = sample.left_out(selection if filler.masked else None, filler.log, inputs)
        if all(is_quick_to_read(array) for array in (raster, mask)):
            notes, counting = [*notes, *counting.compute()], None
    outsides = holes.outsides(_gaps(filler, inputs), grid) if holes_only else None
    inputs += guides if filler.is_series else _closed(guides, chunk)  # A series takes their gaps.
    ends = [end if np.isfinite(end) else None for end in filler.limits or ()]
    given = {
        "along": along if series is None or not series.others else [series.dim, *series.others],
        "guide": [*dict.fromkeys(map(input_name, guides))],
        "interval": bool(interval),
        "every": every,
        "limits": ends,
    }
    always = dict(max_distance=distance, log=filler.log, draws=filler.draws, seed=filler.seed)
    options = always | options | {name: value for name, value in given.items() if value}
    options |= {} if max_cloud is None else {"max_cloud": float(max_cloud)}
    notes += _advice(filler, source)
    attrs = validation(filler, inputs) if validate else {}
    if notes := [*notes, *filter(None, [attrs.get(keys.NOTE)])]:
        attrs[keys.NOTE] = "\n".join(notes)

    def shared(windows: int) -> Any:
        parts = [outsides, sample.models(filler, inputs, windows) if series else None, counting]
        return None if all(p is None for p in parts) else dask.delayed(tuple, pure=True)(parts)

    estimator = Estimator(
        "fill",
        filler,
        filler.outputs(source),
        filler.halo,
        options=options,
        shared=shared(sample.WINDOWS),
        rough_shared=shared(1),
        description=_description(mask is not None),
        whole_pixels=0 if series or guides else 2 * 2048**2,
        scratch_bytes=filler.scratch_bytes,
        along=series.along(labels) if series else None,
        attrs=attrs,
    )
    return overlap.apply(estimator, *inputs, chunk=chunk)


def _without_cloudy_dates(
    series: Series, inputs: list[xr.DataArray], most: float, notes: list[str]
) -> Series:
    """``series`` with its cloudier dates set aside, which ``notes`` is told of."""
    most = checks.number("max_cloud", most, 0, 1)
    source, cloud = inputs[0], inputs[-1]  # The last is the mask, if there is one.
    if series.dim not in cloud.dims:
        raise LocalcovError(f"--max-cloud needs a mask for each {series.dim}: leave it out")
    cloud = cloud.transpose(..., *Grid.of(source).dims)
    shares = sample.cloud_shares(cloud, series.dim, masked=len(inputs) > 1)
    if (aside := shares > most).all():
        raise LocalcovError(
            f"every date has more cloud than --max-cloud {most:g}, and the clearest has "
            f"{shares.min():.2f}: raise it, or check the mask"
        )
    names = [str(label)[:10] for label in source[series.dim].values[aside]]
    listed = f": {', '.join(names[:6])}{' and more' * (len(names) > 6)}" * bool(names)
    notes += [f"Set aside {len(names)} of {len(aside)} dates with over {most:.0%} cloud{listed}."]
    return replace(series, set_aside=tuple(np.flatnonzero(aside).tolist()))


def _limits(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        low, high = given.split(",") if isinstance(given, str) else given
        ends = (low, "-inf"), (high, "inf")
        low, high = (float(end if str(v).strip() in ("", "None") else v) for v, end in ends)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise LocalcovError(f"limits must be a low and a high value, as in 0,100, not {given!r}")
    return low, high


def _guide_rasters(given: Any, source: xr.DataArray, log: bool) -> list[xr.DataArray]:
    """Each guide on the raster's grid. Its layers are separate guides unless the raster has them.

    With ``log``, a guide counts both as it is and by its logarithm.
    """
    several = isinstance(given, list | tuple) and not any(isinstance(g, list) for g in given)
    found: list[xr.DataArray] = []
    most = _MOST_GUIDES // (1 + log)
    for one in () if given is None else given if several else [given]:
        guide = matched(second_raster(one, source, "the guide"), source, "the guide", most)
        own = [dim for dim in guide.dims if dim not in source.dims]
        count = len(found) + np.prod([guide.sizes[dim] for dim in own], dtype=int)
        if count > most:
            raise LocalcovError(
                f"there are {count} guides, and at most {most} can be used: "
                "pick bands with FILE:NAME, or stack the rasters and use --along"
            )
        for index in np.ndindex(*(guide.sizes[dim] for dim in own)):
            found.append(guide.isel(dict(zip(own, index, strict=True)), drop=True))
    for guide in found[: len(found) * log]:
        lazy = chunked(guide.variable, dict.fromkeys(Grid.of(guide).dims, 2048))
        found.append(guide.copy(deep=False, data=np.log(lazy.where(lazy > 0).data)))
    return found


def _closed(guides: list[xr.DataArray], chunk: int | None) -> Iterator[xr.DataArray]:
    """Each guide with its own gaps closed, and then the sd of that."""
    for guide in guides:
        for array in fill(guide, _GUIDE_REACH, chunk=chunk)[["prediction", "sd"]].values():
            array.encoding = guide.encoding
            yield array


def _advice(filler: Filler, source: xr.DataArray) -> Iterator[str]:
    plane = Grid.of(source).dims
    layers = [dim for dim, size in source.sizes.items() if dim not in plane and size > 1]
    if layers and not filler.series:
        dim = "time" if "time" in layers else layers[0]
        yield f"Each layer was filled alone. With --along {dim} they borrow from one another."
    if filler.log and not filler.interval:
        yield "Errors are skewed, so prediction ± 1.96 sd is rough: --interval adds positive ends."


def _description(masked: bool) -> Description:
    advice = "\nA mask selects the pixels where it is neither 0 nor its own nodata."
    return Description(
        leading=("prediction", "sd"),
        heading=("max_distance", "along", "every", "log"),
        completes="prediction",
        counted="sd",
        counted_as="filled",
        counted_some="Filled $count pixels, with a mean sd of $mean$unit.",
        counted_none="No pixel was filled." + (advice if masked else ""),
    )


def _gaps(filler: Filler, inputs: Sequence[xr.DataArray]) -> xr.Variable:
    """Lazily, the pixels that are missing or masked."""
    chunks = dict.fromkeys(Grid.of(inputs[0]).dims, 2048)
    variables = [chunked(array.variable, chunks) for array in inputs]
    gaps = variables[0].isnull()
    if filler.masked:
        gaps = gaps | (variables[1] == SELECTED) & (variables[-1] > 0 if filler.within else True)
    return gaps.transpose(..., filler.series.dim) if filler.series else gaps
