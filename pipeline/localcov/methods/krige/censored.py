"""Values that are only known to lie beyond a limit, imputed by Gibbs sampling."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from localcov.methods.krige.measurements import Measurements
from localcov.methods.krige.sites import DataSites
from localcov.numerics.arrays import Floats, Integers

#: Samples are drawn anew in this many random groups, so that few neighbours move at once.
_GROUPS = 8
#: No value is drawn further from its limit than this many sd of all values.
_DEEPEST = 4.0
#: A lognormal's mean grows steeply with its sd, so the unseen values may widen that only so far.
_WIDEST_LOG = 1.5


class NormalLaw(NamedTuple):
    mean: float
    sd: float
    #: The negative log-likelihood, but for a constant.
    misfit: float


def normal_law(values: Floats, sides: Integers, log: bool = False) -> NormalLaw:
    """The likeliest one, where ``sides`` say which of the values are only limits."""
    centre, unit = values.mean(), values.std() or 1.0
    if sides.all() or not sides.any():
        return NormalLaw(centre, unit, np.nan)

    def misfit(law: Floats) -> float:
        z = ((values - centre) / unit - law[0]) / np.exp(law[1])
        measured = z**2 / 2 + law[1] + np.log(unit)
        return float(np.where(sides == 0, measured, -special.log_ndtr(-sides * z)).mean())

    most = np.log(max(_WIDEST_LOG / unit, 2**0.5)) if log else 5
    best = optimize.minimize(misfit, np.zeros(2), bounds=[(None, None), (-1, most)])
    return NormalLaw(centre + unit * best.x[0], unit * np.exp(best.x[1]), best.fun * len(values))


class Imputer:
    """Holds the current values of all rows, in the unit that is kriged."""

    def __init__(self, data: Measurements, least: float, log: bool) -> None:
        """The first values are from the tail of one normal law. None falls below ``least``."""
        self.rows = np.flatnonzero(data.sides)
        self.values, self._random = data.value.copy(), np.random.default_rng(0)
        self._limits, self._sides = data.value[self.rows], data.sides[self.rows]
        mean, sd, _ = normal_law(data.value, data.sides, log)
        room = np.where((self._sides < 0) & (self._limits > least), self._limits - least, np.inf)
        self._depths = np.minimum(_DEEPEST * sd, room)
        self._draw(np.arange(len(self.rows)), *np.outer([mean, sd], np.ones(len(self.rows))))

    def sweeps(
        self, sites: DataSites, mean: Floats, sd: Floats, weights: sparse.csr_array
    ) -> Iterator[Floats]:
        """Draw all values anew, again and again, and give the sites' means after each sweep.

        The arguments are the prediction of each of `rows` from the other sites as they are now.
        """
        weights = weights @ sites.pooling
        rest = mean - weights @ self.values
        groups = np.array_split(self._random.permutation(len(self.rows)), _GROUPS)
        parts = [weights[group] for group in groups]
        while True:
            for group, part in zip(groups, parts, strict=True):
                self._draw(group, rest[group] + part @ self.values, sd[group])
            yield sites.pooling @ self.values

    def _draw(self, some: Integers, mean: Floats, sd: Floats) -> None:
        """From normal laws that are cut off at the limit and at the greatest depth."""
        limit, side, sd = self._limits[some], self._sides[some], np.maximum(sd, 1e-12)
        near = side * (mean - limit) / sd
        near, far = special.log_ndtr([near, near - self._depths[some] / sd])
        share = 1 + self._random.random(len(some)) * np.expm1(far - near)
        depth = side * (mean - limit) - sd * special.ndtri_exp(near + np.log(share))
        self.values[self.rows[some]] = limit + side * depth.clip(0, self._depths[some])
