"""A user's mask, checked against the raster and laid out like it."""

from typing import Any

import numpy as np
import xarray as xr

from localcov import keys
from localcov.coordinates import parse_crs
from localcov.errors import LocalcovError
from localcov.grid import Grid
from localcov.rasters.source import as_raster

_REMEDY = "put it on the raster's grid first, as gdalwarp or rio.reproject_match do"


def aligned_mask(mask: Any, source: xr.DataArray) -> xr.DataArray:
    """``mask`` as floats, along the dimensions of ``source``: all of them, or the spatial two."""
    if isinstance(mask, xr.DataArray):
        mask = mask.copy(deep=False)
        mask.encoding = mask.encoding | {keys.SURVEYED: True}
    elif isinstance(mask, np.ndarray | list) or hasattr(mask, "dask"):
        mask = _like(mask if hasattr(mask, "shape") else np.asarray(mask), source)
    mask, grid = as_raster(mask), Grid.of(source)
    own = Grid.of(mask)
    if own.shape != grid.shape:
        raise LocalcovError(
            "the mask has {} x {} pixels and the raster {} x {}: ".format(*own.shape, *grid.shape)
            + _REMEDY
        )
    mask = mask.isel(_flips(own, grid))
    layers = [dim for dim in mask.dims if dim not in own.dims and mask.sizes[dim] > 1]
    for dim in layers:
        if source.sizes.get(dim) != mask.sizes[dim]:
            raise LocalcovError(
                f"the mask has {mask.sizes[dim]} layers along {dim}, and the raster does not: give "
                "one mask for all layers, or one for each"
            )
    single = {dim: 0 for dim in mask.dims if dim not in (*layers, *own.dims)}
    data = mask.variable.isel(single).transpose(*layers, *own.dims).data
    aligned = xr.DataArray(data, dims=(*layers, *grid.dims))
    aligned.encoding = mask.encoding
    return aligned


def _like(array: Any, source: xr.DataArray) -> xr.DataArray:
    """A plain array under the names of the raster's dimensions."""
    if array.ndim == source.ndim:
        dims = source.dims
    elif array.ndim == 2:
        dims = tuple(dim for dim in source.dims if dim in Grid.of(source).dims)
    else:
        raise LocalcovError(
            f"the mask has shape {array.shape} and the raster {source.shape}: give it the "
            "raster's shape, or that of one layer"
        )
    labelled = xr.DataArray(array, dims=dims)
    labelled.encoding[keys.SURVEYED] = True
    return labelled


def _flips(own: Grid, grid: Grid) -> dict[Any, slice]:
    """The reversals of axes that put the mask's pixels on the raster's."""
    if own.transform is None or grid.transform is None:
        return {}
    if own.crs_wkt and grid.crs_wkt:
        ours, theirs = parse_crs(own.crs_wkt), parse_crs(grid.crs_wkt)
        codes = ours.to_epsg(), theirs.to_epsg()
        if all(codes) and codes[0] != codes[1]:
            raise LocalcovError(
                f"the mask is in {ours.name} and the raster in {theirs.name}: {_REMEDY}"
            )
    rows, columns = grid.shape
    to_raster = np.linalg.solve(*np.reshape([grid.transform[:], own.transform[:]], (2, 3, 3)))
    corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
    flipped = np.diag(to_raster)[:2] < 0
    expected = np.where(flipped[:, None], [[columns], [rows]] - corners[:2], corners[:2])
    if np.abs((to_raster @ corners)[:2] - expected).max() > 0.25:
        raise LocalcovError(f"the mask covers another area than the raster: {_REMEDY}")
    return {dim: slice(None, None, -1) for dim, f in zip(own.dims, flipped[::-1], strict=True) if f}
