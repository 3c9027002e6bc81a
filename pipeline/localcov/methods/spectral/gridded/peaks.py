"""Peaks of a whitened spectrum in the plane, from sharp lines to broad hills.

The spectrum is smoothed over several widths. Each local maximum is compared with its flanks: the
longer and the shorter waves of the same direction. So neither a bend in the spectrum nor a grain
in the terrain passes for a peak. Frequencies are in cycles per window, down and across.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from localcov.methods.spectral.gridded.sums import Cover, Sums
from localcov.numerics import Booleans, Floats

MOST_PEAKS = 8
#: The clearest peaks among which those are chosen. Sharp stripes have many clear, low overtones.
_MOST_MEASURED = 48
#: The standard deviations of the smoothing.
_WIDTHS = (0, 1, 2, 4, 8, 16, 32, 64)
#: A bound on the chance of any false peak. The benchmark measures the true one, which is far lower.
_LEVEL = 0.02
#: However sure, a peak has this many times the power of its higher flank. Real terrain has lower
#: humps everywhere. It was chosen on the ASTER and SRTM N44W072 scenes.
_LEAST_RATIO = 3
#: A hill has a direction if its waves' mean axial vector is this long.
_DIRECTED = 0.4
#: A line is measured in `Sums.even` unless it adds this many times one frequency's usual power.
_FAINT = 400


class Peak(NamedTuple):
    #: On the ground, and in degrees clockwise from north across the crests; NaN for a ring.
    wavelength: float
    direction: float
    #: That of a sine wave with the same variance.
    amplitude: float
    #: The power at its top, over that of its flanks.
    ratio: float


class _Candidate(NamedTuple):
    score: float
    width: int
    at: Floats
    top: float
    background: float


def find_peaks(sums: Sums, cover: Cover) -> list[Peak]:
    """The peaks of the greatest amplitude, in that order."""
    shape = np.array(cover.shape)
    even = sums.even.astype(float) / sums.even_weight
    windows = max(sums.even_weight**2 / sums.even_weight2 * cover.fresh, 1)
    tied = sums.tied / sums.even_weight
    lags = fft.ifft2(even).real
    maps = {w: _smoothed(lags, w) if w else even for w in _WIDTHS if w <= shape.max() / 12}
    candidates = [c for w, m in maps.items() for c in _candidates(m, w, shape, windows, tied)]
    peaks: list[Peak] = []
    leaked, cycles = np.zeros(shape), np.array(np.meshgrid(*map(_cycles, shape), indexing="ij"))
    for found in sorted(candidates, key=lambda c: -c.score):
        excess, cell = found.top - found.background, tuple(np.round(found.at).astype(int))
        if excess < leaked[cell] or len(peaks) == _MOST_MEASURED:
            continue
        hill = _hill(maps[found.width], found, cycles)
        if (peak := _measured(found, hill, cycles, sums, cover.axes)).amplitude:
            peaks.append(peak)
        for centre in found.at, -found.at:  # The side lobes of a line fall off so, or faster.
            offsets = (cycles.T - centre + shape / 2) % shape - shape / 2
            leaked += excess * (1 + found.width) ** 2 / (1e-9 + (offsets**2).sum(axis=-1).T)
        leaked[hill] = np.inf
    return sorted(peaks, key=lambda peak: -peak.amplitude)[:MOST_PEAKS]


def _cycles(count: int) -> Floats:
    return fft.fftfreq(count) * count


def _smoothed(lags: Floats, width: int) -> Floats:
    """The spectrum with this autocovariance, smoothed, and sampled about twice in each width."""
    kept = [_cycles(min(n, max(n // width, 16))).round().astype(int) for n in lags.shape]
    down, across = (width * kept[axis] / lags.shape[axis] for axis in (0, 1))
    taper = np.outer(np.exp(-8 * (np.pi * down) ** 2), np.exp(-8 * (np.pi * across) ** 2))
    return fft.fft2(lags[np.ix_(*kept)] * taper).real


def _gap(width: int) -> float:
    """How far from a peak its flanks begin."""
    return 3 * width + 2.5


def _flanks(values: Floats, at: Floats, width: int, shape: Any) -> tuple[Floats, Floats]:
    """The means of a spectrum below and above each of the frequencies ``at``, and their span."""
    radius = np.hypot(*at)
    reach = np.minimum(_gap(width) + 32 + 3 * width, np.maximum(0.7 * radius, 1.5 * _gap(width)))
    factors = 1 + np.linspace(_gap(width), reach, 40) / radius
    places = (at.T * values.shape / shape).T[:, None, None] * np.array([1 / factors, factors])
    means = ndimage.map_coordinates(values, places, order=0, mode="grid-wrap").mean(axis=1)
    return means, radius * (np.ptp(factors, axis=0) + np.ptp(1 / factors, axis=0))


def _candidates(
    values: Floats, width: int, shape: Any, windows: float, tied: float
) -> Iterator[_Candidate]:
    """The local maxima that pass an F test against their flanks.

    ``tied`` is the number of neighbouring frequencies that vary as one. Each octave and each width
    has an equal share of `_LEVEL`.
    """
    half = values[:, : values.shape[1] // 2 + 1]
    cells = np.array(np.nonzero(half > (1 if width else 1 + 3 / windows)))
    steps = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])[:, :, None]
    around = values[*((cells[:, None] + steps).T % values.shape).T]
    summits = (values[*cells] >= around).all(axis=0)
    cells, around = cells[:, summits], around[:, summits]
    top = values[*cells]
    after, before = around[::2], around[1::2]
    between = (after - before) / (2 * (2 * top - after - before) + 1e-300)  # A parabola's vertex.
    at = ((((cells + between).T / values.shape + 0.5) % 1 - 0.5) * shape).T
    testable = np.hypot(*at) >= 1.3 * _gap(width) + 1
    at, top = at[:, testable], top[testable]
    flanks, span = _flanks(values, at, width, shape)
    background, pooled = flanks.mean(axis=0), 1 + 2 * np.pi * width**2 / tied
    own = windows * pooled
    others = own * (2 + span / np.sqrt(tied + 4 * np.pi * width**2))
    chance = special.fdtrc(2 * own, 2 * others, top / background)
    # The places in all octaves, if each had as many as this one, for each width that counts.
    tests = 12 * np.pi * (at**2).sum(axis=0) * np.log(shape.max() / 8) / pooled
    passed = (chance * tests < _LEVEL) & (top > _LEAST_RATIO * flanks.max(axis=0))
    scores = (top - background) * pooled**0.75  # It is highest at about a peak's own width.
    for i in np.flatnonzero(passed):
        yield _Candidate(scores[i], width, at[:, i], top[i], background[i])


def _hill(values: Floats, found: _Candidate, cycles: Floats) -> Booleans:
    """The frequencies that belong to a peak, and their opposites."""
    sizes = zip(cycles.shape[1:], values.shape, strict=True)
    near = [np.round(fft.fftfreq(n) * m).astype(int) for n, m in sizes]
    high = values[np.ix_(*near)] > max(2 * found.background, 0.02 * found.top)
    high &= abs(np.hypot(*cycles) - np.hypot(*found.at)) < 2 * _gap(found.width)
    cell = tuple(np.round(found.at).astype(int))
    high[cell] = True
    labels = fft.ifftshift(ndimage.label(fft.fftshift(high))[0])
    hill = ndimage.maximum_filter(labels == labels[cell], 3, mode="wrap")
    return hill | np.roll(hill[::-1, ::-1], 1, (0, 1))


def _measured(found: _Candidate, hill: Any, cycles: Floats, sums: Sums, axes: Floats) -> Peak:
    """Amplitude is from the plain spectrum's excess over its flanks, or a faint line's height."""
    shape, ratio = np.array(hill.shape), found.top / found.background
    white = sums.power / sums.colour
    smooth = ndimage.uniform_filter(white, 1 + 2 * found.width)
    level = _flanks(smooth, found.at[:, None], found.width, shape)[0].mean()
    excess = (white[hill] - level) * sums.colour[hill] / sums.weight
    amplitude = np.sqrt(2 * max(excess.sum(), 0) / hill.size)
    at, weights = cycles[:, hill], excess.clip(1e-300)
    if not found.width:
        at, weights = found.at[:, None], np.ones(1)
    if not found.width and (white[hill] - level).sum() < _FAINT * level:
        response = ndimage.map_coordinates(sums.response, at, order=1, mode="grid-wrap")[0]
        amplitude = np.sqrt((found.top - found.background) * sums.even_weight / response)
    east, north = ((at.T / shape)[:, ::-1] @ np.linalg.inv(axes)).T
    axis = np.average(np.exp(2j * np.arctan2(east, north)), weights=weights)
    direction = np.degrees(np.angle(axis)) / 2 % 180 if abs(axis) > _DIRECTED else np.nan
    return Peak(1 / np.average(np.hypot(east, north), weights=weights), direction, amplitude, ratio)
