"""Where results are wanted: at the rows of a table, on a grid, or over polygons."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import shapely
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.coordinates import transformer
from localcov.ground.grid import Grid
from localcov.ground.polygons import Shapes
from localcov.io.areas import Area
from localcov.io.tables.reading import Reading, is_ascii_grid, is_table
from localcov.io.tables.scattered import read_places
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.methods.krige.covariates import Covariate, at_places, is_raster, open_placed
from localcov.numerics import Floats, Integers
from localcov.points.places import Ground, Places, Sample, grid_coords, grid_over
from localcov.rasters.dask_arrays import chunked

_MOST_CELLS = 10**10
_CHUNK = 2048
#: A polygon gets this many points, and more for each sample that it holds.
_FEWEST_POINTS, _POINTS_PER_SAMPLE = 144, 20


class Blocks:
    """Polygons as they were given and in the samples' coordinates, and points laid over them."""

    def __init__(self, shapes: Shapes, sample: Sample) -> None:
        ground, xy = sample.ground, sample.ground.unwrap(sample.xy)
        near = shapes.near((*xy.min(axis=0), *xy.max(axis=0)), ground.crs_wkt, once=True)
        self.shapes, self.polygons = shapes, near.polygons
        parts, owners = shapely.get_parts(self.polygons, return_index=True)
        parts, owners = (each[shapely.area(parts) > 0] for each in (parts, owners))
        if not len(parts):
            raise LocalcovError(f"{shapes.source} has no polygon near the samples: check each CRS")
        holders = shapely.STRtree(shapely.points(xy)).query(parts, "contains")[0]
        held = np.bincount(holders, minlength=len(parts))
        shares = shapely.area(parts) / shapely.area(self.polygons)[owners]
        laid = list(map(_lattice, parts, _FEWEST_POINTS * shares + _POINTS_PER_SAMPLE * held))
        self.places, sizes = Places(ground, np.vstack(laid)), np.array([len(own) for own in laid])
        #: For each point, its polygon and its share of that.
        self.owners, self.weights = owners.repeat(sizes), (shares / sizes).repeat(sizes)
        if ground.geographic:
            self.weights *= np.cos(np.radians(self.places.xy[:, 1]))
            self.weights /= np.bincount(self.owners, self.weights)[self.owners]


class Target(NamedTuple):
    """Where to predict. Of a grid, ``places`` has only some cells, to check against the samples."""

    places: Places
    #: Whether each place is inside the area, and then each covariate. A grid's are lazy rasters.
    given: list[Any]
    #: The polygons that the places were laid over.
    blocks: Blocks | None = None


def centres(grid: Grid, ground: Ground, rows: Any, columns: Any) -> Floats:
    """The centres of cells, row by row, in the samples' coordinates."""
    x, y = grid.to_map(*np.meshgrid(np.add(rows, 0.5), np.add(columns, 0.5), indexing="ij"))
    if (move := transformer(grid.crs_wkt, ground.crs_wkt)) is not None:
        x, y = move.transform(x, y)
    return np.column_stack([x.ravel(), y.ravel()])


def find(
    sample: Sample,
    at: Any,
    resolution: float | None,
    area: Area | None,
    covariates: list[Covariate],
    reading: Reading,
) -> Target:
    """The places that ``at`` or ``resolution`` asks for, with the area and covariates there."""
    ground = sample.ground
    if (at is None) == (resolution is None):
        raise LocalcovError("give either --at PLACES (a table or a raster) or --resolution SIZE")

    def given(places: Places, table: Any, rows: Integers | None = None) -> list[Any]:
        x, y = places.xy.T
        inside = np.isfinite(x) if area is None else area.contains(x, y, ground.crs_wkt)
        return [inside, *at_places(places, table, covariates, reading, rows)]

    if is_vector(at) and (shapes := _polygons(at, reading)):
        blocks = Blocks(shapes, sample)
        return Target(blocks.places, given(blocks.places, shapes.table, blocks.owners), blocks)
    if resolution is not None:
        corners = ground.unwrap(sample.xy) if area is None else _box(area, sample)
        what = "the points" if area is None else "the area"
        grid = grid_over(ground, corners, resolution, _MOST_CELLS, what)
        ones = da.ones(grid.shape, chunks=_CHUNK, dtype=np.float32)
        like = xr.DataArray(ones, grid_coords(ground, grid), grid.dims)
    elif isinstance(where := _places_or_raster(sample, at, covariates, reading), Places):
        listed = Target(where, given(where, at))
        if area is not None and not listed.given[0].any():
            raise LocalcovError("no place lies --within the area: check the CRS of each")
        return listed
    else:
        grid = Grid.of(where)
        values = chunked(where.variable, dict.fromkeys(grid.dims, _CHUNK)).data
        like = xr.DataArray(da.isfinite(values).astype(np.float32), where.coords, grid.dims)
        if grid.crs_wkt is None and ground.crs_wkt is not None:
            grid = replace(grid, crs_wkt=ground.crs_wkt, geographic=ground.geographic)
            like = xr.DataArray(like.data, grid.coords(), grid.dims)
    if area is not None:
        like = like.copy(data=like.data * area.on(like).data)
    some = centres(grid, ground, *(np.linspace(0, size - 1, 33) for size in grid.shape))
    return Target(Places(ground, some, grid), [like, *(c.on(like, at) for c in covariates)])


def _polygons(at: Any, reading: Reading) -> Shapes | None:
    """The shapes of a vector file or frame, if they are polygons."""
    with suppress(LocalcovError):  # It is read as a table next, which says what is wrong.
        shapes = read_shapes(at, "the polygons of --at", reading.get("storage_options"))
        if (shapely.get_dimensions(shapes.geometries) == 2).any():
            return shapes
    return None


def _lattice(polygon: Any, count: float) -> Floats:
    """About ``count`` points that are spread evenly over a polygon, and at least one."""
    # They are a Fibonacci lattice in its least rectangle, so no two share a row or a column.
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
        remedy = "give theirs with --crs"
        raise LocalcovError(f"{area.what} lies far from the samples, which have no CRS: {remedy}")
    return box


def _places_or_raster(
    sample: Sample, at: Any, covariates: list[Covariate], reading: Reading
) -> Places | xr.DataArray:
    def raster() -> xr.DataArray:
        try:
            return open_placed(at, "the raster of --at", reading.get("storage_options"), False)
        except LocalcovError:  # A file of several maps has the grid of the covariate among them.
            for covariate in covariates:
                if (found := covariate.variable_in(at)) is not None:
                    return found
            raise

    if is_raster(at) or is_ascii_grid(at):
        return raster()
    try:
        return read_places(sample.ground, at, **reading)
    except LocalcovError:
        if isinstance(at, str | os.PathLike) and not is_table(at):
            with suppress(LocalcovError):
                return raster()
        raise
