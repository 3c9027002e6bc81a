"""Cover a block's gaps with overlapping patches, and blend what each predicts.

Patches overlap by half, and their weights fade to nothing at their edges, so no step shows where
the neighbours or the model change. The deeper a pixel lies in a gap, the larger its patches.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import octaves, outliers
from localcov.methods.fill.fit import LEVELS, STENCILS, Variograms
from localcov.methods.fill.guides import Guides, Regression, Slopes
from localcov.methods.fill.kernels import neighbours
from localcov.methods.fill.kernels.increments import cell_increments
from localcov.methods.fill.kernels.krige import Patches, gap_boxes, krige
from localcov.methods.fill.smooth import FITS, RADII, iron, ramp
from localcov.numerics.arrays import Booleans, Floats

#: The halo exceeds the largest distance by this much: 32 pixels for ironing, up to 63 across a
#: patch, `_SEARCH`, 43 on which the rank of a neighbour depends, and 96 to tell outliers.
MARGIN = 256
#: How far beyond the largest distance neighbours, and increments, are looked for.
_SEARCH, _POOL = 22, 56
#: Draws are made in batches, to bound the memory.
_BATCH = 16
#: The depth at which each size of patch begins to take over, and its number of neighbours.
_STARTS, _NEIGHBOURS = (0.0, 4.0, 12.0, np.inf), (112, 200, 300)


#: Patches of one size, their neighbours, and for draws how each mixes the layers' noise.
_Level = tuple[neighbours.Known, Patches, Floats]


class Seeds(NamedTuple):
    """One seed for each draw, shared by a stack's ``layers``. ``own`` is this one's place."""

    draws: Sequence[tuple[int, ...]] = ()
    layers: Sequence[int] = (0,)
    own: int = 0

    def along(self) -> list[Sequence[int]]:
        """Seeds for other uses, which the layers have in common."""
        return [(*seed, self.layers[0], 2) for seed in self.draws]

    def noise(self, seed: tuple[int, ...]) -> tuple[NDArray[Any], ...]:
        """The waves, and for each layer their phases as cosine and sine, two tilts and a key."""
        random = np.random.default_rng(seed)
        waves, stacked = octaves.waves(random), len(self.layers) > 1
        randoms = (
            [np.random.default_rng((*seed, n, 1)) for n in self.layers] if stacked else [random]
        )
        turns = np.array([r.random(waves.shape[1]) for r in randoms] if stacked else [waves[2]])
        phases = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=1)
        tilts = np.stack([r.standard_normal(2) for r in randoms])
        return waves, phases, tilts, np.array([r.integers(1 << 63) for r in randoms], np.uint64)


class Gaps:
    """The gaps of ``values``, an array that starts at pixel ``origin`` of the whole raster.

    It covers whole regions of the lattice. ``core`` is the part for which results are wanted.
    ``ignored`` pixels are as if off the raster.
    """

    def __init__(
        self,
        values: NDArray[np.floating],
        origin: tuple[int, int],
        core: tuple[slice, ...],
        reach: int,
        ignored: Booleans,
    ) -> None:
        self.values = np.where(ignored, np.nan, values).astype(float, copy=False)
        self.origin, self.core, self.reach = origin, core, reach
        self._missing = np.isnan(values) & ~ignored
        #: Distance to the nearest known pixel. It is 0 at those, and off the raster.
        self.depth = neighbours.distance_to(~np.isnan(self.values), reach + 1) * self._missing

    @property
    def within_reach(self) -> Booleans:
        """Which pixels of the core are known, or near enough to one that is."""
        return self.depth[self.core] <= self.reach

    def fill(
        self, wanted: Booleans, seeds: Seeds, guides: Guides | None = None
    ) -> tuple[Floats, Floats, Iterator[Floats]]:
        """Prediction, variance and one simulated error per seed, at the ``wanted`` pixels.

        They are NaN where there are too few neighbours.
        """
        if not wanted.any():
            return np.empty(0), np.empty(0), (np.empty(0) for _ in seeds.draws)
        # Ironing would take away the detail that guides give.
        frame, targets, room = (self.core, wanted, None) if guides else self._surroundings(wanted)
        levels = list(self._patches(frame, targets, guides, seeds))
        sums = np.zeros((4, *targets.shape))
        for known, patches, _ in levels:
            krige(known, patches, sums)
        weight, prediction, variance, kriged = sums
        prediction[weight == 0] = weight[weight == 0] = np.nan
        chosen = self._laid_out(wanted)[frame]
        scale = np.sqrt(variance[chosen] / (kriged[chosen] + 1e-300)) / weight[chosen]
        variance /= weight
        if room is not None:
            prediction, variance = iron(prediction, room), iron(variance, room)
        errors = (error[chosen] * scale for error in self._errors(levels, seeds))
        return prediction[chosen], variance[chosen], errors

    def _laid_out(self, wanted: Booleans) -> Booleans:
        everywhere = np.zeros(self.depth.shape, bool)
        everywhere[self.core] = wanted
        return everywhere

    def _surroundings(
        self, wanted: Booleans
    ) -> tuple[tuple[slice, ...], Booleans, NDArray[np.float32] | None]:
        """A frame round the core, the pixels in it that ironing needs too, and its room."""
        least, widest = FITS * RADII[0], RADII[-1]
        if self.depth[self.core][wanted].max() <= least:
            return self.core, wanted, None
        frame = tuple(slice(max(c.start - widest, 0), c.stop + widest) for c in self.core)
        unfilled = np.pad((self.depth == 0) | (self.depth > self.reach), 1, constant_values=True)
        room = neighbours.distance_to(unfilled, int(2 * FITS * widest))[1:-1, 1:-1][frame]
        chosen, fillable = self._laid_out(wanted)[frame], room > 0
        room = room * chosen
        needed = ndimage.maximum_filter(room > least, 2 * widest + 1)
        return frame, chosen | needed & fillable, room

    def _sources(
        self, values: Floats, guides: Guides | None, regression: Regression | None
    ) -> tuple[neighbours.Known, Variograms]:
        inland = neighbours.distance_to(self._missing, neighbours.INLAND)
        ranks, choices = neighbours.elect(~np.isnan(values), inland)
        arrays, reach = (guides or Guides.none())[:5], self.reach + _SEARCH
        known = neighbours.Known(values, inland, ranks, choices, reach, *arrays)
        cells = (
            regression.increments(values, STENCILS)
            if regression
            else cell_increments(values, STENCILS, 0)
        )
        return known, Variograms(cells, self.reach + _POOL, bool(guides and guides.carried))

    def _patches(
        self, frame: tuple[slice, ...], wanted: Booleans, guides: Guides | None, seeds: Seeds
    ) -> Iterator[_Level]:
        gaps = (self.depth > 0) & (self.depth <= self.reach)
        regression = guides and Regression(self.values, gaps, guides, self.reach)
        known, variograms = self._sources(self.values, guides, regression)
        # What strays from one layer, its guides may well account for.
        typical = bool(guides and guides.carried)
        rows, columns = np.nonzero(wanted)
        top, left = frame[0].start, frame[1].start
        depth = self.depth[frame][wanted]
        for level in range(LEVELS):
            step, low, high = 8 << level, _STARTS[level], 2 * _STARTS[level + 1]
            shares = (ramp(depth, low) if level else 1) - ramp(depth, _STARTS[level + 1])
            mine = shares > 0
            if not mine.any():
                continue
            if level and not typical:
                typical, strays = True, outliers.strays(self.values, self._missing)
                if strays.any():
                    values = np.where(strays, np.nan, self.values)
                    known, variograms = self._sources(values, guides, regression)
            share = np.zeros(wanted.shape)
            share[wanted] = shares
            touched = np.zeros([size // step + 1 for size in self.depth.shape], bool)
            row, column = (rows[mine] + top) // step, (columns[mine] + left) // step
            for down, across in np.ndindex(2, 2):
                touched[row + down, column + across] = True
            centres = np.ascontiguousarray(np.argwhere(touched)) * step
            corners = centres - step
            boxes = gap_boxes(self.depth, low, float(min(high, self.reach)), corners, 2 * step)
            taper = np.sin(np.pi * (np.arange(2 * step) + 0.5) / (2 * step)) ** 2
            # A patch that only grazes a gap adds little. Every pixel has one that weighs more.
            heaviest = np.clip(centres, boxes[:, [0, 2]], boxes[:, [1, 3]]) - corners
            kept = taper[heaviest].prod(axis=1) >= 0.25
            centres, corners, boxes = centres[kept], corners[kept], boxes[kept]
            middles = (boxes[:, [0, 2]] + boxes[:, [1, 3]] + 1) / 2
            parameters, trust = variograms.at((centres + middles) / 2, level)
            slopes = regression.of(boxes) if regression else Slopes.none(len(boxes))
            parameters[:, : octaves.ELLIPSES] += slopes.excess
            mixes = np.ones((len(boxes), 1))
            if regression and seeds.draws and len(seeds.layers) > 1:
                mixes = regression.mixes(boxes, seeds.own)
            placed = corners, boxes, parameters, trust, taper, _NEIGHBOURS[level], share, top, left
            yield known, Patches(*placed, *slopes[:3]), np.ascontiguousarray(mixes)

    def _errors(self, levels: list[_Level], seeds: Seeds) -> Iterator[Floats]:
        from localcov.methods.fill.kernels.draws import Noise, add_errors

        for first in range(0, len(seeds.draws), _BATCH):
            each = [seeds.noise(seed) for seed in seeds.draws[first : first + _BATCH]]
            noise = Noise(*map(np.stack, zip(*each, strict=True)))
            sums = np.zeros((len(each), *levels[0][1].share.shape))
            for known, patches, mixes in levels:
                add_errors(known, patches, mixes, noise, self.origin, sums)
            yield from sums
