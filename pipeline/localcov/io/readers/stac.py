"""One asset of STAC items as a mosaic or a stack of dates, opened only when it is read."""

import json
import math
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pystac
import xarray as xr

from localcov.errors import LocalcovError, warn
from localcov.ground.coordinates import find_crs, parse_crs, transform_in_attrs
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.io.progress import opening
from localcov.io.readers.mosaic import Tile, as_tiles
from localcov.io.readers.opened import Absent, Box, Opened, Request, choose
from localcov.io.readers.stack import SENTINEL2_OFFSET_SINCE, combined
from localcov.numerics import Array
from localcov.rasters.decoding import Advice, Decoding

_RASTER = re.compile(r"tiff|jp2|netcdf|hdf|zarr|grib|\.(tif|nc|h5|vrt)\b", re.IGNORECASE)
_PREFIX = re.compile("^(eo|raster):")
#: Items this close in time are one overpass, unless they show the same ground a minute apart.
_OVERPASS, _REVISIT = np.timedelta64(30, "m"), np.timedelta64(1, "m")
_BANDS = "b01 b02 b03 b04 b05 b06 b07 b08 b8a b09 b10 b11 b12"
_NAMES = "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 cirrus swir16 swir22"
#: From each Sentinel-2 band's number to its common name, and back.
_ALIASES = dict(zip(f"{_BANDS} {_NAMES}".split(), f"{_NAMES} {_BANDS}".split(), strict=True))
#: Opens an asset's file, whatever its format.
Opener = Callable[[Location, Request], Opened]
_Named = tuple[Location, Opened]


def open_stac(given: Any, request: Request, opener: Opener) -> Opened:
    """Open the asset ``request.var`` of a STAC file at a `Location`, or of pystac's objects."""
    if isinstance(given, pystac.STACObject):
        given = given.get_items(recursive=True) if isinstance(given, pystac.Catalog) else [given]
    items = list(_read(given, set())) if isinstance(given, Location) else [(i, None) for i in given]
    if not items:
        raise LocalcovError("it holds no STAC items: save some that pystac-client finds")
    if request.var is None or not any(_find(item, request.var) for item, _ in items):
        names = list(dict.fromkeys(key for item, _ in items for key in _rasters(item)))
        request = replace(request, var=choose(names, request.var))
    with ThreadPoolExecutor(8) as pool:  # For assets that do have to be opened.
        headers = pool.map(lambda pair: _header(pair[0], pair[1], request, opener), items)
        tiles = as_tiles(opening(headers, len(items)))
    zones = pd.Series({str(t.location): _crs_name(t.grid.crs_wkt) for t in tiles})
    if len(groups := zones.groupby(zones).groups) > 1:
        choices = (f"{crs} ({len(ids)}, such as {ids[0]})" for crs, ids in groups.items())
        raise LocalcovError(f"its items lie in {' and '.join(choices)}: keep those of one CRS")
    opened = combined(_by_overpass(tiles), request.bounds)
    said = pd.Series([note for tile in tiles for note in tile.header.notes]).value_counts()
    notes = [f"{request.var}, in {n} of {len(tiles)} items: {note}." for note, n in said.items()]
    return replace(opened, notes=tuple(notes))


def _read(file: Location, seen: set[Location]) -> Iterator[tuple[pystac.Item, Location | None]]:
    """The items in or below a file, each with its own file. No other link is followed."""
    seen.add(file)
    with file.explaining_errors():
        found = json.loads(file.content())
        features = found.get("features", [found] if found.get("type") == "Feature" else [])
        yield from ((pystac.Item.from_dict(one, preserve_dict=False), file) for one in features)
        for link in found.get("links") or ():
            if link["rel"] == "next" and "features" in found:
                warn(f"{file} is one page of a search: for all its items, use pystac-client")
            elif link["rel"] in ("child", "item") and (to := _at(link["href"], file)) not in seen:
                yield from _read(to, seen)


def _at(href: str, file: Location, options: Any = None) -> Location:
    """Where a link in ``file`` leads. The options of a remote file stay with its own host."""
    url = pystac.utils.make_absolute_href(href, str(file))
    if not file.local:
        options = file.options if urlsplit(url)[:2] == urlsplit(str(file))[:2] else None
    return Location.of(url, options)


