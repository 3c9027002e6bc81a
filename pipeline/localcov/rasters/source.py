"""From whatever array a user holds to a raster of floats in which missing is NaN."""

import os
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from dask.base import is_dask_collection, tokenize
from xarray.backends import BackendArray
from xarray.core import indexing

from localcov.errors import LocalcovError, warn
from localcov.ground.coordinates import angle_of, axis_coordinate, even_steps
from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN
from localcov.metadata import keys
from localcov.numerics import Array
from localcov.rasters import dask_arrays as da
from localcov.rasters.decoding import STORAGE_ATTRS, Decoding, float_type, with_multiplier
from localcov.rasters.overlap import Lineage
from localcov.rasters.survey import NodataCheck, Piece, grid_advice, sample_windows, survey

#: An unchunked raster of up to this many pixels is decoded at once.
_SMALL = 1024**2
#: Rounding's share in the increments that draws a warning. On the Oso, Carrizo, ASTER and Rainier
#: DEMs it lowers alpha by 0.06 to 0.1 on the gentlest tenth, which is nearly a standard error.
_NOTICEABLE_ROUNDING = 0.05
_REMEDY = "set it to NaN, or set attrs['_FillValue'] = {}"

_Labelled = TypeVar("_Labelled", xr.DataArray, xr.Dataset)


def as_raster(raster: Any) -> xr.DataArray:
    """Wrap a DataArray or a plain array as a DataArray of native floats, NaN where missing.

    Fill values, scale, offset and masks that are still to be applied are applied lazily, and
    infinities become missing. Dask computes nothing; of any other array a small sample is read,
    to notice rounding and collars.
    """
    raster = _as_data_array(raster)
    float_type(raster.dtype)
    if raster.size == 0:
        raise LocalcovError(f"the raster is empty (shape {raster.shape}): check how it was sliced")
    start, raster = joined_longitudes(raster)
    product = f"{raster.encoding.get('source')} {raster.attrs.get('SHORTNAME')}"
    scaled, doubts = with_multiplier(raster.attrs, product)
    doubts += ("its columns are put in order from west to east, across the seam",) * bool(start)
    raster = raster.assign_attrs(scaled)
    decoding, new = Decoding.pending(raster), not raster.encoding.get(keys.SURVEYED)
    nodata_check = NodataCheck("the raster", _REMEDY, decoding.scale, decoding.offset)
    data = _decoded(raster.variable, _Decoder(decoding, nodata_check if new else None))
    clean = raster.copy(deep=False, data=data)
    clean.attrs = {key: value for key, value in raster.attrs.items() if key not in STORAGE_ATTRS}
    clean.encoding = {k: v for k, v in raster.encoding.items() if k not in STORAGE_ATTRS}
    try:
        grid = Grid.of(clean)
    except LocalcovError:  # A series needs no grid. A method that does raises this again.
        grid = None
    advice = grid_advice(clean, grid) if grid else []
    if new:
        pieces = _sample(clean, grid) if grid and not clean.chunks else []
        rounding, nodata = survey(pieces, decoding.step_of(raster), nodata_check)
        clean.encoding |= rounding
        advice += [*doubts, *decoding.advice(raster, [p.values for p in pieces]), *nodata]
    told = raster.encoding.get(keys.TOLD, ())
    advice = [line for line in advice if line not in told]
    clean.encoding[keys.TOLD] = (*told, *advice)
    for line in advice:
        warn(f"the raster: {line}")
    return clean


def joined_longitudes(raster: _Labelled) -> tuple[int, _Labelled]:
    """The first column of a region that was cut across a global grid's seam, and it in one piece.

    Europe from a grid of 0 to 360 has the longitudes 0..30, 340..359, which become -20..30.
    Any other raster comes back as it is, with the column 0.
    """
    for dim in raster.dims:
        axis = axis_coordinate(raster, dim)
        if axis is None or axis.size < 3 or angle_of(axis.name, axis) != "x":
            continue
        values = np.where(np.isfinite(axis.values), axis.values, np.nan).astype(float)
        start = int(np.abs(np.diff(values)).argmax()) + 1
        joined = np.unwrap(np.roll(values, -start), period=360)
        if not even_steps(values, 360)[2] and even_steps(joined)[2]:
            joined -= 360 * (joined.max() >= 360)
            rolled = raster.isel({dim: np.roll(np.arange(axis.size), -start)})
            return start, rolled.assign_coords({axis.name: (dim, joined, axis.attrs)})
    return 0, raster


def warn_of_rounding(raster: xr.DataArray, lag: int) -> None:
    """Say so if a raster from `as_raster` is rounded enough to lower alpha at this lag."""
    # The variance of increments is taken to grow at least in proportion to the lag.
    if raster.encoding.get(keys.COARSE, 0) > _NOTICEABLE_ROUNDING * lag:
        step = raster.encoding[keys.STEP]
        warn(
            f"the values are rounded to {'whole numbers' if step == 1 else f'steps of {step:g}'}, "
            "which is noise that drags alpha down on gentle ground: --nugget auto corrects for it"
        )


