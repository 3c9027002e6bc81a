"""The distinct places of a sample, and the choice of neighbours among them.

The constants of the search are empirical, and what they were chosen on is not on record.
"""

import copy
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from localcov.methods.krige.kernels import Neighbours
from localcov.numerics import Floats, Integers, Integers32
from localcov.numerics.whitening import earlier_neighbours
from localcov.points.places import Sample

#: The number of neighbours that are taken from each thinned subset of the sites.
_PER_THINNING = 10
#: Neighbours fade out from this share of the way from the nearest to the first that is left out.
_FADE_START = 0.5
#: The factor on the noise that fades them.
_FADE_NOISE = 0.3
_MOST_THINNINGS = 6
#: Rows at one place are weighed by their known variance plus this share of the usual one.
_ERROR_FLOOR = 0.1


class DataSites:
    """One entry for each distinct place, in a fixed random order.

    ``points`` are Cartesian, in units of ``spacing``. Values are standardised as
    ``(value - offset) / unit``, and ``scatter`` is their sum of squares about each site's mean.
    If ``exact``, those means are taken to be free of error. ``covariates`` are in units of
    ``steps``, their typical differences between neighbours, and have the ``sds``. Rows at one place
    that differ in a covariate are sites of their own. ``errors`` are the known sd of each row.
    """

    def __init__(self, sample: Sample, exact: bool = False, errors: Floats | float = 0.0) -> None:
        self.ground, self.exact = sample.ground, exact
        places, site = sample.sites()
        xy, values, covariates = places, sample.values[:, 0], sample.values[:, 1:]
        if covariates.size and not exact and len(xy) < len(site):
            kinds, site = np.unique(np.c_[site, covariates], axis=0, return_inverse=True)
            xy = places[kinds[:, 0].astype(int)]
        order = np.lexsort(self.ground.unwrap(xy).T)[np.random.default_rng(0).permutation(len(xy))]
        self.xy, site = xy[order], np.argsort(order)[site]
        self.origin, self.centre = self.ground.embed(self.xy[0]), self.ground.centre(xy)
        points = self.ground.embed(self.xy) - self.origin
        distinct = points if len(places) == len(xy) else np.unique(points, axis=0)
        distances = _tree(distinct).query(distinct[:2000], [min(4, len(distinct))])[0]
        self.spacing = float(np.median(distances)) or 1.0
        self.points = points / self.spacing

        self.offset = float(np.median(values))
        self.unit = float(np.abs(values - self.offset).mean()) or 1.0
        values, rows = (values - self.offset) / self.unit, np.bincount(site)
        squares = np.full(len(site), errors / self.unit) ** 2
        weights = 1 / (1 + squares / (_ERROR_FLOOR * np.median(squares) + 1e-12))
        #: For each row of the sample: its site, and its weight in that site's mean.
        self.of_rows, self.shares = site, weights / np.bincount(site, weights)[site]
        self.means: Floats = np.bincount(site, weights * values) / np.bincount(site, weights)
        #: The variance of each mean that known errors give, and that over the variogram's scale.
        self.known_variance = np.bincount(site, self.shares**2 * squares)
        self.known_noise: Floats = np.zeros(len(xy))
        scatter = np.bincount(site, (values - self.means[site]) ** 2)
        # Copies of a row are not further measurements, and known errors explain their own scatter.
        copies = (scatter < 1e-24) | exact | (self.known_variance > 0)
        self.counts, self.scatter = np.where(copies, 1.0, rows), np.where(copies, 0.0, scatter)

        at_sites = np.empty((len(xy), covariates.shape[1]))
        for k, column in enumerate(covariates.T):
            at_sites[:, k] = np.bincount(site, column) / rows
        self.steps = _steps(points, at_sites) if covariates.size else np.empty(0)
        self.covariates = at_sites / self.steps
        self.sds = np.maximum(at_sites.std(axis=0) / self.steps, 1e-9)

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Integers) -> Self:
        """Some of the sites, in the same units."""
        some = copy.copy(self)
        for name in ("xy", "points", "means", "counts", "scatter", "covariates", "known_noise"):
            setattr(some, name, getattr(self, name)[rows])
        return some

    def locate(self, xy: Floats) -> Floats:
        """Coordinates as `points` has them."""
        return (self.ground.embed(xy) - self.origin) / self.spacing


