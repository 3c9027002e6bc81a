"""`localcov.fill`: gaps filled by local kriging, with error bars."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import dask
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.areas import Area
from localcov.io.second import second_raster
from localcov.metadata import keys
from localcov.metadata.description import Description
from localcov.methods.fill import holes
from localcov.methods.fill.block import Filler
from localcov.methods.fill.inputs import guide_rasters, matched
from localcov.methods.fill.mask import Selection, replaced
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
    raster: Any,
    max_distance: int | str = 128,
    *,
    along: str | None = None,
    guide: Any = None,
    holes_only: bool = False,
    within: Any = None,
    mask: Any = None,
    mask_values: Any = None,
    mask_bits: Any = None,
    draws: int = 0,
    seed: int = 0,
    validate: bool = False,
    log: bool = False,
    interval: bool = False,
    chunk: int | None = None,
) -> xr.Dataset:
    """Fill gaps from what the surface does nearby, and say how far off each filled pixel may be.

    Smoothness, anisotropy and noise are estimated round every patch of gap, so nothing needs
    tuning. Spikes and stray pixels do not steer the fill. The result is lazy; only ``validate``,
    and a mask in a file or in memory, read a sample at once.

    Parameters
    ----------
    raster
        A DataArray, chunked or not, or a plain array. NaN is missing. Bands and time steps are
        filled each on its own, unless ``along`` names them.
    max_distance
        Fill only pixels within this many pixels of a known one: half the width of the widest gap
        to be closed. It may be a length on the ground, such as "2km". Chunks overlap by 256 pixels
        more than this, and by more with guides.
    along
        A dimension, such as "time" or "band", along which each layer borrows from the others. A
        pixel that another layer has is then filled however far it lies from those of its own.
    guide
        A raster of the same ground, or a list of them, on any grid: an older or coarser DEM, say.
        It need not have the same unit or level, and one that does not help is not used.
    holes_only
        Leave alone the gaps that are open to the raster's edge, such as the sea or a scene's
        collar. Finding them takes one more pass over the raster.
    within
        Polygons, or a raster that is neither 0 nor missing inside the area. Only gaps inside it
        are filled, and only from pixels inside it. All else comes back as it is.
    mask
        A raster on any grid. The pixels where it is true (not 0 or NaN) are filled, even those that
        hold a value, such as a cloud. Other gaps are left.
    mask_values, mask_bits
        Fill where the mask has one of these values, or any of these bits (0 is the lowest).
    draws
        Add this many conditional simulations. Unlike the prediction, which is smooth where it is
        unsure, they have the texture of their surroundings.
    seed
        The same seed gives the same draws.
    validate
        Hide known pixels in gaps shaped like the raster's own, fill them, and record the scores
        as the attributes ``validation_rmse``, ``_mae``, ``_crps``, ``_coverage`` and ``_pixels``.
        With ``along`` or a guide, ``_rmse_alone`` is the error without them.
    log
        Krige the logarithm, which keeps the fill positive. Results are still in the input's unit.
        Values up to 0 are kept, but not used.
    interval
        Add ``lower`` and ``upper``, the ends of the 95% interval. With ``log`` they are positive,
        as prediction - 1.96 sd need not be.
    chunk
        Chunk size in pixels. It does not change the result.

    Returns
    -------
    ``prediction``, ``sd`` (0 at known pixels and only there), ``flags``, and ``draws`` if asked.
    """
    source = as_raster(raster)
    grid = Grid.of(source)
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
        inputs.append(
            matched(second_raster(mask, source, "the mask", "nearest"), source, "the mask")
        )
        options["mask"] = _name(inputs[-1])
        options |= {f"mask_{k}": list(v) for k, v in asdict(selection).items() if v}
    if within is not None:
        what = "the area of --within"
        inputs.append(matched(Area.of(within, what).on(source), source, what))
        options["within"] = _name(inputs[-1])
    notes, counting = lengths.notes, None
    if mask is not None:
        counting = replaced(selection, inputs)
        if all(_at_hand(array) for array in (raster, mask)):
            notes, counting = [*notes, counting.compute()], None
    outsides = holes.outsides(_gaps(filler, inputs), grid) if holes_only else None
    for own in guides:
        closed = fill(own, _GUIDE_REACH, chunk=chunk)
        for name in "prediction", "sd":
            inputs.append(matched(closed[name], source, "the guide"))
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


def _at_hand(given: Any) -> bool:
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
