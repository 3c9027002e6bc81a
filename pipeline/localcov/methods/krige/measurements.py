"""Samples as a laboratory delivers them, and what is kriged in place of their values.

That is the values themselves, their logarithms or their normal scores. Censored values, which are
only known to lie beyond a detection limit, are imputed by Gibbs sampling.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import optimize, sparse, special
from scipy.spatial import KDTree

from localcov.errors import LocalcovError, warn
from localcov.methods.krige.sites import DataSites
from localcov.numerics import Floats, Integers
from localcov.points.places import Sample

#: With a greater share of the samples beyond a limit, the means rest on the law that is assumed.
_MOST_CENSORED = 0.85
#: Standard normal deviates, and weights with which they integrate over that law.
_NODES = np.linspace(-4.5, 4.5, 91)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
#: A place stands for the ground up to its sixth neighbour, but no further than nine in ten do.
_NEIGHBOUR, _WIDEST = 6, 0.9
#: The shifts of a logarithm that are tried, over the median, and the log-likelihood one must gain.
_SHIFTS, _SHIFT_PENALTY = np.array([0, 0.03, 0.1, 0.3, 1, 3, 10]), 2.0
#: Samples are drawn anew in this many random groups, so that few neighbours move at once.
_GROUPS = 8
#: No value is drawn further from its limit than this many sd of all values.
_DEEPEST = 4.0
#: A lognormal's mean grows steeply with its sd, so the unseen values may widen that only so far.
_WIDEST_LOG = 1.5


@dataclass(frozen=True, kw_only=True)
class Measurements(Sample):
    """``values`` holds the measurement and then the covariates."""

    #: -1 where the measurement is only known to lie below its value, 1 above it, and else 0.
    sides: Integers
    #: The known sd of each measurement, or 0.
    errors: Floats
    notes: tuple[str, ...] = ()

    @classmethod
    def read(cls, sample: Sample, error: str | None) -> Self:
        """From a sample whose last columns are the error, if there is one, and the side."""
        *columns, sides = sample.values.T
        errors = np.zeros(len(sides)) if error is None else columns.pop()
        values, sides = np.column_stack(columns), sides.astype(np.int64)
        return cls(sample.ground, sample.xy, values, sample.missing, sides=sides, errors=errors)

    @property
    def value(self) -> Floats:
        return self.values[:, 0]

    def with_value(self, value: Floats) -> Self:
        return replace(self, values=np.column_stack([value, self.values[:, 1:]]))

    def take(self, rows: Any) -> Self:
        names = ("xy", "values", "sides", "errors")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def checked(self, name: str, error: str | None, log: bool) -> Self:
        """Refuse what cannot be kriged. With ``log``, zeros lie below the least other value."""
        if count := np.sum(self.errors < 0):
            raise LocalcovError(
                f"an error is a standard deviation, and {count:,} of {error} are negative: "
                "correct them, or mark them as missing with --nodata"
            )
        data, notes = self, []
        for side, word in (-1, "below"), (1, "above"):
            if count := np.sum(self.sides == side):
                notes.append(f"{count:,} samples are only known to lie {word} a detection limit.")
        zeros = (self.value == 0) & log
        if (zeros | (self.sides != 0)).all():
            raise LocalcovError(
                f"all values of {name} are {'0 or ' * bool(zeros.any())}beyond the detection "
                "limit, so they show no pattern to map: choose another column"
            )
        if log and (count := np.sum(self.value < 0)):
            raise LocalcovError(
                f"--log takes no negative values, and {name} has {count:,}: write those below a "
                "detection limit as in <0.5, or use --normal-scores"
            )
        if (share := np.mean(self.sides != 0)) > _MOST_CENSORED:
            warn(
                f"{share:.0%} of {name} is beyond the detection limit, so means may be off by far "
                "more than their sd: rely on --exceed"
            )
        if zeros.any():
            count, least = zeros.sum(), self.value[~zeros].min()
            notes.append(f"{count:,} zeros are taken to lie below the least value, {least:g}.")
            data = self.with_value(np.where(zeros, least, self.value))
        return replace(data, sides=np.where(zeros, -1, self.sides), notes=tuple(notes))


def _normal_law(values: Floats, sides: Integers, log: bool = False) -> tuple[float, float, float]:
    """The likeliest mean and sd of censored values, and minus their log likelihood."""
    centre, unit = values.mean(), values.std() or 1.0
    if sides.all() or not sides.any():
        return centre, unit, np.nan

    def misfit(law: Floats) -> float:
        z = ((values - centre) / unit - law[0]) / np.exp(law[1])
        measured = z**2 / 2 + law[1] + np.log(unit)
        return float(np.where(sides == 0, measured, -special.log_ndtr(-sides * z)).mean())

    most = np.log(max(_WIDEST_LOG / unit, 2**0.5)) if log else 5
    best = optimize.minimize(misfit, np.zeros(2), bounds=[(None, None), (-1, most)])
    return centre + unit * best.x[0], unit * np.exp(best.x[1]), best.fun * len(values)


class Transform:
    """No transform at all. A prediction is normal in the unit that `forward` leads to."""

    #: The least and the greatest value that `back` can give.
    limits: tuple[float, float] = -np.inf, np.inf
    #: What is kriged, with {} for the name of the column.
    wording = "{}"

    def applied(self, data: Measurements) -> Measurements:
        """``data`` with its values, limits and errors in the unit that is kriged."""
        return data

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


class _Nonlinear(Transform):
    """A transform whose predictions are turned back by quadrature."""

    def moments(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
        values = self.back(mean[:, None] + sd[:, None] * _NODES)
        expected = (values @ _WEIGHTS).clip(*self.limits)
        return expected, np.sqrt((values - expected[:, None]) ** 2 @ _WEIGHTS)

    def crps(self, truth: Floats, mean: Floats, sd: Floats) -> Floats:
        """As twice the mean quantile loss."""
        misses = truth[:, None] - self.back(mean[:, None] + sd[:, None] * _NODES)
        return 2 * (misses * (special.ndtr(_NODES) - (misses < 0))) @ _WEIGHTS


class Logarithm(_Nonlinear):
    """Of each value plus ``shift``. What comes back below 0 is 0, as dry ground is for rain."""

    def __init__(self, shift: float = 0.0) -> None:
        self.shift, self.limits = shift, (0, np.inf)
        self.wording = f"log({{}} + {shift:g})" if shift else "log({})"

    @classmethod
    def of(cls, data: Measurements) -> Self:
        """Shifted only if there are values below a limit, and that fits the histogram better."""
        if not (data.sides < 0).any():
            return cls()
        measured = data.value[data.sides == 0]
        shifts = np.median(measured) * _SHIFTS
        misfits = [
            _normal_law(np.log(data.value + shift), data.sides)[2]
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
            return super().moments(mean, sd)
        expected = np.exp(mean + sd**2 / 2)
        return expected, expected * np.sqrt(np.expm1(sd**2))

    def crps(self, truth: Floats, mean: Floats, sd: Floats) -> Floats:
        """Baran and Lerch (2015) give the lognormal's."""
        if self.shift:
            return super().crps(truth, mean, sd)
        z = (self.forward(truth) - mean) / sd
        tail = special.ndtr(z - sd) - special.ndtr(-sd / np.sqrt(2))
        return truth * special.erf(z / np.sqrt(2)) - 2 * self.moments(mean, sd)[0] * tail

    def applied(self, data: Measurements) -> Measurements:
        errors = np.sqrt(np.log1p((data.errors / (data.value + self.shift)) ** 2))
        return replace(data.with_value(self.forward(data.value)), errors=errors)


