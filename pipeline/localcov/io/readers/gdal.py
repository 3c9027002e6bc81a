"""GeoTIFF, VRT, SRTM, ESRI ASCII and whatever else GDAL reads, from a disk or through fsspec."""

import copy
import gzip
import io
import json
import math
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.windows import Window

from localcov.errors import LocalcovError, silenced
from localcov.ground.grid import Coords, Grid
from localcov.io.location import Location, without_credentials
from localcov.io.readers.formats import MODULUS, check_header, check_length, with_sidecars
from localcov.io.readers.opened import Box, Opened, Request, WhichVariable, choose
from localcov.metadata import keys
from localcov.numerics import Array
from localcov.rasters.decoding import Decoding, with_multiplier

_TEXT_DRIVERS = ("AAIGrid", "GRASSASCIIGrid", "GSAG", "ISG", "XYZ", "ZMap")
#: A VRT of more files than this takes long enough to parse that each thread keeps it open.
_MANY_FILES = 100
#: What the HDF-EOS 5 products of VIIRS and Aura call CF's attributes.
_CF_NAMES = {"Scale": "scale_factor", "ScaleFactor": "scale_factor", "Offset": "add_offset"}
_SETTINGS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # Or a truncated JPEG comes out grey.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # Or reading leaves a file behind.
    # Or GDAL guesses the type from part of the text, and may cut decimals or digits off.
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
}
_NO_LISTING = {"GDAL_DISABLE_READDIR_ON_OPEN": True}
#: Guards what is global: Python's warning filters, and GDAL's table of file systems.
_OPENING = threading.RLock()
_OPEN_DATASET = threading.local()
_LARGEST_UNZIPPED = 256 * 2**20


def open_gdal(location: Location, request: Request, name: str | None = None) -> Opened:
    """Read the header of ``location``, or of ``name``, if GDAL needs a name of its own for it."""
    access = Access.to(location, name, request.is_tile)
    try:
        with access.open() as dataset:
            if dataset.count or not dataset.subdatasets:
                return _header(location, access, dataset, request)
            # Their names end in :variable, and GDAL's own listing quotes the file properly.
            listed = [v for k, v in dataset.tags(ns="SUBDATASETS").items() if k.endswith("_NAME")]
    except rasterio.errors.RasterioIOError as error:
        if "not recognized as" not in str(error):
            raise
        message = f"{location} is not a raster in a known format, or is truncated: check the file"
        hint = "; an SRTM tile needs its own name, such as N44W072.hgt"
        raise LocalcovError(message + (hint if ".hgt" in location.name.lower() else "")) from None
    if access.remote:
        raise LocalcovError("its variables can be read only from a local file: download it")
    parts = {name.rsplit(":", 1)[-1].strip('/"'): name for name in listed}
    chosen = choose(list(parts), request.var and request.var.replace(" ", "_"))
    opened = open_gdal(location, replace(request, var=None), parts[chosen])
    return replace(opened, name=chosen.rsplit("/", 1)[-1])


