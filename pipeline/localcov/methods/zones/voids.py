"""What is missing or wrong inside a zone: blunders, and the kriging of voids."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from localcov.methods.zones.boxes import Floats, Mask, Pixel
from localcov.methods.zones.covariance import Bells
from localcov.methods.zones.kernels.blunders import MOST_PIXELS, mark_blunders
from localcov.methods.zones.kernels.voids import increments, transfer

#: A blunder stands off by this many times the upper quartile of the steps between neighbours.
_JUMP = 12
#: With fewer known pixels than this, a zone borrows the variogram of the ground round it.
_FEWEST = 24
_LAGS = np.unique(np.round(2 ** np.arange(0, 11, 0.5))).astype(np.int64)


def find_blunders(values: Floats, inside: Mask) -> Mask:
    """The blunders among the pixels that are ``inside``."""
    found = np.zeros(values.shape, bool)
    every = 1 + values.size // 2**14
    own = np.where(inside[::every], values[::every], np.nan)
    steps = np.abs(np.diff(own))
    if np.count_nonzero(steps > 0) < _FEWEST:
        steps = np.abs(np.diff(values[::every]))
    steps = steps[steps > 0]
    most = min(MOST_PIXELS, np.count_nonzero(inside & ~np.isnan(values)) // 4)
    if len(steps) and most:
        quartile = np.partition(steps, 3 * len(steps) // 4)[3 * len(steps) // 4]
        mark_blunders(values, inside, _JUMP * float(quartile), most, found)
    return found


class Kriged(NamedTuple):
    """The weighted sum over the voids. Its error is the sum with the weights ``error``."""

    total: float
    error: Floats
    #: None if there are too few pixels to tell.
    covariance: Bells | None


def krige_voids(values: Floats, cover: Floats, wanted: Floats, pixel: Pixel) -> Kriged:
    """Predict the sum of the missing ``values`` times ``wanted``, from those in the zone.

    ``cover`` is each pixel's share in the zone, of which one at least is known. The error is
    exact for the fitted variogram, with the correlation between one void and the next.
    """
    known = (cover > 0) & ~np.isnan(values)
    whole = known & (cover > 0.99)  # The others are partly other ground.
    if np.count_nonzero(whole) >= max(_FEWEST, np.count_nonzero(known) / 2):
        known = whole
    places = np.flatnonzero(known)
    covariance = None
    if len(places) >= _FEWEST:
        covariance = fit_variogram(np.where(known, values, np.nan), pixel)
    covariance = covariance or fit_variogram(values, pixel)
    if covariance is None or not covariance.parts.any():
        weights = known * (wanted.sum() / len(places))
    else:
        rows, columns = (
            covariance.profiles(np.arange(n, dtype=float), side)
            for n, side in zip(values.shape, pixel, strict=True)
        )
        table = rows.T * (covariance.parts / covariance.parts.sum()) @ columns
        table[0, 0] += 0.02 * (table[0, 0] - table[1, 0]) + 1e-10  # This keeps the weights tame.
        counts = np.zeros((known.shape[0] + 1, known.shape[1] + 1), np.int64)
        counts[1:, 1:] = known.cumsum(axis=0).cumsum(axis=1)
        spread = np.column_stack(np.divmod(places[:: 1 + len(places) // 16], known.shape[1]))
        weights = transfer(known, counts, wanted, table, spread)
    return Kriged(float(weights[known] @ values[known]), weights - wanted, covariance)


def fit_variogram(values: Floats, pixel: Pixel) -> Bells | None:
    """Bells whose first and second increments along rows and columns match those of ``values``.

    Second increments show the roughness that a trend hides in the first.
    """
    lags = _LAGS[: np.searchsorted(_LAGS, max(values.shape))]
    sums = np.zeros((len(lags), 2, 2, 2))
    increments(values, lags, 1 + values.size // 2**16, sums)
    counts = sums[..., 1].sum(axis=1)
    usable = counts >= max(0.15 * counts.max(initial=0), 3)
    if not usable[:, 0].any():
        return None
    side = math.sqrt(pixel[0] * pixel[1])
    widths = np.append(0, side * 2.0 ** np.arange(-0.5, math.log2(2 * max(values.shape))))
    squares = sums[..., 0].sum(axis=1) / np.maximum(counts, 1)
    if not (unit := squares[usable].max()):
        return Bells(widths, np.zeros(len(widths)))
    bells, design = Bells(widths, np.ones(len(widths))), np.zeros((len(lags), 2, len(widths)))
    for axis in (0, 1):
        near, far = (1 - bells.profiles(lags * times, pixel[axis]).T for times in (1.0, 2.0))
        share = (sums[:, axis, :, 1] + 1e-9) / (counts + 2e-9)
        design += share[..., None] * np.stack([2 * near, 8 * near - 2 * far], axis=1)
    trust = 1 / np.sqrt(0.01 + 2 * lags[:, None] / np.maximum(counts, 1))
    # Beyond the lags that were seen, the variogram goes on as it ended.
    seen = np.flatnonzero(usable[:, 0])
    last, before = seen[-1], seen[max(len(seen) - 3, 0)]
    squares = np.maximum(squares / unit, 1e-9)
    rise = math.log(squares[last, 0] / squares[before, 0])
    power = np.clip(rise / math.log(lags[last] / lags[before]), 0, 1.5) if last > before else 1
    squares[last:, 0] = squares[last, 0] * (lags[last:] / lags[last]) ** power
    trust[last + 1 :, 0], usable[last:, 0] = 1, True
    rows = (design * (trust / squares)[..., None])[usable]
    norms = np.linalg.norm(rows, axis=0)
    parts = optimize.nnls(rows / norms, trust[usable], maxiter=1000)[0] / norms
    return Bells(widths[parts > 0], unit * parts[parts > 0])
