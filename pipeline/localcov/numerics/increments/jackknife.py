"""Standard errors by a delete-one-block jackknife, calibrated against the Gaussian error.

A parameter is close to a linear combination of the eight log variances. Leaving out block j changes
it by ``u_j``, and ``J = Σ u_j² + 0.9 Σ u_j u_j'`` over neighbouring blocks estimates its variance.
J misses correlation over longer distances, so it is divided by its expectation under the fitted
Gaussian power law. That ratio multiplies the Gaussian variance.

The ratio is noisy. Where it is below the concentration, the two are averaged. The concentration is
how much more of the window's variance lies in a few blocks than the Gaussian law expects.

Three empirical terms cover what the blocks miss. Heterogeneity extends over more than a block, so a
ratio above 1 is raised to a power. Where the law misfits, the result depends on the weights of the
lags, so the misfit adds to the ratio. The blocks along a straight scarp all agree, so a window that
is dominated by one feature adds to it too.
"""

from typing import NamedTuple

import numpy as np

from localcov.numerics import Floats32, cache_aligned, simd
from localcov.numerics.increments import power_fit, window
from localcov.numerics.increments.power_fit import DIAGONAL_LOADING, PowerLaw, Scratch
from localcov.numerics.increments.tables import OF_JACKKNIFE
from localcov.numerics.increments.window import NEIGHBOUR_WEIGHT, TAPS, WEIGHTS, Windows
from localcov.numerics.jit import inline, kernel
from localcov.numerics.powerlaw import LAGS
from localcov.numerics.simd import WIDTH, Lanes, at_least, if_less, load, spread, sqrt, store

_BLOCKS, _W = TAPS * TAPS, np.array(WEIGHTS, np.float32)
#: Each block's share in the count of a complete window.
_EVEN = np.outer(_W, _W).ravel() / _W.sum() ** 2
_EVEN_SQUARES, _REST = _EVEN @ _EVEN, 2 - _EVEN
#: Above this ratio, the factor that the power adds stays constant. Empirical, like `Blend`.
_POWER_CAP = 6.0


class Blend(NamedTuple):
    """The empirical constants that turn the jackknife's ratio into a standard error.

    They were chosen for 95% coverage on the heavy-tailed fields and the eleven real ``SCENES`` of
    tests/benchmarks/bench_errors.py, and no script derives them. Its ``HELD_OUT`` scenes had no
    part in the choice. docs/validation/estimate.md gives the coverage on both.
    """

    #: The degrees of freedom that the level and the two slopes take from J.
    fitted_dof: float = 2.0
    #: The weight of the concentration, where it is higher than the jackknife's ratio.
    concentration_weight: float = 0.5
    #: Dominance is the sum of the blocks' squared shares of the variance, over that of their
    #: squared shares of the count. Each unit above the threshold adds the slope to the ratio.
    dominance_threshold: float = 3.5
    dominance_slope: float = 2.0
    #: Blocks say little about increments that are longer than they are. As the lag grows from the
    #: short to the long one, in bandwidths, a ratio below 1 is pulled up to 1.
    short_lag: float = 1 / 16
    long_lag: float = 3 / 16
    #: The exponent on a ratio above 1, and the one that is used for the log variance.
    power: float = 1.28
    level_power: float = 1.9
    #: Each unit of misfit above the threshold adds the slope to the ratio, at alpha 0. This fades
    #: as alpha grows, where the Gaussian error beside gaps is generous already.
    misfit_slope: float = 0.035
    misfit_threshold: float = 8.0


class Jackknife(NamedTuple):
    """The constants and the working arrays of the jackknife, for 16 nodes."""

    blend: Blend
    #: By lag and block: how far the log of the mean falls without the block.
    drops: Floats32
    #: By four lags and block: its share in the sum of the terms, and in their count.
    shares: Floats32
    #: By lag: the sums of the blocks' squared shares in the terms, and in their count.
    squares: Floats32
    #: The expected J of each pair of lags.
    expected: Floats32
    influence: Floats32
    moves: Floats32


