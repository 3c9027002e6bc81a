"""The units of one block, from classes that were fitted beforehand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.metadata.flags import NO_DATA, Flag
from localcov.methods.segment.classes import Classes, Smoothing, Windows
from localcov.methods.segment.kernels.increments import CELL
from localcov.methods.segment.kernels.labels import label_pixels
from localcov.methods.segment.texture import MARGIN, Texture, whole_vectors
from localcov.numerics.arrays import Booleans, Floats32
from localcov.rasters.estimator import Block

TOO_FEW = Flag(2, "too_few_samples", "too few pixels nearby to show a texture")
FLAT = Flag(4, "flat", "flat, as a lake or a plane is")
UNLIKE = Flag(8, "unlike", "unlike all the classes, though given the nearest")
#: The least mean weight of the cells round a pixel that gets a unit.
_LEAST_SUPPORT = 0.1
#: About this many cells are measured at a time, so that their sums stay in the cache.
_STRIP = 2**15


@dataclass(frozen=True, eq=False)
class Segmenter:
    texture: Texture
    classes: Classes
    smoothing: Smoothing
    #: The unit that each class stands for.
    numbers: tuple[int, ...]
    #: The factor from scores to log-odds.
    sharpness: float
    #: The misfit above which ground is `UNLIKE` the classes.
    most_misfit: float

    @property
    def halo(self) -> int:
        """A pixel lies between two cells, which begin wherever the lattice has them."""
        return ((self.smoothing.reach + 2) * CELL + MARGIN) * self.texture.lag

    def __call__(self, block: Block) -> dict[str, NDArray[Any]]:
        side = CELL * self.texture.lag
        # Cells up to one beyond the data still have some weight.
        first = np.floor_divide(block.origin, side) - 2
        shape = np.add(block.origin, block.values.shape) // side + 3 - first
        evidence, flat = self._evidence(block, first * side, *shape.tolist())
        scores = self.smoothing.scores(evidence)
        marks = np.where(scores.misfit[0] > self.most_misfit, np.uint8(UNLIKE.mask), np.uint8(0))
        marks[scores.support[0] < _LEAST_SUPPORT] = TOO_FEW.mask

        pixels = [np.arange(cells.start, cells.stop, cells.step) for cells in block.cells]
        rows, columns = (along // side - at for along, at in zip(pixels, first, strict=True))
        flags = marks.take(columns, axis=1).take(rows, axis=0)
        own = zip(block.cells, block.origin, strict=True)
        wanted = tuple(slice(cells.start - at, cells.stop - at, cells.step) for cells, at in own)
        if flat.any():
            levels = block.padded(first * side, (first + shape) * side)[::side, ::side]
            flags[
                _flat_pixels(flat[:, : shape[1]], levels, block.values[wanted], rows, columns)
            ] = FLAT.mask
        for band in block.inputs:
            np.copyto(flags, NO_DATA.mask, where=np.isnan(band[wanted]))

        places = []
        for along, at in zip(pixels, first, strict=True):
            cell, rest = np.divmod(2 * along - (CELL - 1) * self.texture.lag, 2 * side)
            places.append(((cell - at).astype(np.uint32), (rest / (2 * side)).astype(np.float32)))
        unit, probability = np.empty_like(flags), np.empty(flags.shape, np.float32)
        chances, numbers = scores.probabilities(self.sharpness)[0], np.array(self.numbers, np.uint8)
        unknown = NO_DATA.mask | TOO_FEW.mask | FLAT.mask
        label_pixels(chances, places[0], places[1], numbers, flags, unknown, unit, probability)
        return {"unit": unit, "probability": probability, "flags": flags}

    def _evidence(
        self, block: Block, corner: NDArray[np.int64], rows: int, columns: int
    ) -> tuple[Floats32, Booleans]:
        """The evidence of the cells from pixel ``corner`` on, and which of them are flat."""
        lag, width = self.texture.lag, whole_vectors(columns)
        evidence = np.empty((1, len(self.numbers) + 2, rows, width), np.float32)
        flat, height = np.empty((rows, width), bool), max(_STRIP // (width * lag), 16)
        for top in range(0, rows, height):
            start = corner + (np.array([top, 0]) * CELL - MARGIN) * lag
            stop = corner + (np.array([min(top + height, rows), columns]) * CELL + MARGIN) * lag
            bands = [block.padded(start, stop, i)[::lag, ::lag] for i in range(len(block.inputs))]
            cells = self.texture.measure(bands, start[0] + MARGIN * lag)
            self.classes.evidence(Windows(cells.features[None], cells.weights[None]), evidence, top)
            flat[top : top + height] = cells.flat
        return evidence, flat


def _flat_pixels(
    flat: Booleans, levels: NDArray[Any], values: NDArray[Any], rows: Any, columns: Any
) -> Booleans:
    """The pixels of flat cells, and those near them at the very same level: a lake to its shore."""
    near = ndimage.maximum_filter(np.where(flat & ~np.isnan(levels), levels, -np.inf), 5)
    flat, near = (cells.take(columns, axis=1).take(rows, axis=0) for cells in (flat, near))
    return np.asarray(flat | (values == near))
