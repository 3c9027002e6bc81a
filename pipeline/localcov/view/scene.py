"""A gridded result together with its input: all that a picture or a dashboard draws from."""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.store.stored import INPUT
from localcov.metadata import Description, Kind, Meaning, error_of, keys, read_classes
from localcov.methods import method_of
from localcov.presentation.charts import Chart, series_dim
from localcov.presentation.hooks import Views
from localcov.presentation.words import options_of
from localcov.view.tiles import Box, Frame, Layer, Preview, Pyramid, Size, Tile, computed

#: Rather than read more of the input than this for one view, show a coarser stored overview.
_MOST_INPUT_PIXELS = 3000**2
#: The side of the sample of the maps that a method makes its charts from.
_SAMPLE_SIDE = 256
#: A limit on reading: a cloudy date is sought among this many, in a central square of this side.
_JUDGED_DATES, _JUDGED_SIDE = 40, 1024
_HEIGHT_UNIT = re.compile(r"k?m|(kilo)?met(er|re)s?\b.*|(us.*)?(ft|foot|feet)")


@dataclass(eq=False)
class Scene:
    """For a raster alone, ``result`` and ``maps`` are empty. Their overviews may hold `INPUT` too.

    Along a dimension of layers that result and input have, a position means the same layer in both.
    """

    result: xr.Dataset
    maps: Pyramid
    source: xr.DataArray | None = None
    inputs: Pyramid | None = None
    #: Whether ``source`` was given as the input, but does not have its fingerprint.
    is_doubted: bool = False
    #: False if the whole map cannot be sampled once for all: it is a preview, or still grows.
    is_settled: bool = True
    refuse_if_replaced: Callable[[], None] = lambda: None

    def __post_init__(self) -> None:
        self.frame, self.names = self.maps.frame, [str(name) for name in self.maps.full]
        self.description = Description.read(self.result.attrs)
        #: Whether the input was scattered points, so that there is no raster to look for.
        self.is_from_table = self.source is None and "rows_used" in self.result.attrs
        self._stored_input = {} if self.is_from_table else self.maps.levels(INPUT)
        self.has_input = self.inputs is not None or bool(self._stored_input)
        #: The map of classes that outlines are drawn from.
        self.units = next((name for name in self.names if read_classes(self.attrs(name))), None)
        meanings = {name: Meaning.read(self.attrs(name)) for name in self.names}
        axes = ((own.of, name) for name, own in meanings.items() if own.kind is Kind.AXIS)
        #: The ratio and the axis that ticks are drawn from.
        self.ellipse = next(((ratio, axis) for ratio, axis in axes if ratio in self.names), None)
        holder: Any = self.maps.full if self.names else self.source
        #: The coordinates of the dimensions other than the spatial ones, such as time.
        self.layers = {dim: holder[dim] for dim in holder.dims if dim not in self.frame.grid.dims}
        self.first_layer = dict.fromkeys(self.layers, 0)

    def previewing(self, lazy: xr.Dataset, side: int) -> Self:
        """With a ``lazy`` result of the input, of which ``side``² pixels show at a time."""
        assert self.inputs is not None
        maps = Preview(*maps_of(lazy), self.inputs.frame, side)
        return replace(self, result=lazy, maps=maps, is_settled=False)

    @cached_property
    def pictured_layer(self) -> Layer:
        """The first layer, but for a filled stack the cloudiest date that has a tenth known.

        Without such a date it is the least certain one. Only a sample is read.
        """
        layer, name = self.first_layer, self.description.counted
        if not (self.description.completes and name in self.names):
            return layer
        *_, errors = (level[name] for level in self.maps.levels(name).values())
        if not (own := {dim: along for dim, along in self.layers.items() if dim in errors.dims}):
            return layer
        dim, dims = series_dim(own), list(self.frame.grid.dims)
        errors = errors.tail({d: (errors.sizes[d] + _JUDGED_SIDE) // 2 for d in dims})
        errors = errors.head(dict.fromkeys(dims, _JUDGED_SIDE))
        step = -(-errors.sizes[dim] // _JUDGED_DATES)
        dates = layer | {dim: slice(None, None, step)}
        errors = computed(errors.isel(dates, missing_dims="ignore"))  # The sd has no draws.
        share = (errors > 0).sum(dims) / errors.count(dims).clip(1)
        order = np.lexsort([errors.fillna(0).sum(dims), share.where(share <= 0.9, 0)])
        return layer | {dim: step * int(order[-1])}

    def attrs(self, name: str) -> Mapping[Any, Any]:
        """Those of a map, or of `INPUT`."""
        if name == INPUT and self.source is not None:
            return self.source.attrs
        finest, *_ = self.maps.levels(name).values()
        return finest.variables[name].attrs

    def read_input(self, box: Box, size: Size, layer: Layer) -> Tile | None:
        """The input, from the result's overviews where they are fine enough or all there is."""
        is_fine = any(factor <= self.maps.step_for(box, size) for factor in self._stored_input)
        if self._needs_stored_input(box) or (is_fine and self.result.attrs.get(keys.COMPLETE)):
            return self.maps.read([INPUT], box, size, layer)
        return self.inputs.read([INPUT], box, size, layer) if self.inputs else None

    def input_is_growing(self, box: Box) -> bool:
        """Whether `read_input` has only the part of the input that an unfinished run has seen."""
        return self._needs_stored_input(box) and not self.result.attrs.get(keys.COMPLETE)

    def _needs_stored_input(self, box: Box) -> bool:
        """Whether the overviews have the input, and it is itself absent or too large to read."""
        if self.inputs is None or not self._stored_input:
            return bool(self._stored_input)
        rows, columns = self.inputs.frame.cells_in(box)
        return not self.inputs.overviews and len(rows) * len(columns) > _MOST_INPUT_PIXELS

    def sample(self, name: str, layer: Layer) -> np.ndarray:
        """Values from all over a map, enough to set colour limits by."""
        tile = self.maps.read([name], self.frame.box, (256, 256), layer)
        return tile.values[name] if tile else np.empty(0)

    def charts(self) -> Sequence[Chart]:
        """The method's charts, from a lazy sample of each map or of its coarsest overview."""
        if not (make := views_of(self.result).charts):
            return ()
        *_, level = self.maps.levels(*self.names).values()
        dims, maps, coords = self.frame.grid.dims, {}, {}
        thin = {dim: slice(None, None, -(-level.sizes[dim] // _SAMPLE_SIDE)) for dim in dims}
        for name in self.names:
            sample = level.variables[name].isel(thin)
            maps[name] = xr.Variable(sample.dims, sample.data, self.attrs(name))
        for dim in dims:
            first, last = self.result[dim].values[[0, -1]]
            coords[dim] = np.linspace(first, last, sample.sizes[dim])
        return make(self.result.drop_dims(dims).assign(maps).assign_coords(coords))

    @cached_property
    def is_terrain(self) -> bool:
        """Whether a hillshade suits the input: it has a height's unit, or none and is smooth."""
        if not self.has_input:
            return False
        unit = str(self.attrs(INPUT).get("units", "")).lower()
        if unit not in ("", "1", "unknown"):
            return bool(_HEIGHT_UNIT.fullmatch(unit))
        frame, growths = (self.inputs or self.maps).frame, []
        for share in 0.47, 0.22, 0.72:  # Round shares lie on chunks' corners.
            centre = frame.centre_of(*(int(share * size) for size in frame.grid.shape))
            box = Box.around(*centre, 192 * abs(frame.dx), 192 * abs(frame.dy))
            if tile := self.read_input(box, (256, 256), self.first_layer):
                patch = tile.values[INPUT]
                heights = np.where(np.isfinite(patch), patch, np.nan).astype(float)
                near, far = (np.abs(heights[:, lag:] - heights[:, :-lag]) for lag in (2, 8))
                near, far = near[np.isfinite(near)], far[np.isfinite(far)]
                if near.any() and far.size:
                    growths.append(far.mean() / near.mean())
        # Four times the lag gives four times the difference on a slope, and about twice in images.
        return not growths or bool(np.median(growths) >= 2.4)


def views_of(result: xr.Dataset) -> Views:
    """The charts and controls that the method of ``result`` declares."""
    method = method_of(result.attrs.get(keys.ESTIMATOR))
    return method.views if method else Views()


def ranked(result: xr.Dataset, names: Iterable[Hashable]) -> list[str]:
    """``names`` in the order of display: the result's leading maps first, and the flags last."""
    leading, texts = Description.read(result.attrs).leading, list(map(str, names))
    rank = {name: index for index, name in enumerate(leading)} | {"flags": len(leading) + 1}
    return sorted(sorted(texts) if leading else texts, key=lambda n: rank.get(n, len(leading)))


def maps_of(result: xr.Dataset) -> tuple[xr.Dataset, Frame]:
    """The variables that can be mapped, in order, and where they lie among the input's pixels."""
    names = [str(n) for n, v in result.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "fiub"]
    if not names:
        raise LocalcovError("there is no map to draw: give the output of a localcov command")
    options = options_of(result)  # A map that an option held fixed comes late.
    fixed = {name for name, value in options.items() if isinstance(value, int | float)}
    fixed |= {str(error_of(name, result.data_vars)) for name in fixed}
    names = sorted(ranked(result, names), key=lambda name: (name == "flags", name in fixed))
    grid, stride = Grid.of(result[names[0]]), options.get("stride") or 1
    corner = [((options.get("window") or 1) - stride) / 2] * 2
    for axis, dim in enumerate(grid.dims):
        if dim in result.coords and result[dim].attrs.get("units") == "pixel":
            corner[axis] = float(result[dim][0]) + 0.5 - stride / 2
    names = [name for name in names if set(grid.dims) <= set(result[name].dims)]
    return result[names], Frame.of(grid, stride, corner)
