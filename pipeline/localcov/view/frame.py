"""Where a raster's cells lie in a picture that has north up and true proportions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.ground.grid import Grid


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
    def around(cls, x: float, y: float, width: float, height: float) -> Box:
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
    def of(cls, grid: Grid, stride: float = 1, corner: tuple[float, float] = (0, 0)) -> Frame:
        """``stride`` and ``corner`` (row, column) place the cells among the input's pixels."""
        t = grid.transform
        if t is not None and not grid.rotated:
            return cls(grid, t.c, t.a, t.f, t.e, True)
        east, north = grid.signs if t is None else (1, 1 if t.determinant > 0 else -1)
        return cls(grid, east * corner[1], east * stride, north * corner[0], north * stride, False)

    @property
    def box(self) -> Box:
        rows, columns = self.grid.shape
        return self.box_of(0, rows, 0, columns)

    def box_of(self, top: float, bottom: float, first: float, last: float) -> Box:
        """The rectangle between two row edges and two column edges."""
        xs = sorted((self.x0 + first * self.dx, self.x0 + last * self.dx))
        ys = sorted((self.y0 + top * self.dy, self.y0 + bottom * self.dy))
        return Box(*xs, *ys)

    def cells_in(self, box: Box) -> tuple[range, range]:
        """The rows and columns that ``box`` touches."""
        rows, columns = self.grid.shape
        return (
            _touched((box.bottom - self.y0) / self.dy, (box.top - self.y0) / self.dy, rows),
            _touched((box.left - self.x0) / self.dx, (box.right - self.x0) / self.dx, columns),
        )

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

    def direction(
        self, bearing: NDArray[np.floating], x: NDArray[np.floating], y: NDArray[np.floating]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Steps in x and y, of no particular length, that follow bearings on the ground."""
        radians = np.radians(bearing)
        ground = np.stack([np.sin(radians), np.cos(radians)], axis=-1)[..., None]
        axes = self.grid.pixel_axes((y - self.y0) / self.dy - 0.5, (x - self.x0) / self.dx - 0.5)
        columns, rows = np.linalg.solve(axes, ground)[..., 0].T
        return columns * self.dx, rows * self.dy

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
