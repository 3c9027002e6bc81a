"""A result as a Cloud Optimized GeoTIFF, with a named band for each variable and layer.

GDAL would average angles and flags as plain numbers, so the overviews are made here. Its COG driver
then only puts the tiles in order.
"""

import ctypes
import itertools
import json
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, parse, tostring

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.windows import Window

from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.io.folder import library_errors, require_intact
from localcov.io.location import NETCDF
from localcov.io.ownership import STYLE_MARK
from localcov.io.report import printable
from localcov.io.storable import OnProgress, pieces, plain_attrs
from localcov.io.store.format_1 import upgraded
from localcov.io.store.overviews import coarser
from localcov.metadata import MapClass, Meaning, json_object, keys, read_classes
from localcov.numerics import Array

_TILE = 256
#: All overviews of a window of this side come from that window alone.
_WINDOW = 2048
_MOST_BANDS = 65535
_COMPRESSION = {"compress": "deflate", "level": 4, "predictor": "yes", "num_threads": "all_cpus"}
_COG = {"driver": "COG", "overviews": "force_use_existing", "bigtiff": "if_safer", **_COMPRESSION}

#: The name and the attributes of each band.
_Bands = list[tuple[str, dict[str, Any]]]


def write_geotiff(result: xr.Dataset, path: Path, progress: OnProgress) -> None:
    maps, grid = _maps(upgraded(result))
    bands = _bands(maps)
    dtype = np.result_type(np.float32, *(array.dtype for array in maps.data_vars.values()))
    profile = {"driver": "GTiff", "count": len(bands), "dtype": dtype, "nodata": np.nan}
    profile |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "interleave": "band"}
    profile |= {"bigtiff": "yes", "compress": "zstd", "zstd_level": 1, "sparse_ok": True}
    base = path.with_name("base.tif")
    # Libtiff would print a line for each write that fails, past GDAL's handling of errors. Its
    # function cannot be reached this way on Windows, or where GDAL has its own copy of libtiff.
    with suppress(AttributeError):
        ctypes.CDLL(rasterio.shutil.__file__).TIFFSetErrorHandler(None)
    with rasterio.Env(GDAL_CACHEMAX=64 * 2**20), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        own = {"height": grid.shape[0], "width": grid.shape[1], **_georeferencing(grid)}
        with rasterio.open(base, "w", **profile, **own) as file:
            _write_tags(file, maps, bands)
            written = _write_bands(file, maps, progress)
        with library_errors():
            written += _write_overviews(base, bands, profile)
            side = 512 if len(bands) <= 16 else 256 if len(bands) <= 128 else 128
            rasterio.shutil.copy(base, path, blocksize=side, **_COG)
            _read_back(path, written, placed=bool(grid.transform and grid.crs_wkt))
    classes = {number: read_classes(attrs) for number, (_, attrs) in enumerate(bands, 1)}
    if legends := {number: found for number, found in classes.items() if found}:
        _write_legend(path, legends)


def _read_back(path: Path, checksum: int, placed: bool) -> None:
    """Check the tags, and that all bands and overviews add up to ``checksum``."""
    with rasterio.open(path) as file:
        require_intact(file.descriptions[-1] and (file.crs or not placed))
        levels = [None, *range(len(file.overviews(1)))]
    total = 0
    for level in levels:
        with rasterio.open(path, overview_level=level) as file:
            total += sum(_checksum(file.read(window=tile)) for _, tile in file.block_windows(1))
    require_intact(total == checksum)


def _checksum(values: Array) -> int:
    """A sum of bits, which adds up over windows of any shape. A lost tile would read as NaN."""
    return int(np.where(np.isnan(values), np.nan, values).ravel().view("u4").sum(dtype="u8"))


