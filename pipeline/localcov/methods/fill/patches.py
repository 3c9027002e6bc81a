"""Kriging in space: cover one layer's gaps with overlapping patches, and blend them.

A patch is a square of 16, 32 or 64 pixels with one variogram and one set of neighbours. The deeper
a pixel lies in a gap, the larger its patches. A pixel's prediction is Σ w_p z_p / Σ w_p over its
patches p, and its variance is blended likewise. Patches overlap by half, and w_p falls as sin² to 0
at their edges, so no step shows where the neighbours or the model change. `choose` leaves out those
that only graze a gap.

The depths, the numbers of neighbours and the taper were set by trial on the single scenes that have
no star in docs/validation/fill.md.
"""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from localcov.methods.fill.fit import LEVELS, REGION, STENCILS, Variograms, increments_of
from localcov.methods.fill.guides import GuideBuilder, Guides, Regression, Slopes, any_in_squares
from localcov.methods.fill.kernels import blending, neighbours, octaves, outliers
from localcov.methods.fill.kernels.blending import CLEARANCE, FILTER_RADII
from localcov.methods.fill.kernels.draws import Noise, add_errors
from localcov.methods.fill.kernels.krige import Patches, krige
from localcov.methods.fill.scene import Frame, Prediction, Scene, Seeds
from localcov.numerics import Array, Booleans, Floats, Floats32

#: The halo exceeds the largest distance by this much: 32 pixels for `smooth_deep`, up to 63 across
#: a patch, `_SEARCH_REACH`, 43 on which the rank of a neighbour depends, and 96 to tell outliers.
MARGIN = 256
#: How far beyond the largest distance neighbours, and increments, are looked for.
_SEARCH_REACH, _FIT_REACH = 22, 56
#: Draws are made in batches, to bound the memory.
_BATCH = 16
#: The depth at which each size of patch begins to take over, and its number of neighbours. A
#: pixel's depth is its distance from the nearest known one. 111 fill whole vectors.
_START_DEPTHS, _NEIGHBOURS = (0.0, 4.0, 12.0, np.inf), (111, 200, 300)
#: The patches of one size, and the known pixels that they are kriged from.
_Level = tuple[neighbours.KnownPixels, Patches]


def _noise(seed: tuple[int, ...], layers: int) -> tuple[Array, ...]:
    """The fields of `Noise` for one draw. The ``layers`` of a stack share its seed."""
    random = np.random.default_rng(seed)
    waves = octaves.waves(random)
    randoms, turns = [random], waves[2:3]
    if layers > 1:
        randoms = [np.random.default_rng((*seed, layer, 1)) for layer in range(layers)]
        turns = np.array([r.random(waves.shape[1]) for r in randoms])
    phases = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], axis=1)
    tilts = np.stack([r.standard_normal(2) for r in randoms])
    return waves, phases, tilts, np.array([r.integers(1 << 63) for r in randoms], np.uint64)


