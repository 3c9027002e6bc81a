"""From the fits at the nodes to the maps.

The parameters are interpolated, and the outputs derived from them pixel by pixel: an angle cannot
be interpolated, nor can ``scale`` across its pole at alpha 2.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.metadata import NO_DATA
from localcov.numerics import Array, Bytes, Floats32, cache_aligned, simd
from localcov.numerics.increments import nodes
from localcov.numerics.increments.nodes import ALPHA, ERROR, FLAGS, FLAT, VALID, W1, W2
from localcov.numerics.jit import borrowed, inline, kernel, uint64
from localcov.numerics.simd import WIDTH, Lanes, exp2, fabs, if_less, load, store

_NO_DATA = np.float32(NO_DATA.mask)
#: Interpolation multiplies the nodes' standard error by 1 at a node, and by 0.89 midway between
#: four. One factor halfway between those keeps the lattice from showing in the map.
_INTERPOLATION_FACTOR = 0.94
#: The standard deviation of an axis that is equally likely to lie in any direction, in degrees.
_UNIFORM_ANGLE_SD = 180 / math.sqrt(12)
#: The logarithm of about the largest float32, and of one over the smallest normal one.
_LARGEST_LOG = 87.0
#: Flattened maps, with room for one vector more. That of the scale may be empty.
Maps = tuple[Floats32, ...]


class CellPositions(NamedTuple):
    """Where the wanted cells lie along one axis."""

    #: The first one's place among the values at the cells.
    first: int
    block: NDArray[np.uint32]
    #: The node before each, how far on towards the next it lies, and which of the two is nearer.
    node: NDArray[np.uint32]
    fraction: Floats32
    nearest: NDArray[np.uint32]


class Cells(NamedTuple):
    """The wanted cells, with one pixel for each in ``values``."""

    values: Array
    rows: CellPositions
    columns: CellPositions


@kernel
def _interpolate_row(fits: Floats32, columns: CellPositions, out: Floats32) -> None:
    """Interpolate a row of nodes to the cells' columns."""
    start = 0
    while start < len(columns.node):
        node, i = columns.node[start], start
        while i < len(columns.node) and columns.node[i] == node:
            out[FLAGS, i] = fits[FLAGS, columns.nearest[i]]
            i += 1
        for row in range(FLAGS):
            before = fits[row, node]
            rise = fits[row, node + 1] - before
            for at in range(start, i, WIDTH):  # What runs past the next node is written over.
                fraction = simd.load_first(columns.fraction, (at,), i - at)
                store(out, (row, at), fraction * rise + before)
        start = i


@inline
def _between(above: Floats32, below: Floats32, row: int, i: int, fraction: float) -> Lanes:
    upper = load(above, (row, i))
    return upper + (load(below, (row, i)) - upper) * fraction


@inline
def _increment_factor(alpha: Lanes, order: int) -> Lanes:
    """``|B_q|`` of `localcov.numerics.powerlaw`, and the least that rounding leaves of it."""
    if order == 1:
        return simd.spread(2), 0.0
    twos = exp2(alpha)
    if order == 2:
        return fabs(2.0 * twos - 8.0), 1e-6
    return fabs(12.0 * twos - 30.0 - 2.0 * exp2(alpha * math.log2(3))), 1e-5


