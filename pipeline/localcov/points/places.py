"""Scattered places: what their coordinates mean, the samples at them, and results for them."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.numerics import Array, Floats, Integers
from localcov.points.batches import map_shared

LONGITUDES = ("longitude", "lon", "long", "lng")
LATITUDES = ("latitude", "lat")
X_NAMES = ("x", "easting", *LONGITUDES)
Y_NAMES = ("y", "northing", *LATITUDES)
PLACE = "place"
_LONGITUDE_WORDS = {*LONGITUDES, "longitud", "longitudine", "länge", "längengrad", "lond", "londd"}
_LATITUDE_WORDS = {*LATITUDES, "latitud", "latitudine", "breite", "breitengrad", "latd", "latdd"}


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def name_degrees(x: str, y: str) -> bool:
    """Whether two names, such as lon_dd and decimalLatitude, are a longitude and a latitude."""
    return bool(_words(str(x)) & _LONGITUDE_WORDS and _words(str(y)) & _LATITUDE_WORDS)


@dataclass(frozen=True)
class Ground:
    """The names of two coordinates and their reference system.

    Coordinates come as rows of (x, y), which is (longitude, latitude) if ``geographic``.
    """

    x: str = "x"
    y: str = "y"
    crs_wkt: str | None = None

    @classmethod
    def of(cls, x: str, y: str, crs: Any = None) -> Self:
        """Go by ``crs``, or else by the names. ``"plane"`` takes any coordinates as they are."""
        if crs is None and name_degrees(x, y):
            crs = "EPSG:4326"
        if crs is None or (isinstance(crs, str) and crs.lower() == "plane"):
            return cls(x, y)
        try:
            return cls(x, y, pyproj.CRS.from_user_input(crs).to_wkt())
        except pyproj.exceptions.CRSError as error:
            raise LocalcovError(
                f"crs must be a code such as EPSG:4326, a WKT or PROJ text, or plane, not {crs!r}"
            ) from error

    @cached_property
    def geographic(self) -> bool:
        return bool(self.crs_wkt and pyproj.CRS(self.crs_wkt).is_geographic)

    @cached_property
    def unit(self) -> str:
        """The unit of distances."""
        if self.crs_wkt is None:
            return "map unit"
        unit = pyproj.CRS(self.crs_wkt).axis_info[0].unit_name
        return "m" if self.geographic or unit == "metre" else unit

    def length(self, distance: float) -> str:
        """A distance in words."""
        unit = "" if self.crs_wkt is None else f" {self.unit}"
        if unit == " m" and distance >= 10_000:
            distance, unit = distance / 1000, " km"
        return (f"{distance:,.0f}" if 100 <= distance < 1e9 else f"{distance:.3g}") + unit

    @cached_property
    def _ellipsoid(self) -> tuple[float, float]:
        shape = pyproj.CRS(self.crs_wkt).get_geod() or pyproj.Geod(ellps="WGS84")
        return shape.a, shape.es

    def check(self, xy: Floats, what: str) -> None:
        """Refuse degrees that are not on the globe."""
        if not self.geographic:
            return
        for name, values, limit in ((self.x, xy[:, 0], 360), (self.y, xy[:, 1], 90)):
            if (beyond := np.abs(values) > limit).any():
                row = int(np.argmax(beyond))
                raise LocalcovError(
                    f"{name} is {values[row]:.10g} in record {row + 1} of {what}, beyond ±{limit}°:"
                    " correct it, or give --crs plane if the coordinates are not degrees"
                )

    def embed(self, xy: ArrayLike) -> Floats:
        """Cartesian coordinates for a spatial index: the plane, or metres from the Earth's centre.

        Straight lines between these fall short of the ground by 0.1% at 1,000 km.
        """
        xy = np.asarray(xy, dtype=float)
        if not self.geographic:
            return xy
        radius, es = self._ellipsoid
        up = self.axes(xy)[..., 2, :]
        return radius / np.sqrt(1 - es * up[..., 2:] ** 2) * up * [1, 1, 1 - es]

    def axes(self, xy: ArrayLike) -> Floats:
        """For each place, the rows east, north (and up) as directions among `embed`'s."""
        xy = np.asarray(xy, dtype=float)
        if not self.geographic:
            return np.broadcast_to(np.eye(2), (*xy.shape[:-1], 2, 2))
        lon, lat = np.radians(xy[..., 0] % 360), np.radians(xy[..., 1])
        east = [-np.sin(lon), np.cos(lon), 0 * lon]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.stack([np.stack(row, axis=-1) for row in (east, north, up)], axis=-2)

    def offsets(self, xy: ArrayLike, centre: ArrayLike) -> Floats:
        """East and north of ``centre``, in a plane that keeps distance and direction from it.

        Several centres broadcast against ``xy``.
        """
        steps = self.embed(xy) - self.embed(centre)
        if not self.geographic:
            return steps
        flat = np.einsum("...ij,...j->...i", self.axes(centre)[..., :2, :], steps)
        diameter = 2 * self._ellipsoid[0]
        arc = diameter * np.arcsin(np.minimum(np.linalg.norm(steps, axis=-1) / diameter, 1))
        return flat * (arc / np.maximum(np.linalg.norm(flat, axis=-1), 1e-300))[..., None]

    def unwrap(self, xy: Floats) -> Floats:
        """The same places, with longitudes that do not jump within the region that they cover."""
        if not self.geographic or not len(xy):
            return xy
        lon = np.unique(xy[:, 0] % 360)
        gaps = np.diff(lon, append=lon[0] + 360)
        if np.ptp(xy[:, 0]) <= 360 - gaps.max() + 1e-9 or gaps.max() < 30:
            return xy
        west = (lon[(np.argmax(gaps) + 1) % len(lon)] + 180) % 360 - 180 - 1e-9
        return np.column_stack([xy[:, 0] - 360 * np.floor((xy[:, 0] - west) / 360), xy[:, 1]])

    def centre(self, xy: Floats) -> Floats:
        """The middle of the box round ``xy``: a centre for one plane that holds them all."""
        xy = self.unwrap(xy)
        return (xy.min(axis=0) + xy.max(axis=0)) / 2


