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
from localcov.numerics.jit import borrowed, inline, kernel
from localcov.numerics.simd import WIDTH, any_positive, at_most, if_less, load, spread, store

#: Stands for the logarithm of a variance of 0.
_LOG_ZERO = -200.0


class Blocks(NamedTuple):
    """Block edges as rows of the chunk, and as columns from its column ``left``."""

    rows: NDArray[np.int64]
    left: int
    columns: NDArray[np.int64]
    halvings: int


def allocate(blocks: Blocks, model: NodeModel, out: Nodes) -> tuple[NDArray[Any], ...]:
    """The buffers of `fit_nodes`. Making them there would add to the time of compiling."""
    lags = len(model.stencils)
    ring = TAPS, lags, 2, 2, out.fits.shape[3] + WIDTH
    lines = 2, 2, max(blocks.columns[-1], len(blocks.columns)) + WIDTH
    shapes = ring, (TAPS, 2, ring[-1]), lines, (ROWS, lags, WIDTH), (ROWS, LAGS, WIDTH)
    return *map(cache_aligned, shapes), np.zeros(model.bandwidth, np.int64)


@inline
def _note_fewest(sums: Floats32, fewest: Floats32) -> None:
    """Each block's least count at any lag. It is 0 too where the terms vanish at one."""
    for parity in range(2):
        for pair in range(0, fewest.shape[1], WIDTH):
            least = spread(math.inf)
            for lag in range(len(sums)):
                total, count = (
                    load(sums, (lag, 0, parity, pair)),
                    load(sums, (lag, 1, parity, pair)),
                )
                least = if_less(1e-25, total, at_most(count, least), 0.0)
            store(fewest, (parity, pair), least)


@inline
def _is_complete(fewest: Floats32, node: int, bandwidth: int) -> bool:
    """Whether no term is missing in 16 windows."""
    least = spread(math.inf)
    for slot in range(TAPS):
        for parity in range(2):
            ends = load(fewest, (slot, parity, node)), load(fewest, (slot, parity, node + 3))
            least = at_most(at_most(*ends), least)
    return not (2 * bandwidth % TAPS or any_positive((2 * bandwidth / TAPS) ** 2 - least))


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
    buffers: tuple[NDArray[Any], ...],
) -> None:
    """Fill ``out`` and the zeroed ``flat[block row, block column]``.

    Only one window's height of block sums is held at a time, which keeps them in the cache.
    """
    values, blocks, model, frames = borrowed((values, blocks, model, frames))
    weights, work, jack_work, out, flat, buffers = borrowed(
        (weights, work, jack_work, out, flat, buffers)
    )
    width, (ring, fewest, lines, levels, octave_levels, starts) = out.fits.shape[3], buffers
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
            starts,
            sums,
        )
        pixels = values[min(max(top, 0), len(values) - 1)]
        drop_flat_blocks(
            pixels, left, columns, model.flat_tolerance, robust, lines, sums, flat[block]
        )
        _note_fewest(sums, fewest[block % TAPS])
        first = block + 1 - TAPS
        if first < 0 or first % 2:
            continue
        row = first // 2
        for node in range(0, width, WIDTH):
            complete = _is_complete(fewest, node, model.bandwidth)
            for lag in range(len(model.stencils)):
                fit_window(ring, first, lag, node, model.bandwidth, weights, levels, complete)
                jackknife.leave_out(ring, first, lag, node, levels, weights, jack_work, complete)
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
                    for kind in range(ROWS if octave else 0):
                        for k in range(LAGS):
                            store(octave_levels, (kind, k), load(levels, (kind, 4 * octave + k)))
                    fit_octave(
                        octave_levels if octave else levels,
                        model,
                        frames[row],
                        (octave, row, node),
                        work,
                        jack_work,
                        out,
                    )
