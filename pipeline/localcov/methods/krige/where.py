"""Where results are wanted: at the rows of a table, on a grid, or over polygons."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.coordinates import transformer
from localcov.ground.globe import Polygons
from localcov.ground.grid import Grid
from localcov.ground.polygons import Shapes
from localcov.io.areas import Area
from localcov.io.tables.reading import is_table
from localcov.io.tables.scattered import read_places
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.methods.krige.covariates import Covariate, at_places, is_raster, placed
from localcov.numerics.arrays import Floats, Integers
from localcov.points.ground import Ground
from localcov.points.places import Places, Sample, grid_coords, grid_over
from localcov.rasters.naming import chunked

_MOST_CELLS = 10**10
_CHUNK = 2048
#: A polygon gets this many points, and more for each sample that it holds.
_FEWEST_POINTS, _POINTS_PER_SAMPLE = 144, 20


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


@dataclass(frozen=True, eq=False)
class Blocks:
    """Polygons as they were given and in the samples' coordinates, and points laid over them."""

    shapes: Shapes
    polygons: Polygons
    points: Listed
    #: For each point, its polygon and its share of that.
    owners: Integers
    weights: Floats

    def some(self) -> Floats:
        return self.points.some()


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
) -> Listed | Gridded | Blocks:
    """The places that ``at`` or ``resolution`` asks for, with the area and covariates there."""
    ground = sample.ground
    if (at is None) == (resolution is None):
        raise LocalcovError(
            "say where, with either --at PLACES (a table or a raster) or --resolution SIZE (a grid)"
        )
    if is_vector(at) and (shapes := _polygons(at, reading)):
        return _blocks(sample, shapes, area, covariates, reading)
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


def _polygons(at: Any, reading: Mapping[str, Any]) -> Shapes | None:
    """The shapes of a vector file or frame, if they are polygons."""
    with suppress(LocalcovError):  # It is read as a table next, which says what is wrong.
        shapes = read_shapes(at, "the polygons of --at", reading.get("storage_options"))
        if (shapely.get_dimensions(shapes.geometries) == 2).any():
            return shapes
    return None


def _blocks(
    sample: Sample,
    shapes: Shapes,
    area: Area | None,
    covariates: Sequence[Covariate],
    reading: Mapping[str, Any],
) -> Blocks:
    ground, xy = sample.ground, sample.ground.unwrap(sample.xy)
    polygons = shapes.near((*xy.min(axis=0), *xy.max(axis=0)), ground.crs_wkt, once=True).polygons
    parts, owners = shapely.get_parts(polygons, return_index=True)
    parts, owners = (each[shapely.area(parts) > 0] for each in (parts, owners))
    if not len(parts):
        raise LocalcovError(f"no polygon of {shapes.source} lies near the samples: check each CRS")
    held = shapely.STRtree(shapely.points(xy)).query(parts, "contains")[0]
    shares = shapely.area(parts) / shapely.area(polygons)[owners]
    counts = _FEWEST_POINTS * shares + _POINTS_PER_SAMPLE * np.bincount(held, minlength=len(parts))
    laid = [_lattice(part, count) for part, count in zip(parts, counts, strict=True)]
    sizes = np.array([len(points) for points in laid])
    places, owners = Places(ground, np.vstack(laid)), owners.repeat(sizes)
    weights = (shares / sizes).repeat(sizes)
    if ground.geographic:
        weights *= np.cos(np.radians(places.xy[:, 1]))
        weights /= np.bincount(owners, weights)[owners]
    inside = np.ones(len(owners))
    if area is not None:
        inside *= area.contains(places.xy[:, 0], places.xy[:, 1], ground.crs_wkt)
    given = np.column_stack([inside, at_places(places, shapes.table, covariates, reading, owners)])
    return Blocks(shapes, polygons, Listed(places, given), owners, weights)


def _lattice(polygon: Any, count: float) -> Floats:
    """About ``count`` points that are spread evenly over a polygon, and at least one.

    They are a Fibonacci lattice in its least rectangle, so no two share a row or a column.
    """
    corner, first, _, last, _ = shapely.get_coordinates(shapely.oriented_envelope(polygon))
    sides = sorted([first - corner, last - corner], key=np.linalg.norm)
    total = int(min(count * np.prod(np.linalg.norm(sides, axis=1)) / polygon.area + 1, 100 * count))
    steps = np.arange(total) + 0.5
    xy = corner + np.column_stack([steps * (5**0.5 - 1) / 2 % 1, steps / total]) @ sides
    xy = xy[shapely.contains_xy(polygon, *xy.T)]
    return xy if len(xy) else shapely.get_coordinates(polygon.representative_point())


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
