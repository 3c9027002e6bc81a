"""The restricted likelihood of a Matérn in a window with gaps, an ellipse or both.

This is Vecchia's approximation: the product of each valid pixel's density given its valid
neighbours among those that come before it. The prediction error is a filter, which depends only on
which neighbours are present, so it is worked out once for each such pattern.
"""

import math
from typing import Any

import numpy as np

from localcov.methods.spectral.kernels import differences as rough
from localcov.methods.spectral.kernels import filters as filtering
from localcov.methods.spectral.kernels import search
from localcov.methods.spectral.kernels.filters import PRECISION, Filters, Pixels, Stencil
from localcov.methods.spectral.kernels.search import LEVEL, NOISE, NU, SIZE, TILES
from localcov.methods.spectral.mixture import NUGGET
from localcov.numerics import Floats, Integers
from localcov.numerics.jit import borrowed, inline, kernel
from localcov.numerics.simd import WIDTH, aligned, load, log_double, spread_double, store, sum_of

# What is summed over the pixels of a pattern: their number, their squared errors, what is left of
# their number once the plane has used some of them up, and the plane's part in the taps' score.
_PIXELS, _SQUARES, _FREEDOM, _WHOLE, _DOWN, _ACROSS = range(6)


@kernel
def fit_conditionals(
    windows: Floats, stencil: Stencil, differences: rough.Differences, tolerance: float, fits: Any
) -> None:
    """Fit each window, of unit variance, from its ``theta``; set the deviance against noise.

    A first search on the ``differences`` finds the start.
    """
    stencil, differences = borrowed(stencil), borrowed(differences)
    weights, reach = np.empty((NOISE, NUGGET)), len(stencil.offsets)
    # The level needs no filters of its own: it is the whole scale, less the nugget.
    varied, count = np.full(SIZE, NOISE), np.int64(1)
    for p in range(NU, SIZE):
        if p != NOISE and fits[0].free[p]:
            varied[count] = p
            count += 1
    varied, matrices = varied[:count], np.empty((count, reach, reach))
    spare = np.empty_like(fits[:1])
    for index in range(len(fits)):
        fit, found = fits[index], rough.measure(windows[index], differences)
        pixels = filtering.neighbourhoods(windows[index], stencil)
        filters = filtering.allocate(pixels.masks, reach, int(count))
        errors, sums = np.empty(len(pixels.values)), np.empty((len(filters.taps), 6))
        moments = aligned(filters.taps.size).reshape(filters.taps.shape)
        spare[0] = fit
        rough.fit_start(fit, differences, found, windows.shape[1])
        search.begin(fit)
        searching, factor, least = True, 1.0, np.inf
        while searching:
            _fill(fit, stencil, varied, matrices)
            filtering.error_filters(matrices, stencil.offsets, pixels.masks, filters)
            loss, factor = _errors(pixels, filters, fit.rescale, errors, sums, moments)
            loss += _score(fit, varied, stencil.offsets, filters, sums, moments)
            search.rescale(fit, factor)
            least = fit.loss
            searching = search.advance(fit, loss, tolerance)
            rough.correct_step(fit, spare[0], differences, found)
        fit.variance = search.mixture_weights(fit.theta, fit.by_variance, weights)
        fit.deviance = _white_deviance(pixels.places) - 2 * fit.loss
        _scatter(fit, varied, pixels, filters, errors, factor)
        if fit.loss == least:  # The filters are those of a trial that failed.
            fit.scatter = fit.unevenness


@kernel
def _fill(fit: Any, stencil: Stencil, varied: Integers, matrices: Floats) -> None:
    """The stencil's covariance, and its derivative by each of ``varied`` but the nugget."""
    table = rough.at_lags(fit, stencil.lags, stencil.shares)
    lag_index, reach = stencil.lag_index, len(stencil.offsets)
    for p in range(len(varied)):
        row = np.uint64(varied[p] if p else LEVEL)
        for i in range(reach):
            for j in range(reach):
                matrices[p, i, j] = table[row, np.uint64(lag_index[i, j])]
    for i in range(reach):
        matrices[0, i, i] += fit.trial[NOISE]


@kernel
def _white_deviance(places: Floats) -> float:
    y = x = yy = xy = xx = 0.0
    for i in range(len(places)):
        down, across = places[i, 0], places[i, 1]
        y, x = y + down, x + across
        yy, xy, xx = yy + down * down, xy + down * across, xx + across * across
    count = len(places)
    determinant, _ = _invert_plane(float(count), y, x, yy, xy, xx)
    return (count - 3) * (math.log(count / (count - 3)) + 1) + math.log(determinant)


