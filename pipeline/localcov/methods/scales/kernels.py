"""Two slopes and the bend between them, fitted to the alphas of successive octaves.

Octave i's alpha is ``coarse + (fine - coarse) g(i - x)``, where g falls from 1 to 0 as a logistic.
For a given x that is linear, so generalised least squares is tried on a grid of x. Neighbouring
octaves share a variance, and their errors are correlated.

A bend of the wrong width would be put in the wrong place, since the first octaves are by far the
most precise. So a narrow and a wide one are fitted, and averaged by their likelihoods.
"""

import math

import numpy as np

from localcov.numerics import Floats32, simd
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import WIDTH, Lanes, at_least, clip, exp, if_less, load, spread, store

#: The slope of an octave belongs to the middle of it, which is this many times its shorter lag.
MIDDLE = math.sqrt(2)
#: The grid of trial positions of the bend, in octaves.
_FIRST, _STEP = -2 / 3, 1 / 3
#: Rows of the whitened system: the weights of an octave and of the one before; ones; the alphas.
_OWN, _BEFORE, _ONES, _ALPHAS = range(4)

# The empirical constants of the fit. They were chosen on simulated curves, and on simulated fields
# of the kinds in tests/benchmarks/bench_scales.py, whose figures are thus no independent test.
#: The logistic's slope per octave: for a kink in the spectrum, and for the knee of a Matérn's.
STEEPNESS = (1.9, 0.85)
#: The correlation of two neighbouring octaves' alphas at alpha 0, and its rise with alpha.
_CORRELATION, _CORRELATION_BY_ALPHA = 0.18, 0.16
#: Added in quadrature to each error, for the difference of a real bend from the logistic.
MODEL_ERROR = 0.04
#: The fall in chi-square from one slope to two that makes a break.
_MIN_CHI_SQUARE = 9.0


@inline
def _whiten(alphas: Floats32, errors: Floats32, cell: int, size: int, rows: Floats32) -> Lanes:
    """Fill ``rows``. Return the line (one slope and its precision), chi-square and the count."""
    precision = total = squares = count = weight = share = alpha = spread(0)
    for i in range(len(rows)):
        last_weight, last_share, last_alpha = weight, share, alpha
        error = load(errors, (i * size + cell,))
        known = if_less(-1.0, error, 1.0, 0.0)
        alpha, error = at_least(load(alphas, (i * size + cell,)), 0.0), at_least(error, 0.0)
        weight = known / simd.sqrt(error * error + MODEL_ERROR**2)
        share = error * weight
        rho = _CORRELATION + _CORRELATION_BY_ALPHA * 0.5 * (alpha + last_alpha)
        rho = simd.at_most(rho, 0.6) * share * last_share
        widen = 1.0 / simd.sqrt(1.0 - rho * rho)
        own, before = weight * widen, last_weight * rho * widen
        one, value = own - before, own * alpha - before * last_alpha
        for row, entry in enumerate((own, before, one, value)):
            store(rows, (i, row), entry)
        precision, total, count = precision + one * one, total + one * value, count + known
        squares += value * value
    return (total / precision, precision), squares - total * total / precision, count


@inline
def _two_slopes(rows: Floats32, shares: Floats32, line: Lanes, highest: float) -> Lanes:
    """The fall in chi-square and the two slopes, for one place of the bend."""
    slope, precision = line
    squares = with_ones = with_alphas = last = spread(0)
    for i in range(len(rows)):
        share = load(shares, (i,))
        term = load(rows, (i, _OWN)) * share - load(rows, (i, _BEFORE)) * last
        squares += term * term
        with_ones += term * load(rows, (i, _ONES))
        with_alphas += term * load(rows, (i, _ALPHAS))
        last = share
    mean = with_ones / precision
    variance = 1.0 / at_least(squares - with_ones * mean, 1e-9)
    pull = with_alphas - with_ones * slope
    change = pull * variance
    fine, coarse = slope + change * (1.0 - mean), slope - change * mean
    # A slope that is held at its bound costs its excess, and takes the other one along.
    own = 1.0 / precision
    excess, other = fine - clip(fine, 0.0, highest), coarse - clip(coarse, 0.0, highest)
    fine_cost = excess / (own + (1.0 - mean) * (1.0 - mean) * variance)
    coarse_cost = other / (own + mean * mean * variance)
    both = own - mean * (1.0 - mean) * variance
    gain = pull * change - at_least(excess * fine_cost, other * coarse_cost)
    return gain, fine - both * coarse_cost, coarse - both * fine_cost