def _rasters(item: pystac.Item) -> dict[str, list[dict[str, Any]]]:
    """For each asset that is a raster, all that is said of each of its bands, by STAC 1 or 1.1."""
    found = {}
    for key, asset in item.assets.items():
        preview = {"thumbnail", "overview"} & {key, *(asset.roles or ())}
        if _RASTER.search(asset.media_type or asset.href) and not preview:
            own = asset.extra_fields
            lists = [own.get(f"{prefix}bands") or [] for prefix in ("eo:", "raster:", "")]
            found[key] = [
                {_PREFIX.sub("", k): v for told in (own, *each) for k, v in told.items()}
                for each in zip_longest([{}], *lists, fillvalue={})
            ]
    return found


def _find(item: pystac.Item, var: str) -> tuple[str, int | None] | None:
    """The asset that ``var`` means, by its key or a band's name, and which of several bands."""
    rasters, wanted = _rasters(item), var.lower()
    aliases = _ALIASES if _is_sentinel2(item) else {"nir": "nir08"}
    names: list[tuple[Any, str, int | None]] = [(key, key, None) for key in rasters]
    names += [(re.sub(r"_\d+m$", "", key), key, None) for key in sorted(rasters)]  # Finest first.
    for key, bands in sorted(rasters.items(), key=lambda pair: len(pair[1])):
        for number, band in enumerate(bands, 1):
            which = number if len(bands) > 1 else None
            names += [(band.get(kind), key, which) for kind in ("name", "common_name")]
    spellings = wanted, aliases.get(wanted, "")
    matches = [(key, n) for own in spellings for name, key, n in names if own == str(name).lower()]
    return min(matches, key=lambda match: match[1] is not None, default=None)


def _header(item: pystac.Item, file: Location | None, request: Request, opener: Opener) -> _Named:
    """An item's name for messages, and what it says of the asset."""
    shown = Location(f"item {item.id}")
    with shown.explaining_errors():
        if (found := _find(item, request.var or "")) is None:
            raise Absent(f"{shown} has no asset {request.var}: leave that item out")
        asset, bands = item.assets[found[0]], _rasters(item)[found[0]]
        href, options = asset.get_absolute_href() or asset.href, request.storage_options
        location = _at(asset.href, file, options) if file else Location.of(href, options)
        if location.local and not location.is_file() and not location.is_zarr:
            raise Absent(f"{location} does not exist: fetch it, or leave that item out")
        band = found[1] or request.band
        bands = bands[band - 1 : band] or bands[:1] if band else bands
        time = pd.to_datetime(item.datetime or item.properties["start_datetime"], utc=True)
        day = np.datetime64(time.tz_localize(None), "s")
        notes, advice = _complete_sentinel2(bands[0], found[0], item, day)
        decodings = tuple(_decoding(told).with_nodata(request.nodata) for told in bands)
        asked = Request(band, nodata=request.nodata, is_tile=True)
        grid = _grid(item.properties, bands[0])
        reader = _AssetReader(location, asked, opener, decodings, grid)
        if grid is None:
            header = _opened(reader)
        else:
            layers = {"band": np.arange(len(bands)) + 1} if len(bands) > 1 else {}
            shape, dims = (*map(len, layers.values()), *grid.shape), (*layers, *grid.dims)
            coords: Any = {name: xr.Variable(name, numbers) for name, numbers in layers.items()}
            blocks = (1,) * len(layers) + (1024, 1024)
            header = Opened(reader, dims, shape, np.dtype(float), blocks, decodings[0], coords)
    return shown, replace(
        header,
        read=reader,
        dtype=np.result_type(*(decoding.dtype for decoding in decodings)),
        decoding=decodings[0],
        coords={"time": xr.Variable((), day, {"long_name": "time"}), **header.coords},
        attrs={**header.attrs, **({"units": bands[0]["unit"]} if "unit" in bands[0] else {})},
        name=request.var,
        files=tuple(str(one) for one in (file, location) if one),
        stamp=repr((location, location.local and location.stamp, day, decodings, grid)),
        advice=(*header.advice, *advice),
        notes=notes,
        stated_grid=grid or header.stated_grid,
        is_item=True,
    )


def _decoding(band: dict[str, Any]) -> Decoding:
    stored = band.get("data_type", "")
    attrs = {"scale_factor": band.get("scale"), "add_offset": band.get("offset")}
    stored = stored if re.fullmatch(r"(u?int|float)\d+", stored) else float
    return Decoding.of(stored, attrs | {"nodata": band.get("nodata")})


def _grid(properties: dict[str, Any], asset: dict[str, Any]) -> Grid | None:
    """The grid that the projection fields give. An asset's own come before the item's."""
    told = properties | asset
    shape, crs = tuple(map(int, told.get("proj:shape") or ())), find_crs({}, asset)
    crs = crs or find_crs({}, properties)
    if len(shape) != 2 or not crs or not (transform := transform_in_attrs(told, shape)):
        return None
    return Grid.placed(shape, transform, crs)


