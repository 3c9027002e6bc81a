"""Estimate the variogram of each patch from the increments round it.

The data are log mean squares of first and second increments, at lags 1 to 32 in four directions.
The model of `octaves` is fitted to them twice by penalised least squares: over a regional window,
with a power law as the prior, and then over a local one, with the regional fit as the prior.

The constants were chosen by trial, hiding pixels of the terrain, optical, radar and thermal scenes
that have no star in docs/validation/fill.md. tests/calibration/fill_fit.py shows that the scores
are flat round them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from localcov.methods.fill.kernels import octaves
from localcov.methods.fill.kernels.octaves import CELL, Window, fit
from localcov.numerics import Floats

#: The regional fit is made once every REGION pixels.
REGION = 32
#: Patches come in this many sizes, each twice the last.
LEVELS = 3

#: The increments that are fitted, as `octaves.stencils` gives them.
STENCILS = np.concatenate([octaves.stencils(2, (1, 2, 4, 8)), octaves.stencils(1, (1, 4, 16, 32))])
_LENGTHS = np.hypot(*STENCILS[:, 1:].T)
_modes = cache(octaves.Spread.modes)


class EffectiveShare(NamedTuple):
    """Effective over actual number of increments: ``first`` or ``second`` over lag^power_of_lag.

    First increments share the local slope, and long ones overlap, so they are not independent.
    """

    first: float
    second: float
    power_of_lag: float


EFFECTIVE_SHARE = EffectiveShare(first=0.3, second=0.5, power_of_lag=1.5)
#: The regional window, that of the smallest patches, and its growth with each size of patch.
REGIONAL_WINDOW, LOCAL_WINDOW, WIDENING = Window(50.0, 1000.0, 0.05), Window(6.0, 40.0, 0.1), 1.6
#: The prior sds of the regional fit about a power law, and of a patch's about the regional fit.
REGIONAL_SPREAD = octaves.Spread(bend=2, tilt=1, nugget=2, slope=2, ellipse=0.5, band=0.2)
LOCAL_SPREAD = octaves.Spread(bend=0.7, tilt=0.5, nugget=1.5, slope=1, ellipse=0.5, band=0.2)
#: The exponent of that power law.
PRIOR_ALPHA = 1.5
#: Kriging updates a variogram's scale from the patch's neighbours. The fitted scale then counts as
#: one neighbour for every PRECISION_PER_COUNT of its data's precision, up to MAX_PRIOR_COUNT.
PRECISION_PER_COUNT, MAX_PRIOR_COUNT = 4.0, 10.0
#: The log of a mean of n squares is too low by about 1 / (n + this).
LOG_BIAS_OFFSET = 0.8


def increments_of(values: Floats) -> Floats:
    """The `cell_increments` for `STENCILS`. NumPy's memory comes quicker than a kernel's own."""
    rim = int(STENCILS.max()) // 2
    cells = np.zeros((len(values) // CELL, values.shape[1] // CELL, 2 * len(STENCILS)))
    octaves.cell_increments(np.pad(values, rim, constant_values=np.nan), STENCILS, rim, cells)
    return cells


class Variograms:
    """Fits variograms to ``cells``, which are as `increments_of` gives them.

    No window's radius exceeds ``reach``.
    """

    def __init__(self, cells: Floats, reach: float) -> None:
        self.reach = float(reach)
        self.cells = []
        for _ in range(LEVELS):
            sums = np.zeros((len(cells) // 2, cells.shape[1] // 2, cells.shape[2]))
            self.cells.append((cells, octaves.coarser(cells, sums)))
            cells = sums

    def at(self, places: Floats, level: int) -> tuple[Floats, Floats]:
        """The parameters at ``places`` for patches of size ``level``, and their prior counts."""
        nodes, which = np.unique(np.floor(places / REGION + 0.5), axis=0, return_inverse=True)
        logs, weights = self._observed(nodes * REGION, LEVELS - 1, REGIONAL_WINDOW)
        starts = np.tile(octaves.power_law(PRIOR_ALPHA), (len(nodes), 1))
        regional = fit(starts, _modes(REGIONAL_SPREAD, 8), STENCILS, logs, weights, 8)
        width, min_count = LOCAL_WINDOW.width * WIDENING**level, LOCAL_WINDOW.min_count * 2**level
        logs, weights = self._observed(places, level, Window(width, min_count, LOCAL_WINDOW.error))
        local = fit(regional[which.ravel()], _modes(LOCAL_SPREAD, 5), STENCILS, logs, weights, 1)
        return local, np.minimum(weights.sum(axis=1) / PRECISION_PER_COUNT, MAX_PRIOR_COUNT)

    def _observed(self, places: Floats, level: int, window: Window) -> tuple[Floats, Floats]:
        """The log mean squared increments round each of ``places``, and their precisions."""
        places = np.ascontiguousarray(places)
        pooled = octaves.pool_cells(*self.cells[level], CELL << level, places, window, self.reach)
        sums, counts = np.hsplit(pooled, 2)
        squares = sums / np.maximum(counts, 1e-300)
        squares = np.maximum(squares, 1e-10 * squares.max(axis=1, keepdims=True) + 1e-200)
        share = np.where(STENCILS[:, 0] == 1, EFFECTIVE_SHARE.first, EFFECTIVE_SHARE.second)
        independent = counts * (share / _LENGTHS**EFFECTIVE_SHARE.power_of_lag)
        logs = np.log(squares) + 1 / (counts + LOG_BIAS_OFFSET)
        return logs, independent / (1 + window.error**2 * independent)
