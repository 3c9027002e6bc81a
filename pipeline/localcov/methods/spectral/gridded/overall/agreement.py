"""How far two rasters agree: the shift between them, and the wavelength at which they part."""

import numpy as np
from scipy import fft, ndimage, optimize

from localcov.numerics.arrays import Complexes, Floats


def without_shift(cross: Complexes) -> tuple[Complexes, Floats]:
    """A cross-spectrum without the phase of a shift, and that shift in rows and columns.

    It is the move that takes the first raster onto the second. Each frequency's phase counts by
    its precision, which the phases round it show.
    """
    phase = np.exp(1j * np.angle(cross))
    steady = abs(ndimage.uniform_filter(phase, 7, mode="wrap")) ** 2
    phase *= steady / (1.05 - steady)
    shape = np.array(cross.shape)

    def turns(shift: Floats) -> list[Complexes]:
        return [np.exp(-2j * np.pi * fft.fftfreq(n) * s) for n, s in zip(shape, shift, strict=True)]

    def misfit(shift: Floats) -> float:
        down, across = turns(shift)
        return float(-abs(down @ phase @ across))

    best = np.unravel_index(abs(fft.fft2(phase)).argmax(), cross.shape)
    start = (best + shape // 2) % shape - shape // 2
    options = {"initial_simplex": start + 0.3 * np.eye(3, 2), "xatol": 1e-3, "fatol": np.inf}
    shift = optimize.minimize(misfit, start, method="Nelder-Mead", options=options).x
    return cross * np.outer(*turns(shift)), shift


def unbiased(coherence: Floats, count: Floats) -> Floats:
    """Without the 1 / count that unrelated rasters show in a mean of so many frequencies."""
    excess = (count * coherence - 1) / np.where(count > 1.5, count - 1, np.nan)
    return excess.clip(0, 1)


def limit(wavelength: Floats, coherence: Floats, count: Floats) -> float:
    """The wavelength at which the coherence falls through 1/2 on the way to short waves.

    It is 0 if the coherence stays above, and NaN if it is below from the first few rings on.
    """
    known = np.isfinite(coherence)
    wavelength, count = wavelength[known], count[known]
    falling = optimize.isotonic_regression(coherence[known], weights=count, increasing=False).x
    above = np.count_nonzero(falling >= 0.5)
    if count[:above].sum() < 12:  # Fewer frequencies may agree by chance.
        return np.nan
    if above == len(falling):
        return 0.0
    pair = [above, above - 1]
    return float(np.interp(0.5, falling[pair], wavelength[pair]))
