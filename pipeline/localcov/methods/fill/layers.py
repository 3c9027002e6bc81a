"""Fill the layers of one block: by kriging in space and, in a stack, also along it.

The prediction in space, of variance v, comes from `patches`, and that along the stack, of variance
u, from `series`. The second gets the weight

    w = ramp(depth) / (1 + (VARIANCE_RATIO · u / v)^SHARPNESS),

where depth is the pixel's distance from the known pixels of its own layer. Their blend has the
variance (1 - w)² v + w² u + 2 CORRELATION · w (1 - w) √(u v).

The constants are empirical, and which stack decided each is not on record. docs/validation/fill.md
stars the stacks that had no part.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import outliers
from localcov.methods.fill.fit import REGION
from localcov.methods.fill.guides import GuideBuilder
from localcov.methods.fill.kernels.neighbours import distance_to
from localcov.methods.fill.patches import PatchKriging, Seeds
from localcov.methods.fill.series import Prediction, Series, SeriesKriging
from localcov.methods.fill.smoothing import local_mean, ramp
from localcov.numerics.arrays import Booleans, Floats

#: Kriging along the stack fades in from this depth in a gap, in pixels, to twice this depth.
SERIES_DEPTH = 4.0
#: The ratio v / u at which both predictions weigh the same, and how fast the weight turns there.
VARIANCE_RATIO, SHARPNESS = 8.0, 2.0
#: The assumed correlation between the errors of the two predictions.
CORRELATION = 0.5
#: A pixel that is missing in every layer is predicted from pixels up to this far away.
_UNSEEN_REACH = 24


class Scene(NamedTuple):
    """A block's inputs, by layer, row and column. They start at pixel ``origin`` of the raster."""

    values: NDArray[Any]
    origin: tuple[int, ...]
    #: The pixels that are neither to be used nor filled.
    outside: Booleans
    #: Other rasters, as values and sd.
    guides: Sequence[tuple[NDArray[Any], NDArray[Any]]] = ()
    #: The numbers of the layers along their dimension.
    layers: Sequence[int] = (0,)


