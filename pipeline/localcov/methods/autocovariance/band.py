"""A band that holds the whole covariance curve, and whether a model can stay inside it.

It comes from a bootstrap: Gaussian fields with the normal scores' correlation are mapped to the
data's distribution, and estimated as the data were. The band is a quantile of their largest error,
relative to their own variance.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from numpy.random import Generator
from scipy import fft, linalg, optimize, special, stats

from localcov.methods.autocovariance.estimator import Profile, Taper, normal_scores, standardised
from localcov.methods.autocovariance.pairs import Lags, Sites, pair_sums
from localcov.numerics import matern
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import Tabulated

Draw = Callable[[int], Floats]

# Limits on the cost.
_MOST_EXACT = 2500  # More points are simulated on a grid.
_MOST_CELLS = 1 << 18
_MOST_POINTS = 300_000
#: The normal deviates at which the data's quantiles are tabulated.
_NORMAL = np.linspace(-6, 6, 1 << 13)
#: Lags are resolved from where there are this many pairs. Empirical: what it was chosen on is not
#: recorded.
_RESOLVING_PAIRS = 50
MODELS = {"exponential": (0.5,), "matern": (0.5, 0.1, 2.0)}  # Each with its first guesses of ν.


def unresolved(profile: Profile) -> Floats:
    """The share of the nugget that may be correlation after all, at lags too short to resolve."""
    lags = profile.lags
    order = np.argsort(lags.distance, axis=None)
    # The kernels at all lags together count each pair this many times.
    repeats = lags.window ** len(lags.steps) * (1 + lags.directional)
    within = np.cumsum(profile.sums.pairs.ravel()[order]) / repeats
    enough = order[min(int(np.searchsorted(within, _RESOLVING_PAIRS)), len(order) - 1)]
    resolved = 1.5 * max(lags.distance.flat[enough], lags.bandwidth)
    return np.maximum(1 - lags.distance / resolved, 0)


def widths(
    profile: Profile, values: Floats, level: float, replicates: int, seed: int
) -> tuple[float, float]:
    """How far the band reaches below and above the estimate, as shares of the data's variance.

    The bootstrap takes the estimated correlation as exact, and data whose variance came out low
    tend to show too short a range as well. The truth then lies above, so that side is widened
    with the variance's relative standard error, which vanishes as the region grows. The factor
    is empirical. It was chosen on simulated fields only 8 ranges wide, like one of the cases of
    tests/benchmarks/bench_autocovariance.py.
    """
    rng = np.random.default_rng(seed)
    # The scores' correlation is needed as far as it reaches, even if fewer lags were asked for.
    sites, lags, taper = profile.sites, profile.lags, profile.taper
    if (reach := min(taper.end, sites.diameter)) > 1.5 * lags.reach:
        lags = Lags.covering(sites, reach, lags.bandwidth, lags.directional)
    model = Profile.of(sites, normal_scores(values), lags, taper).projected()
    sites, lags, share, draw = _design(profile, model, rng)
    quantiles = np.quantile(standardised(values), np.linspace(0, 1, 2049), method="hazen")
    quantiles = np.interp(special.ndtr(_NORMAL), np.linspace(0, 1, 2049), quantiles)

    batch = int(np.clip(4e6 // max(len(sites), int(np.prod(lags.nodes))), 1, 100))
    summed = pair_sums(sites, lags, replicates)
    errors, variances = [], []
    for done in range(0, replicates, batch):
        fields = draw(min(batch, replicates - done))
        index = (fields - _NORMAL[0]) / (_NORMAL[1] - _NORMAL[0]) + 0.5
        fields = quantiles.take(index.astype(np.intp), mode="clip")
        replicate = Profile(sites, lags, taper, summed(standardised(fields)))
        correlation = model(lags.vectors)
        if not replicate.has_nugget:
            correlation[lags.origin] = 1
        truth = transformed_covariance(correlation, quantiles)[..., None]
        variances.append(np.maximum(fields.var(axis=0), 1e-6))
        error = np.abs(_estimates(replicate, truth) - truth / variances[-1])
        errors.append(error.reshape(-1, fields.shape[1]).max(axis=0))
    quantile = np.quantile(np.concatenate(errors), level, method="weibull") * np.sqrt(share)
    relative_error = stats.variation(np.concatenate(variances)) * np.sqrt(share)
    return float(quantile), float(quantile * min(1 + relative_error + 35 * relative_error**2, 2))


def transformed_covariance(correlation: Floats, quantiles: Floats) -> Floats:
    """The covariance of G(Z), from the correlation of Z and G at `_NORMAL`, by Hermite's series."""
    density = np.exp(-(_NORMAL**2) / 2)
    weighted = quantiles * density / density.sum()
    squares = (weighted @ hermite_e.hermevander(_NORMAL, 30)) ** 2 / special.factorial(range(31))
    variance = weighted @ quantiles - squares[0]
    series = polynomial.polyval(correlation, [0, *squares[1:]])
    return np.where(correlation > 1 - 1e-9, variance, series)


