"""Tiles: the cells of a raster that one picture needs, and where they lie in it.

Also what any library draws from a tile: the relief, the ticks and the outlines.
"""

import math
import sys
import threading
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import dask.threaded
import numpy as np
import xarray as xr

from localcov.ground.grid import Grid
from localcov.metadata import Description, keys

#: Longest side of the overview that is kept in memory for a raster that has none stored.
_MEMORY_SIDE = 2048
#: A stored overview is used even if it is this much coarser than the screen.
_SLACK = 1.3
#: No tick is drawn below the first ratio, which chance alone gives an isotropic surface. From the
#: second on, a tick has its full length.
_LEAST_RATIO, _FULL_RATIO = 1.1, 2.0

#: A position along each dimension other than the two spatial ones.
Layer = Mapping[Hashable, int]
#: A picture's width and height in pixels.
Size = tuple[float, float]
#: Rows and columns.
Cells = Sequence[range]
#: The rows x0, y0, x1 and y1, with a column for each line segment.
Segments = np.ndarray
Names = Sequence[Hashable]
Data = TypeVar("Data", xr.Dataset, xr.DataArray)


class Box(NamedTuple):
    """A rectangle in a picture's coordinates, in the order of matplotlib's ``extent``."""

    left: float
    right: float
    bottom: float
    top: float

    @property
    def width(self) -> float:
        return self.right - self.left

    @property
    def height(self) -> float:
        return self.top - self.bottom

    @property
    def centre(self) -> tuple[float, float]:
        return (self.left + self.right) / 2, (self.bottom + self.top) / 2

    @classmethod
    def around(cls, x: float, y: float, width: float, height: float) -> Self:
        return cls(x - width / 2, x + width / 2, y - height / 2, y + height / 2)


