"""A bounded sample of a raster, for the choices that are made once for all of it."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence

import dask
import numpy as np
import xarray as xr

from localcov.numerics.arrays import Floats

#: How many places are tried, at most, for each patch that is wanted.
_TRIES = 8


def windows(
    raster: xr.DataArray, dims: Sequence[Hashable], side: int, count: int
) -> Iterator[dict[Hashable, int | slice]]:
    """Indexers of up to ``count`` windows that do not overlap, in one fixed random order."""
    layers = {dim: size for dim, size in raster.sizes.items() if dim not in dims}
    pieces = {dim: -(-raster.sizes[dim] // side) for dim in dims}
    counts = layers | pieces
    total = math.prod(counts.values())
    for number in np.random.default_rng(0).choice(total, min(total, count), replace=False):
        index = map(int, np.unravel_index(number, list(counts.values())))
        window: dict[Hashable, int | slice] = {}
        for (dim, parts), i in zip(counts.items(), index, strict=True):
            size = raster.sizes[dim]
            window[dim] = slice(i * size // parts, (i + 1) * size // parts) if dim in dims else i
        yield window


def patches(raster: xr.DataArray, dims: Sequence[Hashable], side: int, count: int) -> list[Floats]:
    """Up to ``count`` patches that hold data, of at most ``side`` pixels along each of ``dims``.

    They are spread over all layers, and depend on the raster's values alone, not on its chunks.
    """
    variable = raster.variable.transpose(..., *dims)
    found: list[Floats] = []
    places = windows(raster, dims, side, _TRIES * count)
    while batch := [variable.isel(w).data for w in itertools.islice(places, count - len(found))]:
        for patch in dask.compute(*batch):
            values = np.ma.filled(patch.astype(float), np.nan)
            values[~np.isfinite(values)] = np.nan
            if np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None):
                found.append(values)
    return found
