"""A gridded result together with its input: all that a picture or a dashboard draws from."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.store.stored import INPUT
from localcov.metadata import keys
from localcov.metadata.classes import read_classes
from localcov.metadata.description import Description, Kind, Meaning, error_of
from localcov.presentation.charts import series_dim
from localcov.presentation.words import options_of
from localcov.view.frame import Box, Frame
from localcov.view.marks import looks_like_terrain
from localcov.view.pyramid import Layer, Pyramid, Tile, computed

#: Rather than read more of the input than this for one view, show a coarser stored overview.
_MOST_INPUT_PIXELS = 3000**2
#: The side of the sample of the maps that a method makes its charts from.
_SAMPLE_SIDE = 256
#: A limit on reading: a cloudy date is sought among this many, in a central square of this side.
_JUDGED_DATES, _JUDGED_SIDE = 40, 1024


class Scene:
    """Either part may be absent. ``overviews`` are the result's, and may hold `INPUT` too.

    Along a dimension of layers that both have, a position means the same layer in both.
    """

    def __init__(
        self,
        result: xr.Dataset | None,
        source: xr.DataArray | None = None,
        overviews: Mapping[int, xr.Dataset] | None = None,
        source_overviews: Mapping[int, xr.Dataset] | None = None,
    ) -> None:
        self.result, self.source = result, source
        self.refuse_if_replaced: Callable[[], None] = lambda: None
        #: Whether ``source`` was given as the input, but does not have its fingerprint.
        self.is_doubted = False
        self.maps: Pyramid | None = None
        self.inputs: Pyramid | None = None
        self.names: list[str] = []
        if source is not None:
            pixels = xr.Dataset({INPUT: source.variable})
            self.inputs = Pyramid(pixels, Frame.of(Grid.of(source)), source_overviews)
        if result is not None:
            self.names = map_names(result)
            self.maps = Pyramid(result[self.names], frame_of(result), overviews)
        self._input_factors = sorted(f for f, level in (overviews or {}).items() if INPUT in level)
        if self.is_from_table:
            self._input_factors = []

    @property
    def frame(self) -> Frame:
        pyramid = self.maps or self.inputs
        assert pyramid is not None
        return pyramid.frame

    @property
    def estimator(self) -> str:
        return "" if self.result is None else str(self.result.attrs.get(keys.ESTIMATOR, ""))

    @property
    def has_input(self) -> bool:
        return self.inputs is not None or bool(self._input_factors)

    @property
    def is_from_table(self) -> bool:
        """Whether the input was scattered points, so that there is no raster to look for."""
        return self.source is None and self.result is not None and "rows_used" in self.result.attrs

    @property
    def description(self) -> Description:
        return Description.read({} if self.result is None else self.result.attrs)

    @property
    def ellipse(self) -> tuple[str, str] | None:
        """The ratio and the axis that ticks are drawn from."""
        for name in self.names:
            meaning = Meaning.read(self.attrs(name))
            if meaning.kind is Kind.AXIS and meaning.of in self.names:
                return meaning.of, name
        return None

    @property
    def units(self) -> str | None:
        """The map of classes that outlines are drawn from."""
        return next((name for name in self.names if read_classes(self.attrs(name))), None)

    @property
    def layers(self) -> dict[Hashable, xr.DataArray]:
        """The coordinates of the dimensions other than the spatial ones, such as time."""
        holder = self.source if self.result is None else self.result[self.names]
        assert holder is not None
        return {dim: holder[dim] for dim in holder.dims if dim not in self.frame.grid.dims}

    @property
    def first_layer(self) -> Layer:
        return dict.fromkeys(self.layers, 0)

    @cached_property
    def pictured_layer(self) -> Layer:
        """The first layer, but for a filled stack the cloudiest date that has a tenth known.

        Without such a date it is the least certain one. Only a sample is read.
        """
        layer, name = dict(self.first_layer), self.description.counted
        if not (layer and self.maps and self.description.completes and name in self.names):
            return layer
        levels = {1: self.maps.full, **self.maps.overviews}
        errors = levels[max(f for f in levels if name in levels[f])][name]
        if not (own := {dim: along for dim, along in self.layers.items() if dim in errors.dims}):
            return layer
        dim = series_dim(own)
        dims = list(self.frame.grid.dims)
        errors = errors.tail({d: (errors.sizes[d] + _JUDGED_SIDE) // 2 for d in dims})
        errors = errors.head(dict.fromkeys(dims, _JUDGED_SIDE))
        step = -(-errors.sizes[dim] // _JUDGED_DATES)
        dates = layer | {dim: slice(None, None, step)}
        errors = computed(errors.isel(dates, missing_dims="ignore"))  # The sd has no draws.
        share = (errors > 0).sum(dims) / errors.count(dims).clip(1)
        order = np.lexsort([errors.fillna(0).sum(dims), share.where(share <= 0.9, 0)])
        return layer | {dim: step * int(order[-1])}

    def attrs(self, name: str) -> Mapping[Any, Any]:
        if name == INPUT and self.source is not None:
            return self.source.attrs
        assert self.maps is not None
        if name == INPUT:
            return self.maps.overviews[self._input_factors[0]][INPUT].attrs
        return self.maps.full[name].attrs

    def read_input(self, box: Box, size: tuple[float, float], layer: Layer) -> Tile | None:
        """The input, from the result's overviews where they are fine enough or all there is."""
        if self.maps is not None and self._input_factors:
            finest, whole = self._input_factors[0], self.maps.full.attrs.get(keys.COMPLETE)
            if not self._is_cheap(box) or (whole and self.maps.step_for(box, size) >= finest):
                return self.maps.read([INPUT], box, size, layer, finest=finest)
        return self.inputs.read([INPUT], box, size, layer) if self.inputs else None

    def input_is_growing(self, box: Box) -> bool:
        """Whether `read_input` has only the part of the input that an unfinished run has seen."""
        is_stored = self.maps is not None and bool(self._input_factors) and not self._is_cheap(box)
        return is_stored and self.maps is not None and not self.maps.full.attrs.get(keys.COMPLETE)

    def _is_cheap(self, box: Box) -> bool:
        if self.inputs is None:
            return False
        rows, columns = self.inputs.frame.cells_in(box)
        return bool(self.inputs.overviews) or len(rows) * len(columns) <= _MOST_INPUT_PIXELS

    def sample(self, name: str, layer: Layer) -> np.ndarray:
        """Values from all over a map, enough to set colour limits by."""
        tile = self.maps.read([name], self.frame.box, (256, 256), layer) if self.maps else None
        return tile.values[name] if tile else np.empty(0)

    def coarse(self) -> xr.Dataset:
        """The result with a lazy sample in place of each map, from an overview if it has one."""
        assert self.result is not None
        assert self.maps is not None
        dims, maps = self.frame.grid.dims, {}
        levels = [self.maps.full, *(level for _, level in sorted(self.maps.overviews.items()))]
        level = [level for level in levels if set(self.names) <= set(level)][-1]
        thin = {dim: slice(None, None, -(-level.sizes[dim] // _SAMPLE_SIDE)) for dim in dims}
        for name in self.names:
            sample = level.variables[name].isel(thin)
            maps[name] = xr.Variable(sample.dims, sample.data, self.attrs(name))
        coords = {}
        for dim in dims:
            first, last = self.result[dim].values[[0, -1]]
            coords[dim] = np.linspace(first, last, len(range(level.sizes[dim])[thin[dim]]))
        return self.result.drop_dims(dims).assign(maps).assign_coords(coords)

    @cached_property
    def is_terrain(self) -> bool:
        """Whether the input is best shown as a hillshade."""
        if not self.has_input:
            return False
        frame = self.inputs.frame if self.inputs else self.frame
        rows, columns = frame.grid.shape

        def patch(share: float) -> Tile | None:
            centre = frame.centre_of(int(share * rows), int(share * columns))
            box = Box.around(*centre, 192 * abs(frame.dx), 192 * abs(frame.dy))
            return self.read_input(box, (256, 256), self.first_layer)

        tiles = filter(None, map(patch, (0.47, 0.22, 0.72)))  # Round shares lie on chunks' corners.
        return looks_like_terrain((tile.values[INPUT] for tile in tiles), self.attrs(INPUT))


def ranked(result: xr.Dataset, names: Iterable[Hashable]) -> list[str]:
    """``names`` in the order of display: the result's leading maps first, and the flags last."""
    leading, texts = Description.read(result.attrs).leading, list(map(str, names))
    rank = {name: index for index, name in enumerate(leading)} | {"flags": len(leading) + 1}
    return sorted(sorted(texts) if leading else texts, key=lambda n: rank.get(n, len(leading)))


def map_names(result: xr.Dataset) -> list[str]:
    """The variables that can be mapped, in order. Those that an option held fixed come late."""
    names = [str(n) for n, v in result.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "fiub"]
    if not names:
        raise LocalcovError("there is no map to draw: give the output of a localcov command")
    fixed = {name for name, value in options_of(result).items() if isinstance(value, int | float)}
    fixed |= {str(error_of(name, result.data_vars)) for name in fixed}
    names = sorted(ranked(result, names), key=lambda name: (name == "flags", name in fixed))
    dims = set(Grid.of(result[names[0]]).dims)
    return [name for name in names if dims <= set(result[name].dims)]


def frame_of(result: xr.Dataset) -> Frame:
    """Where a result's cells lie among the pixels of its input."""
    grid, options = Grid.of(result[map_names(result)[0]]), options_of(result)
    stride = options.get("stride") or 1
    corner = [((options.get("window") or 1) - stride) / 2] * 2
    for axis, dim in enumerate(grid.dims):
        if dim in result.coords and result[dim].attrs.get("units") == "pixel":
            corner[axis] = float(result[dim][0]) + 0.5 - stride / 2
    return Frame.of(grid, stride, (corner[0], corner[1]))
