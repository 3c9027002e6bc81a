"""The guides of a layer, from other layers and other rasters, and its local regression on them.

Guides are covariates without gaps. To serve as one, a layer has its gaps imputed by the local mean
of its own pixels. The mean of the other layers gives three more: its fine detail and its gradients.

A layer z is modelled as z = Σ b_g x_g + r, where x_g are its guides and the residual r is kriged.
The slopes b are fitted to increments Δ, so that offsets, tilts and seasons drop out. They minimise

    Σ (Δz - Σ b_g Δx_g)² + Σ (λ_g + κ_g) b_g²

over a window round each square of `SIDE` pixels. The ridge λ comes from `Guides`, and κ penalises a
guide that is only imputed in the gap. Each patch solves this again with the κ of its own gap.

The constants were chosen by trial on Landsat's bands over Olinda, two DEMs of Mount Rainier, MODIS
NDVI and sea temperatures. The starred rows of docs/validation/fill.md score other scenes.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from localcov.methods.fill.kernels import outliers
from localcov.methods.fill.kernels import regression as kernels
from localcov.methods.fill.kernels.means import local_mean, local_sums
from localcov.methods.fill.kernels.neighbours import distance_to
from localcov.methods.fill.kernels.regression import SIDE
from localcov.numerics import Array, BitSets, Booleans, Floats, Floats32, Integers
from localcov.numerics.linalg import matrix_sqrt

#: An imputed value, and the slopes at a pixel, depend on pixels this far away. They add to a halo.
IMPUTATION_MARGIN, SLOPES_MARGIN = 128, 128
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

#: Order, lag and weight of the increments. Second ones are nearly independent even on smooth
#: ground, so a useless guide is soon found out.
INCREMENTS = ((2, 1, 1.0), (2, 3, 1.0), (2, 9, 0.7))
#: With more guides than this, a square with few gaps uses only some increments, to save time.
_MANY_GUIDES = 12
#: The window, in squares: its weights fall to a quarter at WIDTH, and to 0 at RADIUS beyond the
#: nearest data.
WIDTH, RADIUS = 4.0, 3.0
#: The ridge for a guide whose ``prior_sd`` is 1 weighs as much as RIDGE increments.
RIDGE = 300.0
#: The factors in κ on the odds that a layer is imputed in the gap, and that all layers are.
IMPUTED_PENALTY, ALL_IMPUTED_PENALTY = 0.05, 1.0
#: The prior sd of a patch's common factor on its slopes. Its variance grows by WEAK_GAIN_VARIANCE
#: times the ratio of the residual to what the guides explain.
GAIN_SD, WEAK_GAIN_VARIANCE = 0.1, 0.05
#: Each fitted slope raises the variance by this over the number of increments, plus RIDGE.
INCREMENTS_PER_SLOPE = 4.0
#: The factor on the expected error variance of an imputed value, and the share of that variance
#: which the residual's variogram holds already, where a guide is imputed at known pixels.
IMPUTATION_FACTOR, IMPUTATION_IN_VARIOGRAM = 2.0, 0.2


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
    #: Which layer of the stack they are for.
    own: int = 0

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
        self.spikes = list(self._lone_spikes())
        if self.layers:
            self._impute()

    def _lone_spikes(self) -> Iterator[tuple[Integers, ...]]:
        """Find spikes that only one layer has. One that is shared is real, and informs slopes."""
        sharing, found = np.zeros(self.absent.shape, np.uint8), []
        for layer in self.stack:
            spike_scores = outliers.spike_scores(layer)
            spikes = np.nonzero(spike_scores > outliers.BLUNDER)
            found.append((np.array(spikes), spike_scores[spikes] > GROSS_SPIKE))
            sharing += spike_scores > 0
        for layer, (at, gross) in zip(self.stack, found, strict=True):
            alone = sharing[tuple(at)] == 1
            layer[tuple(at[:, alone & gross])] = np.nan
            yield tuple(at[:, alone])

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

    def for_layer(self, index: int, rasters: list[tuple[Array, Array]]) -> tuple[Guides, Booleans]:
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
        return Guides(self.values, absent, raster_variance, self.layers, prior_sd, index), ignored


def _derived(values: Array) -> list[Array]:
    """The finest detail, which may be noise, and the gradients, which take up a small shift."""
    values, weights = values.astype(float), [1 / 3] * 3
    blurred = ndimage.correlate1d(ndimage.correlate1d(values, weights, 0), weights, 1)
    return [values - blurred, *np.gradient(values)]


class Slopes(NamedTuple):
    """The regression's result, with a row for each patch."""

    slopes: Floats
    #: Factors on the kriging variance, to be summed: one for each guide, which counts where that
    #: guide is imputed, and a last one that always counts.
    variance_shares: Floats
    #: The prior variance of a common factor on all slopes, which the patch's neighbours update.
    gain_variance: Floats
    #: To be added to the variogram's log coefficients, which were fitted to the residual of the
    #: square's slopes and not the patch's.
    log_inflation: Floats

    @classmethod
    def none(cls, count: int) -> "Slopes":
        empty = np.zeros((count, 0))
        return cls(empty, empty, np.zeros(count), np.zeros((count, 1)))


