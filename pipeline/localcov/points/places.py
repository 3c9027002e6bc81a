"""Scattered samples, the places where results are wanted, and work split up by place."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.numerics.arrays import Floats, Integers
from localcov.points.batches import map_shared
from localcov.points.ground import Ground

PLACE = "place"
#: The largest grid of places. It is a limit on memory.
_MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Sample:
    """The complete rows of a table: ``xy`` is (rows, 2) and ``values`` (rows, columns)."""

    ground: Ground
    xy: Floats
    values: Floats
    missing: int = 0  # Rows that were left out.

    @classmethod
    def of(cls, ground: Ground, xy: Floats, values: Floats) -> Sample:
        """Leave out, and count, the rows that lack a coordinate or a value."""
        values = values.reshape(len(xy), -1)
        whole = np.isfinite(xy).all(axis=1) & np.isfinite(values).all(axis=1)
        if not whole.any():
            raise LocalcovError("no row has both coordinates and a value: check the columns")
        return cls(ground, xy[whole], values[whole], int((~whole).sum()))

    def sites(self) -> tuple[Floats, Integers]:
        """The distinct places, and for each row the index of its place among them.

        Their order does not depend on that of the rows.
        """
        x, y = self.xy.T
        if self.ground.geographic:
            x = np.where(np.abs(y) == 90, 0, np.round(x % 360, 10) % 360)
        _, first, site = np.unique(x + 1j * y, return_index=True, return_inverse=True)
        return self.xy[first], site

    def counts(self) -> dict[str, int]:
        """The attributes that count the rows: used, left out, and repeating a place."""
        return {
            "rows_used": len(self.xy),
            "rows_missing": self.missing,
            "rows_repeated": len(self.xy) - len(self.sites()[0]),
        }


@dataclass(frozen=True)
class Places:
    """Where results are wanted: the rows of a table (NaN where one has no place), or a grid."""

    ground: Ground
    xy: Floats
    grid: Grid | None = None

    @classmethod
    def covering(cls, ground: Ground, xy: Floats, resolution: float) -> Places:
        """The cells of `grid_over` the points."""
        grid = grid_over(ground, ground.unwrap(xy), resolution, _MOST_CELLS, "the points")
        coords = grid_coords(ground, grid)
        x, y = coords[ground.x].values, coords[ground.y].values
        return cls(ground, np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), grid)

    def dataset(
        self,
        variables: Mapping[str, tuple[NDArray[Any], Mapping[str, Any]]],
        further: tuple[str, ...] = (),
    ) -> xr.Dataset:
        """Label arrays that have one row per place; each comes with its attributes.

        Further axes of an array take their names from ``further``, and come first in the result.
        """
        ground, grid = self.ground, self.grid
        if taken := {ground.x, ground.y} & {*variables, *further, PLACE}:
            raise LocalcovError(f"the result has its own {taken.pop()!r}: rename that column")
        dims, shape = (grid.dims, grid.shape) if grid else ((PLACE,), (len(self.xy),))
        x, y = self.xy.T
        if grid:
            x, y = x[: grid.shape[1]], y[:: grid.shape[1]]
        coords = {
            ground.x: xr.Variable(dims[-1:], x, _axis_attrs(ground, "X")),
            ground.y: xr.Variable(dims[:1], y, _axis_attrs(ground, "Y")),
        }
        mapping = (grid or Grid((ground.y, ground.x), (0, 0), None, ground.crs_wkt)).grid_mapping()
        if mapping is not None:
            coords[GRID_MAPPING] = mapping
        data = {}
        for name, (values, attrs) in variables.items():
            data[name] = xr.Variable(
                (*further[: values.ndim - 1], *dims),
                np.moveaxis(values, 0, -1).reshape(*values.shape[1:], *shape),
                dict(attrs),
                {} if mapping is None else {"grid_mapping": GRID_MAPPING},
            )
        return xr.Dataset(data, coords)


def grid_over(ground: Ground, xy: Floats, resolution: float, most: int, what: str) -> Grid:
    """A north-up grid over ``xy``, whose cells' edges are multiples of ``resolution``."""
    step = checks.positive("resolution", resolution)
    with np.errstate(over="ignore", invalid="ignore"):
        low = np.floor(xy.min(axis=0) / step)
        size = np.maximum(np.ceil(xy.max(axis=0) / step) - low, 1)
        fits = size.prod() <= most
    unit = "degrees" if ground.geographic else "the coordinates' unit"
    if not fits or size.max() == 1:
        width, height = np.ptp(xy, axis=0)
        raise LocalcovError(
            f"resolution {step:g} gives {'one cell' if fits else 'too many cells'} over {what}, "
            f"{width:.4g} by {height:.4g}: it is a cell's side, in {unit}"
        )
    y = (low[1] + np.arange(size[1])[::-1] + 0.5) * step
    if ground.geographic:
        y = y[np.abs(y) <= 90]
    transform = Affine(step, 0, low[0] * step, 0, -step, y[0] + step / 2)
    shape = len(y), int(size[0])
    return Grid((ground.y, ground.x), shape, transform, ground.crs_wkt, ground.geographic)


