"""Classes of texture, and how their evidence is smoothed into probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.segment.kernels import labels
from localcov.numerics.arrays import Booleans, Floats, Floats32, Integers

#: The weights of the smoothed evidence at the start, and in each sweep those of a cell's own
#: evidence and of its neighbours' probabilities.
_START, _OWN, _NEIGHBOURS = 4.0, 0.85, 6.0
#: Cells with less weight than this are too noisy to fit a class to.
_LEAST_WEIGHT = 0.6
#: Cells' worth of the pooled covariance in that of each class.
PRIOR = 300
#: The factor from scores to log-odds at which the probabilities of planted units hold.
SHARPNESS = 0.75
_LAST_RADIUS = 2.0
_NOTHING = np.empty((0, 0, 0, 0), np.float32)


@dataclass(frozen=True, eq=False)
class Windows:
    """Cells as ``features[window, feature, row, column]`` and ``weights[window, row, column]``."""

    features: Floats32
    weights: Floats32

    @cached_property
    def used(self) -> Booleans:
        """The cells that classes are fitted to."""
        return self.weights > _LEAST_WEIGHT

    @cached_property
    def rows(self) -> Floats32:
        """The features of each cell that is `used`."""
        return self.picked(self.features)

    def picked(self, planes: Floats32) -> Floats32:
        """A row of ``planes[window, plane, row, column]`` for each cell that is `used`."""
        return np.moveaxis(planes, 1, -1)[self.used]

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """One value for each cell that is `used`, laid out as the weights. The others get -1."""
        out = np.full(self.used.shape, -1, values.dtype)
        out[self.used] = values
        return out


class Moments(NamedTuple):
    """For each class, its number of cells and the sums of their features and of their products."""

    counts: Floats
    sums: Floats
    products: Floats

    @classmethod
    def of(cls, rows: Floats32, members: Integers) -> Moments:
        """``rows`` holds each cell's features, and ``members`` its class, or -1."""
        parts = [rows[members == k].astype(float) for k in range(members.max() + 1)]
        return cls(
            np.array([len(part) for part in parts], float),
            np.array([part.sum(axis=0) for part in parts]),
            np.array([part.T @ part for part in parts]),
        )

    @property
    def means(self) -> Floats:
        return self.sums / np.maximum(self.counts, 1)[:, None]

    @property
    def scatters(self) -> Floats:
        return self.products - self.sums[:, :, None] * self.means[:, None]

    @property
    def pooled(self) -> Floats:
        """The covariance within classes."""
        return self.scatters.sum(axis=0) / self.counts.sum()

    def covariances(self, pooled: Floats, prior: float) -> Floats:
        """Each class's covariance, as if it also had ``prior`` cells with the ``pooled`` one."""
        ridge = 1e-5 * np.eye(len(pooled))  # For features that never vary, as with equal bands.
        return (self.scatters + prior * pooled) / (self.counts + prior)[:, None, None] + ridge

    def classes(self, prior: float = PRIOR) -> Classes:
        return Classes(self.means, self.covariances(self.pooled, prior))


@dataclass(frozen=True, eq=False)
class Classes:
    """For each class, a multivariate t distribution of the features."""

    means: Floats
    covariances: Floats

    @cached_property
    def _terms(self) -> list[Floats32]:
        whiteners = np.tril(np.linalg.inv(np.linalg.cholesky(self.covariances)))
        centres = (whiteners @ self.means[:, :, None])[:, :, 0]
        constants = np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
        return [np.ascontiguousarray(t, np.float32) for t in (whiteners, centres, constants)]

    def evidence(self, cells: Windows, out: Floats32 | None = None, top: int = 0) -> Floats32:
        """The planes of `labels.weigh`."""
        features, weights = cells.features, cells.weights
        if out is None:
            out = np.empty((len(weights), len(self.means) + 2, *weights.shape[1:]), np.float32)
        whiteners, centres, constants = self._terms
        labels.weigh(features, weights, whiteners, centres, constants, top, out)
        return out


class Scores(NamedTuple):
    """What smoothing makes of the evidence."""

    #: ``[window, class, row, column]``: the log-odds, up to a factor.
    odds: Floats32
    #: The mean weight of the cells round each, and their mean misfit.
    support: Floats32
    misfit: Floats32

    def probabilities(self, sharpness: float) -> Floats32:
        """The scores are smoothed a last time, which removes specks of a cell or two."""
        out = np.empty_like(self.odds)
        labels.blur(self.odds, _taps(_LAST_RADIUS), sharpness, _NOTHING, out)
        labels.softmax(out, _NOTHING, out)
        return out


class Smoothing(NamedTuple):
    """Half-widths in cells, of the neighbourhood and of a cell's own evidence."""

    radius: float
    own: float = 2.3
    sweeps: int = 3

    @property
    def reach(self) -> int:
        """How many cells away evidence still bears on a probability."""
        return int(_LAST_RADIUS) + (self.sweeps + 1) * (len(_taps(max(self.radius, self.own))) // 2)

    def scores(self, evidence: Floats32) -> Scores:
        """Smooth the evidence, and then sharpen the borders by a fixed number of sweeps."""
        shape = (len(evidence), evidence.shape[1] - 2, *evidence.shape[2:])
        own, chances, odds = (np.empty(shape, np.float32) for _ in range(3))
        labels.blur(evidence, _taps(self.radius), _START, _NOTHING, odds)
        labels.blur(evidence, _taps(self.own), _OWN, _NOTHING, own)
        for _ in range(self.sweeps):
            labels.softmax(odds, evidence, chances)
            labels.blur(chances, _taps(self.radius), _NEIGHBOURS, own, odds)
        misfit, support = blurred(evidence[:, -2:], self.radius).swapaxes(0, 1)
        return Scores(odds, support, misfit / np.maximum(support, np.float32(1e-6)))


def blurred(planes: Floats32, radius: float) -> Floats32:
    """``planes[window, plane, row, column]``, each smoothed. Beyond its edge a plane is 0."""
    out = np.empty(planes.shape, np.float32)
    labels.blur(np.ascontiguousarray(planes), _taps(radius), 1.0, _NOTHING, out)
    return out


def _taps(radius: float) -> Floats32:
    """Epanechnikov's weights."""
    reach = int(np.ceil(radius)) - 1
    weights = 1 - (np.arange(-reach, reach + 1) / radius) ** 2
    return (weights / weights.sum()).astype(np.float32)
