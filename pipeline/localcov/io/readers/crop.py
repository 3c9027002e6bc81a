"""The part of a raster that lies within bounds on the map."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground import coordinates
from localcov.ground.grid import GRID_MAPPING
from localcov.io.readers.opened import Box, Opened, shifted

Bounds = tuple[float, float, float, float]


def check_bounds(bounds: Any) -> Bounds:
    if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 4:
        raise LocalcovError("bounds must be four numbers: left, bottom, right, top")
    left, bottom, right, top = (checks.number("each of bounds", value) for value in bounds)
    return left, bottom, right, top


def crop(opened: Opened, bounds: Bounds) -> Opened:
    """The rows and columns whose centres lie within ``bounds``.

    Without a transform, bounds count columns and rows from the first pixel's corner.
    """
    grid, (left, bottom, right, top) = opened.grid, bounds
    if grid.transform is None and (grid.caveat or grid.curved):
        raise LocalcovError("it has no even grid on the map: leave out --bounds, or warp it first")
    t = grid.transform or Affine.identity()
    if grid.geographic and right < left:
        right += 360  # Across the date line.
    if left >= right or bottom >= top:
        raise LocalcovError("bounds must be left, bottom, right, top, each pair in rising order")
    height, width = grid.shape
    matrix = np.reshape(tuple(t), (3, 3))
    xs, ys, _ = matrix @ [[0, width, 0, width], [0, 0, height, height], [1] * 4]
    turns = 0
    if grid.geographic:  # The same place may be called -10 or 350.
        turns = round((xs.mean() - (left + right) / 2) / 360)
    corners = [np.array([left, right] * 2) + 360 * turns, [bottom, bottom, top, top], [1] * 4]
    across, down, _ = np.linalg.solve(matrix, corners)
    rows, columns = _centres(down, height), _centres(across, width)
    if period := grid.period:
        columns = _centres(across, None)
        columns = columns[:width]
    if not rows or not columns:
        raise LocalcovError(
            f"the bounds miss it, since it spans {xs.min():.10g} {ys.min():.10g} {xs.max():.10g} "
            f"{ys.max():.10g}: give left, bottom, right, top in its own coordinates"
        )
    y, x = grid.dims
    beyond = period and (columns.start < 0 or columns.stop > width)
    kept = np.array(columns) % period if period and beyond else slice(columns.start, columns.stop)
    labels = xr.Dataset(coords=opened.all_coords())
    labels = labels.isel({y: slice(rows.start, rows.stop), x: kept}, missing_dims="ignore")
    coords = dict(labels.coords.variables)
    moved = grid.moved((rows.start, 1, columns.start, 1))
    if (axis := coordinates.axis_coordinate(opened.labelled(), x)) is not None and beyond:
        centres = t.c + t.a * (np.array(columns) + 0.5) - 360 * turns
        coords[axis.name] = xr.Variable((x,), centres, axis.attrs)
        moved = replace(
            moved, transform=Affine(t.a, 0, centres[0] - t.a / 2, 0, t.e, t.f + t.e * rows.start)
        )
    if (mapping := moved.grid_mapping()) is not None:
        coords[GRID_MAPPING] = mapping
    corner = (0,) * (len(opened.shape) - 2) + (rows.start, columns.start)
    return replace(
        opened,
        read=CropReader(opened.read, corner, period if beyond else None),
        shape=(*opened.shape[:-2], len(rows), len(columns)),
        coords=coords,
        stated_grid=None,
    )


def _centres(edges: NDArray[Any], size: int | None) -> range:
    """The pixels whose centres lie between the least and the greatest of ``edges``."""
    edges = np.clip(edges, -1e15, 1e15)
    start, stop = math.ceil(edges.min() - 0.5 - 1e-6), math.floor(edges.max() + 0.5 + 1e-6)
    return range(start, stop) if size is None else range(max(start, 0), min(stop, size))


@dataclass(frozen=True)
class CropReader:
    """Reads a raster from ``corner`` on."""

    read: Callable[[Box], NDArray[Any]]
    corner: Sequence[int]
    #: If set, columns go round the globe after this many.
    period: int | None

    def __call__(self, box: Box) -> NDArray[Any]:
        *others, columns = shifted(box, self.corner)
        if self.period is None:
            return self.read((*others, columns))
        parts, start = [], columns.start
        while start < columns.stop:
            first = start % self.period
            count = min(self.period - first, columns.stop - start)
            parts.append(self.read((*others, slice(first, first + count))))
            start += count
        return np.concatenate(parts, axis=-1)
