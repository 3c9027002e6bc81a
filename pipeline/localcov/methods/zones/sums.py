"""The passes over the raster: sum each piece of each zone, and join those into means and errors.

A zone's mean is Σ w z / Σ w, where w is the area of each pixel that lies in the zone. Its variance
has one part from the errors of measurement and one from the kriging of voids. A `Measure` supplies
both for one piece. The draws of a result have a pass of their own.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import dask.array as da
import numpy as np
import xarray as xr
from scipy import special

from localcov.ground.boxes import Box, Pixel, pixel_in
from localcov.ground.grid import Grid
from localcov.methods.zones.outlines import Cell, Part, Piece, Zones
from localcov.methods.zones.variation import natural_variance
from localcov.numerics import Array, Floats
from localcov.numerics.covariance import PartialVariance, cell_for, joint_variance
from localcov.rasters import tiles
from localcov.rasters.dask_arrays import chunked
from localcov.rasters.tiles import Arrays, Count, Task

if TYPE_CHECKING:
    from localcov.methods.zones.measures import Measure

#: A limit on memory: a zone up to this many pixels across is one piece, and a larger one is cut by
#: the tiles.
WHOLE = 512
#: The covariance between a zone's pieces is taken on at most this many coarse cells across, and
#: that between all zones on twice as many. docs/validation/zones.md gives the error of that.
_CELLS = 256
#: A limit on memory: a task reads at most this many values of draws.
_VALUES = 2**23
#: A limit on memory: more values than this, in all maps together, are thinned to the quantiles at
#: the middles of these steps in rank, which are finest in the tails.
_MOST_VALUES = 2**16
_STEPS = (1 - np.cos(np.linspace(0, np.pi, 1001))) / 2
#: Fewer draws than this give no error. Student's t widens that of so many by 42%.
MIN_DRAWS = 5


class Options(NamedTuple):
    """The options of `zones` that ask for more than the mean and its own error, once checked."""

    quantiles: tuple[float, ...] = ()
    exceed: float | None = None
    compare: bool = False
    years: float | None = None
    #: In kg/m³, with its error.
    density: tuple[float, float] | None = None
    height_step: float | None = None
    align: bool = False
    tilt: bool = False

    @property
    def given(self) -> dict[str, Any]:
        return {n: v for n, v in self._asdict().items() if v or isinstance(v, float)}


@dataclass
class Tally:
    """Sums over some pixels, weighted by area, for each of several maps with the same gaps."""

    #: The columns of `statistics`.
    MEAN, TOTAL, OVER, SPREAD, QUANTILES = 0, 1, 2, 3, slice(4, None)

    area: float = 0.0
    pixels: int = 0
    mean: Any = 0.0
    #: The sum of the squared distances from the mean, and the area over the limit.
    squares: Any = 0.0
    over: Any = 0.0
    #: For quantiles: values by map and pixel, with the weights of the pixels.
    points: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def of(cls, values: Floats, weights: Floats, options: Options) -> Self:
        """``values`` has an axis of maps before those of ``weights``."""
        known = (weights > 0) & ~np.isnan(values).any(axis=0)
        values, weights = values[:, known].astype(float), weights[known]
        if not (area := float(weights.sum())):
            return cls()
        mean = values @ weights / area
        squares = (values - mean[:, None]) ** 2 @ weights
        over = (values > (math.inf if options.exceed is None else options.exceed)) @ weights
        found = cls(area, len(weights), mean, squares, over)
        if options.quantiles:
            found._keep([(values, weights)])
        return found

    def add(self, other: Self) -> None:
        if not other.area:
            return
        share, step = other.area / (self.area + other.area), other.mean - self.mean
        self.squares = self.squares + other.squares + step**2 * self.area * share
        self.mean, self.over = self.mean + step * share, self.over + other.over
        self.area, self.pixels = self.area + other.area, self.pixels + other.pixels
        self._keep(other.points)

    def _keep(self, points: list[tuple[Floats, Floats]]) -> None:
        self.points += points
        count = sum(len(weights) for _, weights in self.points)
        if count > 4 * len(_STEPS) and count * len(self.mean) > _MOST_VALUES:
            middles = (_STEPS[1:] + _STEPS[:-1]) / 2
            self.points = [(self._quantiles(middles), self.area * np.diff(_STEPS))]

    def _quantiles(self, shares: Any) -> Floats:
        """By map. With equal weights these are Hazen's quantiles."""
        values, weights = (np.hstack(part) for part in zip(*self.points, strict=True))
        found = []
        for own in values:
            ordered = weights[order := np.argsort(own)]
            ranks = (ordered.cumsum() - ordered / 2) / self.area
            found.append(np.interp(shares, ranks, own[order]))
        return np.array(found)

    def statistics(self, options: Options) -> Floats:
        """A row for each map, with the columns from `MEAN` to `QUANTILES`."""
        if not self.area:
            return np.full((1, self.QUANTILES.start + len(options.quantiles)), np.nan)
        columns = [self.mean, self.mean * self.area, self.over, np.sqrt(self.squares / self.area)]
        if self.points:
            columns.append(self._quantiles(options.quantiles))
        return np.column_stack(columns)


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
    #: How much larger ``total`` would be if the blunders were kept.
    left_out: float = 0.0
    #: Each pixel's weight times its sd of measurement. The pass turns it into ``measured``.
    noise: Array | None = None
    #: The variances of ``total`` from measurement and from voids.
    measured: PartialVariance | None = None
    voids: PartialVariance | None = None
    #: The sd of a further error of ``total``, which has the same sign in all pieces of all zones.
    shared: float = 0.0
    #: Whether there are too few values to estimate the error.
    error_unknown: bool = False
    #: Further sums by name, which are just added up over a zone's pieces.
    terms: dict[str, Floats] = field(default_factory=dict)
    #: If they are asked for: the sums for quantiles, and those of `cells_of`.
    tally: Tally = field(default_factory=Tally)
    cells: Array | None = None

    @classmethod
    def of(cls, values: Array, weights: Floats) -> Self:
        """Over the pixels that have a value."""
        known = (weights > 0) & ~np.isnan(values)
        values, weights = values[known], weights[known]
        if not (area := float(weights.sum())):
            return cls()
        total = weights @ values
        return cls(area, area, complex(total), float(weights @ np.abs(values - total / area) ** 2))


