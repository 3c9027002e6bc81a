"""The local regression of a layer on its guides.

A layer z is modelled as z = Σ b_g x_g + r, where x_g are its guides and the residual r is kriged.
The slopes b are fitted to increments Δ, so that offsets, tilts and seasons drop out. They minimise

    Σ (Δz - Σ b_g Δx_g)² + Σ (λ_g + κ_g) b_g²

over a window round each square of `SIDE` pixels. The ridge λ comes from
`Guides`, and κ penalises a guide that is only imputed in the gap. Each patch solves this again with
the κ of its own gap.

The constants were chosen by trial on Landsat's bands over Olinda, two DEMs of Mount Rainier, MODIS
NDVI and sea temperatures. The starred rows of docs/validation/fill.md score other scenes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.fill.guides import Guides
from localcov.methods.fill.kernels import regression as kernels
from localcov.methods.fill.kernels.neighbours import distance_to
from localcov.methods.fill.kernels.regression import SIDE
from localcov.numerics.arrays import Booleans, Floats, Integers
from localcov.numerics.linalg import matrix_sqrt

#: The slopes at a pixel depend on pixels up to this far away. It adds to the halo.
MARGIN = 128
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
        source, rasters = guides.sources, guides.raster_variance.shape[2]
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.nan_to_num(self.residual[which] / self.matrices[which, -1, -1], nan=1) + 1e-6
            ridge = share * RIDGE / self.count[which]
            prior, odds = ridge[:, None] * squares / guides.prior_sd**2, absent / (1 - absent)
            penalties = prior + IMPUTED_PENALTY * odds * self.imputation_squares[which]
            stacked, all_imputed = source < bool(guides.layers), odds[:, [guides.layers]]
            penalties[:, stacked] += ALL_IMPUTED_PENALTY * all_imputed * squares[:, stacked]
            for number in range(bool(guides.layers), bool(guides.layers) + rasters):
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

    def layer_weights(self, boxes: Integers, layer: int) -> Floats:
        """For each box, the weight of each layer's random field in the draws of ``layer``.

        Layers that share a gap get errors that correlate as their increments do, given the layers
        that are known there.
        """
        which, back = np.unique(self._square_of(boxes), return_inverse=True)
        stack = slice(self.guides.layers)
        absent, unit = self.absent_in_gaps[which, stack], np.eye(self.guides.layers)
        together = _correlations(self.matrices[which, stack, stack])
        seen = unit * ((1 - absent) ** 2 / (absent**2 + 1e-3))[:, None]
        errors = np.linalg.solve(unit + together @ seen, together)
        shared = np.sqrt(absent[:, None] * absent[..., None])
        return matrix_sqrt(_correlations(errors) * np.maximum(shared, unit))[back, layer]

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


def _correlations(covariances: NDArray[np.floating]) -> Floats:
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
