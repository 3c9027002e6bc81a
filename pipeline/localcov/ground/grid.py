"""One immutable description of where the pixels are."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from localcov.errors import LocalcovError
from localcov.ground import coordinates
from localcov.ground.coordinates import GRID_MAPPING, METRES, parse_crs, units_of
from localcov.ground.curvilinear import WGS84, Curved
from localcov.metadata import keys

_IN_PIXELS = "so distances and directions are in pixels"
# A grid with no x and y of its own (rotated, or placed by control points) has these coordinates
# instead. Its grid mapping records their first values and steps, so that slicing shows.
_INDEX_NAMES = ("row", "column")
#: A map whose areas are all this close to the ground's is taken at its word, as UTM is in its zone.
TRUE_TO_AREA = 0.002
#: A map's scale is interpolated between pixels that are up to this many metres apart.
_SCALE_STEP = 20_000

_Index = tuple[float, float, float, float]
Coords = dict[Hashable, xr.Variable]


@dataclass(frozen=True)
class Grid:
    """Shape, position and orientation of a raster's rows and columns.

    ``transform`` maps (column, row) of a pixel's corner to map coordinates, in the unit of the
    CRS. Without one, pixels are square and row 0 is north.
    """

    dims: tuple[Hashable, Hashable]
    shape: tuple[int, int]
    transform: Affine | None = None
    crs_wkt: str | None = None
    geographic: bool = False
    #: The unit of ``transform``, where the coordinates give one and there is no CRS.
    unit: str | None = None
    #: With no transform: the sign of a column's step to the east, and of a row's to the north.
    signs: tuple[int, int] = (1, -1)
    #: Ground control points, as (column, row, x, y, z).
    gcps: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    #: First value and step of the ``row`` coordinate and of the ``column`` one, if there are such.
    index: _Index | None = None
    #: With no transform: the curvilinear grid that 2-D latitudes and longitudes give.
    curved: Curved | None = None
    #: From the coordinates x and y to the pixels' centres, if they label corners.
    label_shift: tuple[float, float] | None = field(default=None, compare=False)
    #: A warning for the user about how the grid was interpreted.
    caveat: str | None = field(default=None, compare=False)

    @classmethod
    def placed(cls, shape: tuple[int, int], transform: Affine, crs_wkt: str | None) -> Self:
        """The grid that a file's header states."""
        geographic = crs_wkt is not None and parse_crs(crs_wkt).is_geographic
        return cls(("y", "x"), shape, transform, crs_wkt, geographic)

    @classmethod
    def of(cls, raster: xr.DataArray) -> "Grid":
        """Work out the grid from coordinates, which are trusted over a stored transform."""
        y, x = coordinates.spatial_dims(raster)
        grid = cls((y, x), (raster.sizes[y], raster.sizes[x]))
        mapping = coordinates.mapping_attrs(raster)
        try:
            grid = replace(grid, crs_wkt=coordinates.crs_of(raster))
        except pyproj.exceptions.CRSError:
            grid = replace(grid, caveat="its CRS cannot be read, and is left out of the result")
        rows, columns = (coordinates.axis_coordinate(raster, dim) for dim in (y, x))
        claimed = coordinates.transform_in_attrs(raster.attrs, grid.shape)
        stored = coordinates.stored_transform(mapping)
        if stored is None and (rows is None or columns is None):
            stored = claimed
        if "gcps" in mapping and stored in (None, Affine.identity()):
            caveat = f"it is placed by ground control points only, {_IN_PIXELS}: warp it first"
            gcps = coordinates.read_gcps(mapping)
            grid = replace(grid, gcps=gcps, caveat=f"{caveat} for ground ones")
            return _follow_slicing(grid, raster, mapping)
        if stored == Affine.identity() and not grid.crs_wkt:
            return grid  # This is how GDAL says that a picture is not georeferenced.
        if stored and (stored.b or stored.d):
            grid = _with_transform(grid, _fit_rotated_transform(raster, grid) or stored)
            return _follow_slicing(grid, raster, mapping)
        if rows is not None and columns is not None:
            along_axes = _from_axes(grid, rows, columns, stored)
            along_axes = _correct_corner_labels(along_axes, claimed, mapping)
            if along_axes.transform and (grid.crs_wkt or stored or not _are_indices(rows, columns)):
                return along_axes
        elif stored:
            return _with_transform(grid, stored)
        else:
            along_axes = replace(grid, signs=(1, 1)) if str(y).startswith("south_north") else grid
        if curved := Curved.of(raster, grid.dims):
            handedness = int(np.sign(np.linalg.det(curved.typical)))
            return replace(grid, curved=curved, signs=(1, handedness))
        planes = (c for c in raster.coords.values() if {y, x} <= {*c.dims})
        has_planes = any(coordinates.axis_of(plane.name, plane) for plane in planes)
        if has_planes and _are_indices(rows, columns, strictly=True):
            caveat = f"its grid is curvilinear, {_IN_PIXELS}, with row 0 as north: regrid it "
            return replace(grid, caveat=caveat + "for ground ones")
        return along_axes

    @property
    def affine(self) -> Affine:
        """``transform``, or without one the identity."""
        return self.transform or Affine.identity()

    def to_map(self, rows: Any, columns: Any) -> tuple[Any, Any]:
        """The x and y of places that are counted in pixels from the first one's corner."""
        t = self.affine
        return t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows

    @property
    def period(self) -> int | None:
        """How many columns go once round the globe, if the raster has that many."""
        if not self.geographic or self.transform is None or self.rotated:
            return None
        columns = 360 / abs(self.transform.a * self._degrees_per_unit)
        # This is less than the width where the last columns repeat the first, as from -180 to 180.
        period = round(columns)
        return period if abs(columns - period) < 0.1 and 1 < period <= self.shape[1] else None

    @property
    def projected(self) -> bool:
        return bool(self.transform and self.crs_wkt and parse_crs(self.crs_wkt).is_projected)

    @property
    def rotated(self) -> bool:
        return self.transform is not None and bool(self.transform.b or self.transform.d)

    @property
    def ground_unit(self) -> str:
        """The unit of `pixel_axes`."""
        if self.transform is None:
            return "m" if self.curved else "pixel"
        if self.geographic:
            return "m"
        axes = parse_crs(self.crs_wkt).axis_info if self.crs_wkt else None
        unit = self.unit or (axes[0].unit_name if axes else "map unit")
        return {1.0: "m", 1e3: "km"}.get(METRES.get(unit.lower(), 0), unit)

    @property
    def ground_metres(self) -> float | None:
        """The metres in `ground_unit`, if it is known."""
        if self.ground_unit in METRES:
            return METRES[self.ground_unit]
        placed = self.crs_wkt and self.transform is not None
        axes = parse_crs(self.crs_wkt).axis_info if placed else None
        return axes[0].unit_conversion_factor if axes else None

    @property
    def _degrees_per_unit(self) -> float:
        """Degrees in the angular unit of a geographic CRS."""
        if not self.crs_wkt:
            return 1.0
        return round(math.degrees(parse_crs(self.crs_wkt).axis_info[0].unit_conversion_factor), 9)

    def pixel_axes(self, rows: ArrayLike, columns: ArrayLike | None = None) -> NDArray[np.float64]:
        """For each of ``rows``, the matrix from (column, row) steps to (east, north) on the ground.

        Rows may be fractional, and may lie outside the raster. A curvilinear grid gives the matrix
        of its middle pixel, unless ``columns`` are given too.
        """
        rows = np.atleast_1d(np.asarray(rows, dtype=float))
        if self.curved:
            if columns is not None:
                return self.curved.axes(rows, columns)
            return np.tile(self.curved.typical, (len(rows), 1, 1))
        t = self.transform or Affine.scale(*self.signs)
        axes = np.tile(np.array([[t.a, t.b], [t.d, t.e]], dtype=float), (len(rows), 1, 1))
        if self.geographic:
            body = (parse_crs(self.crs_wkt).get_geod() if self.crs_wkt else None) or WGS84
            axes *= self._degrees_per_unit
            # A row on the pole has no width: take it a quarter of a row away.
            limit = 90 - abs(t.e) * self._degrees_per_unit / 4
            latitude = (t.f + t.e * (rows + 0.5) + t.d * self.shape[1] / 2) * self._degrees_per_unit
            latitude = np.radians(np.clip(latitude, -limit, limit))
            bulge = 1 - body.es * np.sin(latitude) ** 2
            axes[:, 0] *= np.radians(body.a * np.cos(latitude) / np.sqrt(bulge))[:, None]
            axes[:, 1] *= np.radians(body.a * (1 - body.es) / bulge**1.5)[:, None]
        return axes

    def pixel_sides(self, rows: ArrayLike | None = None) -> NDArray[np.float64]:
        """In ``rows``, or else the middle one, the side of a square with a pixel's ground area."""
        axes = self.pixel_axes((self.shape[0] - 1) / 2 if rows is None else rows)
        return np.sqrt(np.abs(np.linalg.det(axes)))

    def pixel_areas(self, rows: ArrayLike, columns: ArrayLike) -> NDArray[np.float64]:
        """The area on the ground, in `ground_unit`, of the pixels at rows and columns."""
        rows, columns = np.asarray(rows, float), np.asarray(columns, float)
        axes = self.pixel_axes(rows.ravel())
        areas = abs(axes[:, 0, 0] * axes[:, 1, 1] - axes[:, 0, 1] * axes[:, 1, 0])
        areas = areas.reshape(rows.shape) * np.ones(columns.shape)
        if not (self.curved or self.distorts_areas):
            return areas
        step = max(_SCALE_STEP // (self.pixel_sides()[0] * (self.ground_metres or 1)), 1)
        places = np.array(np.broadcast_arrays(rows, columns)) / step
        first = np.floor([rows.min() / step, columns.min() / step])
        last = np.ceil([rows.max() / step, columns.max() / step])
        if np.prod(last - first + 1) >= areas.size:
            return areas * self._area_scale(*places * step)
        lattice = self._area_scale(*np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1] * step)
        return np.asarray(areas * ndimage.map_coordinates(lattice, (places.T - first).T, order=1))

    @cached_property
    def distorts_areas(self) -> bool:
        """Whether this is a projected map whose areas are not those on the ground."""
        if not self.projected:
            return False
        rows, columns = np.meshgrid(*(np.linspace(0, size - 1, 9) for size in self.shape))
        return bool(abs(self._area_scale(rows, columns) - 1).max() > TRUE_TO_AREA)

    @np.errstate(invalid="ignore")
    def _area_scale(self, rows: NDArray[Any], columns: NDArray[Any]) -> NDArray[np.float64]:
        """The area on the ellipsoid over that on the map, and 1 off the map."""
        if self.curved:
            areas = np.linalg.det(self.curved.axes(rows.ravel(), columns.ravel()))
            return np.reshape(abs(areas / np.linalg.det(self.curved.typical)), rows.shape)
        # PROJ's own factors will not do: for Web Mercator they are those of a sphere.
        move = coordinates.transformer(self.crs_wkt, coordinates.degrees_crs(self.crs_wkt))
        assert move is not None
        x, y = self.to_map(rows + 0.5, columns + 0.5)
        body, step = parse_crs(self.crs_wkt).get_geod() or WGS84, 100 / (self.ground_metres or 1)
        here = move.transform(x, y)
        a, _, across = body.inv(*here, *move.transform(x + step, y))
        b, _, up = body.inv(*here, *move.transform(x, y + step))
        return np.nan_to_num(abs(across * up * np.sin(np.radians(a - b))) / 100**2, nan=1.0)

    def sampled(self, shape: tuple[int, int], stride: int, first: float = 0) -> Self:
        """The grid whose cell ``i`` is centred on pixel ``first + i * stride`` of each axis."""
        return replace(self.moved((first, stride, first, stride)), shape=shape)

    def moved(self, index: _Index) -> Self:
        """The grid of a slice, given as first row, row step, first column and column step."""
        row, down, column, across = index
        left, top = column + 0.5 - across / 2, row + 0.5 - down / 2
        gcps = tuple(((c - left) / across, (r - top) / down, *xyz) for c, r, *xyz in self.gcps)
        grid = replace(self, gcps=gcps)
        if t := self.transform:
            x, y = self.to_map(top, left)
            moved = Affine(t.a * across, t.b * down, x, t.d * across, t.e * down, y)
            grid = replace(grid, transform=moved)
        if self.index:
            r, dr, c, dc = self.index
            grid = replace(grid, index=(r + dr * row, dr * down, c + dc * column, dc * across))
        return grid

    def grid_mapping(self) -> xr.Variable | None:
        """The CF grid mapping variable, or None for a grid with no georeferencing."""
        attrs: dict[str, Any] = {}
        if self.crs_wkt:
            attrs = {**coordinates.cf_parameters(self.crs_wkt), "spatial_ref": self.crs_wkt}
        if self.gcps:
            attrs["gcps"] = coordinates.write_gcps(self.gcps)
        gdal = self.transform and self.transform.to_gdal()
        lists = {"GeoTransform": gdal, keys.INDEX: self.index, keys.LABEL_SHIFT: self.label_shift}
        attrs |= {key: " ".join(repr(float(v)) for v in own) for key, own in lists.items() if own}
        return xr.Variable((), 0, attrs) if attrs else None

    def coords(self) -> Coords:
        """Coordinates from which `Grid.of` finds this grid again, also after slicing."""
        coords: Coords = {}
        grid, t = replace(self, label_shift=None), self.transform
        if self.rotated or self.gcps:
            grid = replace(grid, index=(0, 1, 0, 1))
            for name, dim, size in zip(_INDEX_NAMES, self.dims, self.shape, strict=True):
                attrs = {"long_name": f"{name} of the input", "units": "pixel"}
                coords[name] = xr.Variable((dim,), np.arange(size, dtype=float), attrs)
        elif t is not None:
            lines = ("Y", t.f, t.e), ("X", t.c, t.a)
            for dim, size, (axis, edge, step) in zip(self.dims, self.shape, lines, strict=True):
                centres = edge + step * (np.arange(size) + 0.5)
                coords[dim] = xr.Variable((dim,), centres, self._axis_attrs(axis))
        if (mapping := grid.grid_mapping()) is not None:
            coords[GRID_MAPPING] = mapping
        return coords

    def _axis_attrs(self, axis: str) -> dict[str, str]:
        if self.geographic and self._degrees_per_unit == 1:
            name, way = ("longitude", "east") if axis == "X" else ("latitude", "north")
            units = f"degrees_{way}"
            return {"axis": axis, "standard_name": name, "long_name": name, "units": units}
        attrs = {"axis": axis, "long_name": f"{axis.lower()} coordinate"}
        if self.crs_wkt and not self.geographic:
            name = f"projection_{axis.lower()}_coordinate"
            attrs |= {"standard_name": name, "units": self.ground_unit.replace(" ", "_")}
        return attrs


