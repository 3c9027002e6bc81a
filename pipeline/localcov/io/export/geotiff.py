"""A result as a Cloud Optimized GeoTIFF, with a named band for each variable and layer.

GDAL would average angles and flags as plain numbers, so the overviews are made here. Its COG driver
then only puts the tiles in order.
"""

import ctypes
import itertools
import json
import math
import re
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from numpy.typing import NDArray
from rasterio.control import GroundControlPoint
from rasterio.windows import Window

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.io.drafts import require_intact
from localcov.io.export.legend import write_legend
from localcov.io.export.pieces import OnProgress, pieces, plain_attrs
from localcov.io.store.format_1 import upgraded
from localcov.io.store.overviews import coarser
from localcov.metadata import keys
from localcov.metadata.classes import read_classes
from localcov.metadata.description import Meaning

_TILE = 256
#: All overviews of a window of this side come from that window alone.
_WINDOW = 2048
_MOST_BANDS = 65535


@dataclass(frozen=True)
class _Band:
    variable: Hashable
    name: str
    attrs: dict[str, Any]


def write_geotiff(result: xr.Dataset, path: Path, progress: OnProgress = None) -> None:
    maps, grid = _maps(upgraded(result))
    bands = [band for name in maps.data_vars for band in _bands(maps[name])]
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
        height, width = grid.shape
        with rasterio.open(
            base, "w", height=height, width=width, **profile, **_georeferencing(grid)
        ) as file:
            _write_tags(file, maps, bands)
            written = _write_bands(file, maps, bands, progress)
        with _gdal_errors():
            written += _write_overviews(base, bands, profile)
            rasterio.shutil.copy(
                base,
                path,
                driver="COG",
                compress="deflate",
                level=4,
                predictor="yes",
                blocksize=512 if len(bands) <= 16 else 256 if len(bands) <= 128 else 128,
                overviews="force_use_existing",
                bigtiff="if_safer",
                num_threads="all_cpus",
            )
            require_intact(_checksum_of_file(path) == written)
            with rasterio.open(path) as file:
                require_intact(file.descriptions[-1])
                require_intact(file.crs or not (grid.transform and grid.crs_wkt))
    if legends := {
        i: found for i, band in enumerate(bands, 1) if (found := read_classes(band.attrs))
    }:
        write_legend(path, legends)


def _checksum(values: NDArray[Any]) -> int:
    """A sum of bits, which adds up over windows of any shape. A lost tile would read as NaN."""
    return int(np.where(np.isnan(values), np.nan, values).ravel().view("u4").sum(dtype="u8"))


def _checksum_of_file(path: Path) -> int:
    """`_checksum` of all bands and overviews."""
    with rasterio.open(path) as file:
        levels = [None, *range(len(file.overviews(1)))]
    total = 0
    for level in levels:
        with rasterio.open(path, overview_level=level) as file:
            total += sum(_checksum(file.read(window=tile)) for _, tile in file.block_windows(1))
    return total


@contextmanager
def _gdal_errors() -> Iterator[None]:
    """Raise GDAL's errors, as from a full disk, as OSError. They have no public class."""
    try:
        yield
    except SystemError:
        raise OSError("GDAL stopped, and gave no reason") from None
    except Exception as error:
        if not type(error).__module__.startswith("rasterio"):
            raise
        raise OSError(str(error)) from error


def _maps(result: xr.Dataset) -> tuple[xr.Dataset, Grid]:
    """The variables that are maps, with rows and columns last."""
    arrays = [a for a in result.data_vars.values() if a.ndim >= 2 and a.dtype.kind in "biuf"]
    if not arrays:
        raise LocalcovError("the result is not a map, so GeoTIFF cannot hold it: export to .nc")
    grid = Grid.of(arrays[0])
    maps = result[[array.name for array in arrays if set(grid.dims) <= set(array.dims)]]
    if any(array.dims[-2:] != grid.dims for array in maps.data_vars.values()):
        maps = maps.transpose(..., *grid.dims)
    from_netcdf = str(result.attrs.get(keys.INPUT)).lower().endswith((".nc", ".nc4"))
    if from_netcdf and grid.transform and not grid.rotated and grid.transform.e > 0:
        # GDAL shows that input north-up, and many tools refuse a GeoTIFF that is not.
        maps = maps.isel({grid.dims[0]: slice(None, None, -1)})
        grid = grid.moved((grid.shape[0] - 1, -1, 0, 1))
    maps.encoding = result.encoding
    count = sum(math.prod(array.shape[:-2]) for array in maps.data_vars.values())
    if count > _MOST_BANDS:
        raise LocalcovError(f"GeoTIFF cannot hold {count:,} bands: export to .nc")
    if left_out := [str(name) for name in result.data_vars if name not in maps]:
        _warn(f"{', '.join(left_out)} left out of the GeoTIFF, as not maps: .nc keeps all")
    if (grid.caveat or grid.curved) and grid.transform is None and not grid.gcps:
        _warn("GeoTIFF cannot place an uneven or curvilinear grid: .nc keeps its coordinates")
    return maps, grid


def _warn(line: str) -> None:
    warnings.warn(line, LocalcovWarning, stacklevel=5)


def _bands(array: xr.DataArray) -> Iterator[_Band]:
    labels = [_labels(array[dim]) for dim in array.dims[:-2]]
    attrs = plain_attrs(array.attrs)
    attrs = {
        key: value for key, value in attrs.items() if key not in ("grid_mapping", "coordinates")
    }
    single = math.prod(array.shape[:-2]) == 1
    for layer in itertools.product(*labels):
        name = str(array.name) if single else " ".join((str(array.name), *layer))
        yield _Band(array.name, name, attrs | {keys.VARIABLE: str(array.name)})


