"""From the fits at the nodes to the maps.

The parameters are interpolated, and the outputs derived from them pixel by pixel: an angle cannot
be interpolated, nor can ``scale`` across its pole at alpha 2.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.flags import NO_DATA
from localcov.numerics.increments.nodes import (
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
from localcov.numerics.jit import inline, kernel, uint64
from localcov.numerics.simd import (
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
#: What interpolation leaves of the nodes' standard error: all at a node, 0.89 midway between four.
#: One figure for all pixels keeps the lattice from showing in the map.
_CALMING = 0.94


class CellPositions(NamedTuple):
    """Where the wanted cells lie along one axis."""

    #: The first one's pixel in the chunk, and the step to the next.
    first: int
    stride: int
    block: NDArray[np.uint32]
    #: The node before each, how far on towards the next it lies, and which of the two is nearer.
    node: NDArray[np.uint32]
    fraction: Floats
    nearest: NDArray[np.uint32]


@kernel
def _stretch(nodes: Floats, columns: CellPositions, out: Floats) -> None:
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
def _mark_missing(
    pixels: NDArray[Any], first: int, stride: int, flags: Floats, count: int, out: Floats
) -> None:
    for x in range(uint64(count)):
        flag = flags[x]
        out[x] = flag if abs(pixels[first + x * stride]) < np.inf else _NO_DATA


@inline
def _increment_factor(alpha: Lanes, order: int) -> Lanes:
    """``|B_q|`` of `localcov.numerics.powerlaw`, kept off its zeros."""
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
    rows: CellPositions,
    columns: CellPositions,
    order: int,
    lag: int,
    smooth_limit: float,
    maps: tuple[Floats, ...],
    flags: NDArray[np.uint8],
) -> None:
    """Fill ``flags`` and the six flattened ``maps``, which have room for one vector more."""
    width, log_lag = flags.shape[1], math.log(lag)
    above = np.zeros((FLAGS + 1, width + -width % WIDTH), np.float32)
    below, here, state = np.zeros_like(above), np.zeros_like(above), np.zeros_like(above[0])
    alphas, errors, roughnesses, scales, ratios, angles = maps
    held = -2
    for y in range(len(rows.node)):
        node, fraction = np.int64(rows.node[y]), rows.fraction[y]
        if node != held:
            above, below = below, above
            if node != held + 1:
                _stretch(nodes[node], columns, above)
            _stretch(nodes[node + 1], columns, below)
            held = int(node)
        near = above[FLAGS] if rows.nearest[y] == node else below[FLAGS]
        pixels = values[rows.first + y * rows.stride]
        first, stride = uint64(columns.first), uint64(columns.stride)
        if stride == 1:
            _mark_missing(pixels, first, uint64(1), near, width, state)
        else:
            _mark_missing(pixels, first, stride, near, width, state)
        flat_blocks = flat[rows.block[y]]
        if flat_blocks.sum():
            for x in range(width):
                if flat_blocks[columns.block[x]] and state[x] != _NO_DATA:
                    state[x] = FLAT

        # Short loops let the processor overlap their long chains of arithmetic. Adding x - x
        # carries a NaN through the functions that would lose it.
        at = y * width
        for i in range(0, width, WIDTH):
            code = load(state, (i,))
            # The bits up to FLAT each stand alone, and mean that there is no value.
            valid = _between(above, below, VALID, i, fraction)
            share = if_less(fabs(code - 0.5 * (FLAT + 1)), 0.5 * FLAT, math.nan, 1.0 / valid)
            alpha = _between(above, below, ALPHA, i, fraction) * share
            error = _between(above, below, ERROR, i, fraction) * share
            store(alphas, (at + i,), alpha)
            store(errors, (at + i,), error * _CALMING)
            store(state, (i,), code + if_less(smooth_limit, alpha, TOO_SMOOTH, 0.0))
            for row in (LOG_VARIANCE, W1, W2):
                store(here, (row, i), _between(above, below, row, i, fraction) * share)
        for i in range(0, width, WIDTH):
            w1, w2 = load(here, (W1, i)), load(here, (W2, i))
            angle = 90.0 - arctan2(w2, w1) * (90 / math.pi)
            store(angles, (at + i,), if_less(angle, 180.0, fabs(angle), 0.0) + (w1 - w1))
        for i in range(0, width, WIDTH):
            w1, w2 = load(here, (W1, i)), load(here, (W2, i))
            square = w1 * w1 + w2 * w2
            store(ratios, (at + i,), (1.0 + sqrt(square)) / (1.0 - sqrt(square)))
            store(here, (W1, i), 0.5 * log(1.0 - square) - log_lag)
        for i in range(0, width, WIDTH):
            level = load(here, (LOG_VARIANCE, i))
            store(roughnesses, (at + i,), exp(level * 0.5) + (level - level))
        for i in range(0, width, WIDTH):
            store(here, (ALPHA, i), _increment_factor(load(alphas, (at + i,)), order))
        for i in range(0, width, WIDTH):
            roughness = load(roughnesses, (at + i,))
            stretch = exp(load(alphas, (at + i,)) * load(here, (W1, i)))
            store(scales, (at + i,), roughness * stretch / load(here, (ALPHA, i)) * roughness)
        for x in range(uint64(width)):
            flags[y, x] = np.int32(state[x])
