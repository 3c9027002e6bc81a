"""What options add to a zone's mean: quantiles, errors from draws, and natural variation.

Each is gathered piece by piece, in bounded memory.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from localcov.ground.boxes import Box, Pixel
from localcov.ground.grid import Grid
from localcov.methods.zones.outlines import Part, Piece, Zones
from localcov.numerics.arrays import Array, Floats
from localcov.rasters import tiles
from localcov.rasters.dask_arrays import chunked
from localcov.rasters.tiles import Arrays

#: The columns of `Tally.statistics`.
MEAN, TOTAL, OVER, SPREAD, QUANTILES = 0, 1, 2, 3, slice(4, None)
#: A limit on memory: more values than this, in all maps together, are thinned to the quantiles at
#: the middles of these steps in rank, which are finest in the tails.
_MOST_VALUES = 2**16
_STEPS = (1 - np.cos(np.linspace(0, np.pi, 1001))) / 2
#: Fewer draws than this give no error. Student's t widens that of so many by 42%.
MIN_DRAWS = 5
#: A limit on memory: a task reads at most this many values.
_VALUES = 2**23
#: A piece is summed on a lattice of at most this many cells across. A zone's are then merged until
#: there are no more than _MOST_CELLS. Fewer than _FEWEST_CELLS give no error.
_ACROSS, _MOST_CELLS, _FEWEST_CELLS = 48, 81, 4
#: The covariances are Matérn's, each with a smoothness and a range as a share of the zone's width.
_MODELS = (0.5, 0.03), (0.5, 0.1), (0.5, 0.3), (0.5, 3.0), (1.5, 0.1), (1.5, 0.3), (1.5, 1.0)
#: White noise is added to each, with these ratios to its variance between cells.
_NOISES = np.array([1e-3, 0.03, 0.3, 3, 1e3])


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
            return np.full((1, QUANTILES.start + len(options.quantiles)), np.nan)
        columns = [self.mean, self.mean * self.area, self.over, np.sqrt(self.squares / self.area)]
        if self.points:
            columns.append(self._quantiles(options.quantiles))
        return np.column_stack(columns)


def over_draws(zones: Zones, maps: xr.DataArray, options: Options, count: tiles.Count) -> Floats:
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
    tasks = [tiles.Task(tile, windows[tile], partial(work, parts[tile])) for tile in parts]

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
    errors[OVER] = max(errors[OVER], tally.area / tally.pixels / math.sqrt(draws))
    # A zone's mean is that of the prediction. The others carry the error of a mean of draws too.
    errors[np.arange(len(errors)) != MEAN] *= math.sqrt(1 + 1 / draws)
    return each.mean(axis=0), errors * special.stdtrit(draws - 1, 0.975) / special.ndtri(0.975)


def cells_of(piece: Piece, values: Array) -> Array:
    """For each cell with values, the weighted sums of 1, the row, the column and the value."""
    weights, box = piece.weights, piece.box
    rows, columns = np.nonzero((weights > 0) & ~np.isnan(values))
    if not len(rows):
        return np.zeros((4, 0))
    terms = [np.ones(len(rows)), rows + box.top, columns + box.left, values[rows, columns]]
    side = int(max(np.ptp(rows), np.ptp(columns))) // _ACROSS + 1
    return _merged(np.array(terms) * weights[rows, columns], np.array([rows, columns]), side)


def _merged(sums: Array, places: Array, side: float) -> Array:
    """The ``sums`` added up in each square of that ``side`` that holds any of their ``places``."""
    rows, columns = ((places - places.min(axis=1, keepdims=True)) / side + 1e-6).astype(int)
    squares = rows * (columns.max() + 1) + columns
    found = np.zeros((len(sums), squares.max() + 1), sums.dtype)
    for total, terms in zip(found, sums, strict=True):
        np.add.at(total, squares, terms)
    return found[:, found[0].real > 0]


def natural_variance(pieces: Sequence[Array], pixel: Pixel) -> float:
    """Half the variance of the difference between a zone's mean and that of a like one beside it.

    The `cells_of` its pieces are merged to a few dozen. NaN if there are too few.
    """
    fine = np.hstack(pieces)
    if fine.shape[1] < _FEWEST_CELLS:
        return math.nan
    sums, scale = fine, np.array(pixel)[:, None]
    places = (fine[1:3] / fine[0]).real * scale
    side = max(min(pixel), np.ptp(places, axis=1).max() / _MOST_CELLS)
    while sums.shape[1] > _MOST_CELLS:
        sums = _merged(fine, places, side := 1.2 * side)
    areas, means = sums[0].real, sums[3] / sums[0]
    if np.iscomplexobj(means):  # Of unit vectors, only the part across their mean turns it.
        means = (means * np.exp(-1j * np.angle(areas @ means))).imag
    if np.ptp(means) <= 1e-12 * np.abs(means).max():
        return 0.0
    return _mixture(means, areas / areas.sum(), (sums[1:3] / sums[0]).real * scale, side)


def _mixture(means: Floats, shares: Floats, places: Floats, side: float) -> float:
    """The same for cells of this ``side``, with their ``shares`` of the zone.

    Covariances, from white noise to a smooth trend, are weighted by their restricted likelihood on
    the cells, and each gives a variance. Their square roots are averaged, since a faint trend can
    seldom be ruled out, and would dominate a mean of the variances.
    """
    squares = ((places[:, :, None] - places[:, None]) ** 2).sum(axis=0)
    width, free = math.sqrt(3 * shares @ squares @ shares), len(means) - 1
    # Contrasts that leave out the zone's mean, and in which white noise stays white.
    root = np.sqrt(shares)
    contrasts = np.linalg.qr(root[:, None], "complete")[0][:, 1:] * root[:, None]
    logs, variances = [], []
    for smoothness, reach in _MODELS:
        # Points in one cell are some way apart too. The like zone lies one width away.
        lags = np.sqrt([squares + side**2 / 6, squares + width**2]) / (reach * width)
        own, beside = np.exp(-lags) * (1 + lags * (smoothness > 1))
        powers, modes = np.linalg.eigh(contrasts.T @ own @ contrasts)
        noises = _NOISES * powers.mean()
        powers = powers.clip(0) + noises[:, None]
        scales = np.mean((means @ contrasts @ modes) ** 2 / powers, axis=1)
        logs.append(-(np.log(powers).sum(axis=1) + free * np.log(scales)) / 2)
        variances.append(scales * (max(shares @ (own - beside) @ shares, 0) + noises))
    typical = special.softmax(np.ravel(logs)) @ np.sqrt(np.ravel(variances))
    return float(typical * special.stdtrit(free, 0.975) / special.ndtri(0.975)) ** 2
