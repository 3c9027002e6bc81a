"""Mosaics of four textures whose units are known, and the share of pixels that a map gets wrong."""

import numpy as np
from scipy import ndimage, optimize

import localcov
from tests.methods.estimate.grounds import heavy_tailed

DEMS = (
    "dem/oso_lidar.tif",
    "dem/exploradores_aster.tif",
    "dem/N44W072.hgt",
    "change/rainier_1970.tif",
)
OTHER_DEMS = (
    "dem/carrizo_lidar.tif",
    "dem/N42E001.hgt.zip",
    "change/srtm_ref.tif",
    "change/rainier_2015.tif",
)
HALVES = np.tile(1 + np.arange(256) // 128, (256, 1))


def units(size, seed, count=4, blur=36):
    """From 0: which of ``count`` smooth noise fields is the largest."""
    noise = np.random.default_rng(seed).standard_normal((count, size, size))
    spectrum = ndimage.fourier_gaussian(np.fft.rfft2(noise), (0, blur, blur), size)
    return np.fft.irfft2(spectrum, (size, size)).argmax(axis=0)


def mosaic(textures, truth):
    """The textures lose their relief and get one mean increment, so that size tells nothing."""
    total = np.zeros(truth.shape)
    for unit, texture in enumerate(textures):
        fine = texture - ndimage.gaussian_filter(texture, 6)
        size = np.mean([np.abs(np.diff(fine, 2, axis)).mean() for axis in (0, 1)])
        total += fine / size * ndimage.gaussian_filter((truth == unit).astype(float), 1.5)
    return total.astype(np.float32)


def gaussian(size, seed):
    laws = (1, 1), (1.6, 1), (2.2, 1), (1.3, 1.6)
    return [
        localcov.simulate.power_law(
            size, alpha=alpha, ratio=ratio, angle=30, seed=10 * seed + k
        ).values
        for k, (alpha, ratio) in enumerate(laws)
    ]


def heavy(size, seed):
    return [heavy_tailed(size, a, 0.5, 10 * seed + k) for k, a in enumerate((0.8, 1.4, 2, 2.6))]


def real(folder, names, size, seed):
    """A window of each DEM, at a random place. Voids and blunders are filled first."""
    random, found = np.random.default_rng(seed), []
    for name in names:
        dem = localcov.open_raster(folder / name).values.astype(float)
        dem = np.pad(dem, [(0, max(size - n, 0)) for n in dem.shape], "reflect")
        corners = [[random.integers(n - size + 1) for n in dem.shape] for _ in range(4)]
        windows = [dem[top : top + size, left : left + size] for top, left in corners]
        window = min(windows, key=lambda part: np.isnan(part).sum())
        found.append(localcov.fill(window).prediction.values if np.isnan(window).any() else window)
    return found


def examples(truth):
    """The true units from 1 in 40 x 40 pixels of every 128 x 128, and 0 elsewhere."""
    rows, columns = (abs(index % 128 - 63.5) < 20 for index in np.indices(truth.shape))
    return np.where(rows & columns, truth + 1, 0)


def matched(found, truth):
    """Whether each pixel is right, under the pairing of units that suits the map best."""
    counts = np.zeros((max(found.max(), 4) + 1, truth.max() + 1))
    np.add.at(counts, (found, truth), 1)
    partner = np.full(len(counts), -1)
    own, true = optimize.linear_sum_assignment(-counts[1:])
    partner[own + 1] = true
    return partner[found] == truth


def halves(seed=0):
    """Alpha is 0.8 in the first unit of `HALVES`, and 2 in the second."""
    textures = [heavy_tailed(256, alpha, 0, 10 * seed + k) for k, alpha in enumerate((0.8, 2))]
    return mosaic(textures, HALVES - 1)
