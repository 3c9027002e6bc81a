"""Standard errors from the data: how far the fit moves when one block is left out.

A parameter is close to a fixed combination of the eight log variances. Leaving out block j moves
it by ``u_j``, and ``J = Σ u_j² + 0.9 Σ u_j u_j'`` over neighbouring blocks measures its variance.
J misses what increments share over longer distances, so it serves as a ratio to what it would be
under the fitted Gaussian law. That ratio multiplies the law's own variance.

The ratio is noisy. Where it is low, it is averaged with a steadier one: how much more the window's
variance is concentrated in a few blocks than the law expects.

Three things escape the blocks. Uneven ground stays uneven over more than a block, so a ratio
above 1 is raised to a power. Where the law misfits, the result depends on the weights of the lags.
Lastly, the blocks of a straight scarp all agree, so a window that one feature rules gets more.
"""

from typing import NamedTuple

from localcov.numerics.arrays import Floats32
from localcov.numerics.increments.borrowing import borrowing, lined_up
from localcov.numerics.increments.lag_covariance import LAGS, OF_JACKKNIFE
from localcov.numerics.increments.local_linear import (
    COUNT,
    NEIGHBOURS,
    SAMPLES,
    SLOPE_X,
    SLOPE_Y,
    TOTAL,
    VARIANCE,
    tilt,
)
from localcov.numerics.increments.power_fit import (
    SLACK,
    Law,
    Scratch,
    alone,
    misfit,
    pair_covariance,
)
from localcov.numerics.increments.weights import NEIGHBOUR_WEIGHT, TAPS
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import (
    WIDTH,
    Lanes,
    at_least,
    clip,
    exp,
    if_less,
    load,
    log,
    spread,
    sqrt,
    store,
)

_BLOCKS = TAPS * TAPS
#: A ratio beyond this is raised no further.
_MOST_RAISED = 6.0


class Blend(NamedTuple):
    """Chosen on the simulated fields and the real scenes of tests/benchmarks/bench_errors.py."""

    #: What fitting a level and two slopes takes from J, per unit of J of the blocks' weights.
    fitted_away: float = 2.0
    #: The weight of the concentration, where it is the higher of the two ratios.
    steady_share: float = 0.5
    #: The blocks' squared shares of the variance, over those of the count, beyond which a window
    #: is ruled by one feature. And what each unit of the excess adds to the ratio.
    ruled_from: float = 3.5
    per_ruled: float = 2.0
    #: Blocks say little of increments that are longer than they are. Between these two lags, in
    #: bandwidths, the power of a low ratio to shrink the error is lost.
    short_lag: float = 1 / 16
    long_lag: float = 3 / 16
    #: The power of a ratio above 1, and the same for the level, to which all unevenness adds.
    power: float = 1.28
    level_power: float = 1.9
    #: What each unit of misfit beyond the usual adds to the ratio at alpha 0. It fades as alpha
    #: grows, where the Gaussian error beside gaps is generous already.
    per_misfit: float = 0.035
    usual_misfit: float = 8.0


BLEND = Blend()


class Jackknife(NamedTuple):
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