def _with_transform(grid: Grid, transform: Affine, degrees: bool = False) -> Grid:
    """``grid`` with a transform. ``degrees`` is what the coordinates claim, if no CRS does."""
    grid = replace(grid, transform=transform)
    if not (parse_crs(grid.crs_wkt).is_geographic if grid.crs_wkt else degrees):
        return grid
    middle = transform.f + transform.e * grid.shape[0] / 2 + transform.d * grid.shape[1] / 2
    reach = abs(middle) + abs(transform.e) * (grid.shape[0] / 2 - 1.5)
    if reach * grid._degrees_per_unit > 90:
        caveat = "its latitudes run past the pole, so they are taken as plain map coordinates"
        return replace(grid, crs_wkt=None, caveat=f"{caveat}: correct its CRS or its axes")
    return replace(grid, geographic=True)


@np.errstate(all="ignore")
def _from_axes(grid: Grid, y: xr.DataArray, x: xr.DataArray, stored: Affine | None) -> Grid:
    """Fit a transform to 1-D coordinates. Unevenly spaced ones give a caveat instead."""
    crs = parse_crs(grid.crs_wkt) if grid.crs_wkt else None
    true_angles = all(coordinates.angle_of(axis.name, axis) for axis in (y, x))
    degrees = true_angles or all(units_of(axis).startswith("degree") for axis in (y, x))
    period = 360 if (crs.is_geographic if crs else degrees) else None
    lines, uneven = [], []
    for axis, turn, kept in (y, None, stored and stored.e), (x, period, stored and stored.a):
        values = axis.values.astype(float) * coordinates.to_crs_units(axis, x, crs)
        if not np.isfinite(values).all():
            raise LocalcovError(f"the coordinate {axis.name} has gaps: repair it or drop it")
        start, step, even = values[0], kept or 0.0, True
        if len(values) > 1:
            start, step, even = coordinates.even_steps(values, turn)
        if not even:
            steps = np.diff(np.unwrap(values, period=turn) if turn else values)
            if not ((steps > 0).all() or (steps < 0).all()):
                trouble = f"{axis.name} is uneven, with values out of order or repeated"
                raise LocalcovError(f"the coordinate {trouble}: sort it (sortby, drop_duplicates)")
            uneven.append(f"{axis.name} steps by {abs(steps).min():g} to {abs(steps).max():g}")
        lines.append((start, step))
    (y0, dy), (x0, dx) = lines
    dy, dx = dy or -abs(dx) or -1.0, dx or abs(dy) or 1.0
    if uneven:
        caveat = f"its spacing is uneven ({', '.join(uneven)}), {_IN_PIXELS}: resample it to an "
        signs = int(np.sign(dx)), int(np.sign(dy))
        return replace(grid, signs=signs, caveat=caveat + "even grid for ground ones")
    transform = Affine(dx, 0, x0 - dx / 2, 0, dy, y0 - dy / 2)
    slack = 1e-6 * min(abs(dx), abs(dy))
    if stored and stored.almost_equals(transform, slack):
        transform = stored  # The same, without the rounding of a detour through coordinates.
    grid = _with_transform(grid, transform, degrees)
    if crs is None and grid.geographic and true_angles:
        return replace(grid, crs_wkt=parse_crs("EPSG:4326").to_wkt())
    return replace(grid, unit=units_of(x)) if crs is None and units_of(x) in METRES else grid


