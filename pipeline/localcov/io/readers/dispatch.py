"""From a location and a request to one raster: a reader for each file, and their results joined."""

import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pkgutil import resolve_name

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.warping import Warped
from localcov.io.changes import CheckedReader
from localcov.io.location import Location
from localcov.io.progress import opening
from localcov.io.readers import archives, formats
from localcov.io.readers.mosaic import TilesMismatch, as_tiles, merged_header
from localcov.io.readers.opened import Box, Opened, Pixels, Request, WhichVariable, choice_hint
from localcov.io.readers.stack import combined
from localcov.numerics import Array
from localcov.rasters.decoding import Decoding

#: GDAL reads all other formats.
_READERS: dict[str | None, str] = {
    "npy": "raw:open_npy",
    "netcdf": "raw:open_classic",
    "hdf4": "hdf4:open_hdf4",
    "hdf5": "hdf5:open_hdf5",
    "grib": "grib:open_grib",
    "stac": "stac:open_stac",
    "xyz": "xyz:open_xyz",
    "zarr": "zarr_store:open_zarr",
}
_TABLES = (".csv", ".tsv", ".parquet", ".xlsx")
#: What GDAL cannot read in place from a gzip file, or reads less well than another library.
_UNPACKED_FIRST = ("npy", "netcdf", "hdf5", "hdf4", "grib", "xyz", "zip", "tar")
_WORD = re.compile(r"[^\W_]+")
_ENDINGS = re.compile(r"(\.tar)?\.(gz|bz2|xz|zip)$|\.[a-z]\w{1,4}(\.(gz|bz2|xz|zip))?$", re.I)
_Opener = Callable[[Request], Opened]


def open_any(location: Location, request: Request) -> Opened:
    """Read the header of a file, a store, or each file of a folder, a pattern or an archive."""
    with location.explaining_errors():
        files = formats.files_at(location)
    return _open_one(location, request) if files is None else _open_set(location, request, files)


def open_items(given: object, request: Request) -> Opened:
    """Open a STAC file, or pystac's objects."""
    return _reader_of("stac")(given, request, open_any)


def _reader_of(kind: str | None) -> Callable[..., Opened]:
    """A format's reader. It is imported only when needed, since some libraries are slow to load."""
    return resolve_name("localcov.io.readers." + _READERS.get(kind, "gdal:open_gdal"))


def _open_one(location: Location, request: Request) -> Opened:
    """Open one file or store, so that a later change to it is noticed."""
    with location.explaining_errors():
        opened = _by_format(location, request)
        if not (location.is_zarr or archives.is_copy(location) or opened.is_item):
            opened = replace(opened, read=CheckedReader.of(opened.read, location, opened.files))
        if opened.files or location.gdal_only:
            return opened
        return replace(opened, files=(str(location),), stamp=opened.stamp + location.stamp)


def _by_format(location: Location, request: Request) -> Opened:
    if location.is_zarr:
        return _reader_of("zarr")(location, request)
    magic, name = b"", location.name.lower()
    if not location.gdal_only and location.info["type"] != "directory":
        magic = location.read(0, formats.MAGIC_LENGTH)
        if not magic:
            raise LocalcovError(f"{location} is empty: copy it again")
    if name.endswith(_TABLES):
        raise LocalcovError(f"{location} is a table, not a raster: interpolate it to a grid first")
    if name.endswith(".hdr") and (data := formats.data_beside(location)):
        return _open_one(data, request)
    if magic.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"{" and formats.is_stac(location):
        return open_items(location, request)
    kind, open_members = formats.kind_of(magic, name), partial(_open_set, location, request)
    if kind == "zip":
        return archives.open_zip(location, open_members)
    if kind == "tar":
        return archives.open_tar(location, open_members)
    if kind in ("gzip", "bz2", "xz"):
        inner = formats.kind_of(archives.first_bytes(location, kind), name.rpartition(".")[0])
        if inner == "tar":
            return archives.open_tar(location, open_members, kind)
        if kind != "gzip" or inner in _UNPACKED_FIRST or not name.endswith(".gz"):
            return archives.Unpacked(location, kind).open(partial(_open_one, request=request))
        if location.local:
            opened = _reader_of("gdal")(location, request, f"/vsigzip/{location}")
            return archives.as_part_of(location, opened)
    try:
        return _reader_of(kind)(location, request)
    except WhichVariable:
        raise
    except Exception as error:
        size = location.size if magic else 0
        if kind is None and (what := formats.diagnosis(magic, name, size, str(error))):
            raise LocalcovError(f"{location} is {what}") from None
        raise