def _header(location: Location, access: "Access", dataset: Any, request: Request) -> Opened:
    if not dataset.count:
        raise LocalcovError("it holds no raster: check the file")
    roles = dict(enumerate(dataset.colorinterp, 1))
    alphas = [band for band, role in roles.items() if role == ColorInterp.alpha and band > 1]
    bands = _bands(dataset, request, alphas)
    first = bands[0] - 1
    advice: list[str] = []
    decodings = tuple(_decoding(dataset, b, advice).with_nodata(request.nodata) for b in bands)
    blocks = dataset.block_shapes[first]
    check_header(dataset.shape, blocks, decodings[0].stored.itemsize)
    zipped = location.name.lower().endswith(".gz")
    if access.name is None and not (location.gdal_only or zipped):
        _refuse_truncated(location, dataset)
    grid = with_sidecars(_grid(dataset), location) if access.remote or zipped else _grid(dataset)
    alpha = alphas[-1] if alphas and bands[0] not in alphas else None
    if alpha and len(bands) > 1:
        others = f"the {len(bands)} others are all read: for just one, give --band"
        advice.append(f"band {alpha} is an alpha band, which marks the gaps; {others}")
    if dataset.driver == "GTiff" and (pages := len(dataset.subdatasets)) > 1:
        remedy = "GTIFF_DIR:2:FILE is the second"
        advice.append(f"only the first of its {pages} pages is read: {remedy}")
    if roles[bands[0]] == ColorInterp.palette:
        advice.append("its values are numbers in a colour table: check that they measure something")
    if dataset.dtypes[first].startswith("complex"):
        advice.append(MODULUS)
    masked = tuple(_needs_mask(dataset, band) for band in bands)
    text = dataset.driver in _TEXT_DRIVERS
    files = [] if access.remote else dataset.files
    token = uuid.uuid4().hex if files and (text or len(files) > _MANY_FILES) else None
    is_tile, nested = access.is_tile and dataset.driver == "GTiff", dataset.driver == "VRT"
    placed = not dataset.transform.is_identity
    access = replace(access, has_transform=placed, is_tile=is_tile, nested=nested, token=token)
    dtype = np.result_type(*(decoding.dtype for decoding in decodings))
    coords: Coords = {}
    layers: tuple[int, ...] = ()
    units = {dataset.units[band - 1] for band in bands}
    attrs = {"units": units.pop()} if len(units) == 1 else {}
    if len(bands) > 1:
        coords["band"] = xr.Variable(("band",), np.array(bands), {"long_name": "band"})
        names = {band: name for band in bands if (name := dataset.descriptions[band - 1])}
        if names and keys.ESTIMATOR not in dataset.tags():
            coords["band"].attrs[keys.NAMES] = json.dumps(names)
        together = dataset.interleaving == Interleaving.pixel
        layers, blocks = (len(bands),), (len(bands) if together else 1, *blocks)
    else:
        attrs["long_name"] = dataset.descriptions[first]
    statuses = map(os.stat, filter(os.path.exists, files))
    read = _BandReader(access, tuple(bands), decodings, masked, alpha, dtype)
    dims, shape = ("band",) * len(layers) + grid.dims, layers + grid.shape
    attrs = {key: value for key, value in attrs.items() if value}
    return replace(
        Opened(read, dims, shape, dtype, tuple(blocks), decodings[0], coords, attrs),
        files=tuple(without_credentials(file) for file in files),
        stamp=str([(status.st_size, status.st_mtime_ns) for status in statuses]),
        advice=tuple(dict.fromkeys(advice)),
        sequential=text or dataset.driver in ("PNG", "JPEG", "GIF"),
        stated_grid=grid,
    )


def _bands(dataset: Any, request: Request, alphas: list[int]) -> list[int]:
    """The bands to read. Those of an exported result go by the names of its variables."""
    if request.band is not None:
        return [layer + 1 for layer in request.chosen_layers(dataset.count)]
    bands = [band for band in dataset.indexes if band not in alphas]
    if request.var is None and keys.ESTIMATOR not in dataset.tags():
        return bands
    names = {b: dataset.tags(b).get(keys.VARIABLE) or dataset.descriptions[b - 1] for b in bands}
    if not any(names.values()):
        raise WhichVariable("its bands have no names: use --band instead of --var")
    chosen = choose([name for name in dict.fromkeys(names.values()) if name], request.var)
    return [band for band in bands if names[band] == chosen]


def _needs_mask(dataset: Any, band: int) -> bool:
    """Whether GDAL's mask knows of gaps that the nodata value and the alpha band do not show."""
    flags = dataset.mask_flag_enums[band - 1]
    if flags == [MaskFlags.nodata]:  # Rasterio drops a value that does not fit in a float.
        return dataset.nodatavals[band - 1] is None
    return not {MaskFlags.all_valid, MaskFlags.alpha} & {*flags}


def _decoding(dataset: Any, band: int, advice: list[str]) -> Decoding:
    """How a band is stored. Any doubt about that is added to ``advice``."""
    # GDAL shows the CF attributes of an HDF variable, but does not apply them all.
    attrs = dataset.tags(band) if dataset.driver.startswith("HDF") else {}
    attrs = {_CF_NAMES.get(key, key): value for key, value in attrs.items()}
    scale, offset = dataset.scales[band - 1], dataset.offsets[band - 1]
    if (scale, offset) != (1, 0):
        attrs |= {"scale_factor": scale, "add_offset": offset or attrs.get("add_offset", 0)}
    if "scale_factor" in attrs:
        names = (name for key, name in dataset.tags().items() if key.lower() == "shortname")
        attrs, doubts = with_multiplier(attrs, " ".join([dataset.name, *names]))
        advice += doubts
    nodata = dataset.nodatavals[band - 1]
    # NaN is missing anyway, and would never be found in the cache.
    nodata = None if nodata is None or math.isnan(nodata) else nodata
    return _shared_decoding(dataset.dtypes[band - 1], nodata, tuple(attrs.items()))


@lru_cache(maxsize=64)
def _shared_decoding(stored: str, nodata: float | None, attrs: tuple[Any, ...]) -> Decoding:
    """The tiles of a mosaic mostly have one decoding, which is worked out once."""
    dtype = np.dtype(stored.replace("complex_int16", "complex64"))
    if dtype.kind == "c":
        dtype, nodata = np.finfo(dtype).dtype, nodata and abs(nodata)
    return Decoding.of(dtype, dict(attrs) | {"nodata": nodata})


