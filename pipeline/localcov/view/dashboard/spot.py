"""What there is to know about one place on a map: its values, and the data behind them."""

import json
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from localcov import keys
from localcov.errors import LocalcovError
from localcov.view.dashboard.readout import Row, estimate_of, rows_of
from localcov.view.pyramid import Layer, computed
from localcov.view.scene import INPUT, Scene
from localcov.view.style import number, options_of, unit_of

#: How far along a row or a column a profile looks for a gap, in pixels.
_PROFILE_REACH = 400
_BANDWIDTH, _WINDOW = 16, 32


@dataclass(frozen=True)
class Spot:
    """A fit that the result does not hold is made on the spot, with the default options."""

    scene: Scene
    x: float
    y: float
    layer: Layer

    @property
    def is_fill(self) -> bool:
        return self.scene.estimator == "fill" and {"prediction", "sd"} <= {*self.scene.names}

    @property
    def where(self) -> str:
        frame = self.scene.frame
        x, y = frame.centre_of(*self._index)
        if not frame.on_map:
            return f"row {math.floor(abs(y)):,}, column {math.floor(abs(x)):,}"
        digits = max(math.ceil(-math.log10(min(abs(frame.dx), abs(frame.dy)))), 0)
        names = ("longitude", "latitude") if frame.grid.geographic else ("x", "y")
        return f"{names[0]} {x:,.{digits}f}  ·  {names[1]} {y:,.{digits}f}"

    def values(self) -> list[Row]:
        rows = rows_of(self._cell) if self.scene.maps else []
        if self._pixel is not None:
            value = number(self._patch(0, 1).values.flat[0], 6)
            rows.append(Row("Input", f"{value} {unit_of(self.scene.attrs(INPUT))}".strip(), ""))
        return rows

    def variogram(self) -> tuple[xr.Dataset, str]:
        """The increments around the place with the fitted law, and the law in words."""
        from localcov.methods.estimate.function import estimate
        from localcov.methods.estimate.variogram import local_variogram

        own = self.scene.estimator == "estimate"
        options = self._options if own else {"bandwidth": _BANDWIDTH, "order": 2, "lag": 1}
        reach = 2 * options["bandwidth"] + 8 * options["order"] * options["lag"]
        patch = self._patch(reach, reach + 1)
        assert self._pixel is not None
        row, column = (min(index, reach) for index in self._pixel)
        fit = self._cell
        if not own:
            row, column = _nearest_known(patch.values, row, column)  # A gap has no estimate.
            fit = computed(estimate(patch, log=self._log))
            fit = fit.isel(dict(zip(patch.dims, (row, column), strict=True)))
        found = local_variogram(patch, _everywhere(fit, patch), row, column)
        unit = "" if self._log else unit_of(patch.attrs)
        found["observed"].attrs["units"] = unit and (f"{unit}²" if unit.isalpha() else f"({unit})²")
        return found, self._law(fit, "alpha", "alpha", own)

    def spectrum(self) -> tuple[xr.Dataset, str]:
        """The periodogram of the window on the place with the fitted Matérn, and that in words."""
        from localcov.methods.spectral.gridded.matern import spectral_raster
        from localcov.methods.spectral.gridded.window_spectrum import window_spectrum

        own = self.scene.estimator == "spectral"
        size = self._options.get("window", _WINDOW)
        patch = self._patch(size // 2, size - size // 2, whole=True)
        fit = self._cell
        if not own:
            fitted = spectral_raster(patch, window=size, anisotropy=True, log=self._log)
            fit = computed(fitted.squeeze())
        return window_spectrum(patch, _everywhere(fit, patch), 0, 0), self._law(fit, "nu", "ν", own)

    def profile(self) -> tuple[xr.Dataset, str]:
        """A fill's prediction and sd by ``distance``, the short way across the nearest gap."""
        crossings = [found for axis in (1, 0) if (found := self._crossing(axis))]
        if not crossings:
            raise LocalcovError("no gap in this row or column nearby: click on one")
        _, width, axis, line = min(crossings, key=lambda crossing: crossing[:2])
        return line, f"along the {('column', 'row')[axis]}, {width:,} pixels across"

    def _crossing(self, axis: int) -> tuple[int, int, int, xr.Dataset] | None:
        """How far the nearest gap along an axis is, how wide, and the line through it."""
        assert self.scene.maps is not None
        grid, at = self.scene.frame.grid, self._index[axis]
        spans = [range(index, index + 1) for index in self._index]
        span = range(max(at - _PROFILE_REACH, 0), min(at + _PROFILE_REACH + 1, grid.shape[axis]))
        spans[axis] = span
        line = self.scene.maps.window(["prediction", "sd"], spans[0], spans[1], self.layer)
        line = line.isel({grid.dims[1 - axis]: 0}).rename({grid.dims[axis]: "distance"})
        missing = line["sd"].values != 0
        if not missing.any():
            return None
        gaps, known = np.flatnonzero(missing), np.flatnonzero(~missing)
        nearest = gaps[np.argmin(abs(gaps + span.start - at))]
        start = known[known < nearest].max(initial=-1) + 1
        stop = known[known > nearest].min(initial=len(span))
        margin = max(stop - start, 24) // 2
        step = np.hypot(*grid.pixel_axes(self._index[0])[0][:, 1 - axis])
        distance = ("distance", (np.array(span) - at) * step, {"units": grid.ground_unit})
        line = line.assign_coords(distance=distance)
        shown = line.isel(distance=slice(max(start - margin, 0), stop + margin))
        return abs(nearest + span.start - at), stop - start, axis, shown

    @property
    def _options(self) -> dict[str, Any]:
        return {} if self.scene.result is None else options_of(self.scene.result)

    @property
    def _log(self) -> bool:
        return bool(self._options.get("log"))

    @cached_property
    def _index(self) -> tuple[int, int]:
        index = self.scene.frame.cell_at(self.x, self.y)
        assert index is not None
        return index

    @cached_property
    def _cell(self) -> xr.Dataset:
        if self.scene.maps is None or self.scene.result is None:
            return xr.Dataset()
        rows, columns = (range(index, index + 1) for index in self._index)
        cell = self.scene.maps.window(self.scene.names, rows, columns, self.layer)
        return cell.squeeze().assign_attrs(self.scene.result.attrs)

    @cached_property
    def _pixel(self) -> tuple[int, int] | None:
        """The input's pixel at the centre of the cell; of a window, the first past the centre."""
        if self.scene.inputs is None:
            return None
        frame, (x, y) = self.scene.inputs.frame, self.scene.frame.centre_of(*self._index)
        return frame.cell_at(x + frame.dx / 4, y + frame.dy / 4)

    def _patch(self, before: int, after: int, whole: bool = False) -> xr.DataArray:
        """The input around the place. At an edge it is cut, or if ``whole`` moved inwards."""
        source, inputs = self.scene.source, self.scene.inputs
        if source is None or inputs is None or self._pixel is None:
            raise LocalcovError("this needs the input raster: give it as the source")
        grid, window = inputs.frame.grid, {}
        for dim, index, size in zip(grid.dims, self._pixel, grid.shape, strict=True):
            index = min(max(index, before), size - after) if whole else index
            window[dim] = slice(max(index - before, 0), index + after)
        patch = source.isel({**self.layer, **window}, missing_dims="ignore")
        patch = computed(patch).transpose(*grid.dims)
        patch.encoding = {keys.SURVEYED: True}  # A patch is no ground for advice about the raster.
        return patch

    def _law(self, fit: xr.Dataset, name: str, symbol: str, own: bool) -> str:
        if name not in fit or fit[name].isnull():
            return "nothing was fitted here"
        return f"{symbol} = {estimate_of(fit, name)}" + ("" if own else ", fitted just now")


def _nearest_known(values: np.ndarray, row: int, column: int) -> tuple[int, int]:
    rows, columns = np.nonzero(np.isfinite(values))
    if not rows.size:
        return row, column
    nearest = np.argmin(np.hypot(rows - row, columns - column))
    return int(rows[nearest]), int(columns[nearest])


def _everywhere(fit: xr.Dataset, patch: xr.DataArray) -> xr.Dataset:
    """One cell's fit, as if it were a result that has the same for each pixel of ``patch``."""
    options = json.dumps(options_of(fit) | {"stride": 1})
    spread = fit.drop_vars(list(fit.coords)).expand_dims(dict(patch.sizes))
    return spread.assign_attrs({keys.OPTIONS: options})
