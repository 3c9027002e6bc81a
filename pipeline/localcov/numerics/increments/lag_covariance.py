"""The table of S: the covariance of the eight log variances, times the number of terms.

``S[k, l] = Σ_u R(u) f(ρ_kl(u))``, where ρ is the correlation of two increments ``u`` pixels apart,
R the overlap of the smoothing weights, and f is 2ρ² for squared increments. With the weights of
the jackknife for R, the same sum gives what the jackknife is expected to find.
"""

import math
import threading
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import ellipse, powerlaw, stencils
from localcov.numerics.arrays import Floats32
from localcov.numerics.increments import weights
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import (
    WIDTH,
    Lanes,
    at_most,
    clip,
    floor,
    load,
    spread,
    store,
    transpose,
)

LAGS = 8
PAIRS = LAGS * (LAGS + 1) // 2
#: The table's axes: alpha from 0.1 by 0.2, and each part of w from -0.9 to 0.9.
ALPHA_FIRST, ALPHA_STEP, W_LAST = 0.1, 0.2, 0.9
#: The table's parts: the signal's S and its cross term with noise, for the fit and the jackknife.
OF_FIT, OF_JACKKNIFE = 0, 2
#: The lower triangle of S, row by row, padded to whole vectors.
ENTRY = 48

#: Terms are summed this many lags out. Those beyond are extrapolated as a power of the distance.
#: The radius is a limit on the cost.
_RADIUS = 11
_LOCK = threading.Lock()


def alphas(order: int) -> NDArray[np.float64]:
    return np.arange(ALPHA_FIRST, 2 * order, ALPHA_STEP)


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
    shares: NDArray[np.float64],
    robust: bool,
    out: NDArray[np.float64],
) -> None:
    for pair in range(PAIRS):
        if shares[pair] == 0:
            continue
        fit = fit_cross = jack = jack_cross = 0.0
        for u in range(weight.shape[1]):
            rho = signal[pair, u] * norms[pair]
            # Absolute values have f = 4 (√(1 - ρ²) + ρ asin ρ - 1), which this fits within 1%.
            term = 2 * rho**2 + robust * rho**4 * (1 / 6 + rho**2 * (0.02 + 0.0966 * rho**4))
            cross = 2 * rho * noise[pair, u]
            fit, fit_cross = fit + weight[0, u] * term, fit_cross + weight[0, u] * cross
            jack, jack_cross = jack + weight[1, u] * term, jack_cross + weight[1, u] * cross
        for part, total in enumerate((fit, fit_cross, jack, jack_cross)):
            out[part, pair] += shares[pair] * total


def _shifts(lag: int, thinned: bool) -> list[tuple[complex, NDArray[np.float64]]]:
    """Up to 4 x 4 shifts that stand for all lag² of them, each with its share in each pair."""
    parts = min(lag, 4)
    shares = np.full((parts, parts, PAIRS), (lag**2 - 1) / max(parts**2 - 1, 1))
    shares[0, 0] = 1
    if thinned and lag > 1:
        # By how many of a pair are the doubled lag, the rows that lie between their terms.
        rows = [[1, 1], [1, 1], [2, 0]] if lag == 2 else [[2, 0, 2, 0], [0, 2, 0, 2], [4, 0, 0, 0]]
        doubled = np.sum(np.array(np.tril_indices(LAGS)) >= 4, axis=0)
        shares[:] = np.array(rows)[doubled].T * (lag / parts) ** 2
        # Along a row the correlation has a cusp at 0, so shift 0 overstates the shifts near it.
        # The cusp's exponent is empirical: what it was chosen on is not recorded.
        near = lag // parts
        cusp = np.sum(1 - np.abs(np.arange(1 - near, near) / near) ** 0.6) / near
        shares[0, 0] *= cusp
        shares[[1, -1], 0] *= 1 + (1 - cusp) / 2
    found = []
    for a, b in np.ndindex(parts, parts):  # A shift and its opposite add the same.
        if (a, b) <= (opposite := (-a % parts, -b % parts)):
            found.append((complex(a, b) / parts, shares[a, b] * (1 + ((a, b) != opposite))))
    return found


