"""Vecchia's likelihood of a variogram, and its derivatives.

Each site is predicted from its nearest among those that come before it in a random order. These
errors, the innovations, are uncorrelated and span all the distances in the data. With e an
innovation and v its kriging variance, minus the log likelihood is Σ (log v + e² / v) / 2.

A variogram is a shape (see `kernels.kriging`) times a scale. The shape also holds the coefficients
of any covariates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from localcov.methods.krige import matern_table
from localcov.methods.krige.kernels.kriging import NUGGET, REPEAT, SHAPE_COUNT, krige_targets
from localcov.methods.krige.sites import DataSites, Neighbours
from localcov.numerics.arrays import Floats, Integers

#: Wide bounds on a shape, which keep the fit finite and within the table of the Matérn.
_LOW = np.array([-25, -0.7, matern_table.LOG_NU_FIRST, -10, -10, 1e-4])
_HIGH = np.array([8, 12, matern_table.LOG_NU_LAST, 10, 10, 1.0])
#: The size of each conditioning set. The time grows as its square or faster, and no data are on
#: record for the choice.
_NEIGHBOURS = 24


def with_drift(shape: Any, sites: DataSites, reach: float, each: Sequence[float]) -> Floats:
    """``shape``, followed by the entries that the covariates need (see `kernels.drift`)."""
    count = len(sites.steps)
    return np.array([*shape, *[reach][:count], *[*each] * count], float)


def bounds(sites: DataSites) -> tuple[Floats, Floats]:
    """The least and the greatest shape. An exact one has no nugget to speak of."""
    low = with_drift(_LOW, sites, -1, [-np.inf, -25, -25, -2])
    # A freer curve along a covariate would run through every outlier.
    high = with_drift(_HIGH, sites, 8, [np.inf, 1, 0, 2])
    if sites.exact:
        low[NUGGET] = high[NUGGET] = -60
    return low, high


def predict(
    sites: DataSites,
    xy: Floats,
    neighbours: Neighbours,
    shapes: Floats,
    counts: Floats | float = 1.0,
    derive: bool = False,
    covariates: Floats | None = None,
    known_noise: Floats | float = 0.0,
) -> tuple[Floats, Floats, Floats]:
    """The mean of ``counts`` new values at ``xy``, its variance at scale 1, and the weights.

    With ``derive``, the slopes of the first two take the place of the weights.
    """
    weights = np.zeros((len(xy) * (not derive), neighbours.sites.shape[1]))
    size, width = len(xy), shapes.shape[-1]
    out, slopes = np.empty((size, 2)), np.empty((size * derive, 2, width))
    krige_targets(
        matern_table.pieces(),
        sites.points,
        sites.means,
        sites.counts,
        sites.known_noise,
        sites.covariates,
        sites.sds,
        np.ascontiguousarray(sites.locate(xy)),
        np.empty((size, 0)) if covariates is None else np.ascontiguousarray(covariates),
        np.array(sites.ground.axes(xy), order="C"),
        np.full(size, counts),
        np.full(size, known_noise),
        *neighbours,
        np.full((size, width), shapes),
        out,
        weights,
        slopes,
    )
    return out[:, 0], out[:, 1], slopes if derive else weights


@dataclass(frozen=True)
class Vecchia:
    """The sites to predict, and the conditioning set of each: its nearest earlier sites."""

    sites: DataSites
    rows: Integers
    neighbours: Neighbours

    @classmethod
    def of(cls, sites: DataSites) -> Vecchia:
        rows = np.arange(1, len(sites))
        return cls(sites, rows, sites.earlier(rows, _NEIGHBOURS))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, some: Integers) -> Vecchia:
        return Vecchia(self.sites, self.rows[some], self.neighbours.take(some))

    def run(self, shapes: Floats) -> Innovations:
        """Predict the sites, under one shape for all or one for each."""
        sites, rows = self.sites, self.rows
        counts = sites.counts[rows]
        own = sites.covariates[rows], sites.known_noise[rows]
        mean, variance, slopes = predict(
            sites, sites.xy[rows], self.neighbours, shapes, counts, True, *own
        )
        log_nugget, share = shapes[..., NUGGET], shapes[..., REPEAT]
        scatter = sites.scatter[rows] / (np.exp(log_nugget) * share)
        error = sites.means[rows] - mean
        return Innovations(mean, error, variance, slopes, scatter, counts - 1, log_nugget, share)


@dataclass(frozen=True)
class Innovations:
    """The predictions of `Vecchia.run`, with their errors, variances and derivatives at scale 1.

    A site with ``repeats`` further values also has their ``scatter``, over its expected variance.
    """

    mean: Floats
    error: Floats
    variance: Floats
    slopes: Floats
    scatter: Floats
    repeats: Floats
    log_nugget: Floats
    share: Floats

    @property
    def squares(self) -> Floats:
        """At each site, the scale times a chi-square with `counts` degrees of freedom."""
        return self.error**2 / self.variance + self.scatter

    @property
    def counts(self) -> Floats:
        return self.repeats + 1

    def cost(self, scale: Floats) -> float:
        """Minus the log likelihood."""
        within = self.repeats * (self.log_nugget + np.log(self.share))
        spread = self.counts * np.log(scale) + np.log(self.variance) + within
        return float(np.sum(spread + self.squares / scale) / 2)

    def linearised(self, scale: Floats, tails: float = np.inf) -> tuple[Floats, Floats]:
        """Residuals and a design, whose least squares is a step of Fisher scoring.

        Each site has three rows, for its error, that error's size and the scatter. The columns are
        the shape's and then the log scale. Finite ``tails`` (Student's degrees of freedom) bound
        what any one site can do.
        """
        sd = np.sqrt(scale * self.variance)
        z, scatter, root = self.error / sd, self.scatter / scale, np.sqrt(self.repeats / 2)
        design = np.zeros((self.slopes.shape[-1] + 1, 3, len(z)))
        design[:-1, 0] = self.slopes[:, 0].T / sd
        design[:-1, 1] = self.slopes[:, 1].T / (self.variance * np.sqrt(2))
        design[-1, 1] = np.sqrt(0.5)
        design[NUGGET, 2] = design[-1, 2] = root
        design[REPEAT, 2] = root / self.share
        if tails < np.inf:
            design[:, 0] *= 3 / np.maximum(np.linalg.norm(design[:SHAPE_COUNT, 0], axis=0), 3)
        weight = (1 + 1 / tails) / (1 + z * z / tails)
        scatter *= (1 + self.repeats / tails) / (1 + scatter / tails)
        excess = (scatter - self.repeats) / np.maximum(2 * root, 1e-9)
        return np.stack([weight * z, (weight * z * z - 1) / np.sqrt(2), excess]), design