class LayerFiller:
    """Fills the ``core`` of a scene's layers, up to ``reach`` pixels from the data.

    It pads the scene to whole regions of a lattice that is fixed to the raster, so that results do
    not depend on where a chunk starts.
    """

    def __init__(
        self, scene: Scene, core: Sequence[slice], reach: int, log: bool, series: Series | None
    ) -> None:
        self.scene, self.reach, self.log = scene, reach, log
        self.padding = _padding(scene.origin, scene.values.shape[1:])
        before = [ahead for ahead, _ in self.padding]
        self.origin = (scene.origin[0] - before[0], scene.origin[1] - before[1])
        self.core = tuple(slice(c.start + b, c.stop + b) for c, b in zip(core, before, strict=True))
        self.builder = self.series_kriging = None
        if len(scene.values) > 1 or scene.guides:
            stack = [self._layer(index) for index in range(len(scene.values))]
            positions = np.take(series.positions if series else [0.0], scene.layers)
            self.builder = builder = GuideBuilder(
                stack, positions, series.year if series else None, len(scene.guides)
            )
            if series and builder.layers:
                arrays = builder.values, builder.absent
                self.series_kriging = SeriesKriging(*arrays, self.origin, positions, series.year)

    def _padded(self, values: NDArray[Any], value: Any = np.nan) -> NDArray[Any]:
        return np.pad(values, self.padding, constant_values=value)

    def _layer(self, index: int) -> NDArray[Any]:
        """The padded values to krige: NaN outside the area, and logarithms if ``log``."""
        values, used = self.scene.values[index], ~self.scene.outside[index]
        values = np.where(used & (values > 0) if self.log else used, values, np.nan)
        return self._padded(np.log(values, dtype=float) if self.log else values)

    def fill(
        self, index: int, asked: Booleans, seeds: Seeds
    ) -> tuple[Booleans, Booleans, Prediction]:
        """Predict the ``asked`` pixels in the core of layer ``index``.

        Returns a mask of the core's pixels that are within reach, a mask of the asked ones among
        them, and the prediction for the latter. That is NaN where there are too few neighbours.
        """
        values, guides = self._layer(index), None
        if self.builder:
            # A guide's slopes need a pixel beyond the raster's edge.
            rasters = [
                (
                    np.pad(v[index], self.padding, "reflect", reflect_type="odd"),
                    self._padded(sd[index]),
                )
                for v, sd in self.scene.guides
            ]
            guides, spikes = self.builder.for_layer(index, rasters)
            values = self.builder.winsorise(index, values)
        else:
            spikes = outliers.blunders(values)
        ignored = self._padded(self.scene.outside[index], True) | spikes & (values == values)
        gaps = PatchKriging(values, self.origin, self.core, self.reach, ignored)
        reached = gaps.within_reach
        kriged = Prediction(*gaps.fill(asked & reached, seeds, guides))
        if self.series_kriging is None:
            return reached, asked & reached, kriged
        mean, variance = np.full((2, *asked.shape), np.nan)
        mean[asked & reached], variance[asked & reached] = kriged.mean, kriged.variance
        depth = np.where(mean == mean, gaps.depth[self.core], np.inf)
        deep = asked & (depth > SERIES_DEPTH)
        if not deep.any():
            return reached, asked & reached, kriged
        along = self._krige_along(index, deep, np.isinf(depth), seeds.along())
        known = reached.copy()
        known[deep] |= along.mean == along.mean
        both = _combine(
            _reindex(kriged, asked & reached, asked & known),
            _reindex(along, deep, asked & known),
            depth[asked & known],
        )
        return known, asked & known, both

    def _krige_along(
        self, index: int, wanted: Booleans, needed: Booleans, seeds: list[Sequence[int]]
    ) -> Prediction:
        """Krige the ``wanted`` pixels of the core along the stack.

        A pixel that is missing in every layer has no series. If it is ``needed``, it gets the local
        mean of the predictions round it, and their scatter adds to its variance.
        """
        assert self.builder
        assert self.series_kriging
        where, unseen = np.zeros((2, *self.builder.counts.shape), bool)
        where[self.core], seen = wanted, self.builder.counts > 0
        unseen[self.core] = wanted & needed & ~seen[self.core]
        if unseen.any():
            unseen &= distance_to(seen, _UNSEEN_REACH + 1) <= min(self.reach, _UNSEEN_REACH)
        wider = where | seen & ndimage.maximum_filter(unseen, 97) if unseen.any() else where
        along = self.series_kriging.predict(index, np.ascontiguousarray(np.argwhere(wider)), seeds)
        if not unseen.any():
            return along

        def extended(values: Floats) -> Floats:
            grid = np.full(wider.shape, np.nan)
            grid[wider] = values
            return np.where(unseen, local_mean(grid, 0, 4, 0.5), grid)[where]

        mean = extended(along.mean)
        spread = np.maximum(extended(along.mean**2) - mean**2, 0)
        variance = extended(along.variance) + 2 * spread
        scale = np.sqrt(variance / np.maximum(extended(along.variance), 1e-300))
        return Prediction(mean, variance, (scale * extended(error) for error in along.errors))


def _reindex(prediction: Prediction, given: Booleans, wanted: Booleans) -> Prediction:
    """A prediction for the pixels ``given``, at those ``wanted``. It is NaN at new ones."""

    def moved(values: Floats) -> Floats:
        grid = np.full(given.shape, np.nan)
        grid[given] = values
        return grid[wanted]

    return Prediction(
        moved(prediction.mean), moved(prediction.variance), map(moved, prediction.errors)
    )


def _combine(kriged: Prediction, along: Prediction, depth: Floats) -> Prediction:
    """The blend in this module's formula, or the one prediction that is not NaN."""
    space_variance, series_variance = np.nan_to_num(kriged.variance), np.nan_to_num(along.variance)
    with np.errstate(over="ignore"):
        weight = ramp(depth, SERIES_DEPTH) / (
            1 + (VARIANCE_RATIO * series_variance / (space_variance + 1e-300)) ** SHARPNESS
        )
    weight = np.where(np.isnan(kriged.mean), 1, np.where(np.isnan(along.mean), 0, weight))

    def blend(first: Floats, second: Floats) -> Floats:
        return np.where(weight == 1, second, first + weight * np.nan_to_num(second - first))

    independent = (1 - weight) ** 2 * space_variance + weight**2 * series_variance
    variance = independent + 2 * CORRELATION * weight * (1 - weight) * np.sqrt(
        space_variance * series_variance
    )
    mean, scale = blend(kriged.mean, along.mean), np.sqrt(variance / (independent + 1e-300))
    errors: Iterator[Floats] = (
        scale * blend(*pair) for pair in zip(kriged.errors, along.errors, strict=True)
    )
    return Prediction(mean, np.where(mean == mean, variance, np.nan), errors)


def _padding(origin: Sequence[int], shape: Sequence[int]) -> list[tuple[int, int]]:
    """The padding that brings an array, which starts at pixel ``origin``, to whole regions."""
    return [(at % REGION, -(at + size) % REGION) for at, size in zip(origin, shape, strict=True)]