class _LatticeSum:
    """Sums S over the pixel lattice, as shifted copies of the lattice of whole lags."""

    def __init__(self, order: int, bandwidth: int, lag: int, robust: bool, thinned: bool) -> None:
        self.order, self.robust, self.width = order, robust, bandwidth / lag
        self.points, self.signs = _stencil_points(order), stencils.coefficients(order)
        self.radius = min(_RADIUS, math.ceil(2 * self.width))
        half = self.radius + 2 * order
        north, east = np.mgrid[-half : half + 1, -half : half + 1]
        self.lattice = (east + 1j * north).ravel()
        margin = 2 * order * (2 * half + 2)
        self.inner = self.lattice[margin:-margin]
        self.ring = np.maximum(np.abs(self.inner.real), np.abs(self.inner.imag))
        self.shifts = _shifts(lag, thinned)
        self.noise = self._covariances(1.0 * (self.lattice == 0)) / stencils.noise_gain(order)

    def _covariances(self, field: NDArray[np.float64]) -> NDArray[np.float64]:
        out = np.empty((PAIRS, len(self.inner)))
        _correlate(field, self.points, self.signs, out)
        return out

    def _weights(self, shift: complex, alphas: NDArray[np.float64]) -> NDArray[np.float64]:
        """``[alpha, fit or jackknife, u]``."""
        u = (self.inner + shift) / self.width
        weight = weights.overlap(u.real) * weights.overlap(u.imag) * (self.ring <= self.radius)
        jack = weights.jackknife_overlap(u) * (self.ring <= self.radius)
        rings = np.arange(self.radius, max(2 * self.width, self.radius + 1))
        decay = (rings / self.radius) ** (2 * alphas[:, None] - 4 * self.order + 1)
        decay *= weights.overlap(rings / self.width) * weights.overlap(rings / self.width / 2)
        beyond = decay.sum(axis=1) / np.maximum(decay[:, 0], 1e-12)
        weight = np.where(self.ring == self.radius, beyond[:, None], 1) * weight
        return np.stack(np.broadcast_arrays(weight, jack), axis=1).copy()

    def white(self) -> NDArray[np.float64]:
        """S of white noise, in the parts that hold the signal's."""
        out, (shift, shares) = np.zeros((4, PAIRS)), self.shifts[0]
        weight = self._weights(shift, np.zeros(1))[0]
        _add_terms(self.noise, self.noise, np.ones(PAIRS), weight, shares, self.robust, out)
        return out

    def __call__(
        self, alphas: NDArray[np.float64], ws: NDArray[np.complex128]
    ) -> NDArray[np.float64]:
        """The four parts for each alpha (none may be even) and w."""
        out = np.zeros((len(alphas), len(ws), 4, PAIRS))
        rows, columns = np.tril_indices(LAGS)
        lags = np.array([m * z for m in (1, 2) for z in stencils.DIRECTIONS])
        lengths = ellipse.length(lags, ws[:, None])
        products = np.sqrt(lengths[:, rows] * lengths[:, columns], order="C")
        for shift, shares in self.shifts:
            with np.errstate(divide="ignore"):
                logs = np.log(ellipse.length(self.lattice + shift, ws[:, None]))
            noise = self.noise * (shift == 0)
            for a, weight in enumerate(self._weights(shift, alphas)):
                norms = products ** -alphas[a] / powerlaw.increment_factor(alphas[a], self.order)
                for w, field in enumerate(np.exp(alphas[a] * logs)):
                    signal = self._covariances(field)
                    _add_terms(signal, noise, norms[w], weight, shares, self.robust, out[a, w])
        return out


