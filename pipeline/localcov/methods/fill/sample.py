"""The pass before a series is filled: read a sample through all its dates, and fit the model."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize

from localcov.ground.grid import Grid
from localcov.io.areas import MISSING, SELECTED
from localcov.methods.fill.block import Filler
from localcov.methods.fill.kernels.quadtree import SQUARE
from localcov.methods.fill.series.filler import whole_squares
from localcov.methods.fill.series.model import SeriesModel
from localcov.numerics.arrays import Array, Floats
from localcov.rasters import sampling
from localcov.rasters.dask_arrays import identity

#: Limits on time. A raster of up to _WHOLE pixels a layer is its own sample. Of a larger one,
#: windows of this side are read until they hold half of it, or WINDOWS times their size.
_WHOLE, _SIDE, WINDOWS = 320**2, 96, 16
#: A sample with fewer pixels teaches too little. Each block then learns from itself.
_FEWEST = 2000
#: A date's share of cloud is counted in up to this many windows of this side.
_CLOUD_WINDOWS, _CLOUD_SIDE = 9, 342


def models(filler: Filler, inputs: Sequence[xr.DataArray], windows: int = WINDOWS) -> Any:
    """A delayed dictionary of a `SeriesModel` for each `Block.layer` and first wanted date."""
    assert filler.series
    source, series = inputs[0], filler.series
    grid = Grid.of(source)
    mapped = [dim for dim in source.dims if dim not in (*grid.dims, series.dim, *series.others)]
    token = tokenize(filler, [identity(array.variable) for array in inputs], windows)
    whole = _Sample(filler, [array.variable for array in inputs], grid.dims, windows)
    sample = dask.delayed(whole, name=f"series-{token}", traverse=False)
    found = {
        (layer, group.start): sample.fit(dict(zip(mapped, layer, strict=True)), group, pure=True)
        for layer in np.ndindex(*(source.sizes[dim] for dim in mapped))
        for group in series.groups
    }
    return dask.delayed(dict, pure=True)(list(found.items()))


@dataclass(frozen=True, eq=False)
class _Sample:
    filler: Filler
    variables: Sequence[xr.Variable]
    dims: Sequence[Hashable]
    windows: int

    def fit(self, layer: Mapping[Hashable, int], wanted: range) -> SeriesModel | None:
        """The model of a group of dates. The windows are laid one below the other, well apart."""
        assert self.filler.series
        shape = [self.variables[0].sizes[dim] for dim in self.dims]
        enough = min(self.windows * _SIDE**2, math.prod(shape) / 2)
        side = max(shape) if math.prod(shape) <= _WHOLE else _SIDE
        plane, parts, pixels = xr.DataArray(np.broadcast_to(0, shape), dims=self.dims), [], 0
        dates = self.filler.series.needs(wanted)
        for window in sampling.windows(plane, self.dims, side, 8 * self.windows):
            arrays = read(self.filler, self.variables, {**layer, **window}, dates, self.dims)
            scene, _, _ = self.filler.scene(arrays, (0, 0), dates, wanted)
            scene = scene if self.filler.is_series else scene._replace(guides=())
            layers = scene.all_layers()
            values = np.stack([scene.usable(i, self.filler.log) for i in range(len(layers.bands))])
            if seen := np.count_nonzero(~np.isnan(values[: len(scene.values)]).all(axis=0)):
                parts.append(values)
            if (pixels := pixels + int(seen)) >= enough or len(parts) == 2 * self.windows:
                break
        if pixels < (_FEWEST if side == _SIDE else 1):
            return None
        rows, columns = (whole_squares(min(size, side)) for size in shape)
        rows += 2 * SQUARE * (len(parts) > 1)
        joined = np.full((len(parts[0]), len(parts) * rows, columns), np.nan, parts[0].dtype)
        for at, part in enumerate(parts):
            joined[:, at * rows : at * rows + part.shape[1], : part.shape[2]] = part
        return SeriesModel.fit(list(joined), layers)


def read(
    filler: Filler,
    variables: Sequence[xr.Variable],
    window: Mapping[Hashable, Any],
    dates: Sequence[int],
    dims: Sequence[Hashable],
) -> list[Array]:
    """A window of the inputs on some ``dates``, as the engine would hand it to ``filler``."""
    series, parts = filler.series, []
    along = (series.dim, *series.others) if series else ()
    for variable in variables:
        part = variable.isel(window, missing_dims="ignore")
        if series and series.dim in part.dims:
            runs = np.split(dates, np.flatnonzero(np.diff(dates) > 1) + 1)
            each = [part.isel({series.dim: slice(run[0], run[-1] + 1)}) for run in runs]
            part = xr.Variable.concat(each, series.dim)
        parts.append(part.set_dims((*along, *dims)).data)
    return [np.asarray(part) for part in dask.compute(*parts, scheduler="synchronous")]


def cloud_shares(raster: xr.DataArray, dim: Hashable, masked: bool) -> Floats:
    """For each date, the share of cloud in a mask, or else of gaps where any date has a value."""
    counts = np.zeros((2, raster.sizes[dim]))
    plane = raster.isel(dict.fromkeys(raster.dims[:-2], 0))
    for window in sampling.windows(plane, plane.dims, _CLOUD_SIDE, _CLOUD_WINDOWS):
        part = raster.variable.isel(window).transpose(dim, ...).values
        cloud = part == SELECTED if masked else np.isnan(part)
        counted = part != MISSING if masked else np.broadcast_to(~cloud.all(axis=0), cloud.shape)
        counts += [own.reshape(len(own), -1).sum(axis=1) for own in (cloud & counted, counted)]
    return np.asarray(counts[0] / np.maximum(counts[1], 1))