@inline
def _invert_plane(a: float, b: float, c: float, d: float, e: float, f: float) -> tuple[float, Any]:
    """The determinant and the inverse of a symmetric 3 x 3 matrix, given by its upper triangle."""
    first, second, third = d * f - e * e, c * e - b * f, b * e - c * d
    determinant = a * first + b * second + c * third
    r = 1 / determinant
    rest = (a * f - c * c) * r, (b * c - a * e) * r, (a * d - b * b) * r
    return determinant, (first * r, second * r, third * r, rest[0], rest[1], rest[2])


@inline
def _times(matrix: Any, u: float, v: float, w: float) -> tuple[float, float, float]:
    a, b, c, d, e, f = matrix
    return a * u + b * v + c * w, b * u + d * v + e * w, c * u + e * v + f * w


@inline
def _filtered(taps: Floats, pattern: Any, values: Floats, pixel: int) -> Any:
    total = load(taps, (pattern, 0)) * load(values, (pixel, 0))
    for k in range(WIDTH, taps.shape[1], WIDTH):
        total += load(taps, (pattern, k)) * load(values, (pixel, k))
    return sum_of(total)


@inline
def _plane(responses: Floats, pattern: Any, y: float, x: float) -> tuple[float, float, float]:
    """The errors that a constant and the two ramps leave at one pixel."""
    down, across = responses[pattern, filtering.DOWN], responses[pattern, filtering.ACROSS]
    constant = responses[pattern, filtering.CONSTANT]
    return constant, constant * y + down, constant * x + across


@kernel
def _errors(
    pixels: Pixels, filters: Filters, profile: bool, errors: Floats, sums: Floats, moments: Floats
) -> tuple[float, float]:
    """The loss but for the log variances, with the plane integrated out, and the best scale.

    Fills in the errors about that plane, and per pattern the ``sums`` and the errors' products
    with the neighbours.
    """
    values, places, pattern_of = pixels[:3]
    taps, responses = filters.taps, filters.responses
    uu = uv = uw = vv = vw = ww = eu = ev = ew = ee = 0.0
    for i in range(len(values)):
        pattern = pattern_of[i]
        errors[i] = error = _filtered(taps, pattern, values, i)
        u, v, w = _plane(responses, pattern, places[i, 0], places[i, 1])
        precision = responses[pattern, PRECISION]
        a, b, c = u * precision, v * precision, w * precision
        uu, uv, uw, vv = uu + a * u, uv + a * v, uw + a * w, vv + b * v
        vw, ww, ee = vw + b * w, ww + c * w, ee + error * error * precision
        eu, ev, ew = eu + a * error, ev + b * error, ew + c * error
    determinant, inverse = _invert_plane(uu, uv, uw, vv, vw, ww)
    mean, down, across = _times(inverse, eu, ev, ew)
    misfit, freedom = ee - mean * eu - down * ev - across * ew, len(values) - 3
    factor = misfit / freedom if profile else 1.0

    sums[:], moments[:] = 0, 0
    for i in range(len(values)):
        pattern, y, x = pattern_of[i], places[i, 0], places[i, 1]
        u, v, w = _plane(responses, pattern, y, x)
        errors[i] = error = errors[i] - mean * u - down * v - across * w
        scaled = error / factor
        for k in range(0, taps.shape[1], WIDTH):
            moment = load(moments, (pattern, k)) + scaled * load(values, (i, k))
            store(moments, (pattern, k), moment)
        a, b, c = _times(inverse, u, v, w)
        leverage = a * u + b * v + c * w
        a, b, c = a - scaled * mean, b - scaled * down, c - scaled * across
        sums[pattern, _PIXELS] += 1
        sums[pattern, _SQUARES] += scaled * error + leverage
        sums[pattern, _FREEDOM] += (1 - leverage * responses[pattern, PRECISION]) ** 2
        sums[pattern, _WHOLE] += a + b * y + c * x
        sums[pattern, _DOWN] += b
        sums[pattern, _ACROSS] += c
    return (math.log(determinant) + freedom * math.log(factor) + misfit / factor) / 2, factor


