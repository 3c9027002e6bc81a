"""From the fits at the nodes to the maps.

The parameters are interpolated, and the outputs derived from them pixel by pixel: an angle cannot
be interpolated, nor can ``scale`` across its pole at alpha 2.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.metadata.flags import NO_DATA
from localcov.numerics.arrays import Floats32, cache_aligned
from localcov.numerics.increments.nodes import (
    ALPHA,
    ERROR,
    FLAGS,
    FLAT,
    LEVEL_ERROR,
    LOG_VARIANCE,
    MISFIT,
    OUT_OF_RANGE,
    RADIAL_ERROR,
    TANGENTIAL_ERROR,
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
    at_most,
    exp,
    fabs,
    if_less,
    load,
    log,
    spread,
    sqrt,
    store,
)

_NO_DATA = np.float32(NO_DATA.mask)
#: Interpolation multiplies the nodes' standard error by 1 at a node, and by 0.89 midway between
#: four. One factor halfway between those keeps the lattice from showing in the map.
_INTERPOLATION_FACTOR = 0.94
#: A row is drawn this many cells at a time, whose working values stay in the nearest cache.
_PIECE = 128
#: The standard deviation of an axis that is equally likely to lie in any direction, in degrees.
_UNIFORM_ANGLE_SD = 180 / math.sqrt(12)
#: The logarithm of about the largest float32, and of one over the smallest normal one.
_LARGEST_LOG = 87.0


class CellPositions(NamedTuple):
    """Where the wanted cells lie along one axis."""

    #: The first one's pixel in the chunk, and the step to the next.
    first: int
    stride: int
    block: NDArray[np.uint32]
    #: The node before each, how far on towards the next it lies, and which of the two is nearer.
    node: NDArray[np.uint32]
    fraction: Floats32
    nearest: NDArray[np.uint32]


@kernel
def _interpolate_row(nodes: Floats32, columns: CellPositions, out: Floats32) -> None:
    """Interpolate a row of nodes to the cells' columns."""
    for i in range(len(columns.node)):
        node, fraction = uint64(columns.node[i]), columns.fraction[i]
        for row in range(FLAGS):
            before = nodes[row, node]
            out[row, i] = before + fraction * (nodes[row, node + uint64(1)] - before)
        out[FLAGS, i] = nodes[FLAGS, columns.nearest[i]]


@inline
def _between(above: Floats32, below: Floats32, row: int, i: int, fraction: float) -> Lanes:
    upper = load(above, (row, i))
    return upper + (load(below, (row, i)) - upper) * fraction


@inline
def _mark_missing(
    pixels: NDArray[Any], first: int, stride: int, flags: Floats32, count: int, out: Floats32
) -> None:
    for x in range(uint64(count)):
        flag = flags[x]
        out[x] = flag if abs(pixels[first + x * stride]) < np.inf else _NO_DATA


@inline
def _increment_factor(alpha: Lanes, order: int) -> Lanes:
    """``|B_q|`` of `localcov.numerics.powerlaw`, and the least that rounding leaves of it."""
    if order == 1:
        return spread(2), 0.0
    twos = exp(alpha * math.log(2))
    if order == 2:
        return fabs(2.0 * twos - 8.0), 1e-6
    return fabs(12.0 * twos - 30.0 - 2.0 * exp(alpha * math.log(3))), 1e-5