class PatchKriging:
    """Kriges the gaps of ``values`` in a ``frame``, up to ``reach`` pixels from the data.

    ``ignored`` pixels are treated as if they were off the raster.
    """

    def __init__(self, values: Floats, frame: Frame, reach: int, ignored: Booleans) -> None:
        self.values = np.where(ignored, np.nan, values) if ignored.any() else values
        self.origin, self.core, self.reach = frame.origin, frame.core, reach
        self._missing = np.isnan(values) & ~ignored
        #: Distance to the nearest known pixel. It is 0 at those, and off the raster.
        self.depth = neighbours.distance_to(~np.isnan(self.values), reach + 1) * self._missing
        self._fillable = (self.depth > 0) & (self.depth <= reach)

    def fill(self, wanted: Booleans, seeds: Seeds, guides: Guides | None) -> Prediction:
        """Prediction, variance and one simulated error per seed, at the ``wanted`` pixels.

        They are NaN where there are too few neighbours.
        """
        if not wanted.any():
            return Prediction(np.empty(0), np.empty(0), (np.empty(0) for _ in seeds))
        chosen = np.zeros(self.depth.shape, bool)
        chosen[self.core] = wanted
        frame, targets, clearance = self.core, wanted, None
        deep = self.depth[self.core].max(where=wanted, initial=0) > CLEARANCE * FILTER_RADII[0]
        if deep and not guides:  # Smoothing would take away the detail that guides give.
            frame, targets, clearance = self._smoothing_frame(chosen)
        levels = list(self._patches(frame, targets, guides, seeds))
        sums = np.zeros((4, *targets.shape))
        for known, patches in levels:
            krige(known, patches, sums)
        weight, prediction, variance, kriged = sums
        chosen, lost, scale = chosen[frame], weight == 0, 1.0
        prediction[lost] = weight[lost] = np.nan
        if seeds:
            scale = np.sqrt(variance[chosen] / (kriged[chosen] + 1e-300)) / weight[chosen]
        variance /= weight
        if clearance is not None:
            prediction = blending.smooth_deep(prediction, clearance)
            variance = blending.smooth_deep(variance, clearance)
        errors = (error[chosen] * scale for error in self._errors(levels, seeds))
        return Prediction(prediction[chosen], variance[chosen], errors)

    def _smoothing_frame(self, chosen: Booleans) -> tuple[tuple[slice, ...], Booleans, Floats32]:
        """What `smooth_deep` needs: a frame round the core, the pixels to krige, and clearances."""
        least, widest = CLEARANCE * FILTER_RADII[0], FILTER_RADII[-1]
        frame = tuple(slice(max(c.start - widest, 0), c.stop + widest) for c in self.core)
        unfilled = np.pad(~self._fillable, 1, constant_values=True)
        clearance = neighbours.distance_to(unfilled, int(2 * CLEARANCE * widest))
        clearance = clearance[1:-1, 1:-1] * chosen
        squares = ndimage.maximum_filter(any_in_squares(clearance > least, widest), 3)
        needed = chosen | self._fillable & squares.repeat(widest, 0).repeat(widest, 1)
        return frame, needed[frame].copy(), clearance[frame].copy()

    def _prepare(
        self, values: Floats, guides: Guides | None, regression: Regression | None
    ) -> tuple[neighbours.KnownPixels, Variograms]:
        """Index ``values`` for the search for neighbours, and sum their squared increments."""
        gap_distance = neighbours.distance_to(self._missing, neighbours.MAX_GAP_DISTANCE)
        ranks, choices = neighbours.rank_pixels(~np.isnan(values), gap_distance)
        arrays, reach = (guides or Guides.none())[:4], self.reach + _SEARCH_REACH
        known = neighbours.KnownPixels(values, gap_distance, ranks, choices, reach, *arrays)
        cells = regression.increments(values, STENCILS) if regression else increments_of(values)
        return known, Variograms(cells, self.reach + _FIT_REACH)

    def _patches(
        self, frame: tuple[slice, ...], wanted: Booleans, guides: Guides | None, seeds: Seeds
    ) -> Iterator[_Level]:
        """For each size, the patches over the ``wanted`` pixels, with variograms and slopes."""
        regression = guides and Regression(self.values, self._fillable, guides, self.reach)
        known, variograms = self._prepare(self.values, guides, regression)
        screened = False
        top, left = frame[0].start, frame[1].start
        deepest = self.depth[frame].max(where=wanted, initial=0)
        for level in range(LEVELS):
            step, starts = 8 << level, _START_DEPTHS[level : level + 2]
            if deepest <= starts[0]:
                break
            taper = np.sin(np.pi * (np.arange(2 * step) + 0.5) / (2 * step)) ** 2
            named, boxes = blending.choose(self.depth, starts, self.reach, taper)
            share = np.zeros(wanted.shape, np.float32)
            used = blending.share_out(self.depth, wanted, (top, left), starts, taper, named, share)
            if not used.any():
                continue
            if level and not screened:
                screened, isolated = True, outliers.isolated_outliers(self.values, self._missing)
                if isolated.any():
                    values = np.where(isolated, np.nan, self.values)
                    known, variograms = self._prepare(values, guides, regression)
            centres, boxes = np.ascontiguousarray(np.argwhere(used)) * step, boxes[used]
            middles = (boxes[:, [0, 2]] + boxes[:, [1, 3]] + 1) / 2
            parameters, prior_count = variograms.at((centres + middles) / 2, level)
            slopes = regression.slopes_in(boxes) if regression else Slopes.none(len(boxes))
            parameters[:, : octaves.ELLIPSES] += slopes.log_inflation
            layer_weights = np.ones((len(boxes), 1))
            if regression and seeds and regression.guides.layers:
                layer_weights = np.ascontiguousarray(regression.layer_weights(boxes))
            fitted = centres - step, boxes, parameters, prior_count
            guided = slopes.slopes, slopes.variance_shares, slopes.gain_variance, layer_weights
            yield known, Patches(*fitted, taper, _NEIGHBOURS[level], share, top, left, *guided)

    def _errors(self, levels: list[_Level], seeds: Seeds) -> Iterator[Floats]:
        """For each draw, the weighted sum of the patches' simulated errors."""
        for first in range(0, len(seeds), _BATCH):
            shape, layers = levels[0][1].share.shape, levels[0][1].layer_weights.shape[1]
            each = [_noise(seed, layers) for seed in seeds[first : first + _BATCH]]
            noise = Noise(*map(np.stack, zip(*each, strict=True)))
            sums = np.zeros((len(each), *shape))
            for known, patches in levels:
                add_errors(known, patches, noise, self.origin, sums)
            yield from sums


class LayerFiller:
    """Fills the core of each layer within ``reach`` of its data, with the others as guides."""

    def __init__(self, scene: Scene, reach: int, log: bool) -> None:
        self.scene, self.frame = scene, Frame(scene, REGION)
        self.reach, self.log, self.builder = reach, log, None
        if len(scene.values) > 1 or scene.guides:
            stack = [self.frame.padded(scene.usable(i, log)) for i in range(len(scene.values))]
            self.builder = GuideBuilder(stack, scene.layers.positions, len(scene.guides))

    def fill(self, index: int, asked: Booleans, seeds: Seeds) -> tuple[Booleans, Prediction]:
        """The core's pixels in layer ``index`` that are within reach, and the fill of those asked.

        That is NaN where there are too few neighbours.
        """
        scene, frame, guides = self.scene, self.frame, None
        values = frame.padded(scene.usable(index, self.log)).astype(float, copy=False)
        if self.builder:
            rasters = []
            for own, sd in scene.guides:  # A guide's slopes need a pixel beyond the raster's edge.
                wider = np.pad(own[index % len(own)], frame.padding, "reflect", reflect_type="odd")
                rasters.append((wider, frame.padded(sd[index % len(sd)])))
            guides, spikes = self.builder.for_layer(index, rasters)
        else:
            spikes = outliers.blunders(values)
        outside = frame.padded(scene.outside[index % len(scene.outside)], True)
        ignored = outside | spikes & ~np.isnan(values)
        gaps = PatchKriging(values, frame, self.reach, ignored)
        reached = gaps.depth[frame.core] <= self.reach
        return reached, gaps.fill(asked & reached, seeds, guides)
