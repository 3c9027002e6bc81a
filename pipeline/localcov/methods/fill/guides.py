"""The guides of a layer: covariates without gaps, from other layers and other rasters.

To serve as a guide, a layer has its gaps imputed by the local mean of its own pixels. The mean of
the other layers gives three more guides: its fine detail, and its gradients.

The constants were chosen together with those of `regression`, on the data that are named there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from localcov.methods.fill import outliers
from localcov.methods.fill.kernels.means import local_mean, local_sums
from localcov.numerics.arrays import Array, BitSets, Booleans, Floats, Floats32, Integers

#: An imputed value depends on pixels up to this far away. It adds to the halo.
MARGIN = 128
#: The arguments of `blur` for the local means: widths of 2 to 8 pixels, each wider one weighing a
#: quarter of the last.
FINEST, COARSEST, FADING = 1, 3, 0.25
#: `Guides.prior_sd` for another raster, and for what is `_derived`.
RASTER_SD, DERIVED_SD = 10.0, 1.0
#: For another layer it falls from NEAR_SD towards FAR_SD, half the way in every HALVING_STEPS.
NEAR_SD, FAR_SD, HALVING_STEPS = 1.5, 0.8, 3.0
#: A spike in a guide may be real, like a roof. It is dropped only above this score.
GROSS_SPIKE = 3 * outliers.BLUNDER
#: How many guides are made from each source.
_PER_SOURCE = 4


class Guides(NamedTuple):
    """The covariates of one layer, in arrays of rows, columns and guides.

    In order, the guides are:

    1. the ``layers`` of the stack, if there is one;
    2. the sources, which are the mean of the other layers and then the other rasters;
    3. the fine detail of each source, and its gradients along rows and along columns.
    """

    values: Floats32
    #: Bit ``g`` is set where guide ``g`` is imputed or missing.
    absent: BitSets
    #: The error variance of each other raster, which is above 0 where it was itself filled.
    raster_variance: Floats32
    layers: int
    #: The relative sd of each guide's slope before the data are seen. 0 leaves the guide out.
    prior_sd: Floats

    @property
    def sources(self) -> Integers:
        """The index of the source that each guide is made from. A stack is source 0."""
        found = np.zeros(len(self.prior_sd), int)
        count = bool(self.layers) + self.raster_variance.shape[2]
        found[self.layers : self.layers + 4 * count] = np.tile(np.arange(count), 4)
        return found

    @classmethod
    def none(cls) -> "Guides":
        """No guides, in the types that the kernels are compiled for."""
        empty = np.zeros((0, 0, 0), np.float32)
        return cls(empty, np.zeros((0, 0), np.uint64), empty, 0, np.zeros(0))


class GuideBuilder:
    """Makes the `Guides` of each layer of ``stack`` in turn, with room for other ``rasters``.

    The layers lie at ``positions`` along their dimension. Gross spikes that only one layer has are
    set to NaN in ``stack``.
    """

    def __init__(self, stack: Sequence[Array], positions: Floats, rasters: int) -> None:
        self.stack, self.positions, shape = stack, positions, stack[0].shape
        self.layers = len(stack) if len(stack) > 1 else 0
        size = self.layers + _PER_SOURCE * (rasters + bool(self.layers))
        self.values, self.absent = np.zeros((*shape, size), np.float32), np.zeros(shape, np.uint64)
        self.spikes: list[tuple[Integers, ...]] = []
        self._drop_spikes()
        if self.layers:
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

    def _impute(self) -> None:
        """Fill each layer's gaps, and find its detail and the local mean of all layers."""
        self.counts, levels, mass = (np.zeros(self.absent.shape) for _ in range(3))
        self.details = np.zeros((self.layers, *self.absent.shape), np.float32)
        for index, layer in enumerate(self.stack):
            known, imputed = layer == layer, local_mean(layer, FINEST, COARSEST, FADING)
            self.values[..., index] = np.where(known, layer, np.nan_to_num(imputed))
            self.absent |= (~known).astype(np.uint64) << np.uint64(index)
            sums, weight = local_sums(layer, COARSEST, COARSEST)
            self.details[index] = np.where(known, layer - sums / (weight + 1e-300), 0)
            self.counts += known
            levels += sums
            mass += weight
        self.level, self.sums = levels / np.maximum(mass, 1e-300), self.details.sum(0, dtype=float)

    def for_layer(
        self, index: int, rasters: Sequence[tuple[Array, Array]]
    ) -> tuple[Guides, Booleans]:
        """The guides of layer ``index``, and a mask of spikes in it or in the other rasters.

        ``rasters`` are pairs of values and sd. The next call overwrites the guides' values.
        """
        size, absent = self.values.shape[2], self.absent.copy()
        prior_sd = np.full(size, DERIVED_SD)
        raster_variance = np.zeros((*absent.shape, len(rasters)), np.float32)
        ignored = np.zeros(absent.shape, bool)
        ignored[self.spikes[index]] = True
        sources, at = [], self.layers
        if self.layers:
            others = self.counts - (self.stack[index] == self.stack[index])
            sources.append(self.level + (self.sums - self.details[index]) / (others + 0.3))
            absent |= (others == 0).astype(np.uint64) << np.uint64(at)
            lags = np.abs(self.positions - self.positions[index])
            prior_sd[:at] = FAR_SD + (NEAR_SD - FAR_SD) * 0.5 ** (lags / HALVING_STEPS)
            prior_sd[at] = prior_sd[index] = 0
        for number, (values, sd) in enumerate(rasters):
            spike_scores, g = outliers.spike_scores(values), at + len(sources)
            ignored |= spike_scores > outliers.BLUNDER
            if (gross := spike_scores > GROSS_SPIKE).any():
                around = local_mean(np.where(gross, np.nan, values), 0, 2, 0.1)
                values = np.where(gross, around, values)
            sources.append(values)
            near = ndimage.maximum_filter(values != values, 3)
            absent |= near.astype(np.uint64) << np.uint64(g)
            prior_sd[g], raster_variance[..., number] = RASTER_SD, np.nan_to_num(sd) ** 2
        for g, source in enumerate(sources):
            self.values[..., at + g] = source
            for k, derived in enumerate(_derived(source), 1):
                self.values[..., at + k * len(sources) + g] = derived
        return Guides(self.values, absent, raster_variance, self.layers, prior_sd), ignored


def _derived(values: Array) -> list[Array]:
    """The finest detail, which may be noise, and the gradients, which take up a small shift."""
    values, weights = values.astype(float), [1 / 3] * 3
    blurred = ndimage.correlate1d(ndimage.correlate1d(values, weights, 0), weights, 1)
    return [values - blurred, *np.gradient(values)]
