"""Copy any raster into a store."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.location import combined
from localcov.io.progress import Progress
from localcov.io.readers.reading import open_raster
from localcov.io.store.stored import OVERVIEWS
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.source import as_raster, data_units
from localcov.run.target import STORE_SUFFIX, suffix_of
from localcov.run.write import write

# Attributes that stay true of the unpacked values.
_KEPT = ("long_name", "standard_name", "comment", "source", "references", "cell_methods")


def ingest(
    raster: Any,
    out: str | os.PathLike[str],
    *,
    band: int | None = None,
    var: str | None = None,
    nodata: float | None = None,
    bounds: Sequence[float] | None = None,
    chunk: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    input_storage_options: Mapping[str, Any] | None = None,
    output_storage_options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    progress: bool | Callable[[Progress], object] = False,
) -> str:
    """Copy a raster, given as a path or an array, into a Zarr store with overviews.

    Values become floats with NaN for missing, and are not rounded. Estimators read any raster in
    place, so this pays only for one that is slow to read in squares (a striped GeoTIFF, an ASCII
    grid, thousands of tiles) and is used more than once. Options are those of `open_raster` and
    `write`. ``input_storage_options`` and ``output_storage_options`` add to ``storage_options``
    for one side alone.
    """
    check_store_name(out)
    if isinstance(raster, str | os.PathLike):
        raster = open_raster(
            raster,
            band=band,
            var=var,
            nodata=nodata,
            bounds=bounds,
            storage_options=combined(storage_options, input_storage_options),
        )
    elif any(option is not None for option in (band, var, nodata, bounds)):
        raise LocalcovError("band, var, nodata and bounds are for a path: select from the array")
    return write(
        copied(as_raster(raster), chunk),
        out,
        overwrite=overwrite,
        resume=resume,
        storage_options=combined(storage_options, output_storage_options),
        dry_run=dry_run,
        progress=progress,
    )


def check_store_name(out: str | os.PathLike[str]) -> None:
    if suffix_of(out) != STORE_SUFFIX:
        raise LocalcovError("ingest writes a Zarr store: end the output's name in .zarr")


def copied(source: xr.DataArray, chunk: int | None = None) -> xr.Dataset:
    """The raster as a result, which gives it all that the runner does for one."""
    name = str(source.name or "")
    if not name.isidentifier() or name in (OVERVIEWS, "flags", *source.coords, *source.dims):
        name = "value"
    attrs = {"long_name": name, "units": data_units(source)}
    attrs |= {key: str(source.attrs[key]) for key in _KEPT if key in source.attrs}
    output = Output(name, attrs, source.dtype)
    estimator = Estimator("ingest", partial(_copy, name), (output,), halo=0, scratch_bytes=0)
    return overlap.apply(estimator, source, chunk=chunk)


def _copy(name: str, block: Block) -> dict[str, NDArray[Any]]:
    return {name: block.values}
