"""A mask, an area or a guide, laid out along the dimensions of the raster."""

import xarray as xr

from localcov.errors import LocalcovError


def matched(second: xr.DataArray, source: xr.DataArray, what: str) -> xr.DataArray:
    """``second``, which is on the grid of ``source``, with the names of its other dimensions.

    Layers are matched by position. A GeoTIFF's bands may thus stand for a stack's dates.
    """
    names = []
    for dim in second.dims[:-2]:
        alike = [d for d in source.dims if d not in second.dims and d not in names]
        alike = [dim] if dim in source.dims else alike
        alike = [d for d in alike if source.sizes[d] == second.sizes[dim]]
        if len(alike) != 1:
            raise LocalcovError(
                f"{what} has {second.sizes[dim]} layers along {dim}, and the raster does not: give "
                "one for all layers (FILE:NAME picks a band or variable), or one for each"
            )
        names.append(alike[0])
    found = xr.DataArray(second.variable.data, dims=(*names, *second.dims[-2:]))
    found.encoding = second.encoding
    return found
