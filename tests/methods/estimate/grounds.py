"""Fields that are more like real ground than a Gaussian power law is, and a test with no truth."""

import numpy as np
from scipy import fft, ndimage

import localcov
from localcov.simulate import common, fractal


def _driven(density, noise):
    return fft.irfftn(fft.rfftn(noise) * np.sqrt(density), noise.shape)


def heavy_tailed(size, alpha, tails, seed=0, ratio=1.0, angle=0.0):
    """The power law of roughness 1, driven by noise whose size varies over about two pixels."""
    rng, axes = np.random.default_rng(seed), fractal.frequencies((size, size))
    sizes = ndimage.gaussian_filter(rng.standard_normal((size, size)), 2, mode="wrap")
    noise = rng.standard_normal((size, size)) * np.exp(tails * sizes / sizes.std() - tails**2)
    density = fractal.sampled_spectrum(axes, alpha, 2, common.stretch(ratio, angle, 2))
    return _driven(density, noise) * (1 - ((ratio - 1) / (ratio + 1)) ** 2) ** (alpha / 4)


def bending(size, fine, coarse, wavelength, sharpness=2, seed=0):
    """Alpha is ``fine`` for waves shorter than ``wavelength``, and ``coarse`` for longer ones."""
    axes = fractal.frequencies((size, size))
    waves = np.maximum(np.hypot(*np.ix_(*axes)) * wavelength / (2 * np.pi), 1e-3)
    density = fractal.sampled_spectrum(axes, fine, 2, np.eye(2))
    density *= (1 + waves**-sharpness) ** ((coarse - fine) / sharpness)
    return _driven(density, np.random.default_rng(seed).standard_normal((size, size)))


def averaged(values, side):
    """Each pixel is the mean of ``side`` by ``side``."""
    return values.reshape(len(values) // side, side, -1, side).mean(axis=(1, 3))


def chequerboard(values, tile=16, bandwidth=32, **options):
    """Where a black tile meets a white one: the two colours' alphas apart, in standard errors."""
    black = np.add(*(np.indices(values.shape) // tile)) % 2 == 0
    fits = [
        localcov.estimate(np.where(part, values, np.nan), bandwidth, **options).compute()
        for part in (black, ~black)
    ]
    alpha, error = (np.where(black, *(fit[name] for fit in fits)) for name in ("alpha", "alpha_se"))
    scores = []
    for a, e in (alpha, error), (alpha.T, error.T):
        before, after = np.s_[tile - 1 : -1 : tile], np.s_[tile::tile]
        scores.append(((a[before] - a[after]) / np.hypot(e[before], e[after])).ravel())
    return np.concatenate(scores)


def covered(scores):
    """The share of the standard scores that a 95% interval holds."""
    scores = np.asarray(scores)
    return np.mean(np.abs(scores[np.isfinite(scores)]) < 1.96)