def _swapped(entries: NDArray[np.float64], a: int, b: int) -> NDArray[np.float64]:
    """The entries with two directions exchanged."""
    rows, columns = np.tril_indices(LAGS)
    pair = np.zeros((LAGS, LAGS), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(PAIRS)
    lags = np.arange(LAGS)
    lags[[a, b, a + 4, b + 4]] = b, a, b + 4, a + 4
    return entries[..., pair[lags[rows], lags[columns]]]


def _table(lattice_sum: _LatticeSum, thinned: bool) -> NDArray[np.float32]:
    # Mirroring the raster exchanges two directions and changes the sign of one part of w. Thinning
    # the rows spoils the mirror in the diagonal. It serves several lags, so its tables are coarser.
    steps = np.linspace(0, W_LAST, 4 if thinned else 10)
    w = (np.concatenate([-steps[:0:-1], steps]) if thinned else steps)[:, None] + 1j * steps
    w /= np.maximum(np.abs(w) / 0.92, 1)
    half = lattice_sum(alphas(lattice_sum.order), w.ravel()).reshape(-1, *w.shape, 4, PAIRS)
    if not thinned:
        half = np.concatenate([_swapped(half[:, :0:-1], 0, 1), half], axis=1)
    whole = np.concatenate([_swapped(half[:, :, :0:-1], 2, 3), half], axis=2)
    table = np.zeros((4, *whole.shape[:3], ENTRY), np.float32)
    table[..., :PAIRS] = np.moveaxis(whole, 3, 0)
    return table


@lru_cache(maxsize=16)
def _tables(
    order: int, bandwidth: int, lags: tuple[int, ...], robust: bool
) -> tuple[NDArray[np.float32], ...]:
    lattice_sums = [_LatticeSum(order, bandwidth, lag, robust, len(lags) > 1) for lag in lags]
    found = np.array([_table(lattice_sum, len(lags) > 1) for lattice_sum in lattice_sums])
    return found, np.array([lattice_sum.white() for lattice_sum in lattice_sums], np.float32)


def tables(
    order: int, bandwidth: int, lags: tuple[int, ...], robust: bool
) -> tuple[NDArray[np.float32], ...]:
    """``table[lag, part, alpha, w1, w2, pair]``, and ``white[lag, part, pair]`` of white noise.

    Several lags are the powers of two from 1 on, whose terms lie on rows half a lag apart.
    """
    with _LOCK:
        return _tables(order, bandwidth, lags, robust)


@inline
def _locate(position: Lanes, size: int) -> Lanes:
    position = clip(position, 0.0, size - 1.0)
    index = at_most(floor(position), size - 2.0)
    return index, position - index


@kernel
def look_up(
    table: Floats32,
    parts: int,
    alpha: Lanes,
    w1: Lanes,
    w2: Lanes,
    corners: Floats32,
    entries: Floats32,
    out: Floats32,
) -> None:
    """Interpolate ``table[part]`` at 16 values of alpha, w1 and w2, into ``out[part]``.

    This is done for each part whose bit is set in ``parts``. ``corners`` and ``entries`` are
    working arrays.
    """
    _, depth, side = table.shape[:3]
    steps = (side - 1) // 2
    a, ta = _locate((alpha - ALPHA_FIRST) * (1 / ALPHA_STEP), depth)
    b, tb = _locate(w1 * (steps / W_LAST) + steps, side)
    c, tc = _locate(w2 * (steps / W_LAST) + steps, side)
    store(corners, (8,), (a * side + b) * side + c)
    for k in range(8):
        weight = (ta if k & 4 else 1.0 - ta) * (tb if k & 2 else 1.0 - tb)
        store(corners, (k,), weight * (tc if k & 1 else 1.0 - tc))
    for part in range(len(table)):
        if not parts >> part & 1:
            continue
        for lane in range(WIDTH):
            first = middle = last = spread(0)
            for k in range(8):
                corner = int(corners[8, lane]) + (k >> 2) * side**2 + (k >> 1 & 1) * side + k % 2
                at = corner * ENTRY
                first += load(table, (part, 0, 0, 0, at)) * corners[k, lane]
                middle += load(table, (part, 0, 0, 0, at + WIDTH)) * corners[k, lane]
                last += load(table, (part, 0, 0, 0, at + 2 * WIDTH)) * corners[k, lane]
            store(entries, (lane,), first)
            store(entries, (lane, WIDTH), middle)
            store(entries, (lane, 2 * WIDTH), last)
        for start in range(0, ENTRY, WIDTH):
            transpose(entries, (0, start), out, (part, start))
