"""The fits at the nodes of the lattice: from pixels to block sums, local variances and the law."""

import math
from typing import Any, NamedTuple

import numpy as np

from localcov.numerics import Array, Bytes, Floats32, cache_aligned, simd
from localcov.numerics.increments import block_sums, jackknife, power_fit, window
from localcov.numerics.increments.block_sums import Blocks, Increments
from localcov.numerics.increments.jackknife import Jackknife
from localcov.numerics.increments.power_fit import ALPHA_MARGIN, LARGEST_W, PowerLaw, Scratch
from localcov.numerics.increments.window import LEVEL, ROWS, SAMPLES, TAPS, TOTAL, Windows
from localcov.numerics.jit import borrowed, inline, kernel
from localcov.numerics.powerlaw import LAGS
from localcov.numerics.simd import WIDTH, Lanes, at_least, at_most, if_less, load, spread, store

#: Rows of a node. Where `VALID` is 0, so are all but the flags.
ALPHA, ERROR, LOG_VARIANCE, W1, W2, VALID, FLAGS = range(7)
#: Rows of its further errors: of the log variance, of w along and across itself, and the misfit.
LEVEL_ERROR, RADIAL_ERROR, TANGENTIAL_ERROR, MISFIT = range(4)
#: Bits of the flags.
TOO_FEW, FLAT, TOO_SMOOTH, NOISE_LIKE, EXTREME_RATIO, UNDER_NUGGET = 2, 4, 8, 16, 32, 64
OUT_OF_RANGE = 512
_LOG_RATIO = math.log((1 + LARGEST_W) / (1 - LARGEST_W))
#: The effective number of increments that every lag needs. This and the next are plain limits.
_FEWEST_SAMPLES = 6.0
#: A fit is flagged where the nugget is over this many times the signal at the lag.
MOST_NOISE = 4.0
#: Stands for the logarithm of a variance of 0.
_LOG_ZERO = -200.0
#: The octave, row and first column of 16 nodes.
_Place = tuple[int, int, int]


class NodeModel(NamedTuple):
    """What is fitted. There is one of each table for each octave of two successive lags."""

    increments: Increments
    table: Floats32
    white: Floats32
    area: Floats32
    #: By node row, from `ellipse.ground_frames`.
    frames: Floats32
    bandwidth: int
    lag: int
    #: What the nugget adds to the variance of an increment that is multiplied by the gain.
    noise: float
    log_gain: float


class Nodes(NamedTuple):
    """The results, zeroed and padded to whole vectors. Errors and levels may have no rows."""

    #: ``[octave, node row, quantity, node column]``.
    fits: Floats32
    errors: Floats32
    #: The log variances that went in: ``[node row, stencil, node column]``.
    levels: Floats32
    #: Whether ``[block row, block column]`` is flat.
    flat: Bytes


@inline
def _on_ground(w1: Lanes, w2: Lanes, frame: Floats32) -> Lanes:
    """The ellipse on the ground, and the denominator of `ellipse.ground_frames`."""
    a1, a2, b1, b2, w2 = frame[0], frame[1], frame[2], frame[3], w2 * frame[4]
    top1, top2 = w1 * a1 + w2 * a2 - b1, w2 * a1 - w1 * a2 - b2
    bottom1, bottom2 = a1 - w1 * b1 - w2 * b2, a2 - w2 * b1 + w1 * b2
    square = bottom1 * bottom1 + bottom2 * bottom2
    real, imaginary = top1 * bottom1 + top2 * bottom2, top2 * bottom1 - top1 * bottom2
    return real / square, imaginary / square, bottom1, bottom2


@inline
def _impute_constant_direction(levels: Floats32, order: int) -> Lanes:
    """Return 1 where the ground is constant in just one direction, beyond what an ellipse can fit.

    That direction's log variances are replaced by those of the most elongated ellipse, so that the
    other directions give alpha.
    """
    near = far = spread(-math.inf)
    for k in range(4):
        near = at_least(load(levels, (LEVEL, k)), near)
        far = at_least(load(levels, (LEVEL, k + 4)), far)
    gap = 2 * order * (_LOG_RATIO + 1)
    constant = slope = spread(0)
    for k in range(4):
        first, second = load(levels, (LEVEL, k)), load(levels, (LEVEL, k + 4))
        is_constant = if_less(at_least(first - near, second - far), -gap, 1.0, 0.0)
        constant += is_constant
        slope += (1.0 - is_constant) * (second - first)
    striped = if_less(simd.fabs(constant - 1.0), 0.5, 1.0, 0.0)
    if not simd.any_positive(striped):
        return striped
    fall = simd.clip(slope * (1 / 3 / math.log(2)), ALPHA_MARGIN, 2.0 * order) * _LOG_RATIO
    for k in range(4):
        first, second = load(levels, (LEVEL, k)), load(levels, (LEVEL, k + 4))
        imputed = if_less(at_least(first - near, second - far), -gap, striped, 0.0)
        for m in (k, k + 4):
            across = load(levels, (LEVEL, m ^ 1)) - fall
            store(levels, (LEVEL, m), if_less(0.0, imputed, across, load(levels, (LEVEL, m))))
            store(levels, (TOTAL, m), load(levels, (TOTAL, m)) + imputed)
    return striped


