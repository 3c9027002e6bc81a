"""The conditioning sets and the differences of the Vecchia fit, as its kernels take them."""

from functools import cache
from itertools import product

import numpy as np

from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.simd import whole_vectors

Offsets = tuple[tuple[int, int], ...]


def _earlier(square: int) -> Offsets:
    """The pixels within a squared radius that come before (0, 0), from the nearest.

    Edges cut off the far ones, so in this order patterns share more of their factors.
    """
    span = range(-square, square + 1)
    near = (p for p in product(span, span) if p < (0, 0) and p[0] ** 2 + p[1] ** 2 <= square)
    return tuple(sorted(near, key=lambda p: p[0] ** 2 + p[1] ** 2))


#: The pixels that predict the last of them, a multiple of 4 in all. Gaps make many patterns to
#: solve, so there they are fewer. The far one separates a long wave from noise.
WITH_GAPS = (*_earlier(10), (-5, 0), (0, 0))
WITHOUT_GAPS = (*_earlier(18), (0, -5), (0, 0))
#: Near an edge, a stencil is cut at the largest of these distances that fits. Fewer ways to cut it
#: make fewer patterns. These and the stencils' sizes are limits on the cost.
_CUTS = {WITH_GAPS: (0, 1, 2, 3, 5), WITHOUT_GAPS: (0, 1, 5)}

_FIRST, _SECOND, _THIRD = np.array([[1, -1]]), np.array([[1, -2, 1]]), np.array([[1, -3, 3, -1]])
_LINES = _SECOND, _SECOND.T, np.diag(_SECOND[0]), np.diag(_SECOND[0])[::-1]
#: The differences of the rough fit: their taps, the pixels from one tap to the next, and how many
#: of their squares count as one independent square. Only those across both axes reach the shortest
#: waves, which determine the nugget. The counts are empirical, and what they were chosen on is not
#: recorded. They steer the search, and are no part of the final likelihood.
_DIFFERENCES = (
    ([_SECOND.T * _SECOND], 1, 4),
    ([_SECOND.T * _FIRST, _FIRST.T * _SECOND], 1, 8),
    ([_THIRD, _THIRD.T], 1, 8),
    (_LINES, 1, 16),
    (_LINES, 2, 24),
    (_LINES, 4, 80),
    (_LINES, 8, 320),
)


@cache
def conditioning(stencil: Offsets, size: int) -> tuple[Integers, Integers, Integers, Integers]:
    """The stencil, each pixel's mask of it, the index of the lag of each pair, and the lags."""
    offsets, cuts = np.array(stencil), np.array(_CUTS[stencil])
    room = cuts[np.searchsorted(cuts, np.arange(size), side="right") - 1][:, None]
    down, across = offsets.T
    inside = (-down <= room)[:, None] & (-across <= room) & (across <= room[::-1])
    allowed = (inside << np.arange(len(stencil))).sum(axis=-1).ravel()
    lags, index = _lags_within(offsets)
    return offsets, allowed, index, lags


@cache
def differences() -> tuple[Integers, Floats, Floats, Floats, Integers]:
    """The fields of `Differences`, with the lags in rows and columns."""
    rows = [(shape, lag, per) for shapes, lag, per in _DIFFERENCES for shape in shapes]
    longest = max(np.count_nonzero(shape) for shape, _, _ in rows)
    offsets, taps = np.zeros((len(rows), longest, 2), np.int64), np.zeros((len(rows), longest))
    for row, (shape, lag, _) in enumerate(rows):
        places = np.argwhere(shape)
        offsets[row, : len(places)] = lag * (places - places[0])
        taps[row, : len(places)] = shape[shape != 0]
    lags, index = _lags_within(offsets)
    by_lag = np.zeros((len(rows), len(lags)))
    np.add.at(by_lag, (np.arange(len(rows))[:, None, None], index), taps[:, None] * taps[..., None])
    return offsets, taps, 1 / np.array([per for _, _, per in rows]), whole_vectors(by_lag), lags


def _lags_within(offsets: Integers) -> tuple[Integers, Integers]:
    """The lags between each two of a row of offsets, from (0, 0) on, and which each pair has."""
    between = offsets[..., None, :] - offsets[..., None, :, :]
    between[(between[..., 0] < 0) | (between[..., 0] == 0) & (between[..., 1] < 0)] *= -1
    lags, index = np.unique(between.reshape(-1, 2), axis=0, return_inverse=True)
    return lags, index.reshape(between.shape[:-1])
