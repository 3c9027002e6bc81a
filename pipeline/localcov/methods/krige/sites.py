"""The distinct places of a sample, and the choice of neighbours among them.

The constants of the search are empirical, and what they were chosen on is not on record.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from localcov.numerics.arrays import Floats, Integers
from localcov.points.ground import Ground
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
#: A limit on memory: this many sites are searched for at a time.
_BLOCK = 20_000


class Neighbours(NamedTuple):
    """One row of sites for each target, nearest first and ending in -1 for none.

    ``fade_noise`` is extra noise for each site, as a multiple of its variogram from the target.
    """

    sites: NDArray[np.int32]
    fade_noise: Floats

    def take(self, rows: Integers | slice) -> Neighbours:
        return Neighbours(self.sites[rows], self.fade_noise[rows])


@dataclass(frozen=True)
class DataSites:
    """One entry for each distinct place, in a fixed random order.

    ``points`` are Cartesian, in units of ``spacing``. Values are standardised as
    ``(value - offset) / unit``, and ``scatter`` is their sum of squares about each site's mean.
    If ``exact``, those means are taken to be free of error. ``covariates`` are in units of
    ``steps``, their typical differences between neighbours, and have the ``sds``. Rows at one place
    that differ in a covariate are sites of their own.
    """

    ground: Ground
    xy: Floats
    points: Floats
    means: Floats
    counts: Floats
    scatter: Floats
    covariates: Floats
    steps: Floats
    sds: Floats
    origin: Floats
    spacing: float
    offset: float
    unit: float
    exact: bool
    #: For each row of the sample: its site, and its weight in that site's mean.
    of_rows: Integers
    shares: Floats
    #: The variance of each mean that known errors give, and the same over the variogram's scale.
    known_variance: Floats
    known_noise: Floats

    @classmethod
    def of(cls, sample: Sample, exact: bool = False, errors: Floats | None = None) -> DataSites:
        """``errors`` are the known sd of each row."""
        ground = sample.ground
        xy, site = sample.sites()
        places, values, covariates = xy, sample.values[:, 0], sample.values[:, 1:]
        if covariates.size and not exact and len(xy) < len(site):
            kinds, site = np.unique(
                np.column_stack([site, covariates]), axis=0, return_inverse=True
            )
            xy = places[kinds[:, 0].astype(int)]
        offset = float(np.median(values))
        unit = float(np.abs(values - offset).mean()) or 1.0
        values = (values - offset) / unit
        counts = np.bincount(site).astype(float)
        squares = np.zeros(len(site)) if errors is None else (errors / unit) ** 2
        weights = 1 / (1 + squares / (_ERROR_FLOOR * np.median(squares) + 1e-12))
        shares = weights / np.bincount(site, weights)[site]
        means = np.bincount(site, weights * values) / np.bincount(site, weights)
        known = np.bincount(site, shares**2 * squares)
        scatter = np.bincount(site, (values - means[site]) ** 2).astype(float)
        # Copies of a row are not further measurements, and known errors explain their own scatter.
        copies = (scatter < 1e-24) | exact | (known > 0)
        counts[copies], scatter[copies] = 1, 0
        order = np.lexsort(ground.unwrap(xy).T)[np.random.default_rng(0).permutation(len(xy))]
        xy = xy[order]
        origin = ground.embed(xy[0])
        points = ground.embed(xy) - origin
        spacing = _spacing(points if len(places) == len(xy) else np.unique(points, axis=0))
        at_sites, rows = np.empty((len(xy), covariates.shape[1])), np.bincount(site)
        for k, column in enumerate(covariates.T):
            at_sites[:, k] = (np.bincount(site, column) / rows)[order]
        steps = _steps(points, at_sites)
        sds = np.maximum(at_sites.std(axis=0) / steps, 1e-9)
        per_site = means[order], counts[order], scatter[order], at_sites / steps, steps, sds
        units = origin, spacing, offset, unit
        pooled: tuple[Any, ...] = np.argsort(order)[site], shares, known[order], np.zeros(len(xy))
        return cls(ground, xy, points / spacing, *per_site, *units, exact, *pooled)

    @cached_property
    def pooling(self) -> sparse.csr_array:
        """The matrix from the values of the sample's rows to the sites' means."""
        return sparse.csr_array((self.shares, (self.of_rows, np.arange(len(self.shares)))))

    def __len__(self) -> int:
        return len(self.xy)

    def take(self, rows: Integers) -> DataSites:
        """Some of the sites, in the same units."""
        names = ("xy", "points", "means", "counts", "scatter", "covariates", "known_noise")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def locate(self, xy: Floats) -> Floats:
        """Coordinates as `points` has them."""
        return (self.ground.embed(xy) - self.origin) / self.spacing

    def earlier(self, rows: Integers, count: int) -> Neighbours:
        """For each of the sorted ``rows``, about ``count`` nearest sites that come before it."""
        found = _earlier_nearby(self.points, rows, count)
        # The first site of a dense patch may have only later ones round it.
        for at in np.flatnonzero(found[:, 0] < 0):
            distances = np.linalg.norm(self.points[: rows[at]] - self.points[rows[at]], axis=1)
            found[at, : rows[at]] = np.argsort(distances)[:count]
        return Neighbours(found, np.empty((len(rows), 0)))


def _earlier_nearby(points: Floats, rows: Integers, count: int) -> NDArray[np.int32]:
    """Up to ``count`` earlier points among the nearest of each row, padded with -1."""
    found = np.full((len(rows), count), -1, np.int32)
    for part, tree in _growing_trees(points, rows):
        asked = min(count * 3 // 2 + 4, tree.n)
        near = tree.query(points[rows[part]], list(range(1, asked + 1)))[1]
        near[near >= rows[part, None]] = -1
        near = np.take_along_axis(near, _present_first(near), axis=1)[:, :count]
        found[part, : near.shape[1]] = near
    return found


def _spacing(points: Floats) -> float:
    """A typical distance between neighbours."""
    distances = _tree(points).query(points[:2000], [min(4, len(points))])[0]
    return float(np.median(distances)) or 1.0


def _steps(points: Floats, covariates: Floats) -> Floats:
    """How much each covariate differs between neighbours; at least a twentieth of its sd."""
    if not covariates.size:
        return np.empty(0)
    near = _tree(points).query(points[:2000], list(range(1, min(9, len(points)) + 1)))[1]
    steps = np.sqrt(np.mean((covariates[near] - covariates[near[:, :1]]) ** 2, axis=(0, 1)))
    steps = np.maximum(steps, covariates.std(axis=0) / 20)
    return np.where(steps > 0, steps, 1)


def _tree(points: Floats) -> KDTree:
    return KDTree(points, leafsize=16, balanced_tree=False)


def _growing_trees(points: Floats, rows: Integers) -> Iterator[tuple[slice, KDTree]]:
    """Runs of the sorted ``rows``, each with a tree of the points up to a little past it."""
    start, end = 0, 32
    while start < len(rows):
        stop = int(np.searchsorted(rows, end))
        if stop > start:
            tree = _tree(points[:end])
            for first in range(start, stop, _BLOCK):
                yield slice(first, min(first + _BLOCK, stop)), tree
        start, end = stop, end * 3 // 2


def _present_first(sites: NDArray[np.integer]) -> Integers:
    """The order that moves every -1 to the end of its row."""
    return np.argsort(sites < 0, axis=1, kind="stable")


def _nearest(tree: KDTree, points: Floats, count: int) -> tuple[Integers, Floats]:
    """Up to ``count`` nearest, and the noise that fades each out."""
    count = min(count, tree.n)
    distances, found = tree.query(points, count + 1)  # The last is infinite if there are no more.
    beyond = distances - distances[:, :1]
    outward = beyond[:, :-1] / (beyond[:, -1:] + 1e-9)
    late = np.clip((outward - _FADE_START) / (1 - _FADE_START), 0, 1 - 1e-3)
    return found[:, :-1], _FADE_NOISE * late**4 / (1 - late) ** 2


class Search:
    """Finds the nearest sites, and a few more from ever thinner subsets of them.

    The nearest alone may all lie in one cluster or on one survey line. A thinned subset holds the
    sites that have no earlier one within some distance, so it keeps those that stand alone.

    A site is given noise that grows without bound as another is about to take its place. Its weight
    so fades to 0, and maps have no seams where the neighbours change.
    """

    def __init__(self, sites: DataSites, count: int) -> None:
        self.count = min(count, len(sites))
        self.tree = _tree(sites.points)
        self.thinned: list[tuple[Integers, KDTree]] = []
        #: How far each site is from all that come before it. The largest are well spread.
        self.isolation = np.full(len(sites), np.inf)
        if self.count == len(sites):
            return
        rows = np.arange(1, len(sites))
        nearest = _earlier_nearby(sites.points, rows, 2)[:, 0]
        isolation = np.linalg.norm(sites.points[1:] - sites.points[nearest], axis=1)
        isolation = self.isolation = np.append(np.inf, np.where(nearest < 0, 0, isolation))
        widest = np.sort(isolation)[-min(_PER_THINNING, len(isolation))]
        step = max(2.5, widest ** (1 / _MOST_THINNINGS))
        for radius in 1.0 * step ** np.arange(_MOST_THINNINGS):
            if radius <= widest:
                kept = np.flatnonzero(isolation >= radius)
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
        order = _present_first(found)[:, : (found >= 0).sum(axis=1).max()]
        sites = np.take_along_axis(found, order, axis=1).astype(np.int32)
        return Neighbours(sites, np.take_along_axis(fade_noise, order, axis=1))
