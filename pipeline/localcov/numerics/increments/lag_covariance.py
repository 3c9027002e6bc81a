"""The table of S: the covariance of the eight log variances, times the number of terms.

``S[k, l] = Σ_u R(u) f(ρ_kl(u))``, where ρ is the correlation of two increments ``u`` pixels apart,
R the overlap of the smoothing weights, and f is 2ρ² for squared increments.
"""

import math
import threading
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import ellipse, powerlaw, stencils
from localcov.numerics.increments import weights
from localcov.numerics.jit import kernel

LAGS = 8
PAIRS = LAGS * (LAGS + 1) // 2
#: The table's axes: alpha from 0.1 by 0.2, and each part of w from -0.9 to 0.9 by 0.1.
ALPHA_FIRST, ALPHA_STEP, W_STEP, W_STEPS = 0.1, 0.2, 0.1, 9
#: The lower triangle of S, row by row, padded to whole vectors.
ENTRY = 48

#: Terms are summed this many lags out. Those beyond follow a power of the distance.
_RADIUS = 11
_LOCK = threading.Lock()


def _stencil_points(order: int) -> NDArray[np.int64]:
    """(east, north) of each point of each lag's stencil."""
    lags = [(m * z.real, m * z.imag) for m in (1, 2) for z in stencils.DIRECTIONS]
    points = np.arange(order + 1)[:, None]
    return np.array([stencils.centred_starts(order, h)[0] + points * h for h in lags], np.int64)


@kernel
def _correlate(
    field: NDArray[np.float64],
    points: NDArray[np.int64],
    signs: NDArray[np.float64],
    out: NDArray[np.float64],
) -> None:
    """Covariances of all pairs of increments, from the field's covariance around the origin.

    ``field`` is square and flattened. ``out[pair]`` keeps its row length, so the margins of those
    rows hold nothing of use.
    """
    side = round(math.sqrt(len(field)))
    centre, count = (len(field) - out.shape[1]) // 2, np.uint64(out.shape[1])
    out[:] = 0
    pair = 0
    for k in range(LAGS):
        for m in range(k + 1):
            for i in range(len(signs)):
                for j in range(len(signs)):
                    east, north = (
                        points[m, j, 0] - points[k, i, 0],
                        points[m, j, 1] - points[k, i, 1],
                    )
                    start, sign = np.uint64(centre + north * side + east), signs[i] * signs[j]
                    for u in range(count):
                        out[pair, u] += sign * field[start + u]
            pair += 1


@kernel
def _add_terms(
    signal: NDArray[np.float64],
    noise: NDArray[np.float64],
    norms: NDArray[np.float64],
    weight: NDArray[np.float64],
    robust: bool,
    out: NDArray[np.float64],
) -> None:
    for pair in range(PAIRS):
        squares = fourths = products = 0.0
        for u in range(len(weight)):
            rho = signal[pair, u] * norms[pair]
            squares += weight[u] * rho**2
            fourths += weight[u] * rho**4 * (1 / 6 + rho**2 * (0.02 + 0.0966 * rho**4))
            products += weight[u] * rho * noise[pair, u]
        # Absolute values have f = 4 (√(1 - ρ²) + ρ asin ρ - 1), which this matches within 1%.
        out[0, pair] += 2 * squares + (fourths if robust else 0.0)
        out[1, pair] += 2 * products


