"""The guides of a layer: covariates without gaps, from other layers and other rasters.

Each layer g of a stack is split into a local mean and a detail d_g. The stack's common part is

    common = (local mean of all layers) + Σ w_g a_g d_g / (Σ w_g a_g² + 0.3),

where the gain a_g is the local slope of d_g on the other layers' mean detail, and w_g is one over
the variance that this leaves. The layer that is being filled is left out of the sums, or it would
be regressed on itself. To serve as a guide, a layer has its gaps imputed: as the common part, plus
the local mean of that layer's departure from it.

The constants were chosen together with those of `regression`, on the data that are named there.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill import outliers
from localcov.methods.fill.kernels.means import blur, other_means
from localcov.methods.fill.kernels.regression import add_where_absent
from localcov.methods.fill.smoothing import local_mean, local_sums
from localcov.numerics.arrays import BitSets, Booleans, Floats, Floats32, Integers

#: An imputed value depends on pixels up to this far away. It adds to the halo.
MARGIN = 128
#: A stack of fewer layers imputes each layer from its own pixels, without the common part.
MIN_LAYERS = 5
#: The arguments of `blur` for the local means: widths of 2 to 8 pixels, each wider one weighing a
#: quarter of the last.
FINEST, COARSEST, FADING = 1, 3, 0.25
#: `Guides.prior_sd` for another raster, the common part, the robust means and what is `_derived`.
RASTER_SD, COMMON_SD, MEAN_SD, DERIVED_SD = 10.0, 2.0, 2.0, 1.0
#: For another layer it falls from NEAR_SD towards FAR_SD, half the way in every HALVING_STEPS.
NEAR_SD, FAR_SD, HALVING_STEPS = 1.5, 0.8, 3.0
#: The kriging variance follows a pixel's variance over the layers, raised to this power.
TEMPORAL_POWER = 0.4
#: A date's own noise is clipped at this many times its local mean absolute value.
WINSOR_LIMIT = 2.5
#: A spike in a guide may be real, like a roof. It is dropped only above this score.
GROSS_SPIKE = 3 * outliers.BLUNDER
#: In the mean of near layers, the weight of the same day in another year, and the number of steps
#: from that day at which it has fallen to a quarter.
SEASON_WEIGHT, SEASON_WIDTH = 0.15, 1.5
#: How many guides are made from each other raster and the common part, and by `_robust_means`.
_PER_SOURCE, _MEANS = 4, 2


class Guides(NamedTuple):
    """The covariates of one layer, in arrays of rows, columns and guides.

    In order, the guides are:

    1. the ``layers`` of the stack, if there is one;
    2. the sources, which are the stack's common part and then the other rasters;
    3. the fine detail of each source, and its gradients along rows and along columns;
    4. two robust means of the other layers, in a stack of `MIN_LAYERS` or more.
    """

    values: Floats32
    #: Bit ``g`` is set where guide ``g`` is imputed or missing.
    absent: BitSets
    #: The error variance of each other raster, which is above 0 where it was itself filled.
    raster_variance: Floats32
    #: Each pixel's variance over the layers, to `TEMPORAL_POWER`. Within a patch, the residual's
    #: variance is taken to be in proportion to it.
    temporal_variance: Floats32
    layers: int
    #: The relative sd of each guide's slope before the data are seen. 0 leaves the guide out.
    prior_sd: Floats
    #: Relative weights by which the layers share the prior mean of the slopes.
    prior_share: Floats
    #: 1 if imputed values include the common part, and else 0.
    common_weight: float
    #: Whether the layer's own noise was clipped by `GuideBuilder.winsorise`.
    winsorised: bool = False

    @property
    def sources(self) -> Integers:
        """The index of the source that each guide is made from. A stack is source 0."""
        found, count = (
            np.zeros(len(self.prior_sd), int),
            bool(self.layers) + self.raster_variance.shape[2],
        )
        found[self.layers : self.layers + 4 * count] = np.tile(np.arange(count), 4)
        return found

    @classmethod
    def none(cls) -> "Guides":
        """No guides, in the types that the kernels are compiled for."""
        empty, plane = np.zeros((0, 0, 0), np.float32), np.zeros((0, 0), np.float32)
        return cls(empty, plane.astype(np.uint64), empty, plane, 0, np.zeros(0), np.zeros(0), 0.0)


class GuideBuilder:
    """Makes the `Guides` of each layer of ``stack`` in turn, with room for other ``rasters``.

    The layers lie at ``positions`` along their dimension, and ``year`` is a year in that unit if
    they are dates. Gross spikes that only one layer has are set to NaN in ``stack``.
    """

    def __init__(
        self, stack: Sequence[NDArray[Any]], positions: Floats, year: float | None, rasters: int
    ) -> None:
        self.stack, self.positions, shape = stack, positions, stack[0].shape
        self.year = year
        self.layers = len(stack) if len(stack) > 1 else 0
        size = (
            self.layers
            + _PER_SOURCE * (rasters + bool(self.layers))
            + _MEANS * (self.layers >= MIN_LAYERS)
        )
        self.values, self.absent = np.zeros((*shape, size), np.float32), np.zeros(shape, np.uint64)
        self.common_weight, self.common = (
            float(self.layers >= MIN_LAYERS),
            np.zeros(shape, np.float32),
        )
        self.temporal_variance = np.ones(shape, np.float32)
        self.spikes: list[tuple[NDArray[np.intp], ...]] = []
        self._drop_spikes()
        if self.layers:
            self._split_details()
            self._weigh_details()
            self._impute()

    def _drop_spikes(self) -> None:
        """Find spikes that only one layer has. One that is shared is real, and informs slopes."""
        sharing, found = np.zeros(self.absent.shape, np.uint8), []
        for layer in self.stack:
            spike_scores = outliers.spike_scores(layer)
            spikes = np.nonzero(spike_scores > outliers.BLUNDER)
            found.append((np.array(spikes), spike_scores[spikes] > GROSS_SPIKE))
            sharing += spike_scores > 0
        for layer, (at, gross) in zip(self.stack, found, strict=True):
            alone = sharing[tuple(at)] == 1
            self.spikes.append(tuple(at[:, alone]))
            layer[tuple(at[:, alone & gross])] = np.nan

    def _split_details(self) -> None:
        """Find each layer's detail, the local mean of all layers, and the temporal variance."""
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
        if self.common_weight:
            squares = np.maximum(squares - self.sums**2 / np.maximum(self.counts, 1), 0)
            freedom = np.maximum(self.counts - 1, 0)
            nearby = local_mean(squares / np.maximum(freedom, 1), 1, 3, 0.5, freedom)
            temporal_variance = (
                np.nan_to_num((squares + 4 * nearby) / (freedom + 4)) ** TEMPORAL_POWER
            )
            self.temporal_variance = temporal_variance.astype(np.float32)

    def _weigh_details(self) -> None:
        """Find each layer's terms w a d and w a² of the common part, and their sums."""
        self.parts, self.weights = np.zeros((2, *self.details.shape), np.float32)
        for index, detail in enumerate(self.details):
            known = self.stack[index] == self.stack[index]
            gain = weight = 1.0 * known
            if self.common_weight:
                others = known * (self.sums - detail) / np.maximum(self.counts - 1, 1)
                others_square, product, own_square = (
                    blur(a * b, 4, 4, 1.0)
                    for a, b in [(others, others), (others, detail), (detail.astype(float), detail)]
                )
                # Where the layer has next to no pixels, its gain is 1 and its noise is large.
                prior = 0.03 * others_square / (blur(1.0 * known, 4, 4, 1.0) + 1e-300) + 1e-300
                gain = (product + prior) / (others_square + prior)
                noise = (
                    np.abs(own_square - 2 * gain * product + gain**2 * others_square) + prior
                ) / (others_square + prior)
                weight = known / noise
            self.parts[index], self.weights[index] = weight * gain * detail, weight * gain**2
        self.sums, self.mass = self.parts.sum(0, dtype=float), self.weights.sum(0, dtype=float)

    def winsorise(self, index: int, values: NDArray[Any]) -> NDArray[Any]:
        """A date's values with the extremes of its own noise clipped: cloud edges, snow, glint."""
        if not (self.common_weight and self.year):
            return values
        departure = values - self._common(index)
        noise = departure - local_mean(departure, 1, 3, 0.5)
        limit = WINSOR_LIMIT * local_mean(np.abs(noise), 2, 3, 0.5)
        return values - (noise - np.clip(noise, -limit, limit))

    def _impute(self) -> None:
        """Fill each layer's gaps with its local departure. `for_layer` adds the common part."""
        for index, layer in enumerate(self.stack):
            known = layer == layer
            departure = layer - self._common(index) if self.common_weight else layer
            imputed = local_mean(departure, FINEST, COARSEST, FADING)
            self.values[..., index] = np.where(
                known, layer, np.where(imputed == imputed, imputed, 0)
            )
            self.absent |= (~known).astype(np.uint64) << np.uint64(index)

    def _common(self, index: int) -> Floats:
        """The common part of all layers but layer ``index``."""
        mass = self.mass - self.weights[index] + 0.3
        return self.level + (self.sums - self.parts[index]) / mass

    def _robust_means(self, index: int, lags: Floats) -> NDArray[np.float32]:
        """Two robust means of the other layers. The second favours near dates and the season."""
        near = 1 / (1 + lags) ** 2
        if self.year:
            season = (lags + self.year / 2) % self.year - self.year / 2
            near += SEASON_WEIGHT / (1 + (season / SEASON_WIDTH) ** 2) ** 2
        mean = (self.common - self.level).astype(np.float32)
        return other_means(self.details, self.absent, mean, near, index)

    def for_layer(
        self, index: int, rasters: Sequence[tuple[NDArray[Any], NDArray[Any]]]
    ) -> tuple[Guides, Booleans]:
        """The guides of layer ``index``, and a mask of spikes in it or in the other rasters.

        ``rasters`` are pairs of values and sd. The next call overwrites the guides' values.
        """
        size, absent = self.values.shape[2], self.absent.copy()
        prior_sd, prior_share = np.full(size, DERIVED_SD), np.zeros(size)
        raster_variance, ignored = (
            np.zeros((*absent.shape, len(rasters)), np.float32),
            np.zeros(absent.shape, bool),
        )
        ignored[self.spikes[index]] = True
        sources, at = [], self.layers
        if self.layers:
            common = self._common(index).astype(np.float32)
            if self.common_weight:
                add_where_absent(self.values, self.absent, common - self.common)
            self.common = common
            alone = self.counts == (self.stack[index] == self.stack[index])
            absent |= alone.astype(np.uint64) << np.uint64(at)
            lags = np.abs(self.positions - self.positions[index])
            prior_sd[:at] = FAR_SD + (NEAR_SD - FAR_SD) * 0.5 ** (lags / HALVING_STEPS)
            prior_share[:at] = self.common_weight / (lags + 0.5) ** 2
            prior_sd[at], prior_sd[index], prior_share[index] = COMMON_SD * self.common_weight, 0, 0
            sources.append(common)
            if self.common_weight:
                self.values[..., -_MEANS:], prior_sd[-_MEANS:] = (
                    self._robust_means(index, lags),
                    MEAN_SD,
                )
        for number, (values, sd) in enumerate(rasters):
            spike_scores, g = outliers.spike_scores(values), at + len(sources)
            ignored |= spike_scores > outliers.BLUNDER
            if (gross := spike_scores > GROSS_SPIKE).any():
                values = np.where(
                    gross, local_mean(np.where(gross, np.nan, values), 0, 2, 0.1), values
                )
            sources.append(values)
            near = ndimage.maximum_filter(values != values, 3)
            absent |= near.astype(np.uint64) << np.uint64(g)
            prior_sd[g], raster_variance[..., number] = RASTER_SD, np.nan_to_num(sd) ** 2
        for g, source in enumerate(sources):
            self.values[..., at + g] = source
            for k, derived in enumerate(_derived(source), 1):
                self.values[..., at + k * len(sources) + g] = derived
        guides = Guides(
            self.values,
            absent,
            raster_variance,
            self.temporal_variance,
            self.layers,
            prior_sd,
            prior_share,
            self.common_weight,
        )
        return guides._replace(winsorised=bool(self.common_weight and self.year)), ignored


def _derived(values: NDArray[Any]) -> list[NDArray[Any]]:
    """The finest detail, which may be noise, and the gradients, which take up a small shift."""
    values, weights = values.astype(float), [1 / 3] * 3
    blurred = ndimage.correlate1d(ndimage.correlate1d(values, weights, 0), weights, 1)
    return [values - blurred, *np.gradient(values)]
