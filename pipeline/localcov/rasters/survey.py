"""Checks of an input raster that end in advice to the user.

`NodataCheck` looks for well-known nodata values in every part that is read. `survey` looks at
a small sample for rounding and for collars of undeclared nodata. `grid_advice` tells where the
axes or the CRS may have been misunderstood.
"""

import math
import pickle
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pyproj
import xarray as xr

from localcov.errors import LocalcovWarning, warn
from localcov.ground.coordinates import mapping_attrs, parse_crs
from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.numerics import Array

_PATCH = 16

Window = tuple[slice, slice]
#: Values that products use for gaps. The ends of float32 and the like are found by their size.
SENTINELS = (
    *(-9999, -32768, -32767, -99999, -999, -999.9, -9999.9, -999999, -8888, -(2**31)),
    *(1 - 2**31, 9999, 32767, 65535, 99999, 2**31 - 1, 2**32 - 1),
)
_HUGE = 1e19
#: A projection draws a warning once it turns a circle into an ellipse with this ratio.
_NOTICEABLE_STRETCH = 1.15


@dataclass(frozen=True, eq=False)
class NodataCheck:
    """Warns, once for each, of well-known nodata values that were not declared.

    It is given decoded values. Its warnings name the stored ones, before ``scale`` and ``offset``.
    """

    #: What to call the raster.
    name: str
    #: The advice that ends a warning. The value takes the place of its ``{}``.
    remedy: str
    scale: float = 1.0
    offset: float = 0.0
    warned: set[str] = field(default_factory=set)

    def __call__(self, values: Array) -> Array:
        """Warn of new markers in ``values``, and return ``values`` unchanged."""
        for marker in self.markers_in(values):
            number = (float(marker) - self.offset) / self.scale
            whole = abs(number) < _HUGE and abs(number - round(number)) < 1e-3
            stored = str(round(number) if whole else type(marker)(number))
            if stored not in self.warned:
                self.warned.add(stored)
                _warn(
                    f"{self.name}: the value {stored} looks like nodata, but is not declared so: "
                    f"if it marks gaps, {self.remedy.format(stored)}"
                )
        return values

    def markers_in(self, values: Array) -> list[Any]:
        """The lowest and the highest value, if they are well-known markers that stand apart."""
        if not values.size:
            return []
        # Both are taken from each strip while it is in the cache.
        rows = np.atleast_1d(values)
        strips = np.array_split(rows, min(rows.size // 2**17 + 1, len(rows)))
        ends, found = [(np.fmin.reduce(s, None), np.fmax.reduce(s, None)) for s in strips], []
        for extreme, each in zip((np.fmin, np.fmax), np.transpose(ends), strict=True):
            end = extreme.reduce(each)
            stored = (float(end) - self.offset) / self.scale
            known = any(math.isclose(stored, sentinel, rel_tol=1e-7) for sentinel in SENTINELS)
            if not (known or abs(stored) > _HUGE) or end in found:
                continue
            others = values[(values != end) & (values == values)]
            if others.size:
                near = float(extreme.reduce(others))
                middle = float(np.median(others[:: others.size // 1000 + 1].astype(float)))
                # Deep-sea soundings pass through -9999, and packed data reach their type's ends.
                least = abs(middle - near) / 4 if known else 1e3 * abs(near)
                if abs(near - float(end)) <= max(least, 5 * abs(self.scale)):
                    continue
            found.append(end)
        return found


def _warn(line: str) -> None:
    """Give a warning. On a dask worker it is sent to the clients, where the user sees it."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # This is no worker.
            # As `distributed.warn` does, which would also print it, raw, on the worker.
            event = {"message": pickle.dumps(line), "category": pickle.dumps(LocalcovWarning)}
            distributed.get_worker().log_event("warn", event)
            return
    warn(line)


class Piece(NamedTuple):
    """One window of a sample: its decoded values, and those of them on the raster's edge."""

    values: Array
    edge: Array

    @classmethod
    def at(cls, values: Array, window: Window, shape: Sequence[int]) -> Self:
        rows, columns = (
            [0] * (part.start == 0) + [-1] * (part.stop == size)
            for part, size in zip(window, shape, strict=True)
        )
        return cls(values, np.concatenate([values[rows].ravel(), values[:, columns].ravel()]))


def sample_windows(shape: Sequence[int], side: int, blocks: Sequence[int] = (1, 1)) -> list[Window]:
    """Up to 25 windows on a 5 x 5 lattice over the raster: the centre and corners first."""
    if math.prod(shape) <= 25 * side**2:
        return [(slice(0, shape[0]), slice(0, shape[1]))]

    def start(place: int, size: int, block: int) -> int:
        # Where the raster is stored in large blocks, a window keeps to one of them.
        even = max(size - side, 0) * place // 4
        return even if block < side or place == 4 else even - max(even % block + side - block, 0)

    order = [(2, 2), (0, 0), (4, 4), (0, 4), (4, 0), (1, 1), (3, 3), (1, 3), (3, 1)]
    order += [(i, j) for i in range(5) for j in range(5) if (i, j) not in order]
    corners = dict.fromkeys(tuple(map(start, place, shape, blocks)) for place in order)
    return [
        (slice(row, min(row + side, shape[0])), slice(column, min(column + side, shape[1])))
        for row, column in corners
    ]


def survey(
    pieces: list[Piece], step: float | None, check: NodataCheck, zero_fill: bool = False
) -> tuple[dict[str, Any], list[str]]:
    """Entries for a raster's encoding that say how it is rounded, and warnings of likely nodata.

    ``step`` is the rounding step of the stored type. ``zero_fill`` says that a store's fill value
    is 0. ``check`` is run on the sample ``pieces`` too, and gives its own warnings.
    """
    values = np.concatenate([piece.values.ravel() for piece in pieces] or [np.empty(0)])
    values = np.sort(check(values[np.isfinite(values)]))
    coarse, advice = float(not pieces), []
    if values.size:
        levels = values[np.append(True, values[1:] != values[:-1])]
        levels = levels[~np.isin(levels, check.markers_in(values))]
        advice = list(_doubts(pieces, levels, check, zero_fill))
        step = _coarser_step(levels, values.size, step)
        coarse = _rounding_share(pieces, step) if step else 0.0
    return {keys.SURVEYED: True, **({keys.STEP: step, keys.COARSE: coarse} if step else {})}, advice


def _doubts(pieces: list[Piece], levels: Array, check: NodataCheck, fill: bool) -> Iterator[str]:
    """Where 0 or 255 among the distinct values ``levels`` may be nodata. 0 may be the ``fill``."""
    for stored in (0, 255):
        level = levels.dtype.type(check.offset + stored * check.scale)
        if level not in (levels[-1:] if stored else levels):
            continue
        remedy, others = check.remedy.format(stored), levels[levels != level].astype(float)
        if fill and not stored:
            yield (
                "the store's fill value is 0, which xarray may read as missing; here zeros are "
                f"taken as data: if they mark gaps, {remedy}"
            )
        elif _has_collar(pieces, level, levels):
            found = f"solid areas of {stored} along the edge are taken as data"
            yield f"{found}: if they are a collar of nodata, {remedy}"
        elif len(others) >= 8 and np.abs(others - level).min() > np.ptp(others):
            found = f"the value {stored} lies far from all others, and is taken as data"
            yield f"{found}: if it marks gaps, {remedy}"


def _has_collar(pieces: Sequence[Piece], level: Any, levels: Array) -> bool:
    """Whether ``level`` runs along much of the edge, and ends in a cliff rather than at a shore."""
    edge = np.concatenate([piece.edge for piece in pieces])
    if len(levels) < 8 or not edge.size or np.mean(edge == level) < 0.1:
        return False
    cliffs, slopes = [], []
    for piece in pieces:
        for values in piece.values, piece.values.T:
            flat, rise = values == level, np.abs(np.diff(values.astype(float), axis=0))
            cliffs.append(rise[flat[1:] != flat[:-1]])
            slopes.append(rise[~(flat[1:] | flat[:-1])][::7])
    cliff, slope = (np.concatenate(parts) for parts in (cliffs, slopes))
    cliff, slope = cliff[np.isfinite(cliff)], slope[np.isfinite(slope)]
    if cliff.size < 16 or not slope.size:  # No boundary in the sample: judge by the values.
        others = np.abs(levels[levels != level].astype(float) - level)
        return bool(others.min() > np.ptp(others) / 20)
    return bool(np.median(cliff) > 2.5 * np.median(slope))


def _coarser_step(levels: Array, count: int, known: float | None) -> float | None:
    """The rounding step that the distinct values ``levels`` show, or else the ``known`` one."""
    if len(levels) < 8:
        return known
    noise = float(np.spacing(np.abs(levels).max()))
    if step := _step_of_gaps(levels, count, noise):
        return known if known and step < 1.5 * known else float(f"{step:.4g}")
    # The values are too sparse for their gaps to show a step: find the last decimal place in use.
    some = levels[:: len(levels) // 2000 + 1].astype(float)
    for step in () if known else (1.0, 0.1, 0.01, 0.001):
        if step > 8 * noise and np.abs(some - np.round(some / step) * step).max() <= noise:
            return step
    return known


def _step_of_gaps(levels: Array, count: int, noise: float) -> float | None:
    """The step that divides nearly all gaps between the ``levels`` of ``count`` values."""
    if count < 2 * len(levels) and not np.array_equal(levels, levels.round()):
        return None
    gaps = np.diff(levels.astype(float))
    step = gaps.min()
    if step < 8 * noise:
        return None
    near = gaps[gaps < 4.5 * step]
    step = near.sum() / np.round(near / step).sum()
    multiples = np.round(gaps / step)
    strays = np.mean(np.abs(gaps - multiples * step) > 2 * noise * (1 + multiples))
    return None if strays > 0.02 else float(step)


def _rounding_share(pieces: Sequence[Piece], step: float) -> float:
    """Rounding's share in the variance of second increments, in the gentlest tenth of patches."""
    variances = []
    for piece in pieces:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.diff(piece.values.astype(float), 2, axis=1) ** 2
        rows, columns = (size // _PATCH for size in squares.shape)
        patches = squares[: rows * _PATCH, : columns * _PATCH]
        variances.append(patches.reshape(rows, _PATCH, columns, _PATCH).mean((1, 3)).ravel())
    variance = np.concatenate(variances)
    variance = variance[np.isfinite(variance) & (variance > 0)]
    # A second increment has weights 1, -2, 1, and so six times the variance step² / 12.
    return step**2 / 2 / float(np.quantile(variance, 0.1)) if variance.size else 0.0


def grid_advice(raster: xr.DataArray, grid: Grid) -> list[str]:
    """One warning for each way in which the raster's axes or CRS may be misunderstood."""
    advice = [grid.caveat] if grid.caveat else []
    named = raster.attrs.get("grid_mapping")
    if named and not grid.crs_wkt and not mapping_attrs(raster):
        advice.append(
            f"its grid mapping {named!r} is not among its coordinates, so the result has no CRS: "
            "open the file with decode_coords='all', or with localcov.open_raster"
        )
    if grid.transform is None:
        if raster.ndim == 3 and grid.shape[1] <= 4 < min(raster.shape[:2]):
            advice.append(
                f"its shape {raster.shape} is taken as layers, rows and columns: if the last axis "
                "holds colours, move it to the front"
            )
    elif not (grid.crs_wkt or grid.geographic or grid.unit or grid.caveat):
        if _like_degrees(grid):
            advice.append(
                "it has no CRS, so its coordinates count as lengths: if they are degrees, assign "
                "one first (gdal_translate -a_srs EPSG:4326, or rio.write_crs)"
            )
    elif grid.crs_wkt and not grid.geographic and _stretch(grid) > _NOTICEABLE_STRETCH:
        advice.append(
            "its projection stretches the ground more one way than another, so anisotropy is "
            "that of the map: for that of the ground, warp it to a conformal CRS such as UTM"
        )
    return advice


def _like_degrees(grid: Grid) -> bool:
    """Whether this would be a fine grid on the globe, far enough from the equator to matter."""
    t = grid.affine
    ends = np.array([t.f, t.f + t.e * grid.shape[0]])
    fits = abs(ends).max() <= 90.5 and -180.5 <= t.c <= 360 and not (t.b or t.d)
    return bool(fits and abs(t.a) <= 0.25 and abs(ends.mean()) > 20 and abs(ends).min() > 1)


@lru_cache(maxsize=64)
def _stretch(grid: Grid) -> float:
    """The median ratio of Tissot's ellipses at nine places, of those that lie on the Earth."""
    crs = parse_crs(grid.crs_wkt)
    if not crs.is_projected:
        return 1.0
    x, y = grid.to_map(*np.meshgrid(*(size * np.array([1, 3, 5]) / 6 for size in grid.shape)))
    try:
        projection = pyproj.Proj(crs)
        factors = projection.get_factors(*projection(x.ravel(), y.ravel(), inverse=True))
    except (pyproj.exceptions.ProjError, Warning):
        return 1.0
    long, short = np.asarray(factors.tissot_semimajor), np.asarray(factors.tissot_semiminor)
    known = np.isfinite(long) & np.isfinite(short) & (short > 0)
    return float(np.median(long[known] / short[known])) if known.any() else 1.0