def grid_coords(ground: Ground, grid: Grid) -> dict[Any, Any]:
    """The coordinates of a grid from `grid_over`."""
    t, (rows, columns) = grid.transform, grid.shape
    assert t is not None
    x = (round(t.c / t.a) + np.arange(columns) + 0.5) * t.a
    y = (round(t.f / t.a) - np.arange(rows) - 0.5) * t.a
    return {
        ground.x: xr.Variable(ground.x, x, _axis_attrs(ground, "X")),
        ground.y: xr.Variable(ground.y, y, _axis_attrs(ground, "Y")),
        GRID_MAPPING: grid.grid_mapping(),
    }


def _axis_attrs(ground: Ground, axis: str) -> dict[str, str]:
    if ground.geographic:
        name, way = ("longitude", "east") if axis == "X" else ("latitude", "north")
        attrs = {"standard_name": name, "long_name": name, "units": f"degrees_{way}"}
    else:
        attrs = {"long_name": f"{axis.lower()} coordinate", "units": ground.unit}
    return {**attrs, "axis": axis}


def split(coordinates: Floats, size: int) -> Iterator[Integers]:
    """Groups of at most ``size`` rows that lie close together, by halving the longest side."""
    pending = [np.arange(len(coordinates))]
    while pending:
        group = pending.pop()
        if len(group) <= size:
            yield group
            continue
        inside = coordinates[group]
        half = len(group) // 2
        order = np.argpartition(inside[:, np.argmax(np.ptp(inside, axis=0))], half)
        pending += [group[order[half:]], group[order[:half]]]


def map_places(
    function: Callable[[Floats, Any], Mapping[str, NDArray[Any]]],
    places: Places,
    shared: Any,
    *,
    size: int,
    absent: Mapping[str, Any] | None = None,
    further: Floats | None = None,
) -> dict[str, NDArray[Any]]:
    """Call ``function(xy, shared)`` as one dask task for each group of ``size`` nearby places.

    It returns arrays with one row per place, which come back joined in the order of ``places``.
    ``shared`` (the data and their spatial index) travels once to each worker. A place without
    coordinates gets NaN, or what ``absent`` gives for that array. Any ``further`` columns
    follow x and y in what ``function`` is given.
    """
    known = np.flatnonzero(np.isfinite(places.xy).all(axis=1))
    if not len(known):
        raise LocalcovError("none of the places has both coordinates: check their columns")
    groups = [known[group] for group in split(places.ground.embed(places.xy[known]), size)]
    rows = places.xy if further is None else np.hstack([places.xy, further])
    parts = map_shared(function, [rows[group] for group in groups], shared)
    joined = {}
    for name, first in parts[0].items():
        fill = (absent or {}).get(name, np.nan if first.dtype.kind in "fc" else 0)
        joined[name] = np.full((len(places.xy), *first.shape[1:]), fill, first.dtype)
        for group, part in zip(groups, parts, strict=True):
            joined[name][group] = part[name]
    return joined