def _open_set(whole: Location, request: Request, files: Sequence[Location]) -> Opened:
    """Open ``files``, which the folder, pattern or archive ``whole`` stands for, as one raster."""
    headers = list(zip(files, _read_headers(files, request), strict=True))
    tiles = as_tiles((file, h) for file, h in headers if isinstance(h, Opened))
    unchosen = [header for _, header in headers if isinstance(header, WhichVariable)]
    variables = list(dict.fromkeys(tile.header.name for tile in tiles if tile.header.name))
    # --var names a variable in the files or, failing that, a part of their names.
    if not tiles and request.var is not None and (named := _files_named(files, request.var)):
        opened = _open_set(whole, replace(request, var=None), named)
        return replace(opened, name=opened.name or request.var)
    if unchosen and (request.var is None or not tiles):
        names = [*(n for error in unchosen for n in error.names), *variables]
        if len(files) == 1 or not (names := names or _distinguishing_words(files)):
            raise unchosen[0]
        trouble = f"has no variable {request.var!r}" if request.var else "holds several variables"
        raise WhichVariable(f"{whole} {trouble}: {choice_hint(names)}", names)
    try:
        opened = combined(tiles, request.bounds)
    except TilesMismatch as mismatch:
        if len(variables) > 1:
            message = f"{whole} holds several variables: {choice_hint(variables)}"
            raise WhichVariable(message, variables) from None
        if len(names := _distinguishing_words(mismatch.among)) > 1:
            raise WhichVariable(f"{mismatch}, or {choice_hint(names)}", names) from None
        raise
    if 0 < len(unchosen) < len(tiles):
        line = f"{len(unchosen)} of its {len(files)} files lack {request.var}, and are left out"
        return replace(opened, advice=(*opened.advice, line))
    return opened


def _read_headers(files: Sequence[Location], request: Request) -> list[Opened | WhichVariable]:
    """Each file's header, or the reason why none of its variables could be chosen."""
    request = replace(request, is_tile=len(files) > 1)

    def read_header(file: Location) -> Opened | WhichVariable:
        try:
            return _open_one(file, request)
        except WhichVariable as error:
            return error

    if not files[0].local:  # Threads help only in waiting for a server.
        with ThreadPoolExecutor(8) as pool:
            return opening(pool.map(read_header, files), len(files))
    if not (request.is_tile and any(file.is_local_geotiff for file in files)):
        return opening(map(read_header, files), len(files))
    from localcov.io.readers.gdal import environment

    with environment(lists_folder=False):  # Or GDAL is set up anew for each file.
        return opening(map(read_header, files), len(files))


def _name_words(file: Location) -> list[str]:
    return _WORD.findall(_ENDINGS.sub("", file.name))


def _files_named(files: Sequence[Location], var: str) -> list[Location]:
    """The files whose names end in the words of ``var``, or else those that have them all."""
    wanted = _WORD.findall(var.lower())
    names = [(file, [word.lower() for word in _name_words(file)]) for file in files if wanted]
    ending = [file for file, words in names if words[-len(wanted) :] == wanted]
    return ending or [file for file, words in names if {*wanted} <= {*words}]


def _distinguishing_words(files: Sequence[Location]) -> list[str]:
    """What tells the names of files apart, such as ``B4`` and ``B5``, leaving out dates."""
    names = [_name_words(file) for file in files]
    shared = set.intersection(*map(set, names)) if names else set()
    own = ([w for w in words if w not in shared and not re.search(r"\d{4}", w)] for words in names)
    labels = ("_".join(telling or words[-1:]) for telling, words in zip(own, names, strict=True))
    return [label for label in dict.fromkeys(labels) if label]


