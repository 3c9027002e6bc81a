"""Classes of texture: their evidence, its smoothing, and the search for them without examples."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from scipy.cluster.vq import kmeans2, vq

from localcov.methods.segment import kernels
from localcov.numerics import Array, Booleans, Floats, Floats32, Integers
from localcov.numerics.simd import padded

#: The weights of the smoothed evidence at the start, and in each sweep those of a cell's own
#: evidence and of its neighbours' probabilities.
_START, _OWN, _NEIGHBOURS = 4.0, 0.85, 6.0
#: Cells with less weight than this are too noisy to fit a class to.
_LEAST_WEIGHT = 0.6
#: Cells' worth of the pooled covariance in that of each class.
_PRIOR = 300
#: The factor from scores to log-odds at which the probabilities of planted units hold.
SHARPNESS = 0.75
_LAST_RADIUS = 2.0
_NOTHING = np.empty((0, 0, 0, 0), np.float32)

_STARTS = 3
#: K-means makes this many times the classes that are wanted, from up to ``_CLUSTERED`` cells.
_SURPLUS, _CLUSTERED = 3, 2000
#: The log-likelihood that it is worth to remove one cell's contact with another class.
_BORDER = 3.0
#: Two classes are one texture if merging loses less than this for each contact. Halves of one
#: planted field lose up to 5, and the units of mosaics and of real DEMs 10 or more.
_DISTINCT = 6.0
#: Less than `_PRIOR`, since these cells are larger and the classes small.
_SEARCH_PRIOR = 60


@dataclass(frozen=True, eq=False)
class Windows:
    """Cells as ``features[window, feature, row, column]`` and ``weights[window, row, column]``."""

    features: Floats32
    #: From 0 in gaps and beside flat ground, to 1 where a cell has its usual number of increments.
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

    def spread(self, values: Array) -> Array:
        """One value for each cell that is `used`, laid out as the weights. The others get -1."""
        out = np.full(self.used.shape, -1, values.dtype)
        out[self.used] = values
        return out


class _Moments(NamedTuple):
    """For each class, its number of cells and the sums of their features and of their products."""

    counts: Floats
    sums: Floats
    products: Floats

    @classmethod
    def of(cls, rows: Floats32, members: Integers) -> Self:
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


class Classes:
    """For each class, a multivariate t distribution of the features."""

    def __init__(self, means: Floats, covariances: Floats) -> None:
        self.means, self.covariances = means, covariances
        whiteners = np.tril(np.linalg.inv(np.linalg.cholesky(covariances)))
        centres = (whiteners @ means[:, :, None])[:, :, 0]
        constants = np.log(np.diagonal(whiteners, axis1=1, axis2=2)).sum(axis=1)
        self._terms = tuple(t.astype(np.float32, "C") for t in (whiteners, centres, constants))

    @classmethod
    def of(cls, windows: Windows, members: Integers, prior: float = _PRIOR) -> Self:
        """``members`` holds the class of each cell that is used, or -1."""
        moments = _Moments.of(windows.rows, members)
        return cls(moments.means, moments.covariances(moments.pooled, prior))

    def evidence(self, cells: Windows, out: Floats32 | None = None, top: int = 0) -> Floats32:
        """The planes of `kernels.weigh`."""
        features, weights = cells.features, cells.weights
        if out is None:
            out = np.empty((len(weights), len(self.means) + 2, *weights.shape[1:]), np.float32)
        kernels.weigh(features, weights, self._terms, top, out)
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
        out = _blurred(self.odds, _LAST_RADIUS, sharpness)
        kernels.softmax(out, _NOTHING, out)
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
        kernels.blur(evidence, _taps(self.radius), _START, _NOTHING, odds)
        kernels.blur(evidence, _taps(self.own), _OWN, _NOTHING, own)
        for _ in range(self.sweeps):
            kernels.softmax(odds, evidence, chances)
            kernels.blur(chances, _taps(self.radius), _NEIGHBOURS, own, odds)
        misfit, support = _blurred(evidence[:, -2:], self.radius).swapaxes(0, 1)
        return Scores(odds, support, misfit / np.maximum(support, np.float32(1e-6)))


def _blurred(planes: Floats32, radius: float, gain: float = 1.0) -> Floats32:
    """``planes[window, plane, row, column]``, each smoothed. Beyond its edge a plane is 0."""
    out = np.empty(planes.shape, np.float32)
    kernels.blur(np.ascontiguousarray(planes), _taps(radius), gain, _NOTHING, out)
    return out


def _taps(radius: float) -> Floats32:
    """Epanechnikov's weights."""
    reach = int(np.ceil(radius)) - 1
    weights = 1 - (np.arange(-reach, reach + 1) / radius) ** 2
    return (weights / weights.sum()).astype(np.float32)


