"""A variogram for each patch: fitted to the increments nearby, and leaning on the wider area's.

The constants were chosen by hiding pixels of terrain, optical, radar and thermal scenes. The
scores are flat round them, as tests/calibration/fill_fit.py shows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from localcov.methods.fill import octaves
from localcov.methods.fill.kernels.increments import CELL, pool_cells
from localcov.methods.fill.kernels.model import fit
from localcov.numerics.arrays import Floats

#: The wider area is fitted once every so many pixels.
REGION = 32
#: Patches come in this many sizes, each twice the last.
LEVELS = 3

STENCILS = np.concatenate([octaves.stencils(2, (1, 2, 4, 8)), octaves.stencils(1, (1, 4, 16, 32))])
_LENGTHS = np.hypot(*STENCILS[:, 1:].T)
_modes = cache(octaves.Spread.modes)


class Pool(NamedTuple):
    """How the increments round a place are pooled."""

    #: The window's least width in pixels, and the number of increments at which it stops growing.
    width: float
    enough: float
    #: The error that a log mean square keeps, however many increments there are.
    error: float


class Worth(NamedTuple):
    """Independent increments per increment: first ones share the slope, and long ones overlap."""

    first: float
    second: float
    power_of_lag: float


WORTH = Worth(first=0.3, second=0.5, power_of_lag=1.5)
#: For the wider area and for the smallest patches, and the factor on the width for each next size.
REGIONAL_POOL, LOCAL_POOL, WIDENING = Pool(50.0, 1000.0, 0.05), Pool(6.0, 40.0, 0.1), 1.6
#: How far the wider area may stray from a power law, and a patch from the wider area.
REGIONAL_SPREAD = octaves.Spread(bend=2, tilt=1, nugget=2, slope=2, ellipse=0.5, band=0.2)
LOCAL_SPREAD = octaves.Spread(bend=0.7, tilt=0.5, nugget=1.5, slope=1, ellipse=0.5, band=0.2)
#: The alpha of that power law, and the same for what the other layers of a stack leave.
FIRST_ALPHA, REST_ALPHA = 1.5, 0.9
#: A fitted level counts as one neighbour for so much precision, and for no more than so many.
PRECISION_PER_TRUST, MOST_TRUST = 4.0, 10.0
#: The log of a mean of n squares is too low by about 1 / (n + this).
LOG_BIAS_OFFSET = 0.8


class Variograms:
    """Fits to ``cells`` of the increments of `STENCILS`, from windows up to ``reach``."""

    def __init__(self, cells: Floats, reach: float, rest: bool = False) -> None:
        self.reach, self.alpha = float(reach), REST_ALPHA if rest else FIRST_ALPHA
        self.cells = [cells]
        while len(self.cells) < LEVELS:
            fine = self.cells[-1]
            self.cells.append(fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2])

    def at(self, places: Floats, level: int) -> tuple[Floats, Floats]:
        """Parameters at ``places`` for patches of a level, and how far to trust their scale."""
        nodes, which = np.unique(np.floor(places / REGION + 0.5), axis=0, return_inverse=True)
        logs, weights = self._observed(nodes * REGION, LEVELS - 1, *REGIONAL_POOL)
        starts = np.tile(octaves.power_law(self.alpha), (len(nodes), 1))
        regional = fit(starts, _modes(REGIONAL_SPREAD, 8), STENCILS, logs, weights, 8)
        width, enough = LOCAL_POOL.width * WIDENING**level, LOCAL_POOL.enough * 2**level
        logs, weights = self._observed(places, level, width, enough, LOCAL_POOL.error)
        local = fit(regional[which.ravel()], _modes(LOCAL_SPREAD, 5), STENCILS, logs, weights, 1)
        return local, np.minimum(weights.sum(axis=1) / PRECISION_PER_TRUST, MOST_TRUST)

    def _observed(
        self, places: Floats, level: int, width: float, enough: float, error: float
    ) -> tuple[Floats, Floats]:
        """Log mean squared increments and their precisions, which ``error`` puts a limit to."""
        places = np.ascontiguousarray(places)
        pooled = pool_cells(self.cells[level], CELL << level, places, width, enough, self.reach)
        sums, counts = np.hsplit(pooled, 2)
        squares = sums / np.maximum(counts, 1e-300)
        squares = np.maximum(squares, 1e-10 * squares.max(axis=1, keepdims=True) + 1e-200)
        worth = np.where(STENCILS[:, 0] == 1, WORTH.first, WORTH.second)
        independent = counts * (worth / _LENGTHS**WORTH.power_of_lag)
        logs = np.log(squares) + 1 / (counts + LOG_BIAS_OFFSET)
        return logs, independent / (1 + error**2 * independent)
