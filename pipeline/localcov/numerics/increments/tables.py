"""The tables that the fit looks up by alpha and w: the covariance S, and the pixels' footprint.

S is the covariance of the eight log variances, times the number of terms:
``S[k, l] = Σ_u R(u) f(ρ_kl(u))``, where ρ is the correlation of two increments ``u`` pixels apart,
R the overlap of the smoothing weights, and f is 2ρ² for squared increments. With the weights of
the jackknife for R, the same sum gives what the jackknife is expected to find.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from localcov import numerics
from localcov.numerics import Floats, Floats32, ellipse, powerlaw, simd
from localcov.numerics.increments.window import jackknife_overlap, overlap
from localcov.numerics.jit import inline, kernel
from localcov.numerics.powerlaw import LAG_VECTORS, LAGS
from localcov.numerics.simd import WIDTH, Lanes, load, store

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
#: Where an entry of `footprint_tables` holds the derivatives of its eight log factors.
BY_ALPHA, BY_W1, BY_W2 = range(LAGS, 4 * LAGS, LAGS)
#: Quadrature points along each half of an axis. At alpha 0.4, three give an alpha 0.016 above what
#: an exact mean over the square would, and 0.028 below what a mean of 8 x 8 samples would. Both
#: errors fade as alpha grows.
_POINTS = 3
_Tables = tuple[Floats32, Floats32]


@kernel
def _correlate(field: Floats, points: numerics.Integers, signs: Floats, out: Floats) -> None:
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
                    east = points[m, j, 0] - points[k, i, 0]
                    north = points[m, j, 1] - points[k, i, 1]
                    start, sign = np.uint64(centre + north * side + east), signs[i] * signs[j]
                    for u in range(count):
                        out[pair, u] += sign * field[start + u]
            pair += 1


@kernel
def _sums(
    signal: Floats, noise: Floats, norms: Floats, weight: Floats, shares: Floats, robust: bool
) -> Floats:
    """The four parts of S at one shift, from the covariances of the signal and of the noise."""
    out = np.zeros((4, PAIRS))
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
            out[part, pair] = shares[pair] * total
    return out


def _shifts(lag: int, thinned: bool) -> list[tuple[complex, Floats]]:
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
        # (east, north) of each point of each lag's stencil.
        lags, along = np.c_[LAG_VECTORS.real, LAG_VECTORS.imag], np.arange(order + 1)[:, None]
        points = [powerlaw.centred_starts(order, lag)[0] + along * lag for lag in lags]
        self.points, self.signs = np.array(points, np.int64), powerlaw.coefficients(order)
        self.radius = min(_RADIUS, math.ceil(2 * self.width))
        half = self.radius + 2 * order
        north, east = np.mgrid[-half : half + 1, -half : half + 1]
        self.lattice = (east + 1j * north).ravel()
        margin = 2 * order * (2 * half + 2)
        self.inner = self.lattice[margin:-margin]
        self.ring = np.maximum(np.abs(self.inner.real), np.abs(self.inner.imag))
        self.shifts = _shifts(lag, thinned)
        self.noise = self._covariances(1.0 * (self.lattice == 0)) / powerlaw.noise_gain(order)

    def _covariances(self, field: Floats) -> Floats:
        out = np.empty((PAIRS, len(self.inner)))
        _correlate(field, self.points, self.signs, out)
        return out

    def _weights(self, shift: complex, alphas: Floats) -> Floats:
        """``[alpha, fit or jackknife, u]``."""
        u = (self.inner + shift) / self.width
        weight = overlap(u.real) * overlap(u.imag) * (self.ring <= self.radius)
        jack = jackknife_overlap(u) * (self.ring <= self.radius)
        rings = np.arange(self.radius, max(2 * self.width, self.radius + 1))
        decay = (rings / self.radius) ** (2 * alphas[:, None] - 4 * self.order + 1)
        decay *= overlap(rings / self.width) * overlap(rings / self.width / 2)
        beyond = decay.sum(axis=1) / np.maximum(decay[:, 0], 1e-12)
        weight = np.where(self.ring == self.radius, beyond[:, None], 1) * weight
        return np.stack(np.broadcast_arrays(weight, jack), axis=1).copy()

    def white(self) -> Floats:
        """S of white noise, in the parts that hold the signal's."""
        shift, shares = self.shifts[0]
        weight = self._weights(shift, np.zeros(1))[0]
        return _sums(self.noise, self.noise, np.ones(PAIRS), weight, shares, self.robust)

    def __call__(self, alphas: Floats, ws: numerics.Complexes) -> Floats:
        """The four parts for each alpha (none may be even) and w."""
        out = np.zeros((len(alphas), len(ws), 4, PAIRS))
        rows, columns = np.tril_indices(LAGS)
        lengths = ellipse.length(LAG_VECTORS, ws[:, None])
        products = np.sqrt(lengths[:, rows] * lengths[:, columns], order="C")
        for shift, shares in self.shifts:
            with np.errstate(divide="ignore"):
                logs = np.log(ellipse.length(self.lattice + shift, ws[:, None]))
            noise = self.noise * (shift == 0)
            for a, weight in enumerate(self._weights(shift, alphas)):
                norms = products ** -alphas[a] / powerlaw.increment_factor(alphas[a], self.order)
                for w, field in enumerate(np.exp(alphas[a] * logs)):
                    signal = self._covariances(field)
                    out[a, w] += _sums(signal, noise, norms[w], weight, shares, self.robust)
        return out


