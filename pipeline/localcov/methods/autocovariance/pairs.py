"""Hall and Patil's kernel sums over the pairs of some sites, at a set of lags.

Not all n² pairs are visited. Few or sparse points are paired with their neighbours one by one.
Rasters and dense points are summed into cells, whose autocorrelation comes from the FFT. A point is
never paired with itself.
"""

import itertools
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage, sparse

from localcov.errors import LocalcovError
from localcov.methods.autocovariance.kernels import sum_pairs
from localcov.numerics import Array, Complexes, Floats, Integers

# The usual and the largest number of lags from 0 outwards: by distance, and by number of axes.
# These and the next trade resolution against cost.
_RADIAL_LAGS = (128, 600)
_GRID_LAGS = {2: (40, 128), 3: (10, 24), 4: (4, 8)}
_PER_SCALE = 6  # Lags wanted before the correlation has halved.
_MOST_CELLS = 1 << 23
# Work is counted in about nanoseconds. Below the first figure, the exact sums are always made.
_LITTLE_WORK, _MOST_WORK = 1e8, 2e9


class Sites:
    """Places, one a row. If they lie on a grid, the columns of ``lattice`` are its steps."""

    def __init__(self, places: Floats, lattice: Floats | None = None) -> None:
        self.places, self.lattice, self.ndim = places, lattice, places.shape[1]
        self.extent = np.array([np.ptp(column) if len(column) else 0.0 for column in places.T])
        self.diameter = float(np.linalg.norm(self.extent))
        #: The lengths of the lattice's steps, or 0 without one.
        self.sides = np.zeros(1) if lattice is None else np.linalg.norm(lattice, axis=0)

    @classmethod
    def of(cls, places: Floats) -> Self:
        """Notice a grid along the axes, as of an even series or a raster written as a table."""
        if not len(places):
            return cls(places)
        places = places - places.min(axis=0)
        found = [_regular_step(column) for column in places.T]
        steps = np.array([step for step in found if step])
        if len(steps) < len(found) or np.prod(places.max(axis=0) / steps + 1) > 50 * len(places):
            return cls(places)
        return cls(np.rint(places / steps) * steps, np.diag(steps))

    def __len__(self) -> int:
        return len(self.places)

    def cell_for(self, size: float) -> Floats:
        """The steps of a grid with cells of up to ``size``, made of whole cells of the lattice."""
        if self.lattice is None:
            return size * np.eye(self.ndim)
        return self.lattice * np.maximum(np.floor(size / self.sides), 1)

    def cells(self, cell: Floats) -> Integers:
        """Each place's index on a grid with the steps ``cell``: one row for each axis."""
        index = np.linalg.inv(cell) @ self.places.T
        index -= index.min(axis=1, keepdims=True) - 1e-6
        return index.astype(np.intp)


def _regular_step(column: Floats) -> float | None:
    """The step of which all of ``column``, which starts at 0, are multiples."""
    gaps = np.diff(np.unique(column))
    gaps = gaps[gaps > 1e-9 * column.max()]
    if not len(gaps):
        return None
    usual = gaps[gaps < 1.05 * gaps.min()].mean()
    step = float(column.max() / np.rint(gaps / usual).sum())
    return step if np.abs(column / step - np.rint(column / step)).max() < 0.02 else None


