"""Hall and Patil's estimate of a covariance: kernel sums, taper, and projection.

The paper has no rule for the taper or the bandwidth. `tune` finds both from pilot estimates at ever
shorter lags. The constants here are empirical, and no script derives them. `unresolved` in
`_noise_lag` was added for simulated AR(1) series; what the others were chosen on is not recorded.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special, stats

from localcov.methods.autocovariance.pairs import Lags, Sites, Sums, pair_sums
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import Basis, LagGrid, Mixture, Projection, Tabulated, project

#: In the projection, a lag with this many pairs has half the weight of one with very many.
_HALF_WEIGHT_PAIRS = 30
_PILOT_LAGS = 96
_SIGNIFICANT = 12.0  # A correlation is significant if its square is this many variances.
_NOISE_LEVEL = 2.0  # The estimate is noise where its mean square is below this many variances.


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
            periodic = project(self.tapered[..., 0], self.weights, closed=self.closed)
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
