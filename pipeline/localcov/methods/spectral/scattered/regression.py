"""Regression whose coefficients are spline surfaces, by generalised least squares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from localcov.errors import LocalcovError
from localcov.methods.spectral.scattered.spline_fit import SplineFit
from localcov.methods.spectral.scattered.surfaces import Surfaces, variance_along
from localcov.methods.spectral.scattered.whittle import NUGGET
from localcov.methods.spectral.scattered.windows import Survey
from localcov.numerics.arrays import Floats
from localcov.numerics.whitening import whitening

_BATCH = 20_000


@dataclass(frozen=True)
class Regression:
    """The intercept's surface, then each covariate's."""

    surfaces: Surfaces
    coefficients: Floats
    covariance: Floats

    def at(self, xy: Floats) -> tuple[Floats, Floats]:
        """Values and standard errors, by place and surface."""
        basis = self.surfaces.basis(xy)
        variances = [variance_along(basis, block) for block in self.covariance]
        return basis @ self.coefficients.T, np.sqrt(np.column_stack(variances))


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
    survey: Survey, errors: SplineFit, means: Floats, scatter: Floats
) -> Iterator[sparse.csr_array]:
    """The rows of `_design` in pieces, combined so that their errors are white noise."""
    parameters = errors.parameters(survey.xy)
    basis = errors.surfaces.basis(survey.xy)
    site, row = survey.scatter_of.nonzero()
    yield _design(basis[site], scatter[row] / np.sqrt(parameters[site, NUGGET, None]))

    parameters[:, NUGGET] *= survey.noise
    order = np.argsort(survey.rank)
    root = whitening(survey.tree.data[order], parameters[order])
    design = _design(basis[order], means[order])
    for start in range(0, len(order), _BATCH):
        yield root[start : start + _BATCH] @ design


def fit(survey: Survey, errors: SplineFit) -> Regression:
    """Regress the survey's first column on the others, under the covariance of ``errors``."""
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
        before, updated = smoothing, surfaces.updated_smoothing(smoothing, coefficients, covariance)
        smoothing = updated.clip(1e-7 * unit, 30 * unit)
        if np.abs(np.log(smoothing / before)).max() < 0.05:
            break

    restore = np.diag(np.r_[1, 1 / spread])
    restore[0, 1:] = -middle[1:] / spread
    coefficients = restore @ coefficients.reshape(len(restore), -1)
    coefficients[0] += middle[0]
    blocks = covariance.reshape(*coefficients.shape, *coefficients.shape)
    return Regression(
        surfaces, coefficients, np.einsum("ab,bicj,ac->aij", restore, blocks, restore)
    )
