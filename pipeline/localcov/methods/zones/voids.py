"""The block kriging of a zone's voids.

The weighted sum over a zone's voids is predicted as a weighted sum of its known pixels. The error
is then itself a weighted sum of pixels, whose variance `covariance` gives under the variogram that
is fitted here.

Unless a comment says what they were chosen on, the constants are empirical and their data are not
on record. docs/validation/zones.md gives the coverage that they lead to.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, optimize

from localcov.ground.boxes import Pixel
from localcov.methods.zones.kernels.voids import block_weights, increments
from localcov.numerics.arrays import Booleans, Floats
from localcov.numerics.blunders import REACH
from localcov.numerics.covariance import GaussianSum

#: With fewer known pixels than this, a zone borrows the variogram of the ground round it.
_MIN_KNOWN = 24
#: A pixel with a larger share in the zone is not counted as lying on its outline.
_WHOLE = 0.99
#: A variogram says little about voids that are deep beside the known ground. Their variance is
#: raised by a share: _DEPTH_INFLATION times their mean squared depth over the number of known
#: pixels, up to _MAX_INFLATION. Both were chosen on voids planted in Mount Rainier's glaciers and
#: in simulated ones.
_DEPTH_INFLATION, _MAX_INFLATION = 12, 8
#: The lags at which the variogram is fitted: two to an octave.
_LAGS = np.unique(np.round(2 ** np.arange(0, 11, 0.5))).astype(np.int64)


class Kriged(NamedTuple):
    """The weighted sum over the voids. Its error is the sum with the weights ``error``."""

    total: float
    error: Floats
    #: None if there are too few pixels to tell.
    covariance: GaussianSum | None
    #: The further variance from voids on the outline.
    mixed: float = 0.0


def krige_voids(values: Floats, cover: Floats, wanted: Floats, pixel: Pixel) -> Kriged:
    """Predict the sum of the missing ``values`` times ``wanted``, from those in the zone.

    ``cover`` is each pixel's share in the zone, of which one at least is known. The error is
    exact for the fitted variogram, with the correlation between one void and the next.
    """
    known = (cover > 0) & ~np.isnan(values)
    whole, outline = known & (cover > _WHOLE), None
    if np.count_nonzero(whole) >= max(_MIN_KNOWN, np.count_nonzero(known) / 2):
        known, outline = whole, _on_outline(values, cover, wanted, whole)
    places, own = np.flatnonzero(known), np.where(known, values, np.nan)
    covariance = fit_variogram(own, pixel) if len(places) >= _MIN_KNOWN else None
    covariance = covariance or fit_variogram(values, pixel)
    if np.count_nonzero(whole) < 3 and wanted[cover > _WHOLE].sum() > _MIN_KNOWN * wanted.max():
        covariance = None  # The outline alone says nothing of the inside.
    total, error, mixed = 0.0, -wanted, 0.0
    if outline and covariance:
        total = float(outline.weights @ values[outline.places])
        error[outline.places] += outline.weights
        step = covariance.parts.sum() - covariance(np.array([max(pixel)]))[0]
        mixed = max(outline.misfit - step, 0) * outline.squares
    if covariance is None or not covariance.parts.any():
        weights = known * (-error.sum() / len(places))
    else:
        weights = _weights(known, -error, covariance, pixel)
        depths = ndimage.distance_transform_cdt(~known, "taxicab").astype(float)
        inflation = _DEPTH_INFLATION * np.sum(wanted * depths**2) / wanted.sum() / len(places)
        covariance = GaussianSum(
            covariance.widths, covariance.parts * (1 + min(inflation, _MAX_INFLATION))
        )
    return Kriged(total + float(weights[known] @ values[known]), error + weights, covariance, mixed)


def _weights(known: Booleans, wanted: Floats, covariance: GaussianSum, pixel: Pixel) -> Floats:
    """The known pixels' kriging weights for the sum of the voids times ``wanted``."""
    rows, columns = (
        covariance.profiles(np.arange(n, dtype=float), side)
        for n, side in zip(known.shape, pixel, strict=True)
    )
    table = rows.T * (covariance.parts / covariance.parts.sum()) @ columns
    table[0, 0] += 0.02 * (table[0, 0] - table[1, 0]) + 1e-10  # A nugget keeps weights small.
    counts = np.zeros((known.shape[0] + 1, known.shape[1] + 1), np.int64)
    counts[1:, 1:] = known.cumsum(axis=0).cumsum(axis=1)
    fallback = np.ascontiguousarray(np.argwhere(known)[:: 1 + counts[-1, -1] // 16])
    return block_weights(known, counts, wanted, table, fallback)


class _Outline(NamedTuple):
    """Known pixels on the outline, and the weights of their residuals from kriging."""

    places: tuple[NDArray[np.intp], NDArray[np.intp]]
    weights: Floats
    #: The variance of such a pixel about the rule, and the squared weights that it goes with.
    misfit: float
    squares: float


def _on_outline(values: Floats, cover: Floats, wanted: Floats, whole: Booleans) -> _Outline | None:
    """A correction for voids on the outline, or None if too few pixels there are known.

    A pixel that is partly other ground differs from the zone in proportion to that part. Voids on
    the outline get the factor of proportion of the known pixels on it nearby.
    """
    partial = (cover > 0) & (cover <= _WHOLE)
    voids = np.nonzero(partial & (wanted > 0))
    rows, columns = np.nonzero((partial & ~np.isnan(values))[1:-1, 1:-1])
    down, across = np.indices((3, 3)).reshape(2, 9, 1)
    beside = np.where(whole, values, np.nan)[rows + down, columns + across]
    used = np.flatnonzero(~np.isnan(beside).all(axis=0))
    used = used[:: 1 + len(used) * len(voids[0]) // 2**18]
    if len(used) < 8 or not len(voids[0]):
        return None
    rows, columns = rows[used] + 1, columns[used] + 1
    steps, inside = (
        values[rows, columns] - np.nanmean(beside[:, used], axis=0),
        cover[rows, columns],
    )
    near = inside / (64 + (voids[0][:, None] - rows) ** 2 + (voids[1][:, None] - columns) ** 2)
    weights = (wanted * (1 - cover))[voids] / (near @ (1 - inside)) @ near
    misfit = steps - (1 - inside) * (inside @ steps) / (inside @ (1 - inside))
    squares = weights @ weights + np.sum(wanted[voids] ** 2)
    return _Outline((rows, columns), weights, float(inside @ misfit**2 / inside.sum()), squares)


def fit_variogram(values: Floats, pixel: Pixel) -> GaussianSum | None:
    """Fit a covariance to the first and second increments of ``values`` along rows and columns.

    Second increments show the roughness that a trend hides in the first. None if there are too few.
    """
    lags = _LAGS[: np.searchsorted(_LAGS, max(values.shape))]
    sums = np.zeros((len(lags), 2, 2, 2))
    increments(values, lags, 1 + values.size // 2**16, sums)
    counts = sums[..., 1]
    squares = sums[..., 0] / np.maximum(counts, 1)
    seen = counts >= max(0.15 * counts.max(initial=0), 3)
    if not seen[..., 0].any():
        return None
    side = math.sqrt(pixel[0] * pixel[1])
    widths = np.append(0, side * 2.0 ** np.arange(-0.5, math.log2(2 * max(values.shape))))
    if not (unit := squares[seen].max()):
        return GaussianSum(widths, np.zeros(len(widths)))
    squares, used = np.maximum(squares / unit, 1e-9), seen.copy()
    gaussians, design = (
        GaussianSum(widths, np.ones(len(widths))),
        np.zeros((len(lags), 2, len(widths))),
    )
    for axis in (0, 1):
        if len(own := np.flatnonzero(seen[:, axis, 0])):
            _extrapolate(squares[:, axis, 0], lags, own)
            used[own[-1] :, axis, 0] |= lags[own[-1] :] < values.shape[axis] - 2 * REACH
        near, far = (
            1 - gaussians.profiles(times * lags.astype(float), pixel[axis]).T
            for times in (1.0, 2.0)
        )
        design += used[:, axis, :, None] * np.stack([2 * near, 8 * near - 2 * far], axis=1)
    squares, pairs = (squares * used).sum(axis=1), (counts * seen).sum(axis=1)
    lag_weights = 1 / np.sqrt(0.01 + np.minimum(2 * lags[:, None] / np.maximum(pairs, 1), 0.5))
    fitted = used.any(axis=1)
    rows = design[fitted] * (lag_weights[fitted] / squares[fitted])[:, None]
    norms = np.linalg.norm(rows, axis=0)
    parts = optimize.nnls(rows / norms, lag_weights[fitted], maxiter=1000)[0] / norms
    return GaussianSum(widths[parts > 0], unit * parts[parts > 0])


def _extrapolate(squares: Floats, lags: NDArray[np.int64], seen: NDArray[np.intp]) -> None:
    """Beyond the lags that were ``seen``, extend ``squares`` by the power law of the last three."""
    last, before, power = seen[-1], seen[max(len(seen) - 3, 0)], 1.0
    if last > before:
        power = math.log(squares[last] / squares[before]) / math.log(lags[last] / lags[before])
    squares[last:] = squares[last] * (lags[last:] / lags[last]) ** np.clip(power, 0.3, 1.8)
