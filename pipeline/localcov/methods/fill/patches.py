"""Kriging in space: cover one layer's gaps with overlapping patches, and blend them.

A patch is a square of 16, 32 or 64 pixels with one variogram and one set of neighbours. The deeper
a pixel lies in a gap, the larger its patches. A pixel's prediction is Σ w_p z_p / Σ w_p over its
patches p, and its variance is blended likewise. Patches overlap by half, and w_p falls as sin² to 0
at their edges, so no step shows where the neighbours or the model change.

The depths, the numbers of neighbours and the taper were set by trial on the single scenes that have
no star in docs/validation/fill.md.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import octaves, outliers
from localcov.methods.fill.fit import LEVELS, STENCILS, Variograms
from localcov.methods.fill.guides import Guides
from localcov.methods.fill.kernels import neighbours
from localcov.methods.fill.kernels.draws import Noise, add_errors
from localcov.methods.fill.kernels.increments import cell_increments
from localcov.methods.fill.kernels.krige import Patches, gap_boxes, krige
from localcov.methods.fill.regression import Regression, Slopes
from localcov.methods.fill.smoothing import CLEARANCE, FILTER_RADII, ramp, smooth_deep
from localcov.numerics.arrays import Booleans, Floats

#: The halo exceeds the largest distance by this much: 32 pixels for `smooth_deep`, up to 63 across
#: a patch, `_SEARCH_REACH`, 43 on which the rank of a neighbour depends, and 96 to tell outliers.
MARGIN = 256
#: How far beyond the largest distance neighbours, and increments, are looked for.
_SEARCH_REACH, _FIT_REACH = 22, 56
#: Draws are made in batches, to bound the memory.
_BATCH = 16
#: The depth at which each size of patch begins to take over, and its number of neighbours. A
#: pixel's depth is its distance from the nearest known one.
_START_DEPTHS, _NEIGHBOURS = (0.0, 4.0, 12.0, np.inf), (112, 200, 300)


#: For patches of one size: the known pixels, the patches, and their `Regression.layer_weights`.
_Level = tuple[neighbours.KnownPixels, Patches, Floats]


class Seeds(NamedTuple):
    """The seed of each draw, which a stack's ``layers`` share. ``current`` is one of those."""

    draws: Sequence[tuple[int, ...]] = ()
    layers: Sequence[int] = (0,)
    current: int = 0

    def noise(self, seed: tuple[int, ...]) -> tuple[NDArray[Any], ...]:
        """The random numbers of one draw, in the order of the fields of `Noise`."""
        random = np.random.default_rng(seed)
        waves, stacked = octaves.waves(random), len(self.layers) > 1
        randoms = (
            [np.random.default_rng((*seed, n, 1)) for n in self.layers] if stacked else [random]
        )
        turns = np.array([r.random(waves.shape[1]) for r in randoms] if stacked else [waves[2]])
        phases = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=1)
        tilts = np.stack([r.standard_normal(2) for r in randoms])
        return waves, phases, tilts, np.array([r.integers(1 << 63) for r in randoms], np.uint64)


