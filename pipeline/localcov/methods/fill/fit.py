"""A variogram for each patch: fitted to the increments nearby, and leaning on the wider area's.

The constants were chosen by hiding pixels of terrain, optical, radar and thermal scenes. The
scores are flat round them.
"""

import numpy as np
from numpy.typing import NDArray

from localcov.methods.fill import octaves
from localcov.methods.fill.kernels.increments import CELL, cell_increments, pool_cells
from localcov.methods.fill.kernels.model import fit

Floats = NDArray[np.float64]

#: The wider area is fitted once every so many pixels.
REGION = 32
#: Patches come in this many sizes, each twice the last.
LEVELS = 3

_STENCILS = np.concatenate([octaves.stencils(2, (1, 2, 4, 8)), octaves.stencils(1, (1, 4, 16, 32))])
#: Independent increments per increment. Long ones overlap, and first ones share the local slope.
_WORTH = np.where(_STENCILS[:, 0] == 1, 0.3, 0.5) / np.hypot(*_STENCILS[:, 1:].T) ** 1.5
#: How far the wider area may stray from a power law, and a patch from the wider area.
_REGIONAL = octaves.Spread(bend=2, tilt=1, nugget=2, slope=2, ellipse=0.5, band=0.2).modes(8)
_LOCAL = octaves.Spread(bend=0.7, tilt=0.5, nugget=1.5, slope=1, ellipse=0.5, band=0.2).modes(5)
#: A fitted level counts for no more than this many neighbours.
_MOST_TRUST = 10.0


class Variograms:
    """Fits to ``values``, whose sides are multiples of `REGION`, from windows up to ``reach``."""

    def __init__(self, values: Floats, reach: float) -> None:
        self.reach = float(reach)
        self.cells = [cell_increments(values, _STENCILS)]
        while len(self.cells) < LEVELS:
            fine = self.cells[-1]
            self.cells.append(fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2])

    def at(self, places: Floats, level: int) -> tuple[Floats, Floats]:
        """Parameters at ``places`` for patches of a level, and how far to trust their scale."""
        nodes, which = np.unique(np.floor(places / REGION + 0.5), axis=0, return_inverse=True)
        logs, weights = self._observed(nodes * REGION, LEVELS - 1, 50.0, 1000.0, 0.05)
        starts = np.tile(octaves.power_law(1.5), (len(nodes), 1))
        regional = fit(starts, _REGIONAL, _STENCILS, logs, weights, 8)
        logs, weights = self._observed(places, level, 6 * 1.6**level, 40.0 * 2**level, 0.1)
        local = fit(regional[which.ravel()], _LOCAL, _STENCILS, logs, weights, 1)
        return local, np.minimum(weights.sum(axis=1) / 4, _MOST_TRUST)

    def _observed(
        self, places: Floats, level: int, width: float, enough: float, error: float
    ) -> tuple[Floats, Floats]:
        """Log mean squared increments and their precisions, which ``error`` puts a limit to."""
        places = np.ascontiguousarray(places)
        pooled = pool_cells(self.cells[level], CELL << level, places, width, enough, self.reach)
        sums, counts = np.hsplit(pooled, 2)
        squares = sums / np.maximum(counts, 1e-300)
        squares = np.maximum(squares, 1e-10 * squares.max(axis=1, keepdims=True) + 1e-200)
        independent = counts * _WORTH
        # The logarithm of a mean of few squares is too low on average.
        logs = np.log(squares) + 1 / (counts + 0.8)
        return logs, independent / (1 + error**2 * independent)