def _correct_corner_labels(grid: Grid, claimed: Affine | None, mapping: Mapping[Any, Any]) -> Grid:
    """Move a grid whose x and y turn out to be the corners of its pixels, as stackstac's are."""
    if (t := grid.transform) is None:
        return grid
    if keys.LABEL_SHIFT in mapping:
        east, north = map(float, str(mapping[keys.LABEL_SHIFT]).split())
    elif claimed and not (claimed.b or claimed.d):
        shifts, lines = [], [(t.a, t.c, claimed.a, claimed.c), (t.e, t.f, claimed.e, claimed.f)]
        for step, edge, own_step, own_edge in lines:
            # An even step proves nothing: means of pairs of centres lie on corners too.
            stride, first = abs(step / own_step), (edge + step / 2 - own_edge) / own_step
            if abs(stride % 2 - 1) > 1e-4 or abs(first - round(first)) > 1e-3:
                return grid
            shifts.append(own_step / 2)
        east, north = shifts
    else:
        return grid
    moved = Affine(t.a, 0, t.c + east, 0, t.e, t.f + north)
    return replace(grid, transform=moved, label_shift=(east, north))


def _are_indices(*axes: xr.DataArray | None, strictly: bool = False) -> bool:
    """Whether the axes may be pixel indices: they have no unit, and if ``strictly`` steps of 1."""
    given = [axis for axis in axes if axis is not None]
    unitless = all(units_of(axis) in ("", "1") for axis in given)
    return unitless and not (strictly and any((np.diff(axis.values) != 1).any() for axis in given))


