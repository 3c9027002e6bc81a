"""Conditional simulation: the error of a draw is a random field less its own kriging.

The field is a sum of cosine waves, a random plane and white noise, for the three parts of the
variogram. All patches share the waves' frequencies and phases and give them the amplitudes of their
own model, so the field runs on from one patch, and one chunk, to the next. Each layer of a stack
has its own phases, and takes a weighted sum of all layers', so that their errors correlate.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import float32
from numpy.typing import NDArray

from localcov.methods.fill.kernels import krige, octaves
from localcov.methods.fill.kernels.krige import MAX_COLUMNS, MIN_NEIGHBOURS, Patches
from localcov.methods.fill.kernels.neighbours import CANDIDATES, MAX_NEIGHBOURS, KnownPixels
from localcov.methods.fill.kernels.octaves import BANDS, ELLIPSES, MODEL_SIZE, NUGGET, SLOPE
from localcov.numerics import Floats, Floats32, Integers
from localcov.numerics.jit import kernel
from localcov.numerics.linalg import forward_substitute, padded
from localcov.numerics.noise import white_noise
from localcov.numerics.simd import aligned


class Noise(NamedTuple):
    """The random numbers of some draws: by draw and then, except for the waves, by layer."""

    #: See `localcov.methods.fill.kernels.octaves.waves`.
    waves: Floats
    #: The cosines and sines of the waves' phases.
    phases: Floats
    #: Two standard normal numbers for the plane, and a key for the white noise.
    tilts: Floats
    keys: NDArray[np.uint64]


#: A patch's field in one draw: its model, its `_scale_waves`, the draw's tilts and keys, the
#: layers' weights, the patch's corner, and where the array starts in the raster.
_Field = tuple[Floats, Floats32, Floats, NDArray[np.uint64], Floats, Integers, tuple[int, int]]


@kernel
def _scale_waves(
    model: Floats, noise: Noise, draw: int, weights: Floats, y: float, x: float, scaled: Floats32
) -> None:
    """Write four rows to ``scaled``: two of frequencies, the phases at (y, x), and the amplitudes.

    The amplitudes follow the spectral density of ``model``. ``weights`` mix the layers' phases.
    """
    waves, phases = noise.waves[draw], noise.phases[draw]
    for k in range(waves.shape[1]):
        fy, fx, density = waves[0, k], waves[1, k], 0.0
        for band in range(BANDS):
            at = ELLIPSES + 3 * band
            yy, xy, xx = model[at], model[at + 1], model[at + 2]
            determinant = yy * xx - xy * xy / 4
            power = math.pi**2 * (xx * fy * fy - xy * fy * fx + yy * fx * fx) / determinant / 16
            if power < 40:
                short = math.exp(-power)
                middle = short**4
                terms = model[3 * band + 1] * short / 16 + model[3 * band + 2] * middle / 4
                terms += model[3 * band + 3] * middle**4
                density += terms * math.pi / math.sqrt(determinant)
        cosine = sine = 0.0
        for layer in range(len(weights)):
            cosine += weights[layer] * phases[layer, 0, k]
            sine += weights[layer] * phases[layer, 1, k]
        phase = math.atan2(sine, cosine) / (2 * math.pi) + fy * y + fx * x
        scaled[0, k], scaled[1, k], scaled[2, k] = fy, fx, phase - np.rint(phase)
        scaled[3, k] = math.sqrt(2 * density * waves[3, k] * (cosine**2 + sine**2))


@kernel
def _waves_at(scaled: Floats32, dy: float, dx: float) -> float:
    """The sum of the waves, but for a constant: cos 2πt is 1 - 2 sin² πt."""
    y, x, total = float32(dy), float32(dx), 0.0
    for k in range(scaled.shape[1]):
        turns = scaled[0, k] * y + scaled[1, k] * x + scaled[2, k]
        t = float32(math.pi) * (turns - np.rint(turns))
        s = t * t
        tail = float32(1 / 120) - s * (float32(1 / 5040) - s * float32(1 / 362880))
        sine = t * (float32(1) - s * (float32(1 / 6) - s * tail))
        total += scaled[3, k] * sine * sine
    return -2 * total


@kernel
def _field(field: _Field, points: Floats, out: Floats) -> None:
    """The field at the first ``len(out)`` points."""
    model, scaled, tilts, keys, weights, corner, origin = field
    slope, nugget = math.sqrt(2 * model[SLOPE]), math.sqrt(model[NUGGET])
    for i in range(len(out)):
        dy, dx = points[0, i] - corner[0], points[1, i] - corner[1]
        y, x = int(points[0, i]) + origin[0], int(points[1, i]) + origin[1]
        out[i] = _waves_at(scaled, dy, dx)
        for layer in range(len(weights)):
            plane = slope * (tilts[layer, 0] * dy + tilts[layer, 1] * dx)
            out[i] += weights[layer] * (plane + nugget * white_noise(keys[layer], y, x))


@kernel
def add_errors(
    known: KnownPixels, patches: Patches, noise: Noise, origin: tuple[int, int], sums: Floats
) -> None:
    """Add the patches' weighted errors to ``sums``, whose first axis is that of the draws.

    ``origin`` is where the known pixels' array starts in the whole raster.
    """
    draws, side = len(noise.keys), len(patches.taper)
    found, targets = np.zeros((4, CANDIDATES)), np.zeros((3, side * side))
    points, to_anchor = np.zeros((4, MAX_COLUMNS)), np.zeros(MAX_COLUMNS)
    field = np.zeros(MAX_NEIGHBOURS)
    workspace, model = aligned((MAX_NEIGHBOURS + 4) * MAX_COLUMNS), np.zeros(MODEL_SIZE)
    errors, duals = np.zeros((draws, side * side)), np.zeros((draws, MAX_NEIGHBOURS))
    scaled, offsets = np.zeros((4, noise.waves.shape[2]), np.float32), np.zeros(draws)
    for patch in range(len(patches.corners)):
        count, _ = krige.neighbours_of(known, patches, patch, found)
        if count < MIN_NEIGHBOURS or not math.isnan(krige.flat_level(known.values, found, count)):
            continue
        size, corner = count - 1, patches.corners[patch]
        wanted = krige.list_targets(patches, patch, targets)
        krige.load_points(known, patches.slopes[patch], found, size, points)
        octaves.unpack(patches.parameters[patch], model)
        # In the data's own unit, amplitudes might not fit single precision.
        unit = model[BANDS]
        for index in range(ELLIPSES):
            model[index] /= unit
        a = krige.factorise(model, points, size, 0, krige.first_target(size), workspace, to_anchor)
        scale = krige.variance_factor(a, size, found[2], patches.prior_count[patch], unit) ** 0.5
        y, x = float(corner[0] + origin[0]), float(corner[1] + origin[1])
        weights = patches.layer_weights[patch]
        for draw in range(draws):
            _scale_waves(model, noise, draw, weights, y, x, scaled)
            own = model, scaled, noise.tilts[draw], noise.keys[draw], weights, corner, origin
            _field(own, found, field[:count])
            _field(own, targets, errors[draw, :wanted])
            for i in range(size):
                field[i] -= field[size]
            forward_substitute(a, size, field)
            offsets[draw] = field[size] + krige.dual_weights(a, to_anchor, size, field, duals[draw])
        gamma = field[: padded(count)]
        for t in range(wanted):
            octaves.variogram(model, found[0], found[1], targets[0, t], targets[1, t], gamma)
            row, column = int(targets[0, t]) - patches.top, int(targets[1, t]) - patches.left
            for draw in range(draws):
                error = errors[draw, t] - offsets[draw]
                for i in range(count):
                    error += duals[draw, i] * gamma[i]
                sums[draw, row, column] += targets[2, t] * scale * error
