"""Which reader a location calls for. Files are told apart by their first bytes."""

import glob
import os
import warnings
import zipfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.changes import Watched
from localcov.io.location import ZARR_MARKERS, Location
from localcov.io.rasters.opened import Opened, Request

#: What counts as a tile in a folder or an archive. The first kind that is present wins, so that
#: a preview or a VRT beside the tiles is left out.
_TILE_KINDS = (
    (".tif", ".tiff", ".hgt", ".hgt.zip", ".hgt.gz", ".asc", ".asc.gz", ".img", ".bil", ".flt"),
    (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".zarr", ".jp2", ".dem", ".dt0", ".dt1", ".dt2"),
    (".vrt", ".npy", ".zip", ".png", ".jpg"),
)
_SIDECARS = (".xml", ".ovr", ".msk", ".prj", ".hdr", ".tfw", ".wld", ".aux", ".json", ".txt", ".md")
_TABLES = (".csv", ".tsv", ".parquet", ".xlsx")


def open_any(location: Location, request: Request) -> Opened:
    """Read the header of a file, a store, or each tile of a folder or a pattern."""
    with location.explaining_errors():
        tiles = _tiles(location)
    if tiles is None:
        return _open_one(location, request)
    return _open_tiles(tiles, request)


def _open_tiles(tiles: Sequence[Location], request: Request) -> Opened:
    from localcov.io.rasters.mosaic import mosaic

    if len(tiles) == 1:
        return _open_one(tiles[0], request)
    if tiles[0].local:
        return mosaic(tiles, [_open_one(tile, request) for tile in tiles])
    with ThreadPoolExecutor(8) as pool:
        return mosaic(tiles, list(pool.map(lambda tile: _open_one(tile, request), tiles)))


def _tiles(location: Location) -> list[Location] | None:
    """The files of a folder or a pattern; None for anything that is one raster by itself."""
    if location.gdal_only or location.is_zarr:
        return None
    fs, path = location.fs, location.path
    pattern = "*" in str(location) if location.web else glob.has_magic(path)
    if pattern and (location.web or not fs.exists(path)):
        found = glob.glob(path, recursive=True) if location.local else fs.glob(path)
        paths = [name for name in found if not name.lower().endswith(_SIDECARS)]
        paths = paths or list(found)  # ASCII grids are often called .txt.
        if not paths:
            raise LocalcovError(f"no file matches {location}: check the pattern")
        return [location.at(name) for name in sorted(paths)]
    try:
        if location.info["type"] != "directory":
            return None
    except FileNotFoundError as error:
        if location.local:
            raise LocalcovError(f"{location} does not exist: check the path") from None
        raise LocalcovError(
            f"{location} does not exist or cannot be reached ({location.explain(error)}): check "
            "the address and the storage options"
        ) from None
    if location.name.lower().endswith(".zarr"):
        raise LocalcovError(f"{location} has no Zarr metadata: it is unfinished or damaged")
    names = fs.ls(path, detail=False)
    if any(name.lower().endswith("/hdr.adf") for name in names):
        return None  # An Arc/Info grid is a folder.
    paths = _rasters_among(names)
    if paths and len(_rasters_among(fs.find(path, maxdepth=2))) > len(paths):
        line = f"{location}: its subfolders are left out; for all tiles, give a pattern with **"
        warnings.warn(line, LocalcovWarning, stacklevel=4)
    paths = paths or _rasters_among(fs.find(path, maxdepth=3))
    if not paths:
        raise LocalcovError(f"{location} holds no raster: give a file, or a pattern of tiles")
    return [location.at(name) for name in paths]


def _rasters_among(paths: Sequence[str]) -> list[str]:
    visible = [path for path in sorted(paths) if not os.path.basename(path).startswith(".")]
    kinds = ([path for path in visible if path.lower().endswith(kind)] for kind in _TILE_KINDS)
    return next(filter(None, kinds), [])


def _open_one(location: Location, request: Request) -> Opened:
    with location.explaining_errors():
        opened = _by_format(location, request)
        if not location.is_zarr:
            opened = replace(opened, read=Watched.of(opened.read, location, opened.files))
        if opened.files or location.gdal_only:
            return opened
        return replace(opened, files=(str(location),), stamp=opened.stamp + location.stamp)


def _by_format(location: Location, request: Request) -> Opened:
    # Each format's library takes a while to import, and most runs need just one.
    if location.is_zarr:
        from localcov.io.rasters.zarr_store import open_zarr

        return open_zarr(location, request)
    magic = b""
    if not location.gdal_only and location.info["type"] != "directory":
        magic = location.read(0, 1032)
        if not magic:
            raise LocalcovError(f"{location} is empty: copy it again")
    if location.name.lower().endswith(_TABLES):
        raise LocalcovError(f"{location} is a table, not a raster: interpolate it to a grid first")
    if magic.startswith((b"\x93NUMPY", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        from localcov.io.rasters.raw import open_classic, open_npy

        return (open_classic if magic.startswith(b"CDF") else open_npy)(location, request)
    if any(magic.startswith(b"\x89HDF", start) for start in (0, 512, 1024)):
        from localcov.io.rasters.hdf5 import open_hdf5

        return open_hdf5(location, request)
    if magic.startswith(b"PK\x03\x04"):
        return _open_zip(location, request)
    from localcov.io.rasters.gdal import open_gdal

    if magic.startswith(b"\x1f\x8b") and location.local and location.name.lower().endswith(".gz"):
        return _archived(location, open_gdal(location, request, f"/vsigzip/{location.url}"))
    return open_gdal(location, request)


def _archived(location: Location, opened: Opened) -> Opened:
    return replace(opened, files=(str(location),), stamp=location.stamp)


def _open_zip(location: Location, request: Request) -> Opened:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]

    def member(name: str) -> Location:
        options = {} if location.local else {location.url.split("://")[0]: location.options}
        return Location(f"zip://{name}::{location.url}", options | {"skip_instance_cache": True})

    stores = [name for name in names if os.path.basename(name) in ZARR_MARKERS]
    if stores:
        return _archived(
            location, _open_one(member(os.path.dirname(min(stores, key=len))), request)
        )
    rasters = _rasters_among(names)
    if not rasters:
        raise LocalcovError(f"{location} holds no raster: check the archive")
    if location.local and rasters[0].lower().endswith(_TILE_KINDS[0]):
        tiles = [Location(f"/vsizip/{{{location.url}}}/{name}") for name in rasters]
    else:
        tiles = [member(name) for name in rasters]
    return _archived(location, _open_tiles(tiles, request))
