"""What is kriged in place of the values: they themselves, their logarithms or normal scores."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from localcov.methods.krige.censored import normal_law
from localcov.methods.krige.measurements import Measurements
from localcov.numerics.arrays import Floats

#: Standard normal deviates, and weights with which they integrate over that law.
_NODES = np.linspace(-4.5, 4.5, 91)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
#: A place stands for the ground up to its sixth neighbour, but no further than nine in ten do.
_NEIGHBOUR, _WIDEST = 6, 0.9
#: The shifts of a logarithm that are tried, over the median, and the log-likelihood one must gain.
_SHIFTS, _SHIFT_PENALTY = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10]), 2.0


class Transform:
    """No transform at all. A prediction is normal in the unit that `forward` leads to."""

    #: The least and the greatest value that `back` can give.
    limits = -np.inf, np.inf

    def forward(self, values: Floats | float) -> Floats:
        return np.asarray(values)

    def back(self, kriged: Floats) -> Floats:
        return kriged

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The mean and sd in the data's unit."""
        return mean, sd

    def crps(self, truth: Floats, mean: Floats, sd: Floats) -> Floats:
        """Each forecast's continuous ranked probability score, in the data's unit."""
        z = (truth - mean) / sd
        bell = np.sqrt(2) * np.exp(-(np.minimum(np.abs(z), 40) ** 2) / 2)
        return sd * (z * special.erf(z / np.sqrt(2)) + (bell - 1) / np.sqrt(np.pi))

    def _integrated_crps(self, truth: Floats, mean: Floats, sd: Floats) -> Floats:
        """As twice the mean quantile loss."""
        misses = truth[:, None] - self.back(mean[:, None] + sd[:, None] * _NODES)
        return 2 * (misses * (special.ndtr(_NODES) - (misses < 0))) @ _WEIGHTS

    def _integrated(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        values = self.back(mean[:, None] + sd[:, None] * _NODES)
        expected = (values @ _WEIGHTS).clip(*self.limits)
        return expected, np.sqrt((values - expected[:, None]) ** 2 @ _WEIGHTS)

    def applied(self, data: Measurements) -> Measurements:
        """``data`` with its values, limits and errors in the unit that is kriged."""
        return data


@dataclass(frozen=True)
class Logarithm(Transform):
    """Of each value plus ``shift``. What comes back below 0 is 0, as dry ground is for rain."""

    shift: float = 0.0
    limits = 0, np.inf

    @classmethod
    def of(cls, data: Measurements) -> Logarithm:
        """Shifted only if there are values below a limit, and that fits the histogram better."""
        if not (data.sides < 0).any():
            return cls()
        measured = data.value[data.sides == 0]
        shifts = np.median(measured) * _SHIFTS
        misfits = [
            normal_law(np.log(data.value + shift), data.sides).misfit
            + np.log(measured + shift).sum()
            + _SHIFT_PENALTY * (shift > 0)
            for shift in shifts
        ]
        return cls(float(f"{shifts[np.argmin(misfits)]:.2g}"))

    @np.errstate(divide="ignore")
    def forward(self, values: Floats | float) -> Floats:
        return np.log(np.where(np.less(values, 0), 0, np.add(values, self.shift)))

    @np.errstate(over="ignore")
    def back(self, kriged: Floats) -> Floats:
        return np.maximum(np.exp(kriged) - self.shift, 0)

    @np.errstate(over="ignore", invalid="ignore")
    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        if self.shift:
            return self._integrated(mean, sd)
        expected = np.exp(mean + sd**2 / 2)
        return expected, expected * np.sqrt(np.expm1(sd**2))

    def crps(self, truth: Floats, mean: Floats, sd: Floats) -> Floats:
        """Baran and Lerch (2015) give the lognormal's."""
        if self.shift:
            return self._integrated_crps(truth, mean, sd)
        z = (self.forward(truth) - mean) / sd
        tail = special.ndtr(z - sd) - special.ndtr(-sd / np.sqrt(2))
        return truth * special.erf(z / np.sqrt(2)) - 2 * self.moments(mean, sd)[0] * tail

    def applied(self, data: Measurements) -> Measurements:
        errors = np.sqrt(np.log1p((data.errors / (data.value + self.shift)) ** 2))
        return replace(data.with_value(self.forward(data.value)), errors=errors)


@dataclass(frozen=True, eq=False)
class NormalScores(Transform):
    """The sorted values and their scores, with straight lines between and no tails beyond."""

    values: Floats
    scores: Floats

    @classmethod
    def of(cls, data: Measurements) -> NormalScores:
        """From the declustered histogram. Values below a limit are spread between it and 0."""
        values, below = data.value.copy(), (data.sides < 0) & (data.value > 0)
        for limit in np.unique(values[below]):
            rows = below & (data.value == limit)
            values[rows] *= (np.arange(rows.sum()) + 0.5) / rows.sum()
        distinct, which = np.unique(values, return_inverse=True)
        shares = np.bincount(which, _declustering_weights(data))
        upper = np.cumsum(shares) / shares.sum()
        half = shares / shares.sum() / np.bincount(which) / 2
        # Ties keep their whole share: their first and last scores lie half a sample within it.
        ends = np.column_stack([np.append(0, upper[:-1]) + half, upper - half]).ravel()
        return cls(np.repeat(distinct, 2), special.ndtri(np.maximum.accumulate(ends)))

    @property
    def limits(self) -> tuple[float, float]:  # type: ignore[override]
        return self.values[0], self.values[-1]

    def forward(self, values: Floats | float) -> Floats:
        """The score above which `back` gives more than the value."""
        scores = np.interp(values, self.values, self.scores, left=-np.inf)
        return np.where(values < self.values[-1], scores, np.inf)

    def back(self, kriged: Floats) -> Floats:
        return np.interp(kriged, self.scores, self.values)

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        return self._integrated(mean, sd)

    def crps(self, truth: Floats, mean: Floats, sd: Floats) -> Floats:
        return self._integrated_crps(truth, mean, sd)

    def applied(self, data: Measurements) -> Measurements:
        """Ties at either end, such as zeros, are only known to lie beyond their nearest score."""
        upper = np.interp(data.value, self.values, self.scores)
        lower = -np.interp(-data.value, -self.values[::-1], -self.scores[::-1])
        tied = upper > lower + 1e-9
        sides = np.where(tied & (data.value == self.values[0]), -1, data.sides)
        sides = np.where(tied & (data.value == self.values[-1]) & (sides == 0), 1, sides)
        middle = special.ndtri((special.ndtr(lower) + special.ndtr(upper)) / 2)
        scores = np.choose(sides + 1, [upper, middle, lower])
        high, low = (
            np.interp(data.value + s * data.errors, self.values, self.scores) for s in (1, -1)
        )
        return replace(data.with_value(scores), sides=sides, errors=(high - low) / 2)


def _declustering_weights(data: Measurements) -> Floats:
    """About the area that each row stands for, since samples crowd where values are high."""
    xy, site = data.sites()
    points = data.ground.embed(xy)
    reach = KDTree(points).query(points, [min(_NEIGHBOUR + 1, len(points))])[0][:, 0]
    widest = np.quantile(reach, _WIDEST) or 1.0
    return (np.clip(reach / widest, 1e-3, 1) ** 2 / np.bincount(site))[site]
