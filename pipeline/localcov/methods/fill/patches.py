"""Cover a block's gaps with overlapping patches, and blend what each predicts.

Patches overlap by half, and their weights fade to nothing at their edges, so no step shows where
the neighbours or the model change. The deeper a pixel lies in a gap, the larger its patches.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import octaves
from localcov.methods.fill.fit import LEVELS, REGION, Variograms
from localcov.methods.fill.kernels import neighbours
from localcov.methods.fill.kernels.krige import Patches, gap_boxes, krige
from localcov.methods.fill.smooth import FITS, RADII, iron, ramp

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: The halo exceeds the largest distance by this much: 32 pixels for ironing, up to 63 across a
#: patch, `_SEARCH`, and 43 on which the rank of a neighbour depends.
MARGIN = 160
#: How far beyond the largest distance neighbours, and increments, are looked for.
_SEARCH, _POOL = 22, 56
#: Draws are made in batches, to bound the memory.
_BATCH = 16
#: The depth at which each size of patch begins to take over, and its number of neighbours.
_STARTS, _NEIGHBOURS = (0.0, 4.0, 12.0, np.inf), (112, 200, 300)


class Gaps:
    """The gaps of ``values``, an array that starts at pixel ``origin`` of the whole raster.

    ``core`` is the part for which results are wanted. ``ignored`` pixels are as if off the raster.
    """

    def __init__(
        self,
        values: NDArray[np.floating],
        origin: Sequence[int],
        core: Sequence[slice],
        reach: int,
        ignored: Flags | None = None,
    ) -> None:
        # Patches and cells are tied to the whole raster, so the array is padded to their lattice.
        before = [start % REGION for start in origin]
        padding = [(b, -(b + n) % REGION) for b, n in zip(before, values.shape, strict=True)]
        self.values = np.pad(values.astype(float), padding, constant_values=np.nan)
        self.origin = (origin[0] - before[0], origin[1] - before[1])
        self.core = tuple(slice(c.start + b, c.stop + b) for c, b in zip(core, before, strict=True))
        self.reach = reach
        self._missing = np.pad(np.isnan(values), padding)
        if ignored is not None:
            ignored = np.pad(ignored, padding)
            self.values[ignored], self._missing[ignored] = np.nan, False
        #: Distance to the nearest known pixel. It is 0 at those, and off the raster.
        self.depth = neighbours.distance_to(~np.isnan(self.values), reach + 1) * self._missing

    @property
    def within_reach(self) -> Flags:
        """Which pixels of the core are known, or near enough to one that is."""
        return self.depth[self.core] <= self.reach

    def fill(
        self, wanted: Flags, seeds: Sequence[Sequence[int]] = ()
    ) -> tuple[Floats, Floats, Iterator[Floats]]:
        """Prediction, variance and one simulated error per seed, at the ``wanted`` pixels.

        They are NaN where there are too few neighbours.
        """
        frame, targets, room = self._surroundings(wanted)
        known, levels = self._known(), list(self._patches(frame, targets))
        sums = np.zeros((3, *targets.shape))
        for patches in levels:
            krige(known, patches, sums)
        weight, prediction, variance = sums
        prediction[weight == 0] = weight[weight == 0] = np.nan
        variance /= weight
        if room is not None:
            prediction, variance = iron(prediction, room), iron(variance, room)
        chosen = self._laid_out(wanted)[frame]
        errors = (error[chosen] / weight[chosen] for error in self._errors(known, levels, seeds))
        return prediction[chosen], variance[chosen], errors

    def _laid_out(self, wanted: Flags) -> Flags:
        everywhere = np.zeros(self.depth.shape, bool)
        everywhere[self.core] = wanted
        return everywhere

    def _surroundings(
        self, wanted: Flags
    ) -> tuple[tuple[slice, ...], Flags, NDArray[np.float32] | None]:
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

    def _known(self) -> neighbours.Known:
        inland = neighbours.distance_to(self._missing, neighbours.INLAND)
        ranks, choices = neighbours.elect(~np.isnan(self.values), inland)
        return neighbours.Known(self.values, inland, ranks, choices, self.reach + _SEARCH)

    def _patches(self, frame: tuple[slice, ...], wanted: Flags) -> Iterator[Patches]:
        variograms = Variograms(self.values, self.reach + _POOL)
        rows, columns = np.nonzero(wanted)
        top, left = frame[0].start, frame[1].start
        depth = self.depth[frame][wanted]
        for level in range(LEVELS):
            step, low, high = 8 << level, _STARTS[level], 2 * _STARTS[level + 1]
            shares = (ramp(depth, low) if level else 1) - ramp(depth, _STARTS[level + 1])
            mine = shares > 0
            if not mine.any():
                continue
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
            yield Patches(
                corners, boxes, parameters, trust, taper, _NEIGHBOURS[level], share, top, left
            )

    def _errors(
        self, known: neighbours.Known, levels: list[Patches], seeds: Sequence[Sequence[int]]
    ) -> Iterator[Floats]:
        from localcov.methods.fill.kernels.draws import add_errors

        for first in range(0, len(seeds), _BATCH):
            randoms = [np.random.default_rng(seed) for seed in seeds[first : first + _BATCH]]
            waves = np.stack([octaves.waves(random) for random in randoms])
            tilts = np.stack([random.standard_normal(2) for random in randoms])
            keys = np.array([random.integers(1 << 63) for random in randoms], np.uint64)
            sums = np.zeros((len(randoms), *levels[0].share.shape))
            for patches in levels:
                add_errors(known, patches, waves, tilts, keys, self.origin, sums)
            yield from sums