def _maps(result: xr.Dataset) -> tuple[xr.Dataset, Grid]:
    """The variables that are maps, with rows and columns last."""
    arrays = [a for a in result.data_vars.values() if a.ndim >= 2 and a.dtype.kind in "biuf"]
    if not arrays:
        raise LocalcovError("the result is not a map, so GeoTIFF cannot hold it: export to .nc")
    grid = Grid.of(arrays[0])
    maps = result[[array.name for array in arrays if set(grid.dims) <= set(array.dims)]]
    if any(array.dims[-2:] != grid.dims for array in maps.data_vars.values()):
        maps = maps.transpose(..., *grid.dims)
    from_netcdf = str(result.attrs.get(keys.INPUT)).lower().endswith(NETCDF)
    if from_netcdf and grid.transform and not grid.rotated and grid.transform.e > 0:
        # GDAL shows that input north-up, and many tools refuse a GeoTIFF that is not.
        maps = maps.isel({grid.dims[0]: slice(None, None, -1)})
        grid = grid.moved((grid.shape[0] - 1, -1, 0, 1))
    maps.encoding = result.encoding
    count = sum(math.prod(array.shape[:-2]) for array in maps.data_vars.values())
    if count > _MOST_BANDS:
        raise LocalcovError(f"GeoTIFF cannot hold {count:,} bands: export to .nc")
    if left_out := [str(name) for name in result.data_vars if name not in maps]:
        warn(f"{', '.join(left_out)} left out of the GeoTIFF, as not maps: .nc keeps all")
    if (grid.caveat or grid.curved) and grid.transform is None and not grid.gcps:
        warn("GeoTIFF cannot place an uneven or curvilinear grid: .nc keeps its coordinates")
    return maps, grid


def _bands(maps: xr.Dataset) -> _Bands:
    """They hold the variables in order, each with its last dimension changing fastest."""
    bands = []
    for name, array in maps.data_vars.items():
        attrs = plain_attrs(array.attrs) | {keys.VARIABLE: str(name)}
        attrs = {key: attrs[key] for key in attrs if key not in ("grid_mapping", "coordinates")}
        layers = list(itertools.product(*(_labels(array[dim]) for dim in array.dims[:-2])))
        for layer in layers if len(layers) > 1 else [()]:
            bands.append((" ".join((str(name), *layer)), attrs))
    return bands


def _labels(coordinate: xr.DataArray) -> list[str]:
    """A name for each layer along a coordinate, such as ``band=3`` or ``band=3 (red)``."""
    names = json_object(coordinate.attrs.get(keys.NAMES))
    texts = map(label_text, coordinate.values)
    return [f"{coordinate.name}={t}" + (f" ({names[t]})" if t in names else "") for t in texts]


def label_text(value: Any) -> str:
    """A layer's coordinate as it stands in a band's name."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:g}" if isinstance(value, np.floating) else str(value)


def _layers_tag(maps: xr.Dataset) -> str:
    """As JSON, each variable's sizes but for rows and columns, and the coordinates along those."""
    sizes = {str(name): {str(d): a.sizes[d] for d in a.dims[:-2]} for name, a in maps.items()}
    dims, coords = {dim for own in sizes.values() for dim in own}, {}
    for name, labels in maps.coords.items():
        if not {*labels.dims} <= dims or {"crs_wkt", "GeoTransform"} & {*labels.attrs}:
            continue
        values, kind = labels.values, labels.values.dtype.kind
        if kind not in "biufm":
            values = np.reshape([label_text(value) for value in values.flat], values.shape)
        coords[str(name)] = {
            "dims": list(map(str, labels.dims)),
            "values": (values.astype(np.int64) if kind == "m" else values).tolist(),
            "dtype": str(labels.values.dtype) if kind in "biufmM" else "str",
            "attrs": {k: v for k, v in plain_attrs(labels.attrs).items() if isinstance(v, str)},
        }
    return json.dumps({"sizes": sizes, "coords": coords})


def _georeferencing(grid: Grid) -> dict[str, Any]:
    if grid.transform is None and grid.gcps:
        points = [GroundControlPoint(row, column, *xyz) for column, row, *xyz in grid.gcps]
        return {"gcps": points, "crs": grid.crs_wkt or rasterio.CRS()}
    return {"transform": grid.transform, "crs": grid.crs_wkt} if grid.transform else {}


def _write_tags(file: Any, maps: xr.Dataset, bands: _Bands) -> None:
    def tags(attrs: dict[str, Any]) -> dict[str, str]:
        texts = {key: " ".join(map(str, np.ravel(value))) for key, value in attrs.items()}
        return {key: text for key, text in texts.items() if key not in ("bidx", "ns")}

    file.update_tags(**tags(plain_attrs(maps.attrs) | {keys.LAYERS: _layers_tag(maps)}))
    for index, (name, attrs) in enumerate(bands, 1):
        file.set_band_description(index, name)
        file.set_band_unit(index, str(attrs.get("units", "")))
        file.update_tags(index, **tags(attrs))