@dataclass(frozen=True)
class Frame:
    """The corner of cell (row, column) is drawn at ``x0 + column * dx``, ``y0 + row * dy``.

    These are map coordinates if the grid's axes run east and north. Otherwise they count the
    input's pixels along the grid's own axes, and those that run down or left are negative.
    """

    grid: Grid
    x0: float
    dx: float
    y0: float
    dy: float
    on_map: bool

    @classmethod
    def of(cls, grid: Grid, stride: float = 1, corner: Sequence[float] = (0, 0)) -> Self:
        """``stride`` and ``corner`` (row, column) place the cells among the input's pixels."""
        t = grid.transform
        if t is not None and not grid.rotated:
            return cls(grid, t.c, t.a, t.f, t.e, True)
        east, north = grid.signs if t is None else (1, 1 if t.determinant > 0 else -1)
        return cls(grid, east * corner[1], east * stride, north * corner[0], north * stride, False)

    @property
    def box(self) -> Box:
        return self.box_of(*map(range, self.grid.shape))

    def box_of(self, rows: range, columns: range) -> Box:
        xs = sorted(self.x0 + edge * self.dx for edge in (columns.start, columns.stop))
        ys = sorted(self.y0 + edge * self.dy for edge in (rows.start, rows.stop))
        return Box(*xs, *ys)

    def cells_in(self, box: Box) -> Cells:
        """The rows and columns that ``box`` touches."""
        rows, columns = self.grid.shape
        down = _touched((box.bottom - self.y0) / self.dy, (box.top - self.y0) / self.dy, rows)
        across = _touched((box.left - self.x0) / self.dx, (box.right - self.x0) / self.dx, columns)
        return down, across

    def limited(self, box: Box, side: int) -> Box:
        """``box``, or if it shows over ``side``² cells of the raster, the middle of those."""
        rows, columns = self.cells_in(box)
        if len(rows) * len(columns) <= side**2:
            return box
        seen, share = self.box_of(rows, columns), side / math.sqrt(len(rows) * len(columns))
        return Box.around(*seen.centre, share * seen.width, share * seen.height)

    def cell_at(self, x: float, y: float) -> tuple[int, int] | None:
        """The row and column drawn at a place, if there is one."""
        row, column = math.floor((y - self.y0) / self.dy), math.floor((x - self.x0) / self.dx)
        rows, columns = self.grid.shape
        return (row, column) if 0 <= row < rows and 0 <= column < columns else None

    def centre_of(self, row: int, column: int) -> tuple[float, float]:
        return self.x0 + (column + 0.5) * self.dx, self.y0 + (row + 0.5) * self.dy

    def aspect(self, y: float | None = None) -> float:
        """Ground length of a unit of y over that of a unit of x, at ``y`` or in the middle."""
        rows = self.grid.shape[0]
        row = rows / 2 if y is None else min(max((y - self.y0) / self.dy, 0), rows)
        across, down = np.hypot(*self.grid.pixel_axes(row - 0.5)[0])
        return float(abs(down / self.dy) / abs(across / self.dx))

    def direction(self, bearing: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Steps in x and y, of no particular length, that follow bearings on the ground."""
        radians = np.radians(bearing)
        ground = np.stack([np.sin(radians), np.cos(radians)], axis=-1)[..., None]
        axes = self.grid.pixel_axes((y - self.y0) / self.dy - 0.5, (x - self.x0) / self.dx - 0.5)
        return (np.linalg.solve(axes, ground)[..., 0] * [self.dx, self.dy]).T

    @property
    def axis_names(self) -> tuple[str, str]:
        if not self.on_map:
            return "column", "row"
        if self.grid.geographic:
            return "longitude (°)", "latitude (°)"
        unit = f" ({self.grid.ground_unit})" if self.grid.crs_wkt or self.grid.unit else ""
        return f"x{unit}", f"y{unit}"


def _touched(one: float, other: float, size: int) -> range:
    low, high = sorted((one, other))
    return range(max(math.floor(low + 1e-6), 0), min(math.ceil(high - 1e-6), size))


class Tile(NamedTuple):
    """Variables over ``box``. Row 0 is at the bottom, and column 0 at the left."""

    values: Mapping[str, np.ndarray]
    box: Box

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x of each column and the y of each row."""
        rows, columns = next(iter(self.values.values())).shape
        xs = self.box.left + (np.arange(columns) + 0.5) * self.box.width / columns
        ys = self.box.bottom + (np.arange(rows) + 0.5) * self.box.height / rows
        return xs, ys

    def without(self, hidden: np.ndarray) -> "Tile":
        return Tile({n: np.where(hidden, np.nan, own) for n, own in self.values.items()}, self.box)


def hillshade(tile: Tile, name: str, aspect: float) -> np.ndarray:
    """Brightness from 0 to 1 under a light from the upper left; flat ground gets 0.71."""
    # Slopes are scaled to the tile's own, so a plain, a mountain range and any unit all show.
    height = tile.values[name].astype(np.float64)
    rows, columns = height.shape
    if min(rows, columns) < 2:
        return np.where(np.isfinite(height), 0.71, np.nan).astype(np.float32)
    height[~np.isfinite(height)] = np.nan
    north, east = np.gradient(height, aspect * tile.box.height / rows, tile.box.width / columns)
    north, east = (np.where(np.isnan(slope), 0, slope) for slope in (north, east))
    steepness = np.hypot(north[::3, ::3], east[::3, ::3])
    steepness = steepness[steepness > 0]
    scale = 0.8 / np.percentile(steepness, 85) if steepness.size else 1.0
    north, east = north * scale, east * scale
    light = (0.5 * east - 0.5 * north + np.sqrt(0.5)) / np.sqrt(1 + east**2 + north**2)
    return np.where(np.isnan(height), np.nan, np.clip(light, 0, 1)).astype(np.float32)


def ticks(tile: Tile, ellipse: tuple[str, str], frame: Frame, view: Box, across: float) -> Segments:
    """About ``across`` ticks over the width of ``view``. ``ellipse`` names a ratio and its axis."""
    aspect = frame.aspect(view.centre[1])
    xs, ys = tile.centres()
    cell_x, cell_y = tile.box.width / len(xs), tile.box.height / len(ys)
    spacing = max(view.width / across, cell_x, cell_y * aspect)
    every_x, every_y = round(spacing / cell_x), round(spacing / aspect / cell_y)
    rows, columns = slice(every_y // 2, None, every_y), slice(every_x // 2, None, every_x)
    ratio, angle = (tile.values[name][rows, columns] for name in ellipse)
    x, y = np.meshgrid(xs[columns], ys[rows])
    shown = (ratio >= _LEAST_RATIO) & np.isfinite(angle)
    left, right, bottom, top = frame.box  # A tile's last cells may reach beyond the raster.
    shown &= (left < x) & (x < right) & (bottom < y) & (y < top)
    x, y = x[shown], y[shown]
    step_x, step_y = frame.direction(angle[shown], x, y)
    strength = np.minimum(np.log(ratio[shown]) / np.log(_FULL_RATIO), 1)
    half = 0.46 * spacing * (0.25 + 0.75 * strength) / np.hypot(step_x, step_y * aspect)
    return np.stack([x - half * step_x, y - half * step_y, x + half * step_x, y + half * step_y])


def outlines(tile: Tile, name: str) -> Segments:
    """The borders between the classes of a map, but not those of its gaps."""
    classes, (xs, ys), ends = tile.values[name], tile.centres(), []
    dx, dy = tile.box.width / len(xs) / 2, tile.box.height / len(ys) / 2
    for down, pair in enumerate([(classes[:, 1:], classes[:, :-1]), (classes[1:], classes[:-1])]):
        rows, columns = np.nonzero((pair[0] != pair[1]) & (np.minimum(*pair) > 0))
        x, y = xs[columns] + dx, ys[rows] + dy
        ends.append([x - 2 * dx * down, y - 2 * dy * (1 - down), x, y])
    return np.concatenate(ends, axis=1)


class Pyramid:
    """Variables on one grid, with their overviews by factor."""

    def __init__(self, full: xr.Dataset, frame: Frame, overviews: Mapping[int, xr.Dataset]) -> None:
        self.full, self.frame, self.overviews = full, frame, overviews
        #: What was last computed, after the layer and the cells that it is of.
        self._held: tuple[Layer | None, Cells, xr.Dataset] = None, (), full
        self._lock = threading.Lock()
        # What is lazy or in a file has to be read whole for even a thin sample.
        self._is_slow = bool(full.__dask_graph__()) or "source" in full.encoding
        self._is_slow &= bool(full.attrs.get(keys.COMPLETE, True))  # Or the sample would go stale.

    def levels(self, *names: str) -> dict[int, xr.Dataset]:
        """Those that have all of ``names``, by factor from the finest to the coarsest."""
        every = {1: self.full, **self.overviews}
        return {f: every[f] for f in sorted(every) if set(names) <= set(every[f])}

    def step_for(self, box: Box, size: Size) -> float:
        """How many cells one value may stand for, if ``box`` is drawn ``size`` pixels large."""
        across, down = box.width / abs(self.frame.dx), box.height / abs(self.frame.dy)
        return _SLACK * max(across / size[0], down / size[1])

    def read(self, names: Sequence[str], box: Box, size: Size, layer: Layer) -> Tile | None:
        """About one value to a pixel of ``size``; None off the raster."""
        cells = self.frame.cells_in(box)
        if not all(cells):
            return None
        wanted = max(self.step_for(box, size), 1)
        factor, level = self._level(names, wanted, layer)
        skip = max(int(wanted / factor), 1)
        step = factor * skip
        # Samples are tied to the whole raster, so that the picture holds still while it is panned.
        blocks = [(axis.start // step, math.ceil(axis.stop / step)) for axis in cells]
        samples = [range(a * skip, b * skip, skip) for a, b in blocks]
        part = self.window(names, samples, layer, level)
        flips = tuple(slice(None, None, 1 if d > 0 else -1) for d in (self.frame.dy, self.frame.dx))
        covered = self.frame.box_of(*(range(a * step, b * step) for a, b in blocks))
        return Tile({name: part[name].values[flips] for name in names}, covered)

    def window(self, names: Names, cells: Cells, layer: Layer, level: Any = None) -> xr.Dataset:
        """Cells in the raster's own order, at full resolution or of the dataset ``level``."""
        dims, level = self.frame.grid.dims, self.full if level is None else level
        where = {dim: slice(r.start, r.stop, r.step) for dim, r in zip(dims, cells, strict=True)}
        # Without their coordinates, which may be as large as they are.
        bare = xr.Dataset({name: level.variables[name] for name in names})
        part = computed(bare.isel({**layer, **where}, missing_dims="ignore"))
        return part.transpose(..., *dims, missing_dims="ignore")

    def _level(self, names: Sequence[str], wanted: float, layer: Layer) -> tuple[int, xr.Dataset]:
        levels = self.levels(*names)
        if max(levels) > 1:
            factor = max((f for f in levels if f <= wanted), default=min(levels))
            return factor, levels[factor]
        factor = math.ceil(max(self.frame.grid.shape) / _MEMORY_SIDE)
        if wanted < factor or not self._is_slow:
            return 1, self.full
        with self._lock:
            if self._held[0] != layer:
                thin = [range(0, size, factor) for size in self.frame.grid.shape]
                self._held = dict(layer), thin, self.window(list(self.full), thin, layer)
            return factor, self._held[2]


class Preview(Pyramid):
    """A lazy result, computed only in view and for ``side``² of its input's ``pixels`` at most."""

    def __init__(self, lazy: xr.Dataset, frame: Frame, pixels: Frame, side: int) -> None:
        super().__init__(lazy, frame, {})
        self._pixels, self._side = pixels, side
        self._is_slow = False  # So that no sample of the whole is computed.

    def read(self, names: Sequence[str], box: Box, size: Size, layer: Layer) -> Tile | None:
        part = self._pixels.limited(box, self._side)
        size = size[0] * part.width / box.width, size[1] * part.height / box.height
        return super().read(names, part, size, layer)

    def window(self, names: Names, cells: Cells, layer: Layer, level: Any = None) -> xr.Dataset:
        """All variables of whole chunks are computed anyway, so they are kept for the next call."""
        inner = Description.read(self.full.attrs).inner_dims  # These are computed at once too.
        outer = {dim: index for dim, index in layer.items() if dim not in inner}
        with self._lock:
            spans = zip(self._held[1], cells, strict=False)
            if self._held[0] != outer or not all(r[0] in own and r[-1] in own for own, r in spans):
                sides = [self.full.chunksizes[dim][0] for dim in self.frame.grid.dims]
                pairs = zip(cells, sides, strict=True)
                chunks = [range(r[0] // n * n, (r[-1] // n + 1) * n) for r, n in pairs]
                self._held = outer, chunks, super().window(list(self.full), chunks, outer)
            _, held, part = self._held
        firsts = zip(cells, (own.start for own in held), strict=True)
        inside = [range(r.start - first, r.stop - first, r.step) for r, first in firsts]
        return super().window(names, inside, layer, part)


def computed(data: Data) -> Data:
    """``data`` in memory. Unless a cluster holds it, it is computed here, and not queued there."""
    layers = getattr(data.__dask_graph__(), "layers", {}).values()
    if layers and "distributed" in sys.modules:
        from distributed import futures_of

        if futures_of([dict(layer) for layer in layers if layer.is_materialized()]):
            return data.compute()
    return data.compute(scheduler=dask.threaded.get)  # By its name, dask would import distributed.
