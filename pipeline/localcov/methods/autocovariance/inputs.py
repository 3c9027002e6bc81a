"""From a table or an array to places on the ground and their values."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask
import numpy as np
import pyproj
import xarray as xr

from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.io.tables import scattered
from localcov.io.tables.reading import Reading, read_table
from localcov.io.tables.scattered import read_points
from localcov.metadata import input_name, keys
from localcov.methods.autocovariance.pairs import Sites
from localcov.numerics import Floats
from localcov.points.batches import computed
from localcov.points.places import Ground, row_counts

_LEAST_POINTS = 10
_MOST_CELLS = 1 << 22  # Of a larger raster, about this many cells are drawn at random.
_PLANE_RADIUS = 1.5e6  # Up to this many metres from its centre, a plane is true to 1%.


@dataclass(frozen=True)
class Field:
    """Complete observations. ``unit`` is that of distances."""

    sites: Sites
    values: Floats
    unit: str
    location: str
    counts: dict[str, int] = field(default_factory=dict)

    def fault(self) -> str | None:
        """Why no covariance can be estimated, if none can."""
        if len(self.values) < _LEAST_POINTS:
            return f"has {len(self.values)} values, and at least {_LEAST_POINTS} are needed"
        if self.sites.diameter == 0:
            return "has all its values at one place"
        return "has the same value everywhere" if np.ptp(self.values) == 0 else None


def from_table(table: Any, columns: list, crs: Any, directional: bool, reading: Reading) -> Field:
    """``x`` alone is a series. Without ``x`` and ``y``, the usual names or the geometry serve."""
    x, y, value, *z = columns
    if x is not None and y is None and not z:
        if x == value:
            raise LocalcovError(f"--x and --value both name {x}: give two columns")
        frame = read_table(table, [x, value], dates=[x], **reading)
        along, unit = scattered.positions(frame[x].to_numpy(), x)
        rows, location = np.column_stack([along, frame[value]]), frame.attrs[keys.INPUT]
        whole = np.isfinite(rows).all(axis=1)
        places, values, missing = rows[whole, :1], rows[whole, 1], int((~whole).sum())
    else:
        points = read_points(table, x, y, [value, *z], crs=crs, **reading)
        sample, location = points.sample, points.location
        ground = _on_ground(sample.ground, sample.xy, directional)
        places, values = np.hstack([ground, sample.values[:, 1:]]), sample.values[:, 0]
        unit, missing = sample.ground.unit, sample.missing
    # Sorted, so that the order of the rows changes nothing, not even the bootstrap.
    order = np.argsort(places[:, 0])
    if not np.diff(places[order, 0]).all():
        order = np.lexsort((values, *places.T[::-1]))
    places, values = places[order], values[order]
    same_place = (places[1:] == places[:-1]).all(axis=1)
    counts = row_counts(len(values), missing, len(values) - int(same_place.sum()))
    # A row given twice is one measurement: as two, it would hide the nugget.
    kept = np.append(True, ~same_place | (values[1:] != values[:-1]))[: len(values)]
    return Field(Sites.of(places[kept]), values[kept], unit, location, counts)


def _on_ground(ground: Ground, xy: Floats, directional: bool) -> Floats:
    """Degrees become metres in a plane, or, for much of the globe, metres in space."""
    if not ground.geographic or not len(xy):
        return xy
    flat = ground.offsets(xy, ground.centre(xy))
    if np.hypot(*flat.T).max() <= _PLANE_RADIUS:
        return flat
    if not directional:
        return ground.embed(xy)
    warn("directions over so much of the globe are those of a plane round its centre")
    return flat


def lag_dims(array: xr.DataArray, dims: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    """The dimensions along which lags run: by default the two of the map."""
    if dims is None:
        return list(array.dims if array.ndim == 1 else Grid.of(array).dims)
    named = list(dict.fromkeys(dims)) if isinstance(dims, list | tuple) else [dims]
    if not named or not set(named) <= set(array.dims):
        raise LocalcovError(f"dims must be among {', '.join(map(str, array.dims))}, not {dims!r}")
    return named


def from_array(array: xr.DataArray, directional: bool) -> Field:
    """Lags run along every dimension of ``array``, and the last is the lag's first axis."""
    location = input_name(array)
    flat, values = _cells(array)
    index = np.unravel_index(flat, array.shape)
    if array.ndim != 2 or any(array[dim].dtype.kind not in "iuf" for dim in array.dims):
        axes = [scattered.positions_along(array, dim) for dim in array.dims]
        places = np.column_stack([along[i] for (along, _), i in zip(axes, index, strict=True)])
        return Field(Sites.of(places[:, ::-1]), values, axes[-1][1], location)

    grid = Grid.of(array)
    rows, columns = index if grid.dims == array.dims else index[::-1]
    top, middle, bottom = grid.pixel_axes(np.linspace(0, grid.shape[0] - 1, 3))
    if max(np.abs(edge - middle).max() for edge in (top, bottom)) <= 0.02 * np.abs(middle[0]).max():
        sites = Sites(np.column_stack([columns, rows]) @ middle.T, middle)
    else:
        xy = np.column_stack(grid.to_map(rows + 0.5, columns + 0.5))
        ground = Ground(crs_wkt=grid.crs_wkt or pyproj.CRS(4326).to_wkt())
        sites = Sites(_on_ground(ground, xy, directional))
    return Field(sites, values, grid.ground_unit, location)


def _cells(array: xr.DataArray) -> tuple[np.ndarray, Floats]:
    """The flat index and the value of the cells that are used."""
    if array.size <= _MOST_CELLS:
        values = np.asarray(array.values, dtype=float).ravel()
        flat = np.flatnonzero(np.isfinite(values))
        return flat, values[flat]
    data = (array if array.chunks else array.chunk("auto")).data
    starts = [np.cumsum([0, *sizes]) for sizes in data.chunks]
    tasks = [
        dask.delayed(_sample)(block, [s[i] for s, i in zip(starts, at, strict=True)], data.shape)
        for at, block in np.ndenumerate(data.to_delayed())
    ]
    flat, values = (np.concatenate(parts) for parts in zip(*computed(*tasks), strict=True))
    warn(f"the array is large: a random {_MOST_CELLS / array.size:.2%} of its cells are used")
    order = np.argsort(flat)
    return flat[order], values[order].astype(float)


def _sample(block: Any, start: list[int], shape: tuple[int, ...]) -> tuple[np.ndarray, Floats]:
    """Draw cells by a hash of their place in the whole array, so that chunks do not matter."""
    ranges = (first + np.arange(size) for first, size in zip(start, block.shape, strict=True))
    flat = np.ravel_multi_index(np.ix_(*ranges), shape)
    mixed = flat.astype(np.uint64)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        mixed ^= mixed >> np.uint64(30)
        mixed *= np.uint64(factor)
    kept = (mixed < _MOST_CELLS / np.prod(shape, dtype=float) * 2.0**64) & np.isfinite(block)
    return flat[kept], block[kept]
