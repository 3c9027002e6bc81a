"""Fit the local covariance: one Matérn model for all, then corrections from coarse to fine.

A variogram is a shape (nugget, range, smoothness, anisotropy) times a scale. `vecchia` finds one
shape, and smooth corrections then let the shape and the scale vary from place to place.

A correction has a value at each of some anchors, and is blended between them. That value is one
penalised step of Fisher scoring,

    Σ w_i score_i / (Σ w_i information_i + penalty),

where w_i is the anchor's weight at site i. Several penalties, and no correction at all, are
averaged by their leave-one-out likelihood. So a correction fades out smoothly as the data become
few.

The constants are empirical. docs/validation/krige.md says that one weight of the fit was chosen
with the Meuse and rainfall data in view. Beyond that and the comments here, their data are not on
record.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from localcov.methods.krige import kernels
from localcov.methods.krige.kernels import NU, NUGGET, RANGE, SHEAR, STRETCH
from localcov.methods.krige.sites import DataSites
from localcov.methods.krige.vecchia import Innovations, Vecchia, bounds, fit_shape, weigh_covariates
from localcov.numerics import Floats, Integers
from localcov.points.batches import map_shared
from localcov.points.places import split

#: The number of anchors that are blended at one place.
_NEAREST_ANCHORS = 8
#: An anchor's weight is halved at this many times the distance to its eighth nearest anchor.
_FADE = 2.0
_FEWEST_ANCHORS = 5
#: A limit on time: the global shape, of six numbers, is fitted to at most this many sites.
_GLOBAL_SITES = 4000
# Sites for each anchor at the finest scale, and the factor between scales.
_SCALE_LADDER, _SHAPE_LADDER = (3, 3), (8, 3)
#: The parameters that vary from place to place, each with the least of its penalties.
_LOCAL = {NUGGET: 0.5, STRETCH: 2.0, SHEAR: 2.0, NU: 2.0, RANGE: 0.5}
#: The same for a covariate's coefficient. It was chosen with `vecchia`'s priors for covariates.
_DRIFT_PENALTY = 3
#: Each covariate raises the variance by this over the number of sites. It was chosen for 95%
#: coverage on the Meuse metals.
_PER_COVARIATE = 10
#: A correction that is nowhere larger than this is left out.
_NEGLIGIBLE = 0.02
#: Corrections of the shape are fitted under Student's law: its degrees of freedom, and its squared
#: scale when the errors are in fact normal with variance 1.
_TAILS, _WIDTH = 6.0, 0.8
#: Those of the scale are judged under this one, at its best width, so no single error decides.
_SCALE_TAILS, _SCALE_WIDTHS = 8.0, (0.5, 0.7, 1.0)
_PENALTIES = 0.5 * 3.0 ** np.arange(6)  # Those that are averaged for the scale.
_LEVELS = 24  # The number of anchors along the predicted value.
_LARGEST_SQUARE = 25.0  # An error of over 5 sd counts as one of 5 sd.
_MOST_SITES = 20_000  # In one region. This and the next two are engineering limits.
_HALO = 0.1  # Sites that a region borrows from round it, as a share of its own.
_FAR_SITES = 200  # Sites from everywhere, which tell a region about long distances.


class _Anchors:
    """The places that hold a correction, and how far from each it counts."""

    def __init__(self, points: Floats) -> None:
        self.tree = KDTree(points)
        furthest = self.tree.query(points, [min(_NEAREST_ANCHORS + 1, len(points))])[0][:, 0]
        self.radii = np.maximum(_FADE * furthest, 1e-30)


class _Blend:
    """For each place, its anchors and their weights, which sum to 1, or less far from them all."""

    def __init__(self, anchors: _Anchors, points: Floats) -> None:
        self.anchors, self.size = anchors, anchors.tree.n
        distances, nearest = anchors.tree.query(points, min(_NEAREST_ANCHORS + 1, self.size))
        inner, self.nearest = distances[:, :-1], np.ascontiguousarray(nearest[:, :-1])
        # A weight has fallen to zero by the time that its anchor gives way to another.
        self.weights = (1 - (inner / np.maximum(distances[:, -1:], 1e-300)) ** 2) ** 2 + 1e-12
        self.weights /= self.weights.sum(axis=1, keepdims=True)
        self.weights /= 1 + np.square(np.square(inner / anchors.radii[self.nearest]))

    def to_anchors(self, values: Floats) -> Floats:
        weighted = (self.weights * values[:, None]).ravel()
        return np.bincount(self.nearest.ravel(), weighted, self.size).astype(float)

    def to_places(self, at_anchors: Floats) -> Floats:
        return np.einsum("ij,ij...->i...", self.weights, at_anchors[self.nearest])

    def shrunk(
        self, scores: Floats, information: Floats, penalties: Floats, gain: Callable | None = None
    ) -> tuple[Floats, Floats]:
        """The correction at the anchors, and at each place as the other places give it.

        ``gain`` says what each row of corrections at the places adds to the log likelihood. By
        default that is taken to second order.
        """
        total, total_information, held_out = kernels.held_out_ratios(
            self.nearest, self.weights, self.size, (scores, information), penalties
        )
        gains = gain(held_out) if gain else held_out @ scores - held_out**2 @ information / 2
        shares = special.softmax([0.0, *(gains - np.log(len(penalties)))])[1:]
        return shares @ (total / (total_information + penalties[:, None])), shares @ held_out


def ladder(points: Floats, finest: float, step: float) -> list[_Blend]:
    """A blend at each scale, from coarse to fine. ``points`` are in random order.

    The finest has an anchor for every ``finest`` points, and each coarser one ``step`` times fewer.
    """
    blends: list[_Blend] = []
    size = len(points) / finest
    while size >= _FEWEST_ANCHORS:
        blends.insert(0, _Blend(_Anchors(points[-int(size) :]), points))
        size /= step
    return blends


def _fit_scale(errors: Innovations, blends: list[_Blend]) -> tuple[float, list, Floats]:
    """The scale as a number and its corrections, and its leave-one-out value at each site."""
    squares, counts = errors.squares, errors.counts
    base = max(squares.sum() / counts.sum(), 1e-200)
    # Errors often grow with the value itself, so the first correction is by the prediction.
    levels = _Anchors(np.quantile(errors.mean, np.linspace(0, 1, _LEVELS))[:, None])
    scales, corrections = np.full(len(squares), base), []
    for blend in [_Blend(levels, errors.mean[:, None]), *blends]:
        ratios = np.minimum(squares / scales, counts * _LARGEST_SQUARE)
        common = max(ratios.sum() / counts.sum(), 1e-6)
        ratios /= common
        gain = partial(_scale_gains, ratios, counts)
        values, held_out = blend.shrunk(ratios - counts, counts, _PENALTIES, gain)
        base, scales = base * common, scales * common * (1 + held_out)
        corrections.append((blend.anchors, values))
    return base, corrections, scales


def _scale_gains(ratios: Floats, counts: Floats, corrections: Floats) -> Floats:
    """What each row of corrections adds to the log likelihood, at the width that suits it best."""
    factors = 1 + np.vstack([np.zeros(len(ratios)), corrections])
    scaled = ratios / (_SCALE_TAILS * factors)
    costs = [
        counts.sum() * np.log(width) + np.log(1 + scaled / width) @ (_SCALE_TAILS + counts)
        for width in _SCALE_WIDTHS
    ]
    cost = np.log(factors) @ counts + np.min(costs, axis=0)
    return (cost[0] - cost[1:]) / 2


def _correct_shape(errors: Innovations, scales: Floats, blend: _Blend) -> tuple[Floats, Floats]:
    """One scoring step for each parameter in turn: at the anchors, and held out at each site."""
    residuals, design = errors.linearised(_WIDTH * scales, _TAILS)
    by_scale = design[-1]
    scale_information = blend.to_anchors((by_scale**2).sum(axis=0)) + 1e-9
    width = len(design) - 1
    values, held_out = np.zeros((blend.size, width)), np.zeros((len(scales), width))
    # A coefficient's penalty counts in sites, since its unit is that of the values.
    columns = range(width)[kernels.COEFFICIENTS]
    drifts = {k: _DRIFT_PENALTY * np.mean(design[k, 0] ** 2) + 1e-9 for k in columns}
    for which, least in (drifts | _LOCAL).items():
        # What a change of the local scale would do as well is left to the scale.
        overlap = blend.to_anchors((design[which] * by_scale).sum(axis=0)) / scale_information
        column = design[which] - blend.to_places(overlap) * by_scale
        scores, information = (column * residuals).sum(axis=0), (column**2).sum(axis=0)
        penalties = least * 3.0 ** np.arange(5)
        values[:, which], held_out[:, which] = blend.shrunk(scores, information, penalties)
        residuals -= column * held_out[:, which]
    return values, held_out


class _Region:
    """A variogram at every place, which has weight in a box and up to ``margin`` beyond.

    It is fitted to the sites ``rows`` in that box, their neighbours, and a few from everywhere.
    """

    def __init__(self, rows: Integers, sites: DataSites) -> None:
        points, wanted = sites.points, int(len(rows) * (1 + _HALO))
        self.low, self.high = points[rows].min(axis=0), points[rows].max(axis=0)
        self.margin = np.inf
        if wanted < len(sites):
            reach = max(_HALO * float(np.linalg.norm(self.high - self.low)), 1e-6)
            while len(near := _in_box(points, self.low - reach, self.high + reach)) < wanted:
                reach *= 3
            distances = self.distance(points[near])
            nearest = np.argpartition(distances, wanted - 1)[:wanted]
            self.margin = max(distances[nearest].max(), 1.0)
            sites = sites.take(np.unique(np.r_[:_FAR_SITES, rows, near[nearest]]))
        self._fit(sites)

    def _fit(self, sites: DataSites) -> None:
        """Fit the shape and the scale in turn, first for all sites and then ever more locally."""
        vecchia, points, count = Vecchia.of(sites), sites.points[1:], len(sites) - 1
        blends = ladder(points, *_SCALE_LADDER)
        some = np.linspace(0, count - 1, min(count, _GLOBAL_SITES)).round().astype(int)
        shared = fit_shape(vecchia.take(some[::3] if len(some) > 3000 else some), np.ones(1))
        scales = _fit_scale(Innovations(vecchia, shared), blends)[2]
        # The second time, the places of large errors dominate less. They keep some of their weight,
        # because a shape that suits only the calm places overshoots in theirs.
        subset, weights = vecchia.take(some), np.sqrt(scales[some])
        shared, self.coefficient_errors = fit_shape(subset, weights, shared), np.empty(0)
        if sites.covariates.size:
            shared, self.coefficient_errors = weigh_covariates(subset, weights, shared)
        self.shared, self.limits = shared, bounds(sites)
        #: For each scale, the anchors and the shape's correction there.
        self.corrections: list[tuple[_Anchors, Floats]] = []
        shapes, errors = shared, Innovations(vecchia, shared)
        self.base, self.scale_corrections, scales = _fit_scale(errors, blends)
        for blend in ladder(points, *_SHAPE_LADDER):
            values, held_out = _correct_shape(errors, scales, blend)
            if np.abs(values).max() > _NEGLIGIBLE:
                self.corrections.append((blend.anchors, values))
                shapes = np.clip(shapes + held_out, *self.limits)
                errors = Innovations(vecchia, shapes)
                self.base, self.scale_corrections, scales = _fit_scale(errors, blends)
        self.base *= np.minimum(errors.error**2 / (errors.variance * scales), 16).mean()
        # This allows for the parameters' own error, which matters with few sites.
        self.base *= 1 + (4 + _PER_COVARIATE * len(sites.steps)) / count

    def distance(self, points: Floats) -> Floats:
        return np.linalg.norm(points - np.clip(points, self.low, self.high), axis=-1)

    def scales(self, points: Floats, mean: Floats) -> Floats:
        (levels, values), *by_place = self.scale_corrections
        level = np.clip(mean[:, None], levels.tree.mins, levels.tree.maxes)
        scales = self.base * (1 + _Blend(levels, level).to_places(values))
        for anchors, values in by_place:
            scales *= 1 + _Blend(anchors, points).to_places(values)
        return scales

    def shapes(self, points: Floats) -> Floats:
        shapes = np.tile(self.shared, (len(points), 1))
        for anchors, values in self.corrections:
            shapes = np.clip(shapes + _Blend(anchors, points).to_places(values), *self.limits)
        return shapes


def _in_box(points: Floats, low: Floats, high: Floats) -> Integers:
    inside = np.flatnonzero((points[:, 0] >= low[0]) & (points[:, 0] <= high[0]))
    return inside[((points[inside] >= low) & (points[inside] <= high)).all(axis=1)]


class Regions:
    """The covariance of all sites, fitted region by region and blended where regions meet."""

    def __init__(self, sites: DataSites, as_tasks: bool) -> None:
        # Regions make the time grow in proportion to the number of sites.
        parts = split(sites.points, _MOST_SITES)
        if as_tasks:
            self.regions = map_shared(_Region, parts, sites)
        else:
            self.regions = tuple(_Region(rows, sites) for rows in parts)

    def shapes(self, points: Floats) -> Floats:
        shapes = np.zeros((len(points), len(self.regions[0].shared)))
        for model, rows, weights in self._weighted_models(points):
            shapes[rows] += weights[:, None] * model.shapes(points[rows])
        return shapes

    def scales(self, points: Floats, mean: Floats) -> Floats:
        """The scale at each point. Regions are blended in the logarithm, as their shapes are."""
        scales = np.zeros(len(points))
        for model, rows, weights in self._weighted_models(points):
            scale = model.scales(points[rows], mean[rows])
            scales[rows] += weights * np.log(np.maximum(scale, 1e-300))
        return np.exp(scales)

    def _weighted_models(self, points: Floats) -> Iterator[tuple[_Region, Integers, Floats]]:
        """Each model that bears on some of the points, which those are, and its weights there."""
        distances = np.array([region.distance(points) for region in self.regions])
        margins = np.array([[region.margin] for region in self.regions])
        weights = (1 - np.minimum((distances - distances.min(axis=0)) / margins, 1) ** 2) ** 2
        weights /= weights.sum(axis=0)
        for region, row in zip(self.regions, weights, strict=True):
            if len(rows := np.flatnonzero(row)):
                yield region, rows, row[rows]
