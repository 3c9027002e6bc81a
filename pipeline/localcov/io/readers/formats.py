"""Which reader a location calls for. Files are told apart by their first bytes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from localcov.errors import LocalcovError
from localcov.io.changes import CheckedReader
from localcov.io.location import Location
from localcov.io.readers import archives, signatures
from localcov.io.readers.archives import Unpacked, first_bytes, is_copy
from localcov.io.readers.crop import Bounds
from localcov.io.readers.listing import data_beside, files_at
from localcov.io.readers.opened import Opened, Request, WhichVariable
from localcov.io.readers.sets.gather import open_set

_TABLES = (".csv", ".tsv", ".parquet", ".xlsx")
#: What GDAL cannot read in place from a gzip file, or reads less well than another library.
_UNPACKED_FIRST = ("npy", "netcdf", "hdf5", "hdf4", "grib", "xyz", "zip", "tar")


def open_any(location: Location, request: Request, bounds: Bounds | None = None) -> Opened:
    """Read the header of a file, a store, or each file of a folder, a pattern or an archive.

    ``bounds`` tells which part will be used. It does not crop.
    """
    with location.explaining_errors():
        files = files_at(location)
    if files is None:
        return _open_one(location, request, bounds)
    return _open_set(location, request, bounds, files)


def open_items(given: object, request: Request, bounds: Bounds | None) -> Opened:
    """Read a STAC file, or pystac's objects."""
    from localcov.io.readers.stac import open_stac

    return open_stac(given, request, bounds, open_any)


def _open_set(
    whole: Location, request: Request, bounds: Bounds | None, files: Sequence[Location]
) -> Opened:
    return open_set(whole, files, request, partial(_open_one, bounds=bounds), bounds)


def _open_one(location: Location, request: Request, bounds: Bounds | None = None) -> Opened:
    with location.explaining_errors():
        try:
            opened = _by_format(location, request, bounds)
        except WhichVariable as error:
            unchosen = error
        else:
            if not (location.is_zarr or is_copy(location) or opened.is_item):
                opened = replace(opened, read=CheckedReader.of(opened.read, location, opened.files))
            if opened.files or location.gdal_only:
                return opened
            return replace(opened, files=(str(location),), stamp=opened.stamp + location.stamp)
    message = str(unchosen) if str(location) in str(unchosen) else f"{location}: {unchosen}"
    raise WhichVariable(message, unchosen.names)  # `explaining_errors` would drop the names.


def _by_format(location: Location, request: Request, bounds: Bounds | None) -> Opened:
    if location.is_zarr:
        from localcov.io.readers.zarr_store import open_zarr

        return open_zarr(location, request)
    magic, name = b"", location.name.lower()
    if not location.gdal_only and location.info["type"] != "directory":
        magic = location.read(0, signatures.LENGTH)
        if not magic:
            raise LocalcovError(f"{location} is empty: copy it again")
    if name.endswith(_TABLES):
        raise LocalcovError(f"{location} is a table, not a raster: interpolate it to a grid first")
    if name.endswith(".hdr") and (data := data_beside(location)):
        return _open_one(data, request)
    if magic.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"{" and signatures.is_stac(location):
        return open_items(location, request, bounds)
    kind = signatures.kind_of(magic, name)
    members = partial(_open_set, location, request, bounds)
    if kind == "zip":
        return archives.open_zip(location, members)
    if kind == "tar":
        return archives.open_tar(location, members)
    if kind in ("gzip", "bz2", "xz"):
        inner = signatures.kind_of(first_bytes(location, kind), name.rpartition(".")[0])
        if inner == "tar":
            return archives.open_tar(location, members, kind)
        if kind != "gzip" or inner in _UNPACKED_FIRST or not name.endswith(".gz"):
            open_copy = partial(_open_one, request=request, bounds=bounds)
            return Unpacked.of(location, kind).open(open_copy)
        if location.local:
            from localcov.io.readers.gdal import open_gdal

            opened = open_gdal(location, request, f"/vsigzip/{location}")
            return archives.as_part_of(location, opened)
    try:
        return _reader(kind)(location, request)
    except WhichVariable:
        raise
    except Exception as error:
        size = location.size if magic else 0
        if kind is None and (what := signatures.diagnosis(magic, name, size, str(error))):
            raise LocalcovError(f"{location} is {what}") from None
        raise


def _reader(kind: str | None) -> Callable[[Location, Request], Opened]:
    # Each format's library takes a while to import, and most runs need just one.
    if kind in ("npy", "netcdf"):
        from localcov.io.readers.raw import open_classic, open_npy

        return open_npy if kind == "npy" else open_classic
    if kind == "hdf5":
        from localcov.io.readers.hdf5 import open_hdf5

        return open_hdf5
    if kind == "hdf4":
        from localcov.io.readers.hdf4 import open_hdf4

        return open_hdf4
    if kind == "grib":
        from localcov.io.readers.grib.reader import open_grib

        return open_grib
    if kind == "xyz":
        from localcov.io.readers.xyz import open_xyz

        return open_xyz
    from localcov.io.readers.gdal import open_gdal

    return open_gdal