def data_units(raster: xr.DataArray) -> str:
    """The unit of the raster's values, for the ``units`` of what is derived from them."""
    return str(raster.attrs.get("units") or UNKNOWN)


def holds_items(given: object) -> bool:
    """Whether this is one of pystac's objects, or a list of them. It need not be imported yet."""
    first = given[0] if isinstance(given, list | tuple) and given else given
    return any(kind.__module__.startswith("pystac.") for kind in type(first).__mro__)


def _as_data_array(raster: Any) -> xr.DataArray:
    """Any array, or a Dataset of one map, as a DataArray. Nothing is read."""
    if isinstance(raster, str | os.PathLike):
        raise LocalcovError("expected an array, not a path: open it with localcov.open_raster")
    if holds_items(raster):  # By its public name, since the readers lie in a layer above.
        return import_module("localcov").open_raster(raster)
    if isinstance(raster, xr.Dataset):
        return _only_map(raster)
    if isinstance(raster, xr.DataArray):
        return raster
    if hasattr(raster, "chunks") and hasattr(raster, "shape") and not is_dask_collection(raster):
        # Zarr and HDF5 arrays stay on disk. One whose changes cannot be seen is named at random.
        stamp = da.stored_array_digest(raster)
        raster = da.from_array(raster, name=f"stored-{stamp}" if stamp else False)
    try:
        data = raster if is_dask_collection(raster) else np.asanyarray(raster)
    except ValueError:
        raise LocalcovError("the rows of a raster must all have the same length") from None
    layers = [f"dim_{axis}" for axis in range(data.ndim - 2)]
    return xr.DataArray(data, dims=[*layers, "y", "x"][-data.ndim :] if data.ndim else ())


def _only_map(dataset: xr.Dataset) -> xr.DataArray:
    """The one data variable, with the grid mapping that plain xarray leaves beside it."""
    edges = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    maps = [name for name, v in dataset.data_vars.items() if v.ndim >= 2 and name not in edges]
    if len(maps) != 1:
        names = ", ".join(map(str, maps)) or "it has none with two dimensions"
        raise LocalcovError(f"pick one variable of the dataset: {names}")
    scalars = [name for name, variable in dataset.data_vars.items() if variable.ndim == 0]
    return dataset.set_coords(scalars)[maps[0]]


@dataclass(frozen=True)
class _Decoder:
    """Decodes stored values, and checks them for undeclared nodata."""

    decoding: Decoding
    nodata_check: NodataCheck | None

    def __call__(self, stored: Array) -> Array:
        values = self.decoding(stored)
        return self.nodata_check(values) if self.nodata_check else values

    def lazily(self, data: da.Array) -> da.Array:
        meta = np.empty((0,) * data.ndim, self.decoding.dtype)
        name = f"{da.DECODED}-{tokenize(data.name, repr(self.decoding))}"
        return data.map_blocks(self, meta=meta, dtype=meta.dtype, name=name)


def _decoded(variable: xr.Variable, decoder: _Decoder) -> Any:
    """The decoded data of ``variable``: lazy, unless it is unchunked and small."""
    decoding = decoder.decoding
    if variable.chunks:
        data = da.as_graph_array(variable.data)
        if data.name.startswith(da.DECODED) and decoding == Decoding(decoding.dtype):
            return data
        decoded = decoder.lazily(data)
        if lineage := Lineage.of(variable):
            return replace(lineage, steps=(*lineage.steps, decoder.lazily)).attached_to(decoded)
        return decoded
    if variable.size <= _SMALL:
        return decoder(variable.values)
    return indexing.LazilyIndexedArray(_Decoded(variable, decoder))


class _Decoded(BackendArray):
    """Decodes each part of an unchunked variable as it is asked for, and never the whole.

    `dask_arrays.identity` hashes its pickle. To rename or move this class, `_Decoder` or `Decoding`
    would therefore make ``resume`` take the input of an existing store for a changed one.
    """

    def __init__(self, variable: xr.Variable, decoder: _Decoder) -> None:
        self.variable, self.decoder = variable, decoder
        self.shape, self.dtype = variable.shape, decoder.decoding.dtype

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        return self.decoder(self.variable[key].values)


def _sample(raster: xr.DataArray, grid: Grid) -> list[Piece]:
    """Small windows of the first layer, for a `survey`."""
    layer = raster.variable.isel({dim: 0 for dim in raster.dims if dim not in grid.dims})
    windows = sample_windows(layer.shape, 34)
    return [Piece.at(layer[window].values, window, layer.shape) for window in windows]