class Regression:
    """The regression of ``values`` on their ``guides``, in each square near the ``gaps``.

    The arrays' sides are multiples of `SIDE`. No gap lies more than ``reach`` pixels from data.
    """

    def __init__(self, values: Floats, gaps: Booleans, guides: Guides, reach: int) -> None:
        self.gaps, self.guides = gaps, guides
        size, known = len(guides.prior_sd), values == values
        has_data, has_gaps = any_in_squares(known), any_in_squares(gaps)
        near = distance_to(has_gaps, int(RADIUS) + 1) < RADIUS
        #: The squares that have a regression, and the number of each.
        self.at = np.ascontiguousarray(np.argwhere(near))
        self.number = _numbered(near)
        radii = RADIUS + distance_to(has_data, reach // SIDE + 2)[near].astype(float)

        def pooled(sums: Floats, where: Booleans, radii: Floats) -> Floats:
            return kernels.pool(sums, _numbered(where), self.at, radii, WIDTH)

        def absences(chosen: Booleans, where: Booleans) -> Floats:
            boxes = np.argwhere(where).repeat(2, axis=1) * SIDE + [0, SIDE - 1] * 2
            return kernels.absences(guides.absent, chosen, np.ascontiguousarray(boxes), size)

        counts = absences(known, has_data)
        every = 1 << np.searchsorted([0.3, 0.7], counts[:, -1] / SIDE**2 * (size > _MANY_GUIDES))
        sources = np.ascontiguousarray(np.column_stack([np.argwhere(has_data), every]))
        sums = kernels.products(values, guides.values, np.array(INCREMENTS), sources)
        sums = pooled(sums, has_data, radii)
        self.count = np.maximum(sums[:, -1], 1e-9)
        self.matrices = sums[:, :-1].reshape(-1, size + 1, size + 1).copy()
        self.has_data = has_data[near]
        #: The share of the known pixels, and of the gaps, at which each guide is imputed.
        self.absent_in_known = _absent_shares(pooled(counts, has_data, radii))
        in_gaps = pooled(absences(gaps, has_gaps), has_gaps, np.full_like(radii, RADIUS))
        self.absent_in_gaps = _absent_shares(in_gaps)
        #: Each guide's sum of squared increments, and that of the error of imputing it.
        self.squares = np.einsum("nii->ni", self.matrices)[:, :-1]
        self.imputation_squares, stack = np.zeros_like(self.squares), slice(guides.layers)
        present = np.maximum(1 - self.absent_in_known[:, stack], 0.2)
        self.imputation_squares[:, stack] = self.squares[:, stack] / present
        everywhere = np.arange(len(self.at))
        # The ridge is in proportion to the residual sum of squares, so that is iterated once.
        self.residual = self.matrices[:, -1, -1] / 3
        self.residual = self._solve(everywhere, self.absent_in_gaps)[:, -1]
        self.fitted = self._solve(everywhere, self.absent_in_gaps)

    def _solve(self, which: Integers, absent: Floats, max_absent: float = 0.5) -> Floats:
        """For the squares ``which``: the slopes, and last the residual sum of squares.

        ``absent`` is the share of the gap in which each guide is imputed. Another raster is left
        out if it is missing from more than the share ``max_absent`` of the gap.
        """
        guides, squares = self.guides, self.squares[which]
        count = bool(guides.layers) + guides.raster_variance.shape[2]
        # The source that each guide is made from. A stack is source 0.
        source = np.append(np.zeros(guides.layers), np.tile(np.arange(count), _PER_SOURCE))
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.nan_to_num(self.residual[which] / self.matrices[which, -1, -1], nan=1) + 1e-6
            ridge = share * RIDGE / self.count[which]
            prior, odds = ridge[:, None] * squares / guides.prior_sd**2, absent / (1 - absent)
            penalties = prior + IMPUTED_PENALTY * odds * self.imputation_squares[which]
            stacked, all_imputed = source < bool(guides.layers), odds[:, [guides.layers]]
            penalties[:, stacked] += ALL_IMPUTED_PENALTY * all_imputed * squares[:, stacked]
            for number in range(bool(guides.layers), count):
                g = guides.layers + number
                lacking = (absent[:, g] > max_absent) | (self.absent_in_known[which, g] > 0.5)
                penalties[np.ix_(lacking, source == number)] = np.inf
            penalties[~(penalties < 30 * squares + 2 * prior)] = np.inf
        return kernels.ridge(self.matrices, which, penalties)

    def increments(self, values: Floats, stencils: Integers) -> Floats:
        """As `cell_increments`, for the residual of each square's own slopes."""
        slopes = np.ascontiguousarray(self.fitted[self.has_data, :-1])
        squares = np.ascontiguousarray(self.at[self.has_data])
        return kernels.residual_increments(values, self.guides.values, squares, slopes, stencils)

    def _square_of(self, boxes: Integers) -> Integers:
        """The number of the square that holds the middle of each box."""
        return self.number[tuple((boxes[:, [0, 2]] + boxes[:, [1, 3]]).T // (2 * SIDE))]

    def layer_weights(self, boxes: Integers) -> Floats:
        """For each box, the weight of each layer's random field in the draws of this one."""
        # Layers that share a gap get errors that correlate as their increments do, given the layers
        # that are known there.
        which, back = np.unique(self._square_of(boxes), return_inverse=True)
        stack = slice(self.guides.layers)
        absent, unit = self.absent_in_gaps[which, stack], np.eye(self.guides.layers)
        together = _correlations(self.matrices[which, stack, stack])
        seen = unit * ((1 - absent) ** 2 / (absent**2 + 1e-3))[:, None]
        errors = np.linalg.solve(unit + together @ seen, together)
        shared = np.sqrt(absent[:, None] * absent[..., None])
        return matrix_sqrt(_correlations(errors) * np.maximum(shared, unit))[back, self.guides.own]

    def slopes_in(self, boxes: Integers) -> Slopes:
        """The slopes for the gaps in each box: top, bottom, left, right."""
        which, size = self._square_of(boxes), len(self.guides.prior_sd)
        absent = _absent_shares(kernels.absences(self.guides.absent, self.gaps, boxes, size))
        solved = self._solve(which, absent, 0)
        slopes, residual = np.ascontiguousarray(solved[:, :-1]), solved[:, -1] + 1e-300
        imputed = IMPUTATION_FACTOR * slopes**2 * self.imputation_squares[which] / residual[:, None]
        held = (imputed * self.absent_in_known[which]).sum(axis=1, keepdims=True)
        shares = np.column_stack([imputed, np.ones(len(boxes))])
        shares /= 1 + IMPUTATION_IN_VARIOGRAM * held
        used, count = (slopes != 0).sum(axis=1), self.count[which]
        shares *= (1 + INCREMENTS_PER_SLOPE * used / (count + RIDGE))[:, None]
        explained = np.maximum(self.matrices[which, -1, -1] - residual, residual / 50)
        gain_variance = GAIN_SD**2 + WEAK_GAIN_VARIANCE * residual / explained
        log_inflation = np.log(residual / (self.fitted[which, -1] + 1e-300))[:, None]
        return Slopes(slopes, shares, gain_variance, log_inflation)


def _correlations(covariances: Array) -> Floats:
    sizes = np.sqrt(np.abs(np.einsum("nii->ni", covariances))) + 1e-150
    unit = np.eye(covariances.shape[1])
    return covariances / sizes[:, None] / sizes[..., None] * (1 - unit) * 0.9999 + unit


def any_in_squares(flags: Booleans, side: int = SIDE) -> Booleans:
    """For each square of ``side`` pixels, whether any of its ``flags`` is set."""
    rows = np.asarray(flags.reshape(len(flags) // side, side, -1).any(axis=1))
    return np.asarray(rows.reshape(len(rows), -1, side).any(axis=2))


def _numbered(flags: Booleans) -> Integers:
    """A running number for each set flag, and -1 elsewhere."""
    return np.where(flags, np.cumsum(flags).reshape(flags.shape) - 1, -1)


def _absent_shares(counts: Floats) -> Floats:
    """The counts of `kernels.absences`, as shares of the pixels."""
    return np.minimum(counts[:, :-1] / np.maximum(counts[:, -1:], 1e-300), 1)
