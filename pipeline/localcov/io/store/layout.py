"""How a result is laid out in a store: its arrays, chunks, overviews and Zarr metadata."""

import copy
import json
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from localcov import metadata
from localcov.errors import LocalcovError
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.io.folder import Folder
from localcov.io.store import overviews
from localcov.io.store.chunks import CODEC, CODEC_2, Nodes, StoredArray
from localcov.io.store.stored import FORMAT, INPUT, OVERVIEWS, ROOT, ROOT_2
from localcov.metadata import NO_DATA, NOT_COMPUTED, Description, Kind, Meaning, keys
from localcov.numerics import Array
from localcov.rasters import dask_arrays as da
from localcov.rasters.tiling import stacked, stretched

#: Values in a stored chunk, where the tiles allow it.
CHUNK_VALUES = 1024**2
#: The side of a chunk in the overview levels that are built after all tiles.
_DEFERRED_CHUNK = 256


@dataclass(frozen=True)
class Tiles:
    """The units of work: ``thickness`` layers thick, and ``size`` cells long on each spatial axis.

    A tile holds whole chunks of every array, so no two tasks ever write one file.
    """

    layer_dims: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]
    layers: tuple[int, ...]
    shape: tuple[int, ...]
    size: tuple[int, ...]
    thickness: tuple[int, ...] = ()

    @property
    def counts(self) -> tuple[int, ...]:
        pairs = zip((*self.layers, *self.shape), (*self.thickness, *self.size), strict=True)
        return tuple(-(-n // s) for n, s in pairs)

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def corner(self, index: Sequence[int]) -> tuple[int, ...]:
        """A tile's first cell along the spatial axes."""
        return tuple(i * s for i, s in zip(index[len(self.layers) :], self.size, strict=True))

    def origin(self, index: Sequence[int], ndim: int, factor: int = 1) -> tuple[int, ...]:
        """A tile's first cell in an array of ``ndim`` dimensions, at an overview level."""
        extra = (0,) * (ndim - len(index))
        layers = (i * thick for i, thick in zip(index, self.thickness, strict=False))
        return (*layers, *extra, *(c // factor for c in self.corner(index)))

    def covers(self, variable: xr.Variable) -> bool:
        """Whether ``variable`` is a map: one that is written tile by tile."""
        return {*self.layer_dims, *self.dims} <= {*variable.dims} and variable.dtype.kind in "biuf"


@dataclass(frozen=True)
class Layout:
    """The arrays of a store, by overview factor (1 is the result itself) and name."""

    tiles: Tiles
    levels: Mapping[int, Mapping[str, StoredArray]]
    #: The overview levels that are written with each tile. The others are `deferred`.
    per_tile: tuple[int, ...]
    description: Description
    #: The grid of the first map, if that is one of classes, whose areas are then summed.
    class_grid: Grid | None = None

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        tiles: Tiles,
        keep_bits: Mapping[str, int | None],
        *,
        with_overviews: bool,
        with_input: bool,
    ) -> Self:
        """Lay ``result`` out. ``with_input`` adds the input raster to the overviews."""
        maps = {}
        for name, data in result.data_vars.items():
            if not isinstance(name, str) or "/" in name or name[:1] in "." or name == OVERVIEWS:
                raise LocalcovError(f"a store cannot hold a variable called {name!r}: rename it")
            if tiles.covers(data.variable):
                maps[name] = _map_array(name, data.variable, tiles, keep_bits.get(name))
        flat = {name: a for name, a in maps.items() if len(a.shape) == len(tiles.counts)}
        wanted = with_overviews and flat and len(tiles.dims) == 2
        factors = overviews.factors_for(tiles.shape) if wanted else ()
        per_tile = tuple(factor for factor in factors if _fits_in_tiles(factor, tiles))
        if with_input and per_tile:
            model = next(iter(flat.values()))
            flat[INPUT] = StoredArray(INPUT, model.shape, model.chunks, np.dtype("<f4"), np.nan)
        levels = {1: maps}
        for factor in factors:
            shape = [math.ceil(size / factor) for size in tiles.shape]
            sides = [math.ceil(side / factor) for side in tiles.size]
            if factor not in per_tile:
                sides = stretched(shape, _DEFERRED_CHUNK if math.prod(tiles.thickness) < 8 else 64)
            whole, chunks = (*tiles.layers, *shape), (*tiles.thickness, *map(min, sides, shape))
            levels[factor] = {
                name: replace(a, path=f"{OVERVIEWS}/{factor}/{name}", shape=whole, chunks=chunks)
                for name, a in flat.items()
            }
        first = next(iter(result.data_vars.values()))
        grid = Grid.of(first) if metadata.read_classes(first.attrs) and first.ndim > 1 else None
        return cls(tiles, levels, per_tile, Description.read(result.attrs), grid)

    @property
    def deferred(self) -> tuple[int, ...]:
        """The overview levels that are built after all tiles, each from the level before."""
        return tuple(factor for factor in self.levels if factor > 1 and factor not in self.per_tile)

    @property
    def needed(self) -> list[str]:
        """The names of the variables that must be computed for each tile."""
        return list({name: None for level in self.levels.values() for name in level})

    @property
    def flags(self) -> str | None:
        """The name of the map that says why values are missing or doubtful."""
        flags = (name for name, a in self.levels[1].items() if a.meaning.kind is Kind.FLAGS)
        return next((name for name in flags if self.levels[1][name].fill == NO_DATA.mask), None)

    def encode(self, index: Sequence[int], name: str, values: Array) -> dict[str, bytes]:
        """The files that one variable of one tile gives, its overviews included."""
        files: dict[str, bytes] = {}
        for factor in (1, *self.per_tile):
            if (array := self.levels[factor].get(name)) is None:
                continue
            if array.is_blank(values):
                break
            if factor > 1:
                cells = math.prod((*self.tiles.layers, *self.tiles.shape))
                values = overviews.coarsen(values, array.meaning.kind, cells)
            files |= array.encode(self.tiles.origin(index, values.ndim, factor), values)
        return files

    def first(self, factor: int = 1) -> StoredArray:
        """The first array of a level. Those of an overview all have its shape and chunks."""
        return next(iter(self.levels[factor].values()))

    def build_deferred(self, folder: Folder, factor: int, index: Sequence[int]) -> dict[str, bytes]:
        """The files for one chunk of a deferred level, made from the level before it."""
        files: dict[str, bytes] = {}
        scales = (*(1 for _ in self.tiles.layers), overviews.STEP, overviews.STEP)
        for name, array in self.levels[factor].items():
            finer = self.levels[factor // overviews.STEP][name]
            origin = np.multiply(index, array.chunks)
            start = origin * scales
            stop = np.minimum((origin + array.chunks) * scales, finer.shape)
            values = overviews.coarsen(finer.read(folder, start, stop - start), array.meaning.kind)
            files |= array.encode(origin, values)
        return files


def _map_array(name: str, variable: xr.Variable, tiles: Tiles, bits: int | None) -> StoredArray:
    """How to store a variable whose dimensions are layers, extra ones and spatial ones."""
    extra = variable.shape[len(tiles.layers) : -len(tiles.dims)]
    room = CHUNK_VALUES / math.prod(extra)
    longest = stretched(tiles.size, max(1, round(room ** (1 / len(tiles.dims)))))
    sides = list(map(_chunk_length, tiles.size, tiles.shape, longest))
    thickest = stacked(tiles.thickness, room / math.prod(sides))
    dtype, attrs = variable.dtype.newbyteorder("<"), variable.attrs
    fill = np.nan if dtype.kind == "f" else None
    # The flags of a raster result are known by their bit for "not computed".
    meanings = (flag.meaning for flag in metadata.read_flags(attrs)) if dtype.kind == "u" else ()
    if NOT_COMPUTED.meaning in meanings:
        fill = NO_DATA.mask
    chunks = (*map(_chunk_length, tiles.thickness, tiles.layers, thickest), *extra, *sides)
    return StoredArray(name, variable.shape, chunks, dtype, fill, bits, Meaning.read(attrs))


def _chunk_length(tile: int, size: int, longest: int) -> int:
    """The chunk length: near ``longest``, and such that no chunk lies in two tiles."""
    if tile >= size:
        return math.ceil(size / math.ceil(size / longest))
    fitting = next(n for n in range(min(tile, longest), 0, -1) if tile % n == 0)
    return fitting if 4 * fitting >= longest else tile


def _fits_in_tiles(factor: int, tiles: Tiles) -> bool:
    """Whether a level can be written with the tiles: each gives whole chunks, and not tiny ones."""
    return all(
        tile >= size or (tile % factor == 0 and (factor == overviews.STEP or tile >= 64 * factor))
        for tile, size in zip(tiles.size, tiles.shape, strict=True)
    )


class StoreMetadata:
    """The metadata and coordinate files of a store, as its run begins and as it ends."""

    def __init__(self, result: xr.Dataset, layout: Layout) -> None:
        self.layout, self._coords = layout, result.coords.variables
        #: Coordinates as large as a map, as on a curvilinear grid, which are written in pieces.
        self._large = {
            str(name): _map_array(str(name), c, Tiles((), c.dims, (), c.shape, c.shape), None)
            for name, c in self._coords.items()
            if c.ndim > 1 and c.dtype.kind == "f"
        }
        buffers: dict[str, Any] = {}
        store = MemoryStore(buffers)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="zarr")
            _write_group(store, None, result, {**layout.levels[1], **self._large})
            for factor in list(layout.levels)[1:]:
                group = _overview_group(result, layout, factor)
                _write_group(store, f"{OVERVIEWS}/{factor}", group, layout.levels[factor])
            zarr.consolidate_metadata(store)
        self.files = {key: buffer.to_bytes() for key, buffer in buffers.items()}
        self.root = json.loads(self.files.pop(ROOT))
        self.root["attributes"][keys.FORMAT] = FORMAT
        #: The metadata of a finished store's arrays and groups.
        self.nodes: Nodes = self.root["consolidated_metadata"]["metadata"]
        arrays = (pair for level in layout.levels.values() for pair in level.items())
        self._flags = [array.path for name, array in arrays if name == layout.flags]

    def contents(self) -> Iterator[dict[str, bytes]]:
        """Batches of all files but the root's, as they are in a finished store."""
        yield self.files
        for name, array in self._large.items():
            for index in np.ndindex(*array.counts):
                origin = np.multiply(index, array.chunks)
                box = tuple(map(slice, origin, origin + array.chunks))
                yield array.encode(origin, self._coords[name][box].values)

    def first_files(self) -> Iterator[dict[str, bytes]]:
        """Batches of files for a new store, in which an absent chunk reads as "not computed"."""
        root = self._root(self.layout.per_tile, {keys.COMPLETE: 0})
        nodes = root["consolidated_metadata"]["metadata"]
        for path in self._flags:
            nodes[path]["fill_value"] = NOT_COMPUTED.mask
        contents = self.contents()
        yield next(contents) | {f"{path}/{ROOT}": _json(nodes[path]) for path in self._flags}
        yield from contents
        yield {ROOT: _json(root)}  # It comes last, since it tells readers the store's state.

    def last_files(self, attrs: Mapping[str, Any]) -> Iterator[dict[str, bytes]]:
        """Batches that add ``attrs`` and mark a store complete, so an absent chunk is "no data"."""
        factors = (*self.layout.per_tile, *self.layout.deferred)
        root = self._root(factors, {**attrs, keys.COMPLETE: 1})
        files = {f"{path}/{ROOT}": self.files[f"{path}/{ROOT}"] for path in self._flags}
        yield files | {ROOT_2: _json(as_version_2(root["attributes"], self.nodes))}
        yield {ROOT: _json(root)}

    def _root(self, factors: tuple[int, ...], attrs: Mapping[str, Any]) -> dict[str, Any]:
        root: dict[str, Any] = copy.deepcopy(self.root)
        root["attributes"] |= {**attrs, **({keys.OVERVIEWS: factors} if factors else {})}
        return root


def as_version_2(root_attrs: Mapping[str, Any], nodes: Nodes) -> dict[str, Any]:
    """The same chunks described as Zarr 2, which is all that many builds of GDAL can read."""
    found = {".zgroup": {"zarr_format": 2}, ".zattrs": root_attrs}
    for name, node in nodes.items():
        numeric = str(node.get("data_type")).startswith(("int", "uint", "float", "bool"))
        if "/" in name or not node.get("shape") or not numeric:
            continue
        attrs = {k: v for k, v in node["attributes"].items() if k != "_FillValue"}
        mapping = nodes.get(attrs.pop("grid_mapping", None), {}).get("attributes", {})
        if "crs_wkt" in mapping:
            attrs["_CRS"] = {"wkt": mapping["crs_wkt"]}
        attrs.pop("coordinates", None)
        blank = node["fill_value"] in ("NaN", NO_DATA.mask)
        found[f"{name}/.zattrs"] = {**attrs, "_ARRAY_DIMENSIONS": node["dimension_names"]}
        found[f"{name}/.zarray"] = {
            "zarr_format": 2,
            "shape": node["shape"],
            "chunks": node["chunk_grid"]["configuration"]["chunk_shape"],
            "dtype": np.dtype(node["data_type"]).newbyteorder("<").str,
            "fill_value": node["fill_value"] if blank else None,
            "order": "C",
            "filters": None,
            "dimension_separator": "/",
            "compressor": CODEC_2,
        }
    return {"zarr_consolidated_format": 1, "metadata": found}


def _json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def _write_group(
    store: MemoryStore, group: str | None, dataset: xr.Dataset, arrays: Mapping[str, StoredArray]
) -> None:
    """Write one group, with fresh encodings, but not the values of ``arrays``."""
    variables, encodings = {}, {}
    for name, variable in dataset.variables.items():
        attrs = {key: value for key, value in variable.attrs.items() if key != "coordinates"}
        encoding: dict[str, Any] = {"compressors": [BloscCodec(**CODEC)]}
        encoding["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
        if array := arrays.get(str(name)):
            data = da.empty(array.shape, dtype=array.dtype, chunks=-1)
            # Readers take the fill value for missing, so for integers it is not 0.
            unused = np.iinfo(array.dtype).max if array.dtype.kind in "iu" else False
            fill = unused if array.fill is None else array.fill
            encoding |= {"chunks": array.chunks, "fill_value": fill}
            mapping = variable.encoding.get("grid_mapping", attrs.get("grid_mapping", GRID_MAPPING))
            if name in dataset.data_vars and mapping in dataset.variables:
                attrs["grid_mapping"] = str(mapping)
        else:
            data = variable.values.astype(object) if variable.dtype.kind == "U" else variable.values
            encoding["chunks"] = tuple(max(size, 1) for size in variable.shape)
            if name in dataset.coords and "_FillValue" not in attrs:
                encoding["_FillValue"] = None
        variables[name], encodings[name] = xr.Variable(variable.dims, data, attrs), encoding
    coords = {name: variables.pop(name) for name in dataset.coords}
    options: dict[str, Any] = {"zarr_format": 3, "consolidated": False, "write_empty_chunks": True}
    options |= {"compute": False, "safe_chunks": False}  # The lazy values are never written.
    try:
        encoded = xr.Dataset(variables, coords, dataset.attrs)
        encoded.to_zarr(store, group=group, mode="w", encoding=encodings, **options)
    except NotImplementedError as error:
        # With query planning on, dask cannot store. By now xarray has written all but ``arrays``.
        if "store is not implemented" not in str(error):
            raise
    except (TypeError, ValueError) as error:
        raise LocalcovError(f"the result cannot be stored as Zarr: {error}") from error


def _overview_group(result: xr.Dataset, layout: Layout, factor: int) -> xr.Dataset:
    """One overview level as a Dataset with its coordinates, and with empty variables."""
    tiles, level = layout.tiles, layout.levels[factor]
    # `xarray.open_datatree` wants a dimension to have one length in a group and all its children.
    renamed = tuple(f"{dim}_{factor}" for dim in tiles.dims)
    shape = layout.first(factor).shape[-2:]
    coords: dict[Hashable, Any] = {
        name: coordinate.variable
        for name, coordinate in result.coords.items()
        if {*coordinate.dims} <= {*tiles.layer_dims} and "GeoTransform" not in coordinate.attrs
    }
    for dim, name, size in zip(tiles.dims, renamed, shape, strict=True):
        centres = np.arange(size) * factor + (factor - 1) / 2
        attrs = {"long_name": f"cell index along {dim}", "units": "pixel"}
        if dim in result.coords and result[dim].dtype.kind in "iuf":
            values, attrs = result[dim].values.astype(float), result[dim].attrs
            centres = values[0] + centres * (values[-1] - values[0]) / max(len(values) - 1, 1)
        coords[name] = xr.Variable((name,), centres, attrs)
    try:
        grid = Grid.of(result[next(iter(level))])
        mapping = grid.sampled((shape[0], shape[1]), factor, (factor - 1) / 2).grid_mapping()
    except (TypeError, ValueError):  # Axes that are no places on a regular grid.
        mapping = None
    if mapping is not None:
        coords[GRID_MAPPING] = mapping
    variables = {}
    for name, array in level.items():
        attrs = result[name].attrs if name in result else {"long_name": INPUT, "units": "unknown"}
        attrs = {key: value for key, value in attrs.items() if key != "grid_mapping"}
        data = da.empty(array.shape, dtype=array.dtype, chunks=-1)
        variables[name] = xr.Variable((*tiles.layer_dims, *renamed), data, attrs)
    return xr.Dataset(variables, coords, {keys.FACTOR: factor})
