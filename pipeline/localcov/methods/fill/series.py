"""What a pixel's other dates say by themselves, for where its own date has nothing near.

The variogram along the stack is a nugget, a term that levels off, a straight line and, for dates,
a yearly wave. It is fitted place by place to the differences between whole layers, so it holds what
a date does as a whole, as well as what each pixel does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import optimize

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.methods.fill.kernels.series import interpolate, pair_squares
from localcov.numerics.arrays import Floats, Integers
from localcov.rasters.estimator import Along

#: A block reads at most so many layers: its own, and this many on either side.
MOST, _BESIDE = 48, 8
_YEAR = 365.2425
#: The variogram is fitted once every so many pixels, to one pixel in so many within that distance.
_NODES, _EVERY = 64, 8
_BATCH = 1 << 15


@dataclass(frozen=True)
class Series:
    """Where the layers lie along their dimension, in usual steps, and how many make a year."""

    dim: Any
    places: tuple[float, ...]
    year: float | None = None

    @classmethod
    def of(cls, source: xr.DataArray, dim: Any) -> "Series":
        """Dates count as they are. Other labels, and dates out of order, count as evenly spaced."""
        dims = [name for name in source.dims if name not in Grid.of(source).dims]
        if dim not in dims:
            has = f"it has {', '.join(map(str, dims))}" if dims else "it is one layer: use --guide"
            raise LocalcovError(f"the raster has no layers along {dim!r}; {has}")
        index, even = source.indexes.get(dim), cls(dim, tuple(map(float, range(source.sizes[dim]))))
        if index is None or len(index) < 2:
            return even
        dated = index.dtype.kind in "Mm" or isinstance(index, xr.CFTimeIndex)
        if not (dated or index.dtype.kind in "iuf"):
            return even
        places = (index - index[0]).total_seconds() / 86400 if dated else index
        places = np.array(places, float)
        steps = np.diff(places) * np.sign(places[-1] - places[0])
        if not ((steps >= 0).all() and steps.any()):
            return even
        step = float(np.median(steps[steps > 0]))
        places = np.abs(places - places[0]) / step
        return cls(dim, tuple(places.tolist()), _YEAR / step if dated else None)

    @property
    def along(self) -> Along:
        count = len(self.places)
        groups = 1 if count <= MOST else -(-count // (MOST - 2 * _BESIDE))
        return Along(self.dim, -(-count // groups), self.needs)

    def needs(self, wanted: range) -> range:
        return range(max(wanted.start - _BESIDE, 0), min(wanted.stop + _BESIDE, len(self.places)))


class Guess(NamedTuple):
    mean: Floats
    variance: Floats
    errors: Iterator[Floats]


class Interpolation:
    """Along the first layers of ``stack``, which starts at pixel ``origin`` of the whole raster."""

    def __init__(
        self,
        stack: NDArray[np.float32],
        absent: NDArray[np.uint64],
        origin: Sequence[int],
        places: Floats,
        year: float | None,
    ) -> None:
        self.stack, self.absent, self.origin, self.places = stack, absent, np.array(origin), places
        self.year = year if year and year > 3 and np.ptp(places) > 1.1 * year else None
        self._models: dict[tuple[int, int], Floats] = {}

    @cached_property
    def shapes(self) -> Floats:
        """The variogram's terms, for each pair of layers."""
        apart = np.abs(self.places[:, None] - self.places)
        terms = [1 - np.eye(len(apart)), -np.expm1(-apart / 4), apart / 8]
        if self.year:
            terms.append(np.sin(np.pi * apart / self.year) ** 2)
        return np.stack(terms, axis=-1)

    def _model(self, node: tuple[int, int]) -> Floats:
        if node not in self._models:
            box = np.repeat(np.multiply(node, _NODES) - self.origin, 2) + [-_NODES, _NODES] * 2
            sums, counts = pair_squares(self.stack, self.absent, len(self.places), box, _EVERY)
            self._models[node] = self._fitted(sums, counts)
        return self._models[node]

    def _fitted(self, sums: Floats, counts: Floats) -> Floats:
        """The terms' coefficients. Neighbours along the stack count the most."""
        pairs = np.nonzero(counts)
        if not len(pairs[0]):
            return np.full(self.shapes.shape[-1], np.nan)
        halves, terms = sums[pairs] / counts[pairs] / 2, self.shapes[pairs]
        worth = np.sqrt(counts[pairs] / (counts[pairs] + 50) / (pairs[0] - pairs[1]))
        unit = np.average(halves, weights=worth**2) + 1e-300
        expected = np.ones(len(halves))
        # A faint pull makes the answer unique where there are few pairs, and keeps a nugget.
        pull = 0.3 * np.eye(terms.shape[1])
        for _ in range(3):
            weights = worth / expected
            left = np.vstack([terms * weights[:, None], pull])
            model = optimize.nnls(left, np.append(halves / unit * weights, pull.sum(0) / 3))[0]
            model[0] += 0.01 * model.sum()
            expected = terms @ model
        # The nearest known layers are what a prediction rests on, so they set the level.
        near = np.average(halves / unit / expected, weights=worth**2 / (pairs[0] - pairs[1]))
        return model * unit * near * (1 + 4 / len(np.unique(pairs)))

    def _models_at(self, at: Integers) -> Floats:
        """Between the nodes, of those that have a model."""
        node, offset = np.divmod(at + self.origin, _NODES)
        first, size = node.min(axis=0), np.ptp(node, axis=0) + 2
        node, models = node - first, np.zeros((*size, self.shapes.shape[-1] + 1))
        for down, across in np.ndindex(2, 2):
            models[node[:, 0] + down, node[:, 1] + across, -1] = 1
        for i, j in np.argwhere(models[..., -1]):
            model = self._model((first[0] + i, first[1] + j))
            models[i, j] = np.append(model, 1) if np.isfinite(model).all() else 0
        shares = np.stack([_NODES - offset - 0.5, offset + 0.5])
        found: Any = sum(
            models[node[:, 0] + i, node[:, 1] + j] * (shares[i, :, :1] * shares[j, :, 1:])
            for i, j in np.ndindex(2, 2)
        )
        with np.errstate(invalid="ignore"):
            return found[:, :-1] / found[:, -1:]

    def _lists(self, layer: int) -> Integers:
        """The layers before, those after, and those at the same time of other years."""
        count = len(self.places)
        lists = np.full((3, count), -1)
        lists[0, :layer], lists[1, : count - layer - 1] = (
            range(layer)[::-1],
            range(layer + 1, count),
        )
        if self.year:
            order = np.argsort(self.shapes[layer, :, -1], kind="stable")
            lists[2, :-1] = order[order != layer]
        return lists

    def guess(self, layer: int, at: Integers, seeds: Sequence[Sequence[int]]) -> Guess:
        """At some pixels (row, column) of a layer. NaN where no other layer is known."""
        models, lists = self._models_at(at), self._lists(layer)
        found, used, weights = interpolate(
            self.stack, self.absent, layer, lists, self.shapes, at, models
        )
        errors = (self._errors(layer, at, models, used, weights, seed) for seed in seeds)
        return Guess(found[0], found[1], (error * np.sqrt(found[1]) for error in errors))

    def _errors(
        self, layer: int, at: Integers, models: Floats, used: Integers, weights: Floats, seed: Any
    ) -> Floats:
        """Errors of variance 1: those of kriging a simulated series.

        Its pattern in space is a random sum of the changes that the real series makes.
        """
        count, random = len(self.places), np.random.default_rng(seed)
        roots = [root(own[0] + own[:, :1] - own) for own in np.moveaxis(self.shapes, -1, 0)]
        noise = random.standard_normal((len(roots), count, count))
        errors = np.zeros(len(at))
        for start in range(0, len(at), _BATCH):
            part = slice(start, start + _BATCH)
            contrast = np.zeros((len(at[part]), count))
            np.add.at(contrast, (np.arange(len(contrast))[:, None], used[part]), -weights[part])
            contrast[:, layer] += 1
            changes, variance = self._changes(at[part]), 1e-300
            for term, own in enumerate(roots):
                mixed = contrast @ own * np.sqrt(models[part, term, None])
                errors[part] += (mixed @ noise[term] * changes).sum(axis=1)
                variance = variance + (mixed**2).sum(axis=1)
            errors[part] /= np.sqrt(variance)
        return errors

    def _changes(self, at: Integers) -> Floats:
        """Each pixel's steps from one known layer to the next, as a vector of length 1."""
        layers = np.arange(len(self.places))
        values = self.stack[at[:, 0], at[:, 1], : len(layers)].astype(float)
        known = self.absent[at[:, 0], at[:, 1], None] >> layers.astype(np.uint64) & 1 == 0
        last = np.maximum.accumulate(np.where(known, layers, known.argmax(axis=1)[:, None]), axis=1)
        changes = np.diff(np.take_along_axis(values, last, 1), prepend=np.nan)
        changes[:, 0] = ~changes[:, 1:].any(axis=1)
        return changes / np.linalg.norm(changes, axis=1, keepdims=True)


def root(covariances: Floats) -> Floats:
    """The symmetric square root of each matrix."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2)
