"""The pass over the raster: sum each piece of each zone, and join those into means and errors.

A zone's mean is Σ w z / Σ w, where w is the area of each pixel that lies in the zone. Its variance
has one part from the errors of measurement and one from the kriging of voids. A `Measure` supplies
both for one piece: see `values` for a plain raster, and `maps` for the result of a method.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from localcov.ground.boxes import Box, Pixel, pixel_in
from localcov.ground.grid import Grid
from localcov.methods.align import Movement
from localcov.methods.zones.natural import natural_variance
from localcov.methods.zones.outlines import Outline, Zones, cover
from localcov.methods.zones.tally import Asked, Tally
from localcov.numerics.arrays import Floats
from localcov.numerics.blunders import REACH
from localcov.numerics.covariance import Covariance, PartialVariance, cell_for, joint_variance
from localcov.rasters import tiles

#: A limit on memory: a zone up to this many pixels across is one piece, and a larger one is cut by
#: the tiles.
WHOLE = 512
#: The covariance between a zone's pieces is taken on at most this many coarse cells across, and
#: that between all zones on twice as many. docs/validation/zones.md gives the error of that.
_CELLS = 256

#: The height and width of those cells in pixels, or None for a zone in one piece.
Cell = tuple[int, int] | None


class Piece(NamedTuple):
    """What one task sums of a zone. The arrays cover ``box``, which has a margin."""

    box: Box
    #: Each pixel's share in the zone, and the area on the ground that it adds to this piece.
    cover: Floats
    weights: Floats
    pixel: Pixel
    cell: Cell


@dataclass
class Sum:
    """The sums of one map over one piece, weighted by area."""

    #: The area of the pixels that have values, and that plus the area of the kriged voids.
    observed: float = 0.0
    represented: float = 0.0
    total: complex = 0.0
    #: The sum of the squared distances of the observed values from their mean.
    scatter: float = 0.0
    blunders: int = 0
    marked: int = 0
    #: How much larger ``total`` would be if the blunders were kept.
    left_out: float = 0.0
    #: Each pixel's weight times its sd of measurement. `_sum_tile` turns it into ``measured``.
    noise: NDArray[Any] | None = None
    #: The variances of ``total`` from measurement and from voids.
    measured: PartialVariance | None = None
    voids: PartialVariance | None = None
    #: The sd of a further error of ``total``, which has the same sign in all pieces of all zones.
    shared: float = 0.0
    #: Whether there are too few values to estimate the error.
    error_unknown: bool = False
    #: Further sums by name, which are just added up over a zone's pieces.
    terms: dict[str, Floats] = field(default_factory=dict)
    #: If they are asked for: the sums for quantiles, and those of `natural.cells_of`.
    tally: Tally = field(default_factory=Tally)
    cells: NDArray[Any] | None = None

    @classmethod
    def of(cls, values: NDArray[Any], weights: Floats) -> Sum:
        """Over the pixels that have a value."""
        known = (weights > 0) & ~np.isnan(values)
        values, weights = values[known], weights[known]
        if not (area := float(weights.sum())):
            return cls()
        total = weights @ values
        return cls(area, area, complex(total), float(weights @ np.abs(values - total / area) ** 2))


class Measure(Protocol):
    """Sums the maps over one piece of a zone. It is sent to the workers."""

    @property
    def correlations(self) -> Sequence[Covariance | None]:
        """For each map, how its `Sum.noise` is correlated."""

    @property
    def asked(self) -> Asked:
        """What is wanted besides the means."""

    def __call__(self, piece: Piece, arrays: tiles.Arrays) -> Iterable[Sum]:
        """One sum for each map."""


@dataclass
class Means:
    """Arrays by map and zone. Variances are those of the means."""

    #: By zone alone.
    area: Floats
    outside: Floats
    mean: NDArray[np.complex128]
    #: Areas, as in `Sum`.
    observed: Floats
    represented: Floats
    measured: Floats
    #: With any natural variation, as far as that is more than ``measured``.
    voids: Floats
    #: The variance of the values themselves.
    scatter: Floats
    blunders: Floats
    #: How much larger the mean would be if the blunders were kept.
    left_out: Floats
    #: The sd of the error that all zones share. ``voids`` includes it.
    shared: Floats
    #: How many pixels were marked: see `zone_means`.
    marked: Floats
    #: `Tally.statistics` by map and zone, with all zones together as the last.
    statistics: Floats
    #: By map: the variance from measurement of the total over all zones.
    joint_measured: Floats = field(default_factory=lambda: np.zeros(0))
    #: `Sum.terms`, by map, zone and term.
    terms: dict[str, Floats] = field(default_factory=dict)

    def overall(self, stands_for: Floats) -> tuple[NDArray[np.complex128], Floats, Floats]:
        """By map, the mean over all zones that have one, and its ``measured`` and ``voids``.

        ``stands_for`` are the areas that the zones' means stand for.
        """
        areas = np.where(self.represented > 0, stands_for, 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = areas / areas.sum(axis=1, keepdims=True)
            mean = (shares * np.nan_to_num(self.mean)).sum(axis=1)
            measured = self.joint_measured / self.represented.sum(axis=1) ** 2
        # A zone whose error is unknown may be as far off as the zones are from one another.
        apart = (shares * np.abs(np.nan_to_num(self.mean) - mean[:, None]) ** 2).sum(axis=1)
        voids = np.where(np.isnan(self.voids), np.where(apart, apart, np.nan)[:, None], self.voids)
        own, shared = shares**2 * (voids - self.shared**2), shares * self.shared
        return mean, measured, own.sum(axis=1).clip(0) + shared.sum(axis=1) ** 2


class _Part(NamedTuple):
    """The part of a zone that one tile's task sums."""

    zone: int
    outline: Outline
    box: Box
    cell: Cell


