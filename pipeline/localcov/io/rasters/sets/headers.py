"""The headers of many files. Of GeoTIFFs that are stored alike, only the first is read in full."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from affine import Affine

from localcov.io.changes import Seen
from localcov.io.location import Location
from localcov.io.rasters.opened import Opened, Request, WhichVariable
from localcov.io.rasters.sets.tile import Tile, Twin
from localcov.io.rasters.unpacking import is_copy

OpenOne = Callable[[Location, Request], Opened]
#: A file's header, or why no variable of it could be chosen.
Header = Tile | WhichVariable


def read_headers(files: Sequence[Location], request: Request, open_one: OpenOne) -> list[Header]:
    def in_full(location: Location) -> Header:
        try:
            return Tile.of(location, open_one(location, request))
        except WhichVariable as error:
            return error

    if not files[0].local:
        with ThreadPoolExecutor(8) as pool:
            return list(pool.map(in_full, files))
    if len(files) == 1 or not any(map(_is_geotiff, files)):
        return [in_full(location) for location in files]
    import rasterio

    known: dict[str, tuple[Header, Twin | None]] = {}

    def briefly(location: Location) -> Header:
        glance = _glance(location) if _is_geotiff(location) else None
        if glance is None:
            return in_full(location)
        storage, shape, transform, paths = glance
        if storage not in known:
            first = in_full(location)
            known[storage] = first, Twin.of(first.like) if isinstance(first, Tile) else None
        first, twin = known[storage]
        if twin is None or not isinstance(first, Tile):
            return first
        grid = replace(first.grid, shape=shape, transform=transform)
        seen = tuple(map(Seen.now, paths))
        stamp = str([(each.status.st_size, each.status.st_mtime_ns) for each in seen])
        source = twin, location.url, () if is_copy(location) else seen
        return Tile(location, first.like, grid, source, paths, stamp)

    # Left to itself, GDAL lists the folder for each file.
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        return [briefly(location) for location in files]


def _is_geotiff(location: Location) -> bool:
    return location.url.lower().endswith((".tif", ".tiff")) and not location.gdal_only


def _glance(location: Location) -> tuple[str, Any, Affine, tuple[str, ...]] | None:
    """How a GeoTIFF is stored, its shape, its transform and its files; None if it is unusual."""
    import rasterio

    from localcov.io.rasters.gdal import _check_whole

    try:
        with rasterio.open(location.url, driver="GTiff") as file:
            transform = Affine(*file.transform[:6])
            if transform.is_identity or not abs(transform.determinant) > 0:
                return None
            _check_whole(location, file)
            storage = (
                (file.crs and file.crs.wkt, file.dtypes, file.interleaving, file.colorinterp),
                (file.nodatavals, file.mask_flag_enums, file.scales, file.offsets),
                (file.units, file.descriptions),
            )
            return repr(storage), file.shape, transform, tuple(file.files)
    except (rasterio.errors.RasterioError, OSError, ValueError):
        return None  # Reading it in full will say what is wrong.
