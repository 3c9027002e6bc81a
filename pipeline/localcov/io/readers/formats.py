"""What lies at a location: which files are rasters, in what format, and whether they are sound."""

import glob
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import psutil
import pyproj
from affine import loadsw

from localcov.errors import LocalcovError, warn
from localcov.ground.coordinates import parse_crs
from localcov.ground.grid import Grid
from localcov.io.location import GEOTIFF, Location

#: GDAL reads these in place, also within an archive.
GDAL_TILES = (*GEOTIFF, ".hgt", ".hgt.zip", ".hgt.gz", ".asc", ".asc.gz", ".img", ".bil", ".flt")
_GRIB = (".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
_OFTEN_PACKED = (*_GRIB, ".hdf", ".h4", ".xyz", ".grd", ".nc", ".tif", ".tar")
#: What counts as a raster in a folder or an archive. The first kind that is present wins, so that
#: a preview or a VRT beside the tiles is left out.
_RASTER_SUFFIXES = (
    GDAL_TILES,
    (".nc", ".nc4", ".h5", ".hdf5", ".he5", ".zarr", ".jp2", ".dem", ".dt0", ".dt1", ".dt2"),
    (".vrt", ".npy", ".zip"),
    tuple(suffix + packing for suffix in _OFTEN_PACKED for packing in ("", ".gz", ".bz2", ".xz")),
    (".tgz", ".hdr"),
    (".png", ".jpg"),
)
_GDAL_SIDECARS = (".ovr", ".msk", ".prj", ".hdr", ".tfw", ".wld", ".aux", ".stx", ".sta")
_SIDECARS = (*_GDAL_SIDECARS, ".xml", ".json", ".txt", ".md", ".idx", ".met", ".md5")
#: The suffixes of a data file that lies beside its header, besides none at all.
_DATA_SUFFIXES = (".bil", ".bsq", ".bip", ".img", ".dat", ".flt", ".raw", ".bin", ".dem", ".envi")
#: The search for rasters by their contents ends if this many files hold none.
_MOST_PROBED = 20
#: How many bytes at the start of a file are enough to tell its format.
MAGIC_LENGTH = 1032
#: A file with fewer bytes may be a truncated one of any format.
_SHORTEST = 16
#: Coordinates are held in memory, and dask lists the chunks.
LONGEST_SIDE = 10_000_000
_MOST_LAYERS = 1_000_000
MODULUS = "its values are complex, so their modulus (the amplitude) is read: for radar, use --log"
_virtual_memory = cache(psutil.virtual_memory)

_KINDS = {
    "npy": rb"\x93NUMPY",
    "netcdf": rb"CDF[\x01\x02\x05]",
    "hdf4": rb"\x0e\x03\x13\x01",
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "tar": rb".{257}ustar",
    "hdf5": rb"(.{512}){0,2}\x89HDF",
    "picture": rb"II[*+]\0|MM\0[*+]|\x89PNG|\xff\xd8\xff|\0\0\0\x0cjP  |GIF8",
    "ascii grid": rb"(?i)\s*ncols",
    "grib": rb".*GRIB...[\x01\x02]",  # A bulletin's heading may come first.
}
_NUMBER = rb"(?:[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?|nan)"
_POINT = rb"[ \t]*%b(?:[ \t,;]+%b){2}[ \t,;]*\r?\n" % (_NUMBER, _NUMBER)
_XYZ = re.compile(rb"(?:[#/][^\n]*\n)*(?:[^\n\d]*\n)?(?:%b){4}" % _POINT, re.IGNORECASE)

_CONVERT = "convert it to GeoTIFF or NetCDF"
_GRID_IT = "not a raster: make one from it with localcov krige"
_SHAPES = "not a raster: give the raster that it goes with"
#: Whole files of other kinds, and what to do about each.
_OTHERS = {
    rb"LASF": f"a LAS point cloud, {_GRID_IT}",
    rb"PAR1|ARROW1": f"a table, {_GRID_IT}",
    rb"\0\0\x27\x0a": f"a shapefile, {_SHAPES}",
    rb"SQLite format 3": "a GeoPackage or another database, but not a raster: give a raster file",
    rb"7z\xbc\xaf": "a 7-Zip archive: unpack it first",
    rb"Rar!": "a RAR archive: unpack it first",
    rb"\x1f\x9d": "packed with Unix compress: unpack it first (gunzip)",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard: unpack it first (unzstd)",
    rb"PK\x05\x06": "an empty zip archive: check how it was made",
    rb"%PDF": "a PDF document, not a raster: give the data that it shows",
    rb"BUFR": "a BUFR file of observations, not a raster: export them as a table for krige",
    rb"msid": f"a MrSID image, which localcov does not read: {_CONVERT}",
    rb"SIMPLE  =": f"a FITS image, which localcov does not read: {_CONVERT}",
    rb"MATLAB": "a MATLAB file, which localcov does not read: save it with -v7.3, or as NetCDF",
    rb"ENVI\s": "an ENVI header with no data beside it: put its data file in the same folder",
    rb"version https://git-lfs": "a Git LFS pointer, not a raster: fetch the file (git lfs pull)",
    rb"(?i)\s*<(!doctype )?html": "a web page, not a raster: log in, or check the download's URL",
    rb'\s*\{.*"Feature': f"GeoJSON, {_SHAPES}",
    rb"\s*[{<](?!VRT)|GROUP\s*=|\s*(PROJ|GEOG)C": f"metadata, {_SHAPES}",
}


def files_at(location: Location) -> list[Location] | None:
    """The files of a folder or a pattern; None for anything that is one raster by itself."""
    if location.gdal_only or location.is_zarr:
        return None
    fs, path = location.fs, location.path
    pattern = "*" in str(location) if location.web else glob.has_magic(path)
    if pattern and (location.web or not fs.exists(path)):
        found = glob.glob(path, recursive=True) if location.local else fs.glob(path)
        if not found:
            raise LocalcovError(f"no file matches {location}: check the pattern")
        paths = [name for name in found if not name.lower().endswith(_SIDECARS)]
        return [location.at(name) for name in sorted(paths or found)]  # ASCII grids may be .txt.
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
        warn(f"{location}: its subfolders are left out; for all tiles, give a pattern with **")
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
        kind = kind_of(at(path).read(0, MAGIC_LENGTH), "")
        if kind in ("grib", "xyz", "ascii grid", "hdf4", "hdf5", "netcdf"):
            found.append(path)
    return found


def _visible(paths: Sequence[str]) -> list[str]:
    return [path for path in sorted(paths) if os.path.basename(path)[:1] not in ("", ".")]


def _by_name(paths: Sequence[str]) -> list[str]:
    visible = _visible(paths)
    kinds = ([path for path in visible if path.lower().endswith(kind)] for kind in _RASTER_SUFFIXES)
    return next(filter(None, kinds), [])


def kind_of(magic: bytes, name: str) -> str | None:
    """The format, if it is one whose first bytes are known. ``name`` is in lower case."""
    for kind, pattern in _KINDS.items():
        if re.match(pattern, magic, re.DOTALL):
            return kind
    if not magic:  # Only GDAL can open it, so the name is all that there is to go by.
        return "grib" if re.search(r"\.(grib|grb)\d?$", name) else None
    return "xyz" if name.endswith(".xyz") or _XYZ.match(magic) else None


def is_stac(location: Location) -> bool:
    """Whether a file of JSON is STAC. Items are GeoJSON too, and may give their version late."""
    start = location.read(0, 2**20) if location.is_file() else b""
    return b'"stac_version"' in start and bool(re.search(rb'"(assets|links)"\s*:', start))


def diagnosis(magic: bytes, name: str, size: int, complaint: str) -> str | None:
    """What kind of file GDAL refused with ``complaint``, and the remedy. None if it is damaged."""
    if name.endswith(".hdr"):
        return "a header with no data beside it: put its data file in the same folder"
    for start, text in _OTHERS.items():
        if re.match(start, magic, re.DOTALL):
            return text
    if re.search("Ungridded|At line", complaint):
        return f"a table of points, {_GRID_IT}"
    if "in a known format" not in complaint or len(magic) < _SHORTEST:
        return None
    if ".hgt" in name:  # SRTM is known by its name and its size.
        whole = size in (2 * 1201**2, 2 * 3601**2, 2 * 1801 * 3601)
        return "an SRTM tile, placed by its name: call it as N44W072.hgt is" if whole else None
    if name.endswith((".bil", ".bsq", ".bip", ".flt", ".raw")):
        return "bare values with no header that describes them: put its .hdr in the same folder"
    return f"not a raster in a format that localcov knows: if it is one, {_CONVERT}"


def check_header(shape: Sequence[int], blocks: Sequence[int] = (), itemsize: int = 1) -> None:
    """Refuse, before anything is allocated, a header that promises the impossible."""
    shown = " x ".join(f"{size:,}" for size in shape)
    if 0 in shape:
        raise LocalcovError(f"it holds no pixels (its shape is {shown}): check how it was made")
    if max(shape[-2:]) > LONGEST_SIDE or math.prod(shape[:-2]) > _MOST_LAYERS:
        raise LocalcovError(
            f"its header promises {shown} pixels, past the limit of {LONGEST_SIDE:,} a side and "
            f"{_MOST_LAYERS:,} layers: check the header, or split the raster"
        )
    if (size := math.prod(blocks) * itemsize) > _virtual_memory().total / 2:
        pieces = f"pieces of {size / 1e9:,.1f} GB, too large for this machine's memory"
        raise LocalcovError(f"it is stored in {pieces}: check the header, or rewrite it in tiles")


def check_length(location: Location, needed: int) -> None:
    """Refuse a file that ends before the data that its header points to."""
    if location.size < needed:
        sizes = f"it has {location.size:,} bytes and its header promises {needed:,}"
        raise LocalcovError(f"{location} is truncated: {sizes}, so copy it again")


def data_beside(header: Location) -> Location | None:
    """The file that an ENVI or ESRI ``.hdr`` describes."""
    if header.gdal_only:
        return None
    stem = (header.path.partition("?")[0] if header.web else header.path)[: -len(".hdr")]
    paths = [stem, *(stem + ending for own in _DATA_SUFFIXES for ending in (own, own.upper()))]
    if header.local:
        others = glob.glob(f"{glob.escape(stem)}.*")
        paths += sorted(p for p in others if not p.lower().endswith((*_SIDECARS, ".png", ".jpg")))
    return next((header.at(path) for path in paths if header.fs.isfile(path)), None)


def with_sidecars(grid: Grid, location: Location) -> Grid:
    """``grid`` with the transform and the CRS that it lacks, from a world file and a ``.prj``."""
    # GDAL reads those as empty through rasterio's opener, and does not look for them beside a .gz.
    if grid.gcps:
        return grid
    path = location.path.partition("?")[0] if location.web else location.path
    stem, _, suffix = (path[:-3] if path.lower().endswith(".gz") else path).rpartition(".")

    def text(*suffixes: str) -> str | None:
        for ending in (*suffixes, *map(str.upper, suffixes)):
            beside = location.at(f"{stem}.{ending}")
            if beside.is_file():
                return beside.read(0, 2**16).decode(errors="replace")
        return None

    try:
        if not grid.transform and (world := text(f"{suffix[:1]}{suffix[-1:]}w".lower(), "wld")):
            grid = replace(grid, transform=loadsw(world))
        if grid.transform and not grid.crs_wkt and (wkt := text("prj")):
            crs = parse_crs(wkt)
            grid = replace(grid, crs_wkt=crs.to_wkt(), geographic=crs.is_geographic)
    except (ValueError, pyproj.exceptions.CRSError):
        message = "the .prj or world file beside it cannot be read from here"
        raise LocalcovError(f"{message}: give a local, unpacked copy") from None
    return grid
