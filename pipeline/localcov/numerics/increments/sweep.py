"""One pass down a chunk: from pixels to block sums, to local variances, to the nodes' fits."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats32, cache_aligned
from localcov.numerics.increments import jackknife
from localcov.numerics.increments.block_sums import drop_flat_blocks, sum_block_row
from localcov.numerics.increments.jackknife import Jackknife
from localcov.numerics.increments.lag_covariance import LAGS
from localcov.numerics.increments.local_linear import LEVEL, ROWS, SAMPLES, TOTAL, fit_window
from localcov.numerics.increments.nodes import FEWEST_SAMPLES, NodeModel, Nodes, fit_octave
from localcov.numerics.increments.power_fit import Scratch
from localcov.numerics.increments.weights import TAPS
from localcov.numerics.jit import kernel
from localcov.numerics.simd import WIDTH, if_less, load, store

#: Stands for the logarithm of a variance of 0.
_LOG_ZERO = -200.0


class Blocks(NamedTuple):
    """Block edges as rows of the chunk, and as columns from its column ``left``."""

    rows: NDArray[np.int64]
    left: int
    columns: NDArray[np.int64]
    halvings: int


def allocate(blocks: Blocks, model: NodeModel, out: Nodes) -> tuple[Floats32, ...]:
    """The buffers of `fit_nodes`. Making them there would add to the time of compiling."""
    lags = len(model.stencils)
    ring = TAPS, lags, 2, 2, out.fits.shape[3] + WIDTH
    lines = 2, 2, max(blocks.columns[-1], len(blocks.columns))
    shapes = ring, lines, (ROWS, lags, WIDTH), (ROWS, LAGS, WIDTH)
    return tuple(map(cache_aligned, shapes))


@kernel
def fit_nodes(
    values: NDArray[Any],
    gain: Any,
    blocks: Blocks,
    model: NodeModel,
    frames: Floats32,
    weights: Floats32,
    work: Scratch,
    jack_work: Jackknife,
    out: Nodes,
    flat: NDArray[np.uint8],
    buffers: tuple[Floats32, ...],
) -> None:
    """Fill ``out`` and the zeroed ``flat[block row, block column]``.

    Only one window's height of block sums is held at a time, which keeps them in the cache.
    """
    width, (ring, lines, levels, octave_levels) = out.fits.shape[3], buffers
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
        pixels = values[min(max(top, 0), len(values) - 1)]
        drop_flat_blocks(
            pixels, left, columns, model.flat_tolerance, robust, lines, sums, flat[block]
        )
        first = block + 1 - TAPS
        if first < 0 or first % 2:
            continue
        row = first // 2
        for node in range(0, width, WIDTH):
            for lag in range(len(model.stencils)):
                fit_window(ring, first, lag, node, model.bandwidth, weights, levels)
                jackknife.leave_out(ring, first, lag, node, levels, weights, jack_work)
                level = load(levels, (LEVEL, lag))
                if robust:  # A normal variable has the variance π/2 (E|x|)².
                    level = 2.0 * level + math.log(math.pi / 2)
                level = if_less(0.0, load(levels, (TOTAL, lag)), level, _LOG_ZERO)
                store(levels, (LEVEL, lag), level)
                if len(out.levels):
                    level = if_less(load(levels, (SAMPLES, lag)), FEWEST_SAMPLES, math.nan, level)
                    store(out.levels, (row, lag, node), level - 2 * model.log_gain)
                octave = (lag + 1 - LAGS) // 4
                if lag & 3 == 3 and 0 <= octave < len(model.table):
                    for kind in range(ROWS):
                        for k in range(LAGS):
                            store(octave_levels, (kind, k), load(levels, (kind, 4 * octave + k)))
                    fit_octave(
                        octave_levels, model, frames[row], (octave, row, node), work, jack_work, out
                    )