@kernel
def _best_bend(rows: Floats32, shares: Floats32, rate: float, line: Lanes, highest: float) -> Lanes:
    """At one steepness: the fall in chi-square, the place and its variance, and the two slopes."""
    best = before = after = last = spread(-1e30)
    at, found = spread(-2), shares[-1]
    for place in range(len(shares) - 1):
        gain = _two_slopes(rows, shares[place], line, highest)[0]
        after = if_less(place - 1.5, at, gain, after)
        before, at = if_less(best, gain, last, before), if_less(best, gain, place, at)
        best, last = at_least(gain, best), gain
    # A parabola through the best three gives the place, and its error.
    curvature = at_least(2.0 * best - before - after, 1e-6)
    x = _FIRST + _STEP * (at + clip(0.5 * (after - before) / curvature, -0.5, 0.5))
    for i in range(len(rows)):
        store(found, (i,), 1.0 / (1.0 + exp((i - x) * rate)))
    gain, fine, coarse = _two_slopes(rows, found, line, highest)
    return gain, x, 2 * _STEP**2 / curvature, fine, coarse


@kernel
def fit_bends(alphas: Floats32, errors: Floats32, size: int, highest: float, out: Floats32) -> None:
    """Fill ``out`` with the break in pixels, its error, the two slopes, and 1 for one at a bound.

    ``alphas`` and ``errors`` hold ``size`` cells of one octave after another. Like the rows of
    ``out``, they end in a spare vector.
    """
    octaves = (len(alphas) - WIDTH) // size
    places = round(octaves / _STEP) + 1
    shares = np.empty((2, places + 1, octaves, WIDTH), np.float32)
    for width in range(2):
        for place in range(places):
            for i in range(octaves):
                above = spread(STEEPNESS[width] * (i - _FIRST - place * _STEP))
                store(shares, (width, place, i), 1.0 / (1.0 + exp(above)))
    rows = np.empty((octaves, _ALPHAS + 1, WIDTH), np.float32)
    for cell in range(0, size, WIDTH):
        line, misfit, count = _whiten(alphas, errors, cell, size, rows)
        best = x = variance = fine = coarse = spread(0)
        if simd.any_positive(misfit - 0.5 * _MIN_CHI_SQUARE):  # No bend gains more than the misfit.
            narrow = _best_bend(rows, shares[0], STEEPNESS[0], line, highest)
            wide = _best_bend(rows, shares[1], STEEPNESS[1], line, highest)
            share = 1.0 / (1.0 + exp(0.5 * (narrow[0] - wide[0])))
            best, apart = at_least(narrow[0], wide[0]), wide[1] - narrow[1]
            x = narrow[1] + share * apart
            variance = narrow[2] + share * (wide[2] - narrow[2] + (1.0 - share) * apart * apart)
            fine = narrow[3] + share * (wide[3] - narrow[3])
            coarse = narrow[4] + share * (wide[4] - narrow[4])
        inside = if_less(0.0, x, if_less(x, octaves - 1.5, 1.0, 0.0), 0.0)
        breaks = if_less(_MIN_CHI_SQUARE, best, if_less(2.5, count, inside, 0.0), 0.0)
        length = if_less(0.0, breaks, exp(x * math.log(2)) * MIDDLE, math.nan)
        fine, coarse = if_less(0.0, breaks, fine, line[0]), if_less(0.0, breaks, coarse, line[0])
        beyond = at_least(0.0 - simd.at_most(fine, coarse), at_least(fine, coarse) - highest)
        zero_or_nan = if_less(0.5, count, 0.0, math.nan)
        store(out, (0, cell), length)
        store(out, (1, cell), length * math.log(2) * simd.sqrt(variance))
        store(out, (2, cell), clip(fine, 0.0, highest) + zero_or_nan)
        store(out, (3, cell), clip(coarse, 0.0, highest) + zero_or_nan)
        store(out, (4, cell), if_less(0.0, beyond, breaks, 0.0))
