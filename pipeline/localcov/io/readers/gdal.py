"""GeoTIFF, VRT, SRTM, ESRI ASCII and whatever else GDAL reads."""

import json
import math
import os
import sys
import uuid
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from numpy.typing import NDArray
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.windows import Window

from localcov.errors import LocalcovError
from localcov.ground.coordinates import parse_crs
from localcov.ground.grid import Grid
from localcov.io.location import Location, without_credentials
from localcov.io.readers.gdal_access import Access
from localcov.io.readers.opened import (
    MODULUS,
    Box,
    Opened,
    Request,
    WhichVariable,
    box_shape,
    check_band,
    check_header,
    check_length,
    choose,
)
from localcov.io.readers.sidecars import with_sidecars
from localcov.metadata import keys
from localcov.rasters.decoding import Decoding, with_multiplier

_TEXT_DRIVERS = ("AAIGrid", "GRASSASCIIGrid", "GSAG", "ISG", "XYZ", "ZMap")
#: A VRT of more files than this takes long enough to parse that each thread keeps it open.
_MANY_FILES = 100
#: What the HDF-EOS 5 products of VIIRS and Aura call CF's attributes.
_CF_NAMES = {"Scale": "scale_factor", "ScaleFactor": "scale_factor", "Offset": "add_offset"}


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
        hint = "; an SRTM tile needs its own name, such as N44W072.hgt"
        raise LocalcovError(
            f"{location} is not a raster in a known format, or is truncated: check the file"
            + (hint if ".hgt" in location.name.lower() else "")
        ) from None
    if access.remote:
        raise LocalcovError("its variables can be read only from a local file: download it")
    parts = {name.rsplit(":", 1)[-1].strip('/"'): name for name in listed}
    chosen = choose(list(parts), request.var and request.var.replace(" ", "_"))
    opened = open_gdal(location, replace(request, var=None), parts[chosen])
    return replace(opened, name=chosen.rsplit("/", 1)[-1])


def _header(location: Location, access: Access, dataset: Any, request: Request) -> Opened:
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
    if access.name is None and not (location.gdal_only or location.name.lower().endswith(".gz")):
        _refuse_truncated(location, dataset)
    has_transform = not dataset.transform.is_identity
    grid = _grid(dataset, has_transform)
    if access.remote or location.name.lower().endswith(".gz"):
        grid = with_sidecars(grid, location)
    alpha = alphas[-1] if alphas and bands[0] not in alphas else None
    if alpha and len(bands) > 1:
        advice.append(
            f"band {alpha} is an alpha band, which marks the gaps; the {len(bands)} others are "
            "all read: for just one, give --band"
        )
    if dataset.driver == "GTiff" and (pages := len(dataset.subdatasets)) > 1:
        advice.append(
            f"only the first of its {pages} pages is read: GTIFF_DIR:2:FILE is the second"
        )
    if roles[bands[0]] == ColorInterp.palette:
        advice.append("its values are numbers in a colour table: check that they measure something")
    if dataset.dtypes[first].startswith("complex"):
        advice.append(MODULUS)
    masked = tuple(_needs_mask(dataset, band) for band in bands)
    text = dataset.driver in _TEXT_DRIVERS
    files = [] if access.remote else dataset.files
    access = replace(
        access,
        has_transform=has_transform,
        pixels_only=has_transform and dataset.driver == "GTiff" and access.is_tile,
        nested=dataset.driver == "VRT",
        token=uuid.uuid4().hex if files and (text or len(files) > _MANY_FILES) else None,
    )
    dtype = np.result_type(*(decoding.dtype for decoding in decodings))
    coords: dict[Hashable, xr.Variable] = {}
    layers: tuple[int, ...] = ()
    attrs = (
        {"units": dataset.units[first]} if len({dataset.units[b - 1] for b in bands}) == 1 else {}
    )
    if len(bands) > 1:
        coords["band"] = xr.Variable(("band",), np.array(bands), {"long_name": "band"})
        names = {band: name for band in bands if (name := dataset.descriptions[band - 1])}
        if names and keys.ESTIMATOR not in dataset.tags():
            coords["band"].attrs[keys.NAMES] = json.dumps(names)
        together = dataset.interleaving == Interleaving.pixel
        layers, blocks = (len(bands),), (len(bands) if together else 1, *blocks)
    else:
        attrs["long_name"] = dataset.descriptions[first]
    return Opened(
        _BandReader(access, tuple(bands), decodings, masked, alpha, dtype),
        ("band",) * len(layers) + grid.dims,
        layers + grid.shape,
        dtype,
        tuple(blocks),
        decodings[0],
        coords,
        {key: value for key, value in attrs.items() if value},
        files=tuple(without_credentials(file) for file in files),
        stamp=str(
            [(s.st_size, s.st_mtime_ns) for s in map(os.stat, filter(os.path.exists, files))]
        ),
        advice=tuple(dict.fromkeys(advice)),
        sequential=text or dataset.driver in ("PNG", "JPEG", "GIF"),
        stated_grid=grid,
    )


