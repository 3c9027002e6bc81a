"""Match a mask, an area or guides to the raster's grid and layers."""

from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.second import second_raster
from localcov.rasters.naming import chunked

#: An engineering limit: with a stack's 48 layers and its common part, each must have one of 64
#: bits.
MOST_GUIDES = 12


def guide_rasters(given: Any, source: xr.DataArray, log: bool) -> list[xr.DataArray]:
    """Each guide on the raster's grid. Its layers are separate guides unless the raster has them.

    With ``log``, a guide counts both as it is and by its logarithm.
    """
    several = isinstance(given, list | tuple) and not any(isinstance(g, list) for g in given)
    found: list[xr.DataArray] = []
    for one in () if given is None else given if several else [given]:
        guide = second_raster(one, source, "the guide")
        own = [dim for dim in guide.dims if source.sizes.get(dim) != guide.sizes[dim]]
        count = len(found) + np.prod([guide.sizes[dim] for dim in own], dtype=int)
        if count > MOST_GUIDES // (1 + log):
            raise LocalcovError(
                f"there are {count} guides, and at most {MOST_GUIDES // (1 + log)} can be used: "
                "pick bands with FILE:NAME, or stack the rasters and use --along"
            )
        for index in np.ndindex(*(guide.sizes[dim] for dim in own)):
            found.append(guide.isel(dict(zip(own, index, strict=True)), drop=True))
    for guide in found[: len(found) * log]:
        lazy = chunked(guide.variable, dict.fromkeys(Grid.of(guide).dims, 2048))
        found.append(guide.copy(deep=False, data=np.log(lazy.where(lazy > 0).data)))
    return found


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
