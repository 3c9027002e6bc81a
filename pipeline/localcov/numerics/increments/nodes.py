"""The pooled estimator at the nodes of the lattice, in one pass down a chunk."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.increments.block_sums import drop_flat_blocks, sum_block_row
from localcov.numerics.increments.lag_covariance import LAGS
from localcov.numerics.increments.local_linear import LEVEL, ROWS, SAMPLES, TOTAL, fit_window
from localcov.numerics.increments.power_fit import (
    ALPHA_MARGIN,
    LARGEST_W,
    Scratch,
    fit_power_law,
)
from localcov.numerics.increments.weights import TAPS
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import (
    WIDTH,
    Lanes,
    any_positive,
    at_most,
    if_less,
    load,
    log,
    spread,
    store,
)

Floats = NDArray[np.float32]

#: Rows of a node. All but the flags are 0 where `VALID` is.
ALPHA, ERROR, LOG_VARIANCE, W1, W2, VALID, FLAGS = range(7)
#: Bits of the flags.
TOO_FEW, FLAT, TOO_SMOOTH, NOISE_LIKE, EXTREME_RATIO, UNDER_NUGGET = 2, 4, 8, 16, 32, 64
#: The effective number of increments that every lag needs.
FEWEST_SAMPLES = 6.0
#: A fit is flagged where the nugget is over this many times the signal at the lag.
MOST_NOISE = 4.0


class NodeModel(NamedTuple):
    """What is fitted. Increments are multiplied by a gain, and ``noise`` is in those units."""

    stencils: NDArray[np.int64]
    table: Floats
    white: Floats
    bandwidth: int
    lag: int
    order: int
    robust: bool
    noise: float
    log_gain: float
    flat_tolerance: float


class Blocks(NamedTuple):
    """Block edges as rows of the chunk, and as columns from its column ``left``."""

    rows: NDArray[np.int64]
    left: int
    columns: NDArray[np.int64]
    halvings: int


@inline
def _on_ground(w1: Lanes, w2: Lanes, frame: Floats) -> Lanes:
    """The ellipse on the ground, and the square of the factor on r. See `ellipse.ground_frames`."""
    a1, a2, b1, b2, w2 = frame[0], frame[1], frame[2], frame[3], w2 * frame[4]
    top1, top2 = w1 * a1 + w2 * a2 - b1, w2 * a1 - w1 * a2 - b2
    bottom1, bottom2 = a1 - w1 * b1 - w2 * b2, a2 - w2 * b1 + w1 * b2
    square = bottom1 * bottom1 + bottom2 * bottom2
    return (
        (top1 * bottom1 + top2 * bottom2) / square,
        (top2 * bottom1 - top1 * bottom2) / square,
        square,
    )


@kernel
def _fit_row(
    ring: Floats,
    first: int,
    model: NodeModel,
    frame: Floats,
    weights: Floats,
    levels: Floats,
    work: Scratch,
    out: Floats,
) -> None:
    for node in range(0, out.shape[1], WIDTH):
        fewest = least = spread(math.inf)
        for lag in range(LAGS):
            fit_window(ring, first, lag, node, model.bandwidth, weights, levels)
            fewest = at_most(load(levels, (SAMPLES, lag)), fewest)
            least = at_most(load(levels, (TOTAL, lag)), least)
            if model.robust:  # A normal variable has the variance π/2 (E|x|)².
                store(
                    levels, (LEVEL, lag), 2.0 * load(levels, (LEVEL, lag)) + math.log(math.pi / 2)
                )
        failure = if_less(fewest, FEWEST_SAMPLES, TOO_FEW, if_less(0.0, least, 0.0, FLAT))
        store(out, (FLAGS, node), failure)
        if not any_positive(1.0 - failure):
            continue
        reach = model.lag / model.bandwidth
        c, alpha, w1, w2, error = fit_power_law(
            levels, model.table, model.white, model.order, model.noise, model.robust, reach, work
        )
        flags = if_less(alpha, ALPHA_MARGIN * 1.001, NOISE_LIKE, 0.0)
        flags += if_less(LARGEST_W**2 * 0.999, w1 * w1 + w2 * w2, EXTREME_RATIO, 0.0)
        if model.noise > 0:
            flags += if_less(c, math.log(model.noise / MOST_NOISE), UNDER_NUGGET, 0.0)
        w1, w2, square = _on_ground(w1, w2, frame)
        c += 0.5 * alpha * log(square) - 2 * model.log_gain
        for row, value in enumerate((alpha, error, c, w1, w2, spread(1))):
            store(out, (row, node), if_less(0.0, failure, 0.0, value))
        store(out, (FLAGS, node), if_less(0.0, failure, failure, flags))


@kernel
def fit_nodes(
    values: NDArray[Any],
    gain: Any,
    blocks: Blocks,
    model: NodeModel,
    frames: Floats,
    weights: Floats,
    work: Scratch,
    nodes: Floats,
    flat: NDArray[np.uint8],
) -> None:
    """Fill ``nodes[row, quantity, column]`` and ``flat[block row, block column]``, both zeroed.

    The rows of ``nodes`` are padded to whole vectors. Only one window's height of block sums is
    held at a time, which keeps them in the cache.
    """
    ring = np.zeros((TAPS, LAGS, 2, 2, nodes.shape[2] + WIDTH), np.float32)
    lines = np.zeros((2, 2, max(blocks.columns[-1], len(blocks.columns))), np.float32)
    levels = np.zeros((ROWS, LAGS, WIDTH), np.float32)
    left, columns, robust = blocks.left, blocks.columns, model.robust
    for block in range(len(blocks.rows) - 1):
        top, bottom, sums = blocks.rows[block], blocks.rows[block + 1], ring[block % TAPS]
        sum_block_row(
            values,
            top,
            bottom,
            left,
            columns,
            blocks.halvings,
            model.stencils,
            model.order,
            gain,
            robust,
            lines,
            sums,
        )
        row = values[min(max(top, 0), len(values) - 1)]
        drop_flat_blocks(row, left, columns, model.flat_tolerance, robust, lines, sums, flat[block])
        first = block + 1 - TAPS
        if first >= 0 and first % 2 == 0:
            _fit_row(
                ring, first, model, frames[first // 2], weights, levels, work, nodes[first // 2]
            )
