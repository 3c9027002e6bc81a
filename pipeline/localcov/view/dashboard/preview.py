"""A result that is computed only where it is looked at."""

import copy
import math
from collections.abc import Sequence

import xarray as xr

from localcov.metadata.description import Description
from localcov.view.frame import Box, Frame
from localcov.view.pyramid import Layer, Pyramid, Selection, Tile
from localcov.view.scene import Scene, frame_of, map_names


def previewed(scene: Scene, result: xr.Dataset, side: int) -> Scene:
    """``scene`` with a lazy ``result`` of its input, of which ``side``² pixels show at a time."""
    assert scene.inputs is not None
    shown = copy.copy(scene)
    shown.result, shown.names = result, map_names(result)
    shown.maps = _OnDemand(result[shown.names], frame_of(result), scene.inputs.frame, side)
    return shown


def affordable(box: Box, pixels: Frame, side: int) -> Box:
    """What ``box`` shows of the raster, or the middle of that if it is over ``side``² pixels."""
    rows, columns = pixels.cells_in(box)
    if len(rows) * len(columns) <= side**2:
        return box
    seen = pixels.box_of(rows.start, rows.stop, columns.start, columns.stop)
    share = side / math.sqrt(len(rows) * len(columns))
    return Box.around(*seen.centre, share * seen.width, share * seen.height)


class _OnDemand(Pyramid):
    """Keeps all variables of the last part that it computed, and serves what it can from that."""

    def __init__(self, lazy: xr.Dataset, frame: Frame, pixels: Frame, side: int) -> None:
        super().__init__(lazy, frame)
        self._pixels, self._side = pixels, side
        self._inner = Description.read(lazy.attrs).inner_dims
        self._held: tuple[Layer, list[range], xr.Dataset] | None = None

    def read(
        self,
        names: Sequence[str],
        box: Box,
        size: tuple[float, float],
        layer: Layer,
        finest: int = 1,
    ) -> Tile | None:
        part = affordable(box, self._pixels, self._side)
        size = size[0] * part.width / box.width, size[1] * part.height / box.height
        return super().read(names, part, size, layer, finest)

    def _level(self, names: Sequence[str], wanted: float, layer: Layer) -> tuple[int, xr.Dataset]:
        return 1, self.full

    def _fetch(self, level: xr.Dataset, names: Sequence[str], where: Selection) -> xr.Dataset:
        grid = self.frame.grid
        layer = {dim: index for dim, index in where.items() if isinstance(index, int)}
        inner = {dim: layer.pop(dim) for dim in self._inner if dim in layer}  # Computed at once.
        window = {dim: index for dim, index in where.items() if isinstance(index, slice)}
        spans = [range(n)[window[dim]] for dim, n in zip(grid.dims, grid.shape, strict=True)]
        with self._lock:
            if not self._holds(layer, spans):
                self._compute(layer, spans)
            assert self._held is not None
            _, held, part = self._held
        inside = {
            dim: slice(span.start - outer.start, span.stop - outer.start, span.step)
            for dim, span, outer in zip(grid.dims, spans, held, strict=True)
        }
        return part[list(names)].isel({**inner, **inside}, missing_dims="ignore")

    def _holds(self, layer: Layer, spans: Sequence[range]) -> bool:
        if self._held is None or self._held[0] != layer:
            return False
        pairs = zip(spans, self._held[1], strict=True)
        return all(span[0] in outer and span[-1] in outer for span, outer in pairs)

    def _compute(self, layer: Layer, spans: Sequence[range]) -> None:
        """Whole chunks are computed anyway, so all of them is kept."""
        dims, whole = self.frame.grid.dims, []
        for dim, span in zip(dims, spans, strict=True):
            chunk, size = self.full.chunksizes[dim][0], self.full.sizes[dim]
            stop = min((span[-1] // chunk + 1) * chunk, size)
            whole.append(range(span[0] // chunk * chunk, stop))
        window = {dim: slice(r.start, r.stop) for dim, r in zip(dims, whole, strict=True)}
        names = [str(name) for name in self.full.data_vars]
        self._held = layer, whole, super()._fetch(self.full, names, {**layer, **window})
