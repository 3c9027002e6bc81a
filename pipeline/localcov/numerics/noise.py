"""White noise that is tied to a place, so that every chunk finds the same there."""

import math

import numpy as np

from localcov.numerics.jit import inline, kernel, uint64


@inline
def _hash(key: np.uint64) -> np.uint64:
    """The finaliser of the SplitMix64 generator."""
    key = (key ^ key >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    key = (key ^ key >> uint64(27)) * uint64(0x94D049BB133111EB)
    return key ^ key >> uint64(31)


@kernel
def white_noise(key: np.uint64, y: int, x: int) -> float:
    """A standard normal number that depends on the key and the pixel alone."""
    bits = _hash(_hash(key + uint64(y)) + uint64(x))
    radius = math.sqrt(-2 * math.log((float(bits >> uint64(32)) + 0.5) / 2.0**32))
    return radius * math.cos(2 * math.pi * float(bits & uint64(0xFFFFFFFF)) / 2.0**32)
