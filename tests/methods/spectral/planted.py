"""Fields whose spectra are known, made in the frequency domain without localcov."""

import numpy as np
from scipy import fft, ndimage

from localcov.ground.grid import Grid

TAILS = ("Gaussian", "Student's t, 3 degrees", "varying over 2 pixels", "varying over 30 pixels")


def _cycles(shape):
    return np.meshgrid(-fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), indexing="ij")  # North, east.


def density(frequency, alpha):
    return frequency ** -(alpha + 2) / (2 * np.pi) ** 2


def power_law(shape, alpha, random, tails="Gaussian"):
    """A field with that `density`. It is cut out of a larger one, and so is not periodic."""
    large, cut = [fft.next_fast_len(3 * n // 2) for n in shape], np.s_[: shape[0], : shape[1]]
    noise = random.normal(size=large)
    if tails.startswith("Student"):
        noise = random.standard_t(3, large) / np.sqrt(3)
    elif tails.startswith("varying"):
        smooth = ndimage.gaussian_filter(random.normal(size=large), int(tails.split()[2]))
        scale = np.exp(0.7 * smooth / smooth.std())
        noise *= scale / np.sqrt(np.mean(scale[cut] ** 2))
    frequency = 2 * np.pi * np.hypot(*_cycles(large))
    frequency[0, 0] = np.inf
    return fft.ifft2(fft.fft2(noise) * frequency ** -(alpha / 2 + 1)).real[cut]


def with_noise(field, alpha, wavelength, random):
    """With as much white noise as a `power_law` has power at this wavelength."""
    return field + random.normal(size=field.shape) * (2 * np.pi / wavelength) ** -(alpha / 2 + 1)


def ridges(shape, wavelength, direction, spread, random):
    """Irregular ridges, or hummocks if there is no direction. Their variance is 1/2."""
    north, east = np.array(_cycles(shape)) * wavelength
    away = np.hypot(north, east) - 1
    if direction is not None:
        away = np.hypot(north - np.cos(np.radians(direction)), east - np.sin(np.radians(direction)))
    field = fft.ifft2(
        fft.fft2(random.normal(size=shape)) * np.exp(-((away / spread) ** 2) / 4)
    ).real
    return field / field.std() / np.sqrt(2)


def stripes(raster, wavelength, direction):
    """A sine wave of amplitude 1 on the ground of a raster."""
    grid, angle = Grid.of(raster), np.radians(direction)
    axes = grid.pixel_axes((grid.shape[0] - 1) / 2)[0]
    east, north = np.tensordot(axes, np.indices(grid.shape)[::-1], 1)
    return np.sin(2 * np.pi / wavelength * (east * np.sin(angle) + north * np.cos(angle)) + 1)


def peaks_of(spectrum):
    """A row of wavelength, direction and amplitude for each peak."""
    rows = [spectrum[f"peak_{n}"].values.ravel() for n in ("wavelength", "direction", "amplitude")]
    return np.transpose(rows)[np.isfinite(rows[0])]


def turn(one, other):
    return abs((one - other + 90) % 180 - 90)
