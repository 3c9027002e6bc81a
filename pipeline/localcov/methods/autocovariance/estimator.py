"""Hall and Patil's estimate of a covariance, and a band that holds its whole curve.

The paper has no rule for the taper or the bandwidth. `tune` finds both from pilot estimates at ever
shorter lags. The constants here are empirical, and no script derives them. `unresolved` in
`_noise_lag` was added for simulated AR(1) series; what the others were chosen on is not recorded.

The band comes from a bootstrap: Gaussian fields with the normal scores' correlation are mapped to
the data's distribution, and estimated as the data were. It is a quantile of their largest error,
relative to their own variance.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import hermite_e, polynomial
from numpy.random import Generator
from scipy import fft, optimize, special, stats

from localcov.methods.autocovariance.pairs import Lags, Sites, Sums, pair_sums
from localcov.numerics import Floats, matern, tabulated
from localcov.numerics.tabulated import Basis, LagGrid, Mixture, Projection, Tabulated

#: In the projection, a lag with this many pairs has half the weight of one with very many.
_HALF_WEIGHT_PAIRS = 30
_PILOT_LAGS = 96
_SIGNIFICANT = 12.0  # A correlation is significant if its square is this many variances.
_NOISE_LEVEL = 2.0  # The estimate is noise where its mean square is below this many variances.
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


class Taper(NamedTuple):
    """1 up to ``start``, then half a cosine, and 0 from ``end``."""

    start: float
    end: float


def standardised(values: Floats) -> Floats:
    """Each column with mean 0 and variance 1."""
    values = values - values.mean(axis=0)
    return values / np.maximum(values.std(axis=0), 1e-300)


def normal_scores(values: Floats) -> Floats:
    """Normal quantiles at the values' ranks. Equal values get equal scores."""
    return special.ndtri((stats.rankdata(values) - 0.5) / len(values))


class Profile:
    """Tapered correlations at the lags, for each of several sets of values (the last axis)."""

    def __init__(self, sites: Sites, lags: Lags, taper: Taper, sums: Sums) -> None:
        self.sites, self.lags, self.taper, self.sums = sites, lags, taper, sums
        #: On a grid no two points are nearer than its step, so a nugget cannot be told apart.
        self.has_nugget = sites.lattice is None or bool(sums.pairs[lags.origin] > 0)
        #: Whether the taper reaches 0 within the lags.
        self.closed = taper.end <= lags.reach * (1 + 1e-9)
        #: Where each estimate applies. A window's pairs lie mostly beyond its middle.
        self.distance = lags.distance if lags.directional else sums.distance
        faded = np.clip((self.distance - taper.start) / max(taper.end - taper.start, 1e-300), 0, 1)
        self.tapered = sums.correlation * ((1 + np.cos(np.pi * faded)) / 2)[..., None]
        self.weights = sums.pairs / (sums.pairs + _HALF_WEIGHT_PAIRS)
        self.weights[self.distance >= taper.end] = 1
        if not self.has_nugget:
            self.tapered[lags.origin] = self.weights[lags.origin] = 1

    @classmethod
    def of(cls, sites: Sites, values: Floats, lags: Lags, taper: Taper) -> Self:
        return cls(sites, lags, taper, pair_sums(sites, lags)(standardised(values)[:, None]))

    def projection(self) -> Projection:
        """The projection on the valid isotropic correlations."""
        h, nugget = self.lags.bandwidth, self.has_nugget
        detail, shortest = (1.5 * h, h) if nugget else (h, h / 6)
        basis = Basis.spanning(self.lags.reach, detail, shortest, self.sites.ndim)
        return Projection(basis, self.distance, self.weights, nugget=nugget, closed=self.closed)

    def projected(self) -> Tabulated:
        """The valid correlation nearest to the first profile. With its nugget it is 1 at lag 0."""
        function: LagGrid | Mixture
        if self.lags.directional:
            periodic = tabulated.project(self.tapered[..., 0], self.weights, closed=self.closed)
            if not self.has_nugget:
                periodic.flat[0] = 1  # Adding white noise keeps it valid.
            function = LagGrid.from_periodic(periodic, self.lags.steps)
        else:
            function = self.projection()(self.tapered[..., 0])
        found = Tabulated(function, 0.0, self.lags.reach, self.sites.ndim)
        return replace(found, nugget=max(1 - found.variance, 0.0) * self.has_nugget)


