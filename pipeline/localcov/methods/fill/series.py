"""Kriging along a stack: predict a pixel from its own values in the other layers.

This serves deep in a gap, and on a date with no data. At a lag of t steps the variogram is

    γ(t) = c₀ + c₁ (1 - exp(-t / 4)) + c₂ t / 8 + c₃ sin²(π t / year),

with the last term only for dates that span over a year. The coefficients are fitted at the nodes of
a lattice, by non-negative least squares, to the mean squared differences between layers. So they
hold what a date does as a whole, as well as what each pixel does.

The numbers in the variogram and its fit are empirical, and which stack decided each is not on
record. docs/validation/fill.md stars the stacks that had no part.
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

#: A limit on memory: a block reads at most MAX_LAYERS, of which _LAYER_HALO on either side of those
#: that it fills.
MAX_LAYERS, _LAYER_HALO = 48, 8
_YEAR = 365.2425
#: Limits on time: the variogram is fitted at nodes this many pixels apart, to one pixel in
#: _SUBSAMPLE within that distance.
_NODE_SPACING, _SUBSAMPLE = 64, 8
#: Draws are made for this many pixels at a time, to bound the memory.
_BATCH = 1 << 15


@dataclass(frozen=True)
class Series:
    """The layers' positions along ``dim`` and, for dates, the length of a year, in median steps."""

    dim: Any
    positions: tuple[float, ...]
    year: float | None = None

    @classmethod
    def of(cls, source: xr.DataArray, dim: Any) -> "Series":
        """From dates or numbers, in any order. Other labels count as evenly spaced."""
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
        positions = (index - index[0]).total_seconds() / 86400 if dated else index
        positions = np.array(positions, float)
        if (np.diff(positions) <= 0).all():
            positions = -positions
        steps = np.diff(np.sort(positions))
        if not (np.isfinite(steps).all() and steps.any()):
            return even
        step = float(np.median(steps[steps > 0]))
        positions = (positions - positions.min()) / step
        return cls(dim, tuple(positions.tolist()), _YEAR / step if dated else None)

    @property
    def along(self) -> Along:
        """How the engine is to group the layers into blocks."""
        count = len(self.positions)
        groups = 1 if count <= MAX_LAYERS else -(-count // (MAX_LAYERS - 2 * _LAYER_HALO))
        return Along(self.dim, -(-count // groups), self.needs)

    def needs(self, wanted: range) -> range:
        """The layers that a block reads in order to fill those ``wanted``."""
        return range(
            max(wanted.start - _LAYER_HALO, 0), min(wanted.stop + _LAYER_HALO, len(self.positions))
        )


class Prediction(NamedTuple):
    """For a list of pixels: predictions, their variances, and a simulated error for each draw."""

    mean: Floats
    variance: Floats
    errors: Iterator[Floats]


class SeriesKriging:
    """Kriges along ``stack``, which starts at pixel ``origin`` of the whole raster.

    ``stack`` and ``absent`` are those of `guides.Guides`, whose first guides are the layers.
    """

    def __init__(
        self,
        stack: NDArray[np.float32],
        absent: NDArray[np.uint64],
        origin: Sequence[int],
        positions: Floats,
        year: float | None,
    ) -> None:
        self.stack, self.absent, self.origin, self.positions = (
            stack,
            absent,
            np.array(origin),
            positions,
        )
        self.year = year if year and year > 3 and np.ptp(positions) > 1.1 * year else None
        self._models: dict[tuple[int, int], Floats] = {}

    @cached_property
    def terms_by_pair(self) -> Floats:
        """The variogram's terms, for each pair of layers."""
        lags = np.abs(self.positions[:, None] - self.positions)
        terms = [1 - np.eye(len(lags)), -np.expm1(-lags / 4), lags / 8]
        if self.year:
            terms.append(np.sin(np.pi * lags / self.year) ** 2)
        return np.stack(terms, axis=-1)

    def _model(self, node: tuple[int, int]) -> Floats:
        """The variogram's coefficients at a node, which are fitted once."""
        if node not in self._models:
            box = (
                np.repeat(np.multiply(node, _NODE_SPACING) - self.origin, 2)
                + [-_NODE_SPACING, _NODE_SPACING] * 2
            )
            sums, counts = pair_squares(
                self.stack, self.absent, len(self.positions), box, _SUBSAMPLE
            )
            self._models[node] = self._fitted(sums, counts)
        return self._models[node]

    def _fitted(self, sums: Floats, counts: Floats) -> Floats:
        """Fit the coefficients to the result of `pair_squares`. Short lags count the most."""
        pairs = np.nonzero(counts)
        if not len(pairs[0]):
            return np.full(self.terms_by_pair.shape[-1], np.nan)
        semivariances, terms = sums[pairs] / counts[pairs] / 2, self.terms_by_pair[pairs]
        pair_weights = np.sqrt(counts[pairs] / (counts[pairs] + 50) / (pairs[0] - pairs[1]))
        unit = np.average(semivariances, weights=pair_weights**2) + 1e-300
        expected = np.ones(len(semivariances))
        # A weak ridge makes the answer unique where there are few pairs, and keeps a nugget.
        ridge = 0.3 * np.eye(terms.shape[1])
        for _ in range(3):
            weights = pair_weights / expected
            design = np.vstack([terms * weights[:, None], ridge])
            model = optimize.nnls(
                design, np.append(semivariances / unit * weights, ridge.sum(0) / 3)
            )[0]
            model[0] += 0.01 * model.sum()
            expected = terms @ model
        # The nearest known layers are what a prediction rests on, so they set the level.
        near = np.average(
            semivariances / unit / expected, weights=pair_weights**2 / (pairs[0] - pairs[1])
        )
        return model * unit * near * (1 + 4 / len(np.unique(pairs)))

    def _models_at(self, at: Integers) -> Floats:
        """The coefficients at the pixels ``at``: bilinear between the nodes that have a model."""
        node, offset = np.divmod(at + self.origin, _NODE_SPACING)
        first, size = node.min(axis=0), np.ptp(node, axis=0) + 2
        node, models = node - first, np.zeros((*size, self.terms_by_pair.shape[-1] + 1))
        for down, across in np.ndindex(2, 2):
            models[node[:, 0] + down, node[:, 1] + across, -1] = 1
        for i, j in np.argwhere(models[..., -1]):
            model = self._model((first[0] + i, first[1] + j))
            models[i, j] = np.append(model, 1) if np.isfinite(model).all() else 0
        shares = np.stack([_NODE_SPACING - offset - 0.5, offset + 0.5])
        found: Any = sum(
            models[node[:, 0] + i, node[:, 1] + j] * (shares[i, :, :1] * shares[j, :, 1:])
            for i, j in np.ndindex(2, 2)
        )
        with np.errstate(invalid="ignore"):
            return found[:, :-1] / found[:, -1:]

    def _candidates(self, layer: int) -> Integers:
        """Three rows of layers to krige from, best first: earlier, later, and same season."""
        count = len(self.positions)
        candidates = np.full((3, count), -1)
        candidates[0, :layer], candidates[1, : count - layer - 1] = (
            range(layer)[::-1],
            range(layer + 1, count),
        )
        if self.year:
            order = np.argsort(self.terms_by_pair[layer, :, -1], kind="stable")
            candidates[2, :-1] = order[order != layer]
        return candidates

    def predict(self, layer: int, at: Integers, seeds: Sequence[Sequence[int]]) -> Prediction:
        """Predict the pixels ``at`` (row, column) of a layer. NaN where no layer is known."""
        models, candidates = self._models_at(at), self._candidates(layer)
        found, used, weights = interpolate(
            self.stack, self.absent, layer, candidates, self.terms_by_pair, at, models
        )
        errors = (self._errors(layer, at, models, used, weights, seed) for seed in seeds)
        return Prediction(found[0], found[1], (error * np.sqrt(found[1]) for error in errors))

    def _errors(
        self, layer: int, at: Integers, models: Floats, used: Integers, weights: Floats, seed: Any
    ) -> Floats:
        """Errors of variance 1: those of kriging a simulated series.

        Its pattern in space is a random sum of the changes that the real series makes.
        """
        count, random = len(self.positions), np.random.default_rng(seed)
        roots = [
            matrix_sqrt(factor[0] + factor[:, :1] - factor)
            for factor in np.moveaxis(self.terms_by_pair, -1, 0)
        ]
        noise = random.standard_normal((len(roots), count, count))
        errors = np.zeros(len(at))
        for start in range(0, len(at), _BATCH):
            part = slice(start, start + _BATCH)
            contrast = np.zeros((len(at[part]), count))
            np.add.at(contrast, (np.arange(len(contrast))[:, None], used[part]), -weights[part])
            contrast[:, layer] += 1
            changes, variance = self._changes(at[part]), 1e-300
            for term, factor in enumerate(roots):
                mixed = contrast @ factor * np.sqrt(models[part, term, None])
                errors[part] += (mixed @ noise[term] * changes).sum(axis=1)
                variance = variance + (mixed**2).sum(axis=1)
            errors[part] /= np.sqrt(variance)
        return errors

    def _changes(self, at: Integers) -> Floats:
        """Each pixel's steps from one known layer to the next, as a vector of length 1."""
        layers = np.arange(len(self.positions))
        values = self.stack[at[:, 0], at[:, 1], : len(layers)].astype(float)
        known = self.absent[at[:, 0], at[:, 1], None] >> layers.astype(np.uint64) & 1 == 0
        last = np.maximum.accumulate(np.where(known, layers, known.argmax(axis=1)[:, None]), axis=1)
        changes = np.diff(np.take_along_axis(values, last, 1), prepend=np.nan)
        changes[:, 0] = ~changes[:, 1:].any(axis=1)
        return changes / np.linalg.norm(changes, axis=1, keepdims=True)


def matrix_sqrt(covariances: Floats) -> Floats:
    """The symmetric square root of each matrix."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2)