@inline
def _gradient(row: int, alpha: Lanes, ground: Lanes, frame: Floats32, is_area: bool) -> Lanes:
    """The derivatives by c, w1, w2 and alpha of the quantity in ``row`` of `Nodes.errors`."""
    w1, w2, bottom1, bottom2 = ground
    square, zero = bottom1 * bottom1 + bottom2 * bottom2, spread(0)
    b1, b2, sign = frame[2], frame[3], frame[4]
    if row == LEVEL_ERROR:
        by_alpha = 0.5 * simd.log(square) - (1.0 if is_area else 0.0) / (alpha * (1.0 + alpha))
        by_w1 = alpha * (bottom2 * b2 - bottom1 * b1) / square
        by_w2 = alpha * (bottom2 * b1 + bottom1 * b2) * -sign / square
        return spread(1), by_w1, by_w2, by_alpha
    # A step in w is divided by the denominator's square. Turned back by w's own direction, its
    # real part is radial.
    w1 = w1 + if_less(simd.fabs(w1), 1e-9, 1e-8, 0.0)
    x, y = bottom1 * bottom1 - bottom2 * bottom2, 2.0 * bottom1 * bottom2
    share = 1.0 / (simd.sqrt(w1 * w1 + w2 * w2) * square * square)
    h1, h2 = (w1 * x - w2 * y) * share, (w1 * y + w2 * x) * (0.0 - share)
    if row == RADIAL_ERROR:
        return zero, h1, h2 * -sign, zero
    return zero, h2, h1 * sign, zero


@inline
def _fit_octave(
    levels: Floats32, model: NodeModel, place: _Place, work: Scratch, jack: Jackknife, out: Nodes
) -> None:
    """Fit the eight ``levels`` of 16 nodes."""
    octave, row, node = place
    frame, order, robust = model.frames[row], model.increments.order, model.increments.robust
    striped = _impute_constant_direction(levels, order)
    fewest = least = spread(math.inf)
    for lag in range(LAGS):
        fewest = at_most(load(levels, (SAMPLES, lag)), fewest)
        least = at_most(load(levels, (TOTAL, lag)), least)
    failure = if_less(fewest, _FEWEST_SAMPLES, TOO_FEW, if_less(0.0, least, 0.0, FLAT))
    store(out.fits, (octave, row, FLAGS, node), failure)
    if not simd.any_positive(1.0 - failure):
        return
    reach = (model.lag << octave) / model.bandwidth
    table, white, area = model.table[octave], model.white[octave], model.area[octave]
    law = PowerLaw(table, white, area, order, model.noise, robust, reach, octave)
    c, alpha, w1, w2, apparent = power_fit.fit_power_law(levels, law, work)
    flags = if_less(alpha, ALPHA_MARGIN * 1.001, NOISE_LIKE, 0.0)
    flags += if_less(LARGEST_W**2 * 0.999, w1 * w1 + w2 * w2 + striped, EXTREME_RATIO, 0.0)
    if model.noise > 0:
        flags += if_less(apparent, math.log(model.noise / MOST_NOISE), UNDER_NUGGET, 0.0)
    ground = _on_ground(w1, w2, frame)
    c += 0.5 * alpha * simd.log(ground[2] * ground[2] + ground[3] * ground[3]) - 2 * model.log_gain

    shared = jackknife.prepare(levels, alpha, law, work, jack)
    zero, one = spread(0), spread(1)
    error = jackknife.standard_error((zero, zero, zero, one), shared, levels, law, work, jack)
    for quantity, value in enumerate((alpha, error, c, ground[0], ground[1], one)):
        store(out.fits, (octave, row, quantity, node), if_less(0.0, failure, 0.0, value))
    store(out.fits, (octave, row, FLAGS, node), if_less(0.0, failure, failure, flags))
    if out.errors.shape[1]:
        for quantity in range(MISFIT):
            gradient = _gradient(quantity, alpha, ground, frame, len(law.area) > 0)
            error = jackknife.standard_error(gradient, shared, levels, law, work, jack)
            store(out.errors, (octave, row, quantity, node), if_less(0.0, failure, 0.0, error))
        misfit = power_fit.misfit(work)
        store(out.errors, (octave, row, MISFIT, node), if_less(0.0, failure, 0.0, misfit))
        store(out.errors, (octave, row, VALID, node), if_less(0.0, failure, 0.0, 1.0))