class Tuning(NamedTuple):
    """``noise_lag`` is the lag from which the estimate is noise, or None if it never is.

    ``scale`` is the lag at which the correlation has fallen to half of its ``peak``.
    """

    noise_lag: float | None
    bandwidth: float
    scale: float = np.inf
    peak: float = 0.0


def tune(sites: Sites, values: Floats, directional: bool) -> Tuning:
    """``values`` have mean 0 and variance 1."""
    reach, least = sites.diameter / 2, float(sites.sides.min())
    found = uncorrelated = None
    has_taper = False  # Once the taper is found, shorter pilots can only narrow the peak.
    for _ in range(12):
        step = reach / _PILOT_LAGS
        step = least * np.ceil(step / least) if least else step
        count = max(int(reach / step), 2)
        lags = Lags(np.array([step]), np.array([count]), 1 if step == least else 2, False)
        sums = pair_sums(sites, lags, effort=0.1)(values[:, None])
        index, independent = _noise_lag(sums, len(sites), sites.ndim, lags.window)
        has_taper |= found is not None and index is None
        if seen := _peak(sums, lags, independent, sites.ndim if directional else 0):
            if found is None or not has_taper:
                found = seen._replace(noise_lag=None if index is None else index * step)
            elif seen.peak > found.peak + 0.1 and seen.scale < found.scale:
                found = seen._replace(noise_lag=found.noise_lag)
        # With no correlation to resolve, the shortest lags get a pair for each point.
        plenty = min(int(np.sum(np.cumsum(sums.pairs) < lags.window * len(sites))), count / 8)
        if uncorrelated is None or plenty < count / 8:
            uncorrelated = Tuning(*[max(plenty, 1) * step] * 2)
        # Shorten the pilot while that shows more detail, and leaves the shortest lags some pairs.
        if step == least or sums.pairs[:2].sum() < 400:
            break
        if index is not None and index <= count / 8 and not has_taper:
            reach = max(4 * index, count / 6) * step
        elif found is None or found.peak < 0.8:
            reach, has_taper = reach / 6, found is not None
        else:
            break
    assert uncorrelated is not None
    return found or uncorrelated