class Means:
    """Arrays by map and zone. Variances are those of the means."""

    def __init__(self, zones: Zones, measure: Measure) -> None:
        maps, count = measure.maps, len(zones.boxes)
        #: By zone alone: the area off the raster, the whole area, and the pixels that were marked.
        self.outside = np.array([zones.area_outside(zone) for zone in range(count)]) + zones.cut_off
        self.area, self.marked = self.outside.copy(), np.zeros(count, int)
        self.mean = np.full((maps, count), np.nan, complex)
        #: As in `Sum`. ``left_out`` and ``shared`` are those of the mean.
        self.observed, self.represented, self.blunders = np.zeros((3, maps, count))
        self.left_out, self.shared = np.zeros((2, maps, count))
        #: ``voids`` includes ``shared``, and any natural variation that is more than ``measured``.
        #: ``scatter`` is the variance of the values themselves.
        self.measured, self.voids, self.scatter = np.zeros((3, maps, count))
        #: `Tally.statistics` by map and zone, with all zones together as the last.
        self.statistics = np.tile(Tally().statistics(measure.options), (maps, count + 1, 1))
        #: By map: the variance from measurement of the total over all zones.
        self.joint_measured = np.zeros(maps)
        #: `Sum.terms`, by map, zone and term.
        self.terms: dict[str, Floats] = {}

    def join(self, at: tuple[int, int], sums: Sequence[Sum], pixel: Pixel, cell: Cell) -> None:
        """Fill in one map and zone, from the ``sums`` of its pieces."""
        self.blunders[at] = sum(one.blunders for one in sums)
        if not (sums := [one for one in sums if one.represented]):
            return
        for name, terms in (item for one in sums for item in one.terms.items()):
            if name not in self.terms:
                self.terms[name] = np.zeros((*self.mean.shape, len(terms)))
            self.terms[name][at] += terms
        self.represented[at] = area = sum(one.represented for one in sums)
        self.observed[at] = observed = sum(one.observed for one in sums)
        self.mean[at] = mean = sum(one.total for one in sums) / area
        self.left_out[at] = sum(one.left_out for one in sums) / area
        self.shared[at] = shared = sum(one.shared for one in sums) / area
        apart = sum(one.represented * abs(one.total / one.represented - mean) ** 2 for one in sums)
        self.scatter[at] = sum(one.scatter for one in sums) / (observed or 1) + apart / area
        measured = joint_variance([one.measured for one in sums if one.measured], pixel, cell)
        voids = joint_variance([one.voids for one in sums if one.voids], pixel, cell)
        self.measured[at], unknown = measured / area**2, any(one.error_unknown for one in sums)
        self.voids[at] = math.nan if unknown else voids / area**2 + shared**2
        if cells := [one.cells for one in sums if one.cells is not None]:
            # The values vary by their error of measurement too, which must not count twice.
            self.voids[at] += np.maximum(natural_variance(cells, pixel) - self.measured[at], 0)

    def with_overall(self, stands_for: Floats) -> list[Array]:
        """``mean``, ``measured`` and ``voids``, with a last column for all zones that have a mean.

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
        voids = own.sum(axis=1).clip(0) + shared.sum(axis=1) ** 2
        return [np.c_[self.mean, mean], np.c_[self.measured, measured], np.c_[self.voids, voids]]


def zone_means(
    zones: Zones, rasters: list[da.Array], marks: da.Array | None, measure: Measure, count: Count
) -> Means:
    """Run ``measure`` on every zone, and count its pixels that are true in ``marks``."""
    parts, means = _parts(zones), Means(zones, measure)
    windows = {tile: Box.around(p.margined for p in own) for tile, own in parts.items()}
    everything = Box.around(windows.values()) if windows else zones.raster
    cell = cell_for(everything, 2 * _CELLS) if len(parts) > 1 else None
    work = partial(_sum_tile, measure, None if marks is None else len(rasters), zones.grid, cell)
    rasters = rasters if marks is None else [*rasters, marks.astype(np.float16)]
    reach = measure.alignment.movement.reach if measure.alignment else 0
    tasks = [Task(t, box.grown(reach), partial(work, parts[t])) for t, box in windows.items()]
    # Only the pieces of unfinished zones are kept.
    waiting = Counter(part.zone for own in parts.values() for part in own)
    pieces, noises, overall = defaultdict(list), [], [Tally() for _ in range(measure.maps)]
    for found, noise in tiles.run(tasks, [*rasters, *zones.labels], count):
        noises.append(noise)
        for zone, own_cell, area, marked, sums in found:
            # A zone in one piece is summed beyond the raster's edge too.
            means.area[zone] = area + (means.area[zone] if own_cell else zones.cut_off[zone])
            means.marked[zone] += marked
            pieces[zone].append(sums)
            waiting[zone] -= 1
            if waiting[zone]:
                continue
            pixel = pixel_in(zones.grid, zones.boxes[zone].cut_to(zones.raster))
            for index, own in enumerate(zip(*pieces.pop(zone), strict=True)):
                means.join((index, zone), own, pixel, own_cell)
                for other in own[1:]:
                    own[0].tally.add(other.tally)
                means.statistics[index, zone] = own[0].tally.statistics(measure.options)
                overall[index].add(own[0].tally)
    pixel = pixel_in(zones.grid, everything)
    for index, tally in enumerate(overall):
        means.statistics[index, -1] = tally.statistics(measure.options)
        partials = [noise[index] for noise in noises if index in noise]
        means.joint_measured[index] = joint_variance(partials, pixel, cell)
    return means


def _parts(zones: Zones) -> dict[tiles.Tile, list[Part]]:
    """Assign each small zone to one tile, and cut the large ones by the tiles."""
    parts = defaultdict(list)
    for zone, box in enumerate(zones.boxes):
        if (on_raster := box.cut_to(zones.raster)).empty:
            continue
        cuts = list(tiles.tiles_in(on_raster))
        cell = cell_for(on_raster, _CELLS) if max(box.shape) > WHOLE else None
        for tile, own in cuts if cell else [(cuts[0][0], box)]:
            if (outline := zones.outline(zone, own.grown(tiles.HALO))) is not None:
                parts[tile].append(Part(zone, outline, own, cell))
    return parts


def _sum_tile(
    measure: Measure, marks: int | None, grid: Grid, cell: Cell, parts: list[Part], arrays: Arrays
) -> tuple[list[tuple[int, Cell, float, int, list[Sum]]], dict[int, PartialVariance]]:
    """Each part's area, marks and sums, and by map the measurement variance of all together."""
    window, correlation, found = Box.around(p.margined for p in parts), measure.correlation, []
    if measure.alignment:  # It moves the first raster.
        movement = measure.alignment.movement
        read = window.grown(movement.reach)
        moved = movement.of(arrays[0], read, window)
        arrays = [moved, *(array[window.within(read)] for array in arrays[1:])]
    areas = grid.pixel_areas(*np.ogrid[window.top : window.bottom, window.left : window.right])
    # Each map's noise is kept as places and values, as there may be many maps with few pixels each.
    noises = defaultdict(list)
    places = np.arange(math.prod(window.shape), dtype=np.int32).reshape(window.shape)
    for part in parts:
        box = part.margined
        shares = part.cover(box, arrays, window)
        if not (inside := shares[part.box.within(box)] > 0).any():
            found.append((part.zone, part.cell, 0.0, 0, [Sum() for _ in range(measure.maps)]))
            continue
        own = Box.of(inside, part.box)
        tight = part._replace(box=own).margined
        shares, weights = np.ascontiguousarray(shares[tight.within(box)]), np.zeros(tight.shape)
        core, there = own.within(tight), own.within(window)
        weights[core] = shares[core] * areas[there]
        piece, sums = Piece(tight, shares, weights, pixel_in(grid, own), part.cell), []
        held = [array[..., *tight.within(window)] for array in arrays]
        for index, one in enumerate(measure(piece, held)):
            if one.noise is not None:
                noise, one.noise = one.noise[core].astype(np.float32), None
                noises[index].append((places[there][noise != 0], noise[noise != 0]))
                one.measured = PartialVariance.of(noise, own, correlation, piece.pixel, part.cell)
            sums.append(one)
        marked = 0 if marks is None else np.count_nonzero(weights[core][arrays[marks][there] > 0])
        found.append((part.zone, part.cell, float(weights.sum()), int(marked), sums))
    together, pixel = {}, pixel_in(grid, window)
    for index, each in noises.items():
        at, values = map(np.concatenate, zip(*each, strict=True))
        noise = np.bincount(at, values, places.size).reshape(window.shape).astype(np.float32)
        together[index] = PartialVariance.of(noise, window, correlation, pixel, cell)
    return found, together


