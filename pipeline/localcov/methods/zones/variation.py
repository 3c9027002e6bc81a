"""The errors that follow from the variation in a zone: of kriged voids, and between like zones.

In block kriging, the weighted sum over a zone's voids is predicted as a weighted sum of its known
pixels. The error is then itself a weighted sum of pixels, whose variance `covariance` gives under
the variogram that is fitted here.

Unless a comment says what they were chosen on, the constants are empirical and their data are not
on record. docs/validation/zones.md gives the coverage that they lead to.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize, special

from localcov.ground.boxes import Pixel
from localcov.methods.zones.kernels import block_weights, increments
from localcov.methods.zones.outlines import Piece
from localcov.numerics import Array, Booleans, Floats, Integers
from localcov.numerics.blunders import REACH
from localcov.numerics.covariance import GaussianSum, PartialVariance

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

#: A piece is summed on a lattice of at most this many cells across. A zone's are then merged until
#: there are no more than _MOST_CELLS. Fewer than _FEWEST_CELLS give no error.
_ACROSS, _MOST_CELLS, _FEWEST_CELLS = 48, 81, 4
#: The covariances are Matérn's, each with a smoothness and a range as a share of the zone's width.
_MODELS = (0.5, 0.03), (0.5, 0.1), (0.5, 0.3), (0.5, 3.0), (1.5, 0.1), (1.5, 0.3), (1.5, 1.0)
#: White noise is added to each, with these ratios to its variance between cells.
_NOISES = np.array([1e-3, 0.03, 0.3, 3, 1e3])


def krige_voids(piece: Piece, values: Floats) -> tuple[float, PartialVariance | None]:
    """Predict the weighted sum of the missing ``values``, from those in the zone.

    One of those at least must be known. The variance is exact for the fitted variogram, with the
    correlation between one void and the next. It is None if there are too few pixels to tell.
    """
    cover, pixel, wanted = piece.cover, piece.pixel, piece.weights * np.isnan(values)
    seen = (cover > 0) & ~np.isnan(values)
    whole = seen & (cover > _WHOLE)
    without_outline = np.count_nonzero(whole) >= max(_MIN_KNOWN, np.count_nonzero(seen) / 2)
    known = whole if without_outline else seen
    count, own = np.count_nonzero(known), np.where(known, values, np.nan)
    covariance = _fit_variogram(own, pixel) if count >= _MIN_KNOWN else None
    covariance = covariance or _fit_variogram(values, pixel)
    if np.count_nonzero(whole) < 3 and wanted[cover > _WHOLE].sum() > _MIN_KNOWN * wanted.max():
        covariance = None  # The outline alone says nothing of the inside.
    # The error is the sum with these weights. Those of the known pixels give the prediction.
    error, further = -wanted, 0.0
    if without_outline and covariance:
        step = covariance.parts.sum() - covariance(np.array([max(pixel)]))[0]
        further = _on_outline(values, cover, wanted, step, error)
    if covariance is None or not covariance.parts.any():
        error -= known * (error.sum() / count)
    else:
        error += _weights(known, -error, covariance, pixel)
        depths = ndimage.distance_transform_cdt(~known, "taxicab").astype(float)
        inflation = _DEPTH_INFLATION * np.sum(wanted * depths**2) / wanted.sum() / count
        parts = covariance.parts * (1 + min(inflation, _MAX_INFLATION))
        covariance = replace(covariance, parts=parts)
    total = float(error[seen] @ values[seen])
    if covariance is None:
        return total, None
    found = PartialVariance.of(error, piece.box, covariance, pixel, piece.cell)
    return total, replace(found, variance=found.variance + further)


def _weights(known: Booleans, wanted: Floats, covariance: GaussianSum, pixel: Pixel) -> Floats:
    """The known pixels' kriging weights for the sum of the voids times ``wanted``."""
    rows = covariance.profiles(np.arange(known.shape[0], dtype=float), pixel[0])
    columns = covariance.profiles(np.arange(known.shape[1], dtype=float), pixel[1])
    table = rows.T * (covariance.parts / covariance.parts.sum()) @ columns
    table[0, 0] += 0.02 * (table[0, 0] - table[1, 0]) + 1e-10  # A nugget keeps weights small.
    counts = np.zeros((known.shape[0] + 1, known.shape[1] + 1), np.int64)
    counts[1:, 1:] = known.cumsum(axis=0).cumsum(axis=1)
    fallback = np.ascontiguousarray(np.argwhere(known)[:: 1 + counts[-1, -1] // 16])
    return block_weights(known, counts, wanted, table, fallback)


def _on_outline(values: Floats, cover: Floats, wanted: Floats, step: float, out: Floats) -> float:
    """Add to ``out`` the weights for voids on the outline, if enough pixels there are known.

    A pixel that is partly other ground differs from the zone in proportion to that part. Voids on
    the outline get the factor of proportion of the known pixels on it nearby. Returns the variance
    from their misfit to this rule, beyond the variogram's ``step`` from one pixel to the next.
    """
    partial = (cover > 0) & (cover <= _WHOLE)
    voids = np.nonzero(partial & (wanted > 0))
    rows, columns = np.nonzero((partial & ~np.isnan(values))[1:-1, 1:-1])
    down, across = np.indices((3, 3)).reshape(2, 9, 1)
    beside = np.where(cover > _WHOLE, values, np.nan)[rows + down, columns + across]
    used = np.flatnonzero(~np.isnan(beside).all(axis=0))
    used = used[:: 1 + len(used) * len(voids[0]) // 2**18]
    if len(used) < 8 or not len(voids[0]):
        return 0.0
    rows, columns = rows[used] + 1, columns[used] + 1
    steps = values[rows, columns] - np.nanmean(beside[:, used], axis=0)
    inside = cover[rows, columns]
    near = inside / (64 + (voids[0][:, None] - rows) ** 2 + (voids[1][:, None] - columns) ** 2)
    weights = (wanted * (1 - cover))[voids] / (near @ (1 - inside)) @ near
    out[rows, columns] += weights
    misfit = steps - (1 - inside) * (inside @ steps) / (inside @ (1 - inside))
    squares = weights @ weights + np.sum(wanted[voids] ** 2)
    return max(float(inside @ misfit**2 / inside.sum()) - step, 0) * squares


def _fit_variogram(values: Floats, pixel: Pixel) -> GaussianSum | None:
    """Fit a covariance to increments of ``values`` along rows and columns; None if too few."""
    lags = _LAGS[: np.searchsorted(_LAGS, max(values.shape))]
    sums = np.zeros((len(lags), 2, 2, 2))
    # Second increments show the roughness that a trend hides in the first.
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
    gaussians = GaussianSum(widths, np.ones(len(widths)))
    design = np.zeros((len(lags), 2, len(widths)))
    for axis in (0, 1):
        if len(own := np.flatnonzero(seen[:, axis, 0])):
            _extrapolate(squares[:, axis, 0], lags, own)
            used[own[-1] :, axis, 0] |= lags[own[-1] :] < values.shape[axis] - 2 * REACH
        near, far = (1 - gaussians.profiles(k * lags.astype(float), pixel[axis]).T for k in (1, 2))
        design += used[:, axis, :, None] * np.stack([2 * near, 8 * near - 2 * far], axis=1)
    squares, pairs = (squares * used).sum(axis=1), (counts * seen).sum(axis=1)
    lag_weights = 1 / np.sqrt(0.01 + np.minimum(2 * lags[:, None] / np.maximum(pairs, 1), 0.5))
    fitted = used.any(axis=1)
    rows = design[fitted] * (lag_weights[fitted] / squares[fitted])[:, None]
    norms = np.linalg.norm(rows, axis=0)
    parts = optimize.nnls(rows / norms, lag_weights[fitted], maxiter=1000)[0] / norms
    return GaussianSum(widths[parts > 0], unit * parts[parts > 0])


def _extrapolate(squares: Floats, lags: Integers, seen: Integers) -> None:
    """Beyond the lags that were ``seen``, extend ``squares`` by the power law of the last three."""
    last, before, power = seen[-1], seen[max(len(seen) - 3, 0)], 1.0
    if last > before:
        power = math.log(squares[last] / squares[before]) / math.log(lags[last] / lags[before])
    squares[last:] = squares[last] * (lags[last:] / lags[last]) ** np.clip(power, 0.3, 1.8)


def cells_of(piece: Piece, values: Array) -> Array:
    """For each cell with values, the weighted sums of 1, the row, the column and the value."""
    weights, box = piece.weights, piece.box
    rows, columns = np.nonzero((weights > 0) & ~np.isnan(values))
    if not len(rows):
        return np.zeros((4, 0))
    terms = [np.ones(len(rows)), rows + box.top, columns + box.left, values[rows, columns]]
    side = int(max(np.ptp(rows), np.ptp(columns))) // _ACROSS + 1
    return _merged(np.array(terms) * weights[rows, columns], np.array([rows, columns]), side)


def _merged(sums: Array, places: Array, side: float) -> Array:
    """The ``sums`` added up in each square of that ``side`` that holds any of their ``places``."""
    rows, columns = ((places - places.min(axis=1, keepdims=True)) / side + 1e-6).astype(int)
    squares = rows * (columns.max() + 1) + columns
    found = np.zeros((len(sums), squares.max() + 1), sums.dtype)
    for total, terms in zip(found, sums, strict=True):
        np.add.at(total, squares, terms)
    return found[:, found[0].real > 0]


def natural_variance(pieces: Sequence[Array], pixel: Pixel) -> float:
    """Half the variance of the difference between a zone's mean and that of a like one beside it.

    The `cells_of` its pieces are merged to a few dozen. NaN if there are too few.
    """
    fine = np.hstack(pieces)
    if fine.shape[1] < _FEWEST_CELLS:
        return math.nan
    sums, scale = fine, np.array(pixel)[:, None]
    places = (fine[1:3] / fine[0]).real * scale
    side = max(min(pixel), np.ptp(places, axis=1).max() / _MOST_CELLS)
    while sums.shape[1] > _MOST_CELLS:
        sums = _merged(fine, places, side := 1.2 * side)
    areas, means = sums[0].real, sums[3] / sums[0]
    if np.iscomplexobj(means):  # Of unit vectors, only the part across their mean turns it.
        means = (means * np.exp(-1j * np.angle(areas @ means))).imag
    if np.ptp(means) <= 1e-12 * np.abs(means).max():
        return 0.0
    return _mixture(means, areas / areas.sum(), (sums[1:3] / sums[0]).real * scale, side)


def _mixture(means: Floats, shares: Floats, places: Floats, side: float) -> float:
    """The same for cells of this ``side``, with their ``shares`` of the zone."""
    squares = ((places[:, :, None] - places[:, None]) ** 2).sum(axis=0)
    width, free = math.sqrt(3 * shares @ squares @ shares), len(means) - 1
    # Contrasts that leave out the zone's mean, and in which white noise stays white.
    root = np.sqrt(shares)
    contrasts = np.linalg.qr(root[:, None], "complete")[0][:, 1:] * root[:, None]
    # Covariances, from white noise to a smooth trend, are weighted by their restricted likelihood
    # on the cells, and each gives a variance. Their square roots are averaged, since a faint trend
    # can seldom be ruled out, and would dominate a mean of the variances.
    logs, variances = [], []
    for smoothness, reach in _MODELS:
        # Points in one cell are some way apart too. The like zone lies one width away.
        lags = np.sqrt([squares + side**2 / 6, squares + width**2]) / (reach * width)
        own, beside = np.exp(-lags) * (1 + lags * (smoothness > 1))
        powers, modes = np.linalg.eigh(contrasts.T @ own @ contrasts)
        noises = _NOISES * powers.mean()
        powers = powers.clip(0) + noises[:, None]
        scales = np.mean((means @ contrasts @ modes) ** 2 / powers, axis=1)
        logs.append(-(np.log(powers).sum(axis=1) + free * np.log(scales)) / 2)
        variances.append(scales * (max(shares @ (own - beside) @ shares, 0) + noises))
    typical = special.softmax(np.ravel(logs)) @ np.sqrt(np.ravel(variances))
    return float(typical * special.stdtrit(free, 0.975) / special.ndtri(0.975)) ** 2