class PatchKriging:
    """Kriges the gaps of ``values``, an array that starts at pixel ``origin`` of the raster.

    The array covers whole regions of the lattice, and results are wanted for its ``core``, up to
    ``reach`` pixels from the data. ``ignored`` pixels are treated as if they were off the raster.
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
        # Smoothing would take away the detail that guides give.
        frame, targets, clearance = (
            (self.core, wanted, None) if guides else self._smoothing_frame(wanted)
        )
        levels = list(self._patches(frame, targets, guides, seeds))
        sums = np.zeros((4, *targets.shape))
        for known, patches, _ in levels:
            krige(known, patches, sums)
        weight, prediction, variance, kriged = sums
        prediction[weight == 0] = weight[weight == 0] = np.nan
        chosen = self._full_mask(wanted)[frame]
        scale = np.sqrt(variance[chosen] / (kriged[chosen] + 1e-300)) / weight[chosen]
        variance /= weight
        if clearance is not None:
            prediction, variance = (
                smooth_deep(prediction, clearance),
                smooth_deep(variance, clearance),
            )
        errors = (error[chosen] * scale for error in self._errors(levels, seeds))
        return prediction[chosen], variance[chosen], errors

    def _full_mask(self, wanted: Booleans) -> Booleans:
        """A mask of the core, as one of the whole array."""
        everywhere = np.zeros(self.depth.shape, bool)
        everywhere[self.core] = wanted
        return everywhere

    def _smoothing_frame(
        self, wanted: Booleans
    ) -> tuple[tuple[slice, ...], Booleans, NDArray[np.float32] | None]:
        """What `smooth_deep` needs: a frame round the core, the pixels to krige, and clearances.

        If no wanted pixel is deep enough to be smoothed, these are the core, ``wanted`` and None.
        """
        least, widest = CLEARANCE * FILTER_RADII[0], FILTER_RADII[-1]
        if self.depth[self.core][wanted].max() <= least:
            return self.core, wanted, None
        frame = tuple(slice(max(c.start - widest, 0), c.stop + widest) for c in self.core)
        unfilled = np.pad((self.depth == 0) | (self.depth > self.reach), 1, constant_values=True)
        clearance = neighbours.distance_to(unfilled, int(2 * CLEARANCE * widest))[1:-1, 1:-1][frame]
        chosen, fillable = self._full_mask(wanted)[frame], clearance > 0
        clearance = clearance * chosen
        needed = ndimage.maximum_filter(clearance > least, 2 * widest + 1)
        return frame, chosen | needed & fillable, clearance

    def _prepare(
        self, values: Floats, guides: Guides | None, regression: Regression | None
    ) -> tuple[neighbours.KnownPixels, Variograms]:
        """Index ``values`` for the search for neighbours, and sum their squared increments."""
        gap_distance = neighbours.distance_to(self._missing, neighbours.MAX_GAP_DISTANCE)
        ranks, choices = neighbours.rank_pixels(~np.isnan(values), gap_distance)
        arrays, reach = (guides or Guides.none())[:4], self.reach + _SEARCH_REACH
        known = neighbours.KnownPixels(values, gap_distance, ranks, choices, reach, *arrays)
        cells = (
            regression.increments(values, STENCILS)
            if regression
            else cell_increments(values, STENCILS, 0)
        )
        return known, Variograms(cells, self.reach + _FIT_REACH)

    def _patches(
        self, frame: tuple[slice, ...], wanted: Booleans, guides: Guides | None, seeds: Seeds
    ) -> Iterator[_Level]:
        """For each size, the patches over the ``wanted`` pixels, with variograms and slopes."""
        gaps = (self.depth > 0) & (self.depth <= self.reach)
        regression = guides and Regression(self.values, gaps, guides, self.reach)
        known, variograms = self._prepare(self.values, guides, regression)
        screened = False
        rows, columns = np.nonzero(wanted)
        top, left = frame[0].start, frame[1].start
        depth = self.depth[frame][wanted]
        for level in range(LEVELS):
            step, low, high = 8 << level, _START_DEPTHS[level], 2 * _START_DEPTHS[level + 1]
            shares = (ramp(depth, low) if level else 1) - ramp(depth, _START_DEPTHS[level + 1])
            in_level = shares > 0
            if not in_level.any():
                continue
            if level and not screened:
                screened, isolated = True, outliers.isolated_outliers(self.values, self._missing)
                if isolated.any():
                    values = np.where(isolated, np.nan, self.values)
                    known, variograms = self._prepare(values, guides, regression)
            share = np.zeros(wanted.shape)
            share[wanted] = shares
            touched = np.zeros([size // step + 1 for size in self.depth.shape], bool)
            row, column = (rows[in_level] + top) // step, (columns[in_level] + left) // step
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
            parameters, prior_count = variograms.at((centres + middles) / 2, level)
            slopes = regression.slopes_in(boxes) if regression else Slopes.none(len(boxes))
            parameters[:, : octaves.ELLIPSES] += slopes.log_inflation
            layer_weights = np.ones((len(boxes), 1))
            if regression and seeds.draws and len(seeds.layers) > 1:
                layer_weights = regression.layer_weights(boxes, seeds.current)
            placed = (
                corners,
                boxes,
                parameters,
                prior_count,
                taper,
                _NEIGHBOURS[level],
                share,
                top,
                left,
            )
            yield known, Patches(*placed, *slopes[:3]), np.ascontiguousarray(layer_weights)

    def _errors(self, levels: list[_Level], seeds: Seeds) -> Iterator[Floats]:
        """For each draw, the weighted sum of the patches' simulated errors."""
        for first in range(0, len(seeds.draws), _BATCH):
            each = [seeds.noise(seed) for seed in seeds.draws[first : first + _BATCH]]
            noise = Noise(*map(np.stack, zip(*each, strict=True)))
            sums = np.zeros((len(each), *levels[0][1].share.shape))
            for known, patches, layer_weights in levels:
                add_errors(known, patches, layer_weights, noise, self.origin, sums)
            yield from sums