class Lags:
    """Multiples of ``steps`` up to ``counts``: distances, or vectors of either sign.

    The kernel is a triangle whose half-width is ``window`` steps.
    """

    def __init__(self, steps: Floats, counts: Integers, window: int, directional: bool) -> None:
        self.steps, self.window, self.directional = steps, window, directional
        self.bandwidth, self.reach = float(window * steps.min()), float((counts * steps).max())
        #: The outermost node that pairs are shared out to, and the shape of the grid of nodes.
        self.last = counts + window
        self.nodes = tuple(int(n) for n in (1 + directional) * self.last + 1)
        #: The index of lag 0.
        self.origin = tuple(int(count) * directional for count in counts)
        ends = zip(steps, self.origin, counts, strict=True)
        self.axes = [step * np.arange(-before, count + 1) for step, before, count in ends]
        self.vectors = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        self.distance = np.linalg.norm(self.vectors, axis=-1)

    @classmethod
    def covering(
        cls,
        sites: Sites,
        reach: float,
        bandwidth: float,
        directional: bool,
        exact: bool = False,
        scale: float = np.inf,
    ) -> Self:
        """Lags up to ``reach``, close enough to follow a correlation that halves at ``scale``.

        Unless ``exact``, the bandwidth is rounded to suit them.
        """
        if directional and sites.ndim not in _GRID_LAGS:
            raise LocalcovError("directions need from 2 to 4 coordinates: leave out --directional")
        usual, most = _GRID_LAGS[sites.ndim] if directional else _RADIAL_LAGS
        usual = int(np.clip(_PER_SCALE * reach / scale, usual, most // 2))
        axes = sites.ndim if directional else 1
        spacing = _spacing(sites, directional)
        if spacing is not None and reach < spacing.max() * (1 - 1e-6):
            raise LocalcovError(
                f"max_lag {reach:g} is less than the data's spacing, {spacing.max():.4g}: "
                "it is a distance in the coordinates' unit"
            )
        if exact and (spacing is None or bandwidth > spacing.min()):
            window = max(int(bandwidth * usual / reach), 1)
            if spacing is not None:
                window = max(min(window, round(bandwidth / spacing.min())), 1)
            steps = np.full(axes, bandwidth / window)
        elif spacing is None:
            count = usual if directional else 100 * round(usual / 100 + 0.2)  # For round lags.
            steps, window = np.full(axes, reach / count), max(round(bandwidth * count / reach), 2)
        else:
            multiples = np.ceil(reach / ((most if exact else usual) * spacing) - 1e-6)
            steps = spacing * multiples
            window = max(round(bandwidth / steps.max()), 1 if multiples.min() == 1 else 2)
        counts = (reach / steps + 1e-6).astype(np.intp)
        if counts.max() > most or (exact and bandwidth > reach):
            raise LocalcovError(
                f"bandwidth {bandwidth:g} does not suit lags up to {reach:.4g}: give one from "
                f"{reach / most:.3g} to {reach:.3g}, or change --max-lag"
            )
        return cls(steps, counts, min(window, int(counts.min())), directional)

    def smooth(self, sums: Array) -> Floats:
        """From sums at the nodes (first axis), of each pair once, to kernel sums at the lags."""
        sums = sums.reshape(*self.nodes, *sums.shape[1:])
        axes = tuple(range(len(self.nodes)))
        if self.directional:
            sums = sums + np.flip(sums, axes)
        # Sharing a pair linearly between nodes loses nothing, as the kernel is linear between them.
        triangle = 1 - np.abs(np.arange(1 - self.window, self.window)) / self.window
        for axis in axes:
            sums = ndimage.correlate1d(sums, triangle, axis, mode="constant")
        return sums[(slice(self.window * self.directional, -self.window),) * len(axes)]


def _spacing(sites: Sites, directional: bool) -> Floats | None:
    """The least useful step of each axis of the lags."""
    if sites.lattice is None:
        return None
    if not directional:
        return sites.sides.min(keepdims=True)
    steps, longest = np.abs(sites.lattice), np.full(sites.ndim, sites.sides.max())
    return steps.max(axis=1) if np.allclose(steps.max(axis=0), sites.sides, atol=0) else longest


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
        self.lags, self.last = lags, np.broadcast_to(lags.last, sites.ndim).copy()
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
        #: For each point, the rows of `sum_pairs` for its own strip and for the next.
        self.runs = np.column_stack(runs)
        self.candidates = int(sum((runs[k + 1] - runs[k]).sum() for k in (1, 4)))

    def __call__(self, values: Floats) -> Sums:
        values, runs = np.ascontiguousarray(values[self.order]), self.runs.reshape(-1, 3)
        places, nodes = np.ascontiguousarray(self.places), int(np.prod(self.lags.nodes))
        pairs, sums = sum_pairs(places, values, runs, self.last, bool(self.lags.directional), nodes)
        return _means(self.lags, pairs, sums)._replace(sampled=len(self.runs) / len(places))


class Cells:
    """Sums by FFT: exact on a lattice, and otherwise as if each point lay mid-cell."""

    def __init__(self, index: Integers, cell: Floats, lags: Lags) -> None:
        self.lags, spans = lags, _spans(index, cell, lags)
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
        distances = count * np.linalg.norm(vectors, axis=1)
        self.pairs = self.sharing @ np.column_stack([count, distances])

    def _transform(self, weights: Floats) -> Complexes:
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


def _spans(index: Integers, cell: Floats, lags: Lags) -> Integers:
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
    """The quickest way to sum ``columns`` sets of values, as a function from them to `Sums`."""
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
    corners = 2 ** (sites.ndim - 1) if lags.directional else 1
    work = neighbours.candidates * (8 + columns) * corners
    if work > _LITTLE_WORK and by_cells < work:
        return Cells(index, cell, lags)
    # Where neither way is quick, a random share of the pairs is used, in proportion to `effort`.
    if work > (most := _MOST_WORK * effort * columns**0.25):
        count = max(int(most / work * len(sites)), 1)
        kept = np.random.default_rng(0).choice(len(sites), count, replace=False)
        neighbours.runs = neighbours.runs[np.sort(kept)]
    return neighbours
