"""The anisotropy ellipse as one complex number.

A lag is ``z = east + i·north`` and the ellipse is ``w``, with ``|w| < 1``. The length of the lag
is ``r = |z - w·conj(z)|``, whose geometric mean over all directions of a unit lag is 1. Unlike
ratio and angle, ``w`` is smooth through isotropy, so it is what gets averaged and interpolated.
"""

import numpy as np
from numpy.typing import ArrayLike

from localcov.numerics import Complexes, Floats


def from_ratio_angle(ratio: ArrayLike, angle: ArrayLike) -> Complexes:
    """``w`` from long over short axis, and the long axis in degrees clockwise from north."""
    ratio = np.asarray(ratio, dtype=float)
    return (ratio - 1) / (ratio + 1) * np.exp(2j * np.radians(90 - np.asarray(angle)))


def to_ratio_angle(w: ArrayLike) -> tuple[Floats, Floats]:
    """The inverse of `from_ratio_angle`."""
    w = np.asarray(w)
    return (1 + abs(w)) / (1 - abs(w)), (90 - np.degrees(np.angle(w)) / 2) % 180


def length(z: ArrayLike, w: ArrayLike) -> Floats:
    """The length ``r`` of lag ``z``."""
    z = np.asarray(z)
    return np.abs(z - np.asarray(w) * np.conj(z))


def distance(z: ArrayLike, w: ArrayLike) -> Floats:
    """``sqrt(h'Ah)`` with ``det A = 1``: the length under a stretch that keeps areas."""
    return length(z, w) / np.sqrt(1 - np.abs(np.asarray(w)) ** 2)


def ground_frames(pixel_axes: Floats) -> Floats:
    """What carries an ellipse from pixels to the ground, for each matrix of `Grid.pixel_axes`.

    Each row holds complex ``a`` and ``b`` and a sign. With the sign on its imaginary part, ``w``
    of a north-up raster of square pixels becomes ``(w·conj(a) - b) / (a - w·conj(b))`` on the
    ground. The denominator's size is the factor on ``r``, for a unit lag of the pixel's area.
    """
    axes = pixel_axes * [1, -1]
    area = np.linalg.det(axes)
    axes[..., 1] *= np.sign(area)[..., None]
    inverse = np.linalg.inv(axes) * np.sqrt(np.abs(area))[..., None, None]
    (p, q), (r, s) = np.moveaxis(inverse, (-2, -1), (0, 1))
    return np.stack([p + s, r - q, p - s, r + q, 2 * np.sign(area)], axis=-1) / 2


def on_ground(w: ArrayLike, frames: Floats) -> Complexes:
    """``w`` on the ground, from ``w`` in pixels and `ground_frames`."""
    a1, a2, b1, b2, sign = np.moveaxis(frames, -1, 0)
    w = np.real(w) + 1j * sign * np.imag(w)
    return (w * (a1 - 1j * a2) - (b1 + 1j * b2)) / (a1 + 1j * a2 - w * (b1 - 1j * b2))


def in_pixels(w: ArrayLike, frames: Floats) -> Complexes:
    """The inverse of `on_ground`."""
    a1, a2, b1, b2, sign = np.moveaxis(frames, -1, 0)
    w = np.asarray(w)
    w = (w * (a1 + 1j * a2) + (b1 + 1j * b2)) / (a1 - 1j * a2 + w * (b1 - 1j * b2))
    return w.real + 1j * sign * w.imag
