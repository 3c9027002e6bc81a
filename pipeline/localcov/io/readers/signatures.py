"""What a file is, by its first bytes."""

import re

from localcov.io.location import Location

#: How many bytes at the start of a file are enough to tell its format.
LENGTH = 1032
#: A file with fewer bytes may be a truncated one of any format.
_SHORTEST = 16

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
    rb"(?i)\s*<(!doctype html|html)": (
        "a web page, not a raster: if a download gave it, log in or check the address"
    ),
    rb'\s*\{.*"Feature': f"GeoJSON, {_SHAPES}",
    rb"\s*[{<](?!VRT)|GROUP\s*=|\s*(PROJ|GEOG)C": f"metadata, {_SHAPES}",
}


def is_stac(location: Location) -> bool:
    """Whether a file of JSON is STAC. Items are GeoJSON too, and may give their version late."""
    start = location.read(0, 2**20) if location.is_file() else b""
    return b'"stac_version"' in start and bool(re.search(rb'"(assets|links)"\s*:', start))


def kind_of(magic: bytes, name: str) -> str | None:
    """The format, if it is one whose first bytes are known. ``name`` is in lower case."""
    for kind, pattern in _KINDS.items():
        if re.match(pattern, magic, re.DOTALL):
            return kind
    if not magic:  # Only GDAL can open it, so the name is all that there is to go by.
        return "grib" if re.search(r"\.(grib|grb)\d?$", name) else None
    return "xyz" if name.endswith(".xyz") or _XYZ.match(magic) else None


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
