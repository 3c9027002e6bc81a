"""All of a store but the chunks of its maps: metadata and coordinates."""

import copy
import json
import warnings
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from localcov.errors import LocalcovError
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.io.store.checksums import Nodes
from localcov.io.store.chunks import CODEC, CODEC_2, StoredArray
from localcov.io.store.layout import Layout, Tiles, map_array
from localcov.io.store.stored import FORMAT, INPUT, OVERVIEWS, ROOT, ROOT_2
from localcov.metadata import keys
from localcov.metadata.flags import NO_DATA, NOT_COMPUTED
from localcov.rasters import dask_arrays as da

_CHUNK_KEY_ENCODING = {"name": "v2", "separator": "/"}


class StoreMetadata:
    """The metadata and coordinate files of a store, as its run begins and as it ends.

    The root's file is written last both times, since it tells readers what state the store is in.
    """

    def __init__(self, result: xr.Dataset, layout: Layout) -> None:
        self.layout = layout
        #: Coordinates as large as a map, as on a curvilinear grid, which are written in pieces.
        self.large = dict(_large_coordinates(result, layout.tiles))
        arrays = {**layout.levels[1], **{name: pair[0] for name, pair in self.large.items()}}
        buffers: dict[str, Any] = {}
        store = MemoryStore(buffers)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="zarr")
            _write_group(store, "", result, arrays)
            for factor, level in layout.levels.items():
                if factor > 1:
                    _write_group(
                        store,
                        f"{OVERVIEWS}/{factor}",
                        _overview_group(result, layout, factor),
                        level,
                    )
            zarr.consolidate_metadata(store)
        self.files = {key: buffer.to_bytes() for key, buffer in buffers.items()}
        self.root = json.loads(self.files.pop(ROOT))
        self.root["attributes"][keys.FORMAT] = FORMAT
        self.flags = [
            a.path
            for level in layout.levels.values()
            for n, a in level.items()
            if n == layout.flags
        ]

    @property
    def nodes(self) -> Nodes:
        """The metadata of a finished store's arrays and groups."""
        return dict(self.root["consolidated_metadata"]["metadata"])

    def contents(self) -> Iterator[dict[str, bytes]]:
        """Batches of all files but the root's, as they are in a finished store."""
        yield self.files
        for array, variable in self.large.values():
            counts = [-(-n // c) for n, c in zip(array.shape, array.chunks, strict=True)]
            for index in np.ndindex(*counts):
                origin = np.multiply(index, array.chunks)
                box = tuple(map(slice, origin, origin + array.chunks))
                yield array.encode(origin, variable[box].values)

    def first_files(self) -> Iterator[dict[str, bytes]]:
        """Batches of files for a new store, in which an absent chunk reads as "not computed"."""
        root = self._root(self.layout.per_tile, {keys.COMPLETE: 0})
        nodes = root["consolidated_metadata"]["metadata"]
        for path in self.flags:
            nodes[path]["fill_value"] = NOT_COMPUTED.mask
        contents = self.contents()
        yield next(contents) | {f"{path}/{ROOT}": _json(nodes[path]) for path in self.flags}
        yield from contents
        yield {ROOT: _json(root)}

    def last_files(self, attrs: Mapping[str, Any]) -> Iterator[dict[str, bytes]]:
        """Batches of files that mark a store complete, with ``attrs`` added to the root.

        From then on, an absent chunk reads as "no data".
        """
        factors = (*self.layout.per_tile, *self.layout.deferred)
        root = self._root(factors, {**attrs, keys.COMPLETE: 1})
        files = {f"{path}/{ROOT}": self.files[f"{path}/{ROOT}"] for path in self.flags}
        yield files | {ROOT_2: _json(as_version_2(root["attributes"], self.nodes))}
        yield {ROOT: _json(root)}

    def _root(self, factors: tuple[int, ...], attrs: Mapping[str, Any]) -> dict[str, Any]:
        root = copy.deepcopy(self.root)
        root["attributes"] |= {**attrs, **({keys.OVERVIEWS: factors} if factors else {})}
        return dict(root)


def as_version_2(root_attrs: Mapping[str, Any], nodes: Nodes) -> dict[str, Any]:
    """The same chunks described as Zarr 2, which is all that many builds of GDAL can read."""
    found = {".zgroup": {"zarr_format": 2}, ".zattrs": root_attrs}
    for name, node in nodes.items():
        if "/" in name or not node.get("shape") or not _is_number(node["data_type"]):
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


def _is_number(data_type: object) -> bool:
    return isinstance(data_type, str) and data_type.startswith(("int", "uint", "float", "bool"))


def _json(document: Mapping[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()


def _large_coordinates(
    result: xr.Dataset, tiles: Tiles
) -> Iterator[tuple[str, tuple[StoredArray, xr.Variable]]]:
    for name, coordinate in result.coords.items():
        if coordinate.ndim > 1 and coordinate.dtype.kind == "f":
            whole = Tiles((), coordinate.dims, (), coordinate.shape, coordinate.shape)
            array = map_array(str(name), coordinate.variable, whole, None)
            yield str(name), (array, coordinate.variable)


def _write_group(
    store: MemoryStore, group: str, dataset: xr.Dataset, arrays: Mapping[str, StoredArray]
) -> None:
    """Write one group, with fresh encodings, but not the values of ``arrays``."""
    variables, encodings = {}, {}
    for name, variable in dataset.variables.items():
        attrs = {key: value for key, value in variable.attrs.items() if key != "coordinates"}
        encoding: dict[str, Any] = {
            "compressors": [BloscCodec(**CODEC)],
            "chunk_key_encoding": _CHUNK_KEY_ENCODING,
        }
        if array := arrays.get(str(name)):
            data = da.empty(array.shape, dtype=array.dtype, chunks=-1)
            encoding |= {"chunks": array.chunks, "fill_value": _fill_value(array)}
            if name in dataset.data_vars and (mapping := _mapping_name(dataset, variable)):
                attrs["grid_mapping"] = mapping
        else:
            data = variable.values.astype(object) if variable.dtype.kind == "U" else variable.values
            encoding["chunks"] = tuple(max(size, 1) for size in variable.shape)
            if name in dataset.coords and "_FillValue" not in attrs:
                encoding["_FillValue"] = None
        variables[name], encodings[name] = xr.Variable(variable.dims, data, attrs), encoding
    coords = {name: variables.pop(name) for name in dataset.coords}
    try:
        xr.Dataset(variables, coords, dataset.attrs).to_zarr(
            store,
            group=group or None,
            mode="w",
            encoding=encodings,
            compute=False,
            consolidated=False,
            safe_chunks=False,
            write_empty_chunks=True,
            zarr_format=3,
        )
    except NotImplementedError as error:
        # With query planning on, dask cannot store. By now xarray has written all but ``arrays``.
        if "store is not implemented" not in str(error):
            raise
    except (TypeError, ValueError) as error:
        raise LocalcovError(f"the result cannot be stored as Zarr: {error}") from error


def _fill_value(array: StoredArray) -> Any:
    """An array's Zarr fill value. Readers take it for missing, so for integers it is not 0."""
    if array.fill is not None:
        return array.fill
    return np.iinfo(array.dtype).max if array.dtype.kind in "iu" else False


def _mapping_name(dataset: xr.Dataset, variable: xr.Variable) -> str | None:
    name = variable.encoding.get("grid_mapping", variable.attrs.get("grid_mapping", GRID_MAPPING))
    return str(name) if name in dataset.variables else None


def _overview_group(result: xr.Dataset, layout: Layout, factor: int) -> xr.Dataset:
    """One overview level as a Dataset with its coordinates, and with empty variables.

    Its spatial dimensions carry the factor in their names, since `xarray.open_datatree` wants a
    dimension to have one length in a group and all its children.
    """
    tiles, level = layout.tiles, layout.levels[factor]
    renamed = tuple(f"{dim}_{factor}" for dim in tiles.dims)
    shape = next(iter(level.values())).shape[-2:]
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
