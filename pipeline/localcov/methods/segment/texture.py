"""The features by which textures are told apart: logarithms of mean absolute increments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.ground.grid import Grid
from localcov.methods.segment.kernels import increments
from localcov.methods.segment.kernels.increments import CELL, FEATURES, POINTS
from localcov.numerics.arrays import Floats32
from localcov.numerics.simd import WIDTH
from localcov.numerics.stencils import STEPS

#: A cell's features depend on pixels up to this far beyond it: one more cell, and the longest lag.
MARGIN = 2 * CELL


class Cells(NamedTuple):
    """Cells of 4 × 4 pixels, or windows of such. The columns are filled up to whole vectors."""

    #: ``[feature, row, column]``
    features: Floats32
    #: From 0 in gaps and beside flat ground, to 1 where a cell has its usual number of increments.
    weights: Floats32
    flat: NDArray[np.bool_]


@dataclass(frozen=True)
class Texture:
    """How features are measured on every ``lag``-th pixel of one raster."""

    grid: Grid
    lag: int
    #: For each band, a typical value. It is taken off doubles, so that singles hold the rest.
    levels: tuple[float, ...]
    #: For each band, what is added to a mean before its logarithm is taken.
    floors: tuple[float, ...]
    #: The share of a cell's increments that gaps usually leave.
    usual_share: float = 1.0
    #: If given, the combinations of all bands' features that stand in for them.
    basis: Floats32 | None = None

    def measure(self, bands: Sequence[NDArray[Any]], top: int) -> Cells:
        """The cells of thinned pixels that have a `MARGIN`. The first begins in row ``top``."""
        rows, columns = ((size - 2 * MARGIN) // CELL for size in bands[0].shape)
        width = whole_vectors(columns)
        features = np.empty((len(bands), FEATURES, rows, width), np.float32)
        shares = np.ones((rows, width), np.float32)
        shares[:, columns:] = 0
        sums = np.empty((rows + 2, 2 * FEATURES, width + WIDTH), np.float32)
        flats = np.empty((len(bands), rows + 2, width + WIDTH), np.float32)
        for band, values in enumerate(bands):
            pixels = _by_phase(values, self.levels[band], width + WIDTH + 2)
            offsets = _offsets(pixels.shape[2])
            increments.sum_cells(pixels.ravel(), CELL * pixels[0].size, offsets, sums, flats[band])
            increments.log_means(sums, self.floors[band], features[band], shares)
        weights = np.minimum(shares / np.float32(self.usual_share), 1)
        flat = flats.min(axis=0) > 0
        if flat.any():
            weights[ndimage.maximum_filter(flat, 3)[1:-1, 1 : width + 1]] = 0
        self._level_out(features, top + self.lag * CELL * (np.arange(rows) + 0.5))
        features = features.reshape(-1, rows, width)
        return Cells(self.projected(features), weights, flat[1:-1, 1 : width + 1])

    def projected(self, features: Floats32) -> Floats32:
        """``features[feature, row, column]`` in the `basis`."""
        if self.basis is None:
            return features
        out = np.empty((len(self.basis), *features.shape[1:]), np.float32)
        increments.project(
            features.reshape(len(features), -1), self.basis, out.reshape(len(out), -1)
        )
        return out

    def _level_out(self, features: Floats32, rows: NDArray[np.float64]) -> None:
        """Move each feature along its curve, to the length that its lag has in the middle row.

        Degrees of longitude shrink, which would otherwise divide one texture by latitude.
        """
        if not self.grid.geographic:
            return
        axes = self.grid.pixel_axes([*rows, self.grid.shape[0] / 2])
        lengths = np.linalg.norm(axes @ np.array(STEPS)[:, ::-1].T, axis=1)
        octaves = np.log2(lengths[-1] / lengths[:-1]).clip(-1, 1).T.astype(np.float32)
        curves = features.reshape(len(features), len(STEPS), 4, *features.shape[2:])
        slopes = np.diff(curves[:, :, :3], axis=2) * octaves[:, None, :, None]
        for feature, slope in enumerate((0, 0, 1, 0)):
            curves[:, :, feature] += slopes[:, :, slope]


def whole_vectors(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _by_phase(values: NDArray[Any], level: float, width: int) -> Floats32:
    """The pixels as ``[row, column within the cell, cell]``, so that a vector holds 16 cells."""
    if values.dtype != np.float32:
        values = values - level
    pixels = np.empty((len(values), CELL, width), np.float32)
    cells = values.shape[1] // CELL
    with np.errstate(over="ignore"):
        pixels[..., :cells] = values.reshape(len(values), cells, CELL).transpose(0, 2, 1)
    pixels[..., cells:] = np.nan
    return pixels


def _offsets(width: int) -> NDArray[np.int64]:
    """For `increments.sum_cells`, in pixels from `_by_phase` that have a rim of one cell."""
    pixels = CELL + np.indices((CELL, CELL)).reshape(2, 1, -1, 1)
    rows, columns = pixels + np.transpose(STEPS)[:, :, None, None] * np.array(POINTS)
    return np.ascontiguousarray((rows * CELL + columns % CELL) * width + columns // CELL, np.int64)