def _labels(coordinate: xr.DataArray) -> list[str]:
    """A name for each layer along a coordinate, such as ``band=3`` or ``band=3 (red)``."""
    try:
        names = dict(json.loads(coordinate.attrs[keys.NAMES]))
    except (KeyError, TypeError, ValueError):
        names = {}
    texts = map(label_text, coordinate.values)
    return [f"{coordinate.name}={t}" + (f" ({names[t]})" if t in names else "") for t in texts]


def _georeferencing(grid: Grid) -> dict[str, Any]:
    if grid.transform is not None:
        return {"transform": grid.transform, "crs": grid.crs_wkt}
    if grid.gcps:
        points = [GroundControlPoint(row, column, *xyz) for column, row, *xyz in grid.gcps]
        return {"gcps": points, "crs": grid.crs_wkt or rasterio.CRS()}
    return {}


def _write_tags(file: Any, maps: xr.Dataset, bands: list[_Band]) -> None:
    def tags(attrs: dict[str, Any]) -> dict[str, str]:
        texts = {key: " ".join(map(str, np.ravel(value))) for key, value in attrs.items()}
        return {key: text for key, text in texts.items() if key not in ("bidx", "ns")}

    file.update_tags(**tags(plain_attrs(maps.attrs) | {keys.LAYERS: Layers.of(maps).to_json()}))
    for index, band in enumerate(bands, 1):
        file.set_band_description(index, band.name)
        file.set_band_unit(index, str(band.attrs.get("units", "")))
        file.update_tags(index, **tags(band.attrs))


def _write_bands(file: Any, maps: xr.Dataset, bands: list[_Band], progress: OnProgress) -> int:
    """Write the bands, and return their `_checksum`."""
    names, total = [band.variable for band in bands], 0
    for name, box, values in pieces(maps, progress):
        shape = maps[name].shape[:-2]
        numbers = names.index(name) + 1 + np.arange(math.prod(shape)).reshape(shape)[box[:-2]]
        values = values.astype(file.dtypes[0], copy=False).reshape(-1, *values.shape[-2:])
        file.write(values, np.ravel(numbers).tolist(), window=Window.from_slices(*box[-2:]))
        total += sum(map(_checksum, values))
    return total


def _write_overviews(base: Path, bands: list[_Band], profile: dict[str, Any]) -> int:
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
            copies = coarser(values, Meaning.read(bands[index - 1].attrs).kind, 2)
            for (factor, level), coarse in zip(levels.items(), copies, strict=False):
                window = Window(left // factor, top // factor, *coarse.shape[::-1])
                level.write(coarse.astype(values.dtype), index, window=window)
                total += _checksum(coarse.astype(values.dtype))
    return total


class Layers(NamedTuple):
    """Which variable and layer each band of a GeoTIFF holds.

    The bands hold the variables in order, each with its last dimension changing fastest.
    """

    #: For each variable, the sizes of its dimensions other than rows and columns.
    sizes: dict[str, dict[str, int]]
    #: The coordinates along those, and those of a layer that was picked out.
    coords: dict[str, xr.Variable]

    @classmethod
    def of(cls, maps: xr.Dataset) -> "Layers":
        """The layers of ``maps``, which have their rows and columns last."""
        sizes = {
            str(name): {str(dim): array.sizes[dim] for dim in array.dims[:-2]}
            for name, array in maps.data_vars.items()
        }
        dims = {dim for own in sizes.values() for dim in own}
        coords = {
            str(name): found.variable
            for name, found in maps.coords.items()
            if {*found.dims} <= dims and not {"crs_wkt", "GeoTransform"} & {*found.attrs}
        }
        return cls(sizes, coords)

    def to_json(self) -> str:
        coords = {name: _as_json(found) for name, found in self.coords.items()}
        return json.dumps({"sizes": self.sizes, "coords": coords})

    @classmethod
    def from_json(cls, text: str) -> "Layers":
        found = json.loads(text)
        coords = {
            name: xr.Variable(c["dims"], np.array(c["values"], c["dtype"]), c["attrs"])
            for name, c in found["coords"].items()
        }
        return cls(found["sizes"], coords)

    @classmethod
    def from_names(cls, names: Sequence[str]) -> "Layers":
        """The layers as the bands' names tell them, such as ``alpha time=1999-07-31``."""
        labels: dict[str, dict[str, dict[str, None]]] = {}
        for name in names:
            variable, *parts = re.split(r" (\w+)=", name)
            own = labels.setdefault(variable, {})
            for dim, label in zip(parts[::2], parts[1::2], strict=True):
                own.setdefault(dim, {})[label] = None
        sizes = {name: {d: len(along) for d, along in own.items()} for name, own in labels.items()}
        coords = {d: xr.Variable(d, list(along)) for o in labels.values() for d, along in o.items()}
        return cls(sizes, coords)


def label_text(value: Any) -> str:
    """A layer's coordinate as it stands in a band's name."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:g}" if isinstance(value, np.floating) else str(value)


def _as_json(coordinate: xr.Variable) -> dict[str, Any]:
    values = coordinate.values
    if values.dtype.kind in "biuf":
        plain = values
    elif values.dtype.kind == "m":
        plain = values.astype(np.int64)
    else:
        plain = np.array([label_text(value) for value in values.flat]).reshape(values.shape)
    return {
        "dims": list(map(str, coordinate.dims)),
        "values": plain.tolist(),
        "dtype": str(values.dtype) if values.dtype.kind in "biufmM" else "str",
        "attrs": {k: v for k, v in plain_attrs(coordinate.attrs).items() if isinstance(v, str)},
    }