def _fit_rotated_transform(raster: xr.DataArray, grid: Grid) -> Affine | None:
    """The transform of the two-dimensional coordinates that rioxarray gives a rotated grid."""
    terms = []
    for name in ("xc", "yc"):
        plane = raster.coords.variables.get(name)
        if plane is None or plane.chunks or {*plane.dims} != {*grid.dims} or min(grid.shape) < 2:
            return None
        values = plane.transpose(*grid.dims).values
        across = (values[0, -1] - values[0, 0]) / (grid.shape[1] - 1)
        down = (values[-1, 0] - values[0, 0]) / (grid.shape[0] - 1)
        terms += [across, down, values[0, 0] - (across + down) / 2]
    return Affine(*terms)


def _follow_slicing(grid: Grid, raster: xr.DataArray, mapping: Mapping[Any, Any]) -> Grid:
    """Move a stored transform or control points to where the index coordinates now are."""
    if keys.INDEX not in mapping or not all(name in raster.coords for name in _INDEX_NAMES):
        return grid
    row, down, column, across = map(float, str(mapping[keys.INDEX]).split())
    moves = []
    for name, first, unit in zip(_INDEX_NAMES, (row, column), (down, across), strict=True):
        places = np.atleast_1d((raster.coords[name].values - first) / unit)
        line = coordinates.even_steps(places) if len(places) > 1 else (places[0], 1.0, True)
        if not line[2]:
            raise LocalcovError(f"the {name}s of this grid are uneven: take a plain slice of it")
        moves.append(line[:2])
    return replace(grid, index=(row, down, column, across)).moved((*moves[0], *moves[1]))
