"""Generalised least squares of the power law and its ellipse to the eight log variances.

The model is ``ln(exp(c) r(h)^alpha + noise)``, with r as in `localcov.numerics.ellipse`. Where
pixels are averages, the factors of `tables.footprint_logs` multiply the power.
"""

import math
from typing import NamedTuple

import numpy as np

from localcov.numerics import Floats32, cache_aligned, simd
from localcov.numerics.increments import tables, window
from localcov.numerics.increments.tables import ALPHA_FIRST, ENTRY, OF_FIT, OF_JACKKNIFE, look_up
from localcov.numerics.increments.window import LEVEL, WEIGHT
from localcov.numerics.jit import inline, int64, kernel
from localcov.numerics.powerlaw import LAG_VECTORS, LAGS
from localcov.numerics.simd import WIDTH, Lanes, at_least, at_most, load, spread, sqrt, store

#: Bounds of the search: alpha stays this far inside 0 and 2 x order, and |w| at or below this,
#: which is a ratio of 19 in pixels.
ALPHA_MARGIN, LARGEST_W = 0.02, 0.9
_EAST, _NORTH, _LENGTHS = np.array([LAG_VECTORS.real, LAG_VECTORS.imag, abs(LAG_VECTORS)], "f4")
#: Precision of a weak prior on w. It matters only near alpha 0, where the data say nothing of w.
#: Empirical: what it was chosen on is not recorded.
_W_PRIOR = 2.0
#: Added to the diagonal of S as a share of it, so that a surface which is not quite a power law
#: cannot pull the fit far along a combination of lags that theory takes for nearly exact.
#: Empirical: what it was chosen on is not recorded.
DIAGONAL_LOADING = 0.01
#: Rows of the system under the covariance: derivatives by c, w1, w2 and alpha, and the residuals.
_C, _W1, _W2, _ALPHA, _RESIDUAL = range(LAGS, LAGS + 5)


class Corrections(NamedTuple):
    """The empirical constants of the corrections to alpha's bias, in docs/methods/estimate.md.

    The first four were fitted to simulated power-law fields with edges and gaps, and the next two
    afterwards to rough ones. The fields and the criterion of those fits were not kept, so
    tests/calibration/power_fit.py cannot give these values back. With ``--quick``, its own fit
    gives 1.61, 5.94, 1.15, 0.71, 0.93 and 1.48.
    """

    #: The logarithm's bias is attenuated by this much per bandwidth of lag, in any window.
    attenuation_by_span: float = 0.5
    #: The further attenuation where the fit extrapolates to an edge: its value at alpha 0, its
    #: decrease per unit of alpha, and its minimum.
    attenuation_at_edge: float = 6.0
    edge_by_alpha: float = 2.0
    least_at_edge: float = 0.5
    #: Noise in the ellipse biases an alpha below ``leak_below`` upwards, in proportion to alpha's
    #: variance. That variance is capped at ``leak_variance``.
    leak_below: float = 0.85
    leak_variance: float = 0.1
    #: Like ``attenuation_by_span``, but per length of the shortest lag.
    attenuation_by_length: float = 0.0


CORRECTIONS = Corrections()
#: For `scales`, whose last lags are long for the window and have skewed errors. The 0.18 was chosen
#: to remove the median bias at the last lag on simulated power laws, as the calibration script's
#: ``--octaves`` shows.
FOR_OCTAVES = Corrections(attenuation_by_span=0.0, leak_below=0.0, attenuation_by_length=0.18)


class PowerLaw(NamedTuple):
    """The model at one lag: its `tables`, and its options."""

    table: Floats32
    white: Floats32
    #: The footprint's table, which is empty for points.
    area: Floats32
    order: int
    #: What the nugget adds to each variance.
    noise: float
    robust: bool
    #: The lag in bandwidths, and which octave of the window's lags it begins.
    reach: float
    octave: int


