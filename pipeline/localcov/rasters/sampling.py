"""A bounded sample of a raster, for the choices that are made once for all of it."""

import itertools
import math
from collections.abc import Hashable, Sequence

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

#: How many places are tried, at most, for each patch that is wanted.
_TRIES = 8


def patches(
    raster: xr.DataArray, dims: Sequence[Hashable], side: int, count: int
) -> list[NDArray[np.float64]]:
    """Up to ``count`` patches that hold data, of at most ``side`` pixels along each of ``dims``.

    They are spread over all layers, and depend on the raster's values alone, not on its chunks.
    """
    others = [dim for dim in raster.dims if dim not in dims]
    variable = raster.variable.transpose(*others, *dims)
    layers, sizes = variable.shape[: len(others)], variable.shape[len(others) :]
    pieces = [-(-size // side) for size in sizes]
    total = math.prod([*layers, *pieces])
    order = np.random.default_rng(0).choice(total, min(total, _TRIES * count), replace=False)

    def cut(number: int) -> xr.Variable:
        index = [int(i) for i in np.unravel_index(number, [*layers, *pieces])]
        spans = zip(index[len(others) :], sizes, pieces, strict=True)
        return variable[
            (*index[: len(others)], *(slice(i * n // p, (i + 1) * n // p) for i, n, p in spans))
        ]

    found: list[NDArray[np.float64]] = []
    numbers = iter(order)
    while batch := [cut(number).data for number in itertools.islice(numbers, count - len(found))]:
        for patch in dask.compute(*batch):
            values = np.ma.filled(patch.astype(float), np.nan)
            values[~np.isfinite(values)] = np.nan
            if np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None):
                found.append(values)
    return found