class NormalScores(_Nonlinear):
    """The sorted values and their scores, with straight lines between and no tails beyond."""

    wording = "the normal scores of {}"

    def __init__(self, data: Measurements) -> None:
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
        self.values, self.limits = np.repeat(distinct, 2), (distinct[0], distinct[-1])
        self.scores = special.ndtri(np.maximum.accumulate(ends))

    def forward(self, values: Floats | float) -> Floats:
        """The score above which `back` gives more than the value."""
        scores = np.interp(values, self.values, self.scores, left=-np.inf)
        return np.where(values < self.values[-1], scores, np.inf)

    def back(self, kriged: Floats) -> Floats:
        return np.interp(kriged, self.scores, self.values)

    def applied(self, data: Measurements) -> Measurements:
        """Ties at either end, such as zeros, are only known to lie beyond their nearest score."""
        upper = np.interp(data.value, self.values, self.scores)
        lower = -np.interp(-data.value, -self.values[::-1], -self.scores[::-1])
        tied = upper > lower + 1e-9
        sides = np.where(tied & (data.value == self.values[0]), -1, data.sides)
        sides = np.where(tied & (data.value == self.values[-1]) & (sides == 0), 1, sides)
        middle = special.ndtri((special.ndtr(lower) + special.ndtr(upper)) / 2)
        scores = np.choose(sides + 1, [upper, middle, lower])
        high = np.interp(data.value + data.errors, self.values, self.scores)
        low = np.interp(data.value - data.errors, self.values, self.scores)
        return replace(data.with_value(scores), sides=sides, errors=(high - low) / 2)


