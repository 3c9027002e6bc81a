"""`localcov.fill`: gaps filled by local kriging, with error bars."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import dask
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.ground.units import is_direction
from localcov.io.areas import Area
from localcov.io.pairing import matched, warn_of_one_date
from localcov.io.second import second_raster
from localcov.metadata import keys
from localcov.metadata.description import Description
from localcov.methods.arguments import (
    AreaLike,
    DimensionName,
    FilePath,
    Length,
    Numbers,
    RasterLike,
    Rasters,
)
from localcov.methods.fill import holes
from localcov.methods.fill.block import Filler
from localcov.methods.fill.inputs import guide_rasters
from localcov.methods.fill.mask import Selection, left_out
from localcov.methods.fill.series import Series
from localcov.methods.fill.validate import validation
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator
from localcov.rasters.lengths import Lengths
from localcov.rasters.naming import chunked
from localcov.rasters.source import as_raster

#: A guide's own gaps are kriged this many pixels in.
_GUIDE_REACH = 32


def fill(
    raster: RasterLike,
    max_distance: Length = 128,
    *,
    along: DimensionName | None = None,
    guide: Rasters | None = None,
    holes_only: bool = False,
    within: AreaLike | None = None,
    mask: RasterLike | FilePath | None = None,
    mask_values: Numbers | None = None,
    mask_bits: Numbers | None = None,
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
    the fill. The result is lazy; only ``validate``, ``log`` and a mask read a sample at once.

    Parameters
    ----------
    raster : RasterLike
        The raster with gaps. In Python it is a DataArray, chunked or not, or a plain array. NaN is
        missing.
    max_distance : int or str
        Fill no farther from a known pixel: in pixels, or such as 2km. Make it half the width of the
        widest gap to be closed.
    along : str, optional
        Borrow from the other layers along time, band or such. Without it, each layer is filled
        alone.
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
    draws : int
        Add this many simulations with realistic texture. Run an
        analysis on each to carry the error forward.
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
    filled however far it lies from those of its own. Chunks overlap by 256 pixels more than
    ``max_distance``, and by more with guides.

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
    """
    source = as_raster(raster)
    grid = Grid.of(source)
    if is_direction(source.attrs):
        warnings.warn(
            "the values are directions, and are filled as plain numbers, which is wrong wherever "
            "they pass through north: fill their sine and cosine, and take the angle of the two",
            LocalcovWarning,
            stacklevel=2,
        )
    lengths = Lengths(grid)
    selection = Selection.of(mask_values, mask_bits, mask is not None)
    guides = guide_rasters(guide, source, bool(log))
    filler = Filler(
        max_distance=lengths.pixels("max_distance", max_distance, 1, 4096),
        log=bool(log),
        draws=checks.whole("draws", draws, 0, 10_000),
        seed=checks.whole("seed", seed, 0),
        mask=None if mask is None else selection,
        within=within is not None,
        guides=len(guides),
        series=Series.of(source, along) if along else None,
        interval=bool(interval),
    )
    if filler.draws and "draw" in (*source.dims, *source.coords):
        raise LocalcovError("the raster has a coordinate named draw already: rename it")
    options = {name: getattr(filler, name) for name in ("max_distance", "log", "draws", "seed")}
    options |= {"holes_only": bool(holes_only), "mask": None}
    inputs = [source]
    if mask is not None:
        laid = second_raster(mask, source, "the mask", "nearest")
        warn_of_one_date(laid, source, "the mask")
        inputs.append(matched(laid, source, "the mask"))
        options["mask"] = _name(inputs[-1])
        options |= {f"mask_{k}": list(v) for k, v in asdict(selection).items() if v}
    if within is not None:
        what = "the area of --within"
        inputs.append(matched(Area.of(within, what).on(source), source, what))
        options["within"] = _name(inputs[-1])
    notes, counting = lengths.notes, None
    if mask is not None or log:
        counting = left_out(filler.mask, filler.log, inputs)
        if all(_is_quick_to_read(array) for array in (raster, mask)):
            notes, counting = [*notes, *counting.compute()], None
    outsides = holes.outsides(_gaps(filler, inputs), grid) if holes_only else None
    for own in guides:
        closed = fill(own, _GUIDE_REACH, chunk=chunk)
        for name in "prediction", "sd":
            inputs.append(closed[name])
            inputs[-1].encoding = own.encoding
    given = {
        "along": along,
        "guide": [*dict.fromkeys(map(_name, guides))],
        "interval": bool(interval),
    }
    options |= {name: value for name, value in given.items() if value}
    notes += _advice(filler, source)
    attrs = validation(filler, inputs, bool(holes_only)) if validate else {}
    if notes := [*notes, *filter(None, [attrs.get(keys.NOTE)])]:
        attrs[keys.NOTE] = "\n".join(notes)
    estimator = Estimator(
        "fill",
        filler,
        filler.outputs(source),
        filler.halo,
        options=options,
        shared=None
        if outsides is counting
        else dask.delayed(tuple, pure=True)([outsides, counting]),
        description=_description(mask is not None),
        scratch_bytes=filler.scratch_bytes,
        along=filler.series.along if filler.series else None,
        attrs=attrs,
    )
    return overlap.apply(estimator, *inputs, chunk=chunk)


def _advice(filler: Filler, source: xr.DataArray) -> Iterator[str]:
    layers = [
        dim for dim in source.dims if dim not in Grid.of(source).dims and source.sizes[dim] > 1
    ]
    if layers and not filler.series:
        dim = "time" if "time" in layers else layers[0]
        yield f"Each layer was filled alone. With --along {dim} they borrow from one another."
    if filler.log and not filler.interval:
        yield "Errors are skewed, so prediction ± 1.96 sd is rough: --interval adds positive ends."


def _name(array: xr.DataArray) -> str:
    return str(array.encoding.get(keys.INPUT, "an array"))


def _is_quick_to_read(given: Any) -> bool:
    """Whether it is a file or in memory, and not a computation that is yet to be made."""
    return not dask.is_dask_collection(given) or keys.READ in getattr(given, "encoding", {})


def _description(masked: bool) -> Description:
    advice = "\nA mask selects the pixels where it is neither 0 nor its own nodata."
    return Description(
        leading=("prediction", "sd"),
        heading=("max_distance", "along", "log"),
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
    if filler.mask:
        gaps = xr.apply_ufunc(filler.missing, *variables, dask="parallelized", output_dtypes=[bool])
    return gaps.transpose(..., filler.series.dim) if filler.series else gaps
