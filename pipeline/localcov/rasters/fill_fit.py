"""A variogram for each patch: fitted to the increments nearby, and leaning on the wider area's."""

import numpy as np
from numpy.typing import NDArray

from localcov.kernels.fill_increments import CELL, cell_increments, pool_cells
from localcov.kernels.fill_model import fit
from localcov.models import octaves

Floats = NDArray[np.float64]

#: The wider area is fitted once every so many pixels.
REGION = 32
P = dict(
    sight=1.5,
    gain=1.6,
    inl=1.5,
    inld=0.1,
    near=4.0,
    neard=0.5,
    trust=10.0,
    w=6.0,
    wg=1.6,
    enough=40.0,
    rw=40.0,
    ren=1000.0,
    kap=2.0,
    kp=1.5,
    floor=0.1,
    o1=0.3,
    alpha=1.5,
    r_c=2.0,
    r_tilt=1.0,
    r_n=2.0,
    r_s=2.0,
    r_e=0.5,
    r_eb=0.2,
    l_c=0.7,
    l_tilt=0.2,
    l_n=0.5,
    l_s=1.0,
    l_e=0.5,
    l_eb=0.2,
    steps=2,
    rsteps=8,
    lags2=(1, 2, 4, 8),
    lags1=(1, 4, 16, 32),
    knight=0,
    rfloor=0.05,
    lp=0.0,
    lk=5,
    n0=96,
    n1=200,
    n2=300,
    d0=4.0,
    d1=12.0,
    dw=2.0,
    tp=2.0,
    eg=2.0,
)


def stencils():
    st = [octaves.stencils(2, P["lags2"]), octaves.stencils(1, P["lags1"])]
    if P["knight"]:
        st.append(
            np.array(
                [
                    (2, P["knight"] * a, P["knight"] * b)
                    for a, b in ((1, 2), (2, 1), (1, -2), (2, -1))
                ]
            )
        )
    return np.concatenate(st)


def modes(k, n):
    return octaves.Spread(*[P[k + "_" + j] for j in ["c", "tilt", "n", "s", "e", "eb"]]).modes(n)


class Variograms:
    """Fits to ``values``, whose sides are multiples of `REGION`, from windows up to ``reach``."""

    def __init__(self, values: Floats, reach: float) -> None:
        self.reach = float(reach)
        self.st = stencils()
        self.cells = [cell_increments(values, self.st)]
        for _ in range(2):
            fine = self.cells[-1]
            self.cells.append(fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2])

    def at(self, places: Floats, level: int) -> tuple[Floats, Floats]:
        """Parameters at ``places`` for patches of a level, and how far to trust their scale."""
        nodes, which = np.unique(np.floor(places / REGION + 0.5), axis=0, return_inverse=True)
        logs, weights = self._observed(nodes * REGION, 2, P["rw"], P["ren"], P["rfloor"])
        starts = np.tile(octaves.power_law(P["alpha"]), (len(nodes), 1))
        regional = fit(starts, modes("r", 8), self.st, logs, weights, P["rsteps"])
        logs, weights = self._observed(
            places, level, P["w"] * P["wg"] ** level, P["enough"] * P["eg"] ** level, P["floor"]
        )
        local = fit(
            regional[which.ravel()], modes("l", P["lk"]), self.st, logs, weights, P["steps"]
        )
        return local, np.minimum(weights.sum(axis=1) / 4, P["trust"])

    def _observed(
        self, places: Floats, level: int, width: float, enough: float, error: float
    ) -> tuple[Floats, Floats]:
        """Log mean squared increments and their precisions, which ``error`` puts a limit to."""
        places = np.ascontiguousarray(places)
        pooled = pool_cells(self.cells[level], CELL << level, places, width, enough, self.reach)
        sums, counts = np.hsplit(pooled, 2)
        squares = sums / np.maximum(counts, 1e-300)
        squares = np.maximum(squares, 1e-10 * squares.max(axis=1, keepdims=True) + 1e-200)
        st = self.st
        lag = np.hypot(st[:, 1], st[:, 2])
        independent = counts / (P["kap"] * lag ** P["kp"]) * np.where(st[:, 0] == 1, P["o1"], 1)
        return np.log(squares), independent / (1 + error**2 * independent * lag ** P["lp"])
