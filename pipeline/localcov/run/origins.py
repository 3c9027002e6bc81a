"""Which files a lazy array will read."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from operator import attrgetter

import xarray as xr

from localcov.io.changes import CheckedReader, Fingerprint, fingerprint_of
from localcov.io.location import Location
from localcov.io.readers.opened import Pixels
from localcov.rasters.dask_arrays import ORIGINAL, as_graph_array

# Where the arrays behind `open_raster`, and xarray's for Zarr, NetCDF and GDAL, keep their path.
# Xarray's are private: tests/run/test_origins.py fails if one moves.
_PATHS = [
    attrgetter(name)
    for name in ("location.url", "_array.store.root", "datastore._filename", "manager._args")
]


def paths_behind(variables: Iterable[xr.Variable]) -> set[str]:
    """The local paths that are read when ``variables`` are computed, as far as is known.

    Unlike a path in an encoding, these are still found after arithmetic, and not after loading.
    """
    return {path for source in _sources(variables) for path in _paths(source)}


def location_behind(variable: xr.Variable) -> Location | None:
    """Where `open_raster` opened ``variable``, with the storage options that it was given."""
    return next((s.location for s in _sources([variable]) if isinstance(s, Pixels)), None)


def input_fingerprints(variables: Iterable[xr.Variable]) -> Iterator[Fingerprint]:
    """Fingerprints of the files behind ``variables``, to compare when the run ends.

    They show the changes that reading a file would not notice.
    """
    for source in {id(source): source for source in _sources(variables)}.values():
        if isinstance(source, Pixels):
            yield from _final_checks(source)
            continue
        inside = getattr(getattr(source, "_array", None), "path", "")
        for path in _paths(source):
            place = os.path.join(path, inside) if os.path.isdir(path) else path
            yield fingerprint_of(Location(place))


def _final_checks(reader: object) -> Iterator[Fingerprint]:
    """The fingerprints that a reader, and those within it, leave to the end of the run."""
    if isinstance(reader, CheckedReader):
        yield from reader.at_the_end
    for inner in getattr(reader, "tiles", None) or filter(None, [getattr(reader, "read", None)]):
        yield from _final_checks(inner)


def _sources(variables: Iterable[xr.Variable]) -> Iterator[object]:
    """The array objects at the bottom of each variable's dask graph or lazy wrappers."""
    for variable in variables:
        layers = as_graph_array(variable.data).dask.layers if variable.chunks else {}
        found = [layer.get(key) for key, layer in layers.items() if ORIGINAL in str(key)]
        for source in found if variable.chunks else [variable._data]:
            while hasattr(source, "array"):
                source = source.array
            inner = getattr(source, "variable", None)
            yield from _sources([inner]) if isinstance(inner, xr.Variable) else [source]


def _paths(source: object) -> Iterator[str]:
    for path_of in _PATHS:
        with suppress(AttributeError):
            found = path_of(source)
            for path in found if isinstance(found, tuple) else (found,):
                if isinstance(path, str | os.PathLike) and os.path.exists(path):
                    yield os.fspath(path)