@lru_cache(maxsize=64)
def _crs_name(wkt: str | None) -> str:
    return parse_crs(wkt).to_string() if wkt else "no CRS"


def _by_overpass(tiles: Sequence[Tile]) -> list[Tile]:
    """The tiles in order of time, each with the time at which its overpass began."""
    dated: list[Tile] = []
    start, seen = None, dict[Grid, Any]()
    for tile in sorted(tiles, key=lambda tile: tile.header.coords["time"].values.min()):
        time = (own := tile.header.coords["time"]).values.min()
        revisited = time - seen.get(tile.grid, time) >= _REVISIT
        if start is None or time - start > _OVERPASS or revisited:
            start, seen = time, {}
        seen.setdefault(tile.grid, time)
        coords = {**tile.header.coords, "time": own if own.ndim else own.copy(data=start)}
        dated.append(tile._replace(header=replace(tile.header, coords=coords)))
    return dated


@dataclass(frozen=True)
class _AssetReader:
    """Reads an asset with its item's scale and offset, or else with the file's own."""

    location: Location
    request: Request
    opener: Opener
    decodings: tuple[Decoding, ...] = field(compare=False)
    grid: Grid | None
    #: Each process opens the asset once for each time that the items are opened.
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, box: Box) -> Array:
        opened = _opened(self)
        with self.location.explaining_errors():
            values, own = opened.read(box), opened.decoding
        if own.packed and self.decodings[0].packed:  # Back to the stored values.
            values = ((values - own.offset) / own.scale).round(0 if own.step else 12)
        if len(self.decodings) == 1:
            return self.decodings[0](values)
        return np.stack([d(v) for d, v in zip(self.decodings[box[0]], values, strict=True)])


@lru_cache(maxsize=4096)
def _opened(reader: _AssetReader) -> Opened:
    opened = reader.opener(reader.location, reader.request)
    if (told := reader.grid) and (t := told.transform):
        own = opened.stated_grid or opened.grid
        same = own.shape == told.shape and math.prod(opened.shape[:-2]) == len(reader.decodings)
        if not (same and t.almost_equals(own.transform or t, abs(t.a))):
            message = f"{reader.location} has another grid or other bands than the item declares"
            raise LocalcovError(f"{message}: correct or delete its proj:shape and proj:transform")
    return opened


def _is_sentinel2(item: Any) -> bool:
    return bool(re.match("S2[A-D]_", item.id)) or "s2:processing_baseline" in item.properties


def _complete_sentinel2(
    band: dict[str, Any], key: str, item: Any, day: np.datetime64
) -> tuple[Advice, Advice]:
    """Put the right scale and offset in a STAC ``band``. Returns what was done, and any doubt."""
    reflectance = re.split("[-_]", key.lower())[0] in _ALIASES
    if _is_sentinel2(item) and key.lower().startswith("scl"):
        band.setdefault("data_type", "uint8")
    if not (_is_sentinel2(item) and reflectance) or "float" in band.get("data_type", ""):
        return (), ()
    # Counts are 10000 × reflectance, plus 1000 from processing baseline 04.00 on. Earth Search's
    # first collection has mostly taken the 1000 off, and says so in a flag, though it declares the
    # offset all the same. Its second and the Copernicus Data Space declare it rightly. The
    # Planetary Computer declares neither scale nor offset.
    told = {name.rpartition(":")[2]: value for name, value in item.properties.items()}
    named = re.search(r"_N(\d\d)\.?\d\d", f"{item.id} {item.properties}")
    baseline = told.get("processing_baseline") or (named and named[1])
    added = float(baseline) >= 4 if baseline else day >= SENTINEL2_OFFSET_SINCE
    applied = None if "jp2" in item.assets[key].href else told.get("boa_offset_applied")
    band |= {"scale": 1e-4, "nodata": 0, "data_type": "uint16"} | band
    if applied:
        band["offset"], note = 0, "the provider has already taken off the offset of 1000"
    elif "offset" in band:
        note = f"the declared offset of {band['offset']:g} is applied"
    elif added:
        band["offset"], note = -1000 * band["scale"], "the undeclared offset of 1000 is taken off"
    else:
        note = "there is no offset before baseline 04.00"
    doubtful = band.get("offset") and (applied is False or ("undeclared" in note and not baseline))
    line = "some items may have lost Sentinel-2's offset already: check for negative reflectances"
    return (f"counts become reflectance, and {note}",), (line,) * bool(doubtful)
