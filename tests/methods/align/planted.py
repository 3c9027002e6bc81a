"""Pairs of surveys with a known shift.

Both are block means of one finer surface, taken at different offsets. So the shift is exact, and
owes nothing to any interpolation.
"""

import warnings

import numpy as np
import shapely
from scipy import ndimage

import localcov
from tests.methods.zones.planted import change, discs, field, fine_means, voids


def align(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=localcov.LocalcovWarning):
        return localcov.align(*arguments, **options)


def terrain(side, seed=0, alpha=2.6):
    """Rough ground whose typical rise from one pixel to the next is 0.3."""
    ground = localcov.simulate.power_law(side, alpha=alpha, seed=seed).values.astype(float)
    return 0.3 * ground / np.diff(ground).std()


def surveys(fine, rng, factor=4, most=10):
    """A newer and an older survey, and how far east and north the newer must move, in pixels."""
    margin = factor * most
    rows, columns = ((n - 2 * margin) // factor for n in fine.shape)
    down, across = rng.integers(-margin, margin + 1, 2)

    def survey(top, left):
        part = fine[top : top + rows * factor, left : left + columns * factor]
        return part.reshape(rows, factor, columns, factor).mean(axis=(1, 3))

    new = survey(margin + down, margin + across)
    return new, survey(margin, margin), np.array([across, -down]) / factor


def noise(shape, rng):
    """White, and correlated over 3 and over 15 pixels. Its sd is about 1."""
    short, long = field(shape, 3, rng), field(shape, 15, rng)
    return 0.6 * rng.normal(size=shape) + 0.7 * short + 0.4 * long


def spoiled(new, old, rng, level=0.2, changed=0.1):
    """With noise of ``level`` times the typical rise, a blur, blunders and changed ground."""
    rise = np.nanstd(np.diff(old))
    new = ndimage.gaussian_filter(new, rng.uniform(0.3, 1)) + level * rise * noise(new.shape, rng)
    old = old + level * rise * noise(old.shape, rng)
    if changed:
        sunk = ndimage.gaussian_filter(1.0 * voids(new.shape, changed, 12, rng), 1.5)
        new -= rng.uniform(3, 20) * level * rise * sunk
    wrong = rng.random(new.shape) < 0.005
    new[wrong] += rng.normal(0, 100 * rise, wrong.sum())
    return new, old


def thinned(fine, across, rng):
    """Two surveys with a shift and a tilt, ``across``² discs that thinned, and their true means."""
    shapes, side = discs(across, rng, (5, 16), 48)
    # A step right on an outline would be blurred across it by any survey.
    truth = change(shapely.buffer(shapes, -2), side, rng)
    fine = fine[: 2 * side + 20, : 2 * side + 20].astype(float)
    new = surveys(fine + np.pad(np.kron(truth, np.ones((2, 2))), 10), rng, 2, 5)[0]
    old = surveys(fine, rng, 2, 5)[1]
    new += np.tensordot(rng.normal(0, 10, 2), np.indices(new.shape) / side, 1) + rng.normal(0, 10)
    return new, old, list(shapes), fine_means(truth, shapes)


def found_in(result):
    """The shift east, north and up, and its errors."""
    names = [f"shift_{way}" for way in ("east", "north", "up")]
    return (np.array([result.attrs[name + end] for name in names]) for end in ("", "_se"))
