"""Classes with no examples: too many from k-means, refined by EM and merged to the number asked.

Merging finds units that EM alone does not. It joins the rough and the gentle parts of one unit,
which lie interlaced, before it joins two units that only look alike.
"""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from localcov.methods.segment.classes import Moments, Smoothing, Windows, blurred
from localcov.methods.segment.sample import coherent_axes
from localcov.methods.segment.texture import whole_vectors
from localcov.numerics.arrays import Floats, Integers

_STARTS = 3
#: K-means makes this many times the classes that are wanted, from up to ``_CLUSTERED`` cells.
_SURPLUS, _CLUSTERED = 3, 2000
#: The log-likelihood that it is worth to remove one cell's contact with another class.
_BORDER = 3.0
#: Two classes are one texture if merging loses less than this for each contact. Halves of one
#: planted field lose up to 5, and the units of mosaics and of real DEMs 10 or more.
_DISTINCT = 6.0
#: Less than `classes.PRIOR`, since these cells are larger and the classes small.
_PRIOR = 60


def search(windows: Windows, count: int, radius: float) -> Integers:
    """For each cell that is used, one of up to ``count`` classes, or -1.

    The search runs on cells of twice the side, to save time.
    """
    cells, smoothing = _halved(windows), Smoothing(radius / 2, 1.3, 1)
    if len(cells.rows) < _SURPLUS * count:
        return np.zeros(len(windows.rows), np.int64)
    axes, smooth = coherent_axes(cells, smoothing.radius)
    points, random = smooth @ axes.T, np.random.default_rng(0)
    found = []
    for _ in range(_STARTS):
        some = points[random.choice(len(points), min(len(points), _CLUSTERED), replace=False)]
        with warnings.catch_warnings(action="ignore"):  # That a cluster is empty.
            centres = kmeans2(some, _SURPLUS * count, 6, minit="points", seed=random)[0]
        members = vq(points, centres, check_finite=False)[0]
        members = refined(cells, members, smoothing, 2, _PRIOR)
        found.append(_merged(cells, members, count, smoothing.radius))
    members = cells.spread(max(found, key=lambda pair: pair[0])[1])
    rows, columns = (np.arange(size) // 2 for size in windows.used.shape[1:])
    return members[:, rows][:, :, columns][windows.used]


def refined(
    windows: Windows, members: Integers, smoothing: Smoothing, rounds: int, prior: float
) -> Integers:
    """Some rounds of EM: fit the classes to their members, and find those members again."""
    for _ in range(rounds):
        classes = Moments.of(windows.rows, _renumbered(members)).classes(prior)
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
    padding = (0, 0), (0, 0), (0, rows % 2), (0, 2 * (whole_vectors(columns) - columns))
    planes = np.pad(np.concatenate([windows.features * weights, weights], 1), padding)
    planes = planes[:, :, ::2] + planes[:, :, 1::2]
    planes = planes[..., ::2] + planes[..., 1::2]
    return Windows(planes[:, :-1] / np.maximum(planes[:, -1:], 1e-6), planes[:, -1] / 4)


def _merged(cells: Windows, members: Integers, count: int, radius: float) -> tuple[float, Integers]:
    """Merge pairs until at most ``count`` distinct classes are left. Return their score too."""
    moments = Moments.of(cells.rows, members)
    (size, features), pooled = moments.sums.shape, moments.pooled
    owners = np.arange(size)
    planes = (cells.spread(members)[:, None] == owners[:, None, None]).astype(np.float32)
    near = blurred(planes, radius).reshape(len(planes), size, -1)
    contacts = (planes.reshape(near.shape) @ near.swapaxes(1, 2)).sum(axis=0, dtype=float)

    def costs(of: Moments) -> Floats:
        return of.counts / 2 * np.linalg.slogdet(of.covariances(pooled, _PRIOR))[1]

    while len(left := np.unique(owners)) > 1:
        a, b = left[np.array(np.triu_indices(len(left), 1))]
        own = costs(moments)
        losses = costs(Moments(*(part[a] + part[b] for part in moments))) - own[a] - own[b]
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
