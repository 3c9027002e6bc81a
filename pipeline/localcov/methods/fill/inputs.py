"""Match guides to the raster's grid and layers."""

from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.pairing import matched
from localcov.io.second import second_raster
from localcov.rasters.naming import chunked

#: An engineering limit: each guide of a block must have one of 64 bits.
MOST_GUIDES = 12


def guide_rasters(given: Any, source: xr.DataArray, log: bool) -> list[xr.DataArray]:
    """Each guide on the raster's grid. Its layers are separate guides unless the raster has them.

    With ``log``, a guide counts both as it is and by its logarithm.
    """
    several = isinstance(given, list | tuple) and not any(isinstance(g, list) for g in given)
    found: list[xr.DataArray] = []
    most = MOST_GUIDES // (1 + log)
    for one in () if given is None else given if several else [given]:
        guide = matched(second_raster(one, source, "the guide"), source, "the guide", most)
        own = [dim for dim in guide.dims if dim not in source.dims]
        count = len(found) + np.prod([guide.sizes[dim] for dim in own], dtype=int)
        if count > most:
            raise LocalcovError(
                f"there are {count} guides, and at most {most} can be used: "
                "pick bands with FILE:NAME, or stack the rasters and use --along"
            )
        for index in np.ndindex(*(guide.sizes[dim] for dim in own)):
            found.append(guide.isel(dict(zip(own, index, strict=True)), drop=True))
    for guide in found[: len(found) * log]:
        lazy = chunked(guide.variable, dict.fromkeys(Grid.of(guide).dims, 2048))
        found.append(guide.copy(deep=False, data=np.log(lazy.where(lazy > 0).data)))
    return found
