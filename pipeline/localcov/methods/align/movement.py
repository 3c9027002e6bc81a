"""How a raster is moved: sideways by a shift in pixels, and up by a plane."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.ground.boxes import Box
from localcov.methods.align.kernels.maps import interpolate
from localcov.rasters.tiles import Arrays, Task


@dataclass(frozen=True)
class Movement:
    """What lies at a row and column goes to that plus ``shift``, and is raised by ``plane``."""

    shift: tuple[float, float]
    #: See `interpolate`.
    limit: float
    #: The rise at row and column 0, and that for each further row and column.
    plane: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: The share of its Laplacian that is added to the raster, which smooths it.
    blur: float = 0.0

    @property
    def reach(self) -> int:
        """How far from a pixel its sources may lie."""
        return math.ceil(max(map(abs, self.shift))) + 3

    def source(self, box: Box) -> Box:
        """The pixels from which those in ``box`` are made."""
        down, across = (math.floor(round(-shift, 3)) for shift in self.shift)
        top, left, bottom, right = box.moved(down, across)
        return Box(top - 1, left - 1, bottom + 2, right + 2)

    def of(self, source: NDArray[Any], box: Box) -> NDArray[Any]:
        """The moved raster in ``box``, from its values in the `source` of that box."""
        # Lagrange's cubic. The usual cubic convolution would displace fine detail as linear
        # interpolation does, and so bias the shift.
        f = np.array([round(-shift, 3) % 1 for shift in self.shift])
        cubic = np.array([(f - 1) * (2 - f) * f / 3, (f * f - 1) * (f - 2), (f + 1) * (2 - f) * f])
        cubic = np.vstack([cubic, (f * f - 1) * f / 3]) / 2
        cubic += self.blur * np.array([1 - f, 3 * f - 2, 1 - 3 * f, f])
        taps = np.array([cubic.T, np.transpose([0 * f, 1 - f, f, 0 * f])], source.dtype, order="C")
        moved = np.empty(box.shape, source.dtype)
        interpolate(np.ascontiguousarray(source), taps, self.limit, moved)
        up, down, across = self.plane
        if any(self.plane):
            moved += (up + down * np.arange(box.top, box.bottom)).astype(moved.dtype)[:, None]
            moved += (across * np.arange(box.left, box.right)).astype(moved.dtype)
        return moved

    def task(self, task: Task) -> Task:
        """The same task, on the first of its rasters after that has moved."""
        return Task(task.tile, task.box.grown(self.reach), partial(self._work, task))

    def _work(self, task: Task, arrays: Arrays) -> Any:
        read = task.box.grown(self.reach)
        moved = self.of(arrays[0][self.source(task.box).within(read)], task.box)
        return task.work([moved, *(array[task.box.within(read)] for array in arrays[1:])])