def _swapped(entries: Floats, a: int, b: int) -> Floats:
    """The entries with two directions exchanged."""
    rows, columns = np.tril_indices(LAGS)
    pair = np.zeros((LAGS, LAGS), int)
    pair[rows, columns] = pair[columns, rows] = np.arange(PAIRS)
    lags = np.arange(LAGS)
    lags[[a, b, a + 4, b + 4]] = b, a, b + 4, a + 4
    return entries[..., pair[lags[rows], lags[columns]]]


def _table(lattice_sum: _LatticeSum, thinned: bool) -> Floats32:
    # Mirroring the raster exchanges two directions and changes the sign of one part of w. Thinning
    # the rows spoils the mirror in the diagonal. It serves several lags, so its tables are coarser.
    steps = np.linspace(0, W_LAST, 4 if thinned else 10)
    w = (np.concatenate([-steps[:0:-1], steps]) if thinned else steps)[:, None] + 1j * steps
    w /= np.maximum(np.abs(w) / 0.92, 1)
    alphas = np.arange(ALPHA_FIRST, 2 * lattice_sum.order, ALPHA_STEP)
    half = lattice_sum(alphas, w.ravel()).reshape(-1, *w.shape, 4, PAIRS)
    if not thinned:
        half = np.concatenate([_swapped(half[:, :0:-1], 0, 1), half], axis=1)
    whole = np.concatenate([_swapped(half[:, :, :0:-1], 2, 3), half], axis=2)
    table = np.zeros((4, *whole.shape[:3], ENTRY), np.float32)
    table[..., :PAIRS] = np.moveaxis(whole, 3, 0)
    return table


@lru_cache(maxsize=16)
def covariance_tables(order: int, bandwidth: int, lags: tuple[int, ...], robust: bool) -> _Tables:
    """``table[lag, part, alpha, w1, w2, pair]``, and ``white[lag, part, pair]`` of white noise.

    Several lags are the powers of two from 1 on, whose terms lie on rows half a lag apart.
    """
    sums = [_LatticeSum(order, bandwidth, lag, robust, len(lags) > 1) for lag in lags]
    found = np.array([_table(one, len(lags) > 1) for one in sums])
    return found, np.array([one.white() for one in sums], np.float32)


def footprint_logs(lags: ArrayLike, alphas: ArrayLike, w: ArrayLike, order: int) -> Floats:
    """The log of the variance for averaged pixels over that for points: ``[alpha, w, lag]``.

    The generalized covariance becomes its mean over all pairs of points in two pixels. Their offset
    has a triangular density along each axis, over which Gauss-Legendre quadrature integrates.
    ``lags`` and ``w`` are in pixels, as complex numbers. No alpha may be even.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    along = np.concatenate([nodes - 1, nodes + 1]) / 2
    density = np.tile(weights, 2) / 2 * (1 - np.abs(along))
    offsets, shares = (along + 1j * along[:, None]).ravel(), np.outer(density, density).ravel()
    lags, w = np.ravel(lags), np.ravel(w)[:, None]
    multiples = np.arange(order + 1)
    signs = [(-1) ** m * math.comb(2 * order, order + m) * (2 if m else 1) for m in multiples]
    shifts, where = np.unique(lags[:, None] * multiples, return_inverse=True)
    logs = np.log(ellipse.length(shifts[:, None] + offsets, w[..., None]))
    found = []
    for alpha in np.ravel(alphas):
        averaged = (np.exp(alpha * logs) @ shares)[:, where.reshape(len(lags), -1)] @ signs
        at_points = powerlaw.increment_factor(alpha, order) * ellipse.length(lags, w) ** alpha
        found.append(np.log(np.maximum(averaged / at_points, 1e-6)))
    return np.array(found)


@lru_cache(maxsize=4)
def footprint_tables(order: int, lags: tuple[int, ...]) -> Floats32:
    """`footprint_logs` as ``[lag, 0, alpha, w1, w2, entry]``, on the axes of the table of S.

    The factors vanish with alpha, so ``ln(alpha / (1 + alpha))`` is taken out of them, which
    leaves what can be interpolated.
    """
    alphas = np.arange(ALPHA_FIRST, 2 * order, ALPHA_STEP)
    steps = np.linspace(-W_LAST, W_LAST, 19)
    w = steps[:, None] + 1j * steps
    w /= np.maximum(np.abs(w) / 0.97, 1)
    found = np.zeros((len(lags), 1, len(alphas), *w.shape, ENTRY), np.float32)
    for lag, (table,) in zip(lags, found, strict=True):
        logs = footprint_logs(lag * LAG_VECTORS, alphas, w, order).reshape(-1, *w.shape, LAGS)
        logs -= np.log(alphas / (1 + alphas))[:, None, None, None]
        slopes = np.gradient(logs, alphas, steps, steps, axis=(0, 1, 2))
        table[..., : 4 * LAGS] = np.concatenate([logs, *slopes], axis=-1)
    return found


@inline
def _locate(position: Lanes, size: int) -> Lanes:
    position = simd.clip(position, 0.0, size - 1.0)
    index = simd.at_most(simd.floor(position), size - 2.0)
    return index, position - index


@kernel
def look_up(
    table: Floats32, parts: int, place: Lanes, corners: Floats32, entries: Floats32, out: Floats32
) -> None:
    """Interpolate ``table[part]`` at each lane's ``place`` of alpha, w1 and w2, into ``out[part]``.

    This is done for each part whose bit is set in ``parts``. ``corners`` and ``entries`` are
    working arrays.
    """
    alpha, w1, w2 = place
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
            first = middle = last = simd.spread(0)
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
            simd.transpose(entries, (0, start), out, (part, start))