def zone_means(
    zones: Zones,
    rasters: Sequence[da.Array],
    measure: Measure,
    count: tiles.Count,
    marks: da.Array | None = None,
    movement: Movement | None = None,
) -> Means:
    """Run ``measure`` on every zone, and count its pixels that are true in ``marks``.

    The first raster makes any ``movement`` first. Only the pieces of unfinished zones are kept.
    """
    work = partial(_sum_tile, measure, None if marks is None else len(rasters), zones.grid)
    rasters = rasters if marks is None else [*rasters, marks.astype(np.float16)]
    parts, shape = _parts(zones), (len(measure.correlations), len(zones.boxes))
    outside = np.array([zones.area_outside(zone) for zone in range(shape[1])]) + zones.cut_off
    statistics = np.tile(Tally().statistics(measure.asked), (shape[0], shape[1] + 1, 1))
    empty: Any = (*(np.zeros(shape) for _ in range(9)), statistics)
    means = Means(outside.copy(), outside, np.full(shape, np.nan, complex), *empty)
    windows = {tile: Box.around(map(_margined, own)) for tile, own in parts.items()}
    everything = Box.around(windows.values()) if windows else zones.raster
    cell = cell_for(everything, 2 * _CELLS) if len(parts) > 1 else None
    tasks = [
        tiles.Task(tile, box, partial(work, parts[tile], box, cell))
        for tile, box in windows.items()
    ]
    tasks = list(map(movement.task, tasks)) if movement else tasks
    waiting = Counter(part.zone for own in parts.values() for part in own)
    pieces, shares, overall = defaultdict(list), [], [Tally() for _ in range(shape[0])]
    for found, together in tiles.run(tasks, [*rasters, *zones.rasters], count):
        shares.append(together)
        for zone, own_cell, area, sums in found:
            # A zone in one piece is summed beyond the raster's edge too.
            means.area[zone] = area + (means.area[zone] if own_cell else zones.cut_off[zone])
            pieces[zone].append(sums)
            waiting[zone] -= 1
            if not waiting[zone]:
                pixel = pixel_in(zones.grid, zones.boxes[zone].cut_to(zones.raster))
                for index, own in enumerate(zip(*pieces.pop(zone), strict=True)):
                    _join(means, (index, zone), own, pixel, own_cell)
                    for other in own[1:]:
                        own[0].tally.add(other.tally)
                    statistics[index, zone] = own[0].tally.statistics(measure.asked)
                    overall[index].add(own[0].tally)
    statistics[:, -1] = np.vstack([tally.statistics(measure.asked) for tally in overall])
    pixel = pixel_in(zones.grid, everything)
    each = ([own[index] for own in shares if own[index]] for index in range(shape[0]))
    means.joint_measured = np.array([joint_variance(own, pixel, cell) for own in each])
    return means


def _parts(zones: Zones) -> dict[tiles.Tile, list[_Part]]:
    """Assign each small zone to one tile, and cut the large ones by the tiles."""
    parts = defaultdict(list)
    for zone, box in enumerate(zones.boxes):
        if (on_raster := box.cut_to(zones.raster)).empty:
            continue
        cuts, cell = list(tiles.tiles_in(on_raster)), None
        if max(box.shape) <= WHOLE:
            cuts = [(cuts[0][0], box)]
        else:
            cell = cell_for(on_raster, _CELLS)
        for tile, own in cuts:
            if (outline := zones.outline(zone, own.grown(tiles.HALO))) is not None:
                parts[tile].append(_Part(zone, outline, own, cell))
    return parts