class Scratch(NamedTuple):
    """The constants and the working arrays of the fit, for 16 nodes."""

    corrections: Corrections
    system: Floats32
    normal: Floats32
    corners: Floats32
    entries: Floats32
    looked_up: Floats32
    factors: Floats32
    shares: Floats32
    attenuation: Floats32


def scratch(octaves: int) -> Scratch:
    shapes = [(LAGS + 5, LAGS, WIDTH), (5, 4, WIDTH), (9, WIDTH), (WIDTH, ENTRY)]
    shapes += [(4, ENTRY, WIDTH), (1, ENTRY, WIDTH), (LAGS, WIDTH), (2, LAGS, WIDTH)]
    corrections = CORRECTIONS if octaves == 1 else FOR_OCTAVES
    return Scratch(corrections, *(cache_aligned(shape) for shape in shapes))


@kernel
def _factorise(matrix: Floats32) -> None:
    """Cholesky in place, with the diagonal inverted. Rows under the square part get whitened."""
    rows, size = matrix.shape[:2]
    for j in range(size):
        pivot = load(matrix, (j, j))
        least = pivot * 1e-6
        for k in range(j):
            pivot -= load(matrix, (j, k)) * load(matrix, (j, k))
        inverse = 1.0 / sqrt(at_least(pivot, least))
        store(matrix, (j, j), inverse)
        for i in range(j + 1, rows):
            value = load(matrix, (i, j))
            for k in range(j):
                value -= load(matrix, (i, k)) * load(matrix, (j, k))
            store(matrix, (i, j), value * inverse)


@inline
def _log_length(direction: int, w1: Lanes, w2: Lanes) -> Lanes:
    """ln r of a direction, and its derivatives by w1 and w2."""
    east, north = _EAST[direction], _NORTH[direction]
    x, y = east - w1 * east - w2 * north, north + w1 * north - w2 * east
    square = x * x + y * y
    share = 1.0 / square
    return 0.5 * simd.log(square), (y * north - x * east) * share, (x * -north - y * east) * share


@inline
def _within(w1: Lanes, w2: Lanes, largest: float) -> Lanes:
    shrink = at_most(largest / sqrt(w1 * w1 + w2 * w2), 1.0)
    return w1 * shrink, w2 * shrink


@inline
def _start(levels: Floats32, noise: float, highest: float, signal: Floats32) -> Lanes:
    """Closed-form c, alpha, w1 and w2, which are exact where the data follow the model."""
    slope = c = spread(0)
    for k in range(LAGS):
        y = load(levels, (LEVEL, k))
        if noise > 0:
            y += simd.log(at_least(1.0 - noise * simd.exp(0.0 - y), 0.1))
        store(signal, (k,), y)
        slope += y * (1.0 if k >= 4 else -1.0)
        c += y
    alpha = simd.clip(slope * (0.25 / math.log(2)), 0.1, highest)
    axes = load(signal, (1,)) + load(signal, (5,)) - load(signal, (0,)) - load(signal, (4,))
    diagonals = load(signal, (3,)) + load(signal, (7,)) - load(signal, (2,)) - load(signal, (6,))
    s1 = 1.0 - 2.0 / (simd.exp(axes / alpha) + 1.0)
    s2 = 1.0 - 2.0 / (simd.exp(diagonals / alpha) + 1.0)
    s1, s2 = _within(s1, s2, 0.98)
    shrink = 1.0 / (1.0 + sqrt(1.0 - s1 * s1 - s2 * s2))
    w1, w2 = s1 * shrink, s2 * shrink
    for direction in range(4):
        c -= alpha * (2.0 * _log_length(direction, w1, w2)[0] + math.log(2))
    return c * (1 / LAGS), alpha, w1, w2