def _estimates(profile: Profile, truth: Floats) -> Floats:
    if profile.lags.directional:
        # Projecting each would be slow, and only removes noise. It does fill lags without pairs.
        return truth + profile.weights[..., None] * (profile.tapered - truth)
    project = profile.projection()
    weights = np.column_stack([project.weights(column) for column in profile.tapered.T])
    return project.basis(profile.lags.distance) @ weights


def _design(profile: Profile, model: Tabulated, rng: Generator) -> tuple[Sites, Lags, float, Draw]:
    """Where to simulate, the lags to estimate, the share of the data this is, and the simulator.

    Of many points, those in one part of the region stand for all. Leaving out points at random
    instead, where a grid cannot be used, only widens the band.
    """
    sites, lags = profile.sites, profile.lags
    if len(sites) <= _MOST_EXACT or sites.ndim > 3:
        sites = _thinned(sites, _MOST_EXACT, rng)
        return sites, lags, 1.0, _cholesky_sampler(sites, model, rng)
    side = int(_MOST_CELLS ** (1 / sites.ndim)) if sites.ndim > 1 else 1 << 16
    span = min(4 * max(profile.taper.end, lags.reach), sites.extent.max())
    cell = sites.cell_for(max(lags.bandwidth / 2, span / side))
    index = sites.cells(cell)
    middle = index[:, np.argmin(np.abs(index.T - np.median(index, axis=1)).sum(axis=1))]
    corner = np.clip(middle - side // 2, 0, np.maximum(index.max(axis=1) + 1 - side, 0))
    index = index.T - corner
    index = index[((index >= 0) & (index < side)).all(axis=1)]
    share = len(index) / len(sites)
    if len(index) < min(_MOST_EXACT, len(sites) / 2):  # Sparse points: take the nearest instead.
        distance = np.linalg.norm(sites.cells(cell).T - middle, axis=1)
        near = Sites(sites.places[np.argsort(distance)[:_MOST_EXACT]], sites.lattice)
        return near, lags, len(near) / len(sites), _cholesky_sampler(near, model, rng)
    snapped = _thinned(Sites(index @ cell.T, cell), _MOST_POINTS, rng)
    coarsest = float(np.linalg.norm(cell, axis=0).max())
    if sites.lattice is None or not np.array_equal(cell, sites.lattice):
        bandwidth = max(lags.bandwidth, 2 * coarsest)
        lags = Lags.covering(snapped, max(lags.reach, 4 * coarsest), bandwidth, lags.directional)
    return snapped, lags, share, _circulant_sampler(snapped, model, profile.taper, rng)


def _thinned(sites: Sites, most: int, rng: Generator) -> Sites:
    if len(sites) <= most:
        return sites
    return Sites(sites.places[np.sort(rng.choice(len(sites), most, False))], sites.lattice)


def _cholesky_sampler(sites: Sites, model: Tabulated, rng: Generator) -> Draw:
    matrix = model.matrix(sites.places)
    matrix[np.diag_indices_from(matrix)] += 1e-7
    factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return lambda count: factor @ rng.standard_normal((count, len(sites))).T


def _circulant_sampler(sites: Sites, model: Tabulated, taper: Taper, rng: Generator) -> Draw:
    """Circulant embedding on the lattice of the ``sites``, with the nugget added to each point."""
    assert sites.lattice is not None
    cell, index = sites.lattice, sites.cells(sites.lattice)
    sizes = index.max(axis=1) + 1
    support = 1.5 * min(taper.end, sites.diameter) * np.linalg.norm(np.linalg.inv(cell), axis=1)
    shape = tuple(fft.next_fast_len(int(n)) for n in np.maximum(sizes + support, 2 * support))
    offsets = np.meshgrid(*(fft.fftfreq(n, 1 / n) for n in shape), indexing="ij")
    spectrum = np.maximum(fft.fftn(model(np.stack(offsets, axis=-1) @ cell.T)).real, 0)
    amplitude = np.sqrt(spectrum * model.variance / max(spectrum.sum(), 1e-300)).astype(np.float32)
    flat = np.ravel_multi_index(tuple(index), shape)

    def draw(count: int) -> Floats:
        fields = np.sqrt(model.nugget) * rng.standard_normal((count + count % 2, len(flat)))
        for real, imaginary in zip(fields[::2], fields[1::2], strict=True):
            noise = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
            both = fft.fftn(noise * amplitude).ravel()[flat]
            real += both.real
            imaginary += both.imag
        return fields[:count].T

    return draw


def fit_model(
    name: str, profile: Profile, estimate: Floats, below: float, above: Floats
) -> tuple[Floats, list[float], bool]:
    """A model's curve, its variance, range and ν, and whether it stays inside the band.

    The fit is by weighted least squares, or, if that leaves the band, by the least largest error.
    As in fitting a variogram, short lags weigh most: they are known best, and they decide ν.

    ``estimate`` is a correlation, and the band reaches so far ``below`` and ``above`` it. A
    directional fit is stretched along any axes, and its range is their geometric mean.
    """
    lags = profile.lags
    vectors = lags.vectors.reshape(-1, len(lags.steps)) / lags.reach
    target, zero = estimate.ravel(), ~vectors.any(axis=1)
    ndim, peak = vectors.shape[1], max(target[zero][0], 1e-3)
    shear = np.tril_indices(ndim, -1)

    def curve(p: Floats) -> Floats:
        stretch = np.diag(np.exp(-p[2 : 2 + ndim]))
        stretch[shear] = p[2 + ndim :]
        nu = np.exp(p[1]) if name == "matern" else 0.5
        found = p[0] * matern.correlation(np.linalg.norm(vectors @ stretch, axis=1), nu, 1.0)
        # Where the estimate holds the nugget at lag 0, so may the model.
        return found if profile.has_nugget else np.where(zero, np.maximum(found, target), found)

    def departure(p: Floats, power: int = 1) -> Floats:
        error = curve(p) - target
        return (error / np.where(error > 0, above.ravel(), below)) ** power

    def weighted(p: Floats) -> Floats:
        return (curve(p) - target) / (1.1 * peak - target)

    def excess(p: Floats) -> float:
        return float(np.abs(departure(p)).max())

    low = [0, np.log(0.05), *[-8] * ndim, *[-1e3] * len(shear[0])]
    high = [3, np.log(30), *[6] * ndim, *[1e3] * len(shear[0])]
    solve = partial(optimize.least_squares, bounds=(low, high), max_nfev=60)
    scale = np.log(max(np.mean(target > peak / 3) ** (1 / ndim), 1e-2))
    shape = [*[scale] * ndim, *[0] * len(shear[0])]
    fits = [solve(weighted, np.array([peak, np.log(nu), *shape])).x for nu in MODELS[name]]
    best = min(fits, key=lambda p: float(np.sum(weighted(p) ** 2)))
    for power in (1, 3, 9):
        if excess(best) > 1:
            best = min(best, solve(partial(departure, power=power), best).x, key=excess)
    length = lags.reach * float(np.exp(best[2 : 2 + ndim].mean()))
    nu = float(np.exp(best[1])) if name == "matern" else 0.5
    return curve(best).reshape(estimate.shape), [float(best[0]), length, nu], excess(best) <= 1
