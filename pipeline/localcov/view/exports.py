"""The overviews of GeoTIFFs, and results in tables."""

import math
import os
import warnings
from contextlib import suppress

import pandas as pd
import rasterio
import xarray as xr

from localcov.ground.grid import Grid
from localcov.io.export.reading import TIFF, bands_of, open_geotiff
from localcov.io.store.stored import INPUT
from localcov.metadata import keys
from localcov.methods import METHODS


def open_table(path: str) -> xr.Dataset | None:
    """The result in a local table, or None if it holds none."""
    suffix = os.path.splitext(path)[1].lower()
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        if suffix == ".parquet":
            return _from_table(pd.read_parquet(path), path)
        if suffix in (".csv", ".tsv"):
            return _from_table(pd.read_csv(path, sep="\t" if suffix == ".tsv" else ","), path)
    return None


def result_overviews(path: str) -> dict[int, xr.Dataset]:
    """The overviews of a result that was written as a GeoTIFF, by factor."""
    levels = {factor: open_geotiff(path, level) for level, factor in enumerate(_factors(path))}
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
        stack = bands_of(path, level).variable
        stack = stack[reading.get("band", 1) - 1] if source.ndim == 2 else stack
        stack.dims = source.dims
        levels[factor] = xr.Dataset({INPUT: stack})
    return levels


def _factors(path: str) -> list[int]:
    if not (path.lower().endswith(TIFF) and os.path.isfile(path)):
        return []
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        # GDAL rounds these to whole numbers, and they are meant as powers of two.
        return [2 ** round(math.log2(factor)) for factor in file.overviews(1)]


def _from_table(frame: pd.DataFrame, path: str) -> xr.Dataset | None:
    """A table records no attributes, so its method is recognised by its columns."""
    fitting = [method for method in METHODS if method.columns and {*method.columns} <= {*frame}]
    method = max(fitting, key=lambda method: len(method.columns), default=None)
    if method is None or frame.empty or not (read := method.views.from_table):
        return None
    return read(frame).assign_attrs({keys.ESTIMATOR: method.name, "title": os.path.basename(path)})