def _noise_lag(sums: Sums, n: int, ndim: int, window: int) -> tuple[int | None, float]:
    """The first lag from which the correlation is noise up to twice as far.

    Also gives the number of independent values. The noise has three parts: few pairs, few
    independent patches (Bartlett's formula, averaged round the ring), and the mean's removal.
    """
    rho, seen = sums.correlation[:, 0], sums.pairs > 0
    pairs = np.maximum(sums.pairs, 1e-9)
    # Share of all ordered pairs at each lag.
    share = 2 * sums.pairs / (window * sums.sampled * n * n)
    signal = np.maximum(rho**2 - 1 / pairs, 0)
    patch = np.cumsum(share * signal) + 1 / n
    width = np.maximum(2 * np.cumsum(signal) / max(signal[:3].max(), 1e-9) - 1, 1)
    centring = np.cumsum(share * rho)
    # A peak narrower than the kernel is flattened, and adds noise by its integral, not its square.
    unresolved = 2 * (max(centring[:3].max(), 0) + 1 / n) ** 2 / window - 2 / (window * n * n)
    peak = np.average(rho[:3], weights=pairs[:3])
    fallen = np.flatnonzero(seen & (rho < max(0.2 * peak, 0.02)))
    start = max(fallen[0], 1) if len(fallen) else len(rho)
    for k in range(start, (len(rho) + 1) // 2):
        ahead = np.arange(k, min(max(2 * k, k + 5) + 1, len(rho)))
        ahead = ahead[seen[ahead]]
        field = max(2**ndim * patch[k] ** 2 / width[k], unresolved) / share[ahead]
        variance = 1 / pairs[ahead] + np.minimum(field, 2 * patch[k]) + centring[k] ** 2
        if not len(ahead) or np.mean(rho[ahead] ** 2 / (variance + 1e-6)) < _NOISE_LEVEL:
            return k, 1 / patch[k]
    return None, 1 / patch[len(rho) // 2]


def _peak(sums: Sums, lags: Lags, independent: float, axes: int) -> Tuning | None:
    """A bandwidth at which the count of pairs adds little noise, yet well within the peak.

    ``axes`` is 0 for a window of distances, or the number of axes of one of vectors. Gives None
    if no correlation stands out from the noise.
    """
    rho, pairs, step = sums.correlation[:, 0], sums.pairs, float(lags.steps[0])
    total = np.cumsum(pairs) / lags.window
    running_mean = np.cumsum(pairs * rho) / np.maximum(np.cumsum(pairs), 1e-9)
    significant = total * running_mean**2 >= _SIGNIFICANT
    if not significant.any():
        return None
    first = int(np.argmax(significant))
    below = np.abs(rho) + 1 / np.sqrt(np.maximum(pairs, 1e-9)) < abs(running_mean[first]) / 2
    halved = np.flatnonzero(below & (np.arange(len(rho)) >= first))
    k = max(halved[0] if len(halved) else len(rho) // 2, 1)
    scale, density = k * step, max(pairs[k] / lags.bandwidth, 1e-300)
    if axes:
        shell = 2 * np.pi ** (axes / 2) / special.gamma(axes / 2) * scale ** (axes - 1)
        wanted = (4 * independent * shell / (2 * density)) ** (1 / axes)
        bandwidth = max(min(wanted, scale / 2), first * step)
    else:
        bandwidth = max(min(4 * independent / density, scale / 3), first * step / 2)
    return Tuning(None, bandwidth, scale, abs(running_mean[first]))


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
    """How far the band reaches below and above the estimate, as shares of the data's variance."""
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
    # The bootstrap takes the estimated correlation as exact, and data whose variance came out low
    # tend to show too short a range as well. The truth then lies above, so that side is widened
    # with the variance's relative standard error, which vanishes as the region grows. The factor is
    # empirical. It was chosen on simulated fields only 8 ranges wide, like one of the cases of
    # tests/benchmarks/bench_autocovariance.py.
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
    """Where to simulate, the lags to estimate, the share of the data this is, and the simulator."""
    sites, lags = profile.sites, profile.lags
    # Of many points, those in one part of the region stand for all. Leaving out points at random
    # instead, where a grid cannot be used, only widens the band.
    if len(sites) <= _MOST_EXACT or sites.ndim > 3:
        sites = _thinned(sites, _MOST_EXACT, rng)
        return sites, lags, 1.0, tabulated.exact_sampler(model, sites.places, rng)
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
        return near, lags, len(near) / len(sites), tabulated.exact_sampler(model, near.places, rng)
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
    # The fit is by weighted least squares, or, if that leaves the band, by the least largest error.
    # As in fitting a variogram, short lags weigh most: they are known best, and they decide ν.
    fits = [solve(weighted, np.array([peak, np.log(nu), *shape])).x for nu in MODELS[name]]
    best = min(fits, key=lambda p: float(np.sum(weighted(p) ** 2)))
    for power in (1, 3, 9):
        if excess(best) > 1:
            best = min(best, solve(partial(departure, power=power), best).x, key=excess)
    length = lags.reach * float(np.exp(best[2 : 2 + ndim].mean()))
    nu = float(np.exp(best[1])) if name == "matern" else 0.5
    return curve(best).reshape(estimate.shape), [float(best[0]), length, nu], excess(best) <= 1