def _grid(dataset: Any) -> Grid:
    transform = dataset.transform
    if not transform.is_identity or (dataset.crs and not dataset.gcps[0]):
        if not (np.isfinite(transform.to_gdal()).all() and transform.determinant):
            raise LocalcovError("its pixels have no size on the map: correct its geotransform")
        # Interned, so that thousands of tiles share one text.
        wkt = sys.intern(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
        return Grid.placed(dataset.shape, transform, wkt)
    points, crs = dataset.gcps
    gcps = tuple((p.col, p.row, p.x, p.y, p.z or 0.0) for p in points)
    wkt = crs.to_wkt(version="WKT2_2019") if crs else None
    return Grid(("y", "x"), dataset.shape, crs_wkt=wkt, gcps=gcps)


def _refuse_truncated(location: Location, dataset: Any) -> None:
    """Find a truncated file now, rather than at the end of a long run or, for ENVI, never."""
    if dataset.driver == "GTiff":
        tall, wide = dataset.block_shapes[-1]
        last = f"{(dataset.width - 1) // wide}_{(dataset.height - 1) // tall}"
        items = (f"BLOCK_OFFSET_{last}", f"BLOCK_SIZE_{last}")
        found = (dataset.get_tag_item(item, "TIFF", bidx=dataset.count) for item in items)
        check_length(location, sum(int(number or 0) for number in found))
    elif dataset.driver in ("ENVI", "EHdr", "AAIGrid"):
        width = 1 if dataset.driver == "AAIGrid" else np.dtype(dataset.dtypes[0]).itemsize
        if dataset.tags(ns="ENVI").get("file_compression", "0") == "0":
            check_length(location, dataset.count * dataset.height * dataset.width * width)


@dataclass(frozen=True)
class _BandReader:
    access: "Access"
    bands: tuple[int, ...]
    decodings: tuple[Decoding, ...]
    #: For each band, whether a mask band marks its gaps.
    masked: tuple[bool, ...]
    alpha: int | None
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> Array:
        window = Window.from_slices(*box[-2:])
        wanted = range(len(self.bands))[box[0]] if len(box) == 3 else range(1)
        bands = [self.bands[index] for index in wanted]
        with self.access.open() as dataset:
            stored: dict[int, Array] = {}
            types = dataset.dtypes
            # One request for all bands of a type, or each would decode the blocks that they share.
            for dtype in {types[band - 1] for band in bands}:
                alike = [band for band in bands if types[band - 1] == dtype]
                found = dataset.read(alike, window=window)
                found = np.abs(found) if found.dtype.kind == "c" else found
                stored.update(zip(alike, found, strict=True))
            reused = found.dtype == self.dtype and len(found) == len(bands)
            values = found if reused else np.empty((len(bands), *found.shape[1:]), self.dtype)
            for layer, index, band in zip(values, wanted, bands, strict=True):
                decoded = self.decodings[index](stored[band])
                if not np.may_share_memory(layer, decoded):
                    layer[...] = decoded
                if self.masked[index]:
                    layer[dataset.read_masks(band, window=window) == 0] = np.nan
            if self.alpha:
                np.copyto(values, np.nan, where=dataset.read(self.alpha, window=window) == 0)
        return values if len(box) == 3 else values[0]


def environment(lists_folder: bool) -> AbstractContextManager[object]:
    """GDAL's settings. Applying them is slow, so it is skipped if they are in force already."""
    # Unless GDAL lists the folder, it looks for each kind of sidecar by its name.
    settings = _SETTINGS if lists_folder else _SETTINGS | _NO_LISTING
    in_force = rasterio.env.hasenv() and settings.items() <= rasterio.env.getenv().items()
    return nullcontext() if in_force else rasterio.Env(**settings)


@dataclass(frozen=True)
class Access:
    """How to open a dataset."""

    location: Location
    #: What GDAL should open, if that is not the location itself.
    name: str | None = field(repr=False)
    remote: "_RemoteFiles | None" = field(repr=False)
    #: Without a transform rasterio warns at each opening, which takes a lock to silence.
    has_transform: bool = False
    #: Whether reading it opens other files.
    nested: bool = False
    #: If set, each thread keeps the dataset open until it reads one with another token.
    token: str | None = None
    #: Whether it is a local GeoTIFF among many, whose folder would be slow for GDAL to list.
    is_tile: bool = False

    @classmethod
    def to(cls, location: Location, name: str | None = None, among_many: bool = False) -> Self:
        # Rasterio takes only names in UTF-8, which those from old disks may not be.
        direct = location.local and location.url.encode(errors="replace").decode() == location.url
        is_tile = among_many and direct and location.is_local_geotiff
        return cls(location, name, None if direct else _RemoteFiles(location), is_tile=is_tile)

    @contextmanager
    def open(self) -> Iterator[Any]:
        # A handle serves one thread, and its blocks stay in GDAL's cache until it is closed. So
        # each read opens its own, unless opening is slow.
        with environment(lists_folder=not (self.is_tile or self.remote)):
            if self.token:
                if getattr(_OPEN_DATASET, "token", None) != self.token:
                    _OPEN_DATASET.dataset, _OPEN_DATASET.token = self._dataset(), self.token
                yield _OPEN_DATASET.dataset
            elif self.remote:
                with self.remote.session() as files, _OPENING if self.nested else nullcontext():
                    dataset = self._dataset(files)
                    try:
                        yield dataset
                    finally:
                        with _OPENING:
                            dataset.close()
            else:
                with self._dataset() as dataset:
                    yield dataset

    def _dataset(self, files: "_RemoteFiles | None" = None) -> Any:
        if self.has_transform and not (files or self.is_tile):
            return rasterio.open(self.name or self.location.url)
        with _OPENING, silenced(rasterio.errors.NotGeoreferencedWarning):
            if files:
                return rasterio.open(files.name, opener=files.open)
            if not self.is_tile:
                return rasterio.open(self.name or self.location.url)
            # Parsing the CRS takes most of a small read, and only the header needs it.
            options = {"GEOREF_SOURCES": "NONE"} if self.has_transform else {}
            # Going through rasterio.open would set GDAL up again.
            return rasterio.DatasetReader(self.location.url, **options)


class _RemoteFiles:
    """Shows GDAL a remote file and those beside it, under names that hold no credentials."""

    def __init__(self, location: Location) -> None:
        name = unquote(location.name) if location.web else location.name
        name = os.fsencode(name).decode("latin-1") if location.local else name
        self.zipped = name.lower().endswith(".gz")
        self.name = f"remote/{name[:-3] if self.zipped else name}"
        self.location = location
        self.known: dict[str, Location | None] = {self.name: location}
        #: An error cannot cross GDAL, which goes on without a mask or a sidecar that it fails to
        #: read. So the first error is kept, and raised when GDAL is done.
        self.errors: list[BaseException] = []
        self.opened: set[Location] = set()

    @contextmanager
    def session(self) -> Iterator[Self]:
        """The files for one opening by one thread."""
        files = copy.copy(self)
        files.errors, files.opened = [], set()
        try:
            yield files
        except Exception:
            if not files.errors:
                raise
        if files.errors:
            raise files.errors[0]
        for other in files.opened - {self.location}:
            other.refuse_if_changed()

    def guarded(self, request: Callable[[], Any], otherwise: Any) -> Any:
        """The result of ``request``, or ``otherwise`` if this or an earlier one has failed."""
        try:
            return otherwise if self.errors else request()
        except BaseException as error:
            self.errors.append(error)
            return otherwise

    def _look_up(self, path: str) -> None:
        folder = self.location.path.partition("?")[0].rpartition("/")[0]
        name = os.fsdecode(path.encode("latin-1")) if self.location.local else path
        found = self.location.at(folder + name.removeprefix("remote"))
        self.known[path] = found if found.is_file() else None

    def open(self, path: str, mode: str = "rb") -> "_GuardedFile":
        """Rasterio's opener, by which it also finds out whether a file exists, and its size."""
        if path not in self.known and path.startswith("remote/"):
            self.guarded(partial(self._look_up, path), None)
        if (found := self.known.get(path)) is None:
            raise FileNotFoundError(path)
        self.opened.add(found)
        if self.zipped and path == self.name:
            content = self.guarded(lambda: _unzipped(found, found.stamp), b"")
            return _GuardedFile(io.BytesIO(content), self)
        return _GuardedFile(found.open(), self)


@lru_cache(maxsize=4)
def _unzipped(location: Location, stamp: str) -> bytes:
    """The content of a gzip file, which has no index and so is fetched whole."""
    with location.open() as file, gzip.open(file) as content:
        found = content.read(_LARGEST_UNZIPPED + 1)
    if len(found) > _LARGEST_UNZIPPED:
        raise LocalcovError("it is too large to unpack in memory: download it")
    return found


class _GuardedFile(io.RawIOBase):
    """A file that gives GDAL no bytes in the place of an error."""

    def __init__(self, file: Any, files: _RemoteFiles) -> None:
        self.file, self.files = file, files

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self.files.guarded(partial(self.file.seek, offset, whence), 0))

    def read(self, size: int = -1) -> bytes:
        return self.files.guarded(partial(self.file.read, size), b"")
