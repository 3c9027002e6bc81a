"""Results and overviews in files other than a store: GeoTIFF, NetCDF and tables."""

import math
import os
import warnings
from typing import Any

import pandas as pd
import rasterio
import rioxarray
import xarray as xr

from localcov import keys
from localcov.grid import Grid
from localcov.io.store.stored import INPUT, open_decoded
from localcov.methods import METHODS

_TIFF = (".tif", ".tiff")


def open_export(path: str) -> xr.Dataset | None:
    """The result in a local file, or None if it holds none."""
    suffix = os.path.splitext(path)[1].lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".nc":
                found = open_decoded(path)
                return found if keys.ESTIMATOR in found.attrs else None
            if suffix in _TIFF:
                return _open_geotiff(path)
            if suffix == ".parquet":
                return _from_table(pd.read_parquet(path), path)
            if suffix in (".csv", ".tsv"):
                return _from_table(pd.read_csv(path, sep="\t" if suffix == ".tsv" else ","), path)
    except (OSError, ValueError):  # Opening it as a raster will say what is wrong.
        pass
    return None


def result_overviews(path: str) -> dict[int, xr.Dataset]:
    """The overviews of a result that was written as a GeoTIFF, by factor."""
    levels = {factor: _open_geotiff(path, level) for level, factor in enumerate(_factors(path))}
    return {factor: level for factor, level in levels.items() if level is not None}


def input_overviews(source: xr.DataArray, path: str) -> dict[int, xr.Dataset]:
    """The overviews of the GeoTIFF that ``source`` is the whole of, if it has any."""
    factors, reading = _factors(path), source.encoding.get(keys.READ, {})
    if not factors or "nodata" in reading:
        return {}
    grid = Grid.of(source)
    with rasterio.open(path) as file:
        if (file.shape, file.transform) != (grid.shape, grid.transform):
            return {}
    levels = {}
    for level, factor in enumerate(factors):
        stack = _stack(path, level).variable
        stack = stack[reading.get("band", 1) - 1] if source.ndim == 2 else stack
        stack.dims = source.dims
        levels[factor] = xr.Dataset({INPUT: stack})
    return levels


def _factors(path: str) -> list[int]:
    if not (path.lower().endswith(_TIFF) and os.path.isfile(path)):
        return []
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        # GDAL rounds these to whole numbers, and they are meant as powers of two.
        return [2 ** round(math.log2(factor)) for factor in file.overviews(1)]


def _stack(path: str, level: int | None) -> Any:
    chosen: dict[str, Any] = {} if level is None else {"overview_level": level}
    with warnings.catch_warnings(action="ignore"):
        return rioxarray.open_rasterio(path, mask_and_scale=True, cache=False, **chosen)


def _open_geotiff(path: str, level: int | None = None) -> xr.Dataset | None:
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        if keys.ESTIMATOR not in file.tags():
            return None
        found = xr.Dataset(attrs=file.tags())
        bands = [(name, file.tags(i + 1)) for i, name in enumerate(file.descriptions)]
    stack = _stack(path, level)
    for index, (name, attrs) in enumerate(bands):
        if "flag_masks" in attrs:
            attrs["flag_masks"] = attrs["flag_masks"].strip("[]{}").replace(",", " ").split()
        band = stack.isel(band=index, drop=True)
        band.attrs = attrs
        found[name or f"band {index + 1}"] = band
    found.encoding["source"] = path
    return found


def _from_table(frame: pd.DataFrame, path: str) -> xr.Dataset | None:
    """A table records no attributes, so its columns have to give the method away."""
    fitting = [method for method in METHODS if method.columns and {*method.columns} <= {*frame}]
    method = max(fitting, key=lambda method: len(method.columns), default=None)
    if method is None or frame.empty or not (read := method.views.from_table):
        return None
    return read(frame).assign_attrs({keys.ESTIMATOR: method.name, "title": os.path.basename(path)})
