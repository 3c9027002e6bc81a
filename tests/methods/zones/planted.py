"""Zones with a known change, and errors with a known covariance."""

import warnings

import numpy as np
import shapely
from scipy import fft

import localcov


def zones(*arguments, **options):
    """`localcov.zones`, without its advice on alignment."""
    with warnings.catch_warnings(action="ignore", category=localcov.LocalcovWarning):
        return localcov.zones(*arguments, **options)


def field(shape, length, rng, kind="exponential"):
    """A Gaussian field of variance 1, cut from a larger one that wraps round."""
    size = [fft.next_fast_len(n + int(4 * length), real=True) for n in shape]
    rows, columns = (np.minimum(np.arange(n), n - np.arange(n)).astype("f4") for n in size)
    h = np.hypot(rows[:, None], columns) / length
    covariance = {
        "exponential": lambda: np.exp(-h),
        "gaussian": lambda: np.exp(-(h**2) / 2),
        "spherical": lambda: np.where(h < 3, 1 - h / 2 + h**3 / 54, 0),
    }[kind]()
    gain = np.sqrt(np.maximum(fft.rfft2(covariance).real, 0))
    noise = fft.rfft2(rng.standard_normal(size, "f4"))
    return fft.irfft2(noise * gain, size)[: shape[0], : shape[1]]


def voids(shape, share, length, rng):
    """Blobs of about ``length`` pixels, on a share of the raster."""
    blobs = field(shape, length, rng, "gaussian")
    return blobs > np.quantile(blobs, 1 - share)


def discs(across, rng, radii=(6, 45), spacing=100):
    """A square of discs, and the side of a raster that holds them."""
    centres = (np.indices((across, across)).reshape(2, -1) + 0.5) * spacing
    centres += rng.uniform(-3, 3, centres.shape)
    return shapely.buffer(
        shapely.points(*centres), rng.uniform(*radii, across**2)
    ), across * spacing


def change(shapes, side, rng, texture=1.0):
    """Thinning that grows along each disc and has a texture of its own; 0 outside."""
    truth, grain = np.zeros((side, side), "f4"), field((side, side), 8, rng)
    for shape in shapes:
        left, top, right, bottom = shape.bounds
        box = np.s_[int(top) : int(bottom) + 1, int(left) : int(right) + 1]
        y, x = np.mgrid[box] + 0.5
        along = (x - left) / (right - left)
        own = -rng.uniform(3, 30) * (0.3 + along**2) + texture * grain[box]
        truth[box] += own * shapely.contains_xy(shape, x, y)
    return truth


def fine_means(values, shapes, parts=8):
    """Means with each pixel weighted by the share of a lattice in it that is in the shape."""
    means = []
    for shape in shapes:
        box, weights = fine_cover(shape, parts)
        means.append(np.sum(weights * values[box]) / weights.sum())
    return np.array(means)


def fine_cover(shape, parts):
    from affine import Affine
    from rasterio.features import rasterize

    left, top, right, bottom = np.array(shape.bounds).astype(int) + np.array([0, 0, 1, 1])
    size = (bottom - top) * parts, (right - left) * parts
    fine = rasterize([shape], size, transform=Affine(1 / parts, 0, left, 0, 1 / parts, top))
    weights = fine.reshape(bottom - top, parts, -1, parts).mean(axis=(1, 3))
    return np.s_[top:bottom, left:right], weights


def double_sum(weights, record, pixel=(1.0, 1.0)):
    """The variance of a weighted sum under a recorded correlation, pair by pair."""
    rows, columns = np.nonzero(weights)
    squares = ((rows[:, None] - rows) * pixel[0]) ** 2
    squares += ((columns[:, None] - columns) * pixel[1]) ** 2
    correlation = sum(
        part * (np.exp(-squares / (2 * width**2)) if width else squares == 0)
        for width, part in zip(record["widths"], record["parts"], strict=True)
    )
    return weights[rows, columns] @ correlation @ weights[rows, columns]


def scores(result, truth, name="mean"):
    """The errors of the zones that have a value, in standard errors."""
    found = ((result[name] - truth) / result[f"{name}_se"]).values
    return found[~np.isnan(found)]


def covered(scores):
    return float(np.mean(np.abs(scores) < 1.96))


def halves(shape, side):
    """Squares that tile a raster, each as its left half and then its right."""
    y, x = np.indices([size // side for size in shape]).reshape(2, -1) * side
    x, y = np.column_stack([x, x + side / 2]).ravel(), y.repeat(2)
    return list(shapely.box(x, y, x + side / 2, y + side))


def differing(found, name):
    """The share of those pairs whose means differ at the 5% level."""
    values, errors = (found[n].values.reshape(-1, 2) for n in (name, f"{name}_se"))
    known = ~np.isnan(values + errors).any(axis=1)
    return np.mean((abs(values[:, 0] - values[:, 1]) > 1.96 * np.hypot(*errors.T))[known])