def room(lags: int) -> Jackknife:
    shapes = [
        (lags, _BLOCKS),
        (lags // 4, 2, _BLOCKS),
        (lags, 2),
        (LAGS, LAGS),
        (LAGS,),
        (_BLOCKS,),
    ]
    return Jackknife(BLEND, *(lined_up((*shape, WIDTH)) for shape in shapes))


@borrowing
@kernel
def leave_out(
    ring: Floats32,
    first: int,
    lag: int,
    node: int,
    levels: Floats32,
    weights: Floats32,
    knife: Jackknife,
) -> None:
    """Fill one lag's drops, and add to the shares. The fitted slopes are divided out first."""
    drops, shares, plain, tilted = knife.drops, knife.shares, weights[0], weights[2]
    tilt(tilted, load(levels, (SLOPE_X, lag)), load(levels, (SLOPE_Y, lag)))
    total = uneven = even = spread(0)
    per_sum = 1.0 / at_least(load(levels, (TOTAL, lag)), 1e-35)
    for j in range(TAPS):
        slot, row = (first + j) & (TAPS - 1), load(tilted, (1, j))
        plain_row = load(plain, (1, j)) * per_sum
        for i in range(TAPS):
            term = load(ring, (slot, lag, 0, i & 1, node + (i >> 1)))
            share = term * load(plain, (0, i)) * plain_row
            uneven += share * share
            term *= load(tilted, (0, i)) * row
            store(drops, (lag, j * TAPS + i), term)
            total += term
    per_term, per_count = 1.0 / total, 1.0 / load(levels, (COUNT, lag))
    for j in range(TAPS):
        slot, row = (first + j) & (TAPS - 1), load(plain, (1, j)) * per_count
        for i in range(TAPS):
            block = j * TAPS + i
            q = load(ring, (slot, lag, 1, i & 1, node + (i >> 1))) * load(plain, (0, i)) * row
            p = if_less(1e-35, total, load(drops, (lag, block)) * per_term, q)
            # ln((1 - q) / (1 - p)) is 2 atanh(s). This is near it up to p = 0.9, and finite.
            s = (p - q) / at_least(2.0 - p - q, 1e-4)
            t = s * s
            store(drops, (lag, block), s * (2.0 + t * (2 / 3 + t * (0.2 + t))))
            even += q * q
            if lag & 3:
                p += load(shares, (lag >> 2, 0, block))
                q += load(shares, (lag >> 2, 1, block))
            store(shares, (lag >> 2, 0, block), p)
            store(shares, (lag >> 2, 1, block), q)
    store(knife.squares, (lag, 0), uneven)
    store(knife.squares, (lag, 1), even)


@borrowing
@kernel
def _with_neighbours(moves: Floats32) -> Lanes:
    """J. Neighbours may take no more than three quarters of the squares away."""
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
def _quadratic(expected: Floats32, influence: Floats32) -> Lanes:
    total = spread(0)
    for k in range(LAGS):
        row = load(expected, (k, k)) * load(influence, (k,))
        for m in range(k):
            row += 2.0 * load(expected, (k, m)) * load(influence, (m,))
        total += row * load(influence, (k,))
    return total


@borrowing
@kernel
def prepare(
    levels: Floats32, octave: int, alpha: Lanes, law: Law, work: Scratch, knife: Jackknife
) -> Lanes:
    """After a fit: the concentration, a factor for what was fitted away, and what to add."""
    expected, influence, moves, shares = knife.expected, knife.influence, knife.moves, knife.shares
    for k in range(LAGS):
        neighbours = load(levels, (NEIGHBOURS, k))
        store(influence, (k,), sqrt(sqrt(neighbours * sqrt(neighbours))))
        store(moves, (k,), 1.0 / sqrt(load(levels, (SAMPLES, k))))
    pair, own = 0, alone(law.robust)
    for k in range(LAGS):
        for m in range(k + 1):
            s = pair_covariance(work.looked_up, work.shares, law, OF_JACKKNIFE, k, m, pair)
            kept = load(influence, (k,)) * load(influence, (m,))
            s = (own + (s - own) * kept) * (1 + SLACK) if k == m else s * kept
            store(expected, (k, m), s * load(moves, (k,)) * load(moves, (m,)))
            pair += 1
    even = uneven = spread(0)
    for kind in range(2):
        for block in range(_BLOCKS):
            both = load(shares, (octave, kind, block)) + load(shares, (octave + 1, kind, block))
            store(moves, (block,), both * (1 / LAGS))
        uneven, even = even, _with_neighbours(moves)
    for k in range(LAGS):
        store(influence, (k,), spread((0.5 if law.robust else 1.0) / LAGS))
    by = knife.blend
    made_up, rough = 1.0 + by.fitted_away * even, at_least(1.0 - 0.25 * alpha, 0.0)
    added = by.per_misfit * rough * rough * at_least(misfit(work) - by.usual_misfit, 0.0)
    ruled = spread(0)
    for lag in range(4 * octave, 4 * octave + LAGS):
        ruled += load(knife.squares, (lag, 0)) / load(knife.squares, (lag, 1))
    added += by.per_ruled * at_least(ruled * (1 / LAGS) - by.ruled_from, 0.0)
    return uneven / (even + _quadratic(expected, influence) / made_up), made_up, added


@borrowing
@kernel
def standard_error(
    gradient: Lanes,
    prepared: Lanes,
    levels: Floats32,
    octave: int,
    law: Law,
    work: Scratch,
    knife: Jackknife,
) -> Lanes:
    """Of a function of the fit, whose derivatives by c, w1, w2 and alpha are ``gradient``."""
    system, normal, drops = work.system, work.normal, knife.drops
    influence, moves = knife.influence, knife.moves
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
        store(influence, (k,), load(influence, (k,)) / sqrt(load(levels, (VARIANCE, k))))

    for block in range(_BLOCKS):
        move = spread(0)
        for k in range(LAGS):
            move += load(influence, (k,)) * load(drops, (4 * octave + k, block))
        store(moves, (block,), move)
    concentration, made_up, added = prepared
    expected = at_least(_quadratic(knife.expected, influence), 0.01 * variance)
    ratio = _with_neighbours(moves) * (4.0 if law.robust else 1.0) * made_up / expected
    by = knife.blend
    ratio += by.steady_share * at_least(concentration - ratio, 0.0)
    distrust = min(max((law.reach - by.short_lag) / (by.long_lag - by.short_lag), 0.0), 1.0)
    ratio += distrust * at_least(1.0 - ratio, 0.0)
    power = if_less(0.0, gradient[0], by.level_power, by.power)
    ratio *= exp((power - 1.0) * log(clip(ratio, 1.0, _MOST_RAISED)))
    return sqrt(variance * (ratio + added))