def _needs_mask(dataset: Any, band: int) -> bool:
    """Whether GDAL's mask knows of gaps that the nodata value and the alpha band do not show."""
    flags = dataset.mask_flag_enums[band - 1]
    if flags == [MaskFlags.nodata]:  # Rasterio drops a value that does not fit in a float.
        return dataset.nodatavals[band - 1] is None
    return not {MaskFlags.all_valid, MaskFlags.alpha} & {*flags}


def _bands(dataset: Any, request: Request, alphas: list[int]) -> list[int]:
    """The bands to read. Those of an exported result go by the names of its variables."""
    if request.band is not None:
        check_band(request.band, dataset.count)
        return [request.band]
    bands = [band for band in dataset.indexes if band not in alphas]
    if request.var is None and keys.ESTIMATOR not in dataset.tags():
        return bands
    names = {b: dataset.tags(b).get(keys.VARIABLE) or dataset.descriptions[b - 1] for b in bands}
    if not any(names.values()):
        raise WhichVariable("its bands have no names: use --band instead of --var")
    chosen = choose([name for name in dict.fromkeys(names.values()) if name], request.var)
    return [band for band in bands if names[band] == chosen]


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


def _grid(dataset: Any, has_transform: bool) -> Grid:
    grid = Grid(("y", "x"), dataset.shape)
    transform = dataset.transform
    if has_transform or (dataset.crs and not dataset.gcps[0]):
        if not (np.isfinite(transform.to_gdal()).all() and transform.determinant):
            raise LocalcovError("its pixels have no size on the map: correct its geotransform")
        # Interned, so that thousands of tiles share one text.
        wkt = sys.intern(dataset.crs.to_wkt(version="WKT2_2019")) if dataset.crs else None
        geographic = wkt is not None and _is_geographic(wkt)
        return replace(grid, transform=transform, crs_wkt=wkt, geographic=geographic)
    points, crs = dataset.gcps
    gcps = tuple((p.col, p.row, p.x, p.y, p.z or 0.0) for p in points)
    return replace(grid, gcps=gcps, crs_wkt=crs.to_wkt(version="WKT2_2019") if crs else None)


@lru_cache(maxsize=64)
def _is_geographic(wkt: str) -> bool:
    return parse_crs(wkt).is_geographic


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
    access: Access
    bands: tuple[int, ...]
    decodings: tuple[Decoding, ...]
    #: For each band, whether a mask band marks its gaps.
    masked: tuple[bool, ...]
    alpha: int | None
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> NDArray[Any]:
        window = Window.from_slices(*box[-2:])
        wanted = range(len(self.bands))[box[0]] if len(box) == 3 else range(1)
        bands = [self.bands[index] for index in wanted]
        with self.access.open() as dataset:
            stored: dict[int, NDArray[Any]] = {}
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
        return values.reshape(box_shape(box))
