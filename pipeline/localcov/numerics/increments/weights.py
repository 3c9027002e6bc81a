"""Epanechnikov smoothing weights, and the lattice of blocks that the pooled estimator sums on."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: A window is this many blocks wide, and there is a node on every second block edge.
TAPS = 8
#: The blocks' centres, in bandwidths from the node.
OFFSETS = tuple((tap + 0.5 - TAPS / 2) / (TAPS / 2) for tap in range(TAPS))
WEIGHTS = tuple(1 - offset**2 for offset in OFFSETS)
#: In the jackknife, the weight of the product of a block's change with that of each neighbour. It
#: is set by hand, just under Bartlett's 1/2. `jackknife.Blend` was chosen with it in place.
NEIGHBOUR_WEIGHT = 0.45


def epanechnikov(bandwidth: int) -> NDArray[np.float64]:
    """The weights above zero, for offsets from ``1 - bandwidth`` to ``bandwidth - 1``."""
    return 1 - (np.arange(1 - bandwidth, bandwidth) / bandwidth) ** 2


def overlap(shift: ArrayLike) -> NDArray[np.float64]:
    """Autocorrelation of the Epanechnikov kernel at a shift in bandwidths."""
    s = np.minimum(np.abs(np.asarray(shift, dtype=float)), 2)
    return (2 - s) ** 3 * (s**2 + 6 * s + 4) / 32


def jackknife_overlap(shift: NDArray[np.complex128]) -> NDArray[np.float64]:
    """The weight that the jackknife gives to two terms which lie ``shift`` bandwidths apart."""
    east, north = np.abs([shift.real, shift.imag]) * (TAPS / 2)
    same = np.maximum(1 - np.array([east, north]), 0)
    beside = np.maximum(1 - np.abs(np.array([east, north]) - 1), 0)
    weight = NEIGHBOUR_WEIGHT * overlap(2 / TAPS)
    return same[0] * same[1] + weight * (same[0] * beside[1] + beside[0] * same[1])


@dataclass(frozen=True)
class Lattice:
    """Blocks of about a quarter bandwidth along one axis, tied to the whole raster.

    Block edges count from pixel 0, or with ``anchor`` backwards from there, so that a raster
    stored south-up gets the blocks of its north-up version. Node ``n`` lies on edge ``2n``.
    """

    bandwidth: int
    anchor: int | None = None

    def edges(self, index: ArrayLike) -> NDArray[np.int64]:
        """The first pixel of each block."""
        index = np.asarray(index, dtype=np.int64)
        if self.anchor is None:
            return index * self.bandwidth // 4
        return self.anchor - (-index * self.bandwidth // 4)

    def around(self, pixels: range) -> NDArray[np.int64]:
        """The edges of all blocks in the windows of the nodes on either side of ``pixels``."""
        ends = np.array([pixels[0], pixels[-1]])
        low, high = (ends - (self.anchor or 0)) * 2 // self.bandwidth
        nodes = np.arange(low - 2, high + 3)
        first, last = nodes[np.searchsorted(self.edges(2 * nodes), ends, side="right") - 1]
        return self.edges(np.arange(2 * first - TAPS // 2, 2 * (last + 1) + TAPS // 2 + 1))

    def reach(self) -> int:
        """How far from a pixel the windows of the nodes on either side of it extend."""
        return self.bandwidth + (self.bandwidth + 1) // 2 - 1
