"""The fit at the nodes of the lattice: from eight local variances to what the maps need."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats32
from localcov.numerics.increments import jackknife
from localcov.numerics.increments.jackknife import Jackknife
from localcov.numerics.increments.lag_covariance import LAGS
from localcov.numerics.increments.local_linear import LEVEL, SAMPLES, TOTAL
from localcov.numerics.increments.power_fit import (
    ALPHA_MARGIN,
    LARGEST_W,
    PowerLaw,
    Scratch,
    fit_power_law,
    misfit,
)
from localcov.numerics.jit import inline
from localcov.numerics.simd import (
    Lanes,
    any_positive,
    at_least,
    at_most,
    clip,
    fabs,
    if_less,
    load,
    log,
    spread,
    sqrt,
    store,
)

#: Rows of a node. Where `VALID` is 0, so are all but the flags.
ALPHA, ERROR, LOG_VARIANCE, W1, W2, VALID, FLAGS = range(7)
#: Rows of its further errors: of the log variance, of w along and across itself, and the misfit.
LEVEL_ERROR, RADIAL_ERROR, TANGENTIAL_ERROR, MISFIT = range(4)
#: Bits of the flags.
TOO_FEW, FLAT, TOO_SMOOTH, NOISE_LIKE, EXTREME_RATIO, UNDER_NUGGET = 2, 4, 8, 16, 32, 64
OUT_OF_RANGE = 512
_LOG_RATIO = math.log((1 + LARGEST_W) / (1 - LARGEST_W))
#: The effective number of increments that every lag needs. This and the next are plain limits.
FEWEST_SAMPLES = 6.0
#: A fit is flagged where the nugget is over this many times the signal at the lag.
MOST_NOISE = 4.0


class NodeModel(NamedTuple):
    """A node's model. Increments are multiplied by a gain, and ``noise`` is in those units.

    There are four stencils for each lag, one for each direction. There is one of each table for
    each octave, which is fitted to two successive lags.
    """

    stencils: NDArray[np.int64]
    table: Floats32
    white: Floats32
    area: Floats32
    bandwidth: int
    lag: int
    order: int
    robust: bool
    noise: float
    log_gain: float
    flat_tolerance: float


class Nodes(NamedTuple):
    """The results, zeroed at first and padded to whole vectors. The last two may have no rows."""

    #: ``[octave, node row, quantity, node column]``.
    fits: Floats32
    errors: Floats32
    #: The log variances that went in: ``[node row, stencil, node column]``.
    levels: Floats32


@inline
def _on_ground(w1: Lanes, w2: Lanes, frame: Floats32) -> Lanes:
    """The ellipse on the ground, and the denominator of `ellipse.ground_frames`."""
    a1, a2, b1, b2, w2 = frame[0], frame[1], frame[2], frame[3], w2 * frame[4]
    top1, top2 = w1 * a1 + w2 * a2 - b1, w2 * a1 - w1 * a2 - b2
    bottom1, bottom2 = a1 - w1 * b1 - w2 * b2, a2 - w2 * b1 + w1 * b2
    square = bottom1 * bottom1 + bottom2 * bottom2
    return (
        (top1 * bottom1 + top2 * bottom2) / square,
        (top2 * bottom1 - top1 * bottom2) / square,
        bottom1,
        bottom2,
    )


@inline
def _impute_constant_direction(levels: Floats32, order: int) -> Lanes:
    """Return 1 where the ground is constant in just one direction, beyond what an ellipse can fit.

    That direction's log variances are replaced by those of the most elongated ellipse, so that the
    other directions give alpha.
    """
    near = far = spread(-math.inf)
    for k in range(4):
        near, far = (
            at_least(load(levels, (LEVEL, k)), near),
            at_least(load(levels, (LEVEL, k + 4)), far),
        )
    gap = 2 * order * (_LOG_RATIO + 1)
    constant = slope = spread(0)
    for k in range(4):
        first, second = load(levels, (LEVEL, k)), load(levels, (LEVEL, k + 4))
        is_constant = if_less(at_least(first - near, second - far), -gap, 1.0, 0.0)
        constant += is_constant
        slope += (1.0 - is_constant) * (second - first)
    striped = if_less(fabs(constant - 1.0), 0.5, 1.0, 0.0)
    if not any_positive(striped):
        return striped
    fall = clip(slope * (1 / 3 / math.log(2)), ALPHA_MARGIN, 2.0 * order) * _LOG_RATIO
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
        by_alpha = 0.5 * log(square) - (1.0 if is_area else 0.0) / (alpha * (1.0 + alpha))
        by_w1 = alpha * (bottom2 * b2 - bottom1 * b1) / square
        by_w2 = alpha * (bottom2 * b1 + bottom1 * b2) * -sign / square
        return spread(1), by_w1, by_w2, by_alpha
    # A step in w is divided by the denominator's square. Turned back by w's own direction, its
    # real part is radial.
    w1 = w1 + if_less(fabs(w1), 1e-9, 1e-8, 0.0)
    x, y = bottom1 * bottom1 - bottom2 * bottom2, 2.0 * bottom1 * bottom2
    share = 1.0 / (sqrt(w1 * w1 + w2 * w2) * square * square)
    h1, h2 = (w1 * x - w2 * y) * share, (w1 * y + w2 * x) * (0.0 - share)
    if row == RADIAL_ERROR:
        return zero, h1, h2 * -sign, zero
    return zero, h2, h1 * sign, zero


@inline
def fit_octave(
    levels: Floats32,
    model: NodeModel,
    frame: Floats32,
    place: tuple[int, int, int],
    work: Scratch,
    jack_work: Jackknife,
    out: Nodes,
) -> None:
    """Fit the eight ``levels`` of 16 nodes. ``place`` is their octave, row and first column."""
    octave, row, node = place
    striped = _impute_constant_direction(levels, model.order)
    fewest = least = spread(math.inf)
    for lag in range(LAGS):
        fewest = at_most(load(levels, (SAMPLES, lag)), fewest)
        least = at_most(load(levels, (TOTAL, lag)), least)
    failure = if_less(fewest, FEWEST_SAMPLES, TOO_FEW, if_less(0.0, least, 0.0, FLAT))
    store(out.fits, (octave, row, FLAGS, node), failure)
    if not any_positive(1.0 - failure):
        return
    reach = (model.lag << octave) / model.bandwidth
    tables = model.table[octave], model.white[octave], model.area[octave]
    law = PowerLaw(tables[0], tables[1], tables[2], model.order, model.noise, model.robust, reach)
    c, alpha, w1, w2, apparent = fit_power_law(levels, law, work)
    flags = if_less(alpha, ALPHA_MARGIN * 1.001, NOISE_LIKE, 0.0)
    flags += if_less(LARGEST_W**2 * 0.999, w1 * w1 + w2 * w2 + striped, EXTREME_RATIO, 0.0)
    if model.noise > 0:
        flags += if_less(apparent, math.log(model.noise / MOST_NOISE), UNDER_NUGGET, 0.0)
    ground = _on_ground(w1, w2, frame)
    c += 0.5 * alpha * log(ground[2] * ground[2] + ground[3] * ground[3]) - 2 * model.log_gain

    prepared = jackknife.prepare(levels, octave, alpha, law, work, jack_work)
    zero, one = spread(0), spread(1)
    gradient = zero, zero, zero, one
    error = jackknife.standard_error(gradient, prepared, levels, octave, law, work, jack_work)
    for quantity, value in enumerate((alpha, error, c, ground[0], ground[1], one)):
        store(out.fits, (octave, row, quantity, node), if_less(0.0, failure, 0.0, value))
    store(out.fits, (octave, row, FLAGS, node), if_less(0.0, failure, failure, flags))
    if out.errors.shape[1]:
        for quantity in range(MISFIT):
            gradient = _gradient(quantity, alpha, ground, frame, len(law.area) > 0)
            error = jackknife.standard_error(
                gradient, prepared, levels, octave, law, work, jack_work
            )
            store(out.errors, (octave, row, quantity, node), if_less(0.0, failure, 0.0, error))
        store(out.errors, (octave, row, MISFIT, node), if_less(0.0, failure, 0.0, misfit(work)))
        store(out.errors, (octave, row, VALID, node), if_less(0.0, failure, 0.0, 1.0))