def _margined(part: _Part) -> Box:
    """The box that is read for a part: with room to find blunders, or neighbours of voids."""
    return part.box.grown(tiles.HALO if part.cell else REACH)


def _sum_tile(
    measure: Measure,
    marks: int | None,
    grid: Grid,
    parts: Sequence[_Part],
    window: Box,
    cell: Cell,
    arrays: tiles.Arrays,
) -> tuple[list[tuple[int, Cell, float, list[Sum]]], list[PartialVariance | None]]:
    """Each part's area and sums, and for each map the measurement variance of all together."""
    areas = grid.pixel_areas(*np.ogrid[window.top : window.bottom, window.left : window.right])
    correlations, found = measure.correlations, []
    # Each map's noise is kept as places and values, as there may be many maps with few pixels each.
    together: list[list[tuple[NDArray[Any], NDArray[Any]]]] = [[] for _ in correlations]
    places = np.arange(math.prod(window.shape), dtype=np.int32).reshape(window.shape)
    for part in parts:
        box, own = _margined(part), part.box
        shares = cover(part.outline, box, arrays, window)
        if not (inside := shares[own.within(box)] > 0).any():
            found.append((part.zone, part.cell, 0.0, [Sum() for _ in correlations]))
            continue
        own = Box.of(inside, own)
        tight = _margined(part._replace(box=own))
        shares, box = np.ascontiguousarray(shares[tight.within(box)]), tight
        core, there = own.within(box), own.within(window)
        weights = np.zeros(box.shape)
        weights[core] = shares[core] * areas[there]
        piece = Piece(box, shares, weights, pixel_in(grid, own), part.cell)
        sums, each = [], measure(piece, [array[..., *box.within(window)] for array in arrays])
        for one, correlation, joint in zip(each, correlations, together, strict=True):
            if one.noise is not None and correlation:
                noise = one.noise[core].astype(np.float32)
                joint.append((places[there][noise != 0], noise[noise != 0]))
                one.measured = PartialVariance.of(noise, own, correlation, piece.pixel, part.cell)
            one.noise = None
            sums.append(one)
        if marks is not None:
            sums[0].marked = int(np.count_nonzero(weights[core][arrays[marks][there] > 0]))
        found.append((part.zone, part.cell, float(weights.sum()), sums))
    pixel, shares_of = pixel_in(grid, window), list[PartialVariance | None]()
    for joint, correlation in zip(together, correlations, strict=True):
        shares_of.append(None)
        if joint and correlation:
            at, noises = map(np.concatenate, zip(*joint, strict=True))
            noise = np.bincount(at, noises, places.size).reshape(window.shape).astype(np.float32)
            shares_of[-1] = PartialVariance.of(noise, window, correlation, pixel, cell)
    return found, shares_of


def _join(means: Means, at: tuple[int, int], sums: Sequence[Sum], pixel: Pixel, cell: Cell) -> None:
    """Join the ``sums`` of a zone's pieces, and write them to ``means`` at (map, zone)."""
    means.blunders[at] = sum(one.blunders for one in sums)
    means.marked[at] = sum(one.marked for one in sums)
    if not (sums := [one for one in sums if one.represented]):
        return
    for name, terms in (item for one in sums for item in one.terms.items()):
        if name not in means.terms:
            means.terms[name] = np.zeros((*means.mean.shape, len(terms)))
        means.terms[name][at] += terms
    represented, observed = sum(one.represented for one in sums), sum(one.observed for one in sums)
    means.mean[at] = mean = sum(one.total for one in sums) / represented
    means.observed[at], means.represented[at] = observed, represented
    means.left_out[at] = sum(one.left_out for one in sums) / represented
    between = sum(one.represented * abs(one.total / one.represented - mean) ** 2 for one in sums)
    means.scatter[at] = sum(one.scatter for one in sums) / (observed or 1) + between / represented
    measured = joint_variance([one.measured for one in sums if one.measured], pixel, cell)
    voids = joint_variance([one.voids for one in sums if one.voids], pixel, cell)
    shared = sum(one.shared for one in sums)
    means.shared[at], voids = shared / represented, voids + shared**2
    means.measured[at] = measured / represented**2
    means.voids[at] = math.nan if any(one.error_unknown for one in sums) else voids / represented**2
    if cells := [one.cells for one in sums if one.cells is not None]:
        # The values vary by their error of measurement too, which must not count twice.
        means.voids[at] += np.maximum(natural_variance(cells, pixel) - means.measured[at], 0)
