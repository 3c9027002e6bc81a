"""The simulators against closed forms, measured with plain differences."""

import numpy as np
import pytest
from scipy.special import gamma, kv

import localcov
from localcov import LocalcovError, simulate
from localcov.simulate import fractal


def second_differences(values, rows, columns):
    values = np.asarray(values)
    moved = [np.roll(values, (m * rows, m * columns), (0, 1)) for m in (-1, 1)]
    return (moved[0] + moved[1] - 2 * values)[32:-32, 32:-32]


@pytest.mark.parametrize("alpha", [0.3, 1.0, 2.0, 2.6])
def test_power_law_variances(alpha):
    field = simulate.power_law(768, alpha=alpha, roughness=3)
    for step in (0, 1), (1, 0), (1, -1), (0, 2), (3, 4):
        found = np.mean(second_differences(field, *step) ** 2)
        assert found == pytest.approx(9 * np.hypot(*step) ** alpha, rel=0.04)


def test_anisotropic_variances():
    field = simulate.power_law(768, alpha=1.5, ratio=3, angle=60, roughness=1.705107)
    found = [np.mean(second_differences(field, *s) ** 2) for s in [(0, 1), (1, 0), (-1, 1), (1, 1)]]
    assert found == pytest.approx([2.343146, 4.423662, 2.385079, 8.578602], rel=0.02)


def test_the_power_law_holds_across_the_whole_field():
    ends = [simulate.power_law((65,), alpha=1.6, order=1, seed=s).values for s in range(600)]
    assert np.mean(np.diff(np.array(ends)[:, ::64]) ** 2) == pytest.approx(64**1.6, rel=0.18)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_covariance(nu):
    field = simulate.matern(768, nu=nu, range=5, variance=4, nugget=0.5).values
    assert field.var() == pytest.approx(4.5, rel=0.04)
    for lag in (1, 3, 8):
        z = 2 * np.sqrt(nu) * lag / 5
        semivariance = 0.5 + 4 * (1 - 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z))
        found = np.mean((field[lag:] - field[:-lag]) ** 2) / 2
        assert found == pytest.approx(semivariance, rel=0.04)


@pytest.mark.parametrize(("nu", "extent"), [(0.5, 3000.0), (1.5, 400.0)])
def test_a_matern_may_reach_far_beyond_the_field(nu, extent):
    def semivariance(lag):
        z = 2 * np.sqrt(nu) * lag / extent
        return 1 - np.exp(-z) * (1 + z * (nu > 1))

    paths = np.array([simulate.matern((200,), nu=nu, range=extent, seed=s) for s in range(500)])
    assert paths.var() == pytest.approx(1, rel=0.2)
    for lag in (1, 20, 199):
        found = np.mean((paths[:, lag:] - paths[:, :-lag]) ** 2) / 2
        assert found == pytest.approx(semivariance(lag), rel=0.2)
    field = simulate.matern(256, nu=nu, range=extent)
    expected = 8 * semivariance(1) - 2 * semivariance(2)
    assert np.mean(second_differences(field, 1, 0) ** 2) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize(("ndim", "prefactor"), [(1, 0.426156), (2, 0.42)])
def test_multifractional_covariance(ndim, prefactor):
    places = np.outer([0.25, 1.0], np.eye(ndim)[0])
    matrix = fractal.covariance(places, np.array([0.3, 0.7]))
    assert np.diag(matrix) == pytest.approx([0.25**0.6, 1])
    assert matrix[0, 1] == pytest.approx(prefactor * (0.25 + 1 - 0.75), abs=1e-6)


def test_mbm_with_a_constant_exponent_is_brownian():
    assert np.diff(simulate.mbm((2000,), hurst=0.5)).var() == pytest.approx(1 / 2000, rel=0.1)


def test_planted_field_is_lazy_and_the_same_under_any_chunks(no_compute):
    with no_compute():
        huge = simulate.planted(1_000_000, seed=4, chunk=4096)
    small = simulate.planted(300, seed=4, chunk=110)
    np.testing.assert_allclose(huge[:300, :300], small, atol=2e-4)
    assert small.data.name == simulate.planted(300, seed=4, chunk=110).data.name


@pytest.mark.parametrize("alpha", [0.5, 1.3, 2.7])
def test_planted_alpha_is_the_measured_one(alpha):
    field = simulate.planted(640, alpha=alpha).values
    near, far = (np.mean(second_differences(field, 0, m) ** 2) for m in (1, 2))
    assert np.log2(far / near) == pytest.approx(alpha, abs=0.025)
    assert near == pytest.approx(1, rel=0.04)


@pytest.mark.parametrize("kind", ["power-law", "matern", "mbm", "deformation", "planted"])
def test_the_seed_decides_the_field(kind):
    a, b, c = (localcov.simulate(kind, shape=24, seed=seed).values for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.allclose(a, c)


@pytest.mark.parametrize(
    ("kind", "options", "word"),
    [
        ("waves", {}, "matern"),
        ("matern", {"alpha": 1}, "takes"),
        ("power_law", {"alpha": 7}, "alpha"),
        ("power_law", {"shape": 100_000}, "planted"),
        ("mbm", {"hurst": 1.2}, "between 0 and 1"),
        ("planted", {"alpha": (1, 2, 3)}, "low and a high"),
    ],
)
def test_senseless_options_are_named(kind, options, word):
    with pytest.raises(LocalcovError, match=word):
        localcov.simulate(kind, **options)
