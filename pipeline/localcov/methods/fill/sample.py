"""What is learnt from a sample of the raster before it is filled.

That is the model of a series, each date's share of cloud, and what a mask and ``log`` leave out.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize
from scipy import ndimage

from localcov.errors import warn
from localcov.ground.grid import Grid
from localcov.io.areas import MISSING, SELECTED, Selection
from localcov.methods.fill.block import Filler
from localcov.methods.fill.kernels.quadtree import SQUARE
from localcov.methods.fill.scene import Scene
from localcov.methods.fill.series.filler import whole_squares
from localcov.methods.fill.series.model import SeriesModel
from localcov.numerics import Array, Booleans, Floats
from localcov.rasters import tiles
from localcov.rasters.dask_arrays import identity

#: Limits on time. A raster of up to _WHOLE pixels a layer is its own sample. Of a larger one,
#: windows of this side are read until they hold half of it, or WINDOWS times their size.
_WHOLE, _SIDE, WINDOWS = 320**2, 96, 16
#: A sample with fewer pixels teaches too little. Each block then learns from itself.
_FEWEST = 2000
#: A date's share of cloud is counted in up to this many windows of this side.
_CLOUD_WINDOWS, _CLOUD_SIDE = 9, 342
#: In a raster of over _COUNT_WHOLE values, `left_out` counts in so many windows of this side.
_COUNT_WHOLE, _COUNT_WINDOWS, _COUNT_SIDE = 2**26, 32, 512


def models(filler: Filler, inputs: Sequence[xr.DataArray], windows: int) -> Any:
    """A delayed dictionary of a `SeriesModel` for each `Block.layer` and first wanted date."""
    assert filler.series
    source, series = inputs[0], filler.series
    grid = Grid.of(source)
    mapped = [dim for dim in source.dims if dim not in (*grid.dims, series.dim, *series.others)]
    token = tokenize(filler, [identity(array.variable) for array in inputs], windows)
    sampler = dask.delayed(Sampler(filler, inputs), name=f"series-{token}", traverse=False)
    found = {}
    for layer in np.ndindex(*(source.sizes[dim] for dim in mapped)):
        index = dict(zip(mapped, layer, strict=True))
        for group in series.groups:
            found[layer, group.start] = sampler.fit(index, group, windows, pure=True)
    return dask.delayed(dict, pure=True)(list(found.items()))


class Sampler:
    """Reads windows of the ``inputs``, as the engine would hand them to ``filler``."""

    def __init__(self, filler: Filler, inputs: Sequence[xr.DataArray]) -> None:
        self.filler, self.dims = filler, Grid.of(inputs[0]).dims
        self.variables = [array.variable for array in inputs]

    def scene(self, window: Mapping[Any, Any], wanted: range) -> tuple[Scene, list[int], Booleans]:
        """As `Filler.scene`, for a window on the dates that those ``wanted`` need."""
        series, parts = self.filler.series, []
        along, dates = ((series.dim, *series.others), series.needs(wanted)) if series else ((), [])
        for variable in self.variables:
            part = variable.isel(window, missing_dims="ignore")
            if series and series.dim in part.dims:
                runs = np.split(dates, np.flatnonzero(np.diff(dates) > 1) + 1)
                each = [part.isel({series.dim: slice(run[0], run[-1] + 1)}) for run in runs]
                part = xr.Variable.concat(each, series.dim)
            parts.append(part.set_dims((*along, *self.dims)).data)
        arrays = [np.asarray(part) for part in dask.compute(*parts, scheduler="synchronous")]
        return self.filler.scene(arrays, dates, wanted)

    def fit(self, layer: Mapping[Hashable, int], wanted: range, windows: int) -> SeriesModel | None:
        """The model of a group of dates. The windows are laid one below the other, well apart."""
        shape = [self.variables[0].sizes[dim] for dim in self.dims]
        enough = min(windows * _SIDE**2, math.prod(shape) / 2)
        side = max(shape) if math.prod(shape) <= _WHOLE else _SIDE
        plane, parts, pixels = xr.DataArray(np.broadcast_to(0, shape), dims=self.dims), [], 0
        for window in tiles.windows(plane, self.dims, side, 8 * windows):
            scene, _, _ = self.scene({**layer, **window}, wanted)
            scene = scene if self.filler.is_series else scene._replace(guides=())
            layers = scene.all_layers()
            values = np.stack([scene.usable(i, self.filler.log) for i in range(len(layers.bands))])
            if seen := np.count_nonzero(~np.isnan(values[: len(scene.values)]).all(axis=0)):
                parts.append(values)
            if (pixels := pixels + int(seen)) >= enough or len(parts) == 2 * windows:
                break
        if pixels < (_FEWEST if side == _SIDE else 1):
            return None
        rows, columns = (whole_squares(min(size, side)) for size in shape)
        rows += 2 * SQUARE * (len(parts) > 1)
        joined = np.full((len(parts[0]), len(parts) * rows, columns), np.nan, parts[0].dtype)
        for at, part in enumerate(parts):
            joined[:, at * rows : at * rows + part.shape[1], : part.shape[2]] = part
        return SeriesModel(list(joined), layers)


def cloud_shares(raster: xr.DataArray, dim: Hashable, masked: bool) -> Floats:
    """For each date, the share of cloud in a mask, or else of gaps where any date has a value."""
    counts = np.zeros((2, raster.sizes[dim]))
    plane = raster.isel(dict.fromkeys(raster.dims[:-2], 0))
    for window in tiles.windows(plane, plane.dims, _CLOUD_SIDE, _CLOUD_WINDOWS):
        part = raster.variable.isel(window).transpose(dim, ...).values
        cloud = part == SELECTED if masked else np.isnan(part)
        counted = part != MISSING if masked else np.broadcast_to(~cloud.all(axis=0), cloud.shape)
        counts += [own.reshape(len(own), -1).sum(axis=1) for own in (cloud & counted, counted)]
    return np.asarray(counts[0] / np.maximum(counts[1], 1))


def left_out(selection: Selection | None, log: bool, inputs: Sequence[xr.DataArray]) -> Any:
    """Delayed sentences on how many known pixels the mask replaces, and ``log`` passes over.

    Computing them warns where that matters. ``inputs`` are the raster, any mask and any area.
    """
    dims, counts, seen = Grid.of(inputs[0]).dims, [], 0
    small = inputs[0].size <= _COUNT_WHOLE
    side, count = (2 * _COUNT_SIDE, 16 * _COUNT_WINDOWS) if small else (_COUNT_SIDE, _COUNT_WINDOWS)
    for window in tiles.windows(inputs[0], dims, side, count):
        parts = [a.variable.isel(window, missing_dims="ignore").transpose(*dims) for a in inputs]
        parts = [part if part.chunks else part.chunk() for part in parts]
        counts.append(dask.delayed(_count, pure=True)(selection, log, *(p.data for p in parts)))
        seen += parts[0].size
    return dask.delayed(_sentences, pure=True)(selection, counts, inputs[0].size / seen)


def _count(selection: Selection | None, log: bool, values: Array, *others: Array) -> list[int]:
    """Pixels that are known, masked, and not above 0, and gaps that lie mostly beside the last."""
    inside = others[-1] > 0 if len(others) > bool(selection) else True
    known = ~np.isnan(values) & inside
    asked = (others[0] == SELECTED if selection else ~known) & inside
    used, dry = known & ~asked, np.False_
    if (low := used & (values <= 0) & log).any():
        lows, near = (ndimage.uniform_filter(25.0 * a, 5).round() for a in (low, used))
        dry = asked & (lows > 2) & (2 * lows > near)
    return [int(pixels.sum()) for pixels in (known, known & asked, low, dry)]


def _sentences(selection: Selection | None, counts: list[list[int]], factor: float) -> list[str]:
    known, hidden, low, dry = map(sum, zip(*counts, strict=True))

    def told(count: int) -> str:
        number = f"{count:,}" if factor == 1 else f"about {float(f'{count * factor:.2g}'):,.0f}"
        return f"{number} known pixels ({count / max(known, 1):.1%} of them)"

    # Whoever names the classes means them, and a series may well be cloudy more often than not.
    if hidden > (0.9 if selection and (selection.values or selection.bits) else 0.5) * known:
        warn(
            f"the mask hides {hidden / known:.0%} of the known pixels, and their values are "
            "replaced: give a study area as --within, and pick the clouds of a class or quality "
            "band with --mask-values or --mask-bits"
        )
    if dry or low > known / 20:
        warn(
            f"--log passes over {told(low)} that are zero or less, so gaps among them are filled "
            "too high: leave out --log if they are real, as on dry ground or in decibels"
        )
    lines = [f"The mask replaced {told(hidden)}."] if selection else []
    return lines + [f"--log passed over {told(low)} that are zero or less."] * bool(low)
