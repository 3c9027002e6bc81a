"""The rasters in a zip or tar archive, which are taken as the files of a folder are."""

import os
import tarfile
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import replace

from localcov.errors import LocalcovError
from localcov.io.location import ZARR_MARKERS, Location
from localcov.io.readers.listing import GDAL_TILES, rasters_among
from localcov.io.readers.opened import Opened
from localcov.io.readers.unpacking import Unpacked

OpenFiles = Callable[[Sequence[Location]], Opened]


def within(archive: Location, opened: Opened) -> Opened:
    return replace(opened, files=(str(archive),), stamp=archive.stamp)


def open_zip(location: Location, open_files: OpenFiles) -> Opened:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise LocalcovError(f"{location} is locked with a password: unpack it first")

    def member(name: str) -> Location:
        options = {} if location.local else {location.url.split("://")[0]: location.options}
        return Location(f"zip://{name}::{location.url}", options | {"skip_instance_cache": True})

    rasters = _rasters(location, names, member)
    if location.local and rasters[0].lower().endswith(GDAL_TILES):
        files = [Location(f"/vsizip/{{{location.url}}}/{name}") for name in rasters]
    else:
        files = [member(name) for name in rasters]
    return within(location, open_files(files))


def open_tar(location: Location, open_files: OpenFiles, packing: str | None = None) -> Opened:
    """A plain archive of GeoTIFFs on this machine is read in place, and any other unpacked."""
    if location.local and not packing:
        with tarfile.open(location.url, "r:") as archive:
            names = [member.name for member in archive if member.isfile()]
        tiles = [name.removeprefix("./") for name in names if name.lower().endswith(GDAL_TILES)]
        if tiles := rasters_among(tiles, location.at):
            files = [Location(f"/vsitar/{{{location.url}}}/{name}") for name in tiles]
            return within(location, open_files(files))

    def open_folder(folder: Location) -> Opened:
        rasters = _rasters(location, folder.fs.find(folder.path), folder.at)
        return open_files([folder.at(path) for path in rasters])

    return Unpacked.of(location, packing, tar=True).open(open_folder)


def _rasters(archive: Location, names: Sequence[str], at: Callable[[str], Location]) -> list[str]:
    if stores := [name for name in names if os.path.basename(name) in ZARR_MARKERS]:
        return [os.path.dirname(min(stores, key=len))]
    if rasters := rasters_among(names, at):
        return rasters
    shown = ", ".join(map(os.path.basename, names[:5])) + " and more" * (len(names) > 5)
    raise LocalcovError(f"{archive} holds no raster ({shown or 'it is empty'}): check the archive")
