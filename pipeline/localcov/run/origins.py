"""Which files a lazy array will read."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from operator import attrgetter

import xarray as xr

# Where the arrays behind `open_raster`, and xarray's for Zarr, NetCDF and GDAL, keep their path.
# Xarray's are private: tests/run/test_origins.py fails if one moves.
_PATHS = [
    attrgetter(name)
    for name in ("location.url", "_array.store.root", "datastore._filename", "manager._args")
]


def paths_behind(variables: Iterable[xr.Variable]) -> set[str]:
    """The paths on this machine that are read when ``variables`` are computed, as far as known.

    Unlike an encoding, this outlasts arithmetic, and does not outlast loading.
    """
    paths = (path for variable in variables for path in _paths(variable))
    return {os.fspath(p) for p in paths if isinstance(p, str | os.PathLike) and os.path.exists(p)}


def _paths(variable: xr.Variable) -> Iterator[object]:
    layers = getattr(variable.data.dask, "layers", {}) if variable.chunks else {}
    # Dask keeps what it was given to slice in a layer of its own.
    for source in (layer.get(key) for key, layer in layers.items() if "original-" in str(key)):
        while hasattr(source, "array"):
            source = source.array
        for path_of in _PATHS:
            with suppress(AttributeError):
                found = path_of(source)
                yield from found if isinstance(found, tuple) else (found,)