def allocate(lags: int) -> Jackknife:
    by_lag = (lags, _BLOCKS), (lags // 4, 2, _BLOCKS), (lags, 2)
    shapes = *by_lag, (LAGS, LAGS), (LAGS,), (_BLOCKS,)
    return Jackknife(Blend(), *(cache_aligned((*shape, WIDTH)) for shape in shapes))


@inline
def _drop(p: Lanes, q: Lanes, rest: Lanes) -> Lanes:
    """Near ln((1 - q) / (1 - p)) = 2 atanh(s) up to p = 0.9, and finite. ``rest`` is 2 - q - p."""
    s = (p - q) / rest
    t = s * s
    return s * (2.0 + t * (2 / 3 + t * (0.2 + t)))


@inline
def leave_out(
    windows: Windows, lag: int, levels: Floats32, weights: Floats32, jack: Jackknife
) -> None:
    """After `fit_window`, fill one lag's ``drops`` and add to the ``shares``. Slopes cancel."""
    ring, first, node, complete = windows
    drops, shares, total = jack.drops, jack.shares, load(levels, (window.TILTED, lag))
    per_term, empty = if_less(1e-35, total, 1.0 / total, 0.0), if_less(1e-35, total, 0.0, 1.0)
    per_sum = 1.0 / at_least(load(levels, (window.TOTAL, lag)), 1e-35)
    per_count, uneven = 1.0 / load(levels, (window.COUNT, lag)), spread(0)
    even, group, before = spread(_EVEN_SQUARES if complete else 0), lag >> 2, min(lag & 3, 1)
    for j in range(TAPS):
        slot, row = (first + j) & (TAPS - 1), load(weights, (2, 1, j)) * per_term
        squares = spread(0)
        for i in range(TAPS):
            share = load(ring, (slot, lag, 0, i & 1, node + (i >> 1))) * (per_sum * _W[i])
            squares += share * share
        uneven += squares * (_W[j] * _W[j])
        if complete:
            for i in range(TAPS):
                block, term = j * TAPS + i, load(ring, (slot, lag, 0, i & 1, node + (i >> 1)))
                p = term * load(weights, (2, 0, i)) * row
                store(drops, (lag, block), _drop(p, _EVEN[block], _REST[block] - p))
                at = group, 0, block
                store(shares, at, p + load(shares, at) if before else p)
            continue
        for i in range(TAPS):
            block, term = j * TAPS + i, load(ring, (slot, lag, 0, i & 1, node + (i >> 1)))
            q = load(ring, (slot, lag, 1, i & 1, node + (i >> 1))) * (per_count * _W[j]) * _W[i]
            p, even = term * load(weights, (2, 0, i)) * row + q * empty, even + q * q
            store(drops, (lag, block), _drop(p, q, at_least(2.0 - q - p, 1e-4)))
            store(shares, (group, 0, block), p + load(shares, (group, 0, block)) if before else p)
            store(shares, (group, 1, block), q + load(shares, (group, 1, block)) if before else q)
    if complete and not before:
        for block in range(_BLOCKS):
            store(shares, (group, 1, block), spread(4 * _EVEN[block]))
    store(jack.squares, (lag, 0), uneven)
    store(jack.squares, (lag, 1), even)


@kernel
def _jackknife_variance(moves: Floats32) -> Lanes:
    """J from the blocks' changes ``u_j``. It is kept above a quarter of their sum of squares."""
    squares = products = spread(0)
    for j in range(TAPS):
        row_squares = row_products = spread(0)
        for i in range(TAPS):
            u = load(moves, (j * TAPS + i,))
            row_squares += u * u
            if i:
                row_products += u * load(moves, (j * TAPS + i - 1,))
            if j:
                row_products += u * load(moves, ((j - 1) * TAPS + i,))
        squares, products = squares + row_squares, products + row_products
    return at_least(squares + 2 * NEIGHBOUR_WEIGHT * products, 0.25 * squares)


@inline
def _quadratic_form(expected: Floats32, influence: Floats32) -> Lanes:
    total = spread(0)
    for k in range(LAGS):
        row = load(expected, (k, k)) * load(influence, (k,))
        for m in range(k):
            row += 2.0 * load(expected, (k, m)) * load(influence, (m,))
        total += row * load(influence, (k,))
    return total


@inline
def prepare(levels: Floats32, alpha: Lanes, law: PowerLaw, work: Scratch, jack: Jackknife) -> Lanes:
    """What the standard errors of all parameters of one fit share. This also fills ``expected``.

    Returns the concentration, the factor for the fitted degrees of freedom, and the term that
    misfit and dominance add to the ratio.
    """
    expected, influence, moves, shares = jack.expected, jack.influence, jack.moves, jack.shares
    blend, octave = jack.blend, law.octave
    for k in range(LAGS):
        neighbours = load(levels, (window.NEIGHBOURS, k))
        store(influence, (k,), sqrt(sqrt(neighbours * sqrt(neighbours))))
        store(moves, (k,), 1.0 / sqrt(load(levels, (window.SAMPLES, k))))
    pair, own = 0, power_fit.independent_variance(law.robust)
    for k in range(LAGS):
        for m in range(k + 1):
            s = power_fit.pair_covariance(work, law, OF_JACKKNIFE, k, m, pair)
            kept = load(influence, (k,)) * load(influence, (m,))
            s = (own + (s - own) * kept) * (1 + DIAGONAL_LOADING) if k == m else s * kept
            store(expected, (k, m), s * load(moves, (k,)) * load(moves, (m,)))
            pair += 1
    even = uneven = spread(0)
    for kind in range(2):
        for block in range(_BLOCKS):
            both = load(shares, (octave, kind, block)) + load(shares, (octave + 1, kind, block))
            store(moves, (block,), both * (1 / LAGS))
        uneven, even = even, _jackknife_variance(moves)
    for k in range(LAGS):
        store(influence, (k,), spread((0.5 if law.robust else 1.0) / LAGS))
    dof_factor, rough = 1.0 + blend.fitted_dof * even, at_least(1.0 - 0.25 * alpha, 0.0)
    excess_misfit = at_least(power_fit.misfit(work) - blend.misfit_threshold, 0.0)
    dominance = spread(0)
    for lag in range(4 * octave, 4 * octave + LAGS):
        dominance += load(jack.squares, (lag, 0)) / load(jack.squares, (lag, 1))
    excess_dominance = at_least(dominance * (1 / LAGS) - blend.dominance_threshold, 0.0)
    added = blend.misfit_slope * rough * rough * excess_misfit
    added += blend.dominance_slope * excess_dominance
    return uneven / (even + _quadratic_form(expected, influence) / dof_factor), dof_factor, added


@kernel
def standard_error(
    gradient: Lanes, shared: Lanes, levels: Floats32, law: PowerLaw, work: Scratch, jack: Jackknife
) -> Lanes:
    """The standard error of a function of the fit, with ``gradient`` by c, w1, w2 and alpha."""
    system, normal, blend = work.system, work.normal, jack.blend
    drops, influence, moves = jack.drops, jack.influence, jack.moves
    variance = spread(0)
    for i in range(4):
        value = gradient[i]
        for j in range(i):
            value -= load(normal, (i, j)) * load(moves, (j,))
        value *= load(normal, (i, i))
        store(moves, (i,), value)
        variance += value * value
    for i in range(3, -1, -1):
        value = load(moves, (i,))
        for j in range(i + 1, 4):
            value -= load(normal, (j, i)) * load(moves, (j,))
        store(moves, (i,), value * load(normal, (i, i)))
    for k in range(LAGS - 1, -1, -1):
        value = spread(0)
        for i in range(4):
            value += load(moves, (i,)) * load(system, (LAGS + i, k))
        for m in range(k + 1, LAGS):
            value -= load(system, (m, k)) * load(influence, (m,))
        store(influence, (k,), value * load(system, (k, k)))
    for k in range(LAGS):
        store(influence, (k,), load(influence, (k,)) * load(levels, (window.WEIGHT, k)))

    for block in range(_BLOCKS):
        move = spread(0)
        for k in range(LAGS):
            move += load(influence, (k,)) * load(drops, (4 * law.octave + k, block))
        store(moves, (block,), move)
    concentration, dof_factor, added = shared
    expected = at_least(_quadratic_form(jack.expected, influence), 0.01 * variance)
    ratio = _jackknife_variance(moves) * (4.0 if law.robust else 1.0) * dof_factor / expected
    ratio += blend.concentration_weight * at_least(concentration - ratio, 0.0)
    pull_to_one = (law.reach - blend.short_lag) / (blend.long_lag - blend.short_lag)
    ratio += min(max(pull_to_one, 0.0), 1.0) * at_least(1.0 - ratio, 0.0)
    power = if_less(0.0, gradient[0], blend.level_power, blend.power)
    ratio *= simd.exp((power - 1.0) * simd.log(simd.clip(ratio, 1.0, _POWER_CAP)))
    return sqrt(variance * (ratio + added))
