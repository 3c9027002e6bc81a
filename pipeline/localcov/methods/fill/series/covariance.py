"""Covariances between the layers of a series, and each layer's prediction from the others.

The stationary covariance of two dates is a sum of terms in their lag: noise, a constant,
exponential and Matérn 3/2 terms of several ranges and, for dates that span over a year, periodic
ones. Their weights are fitted. It is the prior for a covariance with an entry of its own for each
pair of dates, and it is all there is for a date with no known pixel.

Dates go together differently at different scales: the texture of the ground stays, while haze and
ocean fronts do not. So each layer is split into three bands of scale, and each band is predicted
with a covariance of its own. The split needs layers without gaps, which a first prediction gives.
A layer's own values never enter its prediction, so its residuals are alike in and round its gaps.

The constants were chosen on the stacks that have no star in docs/validation/fill.md.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from localcov.methods.fill.kernels.dates import condition
from localcov.methods.fill.kernels.means import expanded, reduced
from localcov.methods.fill.scene import Layers
from localcov.numerics import Booleans, Floats, Floats32

#: A limit on time: the covariance is fitted to at most this many pixels, in so many rounds of EM.
#: They come in short runs, along which the same dates are missing.
_PIXELS, _ROUNDS, _RUN = 12_000, 5, 32
#: The share of the pixels that count as independent, and the least weight of the prior.
_INDEPENDENT, _LEAST_PRIOR = 0.05, 0.02
#: A pattern over many pixels counts as this many independent series in `stationary`.
_PATTERN_SERIES = 5
#: The prior sds of the log weights of the terms: for patterns, and for levels about the patterns'.
#: The prior is Student's t, so that levels may behave quite unlike the patterns.
_PATTERN_SD, _LEVEL_SD, _FREEDOM = 2.0, 1.0, 2.0
#: The prior log weights of the haze in a date's level, as shares of the levels' variance.
_HAZE = (-3.0, 0.0, -2.5)


class Stationary(NamedTuple):
    """Kriging in time, from the layers that are seen to all of them."""

    weights: Floats
    #: The covariance of the errors, and the variance that each seen layer has when it is left out.
    errors: Floats
    left_out: Floats
    log_weights: Floats


def terms(layers: Layers, together: Floats) -> Floats:
    """The terms for each pair of layers, given the correlations between the bands."""
    lags = np.abs(layers.positions[:, None] - layers.positions)
    found = [lags == 0, np.ones_like(lags), *(np.exp(-lags / r) for r in (1, 3, 9, 27))]
    found += [(1 + lags / r) * np.exp(-lags / r) for r in (1, 2, 4)]
    if layers.year and layers.year > 3 and lags.max() > 1.1 * layers.year:
        season = np.sin(np.pi * lags / layers.year)
        found += [np.exp(-((season / width) ** 2)) for width in (0.125, 0.25, 0.5, 1)]
    between = together[np.ix_(layers.bands, layers.bands)]
    return np.stack([term * between for term in found], axis=-1)


def stationary(
    moments: Floats, kinds: Floats, layers: Layers, shares: Floats, start: Floats | None = None
) -> Stationary:
    """Fit the weights of the terms ``kinds`` to the products ``moments`` of the layers.

    ``shares`` says how much of each layer is known. Three more terms are errors that grow with the
    cloud, as haze does: two of them at random, and one a bias.

    For patterns the fit minimises the error of predicting each layer from the others. One series of
    levels is too little for that: its fit maximises the likelihood, with the patterns' log weights
    as the prior's ``start``.
    """
    seen, levels = np.flatnonzero(shares), start is not None
    among, cloud = np.ix_(seen, seen), 1 - shares[seen] / shares.max()
    same = 1.0 * (layers.bands[:, None] == layers.bands)
    haze = np.diag(cloud + 1e-6), np.diag(cloud**6), np.outer(cloud, cloud) * same[among]
    own = np.dstack([kinds[among], *haze])
    centring = np.eye(len(seen)) - same[among] / same[among].sum(axis=0)
    moments = centring @ moments[among] @ centring
    unit = np.trace(moments) / len(seen) + 1e-12
    moments, unknown_mean = moments / unit, 100 * same
    sd = np.repeat([_LEVEL_SD if levels else _PATTERN_SD, _PATTERN_SD], [kinds.shape[-1], 3])
    start = np.full(len(sd), -2.5) if start is None else np.append(start[:-3], _HAZE)

    def cost(logs: Floats) -> tuple[float, Floats]:
        covariance = own @ np.exp(logs) + unknown_mean[among]
        inverse = np.linalg.inv(covariance)
        whitened, diagonal = inverse @ moments @ inverse, np.diag(inverse)
        if levels:
            value = (inverse * moments).sum() + np.linalg.slogdet(covariance)[1]
            slope = inverse - whitened
        else:
            weights = shares[seen] / diagonal**2
            squares = weights * np.diag(whitened) + 1e-12
            value = _PATTERN_SERIES * len(seen) * np.log(squares.sum())
            slope = (squares / diagonal)[:, None] * inverse - weights[:, None] * whitened
            slope = inverse @ slope
            slope *= 2 * _PATTERN_SERIES * len(seen) / squares.sum()
        away = (logs - start) / sd
        prior_slope = 2 * (_FREEDOM + 1) * away / (_FREEDOM + away**2) / sd
        slope = np.exp(logs) * np.tensordot(slope, own) + prior_slope
        return value + (_FREEDOM + 1) * np.log1p(away**2 / _FREEDOM).sum(), slope

    limits = [(-14, 4)] * len(start)
    logs = optimize.minimize(cost, start, jac=True, bounds=limits, options={"maxiter": 30}).x
    inverse = np.linalg.inv(own @ np.exp(logs) + unknown_mean[among])
    true = kinds @ np.exp(logs[:-3]) + unknown_mean
    weights = true[:, seen] @ inverse
    if not levels:
        unit *= np.mean(np.diag(inverse @ moments @ inverse) / np.diag(inverse))
    errors = unit * (true - weights @ true[seen])
    return Stationary(weights, errors, unit / np.diag(inverse), logs)


class Covariance:
    """The covariance ``matrix`` between the layers at one pixel."""

    def __init__(self, values: Floats32, shares: Floats32, layers: Layers) -> None:
        """By EM, from ``values`` about a mean of 0 that are known to these ``shares``."""
        values, shares = (array.reshape(len(array), -1) for array in (values, shares))
        chosen = np.flatnonzero(shares.max(axis=0) >= shares.max() / 2)
        count, every = _INDEPENDENT * len(chosen), len(chosen) // _PIXELS + 1
        chosen = chosen[np.arange(len(chosen)) // _RUN % every == 0]
        values, shares = values[:, chosen], shares[:, chosen]
        known = shares >= shares.max() / 2
        prior, kinds = _prior(values * known, 1.0 * known, count / len(chosen), layers)
        seen = np.flatnonzero(known.any(axis=1))
        among, weight = np.ix_(seen, seen), _LEAST_PRIOR + len(seen) / (count + len(seen))
        matrix = prior[among]
        for _ in range(_ROUNDS):
            means, errors = values[seen, None], np.zeros_like(matrix)
            condition(means, shares[seen, None], matrix, _noise(matrix), False, errors)
            errors /= len(chosen)
            moments = errors + means[:, 0].astype(float) @ means[:, 0].T / len(chosen)
            matrix = moments + min(weight, 1) * (prior[among] - moments)
        prior[among] = matrix
        weights, own, _, logs = stationary(prior, kinds, layers, known.mean(axis=1))
        weights[seen], own[seen], own[:, seen] = np.eye(len(seen)), 0, 0
        whole, errors = (weights @ part @ weights.T + own for part in (matrix, errors))
        self.matrix = whole + np.diag(1e-6 * np.diag(whole))
        #: The `terms`, their fit's log weights, and the mean covariance that conditioning leaves.
        self.kinds, self.log_weights, self.errors = kinds, logs, errors
        #: The variance of a further error in each layer's known values.
        self.noise: Floats | float = 0.0

    def predict(self, values: Floats32, shares: Floats32) -> None:
        """Replace each value by its prediction from the others, and its share by the variance."""
        noise = _noise(self.matrix) + self.noise
        condition(values, shares, self.matrix, noise, True, np.zeros((0, 0)))


def _noise(matrix: Floats) -> Floats:
    """The errors of observations for `condition`: next to none where a value is wholly known."""
    return np.outer([0.01, 1], 1 / np.diag(np.linalg.inv(matrix)))


def _prior(values: Floats, known: Floats, each: float, layers: Layers) -> tuple[Floats, Floats]:
    """Stationary correlations, times each layer's own sd; and the `terms`.

    Each pixel counts as ``each`` independent ones. A layer with few takes its neighbours' sd.
    """
    pairs, squares = each * known @ known.T, values.astype(float) ** 2 @ known.T
    correlations = values.astype(float) @ values.T / np.sqrt(squares * squares.T + 1e-30)
    lags = np.abs(layers.positions[:, None] - layers.positions)
    bands = 1.0 * (layers.bands[:, None] == np.unique(layers.bands))
    near = pairs * np.exp(-8 * lags)
    together = bands.T @ (near * correlations) @ bands / (bands.T @ near @ bands + 1e-30)
    sizes, vectors = np.linalg.eigh(together)
    together = vectors * np.maximum(sizes, 0.002) @ vectors.T
    kinds = terms(layers, together / np.sqrt(np.outer(*[np.diag(together)] * 2)))
    same, unit = bands @ bands.T, np.eye(len(lags))
    weights = same * np.sqrt(pairs / (pairs + 30) / (1 + lags)) * (1 + 2 * unit)
    weights /= 1.1 - np.clip(correlations, 0, 1) * (1 - unit)
    design = (kinds * weights[..., None]).reshape(lags.size, -1)
    normal = design.T @ design + np.eye(design.shape[1]) * np.mean(weights**2) / 4
    root = np.linalg.cholesky(normal)
    right = np.linalg.solve(root, design.T @ (correlations * weights).ravel())
    fitted = optimize.nnls(root.T, right)[0]
    counts = np.diag(pairs)
    variances = each * np.diag(squares) / (counts + 1e-30)
    variances += 1e-3 * np.average(variances, weights=counts) + 1e-12
    nearby = (same + 1e-6) * counts / (counts + 10) / (1 + lags) ** 2
    usual = np.exp(nearby @ np.log(variances) / nearby.sum(axis=1))
    sds = np.sqrt((counts * variances + 10 * usual) / (counts + 10))
    fitted[0] += 0.01
    return (kinds @ fitted / fitted.sum() + 1e-3 * unit) * np.outer(sds, sds), kinds


#: A prediction depends on pixels up to this far beyond its square of 16 pixels.
LAYERS_MARGIN = 42
#: The bands have cells of 1, 4 and 16 pixels.
BANDS = 3

#: Gives the covariance of a band, from its number, values and known shares. 0 is all bands.
Covariances = Callable[[int, Floats32, Floats32], Covariance]


def predict_layers(
    layer: Callable[[int], Floats32], count: int, covariances: Covariances
) -> tuple[Floats32, Floats32, Booleans]:
    """Each layer's prediction and its variance, and the pixels that any layer has.

    ``layer`` gives the values of each of ``count`` layers, about a mean of 0 and NaN in gaps.
    """
    values = np.empty((count, *layer(0).shape), np.float32)
    shares = np.empty_like(values)
    for index in range(count):
        known = ~np.isnan(own := layer(index))
        values[index], shares[index] = np.where(known, own, 0), known
    seen = np.asarray(shares.any(axis=0))
    covariances(0, values, shares).predict(values, shares)
    for index in range(count):
        known = ~np.isnan(own := layer(index))
        if known.any():  # The residuals at a gap's rim are carried a little way into it.
            rim = reduced(np.where(known, own - values[index], 0)) / (reduced(known) + 0.1)
            values[index] = np.where(known, own, values[index] + expanded(rim))
        shares[index] = known
    _predict_bands(values, shares, seen.astype(float), 1, covariances)
    return values, shares, seen


def _predict_bands(
    values: Floats32, shares: Floats32, seen: Floats, band: int, covariances: Covariances
) -> None:
    """As `Covariance.predict`, for this band and the coarser ones. Pixels weigh as ``seen``."""
    if band == BANDS:
        covariances(band, values, shares).predict(values, shares)
        return
    cells = reduced(seen)
    to_cells, to_pixels = 1 / (cells + 1e-9), 1 / (expanded(cells) + 1e-9)
    coarse, known = np.empty((2, len(values), *cells.shape), np.float32)
    for index, (own, share) in enumerate(zip(values, shares, strict=True)):
        coarse[index] = (sums := reduced(own * seen)) * to_cells
        known[index] = np.round(16 * reduced(share * seen) * to_cells) / 16
        own -= expanded(sums) * to_pixels
    covariances(band, values, shares).predict(values, shares)
    _predict_bands(coarse, known, cells, band + 1, covariances)
    for fine, wide in (values, coarse), (shares, known):
        for index, own in enumerate(fine):
            own += expanded(wide[index] * cells) * to_pixels