@inline
def _attenuate(levels: Floats32, reach: float, alpha: Lanes, work: Scratch) -> None:
    """Fill ``work.attenuation``: factors on the part of S that neighbours' correlation adds.

    Row 0 is the root of the factor for the covariance, and row 1 the factor for the bias.
    S is tabulated for a complete window. Among scattered gaps an increment has fewer neighbours,
    and where the fit extrapolates to an edge, the weights change within the length of a stencil.
    The forms are empirical, and were fitted with `Corrections`.
    """
    constants, out = work.corrections, work.attenuation
    steepness = constants.attenuation_at_edge - constants.edge_by_alpha * alpha
    steepness = at_least(steepness, constants.least_at_edge)
    for k in range(LAGS):
        neighbours, span = load(levels, (window.NEIGHBOURS, k)), reach * _LENGTHS[k]
        inflation = load(levels, (window.VARIANCE, k)) * load(levels, (window.SAMPLES, k))
        carried = at_least(sqrt(inflation) - 1.0, 0.0) * span
        store(out, (0, k), sqrt(sqrt(neighbours * sqrt(neighbours)) / (1.0 + carried)))
        whole = 1.0 + constants.attenuation_by_span * span
        whole += constants.attenuation_by_length * _LENGTHS[k]
        store(out, (1, k), neighbours / (whole + steepness * carried))


@inline
def independent_variance(robust: bool) -> float:
    """The entry of S's diagonal for terms that are independent."""
    return 2 * (math.pi - 2) if robust else 2.0


@inline
def pair_covariance(work: Scratch, law: PowerLaw, part: int, k: int, m: int, pair: int) -> Lanes:
    """An entry of S for the signal with its noise."""
    s = load(work.looked_up, (part, pair))
    if law.noise > 0:
        a, b = load(work.shares, (k,)), load(work.shares, (m,))
        signal, noise = a * b, (1.0 - a) * (1.0 - b)
        cross = 2.0 * sqrt(signal * noise) * load(work.looked_up, (part + 1, pair))
        s = s * signal + cross + noise * law.white[part, pair]
    return s


@inline
def _fill_covariance(levels: Floats32, law: PowerLaw, work: Scratch) -> None:
    """Fill in S. Also correct the residuals for the logarithm's bias, and weight them."""
    own, bias = independent_variance(law.robust), 0.25 if law.robust else 0.5
    pair = 0
    for k in range(LAGS):
        for m in range(k + 1):
            s = pair_covariance(work, law, OF_FIT, k, m, pair)
            kept = load(work.attenuation, (0, k)) * load(work.attenuation, (0, m))
            store(work.system, (k, m), s * kept)
            pair += 1
        store(work.system, (k, k), (own + (s - own) * kept) * (1 + DIAGONAL_LOADING))
        variance = own + (s - own) * load(work.attenuation, (1, k))
        low = variance * load(levels, (window.BIAS, k)) * bias
        residual = load(work.system, (_RESIDUAL, k)) + low
        store(work.system, (_RESIDUAL, k), residual * load(levels, (WEIGHT, k)))


@inline
def _fill_normal_equations(w1: Lanes, w2: Lanes, work: Scratch) -> None:
    for i in range(5):
        for j in range(min(i + 1, 4)):
            total = spread(0)
            for k in range(LAGS):
                total += load(work.system, (LAGS + i, k)) * load(work.system, (LAGS + j, k))
            store(work.normal, (i, j), total)
    for j, w in ((1, w1), (2, w2)):
        store(work.normal, (j, j), load(work.normal, (j, j)) + _W_PRIOR)
        store(work.normal, (4, j), load(work.normal, (4, j)) - _W_PRIOR * w)


@inline
def _fill_model(levels: Floats32, law: PowerLaw, fit: Lanes, work: Scratch) -> None:
    """The residuals, and the model's weighted derivatives."""
    c, alpha, w1, w2 = fit
    system, factors = work.system, work.factors
    for direction in range(4):
        length, by_w1, by_w2 = _log_length(direction, w1, w2)
        for k in range(direction, LAGS, 4):
            model, share = c + alpha * length, spread(1)
            slope, first, second = length, alpha * by_w1, alpha * by_w2
            if len(law.area):
                by_alpha = load(factors, (0, tables.BY_ALPHA + k))
                model += load(factors, (0, k)) + by_alpha * at_most(alpha - ALPHA_FIRST, 0.0)
                slope += by_alpha
                first += load(factors, (0, tables.BY_W1 + k))
                second += load(factors, (0, tables.BY_W2 + k))
            if law.noise > 0:
                signal = simd.exp(model)
                model, share = simd.log(signal + law.noise), signal / (signal + law.noise)
            weight = share * load(levels, (WEIGHT, k))
            store(work.shares, (k,), share)
            store(system, (_C, k), weight)
            store(system, (_W1, k), weight * first)
            store(system, (_W2, k), weight * second)
            store(system, (_ALPHA, k), weight * slope)
            store(system, (_RESIDUAL, k), load(levels, (LEVEL, k)) - model)
            length += math.log(2)