def over_draws(zones: Zones, maps: xr.DataArray, options: Options, count: Count) -> Floats:
    """`Tally.statistics` of a stack of draws, or of one map: the values, and then their errors.

    Each has a row for each zone and a last one for all. The pass is in tiles that hold all the
    maps, and are the smaller the more there are.
    """
    stack = maps.variable if maps.ndim > 2 else maps.variable.set_dims(("draw", *maps.dims))
    side = min(2 ** int(math.log2(_VALUES / len(stack)) / 2), tiles.TILE)
    data = chunked(stack, dict(zip(stack.dims, (len(stack), side, side), strict=True))).data
    parts = defaultdict(list)
    for zone, box in enumerate(zones.boxes):
        if (box := box.cut_to(zones.raster)).empty:
            continue
        ends = (box.top, box.bottom), (box.left, box.right)
        for i, j in product(*(range(start // side, -(-stop // side)) for start, stop in ends)):
            own = box.cut_to(Box(i * side, j * side, (i + 1) * side, (j + 1) * side))
            if (outline := zones.outline(zone, own)) is not None:
                parts[i, j].append(Part(zone, outline, own))
    work = partial(_tallies, zones.grid, options)
    windows = {tile: Box.around(part.box for part in held) for tile, held in parts.items()}
    tasks = [Task(tile, windows[tile], partial(work, parts[tile])) for tile in parts]

    found = np.tile(Tally().statistics(options), (2, len(zones.boxes) + 1, 1))
    waiting = Counter(part.zone for held in parts.values() for part in held)
    unfinished, overall = defaultdict[int, Tally](Tally), Tally()
    for tallies in tiles.run(tasks, [data, *zones.labels], count):
        for zone, tally in tallies.items():
            unfinished[zone].add(tally)
            waiting[zone] -= 1
            if not waiting[zone]:
                overall.add(tally := unfinished.pop(zone))
                found[:, zone] = _with_errors(tally, options)
    found[:, -1] = _with_errors(overall, options)
    return found


def _tallies(grid: Grid, options: Options, parts: list[Part], arrays: Arrays) -> dict[int, Tally]:
    window, found = Box.around(part.box for part in parts), {}
    areas = grid.pixel_areas(*np.ogrid[window.top : window.bottom, window.left : window.right])
    for part in parts:
        there = part.box.within(window)
        weights = part.cover(part.box, arrays, window) * areas[there]
        found[part.zone] = Tally.of(arrays[0][:, *there], weights, options)
    return found


def _with_errors(tally: Tally, options: Options) -> tuple[Floats, Floats]:
    """Each statistic's mean over the draws, and an error of which 1.96 make a 95% interval."""
    each = tally.statistics(options)
    if (draws := len(each)) < MIN_DRAWS:
        return each.mean(axis=0), np.full(each.shape[1], np.nan)
    errors = each.std(axis=0, ddof=1)
    # Draws that all agree on an area do not prove it: the next one might differ by a pixel.
    errors[Tally.OVER] = max(errors[Tally.OVER], tally.area / tally.pixels / math.sqrt(draws))
    # A zone's mean is that of the prediction. The others carry the error of a mean of draws too.
    errors[np.arange(len(errors)) != Tally.MEAN] *= math.sqrt(1 + 1 / draws)
    return each.mean(axis=0), errors * special.stdtrit(draws - 1, 0.975) / special.ndtri(0.975)
