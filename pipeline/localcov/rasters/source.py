"""From whatever array a user holds to a raster of floats in which missing is NaN."""

import math
import os
import warnings
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.grid import Grid
from localcov.rasters.decoding import (
    RANGE_ATTRS,
    STORAGE_ATTRS,
    Decoding,
    float_type,
    numbers_in,
    range_is_float,
)
from localcov.rasters.survey import Piece, Survey, sample_windows

#: Dask arrays whose names begin so hold decoded values already.
DECODED = "localcov-raster"
#: In the encoding of a raster about which the user has been told all there is to tell.
SURVEYED = "localcov_surveyed"
_SMALL = 1024**2


def as_raster(raster: Any) -> xr.DataArray:
    """Wrap a DataArray or a plain array as a DataArray of native floats, NaN where missing.

    Fill values, scale, offset and masks that are still to be applied are applied lazily, and
    infinities become missing. Dask computes nothing; of any other array a small sample is read,
    to warn of rounding and of undeclared nodata.
    """
    raster = _labelled(raster)
    float_type(raster.dtype)
    if raster.size == 0:
        raise LocalcovError(f"the raster is empty (shape {raster.shape}): check how it was sliced")
    decoding = _pending(raster)
    clean = raster.copy(deep=False, data=_decoded(raster.variable, decoding))
    clean.attrs = {key: value for key, value in raster.attrs.items() if key not in STORAGE_ATTRS}
    clean.encoding = {k: v for k, v in raster.encoding.items() if k not in STORAGE_ATTRS}
    if not raster.encoding.get(SURVEYED):
        step, advice = _survey(raster, clean, decoding)
        clean.encoding |= {SURVEYED: True} | ({"localcov_step": step} if step else {})
        for line in advice:
            warnings.warn(f"the raster: {line}", LocalcovWarning, stacklevel=3)
    return clean


def data_units(raster: xr.DataArray) -> str:
    """The unit of the raster's values, for the ``units`` of what is derived from them."""
    return str(raster.attrs.get("units") or "1")


def _labelled(raster: Any) -> xr.DataArray:
    if isinstance(raster, str | os.PathLike):
        raise LocalcovError("expected an array, not a path: open it with localcov.open_raster")
    if isinstance(raster, xr.Dataset):
        return _only_map(raster)
    if isinstance(raster, xr.DataArray):
        return raster
    if hasattr(raster, "chunks") and hasattr(raster, "shape") and not isinstance(raster, da.Array):
        raster = da.from_array(raster, name=False)  # Zarr and HDF5 arrays stay on disk.
    try:
        data = raster if isinstance(raster, da.Array) else np.asanyarray(raster)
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


def _as_read(raster: xr.DataArray) -> bool:
    """Whether the values are still those of a file: xarray drops the encoding in arithmetic."""
    return raster.dtype.kind != "f" or bool({"dtype", "rasterio_dtype"} & raster.encoding.keys())


def _pending(raster: xr.DataArray) -> Decoding:
    """The decoding that xarray or rioxarray has left undone."""
    attrs, encoding = dict(raster.attrs), raster.encoding
    for name in {"scales", "offsets"} & attrs.keys():
        if len(set(numbers_in(attrs[name]))) > 1:
            raise LocalcovError(
                f"the bands have different {name}, which were not applied: open the file with "
                "localcov.open_raster"
            )
    if not _as_read(raster):
        attrs = {key: value for key, value in attrs.items() if key not in RANGE_ATTRS}
    decoding = Decoding.of(raster.dtype, attrs)
    done = Decoding.of(float, {key: encoding.get(key) for key in ("scale_factor", "add_offset")})
    if done.packed and not range_is_float(attrs):  # The range speaks of the packed values.
        ends = decoding.low - 0.5, decoding.high + 0.5
        low, high = sorted(end * done.scale + done.offset for end in ends)
        decoding = replace(decoding, low=low, high=high)
    # Unwritten chunks of a Zarr 3 array come as its fill value, which xarray does not mask.
    fills = [v for v in numbers_in(encoding.get("fill_value")) if v and math.isfinite(v)]
    fills = [fill * done.scale + done.offset for fill in fills]
    return replace(decoding, markers=(*decoding.markers, *fills))


def _decoded(variable: xr.Variable, decoding: Decoding) -> Any:
    if variable.chunks:
        data = variable.data
        if data.name.startswith(DECODED) and decoding == Decoding(decoding.dtype):
            return data
        meta = np.empty((0,) * data.ndim, decoding.dtype)
        name = f"{DECODED}-{da.core.tokenize(data.name, repr(decoding))}"
        return data.map_blocks(decoding, meta=meta, dtype=decoding.dtype, name=name)
    if variable.size <= _SMALL:
        return decoding(variable.values)
    return indexing.LazilyIndexedArray(_Decoded(variable, decoding))


class _Decoded(BackendArray):
    """Decodes each part of an unchunked variable as it is asked for, and never the whole."""

    def __init__(self, variable: xr.Variable, decoding: Decoding) -> None:
        self.variable, self.decoding = variable, decoding
        self.shape, self.dtype = variable.shape, decoding.dtype

    def __getitem__(self, key: Any) -> NDArray[Any]:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        return self.decoding(self.variable[key].values)


def _survey(
    raster: xr.DataArray, clean: xr.DataArray, decoding: Decoding
) -> tuple[float | None, list[str]]:
    """The rounding step, and what to tell the user."""
    encoding, step, advice = raster.encoding, decoding.step, []
    stored = encoding.get("dtype", encoding.get("rasterio_dtype", float))
    if step is None and np.dtype(stored).kind in "iu":
        step = abs(decoding.scale * next(iter(numbers_in(encoding.get("scale_factor"))), 1.0))
    if "compressors" in encoding and numbers_in(encoding.get("_FillValue")) == [0]:
        advice.append(
            "xarray has read every 0 as missing, because that is the store's fill value: if zeros "
            "are data, open it with localcov.open_raster"
        )
    if raster.ndim < 2:
        return step, advice
    try:
        grid = Grid.of(clean)
    except LocalcovError:  # Said again by whatever needs a grid. A series does not.
        return step, advice
    advice += shape_advice(clean, grid)
    if clean.chunks:
        return step, advice
    layer = clean.variable.isel({dim: 0 for dim in clean.dims if dim not in grid.dims})
    windows = sample_windows(layer.shape, 34)
    pieces = [Piece.at(layer[window].values, window, layer.shape) for window in windows]
    remedy = "set it to NaN, or set attrs['_FillValue'] = {}"
    survey = Survey.of(pieces, step, (decoding.scale, decoding.offset), remedy)
    if not _as_read(raster) and RANGE_ATTRS & raster.attrs.keys():
        ends = Decoding.of(float, {key: raster.attrs.get(key) for key in RANGE_ATTRS})
        if any(((p.values < ends.low) | (p.values > ends.high)).any() for p in pieces):
            advice.append(
                "values outside its valid range are taken as data, since the attribute may date "
                "from before a calculation: if they are gaps, set them to NaN"
            )
    return survey.step, [*advice, *survey.advice]


def shape_advice(raster: xr.DataArray, grid: Grid) -> list[str]:
    """What to tell the user about how the raster's axes were understood."""
    advice = [grid.caveat] if grid.caveat else []
    if raster.ndim == 3 and grid.shape[1] <= 4 < min(raster.shape[:2]) and not grid.transform:
        advice.append(
            f"its shape {raster.shape} is taken as layers, rows and columns: if the last axis "
            "holds colours, move it to the front"
        )
    return advice
