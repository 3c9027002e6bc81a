"""The statistics of a zone's values, gathered piece by piece in bounded memory."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from localcov import checks
from localcov.numerics.arrays import Floats

#: The columns of `Tally.statistics`.
MEAN, TOTAL, OVER, SPREAD, QUANTILES = 0, 1, 2, 3, slice(4, None)
#: A limit on memory: more values than this, in all maps together, are thinned to the quantiles at
#: the middles of these steps in rank, which are finest in the tails.
_MOST_VALUES = 2**16
_STEPS = (1 - np.cos(np.linspace(0, np.pi, 1001))) / 2


class Asked(NamedTuple):
    """What is wanted besides the mean and its own error."""

    quantiles: tuple[float, ...] = ()
    exceed: float | None = None
    compare: bool = False

    @classmethod
    def checked(cls, quantiles: Any, exceed: Any, compare: Any) -> Asked:
        shares = checks.quantiles(quantiles)
        limit = None if exceed is None else checks.number("exceed", exceed)
        return cls(shares, limit, bool(compare))

    @property
    def options(self) -> dict[str, Any]:
        """Those that were given."""
        return {n: v for n, v in self._asdict().items() if v or isinstance(v, float)}


@dataclass
class Tally:
    """Sums over some pixels, weighted by area, for each of several maps with the same gaps."""

    area: float = 0.0
    pixels: int = 0
    mean: Any = 0.0
    #: The sum of the squared distances from the mean, and the area over the limit.
    squares: Any = 0.0
    over: Any = 0.0
    #: For quantiles: values by map and pixel, with the weights of the pixels.
    points: list[tuple[Floats, Floats]] = field(default_factory=list)

    @classmethod
    def of(cls, values: Floats, weights: Floats, asked: Asked) -> Tally:
        """``values`` has an axis of maps before those of ``weights``."""
        known = (weights > 0) & ~np.isnan(values).any(axis=0)
        values, weights = values[:, known].astype(float), weights[known]
        if not (area := float(weights.sum())):
            return cls()
        mean = values @ weights / area
        squares = (values - mean[:, None]) ** 2 @ weights
        over = (values > (math.inf if asked.exceed is None else asked.exceed)) @ weights
        found = cls(area, len(weights), mean, squares, over)
        if asked.quantiles:
            found._keep([(values, weights)])
        return found

    def add(self, other: Tally) -> None:
        if not other.area:
            return
        share, step = other.area / (self.area + other.area), other.mean - self.mean
        self.squares = self.squares + other.squares + step**2 * self.area * share
        self.mean, self.over = self.mean + step * share, self.over + other.over
        self.area, self.pixels = self.area + other.area, self.pixels + other.pixels
        self._keep(other.points)

    def _keep(self, points: list[tuple[Floats, Floats]]) -> None:
        self.points += points
        count = sum(len(weights) for _, weights in self.points)
        if count > 4 * len(_STEPS) and count * len(self.mean) > _MOST_VALUES:
            middles = (_STEPS[1:] + _STEPS[:-1]) / 2
            self.points = [(self._quantiles(middles), self.area * np.diff(_STEPS))]

    def _quantiles(self, shares: Any) -> Floats:
        """By map. With equal weights these are Hazen's quantiles."""
        values, weights = (np.hstack(part) for part in zip(*self.points, strict=True))
        found = []
        for own in values:
            ordered = weights[order := np.argsort(own)]
            found.append(
                np.interp(shares, (ordered.cumsum() - ordered / 2) / self.area, own[order])
            )
        return np.array(found)

    def statistics(self, asked: Asked) -> Floats:
        """A row for each map, with the columns from `MEAN` to `QUANTILES`."""
        if not self.area:
            return np.full((1, QUANTILES.start + len(asked.quantiles)), np.nan)
        columns = [self.mean, self.mean * self.area, self.over, np.sqrt(self.squares / self.area)]
        if self.points:
            columns.append(self._quantiles(asked.quantiles))
        return np.column_stack(columns)
