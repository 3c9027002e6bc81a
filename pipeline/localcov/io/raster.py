"""Open any raster lazily."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import rioxarray
import xarray as xr

from localcov.errors import LocalcovError
from localcov.grid import Grid
from localcov.rasters.source import as_raster


def open_raster(
    path: str | os.PathLike[str],
    *,
    band: int | None = None,
    var: str | None = None,
    nodata: float | None = None,
    bounds: Sequence[float] | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """Open a raster as a lazy array of floats, with NaN where data are missing."""
    path = os.fspath(path)
    if not os.path.exists(path):
        raise LocalcovError(f"{path} does not exist: check the path")
    found: Any
    if os.path.isdir(path) or path.endswith(".nc"):
        engine = "zarr" if os.path.isdir(path) else None
        found = xr.open_dataset(path, engine=engine, decode_coords="all", chunks={})
        found = found[var] if var else found
    else:
        found = rioxarray.open_rasterio(path, mask_and_scale=True, chunks=2048, lock=False)
        if band or found.sizes["band"] == 1:
            found = found.sel(band=band or 1, drop=True)
    raster = as_raster(found)
    if nodata is not None:
        raster = raster.where(raster != nodata, np.nan)
    raster = raster.chunk(dict.fromkeys(Grid.of(raster).dims, 2048))
    stat = os.stat(path)
    raster.encoding = {
        "localcov_input": path,
        "localcov_fingerprint": f"{stat.st_size}-{stat.st_mtime_ns}",
    }
    return raster