def allocate(blocks: Blocks, model: NodeModel, out: Nodes) -> tuple[Any, ...]:
    """The buffers of `fit_nodes`. Making them there would add to the time of compiling."""
    lags = len(model.increments.stencils)
    ring = TAPS, lags, 2, 2, out.fits.shape[3] + WIDTH
    lines = 2, 2, max(blocks.columns[-1], len(blocks.columns)) + WIDTH
    shapes = ring, (TAPS, 2, ring[-1]), lines, (ROWS, lags, WIDTH), (ROWS, LAGS, WIDTH)
    work = window.plain_weights(), power_fit.scratch(len(model.table)), jackknife.allocate(lags)
    return *map(cache_aligned, shapes), np.zeros(model.bandwidth, np.int64), *work


@inline
def _note_fewest(sums: Floats32, fewest: Floats32) -> None:
    """Each block's least count at any lag. It is 0 too where the terms vanish at one."""
    for parity in range(2):
        for pair in range(0, fewest.shape[1], WIDTH):
            least = spread(math.inf)
            for lag in range(len(sums)):
                total = load(sums, (lag, 0, parity, pair))
                count = load(sums, (lag, 1, parity, pair))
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
    return not (2 * bandwidth % TAPS or simd.any_positive((2 * bandwidth / TAPS) ** 2 - least))


@kernel
def fit_nodes(
    values: Array, blocks: Blocks, model: NodeModel, out: Nodes, buffers: tuple[Any, ...]
) -> None:
    """Fill ``out`` in one pass down the chunk."""
    # Only one window's height of block sums is held at a time, which keeps them in the cache.
    values, blocks, model, out = borrowed(values), borrowed(blocks), borrowed(model), borrowed(out)
    ring, fewest, lines, levels, octave_levels, starts, weights, work, jack = borrowed(buffers)
    increments = model.increments
    for block in range(len(blocks.rows) - 1):
        sums, pixels = ring[block % TAPS], values[min(max(blocks.rows[block], 0), len(values) - 1)]
        block_sums.sum_block_row(values, blocks, block, increments, lines, starts, sums)
        block_sums.drop_flat_blocks(pixels, blocks, increments, lines, sums, out.flat[block])
        _note_fewest(sums, fewest[block % TAPS])
        first = block + 1 - TAPS
        if first < 0 or first % 2:
            continue
        row = first // 2
        for node in range(0, out.fits.shape[3], WIDTH):
            windows = Windows(ring, first, node, _is_complete(fewest, node, model.bandwidth))
            for lag in range(len(increments.stencils)):
                window.fit_window(windows, lag, model.bandwidth, weights, levels)
                jackknife.leave_out(windows, lag, levels, weights, jack)
                level = load(levels, (LEVEL, lag))
                if increments.robust:  # A normal variable has the variance π/2 (E|x|)².
                    level = 2.0 * level + math.log(math.pi / 2)
                level = if_less(0.0, load(levels, (TOTAL, lag)), level, _LOG_ZERO)
                store(levels, (LEVEL, lag), level)
                if len(out.levels):
                    level = if_less(load(levels, (SAMPLES, lag)), _FEWEST_SAMPLES, math.nan, level)
                    store(out.levels, (row, lag, node), level - 2 * model.log_gain)
                octave = (lag + 1 - LAGS) // 4
                if lag & 3 == 3 and 0 <= octave < len(model.table):
                    if octave:
                        for kind in range(ROWS):
                            for k in range(LAGS):
                                lanes = load(levels, (kind, 4 * octave + k))
                                store(octave_levels, (kind, k), lanes)
                    own = octave_levels if octave else levels
                    _fit_octave(own, model, (octave, row, node), work, jack, out)