@dataclass(frozen=True)
class Sample:
    """The complete rows of a table: ``xy`` is (rows, 2) and ``values`` (rows, columns)."""

    ground: Ground
    xy: Floats
    values: Floats
    missing: int = 0  # Rows that were left out.

    @classmethod
    def of(cls, ground: Ground, xy: Floats, values: Floats) -> Self:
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
        return row_counts(len(self.xy), self.missing, len(self.sites()[0]))


def row_counts(used: int, missing: int, places: int) -> dict[str, int]:
    """The attributes that count a table's rows: used, left out, and repeating a place."""
    return {"rows_used": used, "rows_missing": missing, "rows_repeated": used - places}


@dataclass(frozen=True)
class Places:
    """Where results are wanted: the rows of a table (NaN where one has no place), or a grid."""

    ground: Ground
    xy: Floats
    grid: Grid | None = None

    def dataset(self, variables: Mapping[str, tuple], further: tuple[str, ...] = ()) -> xr.Dataset:
        """Label arrays that have one row per place; each is paired with its attributes.

        Further axes of an array take their names from ``further``, and come first in the result.
        """
        ground, grid = self.ground, self.grid
        if taken := {ground.x, ground.y} & {*variables, *further, PLACE}:
            raise LocalcovError(f"the result has its own {taken.pop()!r}: rename that column")
        dims, shape = (grid.dims, grid.shape) if grid else ((PLACE,), (len(self.xy),))
        if grid:
            coords = grid_coords(ground, grid)
        else:
            mapping = Grid((ground.y, ground.x), (0, 0), None, ground.crs_wkt).grid_mapping()
            coords = _coords(ground, (PLACE, self.xy[:, 0]), (PLACE, self.xy[:, 1]), mapping)
        encoding = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
        data = {}
        for name, (values, attrs) in variables.items():
            laid = np.moveaxis(values, 0, -1).reshape(*values.shape[1:], *shape)
            data[name] = xr.Variable((*further[: values.ndim - 1], *dims), laid, attrs, encoding)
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
    t, (rows, columns) = grid.affine, grid.shape
    x = (round(t.c / t.a) + np.arange(columns) + 0.5) * t.a
    y = (round(t.f / t.a) - np.arange(rows) - 0.5) * t.a
    return _coords(ground, (ground.x, x), (ground.y, y), grid.grid_mapping())


def _coords(ground: Ground, x: tuple, y: tuple, mapping: xr.Variable | None) -> dict[Any, Any]:
    """``x`` and ``y`` are each a dimension and its values."""
    axes = (ground.x, x, "X", "longitude", "east"), (ground.y, y, "Y", "latitude", "north")
    coords = {}
    for name, (dim, values), axis, angle, way in axes:
        attrs = {"long_name": f"{axis.lower()} coordinate", "units": ground.unit}
        if ground.geographic:
            attrs = {"standard_name": angle, "long_name": angle, "units": f"degrees_{way}"}
        coords[name] = xr.Variable((dim,), values, attrs | {"axis": axis})
    return coords if mapping is None else coords | {GRID_MAPPING: mapping}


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
    function: Callable[[Floats, Any], Mapping[str, Array]],
    places: Places,
    shared: Any,
    *,
    size: int,
    absent: Mapping[str, Any] | None = None,
    further: Floats | None = None,
) -> dict[str, Array]:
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
