"""Square windows of a block, in batches: what `spectral` and `periodogram` share."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.metadata.flags import Flag
from localcov.methods.spectral.kernels.windows import SUMMARY, detrend
from localcov.numerics.arrays import Floats
from localcov.rasters.estimator import Block
from localcov.rasters.lengths import Lengths

FLAT = Flag(2, "flat", "flat, or an exact plane")

SMALLEST_WINDOW, LARGEST_WINDOW = 16, 1024
#: The largest window that a Matérn is fitted to.
LARGEST_FITTED = 128
_BATCH_PIXELS = 2**20


def window_and_stride(
    grid: Grid, window: object, stride: object, largest: int
) -> tuple[int, int, dict[str, str]]:
    """The two options in pixels, and a note on how lengths on the ground were rounded.

    Without a stride, windows overlap by half.
    """
    lengths = Lengths(grid)
    size = lengths.pixels("window", 32 if window is None else window, SMALLEST_WINDOW, largest)
    step = size // 2 if stride is None else lengths.pixels("stride", stride, 1, 65536)
    return size, step, {keys.NOTE: "\n".join(lengths.notes)} if lengths.notes else {}


@dataclass(frozen=True)
class Windows:
    """A stack of windows about their planes, each divided by its ``scale``; NaN at gaps."""

    values: Floats
    #: 0 for a flat window, and infinite if float64 cannot hold the squares of its values.
    scale: Floats
    valid: NDArray[np.int64]
    #: How many pixels equal both the next in their row and the next in their column.
    flat_pixels: NDArray[np.int64]

    @classmethod
    def cut(
        cls, values: NDArray[Any], tops: Any, lefts: Any, size: int, log: bool = False
    ) -> "Windows":
        """The windows with these corners. With ``log``, of the logarithm of the values."""
        tops, lefts = np.asarray(tops, np.int64), np.asarray(lefts, np.int64)
        rounding = float(np.finfo(values.dtype).eps)
        if log:
            top, left = tops.min(), lefts.min()
            part = values[top : tops.max() + size, left : lefts.max() + size].astype(float)
            values = np.log(part, out=np.full_like(part, np.nan), where=part > 0)
            tops, lefts = tops - top, lefts - left
        stack, summaries = np.empty((len(tops), size, size)), np.empty(len(tops), SUMMARY)
        relative, absolute = (float(np.finfo(float).eps), rounding) if log else (rounding, 0.0)
        detrend(values, tops, lefts, relative, stack, summaries)
        scale = np.where(summaries["scale"] > absolute / 2, summaries["scale"], 0)
        return cls(stack, scale, summaries["valid"], summaries["flat_pixels"])


def batches(block: Block, size: int, log: bool) -> Iterator[tuple[slice, Floats, list[Windows]]]:
    """A block's cells in row order: a run of them, their pixel axes, and each input's windows."""
    assert block.grid is not None
    rows, columns = (np.asarray(cells) for cells in block.cells)
    axes = block.grid.pixel_axes(rows + (size - 1) / 2)
    if block.grid.geographic:  # To 0.05%, so that neighbouring rows share their tables.
        lengths = np.linalg.norm(axes, axis=2, keepdims=True)
        axes = (axes / lengths).round(9) * np.exp(np.log(lengths).round(3))
    changes = np.flatnonzero((axes[1:] != axes[:-1]).any(axis=(1, 2))) + 1
    length = _BATCH_PIXELS // size**2 // len(block.inputs) or 1
    for first, stop in pairwise(np.r_[0, changes, len(rows)] * len(columns)):
        for start in range(first, stop, length):
            cells = slice(start, min(start + length, stop))
            row, column = np.divmod(np.arange(cells.start, cells.stop), len(columns))
            tops, lefts = rows[row] - block.origin[0], columns[column] - block.origin[1]
            stacks = [Windows.cut(values, tops, lefts, size, log) for values in block.inputs]
            yield cells, axes[row[0]], stacks
