"""Read what a screen or a page needs of a raster of any size, and no more."""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.threaded
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.view.frame import Box, Frame

#: Longest side of the overview that is kept in memory for a raster that has none stored.
_MEMORY_SIDE = 2048
#: A stored overview is used even if it is this much coarser than the screen.
_SLACK = 1.3

#: A position along each dimension other than the two spatial ones.
Layer = Mapping[Hashable, int]
Selection = Mapping[Hashable, int | slice]
Data = TypeVar("Data", xr.Dataset, xr.DataArray)


@dataclass(frozen=True)
class Tile:
    """Variables over ``box``. Row 0 is at the bottom, and column 0 at the left."""

    values: Mapping[str, NDArray[Any]]
    box: Box
    #: How many cells of the raster, along each axis, one value stands for.
    step: int

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.values.values())).shape

    def centres(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The x of each column and the y of each row."""
        rows, columns = self.shape
        return (
            self.box.left + (np.arange(columns) + 0.5) * self.box.width / columns,
            self.box.bottom + (np.arange(rows) + 0.5) * self.box.height / rows,
        )


class Pyramid:
    """Variables on one grid, with their overviews by factor."""

    def __init__(
        self,
        full: xr.Dataset,
        frame: Frame,
        overviews: Mapping[int, xr.Dataset] | None = None,
    ) -> None:
        self.full, self.frame = full, frame
        self.overviews = dict(overviews or {})
        self._coarse: tuple[Layer, xr.Dataset] | None = None
        self._lock = threading.Lock()
        # What is lazy or in a file has to be read whole for even a thin sample.
        self._is_slow = bool(full.__dask_graph__()) or "source" in full.encoding

    def step_for(self, box: Box, size: tuple[float, float]) -> float:
        """How many cells one value may stand for, if ``box`` is drawn ``size`` pixels large."""
        return _SLACK * max(
            box.width / abs(self.frame.dx) / size[0], box.height / abs(self.frame.dy) / size[1]
        )

    def read(
        self,
        names: Sequence[str],
        box: Box,
        size: tuple[float, float],
        layer: Layer,
        finest: int = 1,
    ) -> Tile | None:
        """About one value to a pixel of ``size``, or to ``finest`` cells; None off the raster."""
        cells = self.frame.cells_in(box)
        if not all(cells):
            return None
        wanted = max(self.step_for(box, size), finest)
        factor, level = self._level(names, wanted, layer)
        skip = max(int(wanted / factor), 1)
        step = factor * skip
        # Samples are tied to the whole raster, so that the picture holds still while it is panned.
        blocks = [range(axis.start // step, math.ceil(axis.stop / step)) for axis in cells]
        dims = self.frame.grid.dims
        window = {
            dim: slice(b.start * skip, b.stop * skip, skip)
            for dim, b in zip(dims, blocks, strict=True)
        }
        part = self._fetch(level, names, {**layer, **window})
        flips = tuple(slice(None, None, 1 if d > 0 else -1) for d in (self.frame.dy, self.frame.dx))
        values = {name: part[name].transpose(*dims).values[flips] for name in names}
        edges = (step * edge for block in blocks for edge in (block.start, block.stop))
        return Tile(values, self.frame.box_of(*edges), step)

    def window(self, names: Sequence[str], rows: range, columns: range, layer: Layer) -> xr.Dataset:
        """Cells at full resolution, in the raster's own order."""
        dims = self.frame.grid.dims
        window = {d: slice(r.start, r.stop) for d, r in zip(dims, (rows, columns), strict=True)}
        return self._fetch(self.full, names, {**layer, **window}).transpose(..., *dims)

    def _fetch(self, level: xr.Dataset, names: Sequence[str], where: Selection) -> xr.Dataset:
        # Without their coordinates, which may be as large as they are.
        bare = xr.Dataset({name: level.variables[name] for name in names})
        return computed(bare.isel(where, missing_dims="ignore"))

    def _level(self, names: Sequence[str], wanted: float, layer: Layer) -> tuple[int, xr.Dataset]:
        stored = {f: level for f, level in self.overviews.items() if set(names) <= set(level)}
        if stored:
            factor = max((f for f in stored if f <= wanted), default=1)
            return factor, stored.get(factor, self.full)
        factor = math.ceil(max(self.frame.grid.shape) / _MEMORY_SIDE)
        if wanted < factor or not self._is_slow:
            return 1, self.full
        with self._lock:
            if self._coarse is None or self._coarse[0] != layer:
                thin = dict.fromkeys(self.frame.grid.dims, slice(None, None, factor))
                everything = [str(name) for name in self.full.data_vars]
                self._coarse = dict(layer), self._fetch(self.full, everything, {**layer, **thin})
            return factor, self._coarse[1]


def computed(data: Data) -> Data:
    """``data`` in memory. Unless a cluster holds it, it is computed here, and not queued there."""
    layers = getattr(data.__dask_graph__(), "layers", {}).values()
    if layers and "distributed" in sys.modules:
        from distributed import futures_of

        if futures_of([dict(layer) for layer in layers if layer.is_materialized()]):
            return data.compute()
    return data.compute(scheduler=dask.threaded.get)  # By its name, dask would import distributed.
