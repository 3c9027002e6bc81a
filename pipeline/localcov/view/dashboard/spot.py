"""What there is to know about one place on a map: its values, and the data behind them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.methods import METHODS
from localcov.presentation.hooks import PlaceChart
from localcov.presentation.words import number, options_of, unit_of
from localcov.view.dashboard.readout import Row, rows_of
from localcov.view.pyramid import Layer, computed
from localcov.view.scene import INPUT, Scene


@dataclass(frozen=True)
class Spot:
    """The `Click` that the methods make their charts from."""

    scene: Scene
    x: float
    y: float
    layer: Layer

    @property
    def estimator(self) -> str:
        return self.scene.estimator

    @property
    def grid(self) -> Grid:
        return self.scene.frame.grid

    @property
    def input_grid(self) -> Grid:
        assert self.scene.inputs is not None
        return self.scene.inputs.frame.grid

    @property
    def where(self) -> str:
        frame = self.scene.frame
        x, y = frame.centre_of(*self.index)
        if not frame.on_map:
            return f"row {math.floor(abs(y)):,}, column {math.floor(abs(x)):,}"
        digits = max(math.ceil(-math.log10(min(abs(frame.dx), abs(frame.dy)))), 0)
        names = ("longitude", "latitude") if frame.grid.geographic else ("x", "y")
        return f"{names[0]} {x:,.{digits}f}  ·  {names[1]} {y:,.{digits}f}"

    def values(self) -> list[Row]:
        rows = rows_of(self.cell) if self.scene.maps else []
        if self.pixel is not None:
            value = number(self.patch(0, 1).values.flat[0], 6)
            rows.append(Row("Input", f"{value} {unit_of(self.scene.attrs(INPUT))}".strip(), ""))
        return rows

    def charts(self) -> dict[str, PlaceChart]:
        """Those of the result's own method, and then those that suit any raster."""
        own, general = [], []
        for method in METHODS:
            is_own = self.estimator in method.functions
            for chart in method.views.clicked if is_own or method.takes_raster else ():
                if chart.everywhere and not self.scene.is_from_table:
                    general.append(chart)
                elif is_own and not chart.everywhere and {*chart.needs} <= {*self.scene.names}:
                    own.append(chart)
        return {chart.title: chart for chart in own + general}

    def window(self, names: Sequence[str], rows: range, columns: range) -> xr.Dataset:
        assert self.scene.maps is not None
        maps = self.scene.maps.full[list(names)]
        inner = {*self.scene.description.inner_dims} & {*maps.dims}
        layer = {dim: index for dim, index in self.layer.items() if dim not in inner}
        labels = {name: c.variable for name, c in maps.coords.items() if inner & {*c.dims}}
        return self.scene.maps.window(names, rows, columns, layer).assign_coords(labels)

    @property
    def options(self) -> dict[str, Any]:
        return {} if self.scene.result is None else options_of(self.scene.result)

    @cached_property
    def index(self) -> tuple[int, int]:
        index = self.scene.frame.cell_at(self.x, self.y)
        assert index is not None
        return index

    @cached_property
    def cell(self) -> xr.Dataset:
        if self.scene.maps is None or self.scene.result is None:
            return xr.Dataset()
        rows, columns = (range(index, index + 1) for index in self.index)
        cell = self.scene.maps.window(self.scene.names, rows, columns, self.layer)
        return cell.squeeze().assign_attrs(self.scene.result.attrs)

    @cached_property
    def pixel(self) -> tuple[int, int] | None:
        """The input's pixel at the centre of the cell; of a window, the first past the centre."""
        if self.scene.inputs is None:
            return None
        frame, (x, y) = self.scene.inputs.frame, self.scene.frame.centre_of(*self.index)
        return frame.cell_at(x + frame.dx / 4, y + frame.dy / 4)

    def patch(self, before: int, after: int, whole: bool = False) -> xr.DataArray:
        source, inputs = self.scene.source, self.scene.inputs
        if source is None or inputs is None or self.pixel is None:
            raise LocalcovError("this needs the input raster: give it as the source")
        grid, window = inputs.frame.grid, {}
        for dim, index, size in zip(grid.dims, self.pixel, grid.shape, strict=True):
            index = min(max(index, before), size - after) if whole else index
            window[dim] = slice(max(index - before, 0), index + after)
        patch = source.isel({**self.layer, **window}, missing_dims="ignore")
        patch = computed(patch).transpose(*grid.dims)
        patch.encoding = {keys.SURVEYED: True}  # A patch is no ground for advice about the raster.
        return patch