def allocate(width: int) -> tuple[Floats32, ...]:
    """The buffers of `draw_maps`. Making them there would add to the time of compiling."""
    # An odd number of vectors keeps the rows from competing for the same places in the cache.
    rows = FLAGS + 1, (width // WIDTH + 2 | 1) * WIDTH
    return tuple(map(cache_aligned, (rows, rows, rows[1:])))


@kernel
def draw_maps(
    cells: Cells,
    fits: Floats32,
    flat: Bytes,
    law: tuple[int, int, float],
    maps: Maps,
    flags: NDArray[np.uint16],
    buffers: tuple[Floats32, ...],
) -> None:
    """Fill the six ``maps`` and ``flags``. ``law`` is the order, lag and limit of smoothness."""
    cells, fits, flat, maps, flags, buffers = borrowed((cells, fits, flat, maps, flags, buffers))
    (values, rows, columns), (order, lag, smooth_limit) = cells, law
    width, octave = flags.shape[1], np.float32(math.log2(lag))
    above, below, state = buffers
    held = -2
    for y in range(len(rows.node)):
        node, fraction = np.int64(rows.node[y]), rows.fraction[y]
        if node != held:
            above, below = below, above
            if node != held + 1:
                _interpolate_row(fits[node], columns, above)
            _interpolate_row(fits[node + 1], columns, below)
            held = node  # type: ignore[assignment]
        near = above[FLAGS] if rows.nearest[y] == node else below[FLAGS]
        flat_blocks, any_flat = flat[rows.block[y]], np.uint8(0)
        for block in range(uint64(len(flat_blocks))):
            any_flat |= flat_blocks[block]
        if any_flat:
            for x in range(width):
                state[x] = FLAT if flat_blocks[columns.block[x]] else near[x]
            near = state
        for i in range(0, width, WIDTH):
            pixels = simd.load_first(values, (rows.first + y, columns.first + i), width - i)
            code = if_less(simd.single(pixels - pixels), 1.0, load(near, (i,)), _NO_DATA)
            at = y * width + i
            # The bits up to FLAT each stand alone, and mean that there is no value.
            valid = _between(above, below, VALID, i, fraction)
            share = if_less(fabs(code - 0.5 * (FLAT + 1)), 0.5 * FLAT, math.nan, 1.0 / valid)
            alpha = _between(above, below, ALPHA, i, fraction) * share
            error = _between(above, below, ERROR, i, fraction) * share
            level = _between(above, below, nodes.LOG_VARIANCE, i, fraction) * share
            w1 = _between(above, below, W1, i, fraction) * share
            w2 = _between(above, below, W2, i, fraction) * share
            simd.stream(maps[0], (at,), alpha)
            simd.stream(maps[1], (at,), error * _INTERPOLATION_FACTOR)
            code += _derive((alpha, level, w1, w2), order, octave, maps, at) * nodes.OUT_OF_RANGE
            store(state, (i,), code + if_less(smooth_limit, alpha, nodes.TOO_SMOOTH, 0.0))
        for x in range(uint64(width)):
            flags[y, x] = np.int32(state[x])


@inline
def _derive(fit: Lanes, order: int, octave: np.float32, maps: Maps, at: int) -> Lanes:
    """Store roughness, scale, ratio and angle. Return 1 where one is out of range, and else 0."""
    alpha, level, w1, w2 = fit
    _, _, roughnesses, scales, ratios, angles = maps
    square, zero_or_nan = w1 * w1 + w2 * w2, w1 - w1  # The arc tangent would lose a NaN.
    angle = 90.0 - simd.arctan2(w2, w1) * (90 / math.pi)
    simd.stream(angles, (at,), if_less(angle, 180.0, fabs(angle), 0.0) + zero_or_nan)
    simd.stream(ratios, (at,), (1.0 + simd.sqrt(square)) / (1.0 - simd.sqrt(square)))
    beyond = if_less(2 * _LARGEST_LOG, fabs(level), 1.0, 0.0)
    roughness = if_less(0.0, beyond, math.nan, exp2(level * (0.5 / math.log(2))))
    simd.stream(roughnesses, (at,), roughness)
    if not len(scales):
        return beyond
    factor, least = _increment_factor(alpha, order)
    stretch = exp2(alpha * (simd.log(1.0 - square) * (0.5 / math.log(2)) - octave))
    scale = roughness * stretch / simd.at_least(factor, least) * roughness
    too_large = if_less(math.exp(_LARGEST_LOG), scale, 1.0, 0.0)
    lost = if_less(scale, math.exp(-_LARGEST_LOG), 1.0, too_large)
    simd.stream(scales, (at,), if_less(0.0, lost, math.nan, scale))
    return if_less(factor, least, 1.0, simd.at_least(beyond, lost))


@kernel
def draw_errors(fits: Floats32, cells: Cells, maps: Maps, out: Maps) -> None:
    """After `draw_maps`, fill ``out``: the errors of roughness, ratio and angle, and the misfit."""
    rows, columns, roughnesses, ratios = cells.rows, cells.columns, maps[2], maps[4]
    width = len(columns.node)
    above = np.zeros((FLAGS + 1, width + WIDTH), np.float32)
    below, held = np.zeros_like(above), -2
    of_roughness, of_ratio, of_angle, misfits = out
    for y in range(len(rows.node)):
        node, fraction = np.int64(rows.node[y]), rows.fraction[y]
        if node != held:
            _interpolate_row(fits[node], columns, above)
            _interpolate_row(fits[node + 1], columns, below)
            held = int(node)
        for i in range(0, width, WIDTH):
            at = y * width + i
            ratio = load(ratios, (at,))
            zero_or_nan = ratio - ratio
            share = _INTERPOLATION_FACTOR / _between(above, below, VALID, i, fraction) + zero_or_nan
            level = _between(above, below, nodes.LEVEL_ERROR, i, fraction) * share
            radial = _between(above, below, nodes.RADIAL_ERROR, i, fraction) * share
            across = _between(above, below, nodes.TANGENTIAL_ERROR, i, fraction) * share
            turn = across * (90 / math.pi) * (ratio + 1.0) / (ratio - 1.0)
            store(of_roughness, (at,), 0.5 * level * load(roughnesses, (at,)))
            store(of_ratio, (at,), 0.5 * radial * (ratio + 1.0) * (ratio + 1.0))
            store(of_angle, (at,), simd.at_most(turn, _UNIFORM_ANGLE_SD) + zero_or_nan)
            misfit = _between(above, below, nodes.MISFIT, i, fraction) * share
            store(misfits, (at,), misfit / _INTERPOLATION_FACTOR)
