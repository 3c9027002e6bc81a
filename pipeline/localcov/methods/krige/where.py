"""Where results are wanted: at the rows of a table, or on a grid."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.coordinates import transformer
from localcov.ground.grid import Grid
from localcov.io.areas import Area
from localcov.io.tables.reading import is_table
from localcov.io.tables.scattered import read_places
from localcov.methods.krige.covariates import Covariate, at_places, is_raster, placed
from localcov.numerics.arrays import Floats
from localcov.points.ground import Ground
from localcov.points.places import Places, Sample, grid_coords, grid_over
from localcov.rasters.naming import chunked

_MOST_CELLS = 10**10
_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Listed:
    """Places, each with a row that holds whether it is inside the area, and its covariates."""

    places: Places
    given: Floats

    def some(self) -> Floats:
        """Some of the places, to check that they lie near the samples."""
        return self.places.xy


@dataclass(frozen=True, eq=False)
class Gridded:
    """A grid, with lazy rasters on it: whether a cell is inside the area, and its covariates."""

    ground: Ground
    grid: Grid
    given: tuple[xr.DataArray, ...]
    from_raster: bool

    def some(self) -> Floats:
        return centres(
            self.grid, self.ground, *(np.linspace(0, n - 1, 33) for n in self.grid.shape)
        )


def centres(grid: Grid, ground: Ground, rows: Any, columns: Any) -> Floats:
    """The centres of cells, row by row, in the samples' coordinates."""
    t, (column, row) = grid.transform, np.meshgrid(np.add(columns, 0.5), np.add(rows, 0.5))
    assert t is not None
    x, y = t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row
    if (move := transformer(grid.crs_wkt, ground.crs_wkt)) is not None:
        x, y = move.transform(x, y)
    return np.column_stack([x.ravel(), y.ravel()])


def find(
    sample: Sample,
    at: Any,
    resolution: float | None,
    area: Area | None,
    covariates: Sequence[Covariate],
    reading: Mapping[str, Any],
) -> Listed | Gridded:
    """The places that ``at`` or ``resolution`` asks for, with the area and covariates there."""
    ground = sample.ground
    if (at is None) == (resolution is None):
        raise LocalcovError(
            "say where, with either --at PLACES (a table or a raster) or --resolution SIZE (a grid)"
        )
    if resolution is not None:
        corners, what = ground.unwrap(sample.xy), "the points"
        if area is not None:
            corners, what = _box(area, sample), "the area"
        grid = grid_over(ground, corners, resolution, _MOST_CELLS, what)
        ones = da.ones(grid.shape, chunks=_CHUNK, dtype=np.float32)
        like = xr.DataArray(ones, grid_coords(ground, grid), grid.dims)
    else:
        where = _places_or_raster(sample, at, covariates, reading)
        if isinstance(where, Places):
            xy, inside = where.xy, np.isfinite(where.xy[:, 0])
            if area is not None:
                inside = area.contains(xy[:, 0], xy[:, 1], ground.crs_wkt)
                if not inside.any():
                    raise LocalcovError("no place lies --within the area: check the CRS of each")
            given = at_places(where, at, covariates, reading)
            return Listed(where, np.column_stack([inside, given]))
        grid = Grid.of(where)
        values = chunked(where.variable, dict.fromkeys(grid.dims, _CHUNK)).data
        like = xr.DataArray(da.isfinite(values).astype(np.float32), where.coords, grid.dims)
        if grid.crs_wkt is None and ground.crs_wkt is not None:
            grid = replace(grid, crs_wkt=ground.crs_wkt, geographic=ground.geographic)
            like = xr.DataArray(like.data, grid.coords(), grid.dims)
    if area is not None:
        like = like.copy(data=like.data * area.on(like).data)
    return Gridded(ground, grid, (like, *(c.on(like, at) for c in covariates)), at is not None)


def _box(area: Area, sample: Sample) -> Floats:
    """Two corners. Samples without a CRS are taken to have the area's, if that is plausible."""
    xy = sample.ground.unwrap(sample.xy)
    low, high = xy.min(axis=0), xy.max(axis=0)
    box = np.reshape(area.bounds(sample.ground.crs_wkt, (*low, *high)), (2, 2))
    apart = np.maximum(box[0] - high, low - box[1]).max()
    if sample.ground.crs_wkt is None and apart > np.max(high - low):
        raise LocalcovError(
            f"{area.what} lies far from the samples, which have no CRS: give theirs with --crs"
        )
    return box


def _places_or_raster(
    sample: Sample, at: Any, covariates: Sequence[Covariate], reading: Mapping[str, Any]
) -> Places | xr.DataArray:
    def raster() -> xr.DataArray:
        try:
            return placed(at, "the raster of --at", False, reading.get("storage_options"))
        except LocalcovError:  # A file of several maps has the grid of the covariate among them.
            held = (c.variable_in(at) for c in covariates)
            if (found := next((v for v in held if v is not None), None)) is None:
                raise
            return found

    if is_raster(at) or _is_ascii_grid(at):
        return raster()
    try:
        return read_places(sample, at, None, **reading)
    except LocalcovError as error:
        if is_table(at) or not isinstance(at, str | os.PathLike):
            raise
        try:
            return raster()
        except LocalcovError:
            raise error from None


def _is_ascii_grid(given: Any) -> bool:
    if not (isinstance(given, str | os.PathLike) and os.path.isfile(given)):
        return False
    with open(given, "rb") as file:
        return file.read(20).lstrip().lower().startswith(b"ncols")
