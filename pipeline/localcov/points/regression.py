"""Regression whose coefficients are spline surfaces, by generalised least squares."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from localcov.errors import LocalcovError
from localcov.kernels.whitening import whitening
from localcov.points.fourier import Floats
from localcov.points.spline_fit import SplineFit
from localcov.points.surfaces import Surfaces, variance_along
from localcov.points.whittle import NUGGET
from localcov.points.windows import Survey

_AT_ONCE = 20_000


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


def check_covariates(covariates: Floats, names: Sequence[str]) -> None:
    """Refuse a covariate whose effect cannot be told from the others'."""
    for count, name in enumerate(names, 1):
        if not np.ptp(covariates[:, count - 1]):
            raise LocalcovError(f"the covariate {name} is constant: leave it out")
        correlation = np.atleast_2d(np.corrcoef(covariates[:, :count].T))
        if np.linalg.eigvalsh(correlation)[0] < 1e-10:
            raise LocalcovError(f"the covariate {name} follows from those before it: leave it out")


def _normal_equations(
    survey: Survey, errors: SplineFit, columns: Floats, values: Floats
) -> tuple[Floats, Floats]:
    """``G'V⁻¹G`` and ``G'V⁻¹y``, where a row of ``G`` is ``columns`` times the basis."""
    order = np.argsort(survey.rank)
    parameters = errors.parameters(survey.xy)
    parameters[:, NUGGET] *= survey.noise
    root = whitening(survey.tree.data[order], parameters[order])
    basis = errors.surfaces.basis(survey.xy[order])
    parts = [basis * column[:, None] for column in columns[order].T]
    design = sparse.hstack([*parts, sparse.csr_array(values[order, None])], format="csr")
    products = np.zeros((design.shape[1],) * 2)
    for start in range(0, len(values), _AT_ONCE):
        white = root[start : start + _AT_ONCE] @ design
        products += (white.T @ white).toarray()
    return products[:-1, :-1], products[:-1, -1]


def fit(survey: Survey, errors: SplineFit) -> Regression:
    """Regress the survey's first column on the others, under the covariance of ``errors``."""
    surfaces = errors.surfaces
    values, covariates = survey.values[:, 0], survey.values[:, 1:]
    middle, spread = covariates.mean(axis=0), covariates.std(axis=0)
    columns = np.column_stack([np.ones(len(values)), (covariates - middle) / spread])
    normal, right = _normal_equations(survey, errors, columns, values - values.mean())

    # Stiffness counts from where the penalty weighs as much as the data on a typical coefficient.
    unit = np.diag(normal).reshape(-1, surfaces.size).mean(axis=1)
    stiffness = 0.1 * unit
    for _ in range(40):
        covariance = np.linalg.inv(normal + surfaces.penalty(stiffness))
        coefficients = covariance @ right
        before, stiffness = stiffness, surfaces.restiffen(stiffness, coefficients, covariance)
        stiffness = stiffness.clip(1e-7 * unit, 30 * unit)
        if np.abs(np.log(stiffness / before)).max() < 0.05:
            break

    restore = np.diag(np.r_[1, 1 / spread])
    restore[0, 1:] = -middle / spread
    coefficients = restore @ coefficients.reshape(len(restore), -1)
    coefficients[0] += values.mean()
    blocks = covariance.reshape(*coefficients.shape, *coefficients.shape)
    return Regression(
        surfaces, coefficients, np.einsum("ab,bicj,ac->aij", restore, blocks, restore)
    )
