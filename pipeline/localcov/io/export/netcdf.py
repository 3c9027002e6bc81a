"""A result as compressed NetCDF-4 that follows CF."""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xxhash import xxh3_64_intdigest

from localcov.ground.grid import GRID_MAPPING
from localcov.io.folder import library_errors, require_intact
from localcov.io.storable import OnProgress, pieces, plain_attrs, with_storable_names

_TILE = 512


def write_netcdf(result: xr.Dataset, path: Path, progress: OnProgress) -> None:
    """Write ``result`` at ``path``: all that is small by xarray, then the maps piece by piece."""
    result = with_storable_names(result)
    maps = [n for n, v in result.variables.items() if v.ndim >= 2 and v.dtype.kind in "iuf"]
    rest = result.drop_vars(maps).compute()
    rest.attrs = plain_attrs(result.attrs)
    for name, variable in rest.variables.items():
        variable.attrs = _attrs(result, name)
        variable.encoding = {"_FillValue": None} if name in result.coords else {}
    with library_errors():
        rest.to_netcdf(path, engine="netcdf4")
        file = netCDF4.Dataset(path, "a")
    written = []
    try:
        with library_errors():
            _define(file, result, maps)
        planes = result.coords.to_dataset().reset_coords()[[n for n in maps if n in result.coords]]
        data = result[[name for name in maps if name in result.data_vars]]
        data.encoding = result.encoding
        for part, report in (planes, None), (data, progress):
            for name, box, values in pieces(part, report):
                with library_errors():
                    file[str(name)][box] = values
                written.append((str(name), box, _checksum(values, file[str(name)].dtype)))
    finally:
        with library_errors():
            file.close()
    with library_errors(), netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        for name, box, checksum in written:
            file[name].set_var_chunk_cache(size=0)
            require_intact(_checksum(file[name][box], file[name].dtype) == checksum)


def _checksum(values: Any, dtype: Any) -> int:
    return xxh3_64_intdigest(np.ascontiguousarray(values, dtype).data)


def _define(file: Any, result: xr.Dataset, maps: list[Any]) -> None:
    """Create the dimensions and the empty variables for ``maps`` in an open file."""
    if maps and "coordinates" in file.ncattrs():
        file.delncattr("coordinates")  # Xarray put it there for want of variables to put it on.
    for name in maps:
        array = result[name]
        for dim, size in array.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), size)
        chunks = [1] * (array.ndim - 2) + [min(size, _TILE) for size in array.shape[-2:]]
        dtype, fill = array.dtype.newbyteorder("="), np.nan if array.dtype.kind == "f" else False
        storage = {"compression": "zlib", "complevel": 1, "chunksizes": chunks}
        variable = file.createVariable(str(name), dtype, array.dims, fill_value=fill, **storage)
        variable.set_auto_maskandscale(False)
        variable.set_var_chunk_cache(size=8 * _TILE**2 * array.dtype.itemsize)
        attrs = _attrs(result, name)
        others = " ".join(str(other) for other in array.coords if other not in array.dims)
        if others and name in result.data_vars:
            attrs["coordinates"] = others
        variable.setncatts(attrs)


def _attrs(result: xr.Dataset, name: Any) -> dict[str, Any]:
    variable = result.variables[name]
    attrs = plain_attrs(variable.attrs)
    attrs.pop("coordinates", None)
    mapping = attrs.pop("grid_mapping", variable.encoding.get("grid_mapping", GRID_MAPPING))
    if name in result.data_vars and mapping in result.variables:
        attrs["grid_mapping"] = mapping
    if "flag_masks" in attrs:  # CF wants them in the variable's own type.
        attrs["flag_masks"] = np.asarray(attrs["flag_masks"], variable.dtype)
    return attrs
