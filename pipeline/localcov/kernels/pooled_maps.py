"""From the fits at the nodes to the maps.

The parameters are interpolated, and the outputs derived from them pixel by pixel: an angle cannot
be interpolated, nor can ``scale`` across its pole at alpha 2.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from localcov.flags import NO_DATA
from localcov.kernels.jit import inline, kernel
from localcov.kernels.pooled_nodes import (
    ALPHA,
    ERROR,
    FLAGS,
    FLAT,
    LOG_VARIANCE,
    TOO_SMOOTH,
    VALID,
    W1,
    W2,
)
from localcov.kernels.simd import (
    WIDTH,
    Lanes,
    arctan2,
    at_least,
    exp,
    fabs,
    if_less,
    load,
    log,
    spread,
    sqrt,
    store,
)

Floats = NDArray[np.float32]
_NO_DATA = np.float32(NO_DATA.mask)


class Places(NamedTuple):
    """Where the wanted cells lie along one axis."""

    #: The first one's pixel in the chunk, and the step to the next.
    first: int
    stride: int
    block: NDArray[np.uint32]
    #: The node before each, how far on towards the next it lies, and which of the two is nearer.
    node: NDArray[np.uint32]
    fraction: Floats
    nearest: NDArray[np.uint32]
    #: What averaging two nodes leaves of the standard error. Padded to whole vectors.
    calming: Floats


@kernel
def _stretch(nodes: Floats, columns: Places, out: Floats) -> None:
    """Interpolate a row of nodes to the cells' columns."""
    for i in range(len(columns.node)):
        node, fraction = uint64(columns.node[i]), columns.fraction[i]
        for row in range(FLAGS):
            before = nodes[row, node]
            out[row, i] = before + fraction * (nodes[row, node + uint64(1)] - before)
        out[FLAGS, i] = nodes[FLAGS, columns.nearest[i]]


@inline
def _between(above: Floats, below: Floats, row: int, i: int, fraction: float) -> Lanes:
    upper = load(above, (row, i))
    return upper + (load(below, (row, i)) - upper) * fraction


@inline
def _increment_factor(alpha: Lanes, order: int) -> Lanes:
    """``|B_q|`` of `localcov.models.powerlaw`, kept off its zeros."""
    if order == 1:
        return spread(2)
    twos = exp(alpha * math.log(2))
    if order == 2:
        return at_least(fabs(2.0 * twos - 8.0), 1e-6)
    return at_least(fabs(12.0 * twos - 30.0 - 2.0 * exp(alpha * math.log(3))), 1e-5)


@kernel
def draw_maps(
    values: NDArray[Any],
    nodes: Floats,
    flat: NDArray[np.uint8],
    rows: Places,
    columns: Places,
    order: int,
    lag: int,
    smooth_limit: float,
    maps: tuple[Floats, ...],
    flags: NDArray[np.uint8],
) -> None:
    """Fill ``flags`` and the six flattened ``maps``, which have room for one vector more."""
    width, log_lag = flags.shape[1], math.log(lag)
    above = np.zeros((FLAGS + 1, len(columns.calming)), np.float32)
    below, state = np.zeros_like(above), np.zeros(len(columns.calming), np.float32)
    alphas, errors, roughnesses, scales, ratios, angles = maps
    held = -2
    for y in range(len(rows.node)):
        node, fraction = np.int64(rows.node[y]), rows.fraction[y]
        if node != held:
            above, below = below, above
            if node != held + 1:
                _stretch(nodes[node], columns, above)
            _stretch(nodes[node + 1], columns, below)
            held = node
        near = above[FLAGS] if rows.nearest[y] == node else below[FLAGS]
        pixels = values[rows.first + y * rows.stride]
        first, stride = uint64(columns.first), uint64(columns.stride)
        for x in range(uint64(width)):
            flag = near[x]
            state[x] = flag if abs(pixels[first + x * stride]) < np.inf else _NO_DATA
        flat_blocks = flat[rows.block[y]]
        if flat_blocks.sum():
            for x in range(width):
                if flat_blocks[columns.block[x]] and state[x] != _NO_DATA:
                    state[x] = FLAT

        for i in range(0, width, WIDTH):
            code = load(state, (i,))
            # The bits up to FLAT each stand alone, and mean that there is no value.
            blank = if_less(fabs(code - 0.5 * (FLAT + 1)), 0.5 * FLAT, math.nan, 0.0)
            share = 1.0 / _between(above, below, VALID, i, fraction)
            alpha = _between(above, below, ALPHA, i, fraction) * share + blank
            error = _between(above, below, ERROR, i, fraction) * share
            roughness = exp(_between(above, below, LOG_VARIANCE, i, fraction) * share * 0.5) + blank
            w1 = _between(above, below, W1, i, fraction) * share
            w2 = _between(above, below, W2, i, fraction) * share
            square = w1 * w1 + w2 * w2
            size = sqrt(square)
            stretch = exp(alpha * (0.5 * log(1.0 - square) - log_lag))
            angle = 90.0 - arctan2(w2, w1) * (90 / math.pi)
            at = (y * width + i,)
            store(alphas, at, alpha)
            store(errors, at, error * load(columns.calming, (i,)) * rows.calming[y] + blank)
            store(roughnesses, at, roughness)
            store(scales, at, roughness * stretch / _increment_factor(alpha, order) * roughness)
            store(ratios, at, (1.0 + size) / (1.0 - size) + blank)
            store(angles, at, if_less(angle, 180.0, fabs(angle), 0.0) + blank)
            store(state, (i,), code + if_less(smooth_limit, alpha, TOO_SMOOTH, 0.0))
        for x in range(uint64(width)):
            flags[y, x] = np.int32(state[x])
