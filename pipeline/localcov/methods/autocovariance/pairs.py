"""Hall and Patil's kernel sums over pairs, without visiting all n² of them.

Few or sparse points are paired with their neighbours one by one. Rasters and dense points are
summed into cells, whose autocorrelation comes from the FFT. A point is never paired with itself.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, sparse

from localcov.methods.autocovariance.kernels.pair_sums import add_pairs
from localcov.methods.autocovariance.lags import Lags, Sites
from localcov.numerics.arrays import Floats

_MOST_CELLS = 1 << 23
# Work is counted in about nanoseconds. Below the first figure, the exact sums are always made.
_LITTLE_WORK, _MOST_WORK = 1e8, 2e9


class Sums(NamedTuple):
    """At each lag: the kernel-weighted count of pairs and means over them (0 without pairs).

    ``product`` is the mean of xᵢxⱼ and ``square`` that of (xᵢ² + xⱼ²)/2. Their last axis runs
    over the columns of the values. ``sampled`` is the share of the pairs that was used.
    """

    pairs: Floats
    distance: Floats
    product: Floats
    square: Floats
    sampled: float = 1.0

    @property
    def correlation(self) -> Floats:
        return self.product / np.maximum(self.square, 1e-12)


def _means(lags: Lags, pairs: Floats, sums: Floats) -> Sums:
    count, distance = np.moveaxis(lags.smooth(pairs), -1, 0)
    found = count > 1e-4
    share = np.divide(1, count, out=np.zeros(count.shape), where=found)
    means = lags.smooth(sums) * share[..., None, None]
    distance = np.where(found, distance * share * lags.steps[0], lags.distance)
    return Sums(count * found, distance, means[..., 0, :], means[..., 1, :])


class NearPairs:
    """Exact sums, from a sweep along strips as wide as the longest lag."""

    def __init__(self, sites: Sites, lags: Lags) -> None:
        self.lags = lags
        self.last = np.broadcast_to(lags.last, sites.ndim).copy()
        places = sites.places / lags.steps
        along, *others = np.argsort(-sites.extent / lags.steps)
        reach = float(self.last[along])
        key = places[:, along] - places[:, along].min()
        period = key.max() + 3 * reach
        if others:
            key += np.floor(places[:, others[0]] / self.last[others[0]]) * period
        self.order = np.argsort(key, kind="stable")
        self.places, key = places[self.order], key[self.order]
        each = np.arange(len(key))
        runs = [each, each + 1, np.searchsorted(key, key + reach)]
        runs += [each, *(np.searchsorted(key, key + period + side) for side in (-reach, reach))]
        self.runs = np.column_stack(runs)
        self.candidates = int(sum((runs[k + 1] - runs[k]).sum() for k in (1, 4)))

    def work(self, columns: int) -> float:
        corners = 2 ** (self.places.shape[1] - 1) if self.lags.directional else 1
        return self.candidates * (8 + columns) * corners

    def keep_share(self, share: float) -> None:
        """Pair only a random share of the points with their neighbours."""
        count = max(int(share * len(self.runs)), 1)
        kept = np.random.default_rng(0).choice(len(self.runs), count, replace=False)
        self.runs = self.runs[np.sort(kept)]

    def __call__(self, values: Floats) -> Sums:
        nodes = int(np.prod(self.lags.nodes))
        pairs, sums = np.zeros((nodes, 2)), np.zeros((nodes, 2, values.shape[1]))
        values, runs = np.ascontiguousarray(values[self.order]), self.runs.reshape(-1, 3)
        places = np.ascontiguousarray(self.places)
        add_pairs(places, values, runs, self.last, bool(self.lags.directional), pairs, sums)
        return _means(self.lags, pairs, sums)._replace(sampled=len(self.runs) / len(places))


class Cells:
    """Sums by FFT: exact on a lattice, and otherwise as if each point lay mid-cell."""

    def __init__(self, index: NDArray[np.intp], cell: Floats, lags: Lags) -> None:
        self.lags = lags
        spans = _spans(index, cell, lags)
        sizes = index.max(axis=1) + 1 + spans
        self.shape = tuple(fft.next_fast_len(int(size), real=True) for size in sizes)
        self.index = np.ravel_multi_index(tuple(index), self.shape)

        offsets = np.indices(tuple(2 * spans + 1)).reshape(len(spans), -1).T - spans
        offsets = offsets[len(offsets) // 2 :]  # Lag 0 first, then one of each opposite pair.
        self.offsets = np.ravel_multi_index(tuple(offsets.T), self.shape, mode="wrap")
        vectors = offsets @ cell.T / lags.steps
        self.sharing = _sharing(np.round(vectors, 9), lags)

        self.present = self._transform(np.ones(len(self.index)))
        count = np.rint(2 * self._correlate(np.abs(self.present) ** 2, len(self.index))) / 2
        self.pairs = self.sharing @ np.column_stack(
            [count, count * np.linalg.norm(vectors, axis=1)]
        )

    def _transform(self, weights: Floats) -> NDArray[np.complex128]:
        sums = np.bincount(self.index, weights, int(np.prod(self.shape)))
        return fft.rfftn(sums.reshape(self.shape))

    def _correlate(self, spectrum: Floats, with_itself: float) -> Floats:
        found = fft.irfftn(spectrum, self.shape).ravel()[self.offsets]
        found[0] = (found[0] - with_itself) / 2
        return found

    def __call__(self, values: Floats) -> Sums:
        sums = np.empty((len(self.pairs), 2, values.shape[1]))
        for column, x in enumerate(values.T):
            squares, spectrum = x * x, self._transform(x)
            power = spectrum.real**2 + spectrum.imag**2
            sums[:, 0, column] = self.sharing @ self._correlate(power, squares.sum())
            cross = (self._transform(squares) * self.present.conj()).real
            sums[:, 1, column] = self.sharing @ self._correlate(cross, squares.sum())
        return _means(self.lags, self.pairs, sums)


def _spans(index: NDArray[np.intp], cell: Floats, lags: Lags) -> NDArray[np.intp]:
    """How many cells along each axis the lags reach."""
    box = np.broadcast_to(lags.last * lags.steps, len(cell))
    return np.minimum(np.abs(np.linalg.inv(cell)) @ box + 1, index.max(axis=1)).astype(np.intp)


def _sharing(vectors: Floats, lags: Lags) -> sparse.csr_array:
    """The matrix that shares out ``vectors``, given in steps, between the nodes round them."""
    at = vectors + lags.last if lags.directional else np.linalg.norm(vectors, axis=1)[:, None]
    inside = np.flatnonzero(((at >= 0) & (at < np.array(lags.nodes) - 1)).all(axis=1))
    below = at[inside].astype(np.intp)
    part = at[inside] - below
    corners = np.array(list(itertools.product((0, 1), repeat=at.shape[1])))
    nodes = [np.ravel_multi_index(tuple((below + up).T), lags.nodes) for up in corners]
    shares = [np.where(up, part, 1 - part).prod(axis=1) for up in corners]
    entries = np.concatenate(shares), (np.concatenate(nodes), np.tile(inside, len(corners)))
    return sparse.csr_array(entries, shape=(int(np.prod(lags.nodes)), len(at)))


def pair_sums(sites: Sites, lags: Lags, columns: int = 1, effort: float = 1) -> NearPairs | Cells:
    """The quickest way to sum ``columns`` sets of values, as a function from them to `Sums`.

    Where neither way is quick, a random share of the pairs is used, in proportion to ``effort``.
    """
    cell = sites.cell_for(lags.bandwidth / 3)
    by_cells = np.inf
    if np.prod(np.abs(np.linalg.inv(cell)) @ sites.extent + 1) < 8 * _MOST_CELLS:
        index = sites.cells(cell)
        size = np.prod(index.max(axis=1) + 1.0 + _spans(index, cell, lags))
        if size <= max(_MOST_CELLS * effort, 4 * len(sites)):
            by_cells = 60 * size * (columns + 1)
        if by_cells < 400 * len(sites) and len(sites) > 50_000:  # Less than it takes to sort them.
            return Cells(index, cell, lags)
    neighbours = NearPairs(sites, lags)
    work = neighbours.work(columns)
    if work > _LITTLE_WORK and by_cells < work:
        return Cells(index, cell, lags)
    if work > (most := _MOST_WORK * effort * columns**0.25):
        neighbours.keep_share(most / work)
    return neighbours
