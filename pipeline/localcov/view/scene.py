"""A gridded result together with its input: all that a picture or a dashboard draws from."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.grid import Grid
from localcov.io.store import INPUT
from localcov.view.frame import Box, Frame
from localcov.view.marks import ANGLE, RATIO, looks_like_terrain
from localcov.view.pyramid import Layer, Pyramid, Tile
from localcov.view.style import Style, options_of, style_of

#: Rather than read more of the input than this for one view, show a coarser stored overview.
_MOST_INPUT_PIXELS = 3000**2
_LEADING = ("alpha", "nu", "prediction", "power", "alpha_se", "nu_se", "sd", "roughness")


class Scene:
    """Either part may be absent. ``overviews`` are the result's, and may hold `INPUT` too.

    ``corner`` is the row and column at which ``source`` was cut from a larger raster.
    """

    def __init__(
        self,
        result: xr.Dataset | None,
        source: xr.DataArray | None = None,
        overviews: Mapping[int, xr.Dataset] | None = None,
        source_overviews: Mapping[int, xr.Dataset] | None = None,
        corner: tuple[int, int] = (0, 0),
    ) -> None:
        self.result, self.source = result, source
        self.maps = self.inputs = None
        self.names: list[str] = []
        if source is not None:
            frame = Frame.of(Grid.of(source), corner=corner)
            pixels, nearby = (
                xr.Dataset({INPUT: source.variable}),
                "localcov_input" in source.encoding,
            )
            self.inputs = Pyramid(pixels, frame, source_overviews, nearby)
        if result is not None:
            self.names = map_names(result)
            frame = _frame_of(result, self.names[0], corner)
            self.maps = Pyramid(result[self.names], frame, overviews, "source" in result.encoding)
        self._input_factors = sorted(f for f, level in (overviews or {}).items() if INPUT in level)

    @property
    def frame(self) -> Frame:
        pyramid = self.maps or self.inputs
        assert pyramid is not None
        return pyramid.frame

    @property
    def estimator(self) -> str:
        return "" if self.result is None else str(self.result.attrs.get("localcov_estimator", ""))

    @property
    def has_input(self) -> bool:
        return self.inputs is not None or bool(self._input_factors)

    @property
    def has_ticks(self) -> bool:
        return {RATIO, ANGLE} <= set(self.names)

    @cached_property
    def layers(self) -> dict[Hashable, xr.DataArray]:
        """The coordinates of the dimensions other than the spatial ones, such as time."""
        holder = self.source if self.result is None else self.result[self.names]
        assert holder is not None
        return {dim: holder[dim] for dim in holder.dims if dim not in self.frame.grid.dims}

    @property
    def first_layer(self) -> Layer:
        return dict.fromkeys((*self.layers, *self._source_layer_dims), 0)

    @property
    def _source_layer_dims(self) -> list[Hashable]:
        if self.inputs is None:
            return []
        return [dim for dim in self.inputs.full.dims if dim not in self.inputs.frame.grid.dims]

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
            finest = self._input_factors[0]
            cheap = self.inputs is not None and (
                self.inputs.overviews
                or np.prod([len(c) for c in self.inputs.frame.cells_in(box)]) <= _MOST_INPUT_PIXELS
            )
            if not cheap:
                return self.maps.read([INPUT], box, size, layer, finest=finest)
        return self.inputs.read([INPUT], box, size, layer) if self.inputs else None

    def sample(self, name: str, layer: Layer, box: Box | None = None) -> np.ndarray:
        """Values from all over ``box`` or the raster, enough to set colour limits by."""
        box, size = box or self.frame.box, (256, 256)
        if name == INPUT:
            tile = self.read_input(box, size, layer)
        else:
            tile = self.maps.read([name], box, size, layer) if self.maps else None
        return tile.values[name] if tile else np.empty(0)

    def style(self, name: str, layer: Layer) -> Style:
        return style_of(name, self.attrs(name), self.sample(name, layer))

    @cached_property
    def is_terrain(self) -> bool:
        """Whether the input is best shown as a hillshade."""
        if not self.has_input:
            return False
        frame = self.inputs.frame if self.inputs else self.frame
        middle = Box.around(*frame.box.centre, 256 * abs(frame.dx), 256 * abs(frame.dy))
        tile = self.read_input(middle, (256, 256), self.first_layer)
        units = str(self.attrs(INPUT).get("units", ""))
        return tile is not None and looks_like_terrain(tile.values[INPUT], units)


def map_names(result: xr.Dataset) -> list[str]:
    """The variables that can be mapped, the headline first and the flags last."""
    names = [str(n) for n, v in result.data_vars.items() if v.ndim >= 2 and v.dtype.kind in "fiub"]
    if not names:
        raise LocalcovError("there is no map to draw: give the output of a localcov command")
    rank = {name: index for index, name in enumerate(_LEADING)} | {"flags": len(_LEADING) + 1}
    names.sort(key=lambda name: (rank.get(name, len(_LEADING)), name))
    dims = set(Grid.of(result[names[0]]).dims)
    return [name for name in names if dims <= set(result[name].dims)]


def _frame_of(result: xr.Dataset, name: str, cut: tuple[int, int]) -> Frame:
    grid, options = Grid.of(result[name]), options_of(result)
    stride = options.get("stride") or 1
    corner = [((options.get("window") or 1) - stride) / 2] * 2
    for axis, dim in enumerate(grid.dims):
        if dim in result.coords and result[dim].attrs.get("units") == "pixel":
            corner[axis] = float(result[dim][0]) + 0.5 - stride / 2
    return Frame.of(grid, stride, (cut[0] + corner[0], cut[1] + corner[1]))