class _Summer:
    """Sums S over the pixel lattice, as shifted copies of the lattice of whole lags."""

    def __init__(self, order: int, bandwidth: int, lag: int, robust: bool) -> None:
        self.order, self.robust, self.width = order, robust, bandwidth / lag
        self.points, self.signs = _stencil_points(order), stencils.coefficients(order)
        self.radius = min(_RADIUS, math.ceil(2 * self.width))
        half = self.radius + 2 * order
        north, east = np.mgrid[-half : half + 1, -half : half + 1]
        self.lattice = (east + 1j * north).ravel()
        margin = 2 * order * (2 * half + 2)
        self.inner = self.lattice[margin:-margin]
        self.ring = np.maximum(np.abs(self.inner.real), np.abs(self.inner.imag))
        # Up to 4 x 4 shifts stand for all lag² of them. A shift and its opposite add the same.
        parts = min(lag, 4)
        share = (lag**2 - 1) / max(parts**2 - 1, 1)
        self.shifts = [(0j, 1.0)]
        for a, b in np.ndindex(parts, parts):
            opposite = (-a % parts, -b % parts)
            if (0, 0) < (a, b) <= opposite:
                self.shifts.append((complex(a, b) / parts, share * (1 + ((a, b) != opposite))))
        self.noise = self._covariances(1.0 * (self.lattice == 0)) / stencils.noise_gain(order)

    def _covariances(self, field: NDArray[np.float64]) -> NDArray[np.float64]:
        out = np.empty((PAIRS, len(self.inner)))
        _correlate(field, self.points, self.signs, out)
        return out

    def _weights(self, shift: complex, alpha: float) -> NDArray[np.float64]:
        u = (self.inner + shift) / self.width
        weight = weights.overlap(u.real) * weights.overlap(u.imag) * (self.ring <= self.radius)
        rings = np.arange(self.radius, max(2 * self.width, self.radius + 1))
        decay = (rings / self.radius) ** (2 * alpha - 4 * self.order + 1)
        decay *= weights.overlap(rings / self.width) * weights.overlap(rings / self.width / 2)
        return np.where(self.ring == self.radius, decay.sum() / max(decay[0], 1e-12), 1) * weight

    def white(self) -> NDArray[np.float64]:
        """S of white noise."""
        out = np.zeros((2, PAIRS))
        _add_terms(self.noise, self.noise, np.ones(PAIRS), self._weights(0j, 0), self.robust, out)
        return out[0]

    def __call__(
        self, alphas: NDArray[np.float64], ws: NDArray[np.complex128]
    ) -> NDArray[np.float64]:
        """S, and its cross term with white noise, for each alpha (none may be even) and w."""
        out = np.zeros((len(alphas), len(ws), 2, PAIRS))
        rows, columns = np.tril_indices(LAGS)
        lags = np.array([m * z for m in (1, 2) for z in stencils.DIRECTIONS])
        lengths = ellipse.length(lags, ws[:, None])
        products = np.sqrt(lengths[:, rows] * lengths[:, columns])
        for shift, share in self.shifts:
            with np.errstate(divide="ignore"):
                logs = np.log(ellipse.length(self.lattice + shift, ws[:, None]))
            noise = self.noise * (shift == 0)
            for a, alpha in enumerate(alphas):
                weight, fields = share * self._weights(shift, alpha), np.exp(alpha * logs)
                norms = products**-alpha / powerlaw.increment_factor(alpha, self.order)
                for w, field in enumerate(fields):
                    _add_terms(
                        self._covariances(field), noise, norms[w], weight, self.robust, out[a, w]
                    )
        return out


def _swapped(entries: NDArray[np.float64], a: int, b: int) -> NDArray[np.float64]:
    """The entries with two directions exchanged."""
    rows, columns = np.tril_indices(LAGS)
    pair = np.zeros((LAGS, LAGS), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(PAIRS)
    lags = np.arange(LAGS)
    lags[[a, b, a + 4, b + 4]] = b, a, b + 4, a + 4
    return entries[..., pair[lags[rows], lags[columns]]]


@lru_cache(maxsize=16)
def _tables(order: int, bandwidth: int, lag: int, robust: bool) -> tuple[NDArray[np.float32], ...]:
    summer = _Summer(order, bandwidth, lag, robust)
    alphas = np.arange(ALPHA_FIRST, 2 * order, ALPHA_STEP)
    steps = np.arange(W_STEPS + 1) * W_STEP
    w = (steps[:, None] + 1j * steps).ravel()
    w /= np.maximum(np.abs(w) / 0.92, 1)
    quarter = summer(alphas, w).reshape(len(alphas), len(steps), len(steps), 2, PAIRS)
    # Mirroring the raster exchanges two directions and changes the sign of one part of w.
    half = np.concatenate([_swapped(quarter[:, :0:-1], 0, 1), quarter], axis=1)
    whole = np.concatenate([_swapped(half[:, :, :0:-1], 2, 3), half], axis=2)
    table = np.zeros((2, *whole.shape[:3], ENTRY), np.float32)
    table[..., :PAIRS] = np.moveaxis(whole, 3, 0)
    return table, summer.white().astype(np.float32)


def tables(order: int, bandwidth: int, lag: int, robust: bool) -> tuple[NDArray[np.float32], ...]:
    """``table[signal or cross term, alpha, w1, w2, pair]``, and S of white noise."""
    with _LOCK:
        return _tables(order, bandwidth, lag, robust)
