"""The other layers of a stack, and other rasters, made into guides that have no gaps.

A layer's gap is guessed as what the others have in common there, plus the layer's own departure
from that nearby. The layer that is being filled is left out of the common part. Otherwise it would
be regressed on itself. The constants were chosen with those of `localcov.methods.fill.guides`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import outliers
from localcov.methods.fill.guides import Guides
from localcov.methods.fill.kernels.regression import add_where_absent
from localcov.methods.fill.kernels.spread import blur
from localcov.methods.fill.kernels.summaries import other_means
from localcov.methods.fill.spread import local_mean, local_sums
from localcov.numerics.arrays import Booleans, Floats

#: A guess depends on pixels up to this far away.
MARGIN = 128
#: A stack of fewer layers has no common part worth carrying into a layer's gaps.
FEWEST = 5
#: Departures are carried into gaps by blurs from and to these powers of 2, each fading by this.
FINEST, COARSEST, FADING = 1, 3, 0.25
#: The worth of another raster, the common part, the other means, and what is `_derived`.
RASTER, COMMON, MEAN, DERIVED = 10.0, 2.0, 2.0, 1.0
#: That of another layer falls from the first to the second, by half over so many steps.
NEAR, FAR, HALF = 1.5, 0.8, 3.0
#: How closely the variance follows a pixel's restlessness in the other layers.
RESTLESS = 0.4
#: A date's departure from the others counts up to this many times its mean size nearby.
TAME = 2.5
#: A spike in a guide may be real, like a roof. It is dropped if it stands off this far.
GROSS = 3 * outliers.BLUNDER
#: In the mean of near layers, the same day of another year has this weight, over so many steps.
OTHER_YEAR, SEASON = 0.15, 1.5
#: So many guides are made of each other raster and of the common part, and are other means.
_EACH, _MEANS = 4, 2


class Evidence:
    """The guides of each layer of ``stack`` in turn, with room for so many other ``rasters``.

    The layers lie at ``places``. Spikes that one layer alone has are taken out of them.
    """

    def __init__(
        self, stack: Sequence[NDArray[Any]], places: Floats, year: float | None, rasters: int
    ) -> None:
        self.stack, self.places, shape = stack, places, stack[0].shape
        self.year = year
        self.layers = len(stack) if len(stack) > 1 else 0
        size = (
            self.layers + _EACH * (rasters + bool(self.layers)) + _MEANS * (self.layers >= FEWEST)
        )
        self.values, self.absent = np.zeros((*shape, size), np.float32), np.zeros(shape, np.uint64)
        self.carried, self.common = float(self.layers >= FEWEST), np.zeros(shape, np.float32)
        self.restless = np.ones(shape, np.float32)
        self.spikes: list[tuple[NDArray[np.intp], ...]] = []
        self._drop_spikes()
        if self.layers:
            self._pool()
            self._weigh()
            self._guess()

    def _drop_spikes(self) -> None:
        """One that other layers have too is real, and says the most about the slopes."""
        sharing, found = np.zeros(self.absent.shape, np.uint8), []
        for layer in self.stack:
            standing = outliers.standing(layer)
            spikes = np.nonzero(standing > outliers.BLUNDER)
            found.append((np.array(spikes), standing[spikes] > GROSS))
            sharing += standing > 0
        for layer, (at, gross) in zip(self.stack, found, strict=True):
            alone = sharing[tuple(at)] == 1
            self.spikes.append(tuple(at[:, alone]))
            layer[tuple(at[:, alone & gross])] = np.nan

    def _pool(self) -> None:
        """Sum up the layers' detail, and take the mean of their levels."""
        self.sums, self.counts, squares, levels, mass = (
            np.zeros(self.absent.shape) for _ in range(5)
        )
        self.details = np.zeros((self.layers, *self.absent.shape), np.float32)
        for index, layer in enumerate(self.stack):
            detail = self.details[index]
            known = layer == layer
            sums, weight = local_sums(layer, COARSEST, COARSEST)
            detail[...] = np.where(known, layer - sums / (weight + 1e-300), 0)
            self.sums += detail
            squares += detail.astype(float) ** 2
            self.counts += known
            levels += sums
            mass += weight
        self.level = levels / np.maximum(mass, 1e-300)
        if self.carried:
            squares = np.maximum(squares - self.sums**2 / np.maximum(self.counts, 1), 0)
            free = np.maximum(self.counts - 1, 0)
            usual = local_mean(squares / np.maximum(free, 1), 1, 3, 0.5, free)
            restless = np.nan_to_num((squares + 4 * usual) / (free + 4)) ** RESTLESS
            self.restless = restless.astype(np.float32)

    def _weigh(self) -> None:
        """Weigh each layer's part in the common detail by its contrast and its noise nearby."""
        self.parts, self.weights = np.zeros((2, *self.details.shape), np.float32)
        for index, detail in enumerate(self.details):
            known = self.stack[index] == self.stack[index]
            gain = weight = 1.0 * known
            if self.carried:
                others = known * (self.sums - detail) / np.maximum(self.counts - 1, 1)
                theirs, both, own = (
                    blur(a * b, 4, 4, 1.0)
                    for a, b in [(others, others), (others, detail), (detail.astype(float), detail)]
                )
                # Where the layer has next to no pixels, its gain is 1 and its noise is large.
                prior = 0.03 * theirs / (blur(1.0 * known, 4, 4, 1.0) + 1e-300) + 1e-300
                gain = (both + prior) / (theirs + prior)
                noise = (np.abs(own - 2 * gain * both + gain**2 * theirs) + prior) / (
                    theirs + prior
                )
                weight = known / noise
            self.parts[index], self.weights[index] = weight * gain * detail, weight * gain**2
        self.sums, self.mass = self.parts.sum(0, dtype=float), self.weights.sum(0, dtype=float)

    def tamed(self, index: int, values: NDArray[Any]) -> NDArray[Any]:
        """A date's values, less the extremes of its own noise: cloud edges, snow and glint."""
        if not (self.carried and self.year):
            return values
        own = values - self._common(index)
        noise = own - local_mean(own, 1, 3, 0.5)
        limit = TAME * local_mean(np.abs(noise), 2, 3, 0.5)
        return values - (noise - np.clip(noise, -limit, limit))

    def _guess(self) -> None:
        for index, layer in enumerate(self.stack):
            known = layer == layer
            own = layer - self._common(index) if self.carried else layer
            guess = local_mean(own, FINEST, COARSEST, FADING)
            self.values[..., index] = np.where(known, layer, np.where(guess == guess, guess, 0))
            self.absent |= (~known).astype(np.uint64) << np.uint64(index)

    def _common(self, index: int) -> Floats:
        """What the layers have in common, but for one of them."""
        mass = self.mass - self.weights[index] + 0.3
        return self.level + (self.sums - self.parts[index]) / mass

    def _means(self, index: int, apart: Floats) -> NDArray[np.float32]:
        """Of the other layers: a robust one, and one that favours near dates and the season."""
        near = 1 / (1 + apart) ** 2
        if self.year:
            season = (apart + self.year / 2) % self.year - self.year / 2
            near += OTHER_YEAR / (1 + (season / SEASON) ** 2) ** 2
        mean = (self.common - self.level).astype(np.float32)
        return other_means(self.details, self.absent, mean, near, index)

    def of(
        self, index: int, rasters: Sequence[tuple[NDArray[Any], NDArray[Any]]]
    ) -> tuple[Guides, Booleans]:
        """A layer's guides, which last until the next call, and the pixels not to be used.

        ``rasters`` are pairs of values and sd.
        """
        size, absent = self.values.shape[2], self.absent.copy()
        worth, usual = np.full(size, DERIVED), np.zeros(size)
        doubt, ignored = (
            np.zeros((*absent.shape, len(rasters)), np.float32),
            np.zeros(absent.shape, bool),
        )
        ignored[self.spikes[index]] = True
        sources, at = [], self.layers
        if self.layers:
            common = self._common(index).astype(np.float32)
            if self.carried:
                add_where_absent(self.values, self.absent, common - self.common)
            self.common = common
            alone = self.counts == (self.stack[index] == self.stack[index])
            absent |= alone.astype(np.uint64) << np.uint64(at)
            apart = np.abs(self.places - self.places[index])
            worth[:at] = FAR + (NEAR - FAR) * 0.5 ** (apart / HALF)
            usual[:at] = self.carried / (apart + 0.5) ** 2
            worth[at], worth[index], usual[index] = COMMON * self.carried, 0, 0
            sources.append(common)
            if self.carried:
                self.values[..., -_MEANS:], worth[-_MEANS:] = self._means(index, apart), MEAN
        for number, (values, sd) in enumerate(rasters):
            standing, g = outliers.standing(values), at + len(sources)
            ignored |= standing > outliers.BLUNDER
            if (gross := standing > GROSS).any():
                values = np.where(
                    gross, local_mean(np.where(gross, np.nan, values), 0, 2, 0.1), values
                )
            sources.append(values)
            near = ndimage.maximum_filter(values != values, 3)
            absent |= near.astype(np.uint64) << np.uint64(g)
            worth[g], doubt[..., number] = RASTER, np.nan_to_num(sd) ** 2
        for g, source in enumerate(sources):
            self.values[..., at + g] = source
            for k, derived in enumerate(_derived(source), 1):
                self.values[..., at + k * len(sources) + g] = derived
        guides = Guides(
            self.values, absent, doubt, self.restless, self.layers, worth, usual, self.carried
        )
        return guides._replace(tamed=bool(self.carried and self.year)), ignored


def _derived(values: NDArray[Any]) -> list[NDArray[Any]]:
    """The finest detail, which may be noise, and the slopes, which take up a small shift."""
    values, weights = values.astype(float), [1 / 3] * 3
    blurred = ndimage.correlate1d(ndimage.correlate1d(values, weights, 0), weights, 1)
    return [values - blurred, *np.gradient(values)]
