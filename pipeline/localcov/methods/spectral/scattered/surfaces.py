"""Cubic B-spline surfaces over a survey, and a regression whose coefficients are such surfaces."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline

from localcov.errors import LocalcovError
from localcov.methods.spectral.scattered.survey import Survey
from localcov.methods.spectral.scattered.whittle import NUGGET
from localcov.numerics.arrays import Floats
from localcov.numerics.whitening import whitening
from localcov.points.places import Ground

#: A limit on the cost.
MOST_KNOTS = 24
_BATCH = 20_000


@dataclass(frozen=True)
class Surfaces:
    """A basis with square cells, in the plane that touches the ground at ``centre``."""

    ground: Ground
    centre: Floats
    corner: Floats
    spacing: float
    cells: tuple[int, int]

    @classmethod
    def over(cls, ground: Ground, xy: Floats, knots: int | None, bandwidth: float) -> Self:
        """``knots`` cells along the longer side, or else the paper's cells of 1.25 bandwidths."""
        centre = ground.centre(xy)
        flat = ground.offsets(xy, centre)
        extent = np.ptp(flat, axis=0)
        knots = knots or int(np.clip(round(extent.max() / (1.25 * bandwidth)), 3, 14))
        spacing = extent.max() / knots
        cells = np.ceil(extent / spacing - 1e-6).clip(1).astype(int)
        corner = flat.min(axis=0) + (extent - cells * spacing) / 2
        return cls(ground, centre, corner, spacing, (int(cells[0]), int(cells[1])))

    @property
    def size(self) -> int:
        return (self.cells[0] + 3) * (self.cells[1] + 3)

    def basis(self, xy: Floats) -> sparse.csr_array:
        """A row for each place. Beyond the cells, a surface stays as it is on their edge."""
        position = (self.ground.offsets(xy, self.centre) - self.corner) / self.spacing
        east, north = (
            BSpline.design_matrix(along.clip(0, cells), np.arange(-3.0, cells + 4), 3)
            for along, cells in zip(position.T, self.cells, strict=True)
        )
        values = east.data.reshape(-1, 4, 1) * north.data.reshape(-1, 1, 4)
        columns = east.indices.reshape(-1, 4, 1) * north.shape[1] + north.indices.reshape(-1, 1, 4)
        rows = np.arange(len(xy) + 1) * 16
        return sparse.csr_array((values.ravel(), columns.ravel(), rows), (len(xy), self.size))

    @cached_property
    def roughness(self) -> Floats:
        """The quadratic form of a surface's bending and, less, its slope. A constant is free."""
        (x0, x1, x2), (y0, y1, y2) = (
            [(d := np.diff(np.eye(cells + 3), order, axis=0)).T @ d for order in range(3)]
            for cells in self.cells
        )
        bending = np.kron(x2, y0) + 2 * np.kron(x1, y1) + np.kron(x0, y2)
        return bending + 0.1 * (np.kron(x1, y0) + np.kron(x0, y1))

    def penalty(self, smoothing: Floats) -> Floats:
        """The penalty on several surfaces, whose coefficients follow one another."""
        return linalg.block_diag(*(each * self.roughness for each in smoothing))

    def next_smoothing(self, smoothing: Floats, coefficients: Floats, covariance: Floats) -> Floats:
        """A step of Wood and Fasiolo (2017) towards the smoothing of best marginal likelihood."""
        count = len(smoothing)
        blocks = covariance.reshape(count, self.size, count, self.size)
        freedom = self.size - 1 - smoothing * np.einsum("aiaj,ij->a", blocks, self.roughness)
        surfaces = coefficients.reshape(count, -1)
        surfaces = surfaces - surfaces.mean(axis=1, keepdims=True)
        bent = np.einsum("ai,ai->a", surfaces @ self.roughness, surfaces)
        return (freedom.clip(1e-6) / bent.clip(1e-200)).clip(smoothing / 10, smoothing * 10)


