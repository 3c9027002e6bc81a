"""From whatever array a user holds to a raster of floats in which missing is NaN."""

import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from localcov.errors import LocalcovError


def as_raster(raster: Any) -> xr.DataArray:
    """Wrap a DataArray or a plain array as a DataArray of native floats. Nothing is read."""
    if isinstance(raster, str | os.PathLike):
        raise LocalcovError("expected an array, not a path: open it with localcov.open_raster")
    if isinstance(raster, xr.Dataset):
        maps = [str(name) for name, variable in raster.data_vars.items() if variable.ndim >= 2]
        if len(maps) != 1:
            raise LocalcovError(f"pick one variable of the dataset: {', '.join(maps)}")
        raster = raster[maps[0]]
    if not isinstance(raster, xr.DataArray):
        data = raster if isinstance(raster, da.Array) else np.asanyarray(raster)
        layers = [f"dim_{axis}" for axis in range(data.ndim - 2)]
        raster = xr.DataArray(data, dims=[*layers, "y", "x"][-data.ndim :] if data.ndim else ())
    if raster.dtype.kind not in "biuf":
        raise LocalcovError(
            f"a raster must hold real numbers, not {raster.dtype}: convert it first"
        )
    if raster.size == 0:
        raise LocalcovError(f"the raster is empty (shape {raster.shape}): check how it was sliced")
    dtype = np.result_type(raster.dtype, np.float32)
    dtype = np.dtype(np.float32 if dtype.itemsize == 4 else np.float64)
    if raster.dtype == dtype:
        return raster
    converted = raster.astype(dtype)
    converted.encoding = dict(raster.encoding)
    return converted


def data_units(raster: xr.DataArray) -> str:
    """The unit of the raster's values, for the ``units`` of what is derived from them."""
    return str(raster.attrs.get("units") or "1")