def allocate(width: int) -> tuple[Floats32, ...]:
    """The buffers of `draw_maps`. Making them there would add to the time of compiling."""
    # An odd number of vectors keeps the rows from competing for the same places in the cache.
    rows = FLAGS + 1, (-(-width // WIDTH) | 1) * WIDTH
    return tuple(map(cache_aligned, (rows, rows, rows[1:], (VALID, _PIECE))))


@kernel
def draw_maps(
    values: NDArray[Any],
    nodes: Floats32,
    flat: NDArray[np.uint8],
    rows: CellPositions,
    columns: CellPositions,
    order: int,
    lag: int,
    smooth_limit: float,
    maps: tuple[Floats32, ...],
    flags: NDArray[np.uint16],
    buffers: tuple[Floats32, ...],
) -> None:
    """Fill the six flattened ``maps``, which have room for one vector more, and add to ``flags``.

    The map of the scale may be empty.
    """
    width, log_lag = flags.shape[1], math.log(lag)
    above, below, state, here = buffers
    held = -2
    for y in range(len(rows.node)):
        node, fraction = np.int64(rows.node[y]), rows.fraction[y]
        if node != held:
            above, below = below, above
            if node != held + 1:
                _interpolate_row(nodes[node], columns, above)
            _interpolate_row(nodes[node + 1], columns, below)
            held = node  # type: ignore[assignment]
        near = above[FLAGS] if rows.nearest[y] == node else below[FLAGS]
        pixels = values[rows.first + y * rows.stride]
        first, stride = uint64(columns.first), uint64(columns.stride)
        if stride == 1:
            _mark_missing(pixels, first, uint64(1), near, width, state)
        else:
            _mark_missing(pixels, first, stride, near, width, state)
        flat_blocks = flat[rows.block[y]]
        any_flat = np.uint8(0)
        for block in range(uint64(len(flat_blocks))):
            any_flat |= flat_blocks[block]
        if any_flat:
            for x in range(width):
                if flat_blocks[columns.block[x]] and state[x] != _NO_DATA:
                    state[x] = FLAT

        for start in range(0, width, _PIECE):
            span = start, min(start + _PIECE, width), y * width
            _draw_piece(above, below, fraction, span, smooth_limit, state, here, maps)
            if len(maps[3]):
                _draw_scale(span, order, log_lag, here, maps)
            for i in range(start, span[1], WIDTH):
                store(state, (i,), load(state, (i,)) + load(here, (W2, i - start)) * OUT_OF_RANGE)
        _add_flags(state, flags[y])


@inline
def _add_flags(codes: Floats32, flags: NDArray[np.uint16]) -> None:
    for x in range(uint64(len(flags))):
        flags[x] |= np.uint16(np.int32(codes[x]))


@inline
def _draw_piece(
    above: Floats32,
    below: Floats32,
    fraction: float,
    span: tuple[int, int, int],
    smooth_limit: float,
    state: Floats32,
    here: Floats32,
    maps: tuple[Floats32, ...],
) -> None:
    """Part of a row. It leaves ``|w|²`` in ``here[W1]``, and 1 in ``here[W2]`` if out of range.

    Short loops let the processor overlap their long chains of arithmetic. Adding x - x carries a
    NaN through the functions that would lose it.
    """
    start, stop, at = span
    alphas, errors, roughnesses, _, ratios, angles = maps
    for i in range(start, stop, WIDTH):
        code = load(state, (i,))
        # The bits up to FLAT each stand alone, and mean that there is no value.
        valid = _between(above, below, VALID, i, fraction)
        share = if_less(fabs(code - 0.5 * (FLAT + 1)), 0.5 * FLAT, math.nan, 1.0 / valid)
        alpha = _between(above, below, ALPHA, i, fraction) * share
        store(alphas, (at + i,), alpha)
        store(
            errors,
            (at + i,),
            _between(above, below, ERROR, i, fraction) * share * _INTERPOLATION_FACTOR,
        )
        store(state, (i,), code + if_less(smooth_limit, alpha, TOO_SMOOTH, 0.0))
        for row in (LOG_VARIANCE, W1, W2):
            store(here, (row, i - start), _between(above, below, row, i, fraction) * share)
    for i in range(start, stop, WIDTH):
        w1, w2 = load(here, (W1, i - start)), load(here, (W2, i - start))
        angle = 90.0 - arctan2(w2, w1) * (90 / math.pi)
        store(angles, (at + i,), if_less(angle, 180.0, fabs(angle), 0.0) + (w1 - w1))
    for i in range(start, stop, WIDTH):
        w1, w2 = load(here, (W1, i - start)), load(here, (W2, i - start))
        square = w1 * w1 + w2 * w2
        store(ratios, (at + i,), (1.0 + sqrt(square)) / (1.0 - sqrt(square)))
        store(here, (W1, i - start), square)
    for i in range(start, stop, WIDTH):
        level = load(here, (LOG_VARIANCE, i - start))
        out_of_range = if_less(2 * _LARGEST_LOG, fabs(level), 1.0, 0.0)
        roughness = exp(level * 0.5) + (level - level)
        store(roughnesses, (at + i,), if_less(0.0, out_of_range, math.nan, roughness))
        store(here, (W2, i - start), out_of_range)


@inline
def _draw_scale(
    span: tuple[int, int, int],
    order: int,
    log_lag: float,
    here: Floats32,
    maps: tuple[Floats32, ...],
) -> None:
    """After `_draw_piece`. A scale that is out of range gets a 1 in ``here[W2]`` too."""
    count, at = span[1] - span[0], span[2] + span[0]
    alphas, _, roughnesses, scales, _, _ = maps
    for i in range(0, count, WIDTH):
        store(here, (W1, i), 0.5 * log(1.0 - load(here, (W1, i))) - log_lag)
    for i in range(0, count, WIDTH):
        factor, least = _increment_factor(load(alphas, (at + i,)), order)
        store(here, (ALPHA, i), at_least(factor, least))
        store(here, (W2, i), if_less(factor, least, 1.0, load(here, (W2, i))))
    for i in range(0, count, WIDTH):
        roughness = load(roughnesses, (at + i,))
        stretch = exp(load(alphas, (at + i,)) * load(here, (W1, i)))
        scale = roughness * stretch / load(here, (ALPHA, i)) * roughness
        out_of_range = if_less(scale, math.exp(-_LARGEST_LOG), 1.0, 0.0)
        out_of_range = if_less(math.exp(_LARGEST_LOG), scale, 1.0, out_of_range)
        store(scales, (at + i,), if_less(0.0, out_of_range, math.nan, scale))
        store(here, (W2, i), at_least(out_of_range, load(here, (W2, i))))


@kernel
def draw_errors(
    nodes: Floats32,
    rows: CellPositions,
    columns: CellPositions,
    roughnesses: Floats32,
    ratios: Floats32,
    maps: tuple[Floats32, ...],
) -> None:
    """After `draw_maps`, fill the errors of roughness, ratio and angle, and the misfit."""
    width = len(columns.node)
    above = np.zeros((FLAGS + 1, width + -width % WIDTH), np.float32)
    below, held = np.zeros_like(above), -2
    of_roughness, of_ratio, of_angle, misfits = maps
    for y in range(len(rows.node)):
        node, fraction = np.int64(rows.node[y]), rows.fraction[y]
        if node != held:
            _interpolate_row(nodes[node], columns, above)
            _interpolate_row(nodes[node + 1], columns, below)
            held = int(node)
        for i in range(0, width, WIDTH):
            at = y * width + i
            ratio = load(ratios, (at,))
            zero_or_nan = ratio - ratio
            share = _INTERPOLATION_FACTOR / _between(above, below, VALID, i, fraction) + zero_or_nan
            level = _between(above, below, LEVEL_ERROR, i, fraction) * share
            radial = _between(above, below, RADIAL_ERROR, i, fraction) * share
            across = _between(above, below, TANGENTIAL_ERROR, i, fraction) * share
            turn = across * (90 / math.pi) * (ratio + 1.0) / (ratio - 1.0)
            store(of_roughness, (at,), 0.5 * level * load(roughnesses, (at,)))
            store(of_ratio, (at,), 0.5 * radial * (ratio + 1.0) * (ratio + 1.0))
            store(of_angle, (at,), at_most(turn, _UNIFORM_ANGLE_SD) + zero_or_nan)
            store(
                misfits,
                (at,),
                _between(above, below, MISFIT, i, fraction) * share / _INTERPOLATION_FACTOR,
            )
