"""Spline surfaces of the parameters, and of regression coefficients."""

import numpy as np
import pytest

import localcov
from localcov.methods.spectral.scattered import local_fit
from localcov.methods.spectral.scattered.splines import Splines, Surfaces, regress
from localcov.methods.spectral.scattered.survey import Survey
from localcov.points.places import Ground, Sample
from tests.methods.spectral.scattered import plain_whittle as plain

TRUTH = 0.5, 2.0, 2.0, 0.3
PLACES = np.random.default_rng(0).uniform(0.5, 9.5, (60, 2))


def known_errors(xy):
    surfaces = Surfaces(Ground(), xy, 3, 1.0)
    logs = np.outer(np.log(TRUTH), np.ones(surfaces.size))
    return Splines(surfaces, logs, None)


def test_the_basis_sums_to_one_and_holds_a_cubic():
    xy = np.random.default_rng(1).uniform(0, [10, 6], (500, 2))
    basis = Surfaces(Ground(), xy, 4, 1.0).basis(xy).toarray()
    cubic = xy[:, 0] ** 3 * xy[:, 1] ** 2
    np.testing.assert_allclose(basis.sum(axis=1), 1)
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, cubic)[0], cubic, atol=1e-7)


def test_surfaces_follow_a_planted_change():
    random = np.random.default_rng(2)
    xy = random.uniform(0, 10, (1500, 2))
    level = np.exp((xy[:, 0] - 5) / 5)
    value = level * plain.fields(xy, (1.5, 1, 1, 0), 1, random)[:, 0]
    value += 0.2 * np.exp((xy[:, 1] - 5) / 8) * random.normal(size=1500)
    result = localcov.spectral(plain.table(xy, value), value="value", method="spline", at=PLACES)
    x, y = PLACES.T
    truths = {"nu": 1.5, "variance": np.exp((x - 5) / 2.5), "nugget": 0.04 * np.exp((y - 5) / 4)}
    for name, truth in truths.items():
        miss = np.log(result[name].values / truth)
        assert np.sqrt(np.mean(miss**2)) < 0.45, name
        assert np.mean(np.abs(miss) < 2 * result[f"{name}_se"] / result[name]) > 0.8, name


def test_a_constant_is_refused_in_one_line():
    with pytest.raises(localcov.LocalcovError, match="values that vary"):
        localcov.spectral(plain.table(PLACES, 1.0), value="value", method="spline")


def test_regression_is_dense_generalised_least_squares_on_every_row(monkeypatch):
    """With the smoothing held at its least, and some places measured twice."""
    monkeypatch.setattr(Surfaces, "next_smoothing", lambda _, smoothing, *__: 0 * smoothing)
    random = np.random.default_rng(3)
    xy = random.uniform(0, 10, (500, 2))
    site = np.r_[np.arange(500), np.arange(200)]
    covariance = plain.covariance(xy, *TRUTH[:3], 0)[np.ix_(site, site)] + TRUTH[3] * np.eye(700)
    height = random.normal(50, 10, 700)
    value = np.linalg.cholesky(covariance) @ random.normal(size=700) + height * xy[site, 0] / 50
    survey = Survey(Sample.of(Ground(), xy[site], np.column_stack([value, height])))
    errors = known_errors(xy)
    found, found_se = regress(survey, errors).at(PLACES)

    basis, at = (errors.surfaces.basis(where).toarray() for where in (xy[site], PLACES))
    design = np.hstack([basis, basis * height[:, None]])
    weighted = np.linalg.solve(covariance, design)
    inverse = np.linalg.inv(design.T @ weighted)
    for which, part in enumerate(np.split(np.arange(design.shape[1]), 2)):
        se = np.sqrt(np.diag(at @ inverse[np.ix_(part, part)] @ at.T))
        assert (
            np.abs((found[:, which] - at @ (inverse @ weighted.T @ value)[part]) / se).max() < 0.3
        )
        np.testing.assert_allclose(found_se[:, which], se, rtol=0.08)


@pytest.mark.parametrize("swing", [0, 1])
def test_intervals_of_a_coefficient_cover(swing):
    random = np.random.default_rng(4)
    xy, height = random.uniform(0, 10, (500, 2)), random.normal(size=500)
    slope, errors, covered = lambda at: 2 + swing * np.sin(at[:, 0] / 2), known_errors(xy), []
    for field in plain.fields(xy, TRUTH, 25, random).T:
        columns = np.column_stack([field + slope(xy) * height, height])
        found, se = regress(Survey(Sample.of(Ground(), xy, columns)), errors).at(PLACES)
        covered.append(np.abs(found[:, 1] - slope(PLACES)) < 1.96 * se[:, 1])
        assert np.median(se[:, 1]) < 0.15
    assert 0.9 < np.mean(covered) < 0.995


@pytest.mark.parametrize("method", ["debiased", "spline"])
def test_covariates_leave_the_covariance_and_get_their_own_surfaces(method):
    random = np.random.default_rng(5)
    xy, (height, idle) = random.uniform(0, 10, (600, 2)), random.normal(size=(2, 600))
    value = plain.fields(xy, TRUTH, 1, random)[:, 0] + 7 + xy[:, 1] * height
    at = np.array([[5, 2], [5, 8], [500, 0]])
    result = localcov.spectral(
        plain.table(xy, value, **{"height (m)": height, "idle": idle}),
        **{"value": "value", "covariates": ["height (m)", "idle"], "at": at, "method": method},
    )
    truths = {"beta_height_m": at[:2, 1], "beta_idle": 0, "intercept": 7, "nugget": TRUTH[3]}
    for name, truth in truths.items():
        assert (np.abs(result[name][:2] - truth) < 3 * result[f"{name}_se"][:2]).all(), name
        assert np.isnan(result[name][2])
    assert (result["beta_height_m_se"][:2] < 0.2).all()
    assert (result["nugget"][:2] < 1).all()
    assert result["flags"][2] == local_fit.TOO_FEW.mask