def _declustering_weights(data: Measurements) -> Floats:
    """About the area that each row stands for, since samples crowd where values are high."""
    xy, site = data.sites()
    points = data.ground.embed(xy)
    reach = KDTree(points).query(points, [min(_NEIGHBOUR + 1, len(points))])[0][:, 0]
    widest = np.quantile(reach, _WIDEST) or 1.0
    return (np.clip(reach / widest, 1e-3, 1) ** 2 / np.bincount(site))[site]


class Imputer:
    """Holds the current values of all rows, in the unit that is kriged."""

    def __init__(self, data: Measurements, transform: Transform) -> None:
        """The first values are from the tail of one normal law."""
        least = 0 if type(transform) is Transform and data.value.min() >= 0 else -np.inf
        self.rows = np.flatnonzero(data.sides)
        self.values, self._random = data.value.copy(), np.random.default_rng(0)
        self._limits, self._sides = data.value[self.rows], data.sides[self.rows]
        mean, sd, _ = _normal_law(data.value, data.sides, isinstance(transform, Logarithm))
        room = np.where((self._sides < 0) & (self._limits > least), self._limits - least, np.inf)
        self._depths = np.minimum(_DEEPEST * sd, room)
        self._draw(np.arange(len(self.rows)), *np.outer([mean, sd], np.ones(len(self.rows))))

    def sweeps(
        self, sites: DataSites, mean: Floats, sd: Floats, weights: sparse.csr_array
    ) -> Iterator[Floats]:
        """Draw all values anew, again and again, and give the sites' means after each sweep.

        The arguments are the prediction of each of `rows` from the other sites as they are now.
        """
        pooling = sparse.csr_array((sites.shares, (sites.of_rows, np.arange(len(self.values)))))
        weights = weights @ pooling
        rest = mean - weights @ self.values
        groups = np.array_split(self._random.permutation(len(self.rows)), _GROUPS)
        parts = [weights[group] for group in groups]
        while True:
            for group, part in zip(groups, parts, strict=True):
                self._draw(group, rest[group] + part @ self.values, sd[group])
            yield pooling @ self.values

    def _draw(self, some: Integers, mean: Floats, sd: Floats) -> None:
        """From normal laws that are cut off at the limit and at the greatest depth."""
        limit, side, sd = self._limits[some], self._sides[some], np.maximum(sd, 1e-12)
        near = side * (mean - limit) / sd
        near, far = special.log_ndtr([near, near - self._depths[some] / sd])
        share = 1 + self._random.random(len(some)) * np.expm1(far - near)
        depth = side * (mean - limit) - sd * special.ndtri_exp(near + np.log(share))
        self.values[self.rows[some]] = limit + side * depth.clip(0, self._depths[some])
