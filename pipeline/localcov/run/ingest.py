"""Copy any raster into a store."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.location import combined
from localcov.io.progress import Progress
from localcov.io.readers.reading import open_raster
from localcov.io.store.stored import OVERVIEWS
from localcov.parameters import shared_parameters
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.source import as_raster, data_units
from localcov.run.target import STORE_SUFFIX
from localcov.run.write import write

# Attributes that stay true of the unpacked values.
_KEPT = ("long_name", "standard_name", "comment", "source", "references", "cell_methods")


@shared_parameters
def ingest(
    raster: str | os.PathLike[str] | xr.DataArray | xr.Dataset | ArrayLike,
    out: str | os.PathLike[str],
    *,
    band: int | None = None,
    var: str | None = None,
    nodata: float | str | None = None,
    bounds: Sequence[float] | None = None,
    chunk: int | None = None,
    overwrite: bool = False,
    resume: bool = False,
    storage_options: Mapping[str, object] | None = None,
    input_storage_options: Mapping[str, object] | None = None,
    output_storage_options: Mapping[str, object] | None = None,
    dry_run: bool = False,
    progress: bool | Callable[[Progress], object] = False,
) -> str:
    """Copy a raster into a Zarr store, which is quick to read in squares.

    Values become floats with NaN for missing, and are not rounded. The store gets overviews. All
    methods read any raster in place, so a copy pays only for one that is slow to read in squares
    (a striped GeoTIFF, an ASCII grid, thousands of tiles) and is used more than once.

    Parameters
    ----------
    raster : str, path-like or array-like
        A raster file, a folder or glob of tiles, a URL. It may also be an xarray, dask or NumPy
        array, for which ``band``, ``var``, ``nodata`` and ``bounds`` cannot be given.
    out : str or path-like
        The store to write, ending in .zarr. It may be a path or an fsspec URL.
    band : int, optional
        Band to read, from 1. By default all bands are copied.
    var : str, optional
        Variable to read. It is needed if the file has several.
    nodata : float or str, optional
        Value that marks a gap. It counts besides those that the file declares.
    bounds : sequence of 4 floats, optional
        Only this area, in map coordinates. It is ``(left, bottom, right, top)``.
    chunk : int, optional
        Chunk size. By default it follows from the raster's shape and the memory.
    $storing: overwrite, resume, storage_options, input_storage_options, output_storage_options
    $storing: dry_run, progress

    Returns
    -------
    str
        A summary in a few lines: what was written, and its typical values. After a dry run it is
        the forecast.

    See Also
    --------
    open_raster : Read a raster in place.
    write : Store a result.

    Examples
    --------
    >>> import numpy as np
    >>> import localcov
    >>> np.save("heights.npy", np.array([[12, 15, 14], [13, -9999, 16]], "int16"))
    >>> summary = localcov.ingest("heights.npy", "copy.zarr", nodata=-9999)
    >>> localcov.open_raster("copy.zarr").values.tolist()
    [[12.0, 15.0, 14.0], [13.0, nan, 16.0]]
    """
    check_store_name(out)
    choices: dict[str, Any] = {"band": band, "var": var, "nodata": nodata, "bounds": bounds}
    if isinstance(raster, str | os.PathLike):
        options = combined(storage_options, input_storage_options)
        raster = open_raster(raster, **choices, storage_options=options)
    elif any(choice is not None for choice in choices.values()):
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
    if folder_at(out).suffix != STORE_SUFFIX:
        raise LocalcovError("ingest writes a Zarr store: end the output's name in .zarr")


def copied(source: xr.DataArray, chunk: int | None = None) -> xr.Dataset:
    """The raster as the lazy result of a method that copies it, for `write` to store."""
    name = str(source.name or "")
    if not name.isidentifier() or name in (OVERVIEWS, "flags", *source.coords, *source.dims):
        name = "value"
    attrs = {"long_name": name, "units": data_units(source)}
    attrs |= {key: str(source.attrs[key]) for key in _KEPT if key in source.attrs}
    outputs = (Output(name, attrs, source.dtype),)
    copy = Estimator("ingest", lambda block: {name: block.values}, outputs, halo=0, scratch_bytes=0)
    return overlap.apply(copy, source, chunk=chunk)
