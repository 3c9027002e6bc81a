"""The outlines of units, as polygons that are joined across chunks."""

import dask
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine

from localcov.errors import LocalcovError, silenced, warn
from localcov.ground.boxes import Box
from localcov.ground.grid import Grid
from localcov.ground.polygons import GEOMETRY, Polygons, ground_areas, valid_polygons
from localcov.ground.units import squared
from localcov.io.tables.writing import write_table
from localcov.metadata import keys, read_classes
from localcov.methods.segment.texture import TERMS
from localcov.methods.types import FilePath
from localcov.numerics import Array, Integers
from localcov.presentation.words import options_of
from localcov.rasters.dask_arrays import chunked

_POLYGON = "polygon"


def outlines(raster: xr.DataArray) -> tuple[Polygons, Integers]:
    """The connected parts of a map of whole numbers, in its pixels, and the number of each.

    Where the map is 0 or missing there is none. Their order and corners do not depend on chunks.
    """
    data = chunked(raster.variable, dict.fromkeys(raster.dims, 2048)).data
    tops, lefts = (np.cumsum([0, *sizes]).tolist() for sizes in data.chunks)
    tasks = [
        dask.delayed(_traced)(block, tops[row], lefts[column])
        for (row, column), block in np.ndenumerate(data.to_delayed())
    ]
    shapes, values, cut = map(np.concatenate, zip(*dask.compute(*tasks), strict=True))
    parts, numbers = [shapes[~cut]], [values[~cut]]
    for value in np.unique(values[cut]):
        joined = shapely.get_parts(shapely.union_all(shapes[cut & (values == value)]))
        parts.append(joined)
        numbers.append(np.full(len(joined), value))
    shapes, values = shapely.normalize(np.concatenate(parts)), np.concatenate(numbers)
    shapes = shapely.normalize(shapely.simplify(shapes, 0))  # Seams left corners on straight edges.
    order = np.lexsort([*shapely.bounds(shapes).T, -shapely.area(shapes), values])
    return shapes[order], values[order]


def _traced(block: Array, top: int, left: int) -> tuple[Polygons, Integers, Array]:
    """One chunk's polygons and their numbers, and whether each reaches its edge."""
    from rasterio.errors import NotGeoreferencedWarning
    from rasterio.features import shapes

    box, inside = Box(0, 0, *block.shape).moved(top, left), (block > 0) | (block < 0)
    if not inside.any():
        return np.empty(0, object), np.empty(0, np.int64), np.empty(0, bool)
    own = Box.of(inside, box)
    block, corner = np.nan_to_num(block[own.within(box)]), Affine.translation(own.left, own.top)
    with np.errstate(invalid="ignore"):
        numbers = block.astype(np.int32)
    if (broken := block[block != numbers]).size:
        remedy = "give polygons, or whole numbers with 0 for no class"
        raise LocalcovError(f"a raster of classes holds {broken[0]:g}: {remedy}")
    with silenced(NotGeoreferencedWarning):
        traced = list(shapes(numbers, numbers != 0, transform=corner))
    found = valid_polygons(np.array([shapely.geometry.shape(s) for s, _ in traced], object))
    at_edge = (shapely.bounds(found) == (left, top, box.right, box.bottom)).any(axis=1)
    return found, np.array([value for _, value in traced], np.int64), at_edge


def write_polygons(result: xr.Dataset, path: FilePath, overwrite: bool) -> str:
    """Write each connected part of each unit with the unit's description, and say how many."""
    unit, grid = result["unit"], Grid.of(result["unit"])
    layers, frames = [dim for dim in unit.dims if dim not in grid.dims], []
    for index in np.ndindex(*(unit.sizes[dim] for dim in layers)):
        layer = dict(zip(layers, index, strict=True))
        shapes, values = outlines(unit.isel(layer))
        labels = {dim: unit[dim].values[at] for dim, at in layer.items()}
        frames.append(pd.DataFrame({GEOMETRY: shapes, **labels, "unit": values}))
    table, classes = pd.concat(frames, ignore_index=True), read_classes(unit.attrs)
    stride = options_of(result)["stride"]  # With no map, the coordinates are the input's pixels.
    t = grid.transform or Affine(stride, 0, (1 - stride) / 2, 0, stride, (1 - stride) / 2)
    matrix, crs = np.array([[t.a, t.d], [t.b, t.e]]), grid.crs_wkt if grid.transform else None
    shapes = shapely.transform(table.pop(GEOMETRY).to_numpy(), lambda xy: xy @ matrix + (t.c, t.f))
    area = shapely.area(shapes)
    if grid.geographic or grid.distorts_areas:
        with np.errstate(invalid="ignore"):  # A corner may lie off the globe.
            area = ground_areas(shapes, crs or "EPSG:4326") / (grid.ground_metres or 1) ** 2
    position = pd.Index([each.value for each in classes]).get_indexer(pd.Index(table["unit"]))
    table["name"] = np.array([each.name for each in classes], object)[position]
    table["area"] = area
    for term in TERMS:
        table[term] = np.array(result.attrs[f"unit_{term}"], float)[position]
    found = xr.Dataset({name: (_POLYGON, column.to_numpy()) for name, column in table.items()})
    if grid.transform is None and (grid.curved or grid.gcps):
        line = "the raster is on no regular map grid, so the polygons and their areas are in pixels"
        warn(f"{line}: warp it first for a map")
    found["area"].attrs["units"] = squared(grid.ground_unit)
    found.coords[_POLYGON] = np.arange(len(table)) + 1
    found.coords[GEOMETRY] = _POLYGON, shapely.to_wkb(shapes), {"crs_wkt": crs} if crs else {}
    found.attrs = {key: result.attrs[key] for key in (keys.OPTIONS, keys.INPUT)}
    write_table(found, path, overwrite=overwrite)
    return f"Wrote {path} ({len(table):,} polygon{'s' * (len(table) != 1)})."