def _steps(points: Floats, covariates: Floats) -> Floats:
    """How much each covariate differs between neighbours; at least a twentieth of its sd."""
    near = _tree(points).query(points[:2000], range(1, min(9, len(points)) + 1))[1]
    steps = np.sqrt(np.mean((covariates[near] - covariates[near[:, :1]]) ** 2, axis=(0, 1)))
    steps = np.maximum(steps, covariates.std(axis=0) / 20)
    return np.where(steps > 0, steps, 1)


def _tree(points: Floats) -> KDTree:
    return KDTree(points, leafsize=16, balanced_tree=False)


def earlier_nearby(points: Floats, count: int) -> Integers32:
    """For each point, up to ``count`` earlier ones among its nearest, padded with -1."""
    return earlier_neighbours(points, count, count * 3 // 2 + 4, start=32, growth=1.5, index=_tree)


def _nearest(tree: KDTree, points: Floats, count: int) -> tuple[Integers, Floats]:
    """Up to ``count`` nearest, and the noise that fades each out."""
    count = min(count, tree.n)
    distances, found = tree.query(points, count + 1)  # The last is infinite if there are no more.
    # The noise grows without bound as another site is about to take this one's place. Its weight so
    # fades to 0, and maps have no seams where the neighbours change.
    beyond = distances - distances[:, :1]
    outward = beyond[:, :-1] / (beyond[:, -1:] + 1e-9)
    late = np.clip((outward - _FADE_START) / (1 - _FADE_START), 0, 1 - 1e-3)
    return found[:, :-1], _FADE_NOISE * late**4 / (1 - late) ** 2


class Search:
    """Finds the nearest sites, and a few more from ever thinner subsets of them."""

    def __init__(self, sites: DataSites, count: int) -> None:
        self.count = min(count, len(sites))
        self.tree = _tree(sites.points)
        self.thinned: list[tuple[Integers, KDTree]] = []
        #: How far each site is from all that come before it. The largest are well spread.
        self.isolation = np.full(len(sites), np.inf)
        if self.count == len(sites):
            return
        nearest = earlier_nearby(sites.points, 2)[1:, 0]
        gaps = np.linalg.norm(sites.points[1:] - sites.points[nearest], axis=1)
        self.isolation[1:] = np.where(nearest < 0, 0, gaps)
        # The nearest alone may all lie in one cluster or on one survey line. A thinned subset holds
        # the sites that have no earlier one within some distance, so it keeps those that are alone.
        widest = np.sort(self.isolation)[-min(_PER_THINNING, len(sites))]
        step = max(2.5, widest ** (1 / _MOST_THINNINGS))
        for radius in step ** np.arange(_MOST_THINNINGS):
            if radius <= widest:
                kept = np.flatnonzero(self.isolation >= radius)
                self.thinned.append((kept, _tree(sites.points[kept])))

    def __call__(self, points: Floats) -> Neighbours:
        parts = [_nearest(self.tree, points, self.count)]
        for kept, tree in self.thinned:
            found, fade_noise = _nearest(tree, points, _PER_THINNING)
            parts.append((kept[found], fade_noise))
        found, fade_noise = (np.hstack(arrays) for arrays in zip(*parts, strict=True))
        # A site that was found twice stays where it has the least noise.
        order = np.lexsort((fade_noise, found))
        ranked = np.take_along_axis(found, order, axis=1)
        ranked[:, 1:][ranked[:, 1:] == ranked[:, :-1]] = -1
        np.put_along_axis(found, order, ranked, axis=1)
        order = np.argsort(found < 0, axis=1, kind="stable")[:, : (found >= 0).sum(axis=1).max()]
        sites = np.take_along_axis(found, order, axis=1).astype(np.int32)
        return Neighbours(sites, np.take_along_axis(fade_noise, order, axis=1))