def coherent_axes(cells: Windows, radius: float) -> tuple[Floats, Floats]:
    """The combinations of features that best outlast smoothing, and the smoothed features.

    These are the maximum autocorrelation factors, best first. Each varies by 1 from cell to cell.
    The smoothed features have a row for each cell that is used.
    """
    weights = cells.weights[:, None]
    sums, totals = (cells.picked(_blurred(p, radius)) for p in (cells.features * weights, weights))
    smooth = (sums / totals).astype(float)
    rough = cells.rows - smooth
    within = rough.T @ rough / len(rough) + 1e-5 * np.eye(rough.shape[1])
    return scipy.linalg.eigh(np.cov(smooth.T, ddof=0), within)[1].T[::-1], smooth


def search(windows: Windows, count: int, radius: float) -> Integers:
    """For each cell that is used, one of up to ``count`` classes, or -1."""
    cells, smoothing = _halved(windows), Smoothing(radius / 2, 1.3, 1)  # Larger cells save time.
    if len(cells.rows) < _SURPLUS * count:
        return np.zeros(len(windows.rows), np.int64)
    axes, smooth = coherent_axes(cells, smoothing.radius)
    points, random = smooth @ axes.T, np.random.default_rng(0)
    found = []
    # K-means makes too many, which EM refines, and which are then merged. Merging finds units that
    # EM alone does not: it joins the rough and the gentle parts of one unit, which lie interlaced,
    # before two units that only look alike.
    for _ in range(_STARTS):
        some = points[random.choice(len(points), min(len(points), _CLUSTERED), replace=False)]
        with warnings.catch_warnings(action="ignore"):  # That a cluster is empty.
            centres = kmeans2(some, _SURPLUS * count, 6, minit="points", seed=random)[0]
        members = vq(points, centres, check_finite=False)[0]
        members = refined(cells, members, smoothing, _SEARCH_PRIOR)
        found.append(_merged(cells, members, count, smoothing.radius))
    members = cells.spread(max(found, key=lambda pair: pair[0])[1])
    rows, columns = (np.arange(size) // 2 for size in windows.used.shape[1:])
    return members[:, rows][:, :, columns][windows.used]


def refined(
    windows: Windows, members: Integers, smoothing: Smoothing, prior: float = _PRIOR
) -> Integers:
    """Two rounds of EM: fit the classes to their members, and find those members again."""
    for _ in range(2):
        classes = Classes.of(windows, _renumbered(members), prior)
        members = windows.picked(smoothing.scores(classes.evidence(windows)).odds).argmax(axis=1)
    return _renumbered(members)


def _renumbered(members: Integers) -> Integers:
    """Without the numbers of classes that have no member."""
    present = np.bincount(members + 1)[1:] > 0
    return np.append(present.cumsum() - 1, -1)[members]


def _halved(windows: Windows) -> Windows:
    """The means over 2 × 2 cells."""
    weights = windows.weights[:, None]
    rows, columns = weights.shape[2], weights.shape[3] // 2
    padding = (0, 0), (0, 0), (0, rows % 2), (0, 2 * (padded(columns) - columns))
    planes = np.pad(np.concatenate([windows.features * weights, weights], 1), padding)
    planes = planes[:, :, ::2] + planes[:, :, 1::2]
    planes = planes[..., ::2] + planes[..., 1::2]
    return Windows(planes[:, :-1] / np.maximum(planes[:, -1:], 1e-6), planes[:, -1] / 4)


def _merged(cells: Windows, members: Integers, count: int, radius: float) -> tuple[float, Integers]:
    """Merge pairs until at most ``count`` distinct classes are left. Return their score too."""
    moments = _Moments.of(cells.rows, members)
    (size, features), pooled = moments.sums.shape, moments.pooled
    owners = np.arange(size)
    planes = (cells.spread(members)[:, None] == owners[:, None, None]).astype(np.float32)
    near = _blurred(planes, radius).reshape(len(planes), size, -1)
    contacts = (planes.reshape(near.shape) @ near.swapaxes(1, 2)).sum(axis=0, dtype=float)

    def costs(of: _Moments) -> Floats:
        return of.counts / 2 * np.linalg.slogdet(of.covariances(pooled, _SEARCH_PRIOR))[1]

    while len(left := np.unique(owners)) > 1:
        a, b = left[np.array(np.triu_indices(len(left), 1))]
        own = costs(moments)
        losses = costs(_Moments(*(part[a] + part[b] for part in moments))) - own[a] - own[b]
        if len(left) > count:
            pair = np.argmin(losses - _BORDER * contacts[a, b])
        else:  # A class's parameters alone would gain about one each.
            margins = losses - features * (features + 3) / 2 - _DISTINCT * contacts[a, b]
            if margins[pair := np.argmin(margins)] > 0:
                break
        owners[owners == b[pair]] = a[pair]
        for part in (*moments, contacts, contacts.T):
            part[a[pair]] += part[b[pair]]
    score = (_BORDER / 2 * np.diag(contacts) - costs(moments))[left].sum()
    return score, _renumbered(owners[members])
