"""Open a result in a store, a GeoTIFF or a NetCDF file, and the overviews of a GeoTIFF."""

import json
import math
import os
import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import rasterio
import rioxarray
import xarray as xr

from localcov.ground.grid import Grid
from localcov.io.folder import folder_at
from localcov.io.location import GEOTIFF
from localcov.io.store.stored import INPUT, open_decoded, open_store, status_of
from localcov.metadata import keys

#: For each variable, the sizes of its dimensions other than rows and columns.
_Sizes = dict[str, dict[str, int]]


def open_written(path: Any, storage_options: Mapping[str, Any] | None) -> xr.Dataset | None:
    """What localcov wrote at ``path``, finished or not; None if it is something else."""
    if status_of(folder := folder_at(path, storage_options)):
        return open_store(path, storage_options=storage_options, unfinished=True)
    suffix = os.path.splitext(path)[1].lower() if folder.local and os.path.isfile(path) else ""
    # Opening it as a raster will say what is wrong.
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        if suffix in GEOTIFF:
            return _open_geotiff(os.fspath(path))
        if suffix == ".nc" and keys.ESTIMATOR in (found := open_decoded(path)).attrs:
            return found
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
    if not (path.lower().endswith(GEOTIFF) and os.path.isfile(path)):
        return []
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        # GDAL rounds these to whole numbers, and they are meant as powers of two.
        return [2 ** round(math.log2(factor)) for factor in file.overviews(1)]


def _stack(path: str, level: int | None) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return rioxarray.open_rasterio(path, mask_and_scale=True, cache=False, overview_level=level)


def _open_geotiff(path: str, level: int | None = None) -> xr.Dataset | None:
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
        if keys.ESTIMATOR not in file.tags():
            return None
        found = xr.Dataset(attrs=file.tags())
        names = [name or f"band {i + 1}" for i, name in enumerate(file.descriptions)]
        layers, coords = _layers(found.attrs.pop(keys.LAYERS, None), names)
        stack, first = _stack(path, level).drop_vars("band"), 0
        for name, sizes in layers.items():
            maps = _unstacked(stack, first, sizes)
            maps.attrs = file.tags(first + 1)
            if (masks := maps.attrs.get("flag_masks")) is not None:
                maps.attrs["flag_masks"] = masks.strip("[]{}").replace(",", " ").split()
            found[name] = maps
            first += math.prod(sizes.values())
    found = found.assign_coords(coords)
    found.encoding["source"] = path
    return found


def _layers(tag: str | None, names: list[str]) -> tuple[_Sizes, dict[str, xr.Variable]]:
    """The variables that the bands hold, and the coordinates of their layers."""

    def fits(layers: _Sizes) -> bool:
        owners = [name for name, own in layers.items() for _ in range(math.prod(own.values()))]
        return len(owners) == len(names) and all(map(str.startswith, names, owners))

    if tag and fits((recorded := json.loads(tag))["sizes"]):
        return recorded["sizes"], {
            name: xr.Variable(c["dims"], np.array(c["values"], c["dtype"]), c["attrs"])
            for name, c in recorded["coords"].items()
        }
    # If bands were dropped since the tag was written, their names tell, as in `alpha band=2`.
    labels: dict[str, dict[str, dict[str, None]]] = {}
    for name in names:
        variable, *parts = re.split(r" (\w+)=", name)
        own = labels.setdefault(variable, {})
        for dim, label in zip(parts[::2], parts[1::2], strict=True):
            own.setdefault(dim, {})[label] = None
    sizes = {name: {d: len(along) for d, along in own.items()} for name, own in labels.items()}
    coords = {d: xr.Variable(d, list(along)) for o in labels.values() for d, along in o.items()}
    return (sizes, coords) if fits(sizes) else ({name: {} for name in names}, {})


def _unstacked(stack: xr.DataArray, first: int, sizes: dict[str, int]) -> xr.DataArray:
    """The bands from ``first`` on, along dimensions of these sizes. Nothing is read."""
    if not sizes:
        return stack.isel(band=first)
    bands = stack.isel(band=slice(first, first + math.prod(sizes.values())))
    if len(sizes) == 1:
        return bands.rename(band=next(iter(sizes)))
    data = bands.chunk(band=1, y=512, x=512).data.reshape(*sizes.values(), *bands.shape[1:])
    return xr.DataArray(data, bands.coords, (*sizes, "y", "x"))
