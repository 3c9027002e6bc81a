"""`localcov.fill`: gaps filled by local kriging, with error bars."""

from dataclasses import asdict
from typing import Any

import xarray as xr

from localcov import checks, keys
from localcov.description import Description
from localcov.errors import LocalcovError
from localcov.grid import Grid
from localcov.methods.fill import holes
from localcov.methods.fill.block import Filler
from localcov.methods.fill.mask import aligned_mask
from localcov.methods.fill.validate import validation
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator
from localcov.rasters.naming import chunked
from localcov.rasters.source import as_raster


def fill(
    raster: Any,
    max_distance: int = 128,
    *,
    holes_only: bool = False,
    mask: Any = None,
    draws: int = 0,
    seed: int = 0,
    validate: bool = False,
    log: bool = False,
    chunk: int | None = None,
) -> xr.Dataset:
    """Fill gaps from what the surface does nearby, and say how far off each filled pixel may be.

    Smoothness, anisotropy and noise are estimated round every patch of gap, so nothing needs
    tuning. The result is lazy; only ``validate`` reads a sample at once.

    Parameters
    ----------
    raster
        A DataArray, chunked or not, or a plain array. NaN is missing. Bands and time steps are
        filled each on its own.
    max_distance
        Fill only pixels within this many pixels of a known one: half the width of the widest gap
        to be closed. Chunks overlap by 160 pixels more than this.
    holes_only
        Leave alone the gaps that are open to the raster's edge, such as the sea or a scene's
        collar. Finding them takes one more pass over the raster.
    mask
        An array on the raster's grid. The pixels where it is true (not 0 or NaN) are filled, even
        those that hold a value, such as a cloud. Other gaps are left.
    draws
        Add this many conditional simulations. Unlike the prediction, which is smooth where it is
        unsure, they have the texture of their surroundings.
    seed
        The same seed gives the same draws.
    validate
        Hide known pixels in gaps shaped like the raster's own, fill them, and record the scores
        as the attributes ``validation_rmse``, ``_mae``, ``_crps``, ``_coverage`` and ``_pixels``.
    log
        Krige the logarithm, which keeps the fill positive. Results are still in the input's unit.
        Values up to 0 are kept, but not used.
    chunk
        Chunk size in pixels. It does not change the result.

    Returns
    -------
    ``prediction``, ``sd`` (0 at known pixels and only there), ``flags``, and ``draws`` if asked.
    """
    source = as_raster(raster)
    grid = Grid.of(source)
    filler = Filler(
        max_distance=checks.whole("max_distance", max_distance, 1, 4096),
        log=bool(log),
        draws=checks.whole("draws", draws, 0, 10_000),
        seed=checks.whole("seed", seed, 0),
    )
    if filler.draws and "draw" in (*source.dims, *source.coords):
        raise LocalcovError("the raster has a coordinate named draw already: rename it")
    inputs = [source] if mask is None else [source, aligned_mask(mask, source)]
    options = asdict(filler) | {"holes_only": bool(holes_only), "mask": None}
    if mask is not None:
        options["mask"] = str(inputs[1].encoding.get(keys.INPUT, "an array"))
    outsides = holes.outsides(_gaps(*inputs), grid) if holes_only else None
    estimator = Estimator(
        "fill",
        filler,
        filler.outputs(source),
        filler.halo,
        options=options,
        shared=outsides,
        description=_description(mask is not None),
        scratch_bytes=130 + 8 * min(filler.draws, 16),
        attrs=validation(filler, inputs, bool(holes_only)) if validate else {},
    )
    return overlap.apply(estimator, *inputs, chunk=chunk)


def _description(masked: bool) -> Description:
    advice = "\nA mask selects the pixels where it is neither 0 nor its own nodata."
    return Description(
        leading=("prediction", "sd"),
        heading=("max_distance", "log"),
        completes="prediction",
        counted="sd",
        counted_as="filled",
        counted_some="Filled $count pixels, with a mean sd of $mean$unit.",
        counted_none="No pixel was filled." + (advice if masked else ""),
    )


def _gaps(source: xr.DataArray, mask: xr.DataArray | None = None) -> xr.Variable:
    """Lazily, the pixels that are missing or masked."""
    chunks = dict.fromkeys(Grid.of(source).dims, 2048)
    gaps = chunked(source.variable, chunks).isnull()
    return gaps if mask is None else gaps | (abs(chunked(mask.variable, chunks)) > 0)
