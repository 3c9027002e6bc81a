"""Fills the layers of one block, from all the evidence that it holds."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import outliers
from localcov.methods.fill.evidence import Evidence
from localcov.methods.fill.kernels.neighbours import distance_to
from localcov.methods.fill.patches import Gaps, Seeds
from localcov.methods.fill.series import Guess, Interpolation, Series
from localcov.methods.fill.smooth import ramp
from localcov.methods.fill.spread import local_mean, padding
from localcov.numerics.arrays import Booleans, Floats

#: Interpolation along the stack has a say from this depth in a gap.
DEEP = 4.0
#: It has half of it where kriging's variance is so many times its own. The odds go by this power.
RELUCTANCE, SHARPNESS = 8.0, 2.0
#: The correlation of the two errors.
CORRELATION = 0.5
#: A pixel that no layer has is guessed from those up to this far away.
_AROUND = 24


class Scene(NamedTuple):
    """Arrays of layers, rows and columns, which start at pixel ``origin`` of the whole raster."""

    values: NDArray[Any]
    origin: tuple[int, ...]
    #: The pixels that are neither to be used nor filled.
    outside: Booleans
    #: Other rasters, as values and sd.
    guides: Sequence[tuple[NDArray[Any], NDArray[Any]]] = ()
    #: The numbers of the layers along their dimension.
    layers: Sequence[int] = (0,)


class Layers:
    """A scene on the lattice, with results wanted for its ``core``."""

    def __init__(
        self, scene: Scene, core: Sequence[slice], reach: int, log: bool, series: Series | None
    ) -> None:
        self.scene, self.reach, self.log = scene, reach, log
        self.padding = padding(scene.origin, scene.values.shape[1:])
        before = [ahead for ahead, _ in self.padding]
        self.origin = (scene.origin[0] - before[0], scene.origin[1] - before[1])
        self.core = tuple(slice(c.start + b, c.stop + b) for c, b in zip(core, before, strict=True))
        self.evidence = self.interpolation = None
        if len(scene.values) > 1 or scene.guides:
            stack = [self._layer(index) for index in range(len(scene.values))]
            places = np.take(series.places if series else [0.0], scene.layers)
            self.evidence = evidence = Evidence(
                stack, places, series.year if series else None, len(scene.guides)
            )
            if series and evidence.layers:
                arrays = evidence.values, evidence.absent
                self.interpolation = Interpolation(*arrays, self.origin, places, series.year)

    def _padded(self, values: NDArray[Any], value: Any = np.nan) -> NDArray[Any]:
        return np.pad(values, self.padding, constant_values=value)

    def _layer(self, index: int) -> NDArray[Any]:
        values, used = self.scene.values[index], ~self.scene.outside[index]
        values = np.where(used & (values > 0) if self.log else used, values, np.nan)
        return self._padded(np.log(values, dtype=float) if self.log else values)

    def fill(self, index: int, asked: Booleans, seeds: Seeds) -> tuple[Booleans, Booleans, Guess]:
        """Which pixels of the core are in reach, which of the ``asked`` are, and their values.

        These are NaN where there is too little to go by.
        """
        values, guides = self._layer(index), None
        if self.evidence:
            # A guide's slopes need a pixel beyond the raster's edge.
            rasters = [
                (
                    np.pad(v[index], self.padding, "reflect", reflect_type="odd"),
                    self._padded(sd[index]),
                )
                for v, sd in self.scene.guides
            ]
            guides, spikes = self.evidence.of(index, rasters)
            values = self.evidence.tamed(index, values)
        else:
            spikes = outliers.blunders(values)
        ignored = self._padded(self.scene.outside[index], True) | spikes & (values == values)
        gaps = Gaps(values, self.origin, self.core, self.reach, ignored)
        reached = gaps.within_reach
        kriged = Guess(*gaps.fill(asked & reached, seeds, guides))
        if self.interpolation is None:
            return reached, asked & reached, kriged
        mean, variance = np.full((2, *asked.shape), np.nan)
        mean[asked & reached], variance[asked & reached] = kriged.mean, kriged.variance
        depth = np.where(mean == mean, gaps.depth[self.core], np.inf)
        deep = asked & (depth > DEEP)
        if not deep.any():
            return reached, asked & reached, kriged
        guess = self._along(index, deep, np.isinf(depth), seeds.along())
        known = reached.copy()
        known[deep] |= guess.mean == guess.mean
        both = _joined(
            _at(kriged, asked & reached, asked & known),
            _at(guess, deep, asked & known),
            depth[asked & known],
        )
        return known, asked & known, both

    def _along(
        self, index: int, wanted: Booleans, needed: Booleans, seeds: list[Sequence[int]]
    ) -> Guess:
        """Interpolate along the stack. Pixels that no layer has, if ``needed``, go by others."""
        assert self.evidence
        assert self.interpolation
        where, orphans = np.zeros((2, *self.evidence.counts.shape), bool)
        where[self.core], seen = wanted, self.evidence.counts > 0
        orphans[self.core] = wanted & needed & ~seen[self.core]
        if orphans.any():
            orphans &= distance_to(seen, _AROUND + 1) <= min(self.reach, _AROUND)
        wider = where | seen & ndimage.maximum_filter(orphans, 97) if orphans.any() else where
        guess = self.interpolation.guess(index, np.ascontiguousarray(np.argwhere(wider)), seeds)
        if not orphans.any():
            return guess

        def carried(values: Floats) -> Floats:
            laid = np.full(wider.shape, np.nan)
            laid[wider] = values
            return np.where(orphans, local_mean(laid, 0, 4, 0.5), laid)[where]

        mean = carried(guess.mean)
        spread = np.maximum(carried(guess.mean**2) - mean**2, 0)
        variance = carried(guess.variance) + 2 * spread
        scale = np.sqrt(variance / np.maximum(carried(guess.variance), 1e-300))
        return Guess(mean, variance, (scale * carried(error) for error in guess.errors))


def _at(guess: Guess, own: Booleans, wanted: Booleans) -> Guess:
    """A guess for the pixels ``own``, at those ``wanted``. It is NaN at the others."""

    def moved(values: Floats) -> Floats:
        laid = np.full(own.shape, np.nan)
        laid[own] = values
        return laid[wanted]

    return Guess(moved(guess.mean), moved(guess.variance), map(moved, guess.errors))


def _joined(kriged: Guess, along: Guess, depth: Floats) -> Guess:
    """A mean of both that favours the surer, or the only one that there is."""
    ours, theirs = np.nan_to_num(kriged.variance), np.nan_to_num(along.variance)
    with np.errstate(over="ignore"):
        share = ramp(depth, DEEP) / (1 + (RELUCTANCE * theirs / (ours + 1e-300)) ** SHARPNESS)
    share = np.where(np.isnan(kriged.mean), 1, np.where(np.isnan(along.mean), 0, share))

    def mixed(first: Floats, second: Floats) -> Floats:
        return np.where(share == 1, second, first + share * np.nan_to_num(second - first))

    apart = (1 - share) ** 2 * ours + share**2 * theirs
    variance = apart + 2 * CORRELATION * share * (1 - share) * np.sqrt(ours * theirs)
    mean, scale = mixed(kriged.mean, along.mean), np.sqrt(variance / (apart + 1e-300))
    errors: Iterator[Floats] = (
        scale * mixed(*pair) for pair in zip(kriged.errors, along.errors, strict=True)
    )
    return Guess(mean, np.where(mean == mean, variance, np.nan), errors)
