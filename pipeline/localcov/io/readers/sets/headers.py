"""The headers of many files. Of GeoTIFFs that are stored alike, only the first is read in full."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from localcov.io.changes import Seen
from localcov.io.location import Location
from localcov.io.readers.opened import Opened, Request, WhichVariable
from localcov.io.readers.sets.tile import Tile, Twin
from localcov.io.readers.unpacking import is_copy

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
    from localcov.io.readers.sets.glances import glancing

    known: dict[str, tuple[Header, Twin | None]] = {}

    def briefly(location: Location) -> Header:
        if not _is_geotiff(location) or (found := glance(location.url)) is None:
            return in_full(location)
        if found.storage not in known:
            first = in_full(location)
            known[found.storage] = first, Twin.of(first.like) if isinstance(first, Tile) else None
        first, twin = known[found.storage]
        if twin is None or not isinstance(first, Tile):
            return first
        grid = replace(first.grid, shape=found.shape, transform=found.transform)
        seen = tuple(map(Seen.now, found.files))
        stamp = str([(each.status.st_size, each.status.st_mtime_ns) for each in seen])
        source = twin, location.url, () if is_copy(location) else seen
        return Tile(location, first.like, grid, source, found.files, stamp)

    with glancing() as glance:
        return [briefly(location) for location in files]


def _is_geotiff(location: Location) -> bool:
    return location.url.lower().endswith((".tif", ".tiff")) and not location.gdal_only
