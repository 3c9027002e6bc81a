"""How much of a layer its guides account for, place by place.

A layer is the sum of its guides, each times a slope, and a rest that is kriged. The slopes come
from increments, so that offsets, tilts and seasons drop out. Each patch of gap has its own.

The constants were chosen on MODIS NDVI, sea temperatures, Landsat's bands over Olinda, two DEMs of
Mount Rainier and a made series of fields. tests/benchmarks/bench_evidence.py scores other scenes.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.fill.kernels import regression
from localcov.methods.fill.kernels.neighbours import distance_to
from localcov.methods.fill.kernels.regression import SIDE
from localcov.methods.fill.octaves import ELLIPSES
from localcov.methods.fill.series import root
from localcov.numerics.arrays import Booleans, Floats, Floats32, Integers

#: The slopes at a pixel depend on others up to this far away.
MARGIN = 128
#: Order, lag and weight of the increments. Second ones are nearly independent even on smooth
#: ground, so a useless guide is soon found out. First ones get more out of a noisy stack.
INCREMENTS = ((2, 1, 1.0), (2, 3, 1.0), (2, 9, 0.7))
STACKED = ((1, 1, 1.0), (1, 3, 1.0), (1, 9, 0.7))
#: With more guides than this, the increments of a well-known square are thinned out.
_MANY = 12
#: In squares: weights fall to a quarter at the first, and to 0 this far beyond the nearest data.
WIDTH, RADIUS = 4.0, 3.0
#: The ridge for a guide of worth 1, in increments' worth of the rest. In a stack it is never less
#: than the second, as a share of the rest: what holds round a gap need not hold in it.
RIDGE, FLOOR = 300.0, 0.1
#: Where data are few, this share of the slope goes to the nearest layers.
NEIGHBOURLY = 0.3
#: How hard it counts against a layer that it is a guess where it is needed, and that all are.
ABSENCE, ALL_ABSENT = 0.05, 1.0
#: The sd of a patch's factor on its slopes, and more variance for guides that explain little.
LEEWAY, SPURIOUS = 0.1, 0.05
#: How many increments it takes to pay for one slope.
COST = 4.0
#: The variance is raised by this share if the extremes were taken out of the layer.
ALLOWANCE = 0.25
#: Wide features are few, so a stack explains them less well in a gap than round it. Their variance
#: is raised by the ratio of the whole to the rest, to this power, from this octave on.
OVERFIT, WIDE = 0.3, 3
#: The factor on what a guess at an absent layer is expected to miss, and how much of that the
#: rest's variogram is taken to hold already, where the layer is absent from known pixels.
GUESS, UNSEEN = 2.0, 0.2


class Guides(NamedTuple):
    """The guides of one layer, along the last axis of arrays on its lattice.

    They are the ``layers`` of its stack and their common part, if it has one, and the other
    rasters. Then come three rounds of what is derived from those last, and any other means.
    """

    values: Floats32
    #: Bit ``g`` is set where guide ``g`` is a guess.
    absent: NDArray[np.uint64]
    #: The variance of each other raster, where it was itself filled.
    doubt: Floats32
    #: The variance of the rest is taken to be in proportion to this, within a patch.
    restless: Floats32
    layers: int
    #: How large each one's slope is expected to be. 0 leaves it out.
    worth: Floats
    #: How the layers share the slope where data are few.
    usual: Floats
    #: How much of the common part the layers' guesses hold.
    carried: float
    #: Whether the extremes were taken out of the layer.
    tamed: bool = False

    @property
    def sources(self) -> Integers:
        """What each guide is made from. The stack, if there is one, is 0, and rasters come next."""
        found, count = np.zeros(len(self.worth), int), bool(self.layers) + self.doubt.shape[2]
        found[self.layers : self.layers + 4 * count] = np.tile(np.arange(count), 4)
        return found

    @classmethod
    def none(cls) -> "Guides":
        empty, plane = np.zeros((0, 0, 0), np.float32), np.zeros((0, 0), np.float32)
        return cls(empty, plane.astype(np.uint64), empty, plane, 0, np.zeros(0), np.zeros(0), 0.0)


class Slopes(NamedTuple):
    """For each of some patches."""

    slopes: Floats
    #: What each guide's absence from a pixel adds to its variance, as a share. Last is the share
    #: that there is in any case.
    shares: Floats
    #: The variance of a factor on all its slopes, which the patch's own neighbours then narrow.
    leeway: Floats
    #: What to add to the variogram's log coefficients, which rest on a whole square's slopes.
    excess: Floats

    @classmethod
    def none(cls, count: int) -> "Slopes":
        return cls(
            np.zeros((count, 0)), np.zeros((count, 0)), np.zeros(count), np.zeros((count, 1))
        )


class Regression:
    """``values`` on their ``guides``, for the ``gaps``. The sides are multiples of `SIDE`."""

    def __init__(self, values: Floats, gaps: Booleans, guides: Guides, reach: int) -> None:
        self.gaps, self.guides = gaps, guides
        size, known = len(guides.worth), values == values
        has_data, has_gaps = _squares(known), _squares(gaps)
        near = distance_to(has_gaps, int(RADIUS) + 1) < RADIUS
        #: The squares that have a regression, and the number of each.
        self.at = np.ascontiguousarray(np.argwhere(near))
        self.number = _numbered(near)
        radii = RADIUS + distance_to(has_data, reach // SIDE + 2)[near].astype(float)

        def pooled(sums: Floats, where: Booleans, radii: Floats) -> Floats:
            return regression.pool(sums, _numbered(where), self.at, radii, WIDTH)

        def absences(chosen: Booleans, where: Booleans) -> Floats:
            boxes = np.argwhere(where).repeat(2, axis=1) * SIDE + [0, SIDE - 1] * 2
            return regression.absences(guides.absent, chosen, np.ascontiguousarray(boxes), size)

        counts = absences(known, has_data)
        every = 1 << np.searchsorted([0.3, 0.7], counts[:, -1] / SIDE**2 * (size > _MANY))
        sources = np.ascontiguousarray(np.column_stack([np.argwhere(has_data), every]))
        sums = regression.products(
            values, guides.values, np.array(STACKED if guides.carried else INCREMENTS), sources
        )
        sums = pooled(sums, has_data, radii)
        self.count = np.maximum(sums[:, -1], 1e-9)
        self.matrices = sums[:, :-1].reshape(-1, size + 1, size + 1).copy()
        self.has_data = has_data[near]
        #: How often each guide is absent from the known pixels, and from the gaps.
        self.unseen = _shares(pooled(counts, has_data, radii))
        self.absent = _shares(pooled(absences(gaps, has_gaps), has_gaps, radii * 0 + RADIUS))
        self._variances()
        everywhere = np.arange(len(self.at))
        self.left = self.matrices[:, -1, -1] / 3
        self.left = self._solve(everywhere, self.absent)[:, -1]
        self.fitted = self._solve(everywhere, self.absent)

    def _variances(self) -> None:
        """Each guide's sum of squared increments, and that of what a guess at it misses."""
        guides = self.guides
        self.squares = np.einsum("nii->ni", self.matrices)[:, :-1]
        self.missed = np.zeros_like(self.squares)
        if guides.layers:
            stack, common = slice(guides.layers), guides.layers
            shared = self.squares[:, common, None]
            both, carried = self.matrices[:, stack, common], guides.carried
            own = np.abs(self.squares[:, stack] - 2 * carried * both + carried**2 * shared)
            self.missed[:, stack] = own / np.maximum(1 - self.unseen[:, stack], 0.2)

    def _solve(self, which: Integers, absent: Floats, bearable: float = 0.5) -> Floats:
        """``bearable`` is the share of the gaps from which another raster may be missing."""
        guides, squares = self.guides, self.squares[which]
        source, rasters = guides.sources, guides.doubt.shape[2]
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.nan_to_num(self.left[which] / self.matrices[which, -1, -1], nan=1) + 1e-6
            ridge = share * (RIDGE / self.count[which] + FLOOR * guides.carried)
            prior, odds = ridge[:, None] * squares / guides.worth**2, absent / (1 - absent)
            penalties = prior + ABSENCE * odds * self.missed[which]
            stacked = source < bool(guides.layers)
            penalties[:, stacked] += ALL_ABSENT * odds[:, [guides.layers]] * squares[:, stacked]
            for number in range(bool(guides.layers), bool(guides.layers) + rasters):
                g = guides.layers + number
                lacking = (absent[:, g] > bearable) | (self.unseen[which, g] > 0.5)
                penalties[np.ix_(lacking, source == number)] = np.inf
            penalties[~(penalties < 30 * squares + 2 * prior)] = np.inf
            usual = guides.usual * (1 - absent) * (penalties < np.inf)
            usual *= NEIGHBOURLY / (usual.sum(axis=1, keepdims=True) + 0.05)
            usual[:, guides.layers] = guides.carried - usual.sum(axis=1)
            pulls = np.where(penalties < np.inf, prior * usual, 0)
        return regression.ridge(self.matrices, which, penalties, pulls)

    def increments(self, values: Floats, stencils: Integers) -> Floats:
        """The cells of the rest's increments."""
        slopes = np.ascontiguousarray(self.fitted[self.has_data, :-1])
        squares = np.ascontiguousarray(self.at[self.has_data])
        return regression.rest_increments(values, self.guides.values, squares, slopes, stencils)

    def _square_of(self, boxes: Integers) -> Integers:
        return self.number[tuple((boxes[:, [0, 2]] + boxes[:, [1, 3]]).T // (2 * SIDE))]

    def mixes(self, boxes: Integers, layer: int) -> Floats:
        """For each box, how much of each layer's noise the draws of ``layer`` take.

        Layers that share a gap err together as their increments do, given those that are there.
        """
        which, back = np.unique(self._square_of(boxes), return_inverse=True)
        stack = slice(self.guides.layers)
        absent, unit = self.absent[which, stack], np.eye(self.guides.layers)
        together = _correlations(self.matrices[which, stack, stack])
        seen = unit * ((1 - absent) ** 2 / (absent**2 + 1e-3))[:, None]
        errors = np.linalg.solve(unit + together @ seen, together)
        shared = np.sqrt(absent[:, None] * absent[..., None])
        return root(_correlations(errors) * np.maximum(shared, unit))[back, layer]

    def of(self, boxes: Integers) -> Slopes:
        """The slopes for the gaps in each box: top, bottom, left, right."""
        guides = self.guides
        which = self._square_of(boxes)
        absent = _shares(regression.absences(guides.absent, self.gaps, boxes, len(guides.worth)))
        solved = self._solve(which, absent, 0)
        slopes, left = np.ascontiguousarray(solved[:, :-1]), solved[:, -1] + 1e-300
        shares = np.ones_like(solved)
        shares[:, :-1] = GUESS * slopes**2 * self.missed[which] / left[:, None]
        if guides.layers and guides.carried:
            explained = np.maximum(self.matrices[which, -1, -1] / left - 1, 0)
            shares[:, guides.layers] = GUESS * explained
        shares /= 1 + UNSEEN * (shares[:, :-1] * self.unseen[which]).sum(axis=1, keepdims=True)
        used, count = (slopes != 0).sum(axis=1), self.count[which]
        shares *= (1 + ALLOWANCE * guides.tamed + COST * used / (count + RIDGE))[:, None]
        leeway = LEEWAY**2 + SPURIOUS * left / np.maximum(
            self.matrices[which, -1, -1] - left, left / 50
        )
        excess = np.log(left / (self.fitted[which, -1] + 1e-300))[:, None].repeat(ELLIPSES, axis=1)
        explained = np.clip(self.matrices[which, -1, -1] / left, 1, 30)
        excess[:, WIDE:] += OVERFIT * guides.carried * np.log(explained)[:, None]
        return Slopes(slopes, shares, leeway, excess)


def _correlations(covariances: NDArray[np.floating]) -> Floats:
    sizes = np.sqrt(np.abs(np.einsum("nii->ni", covariances))) + 1e-150
    unit = np.eye(covariances.shape[1])
    return covariances / sizes[:, None] / sizes[..., None] * (1 - unit) * 0.9999 + unit


def _squares(flags: Booleans) -> Booleans:
    return np.asarray(flags.reshape(len(flags) // SIDE, SIDE, -1, SIDE).any(axis=(1, 3)))


def _numbered(flags: Booleans) -> Integers:
    return np.where(flags, np.cumsum(flags).reshape(flags.shape) - 1, -1)


def _shares(counts: Floats) -> Floats:
    return np.minimum(counts[:, :-1] / np.maximum(counts[:, -1:], 1e-300), 1)