@inline
def misfit(work: Scratch) -> Lanes:
    """After a fit, the sum of its whitened squared residuals."""
    total = spread(0)
    for k in range(LAGS):
        total += load(work.system, (_RESIDUAL, k)) * load(work.system, (_RESIDUAL, k))
    for j in range(4):
        total -= load(work.normal, (4, j)) * load(work.normal, (4, j))
    return at_least(total, 0.0)


@kernel
def fit_power_law(levels: Floats32, law: PowerLaw, work: Scratch) -> Lanes:
    """Return c, alpha, w1 and w2 after two Gauss-Newton steps, and the apparent c of the pixels.

    The two c differ only for averaged pixels. Those take two steps more, and are weighted like
    points with their apparent alpha. ``work`` keeps the last step's factorised system.
    """
    highest, is_area = 2 * law.order - ALPHA_MARGIN, len(law.area) > 0
    c, alpha, w1, w2 = _start(levels, law.noise, highest, work.shares)
    system, normal, corners, entries = work.system, work.normal, work.corners, work.entries
    _attenuate(levels, law.reach, alpha, work)
    steps, parts = 4 if is_area else 2, 3 if law.noise > 0 else 1
    for step in range(steps):
        apparent, averaging = alpha, spread(0)
        if is_area:
            look_up(law.area, int64(1), (alpha, w1, w2), corners, entries, work.factors)
            for k in range(4):
                near, far = load(work.factors, (0, k)), load(work.factors, (0, k + 4))
                apparent += (far - near) * (0.25 / math.log(2))
                averaging += 0.25 * near
        if step == steps - 1:
            parts |= parts << OF_JACKKNIFE
        look_up(law.table, parts, (apparent, w1, w2), corners, entries, work.looked_up)
        _fill_model(levels, law, (c, alpha, w1, w2), work)
        _fill_covariance(levels, law, work)
        _factorise(system)
        _fill_normal_equations(w1, w2, work)
        _factorise(normal)
        # Alpha is solved for first, so where it stops at a bound the rest are the best given that.
        wanted = alpha + load(normal, (4, 3)) * load(normal, (3, 3))
        da = simd.clip(wanted, ALPHA_MARGIN, highest) - alpha
        d2 = (load(normal, (4, 2)) - load(normal, (3, 2)) * da) * load(normal, (2, 2))
        d1 = load(normal, (4, 1)) - load(normal, (3, 1)) * da - load(normal, (2, 1)) * d2
        d1 *= load(normal, (1, 1))
        dc = load(normal, (4, 0)) - load(normal, (3, 0)) * da - load(normal, (2, 0)) * d2
        dc = (dc - load(normal, (1, 0)) * d1) * load(normal, (0, 0))
        c, alpha = c + simd.clip(dc, -3.0, 3.0), alpha + da
        w1, w2 = _within(w1 + d1, w2 + d2, LARGEST_W)
    if is_area:
        return c + simd.log(1.0 + 1.0 / alpha), alpha, w1, w2, c + averaging
    # On rough ground the ellipse is poorly known, and its noise leaks into alpha in proportion to
    # alpha's variance.
    error, constants = load(normal, (3, 3)), work.corrections
    variance = at_most(error * error, constants.leak_variance)
    leak = at_least(constants.leak_below - alpha, 0.0) * variance
    return c, at_least(alpha - leak, ALPHA_MARGIN), w1, w2, c