def _write_bands(file: Any, maps: xr.Dataset, progress: OnProgress) -> int:
    """Write the bands, and return their `_checksum`."""
    counts = (math.prod(array.shape[:-2]) for array in maps.data_vars.values())
    firsts, total = dict(zip(maps, itertools.accumulate(counts, initial=1), strict=False)), 0
    for name, box, values in pieces(maps, progress):
        shape = maps[name].shape[:-2]
        numbers = firsts[name] + np.arange(math.prod(shape)).reshape(shape)[box[:-2]]
        values = values.astype(file.dtypes[0], copy=False).reshape(-1, *values.shape[-2:])
        file.write(values, np.ravel(numbers).tolist(), window=Window.from_slices(*box[-2:]))
        total += sum(map(_checksum, values))
    return total


def _write_overviews(base: Path, bands: _Bands, profile: dict[str, Any]) -> int:
    """Write each level as the ``.ovr`` file of the one before, and return their `_checksum`."""
    with ExitStack() as stack:
        source = stack.enter_context(rasterio.open(base))
        levels: dict[int, Any] = {}
        factor, total = 1, 0
        while max(source.shape) / factor > _TILE and factor < _WINDOW:
            factor *= 2
            height, width = (math.ceil(size / factor) for size in source.shape)
            # A compressed tile takes new room each time that a part of it is written.
            own = profile | ({"compress": "none"} if _WINDOW // factor < _TILE else {})
            name = f"{base}{'.ovr' * (len(levels) + 1)}"
            level = rasterio.open(name, "w", height=height, width=width, **own)
            levels[factor] = stack.enter_context(level)
        corners = (range(0, size, _WINDOW) for size in source.shape)
        for index, top, left in itertools.product(source.indexes if levels else (), *corners):
            values = source.read(index, window=Window(left, top, _WINDOW, _WINDOW))
            copies = coarser(values, Meaning.read(bands[index - 1][1]).kind, 2)
            for (factor, level), coarse in zip(levels.items(), copies, strict=False):
                window = Window(left // factor, top // factor, *coarse.shape[::-1])
                level.write(coarse.astype(values.dtype), index, window=window)
                total += _checksum(coarse.astype(values.dtype))
    return total


def _write_legend(path: Path, bands: Mapping[int, Sequence[MapClass]]) -> None:
    """Beside ``path``, a colour table for each of ``bands``, and a style that shows the first."""
    # GDAL and QGIS read these. TIFF's own colour table is only for a file of one band of integers.
    sidecar = Path(f"{path}.aux.xml")  # GDAL may have put a CRS there.
    dataset = parse(sidecar).getroot() if sidecar.exists() else Element("PAMDataset")
    for number, classes in bands.items():
        band = SubElement(dataset, "PAMRasterBand", band=str(number))
        SubElement(band, "ColorInterp").text = "Palette"
        names, table = SubElement(band, "CategoryNames"), SubElement(band, "ColorTable")
        by_value = {each.value: each for each in classes}
        for found in map(by_value.get, range(max(by_value) + 1)):
            SubElement(names, "Category").text = printable(found.name) if found else ""
            channels = bytes.fromhex(f"{found.colour[1:]}ff") if found else bytes(4)
            SubElement(table, "Entry", {f"c{i}": str(c) for i, c in enumerate(channels, 1)})
    ElementTree(dataset).write(sidecar, "utf-8")
    require_intact(len(parse(sidecar).getroot()) == len(dataset))

    # With no style, QGIS takes three bands for red, green and blue.
    number, classes = next(iter(bands.items()))
    style = Element("qgis", version="3.22")
    pipe = SubElement(style, "pipe")
    shown = SubElement(pipe, "rasterrenderer", type="paletted", band=str(number))
    palette = SubElement(shown, "colorPalette")
    for value, name, colour, _ in classes:
        SubElement(palette, "paletteEntry", value=str(value), label=printable(name), color=colour)
    Path(f"{path}.qml").write_bytes(text := STYLE_MARK + tostring(style))
    require_intact(Path(f"{path}.qml").read_bytes() == text)