class Splines(NamedTuple):
    """Several fitted surfaces, each with its coefficients and their covariance."""

    surfaces: Surfaces
    coefficients: Floats
    covariance: Floats

    def at(self, xy: Floats) -> tuple[Floats, Floats]:
        """Values and standard errors, by place and surface."""
        basis, variance = self.surfaces.basis(xy), np.empty((len(xy), len(self.covariance)))
        for start in range(0, len(xy), 4096):
            part = basis[start : start + 4096]
            for which, block in enumerate(self.covariance):
                variance[start : start + 4096, which] = (part * (part @ block)).sum(axis=1)
        return basis @ self.coefficients.T, np.sqrt(variance.clip(0))


def _covariates(survey: Survey) -> Floats:
    """The covariates of every place, and of every row at the repeated ones."""
    site, row = survey.scatter_of.nonzero()
    return np.vstack([survey.values, survey.values[site] + survey.scatter[row]])[:, 1:]


def check_covariates(survey: Survey, names: Sequence[str]) -> None:
    """Refuse a covariate whose effect cannot be told from the others'."""
    covariates = _covariates(survey)
    for count, name in enumerate(names, 1):
        if not np.ptp(covariates[:, count - 1]):
            raise LocalcovError(f"the covariate {name} is constant: leave it out")
        correlation = np.atleast_2d(np.corrcoef(covariates[:, :count].T))
        if np.linalg.eigvalsh(correlation)[0] < 1e-10:
            raise LocalcovError(f"the covariate {name} follows from those before it: leave it out")


def _design(basis: sparse.csr_array, columns: Floats) -> sparse.csr_array:
    """The basis times each of ``columns`` but the last, and then the last: the values."""
    parts = [basis * column[:, None] for column in columns.T[:-1]]
    return sparse.hstack([*parts, sparse.csr_array(columns[:, -1:])], format="csr")


def _white_rows(
    survey: Survey, errors: Splines, means: Floats, scatter: Floats
) -> Iterator[sparse.csr_array]:
    """The rows of `_design` in pieces, combined so that their errors are white noise."""
    basis = errors.surfaces.basis(survey.xy)
    parameters = np.exp(basis @ errors.coefficients.T)
    site, row = survey.scatter_of.nonzero()
    yield _design(basis[site], scatter[row] / np.sqrt(parameters[site, NUGGET, None]))

    parameters[:, NUGGET] *= survey.noise
    order = np.argsort(survey.rank)
    root = whitening(survey.tree.data[order], parameters[order])
    design = _design(basis[order], means[order])
    for start in range(0, len(order), _BATCH):
        yield root[start : start + _BATCH] @ design


def regress(survey: Survey, errors: Splines) -> Splines:
    """The intercept's surface and each covariate's, by generalised least squares.

    ``errors`` are the logarithms of the Matérn's parameters.
    """
    surfaces = errors.surfaces
    middle, spread = survey.values.mean(axis=0), _covariates(survey).std(axis=0)

    def columns(table: Floats, constant: float) -> Floats:
        return np.column_stack([np.full(len(table), constant), table[:, 1:] / spread, table[:, 0]])

    means, scatter = columns(survey.values - middle, 1), columns(survey.scatter, 0)
    pieces = _white_rows(survey, errors, means, scatter)
    products = reduce(np.add, ((piece.T @ piece).toarray() for piece in pieces))
    normal, right = products[:-1, :-1], products[:-1, -1]

    # Smoothing counts from where the penalty weighs as much as the data on a typical coefficient.
    unit = np.diag(normal).reshape(-1, surfaces.size).mean(axis=1)
    smoothing = 0.1 * unit
    for _ in range(40):
        covariance = np.linalg.inv(normal + surfaces.penalty(smoothing))
        coefficients = covariance @ right
        before, updated = smoothing, surfaces.next_smoothing(smoothing, coefficients, covariance)
        smoothing = updated.clip(1e-7 * unit, 30 * unit)
        if np.abs(np.log(smoothing / before)).max() < 0.05:
            break

    restore = np.diag(np.r_[1, 1 / spread])
    restore[0, 1:] = -middle[1:] / spread
    coefficients = restore @ coefficients.reshape(len(restore), -1)
    coefficients[0] += middle[0]
    blocks = covariance.reshape(*coefficients.shape, *coefficients.shape)
    return Splines(surfaces, coefficients, np.einsum("ab,bicj,ac->aij", restore, blocks, restore))
