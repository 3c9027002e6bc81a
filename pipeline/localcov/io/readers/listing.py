"""The files that a folder, a pattern or a header stands for."""

import glob
import os
import warnings
from collections.abc import Callable, Sequence

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.location import Location
from localcov.io.readers import signatures

#: GDAL reads these in place, also within an archive.
GDAL_TILES = (
    *(".tif", ".tiff", ".hgt", ".hgt.zip", ".hgt.gz", ".asc", ".asc.gz"),
    *(".img", ".bil", ".flt"),
)
_OFTEN_PACKED = (".hdf", ".h4", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2", ".xyz")
#: What counts as a raster in a folder or an archive. The first kind that is present wins, so that
#: a preview or a VRT beside the tiles is left out.
_RASTER_SUFFIXES = (
    GDAL_TILES,
    (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".zarr", ".jp2", ".dem", ".dt0", ".dt1", ".dt2"),
    (".vrt", ".npy", ".zip"),
    tuple(
        suffix + packing
        for suffix in (*_OFTEN_PACKED, ".grd", ".nc", ".tif", ".tar")
        for packing in ("", ".gz", ".bz2", ".xz")
    ),
    (".tgz", ".hdr"),
    (".png", ".jpg"),
)
_SIDECARS = (
    *(".xml", ".ovr", ".msk", ".prj", ".hdr", ".tfw", ".wld"),
    *(".aux", ".json", ".txt", ".md", ".idx", ".met", ".md5", ".stx", ".sta"),
)
#: The suffixes of a data file that lies beside its header.
_DATA_SUFFIXES = (
    *("", ".bil", ".bsq", ".bip", ".img", ".dat"),
    *(".flt", ".raw", ".bin", ".dem", ".envi"),
)
#: The search for rasters by their contents ends if this many files hold none.
_MOST_PROBED = 20


def files_at(location: Location) -> list[Location] | None:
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
            "the address and the storage options" + ", or the login in ~/.netrc" * location.web
        ) from None
    if location.name.lower().endswith(".zarr"):
        raise LocalcovError(f"{location} has no Zarr metadata: it is unfinished or damaged")
    names = fs.ls(path, detail=False)
    if any(name.lower().endswith("/hdr.adf") for name in names):
        return None  # An Arc/Info grid is a folder.
    paths = _by_name(names)
    if paths and len(_by_name(fs.find(path, maxdepth=2))) > len(paths):
        line = f"{location}: its subfolders are left out; for all tiles, give a pattern with **"
        warnings.warn(line, LocalcovWarning, stacklevel=4)
    paths = paths or rasters_among(fs.find(path, maxdepth=3), location.at)
    if not paths:
        raise LocalcovError(f"{location} holds no raster: give a file, or a pattern of tiles")
    return [location.at(name) for name in paths]


def rasters_among(paths: Sequence[str], at: Callable[[str], Location]) -> list[str]:
    """The rasters, by suffix or else by contents, since GRIB and text grids may have any name."""
    if named := _by_name(paths):
        return named
    found: list[str] = []
    for tried, path in enumerate(_visible(paths)):
        if tried == _MOST_PROBED and not found:
            break
        kind = signatures.kind_of(at(path).read(0, signatures.LENGTH), "")
        if kind in ("grib", "xyz", "ascii grid", "hdf4", "hdf5", "netcdf"):
            found.append(path)
    return found


def _visible(paths: Sequence[str]) -> list[str]:
    return [path for path in sorted(paths) if os.path.basename(path)[:1] not in ("", ".")]


def _by_name(paths: Sequence[str]) -> list[str]:
    visible = _visible(paths)
    kinds = ([path for path in visible if path.lower().endswith(kind)] for kind in _RASTER_SUFFIXES)
    return next(filter(None, kinds), [])


def data_beside(header: Location) -> Location | None:
    """The file that an ENVI or ESRI ``.hdr`` describes."""
    if header.gdal_only:
        return None
    stem = (header.path.partition("?")[0] if header.web else header.path)[: -len(".hdr")]
    paths = [stem + ending for suffix in _DATA_SUFFIXES for ending in (suffix, suffix.upper())]
    if header.local:
        others = glob.glob(f"{glob.escape(stem)}.*")
        paths += sorted(p for p in others if not p.lower().endswith((*_SIDECARS, ".png", ".jpg")))
    return next((header.at(path) for path in paths if header.fs.isfile(path)), None)