@kernel
def _score(
    fit: Any, varied: Integers, stencil: Integers, filters: Filters, sums: Floats, moments: Floats
) -> float:
    """Add up the trial's score and information. Returns the log variances' part of the loss."""
    _, _, _, precisions, tap_slopes, variance_slopes, each = filters[:7]
    score, information, reach = fit.trial_score, fit.trial_information, len(stencil)
    score[:], information[:] = 0, 0
    transposed, logs = np.empty((6 + reach, WIDTH)), 0.0
    for batch in range(len(precisions)):
        for lane in range(WIDTH):
            pattern = np.uint64(batch * WIDTH + lane)
            for k in range(6):
                transposed[k, lane] = sums[pattern, k]
            for k in range(reach):
                transposed[6 + k, lane] = moments[pattern, k]
        down, across = load(transposed, (_DOWN,)), load(transposed, (_ACROSS,))
        for k in range(reach):
            moment = load(transposed, (6 + k,)) + load(transposed, (_WHOLE,))
            store(transposed, (6 + k,), moment + (down * stencil[k, 0] + across * stencil[k, 1]))
        precision, freedom = load(precisions, (batch,)), load(transposed, (_FREEDOM,))
        excess = (load(transposed, (_SQUARES,)) * precision - load(transposed, (_PIXELS,))) * 0.5
        logs -= sum_of(load(transposed, (_PIXELS,)) * log_double(precision))
        score[LEVEL] += sum_of(excess)
        information[LEVEL, LEVEL] += sum_of(freedom) / 2
        for p in range(len(varied)):
            slope, total = load(variance_slopes, (batch, p)), spread_double(0.0)
            for k in range(reach):
                total += load(tap_slopes, (batch, p, k)) * load(transposed, (6 + k,))
            score[varied[p]] += sum_of(excess * slope + total * precision)
            information[varied[p], LEVEL] += sum_of(freedom * slope) / 2
            for q in range(p + 1):
                information[varied[p], varied[q]] += sum_of(freedom * load(each, (batch, p, q)))
    for p in range(SIZE):
        for q in range(p):
            information[p, q] = information[q, p] = information[p, q] + information[q, p]
    # So far the place of the level has held the whole scale.
    nugget = fit.trial[NOISE]
    score[LEVEL] -= nugget * score[NOISE]
    for p in range(SIZE):
        information[LEVEL, p] -= nugget * information[NOISE, p]
    for p in range(SIZE):
        information[p, LEVEL] -= nugget * information[p, NOISE]
    return logs / 2


@kernel
def _scatter(
    fit: Any, varied: Integers, pixels: Pixels, filters: Filters, errors: Floats, factor: float
) -> None:
    """Sum each pixel's share in the error of ν in tiles. This overwrites the taps."""
    values, places, pattern_of, _, size = pixels
    taps, responses, _, _, tap_slopes, variance_slopes = filters[:6]
    influences, transposed = search.influence(fit), np.empty((taps.shape[1], WIDTH))
    influences[NOISE] = (influences[NOISE] - fit.theta[NOISE] * influences[LEVEL]) / factor
    variance_influences = np.empty(len(taps))
    for batch in range(len(tap_slopes)):
        total = spread_double(influences[LEVEL])
        for p in range(len(varied)):
            total += influences[varied[p]] * load(variance_slopes, (batch, p))
        store(variance_influences, (batch * WIDTH,), total)
        for k in range(tap_slopes.shape[2]):
            total = spread_double(0.0)
            for p in range(len(varied)):
                total += influences[varied[p]] * load(tap_slopes, (batch, p, k))
            store(transposed, (k,), total)
        for lane in range(WIDTH):
            for k in range(tap_slopes.shape[2]):
                taps[np.uint64(batch * WIDTH + lane), k] = transposed[k, lane]
    tiles = np.zeros((3, TILES, TILES))
    for i in range(len(values)):
        pattern = pattern_of[i]
        weighted = errors[i] * responses[pattern, PRECISION] / factor
        row = np.uint64((places[i, 0] + (size + 1) / 2) * TILES / size)
        column = np.uint64((places[i, 1] + (size + 1) / 2) * TILES / size)
        share = (weighted * errors[i] - 1) * variance_influences[pattern] / 2
        tiles[search.SHARE, row, column] += share + weighted * _filtered(taps, pattern, values, i)
        tiles[search.COUNT, row, column] += 1
        tiles[search.ENERGY, row, column] += weighted * errors[i]
    search.set_scatter(fit, tiles)