def open_variables(where: Location, request: Request, open_one: _Opener) -> Opened:
    """Open what ``var`` means: one name, ``"a,b"`` as bands, or ``"nd(a,b)"``."""
    var = request.var or ""
    pair = re.fullmatch(r"\s*nd\(([^,]+),([^,]+)\)\s*", var, re.IGNORECASE)
    names = pair.groups() if pair else re.findall(r"\s*nd\(.*?\)|[^,]+", var)
    if len(names := [name.strip() for name in names]) < 2:
        return open_one(request)
    try:
        parts = [open_variables(where, replace(request, var=name), open_one) for name in names]
    except WhichVariable as error:
        if var not in error.names:
            raise
        return open_one(request)  # Its own name has a comma.
    finest = min(parts, key=lambda part: abs(part.grid.affine.determinant))
    has_bands = "band" in finest.dims[:-2]
    if (has_bands and not pair) or not all(_go_together(finest, part) for part in parts):
        raise LocalcovError(
            f"{where}: {' and '.join(names)} differ in their dates, layers or grids, or have "
            "bands of their own: give variables that go together, or one at a time"
        )
    pixels = [part.pixels(where) for part in parts]
    notes = tuple(note for part in parts for note in part.notes)
    for index, part in enumerate(parts):
        if part.grid != finest.grid:
            warped = Warped(pixels[index], part.grid, finest.grid, nearest=True)
            pixels[index] = Pixels(warped.__getitem__, finest.shape, part.dtype, where)
            notes += (f"{names[index]} is brought to the finest grid by nearest neighbour.",)
    whole = merged_header([finest, *(part for part in parts if part is not finest)])
    read = _Variables(tuple(pixels), bool(pair))
    whole = replace(whole, read=read, name=re.sub(r"\W+", "_", var).strip("_"), notes=notes)
    if pair:
        attrs = {"long_name": "normalised difference of {} and {}".format(*names), "units": "1"}
        single = np.dtype(np.float32)  # It is ample for an index, and halves a series' memory.
        return replace(whole, attrs=attrs, dtype=single, decoding=Decoding(single), zero_fill=False)
    attrs = dict(whole.attrs)
    for part in parts:
        attrs = {k: v for k, v in attrs.items() if np.array_equal(v, part.attrs.get(k, ()))}
    dims = (*whole.dims[:-2], "band", *whole.dims[-2:])
    shape = (*whole.shape[:-2], len(names), *whole.shape[-2:])
    blocks = (*whole.blocks[:-2], 1, *whole.blocks[-2:])
    coords = {**whole.coords, "band": xr.Variable("band", names, {"long_name": "band"})}
    return replace(whole, dims=dims, shape=shape, blocks=blocks, coords=coords, attrs=attrs)


def _go_together(one: Opened, other: Opened) -> bool:
    """Whether two variables have the same layers, and grids that can be made one."""
    ours, theirs, layers = one.labelled(), other.labelled(), one.dims[:-2]
    placed = one.grid == other.grid or bool(one.grid.transform and other.grid.transform)
    alike = (ours[dim].variable.equals(theirs[dim].variable) for dim in layers)
    return placed and other.dims[:-2] == layers and all(alike)


@dataclass(frozen=True, eq=False)
class _Variables:
    tiles: tuple[Pixels, ...]
    normalised_difference: bool

    def __call__(self, box: Box) -> Array:
        if not self.normalised_difference:
            return np.stack([part[box[:-3] + box[-2:]] for part in self.tiles[box[-3]]], axis=-3)
        first, second = (part[box] for part in self.tiles)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = ((first - second) / (first + second)).astype(np.float32)
            return np.where(np.abs(ratio) < 1e9, ratio, np.nan)  # Or the sum is 0 but for rounding.
