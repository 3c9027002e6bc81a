"""The kernels of the variance function, against plain formulas."""

import numpy as np
import pytest
from scipy import integrate

from localcov.methods.variance.kernels import noise as series_noise
from localcov.methods.variance.kernels.variance import NONE_OUT, smooth
from tests.papers.kim_zhu import noise


def smoothed(centres, values, half, targets, bandwidth, left_out=NONE_OUT):
    out = np.empty((2, len(targets)))
    cells = np.array([centres, np.ones(len(centres)), values])
    smooth(cells, half, np.asarray(targets, float), bandwidth, left_out, out)
    return out[0]


def gasser_muller(edges, at, bandwidth):
    """The integrals over the cells of the boundary-corrected kernel."""
    u = np.clip((edges - at) / bandwidth, -1, 1)
    m0, m1, m2 = (
        integrate.quad(lambda v, k=k: v**k * (1 - v * v), u[0], u[-1])[0] for k in (0, 1, 2)
    )
    kernel = np.polynomial.Polynomial([1, 0, -1]) * np.polynomial.Polynomial([m2, -m1])
    return np.diff(kernel.integ()(u)) / (m0 * m2 - m1 * m1)


def test_the_weights_of_five_points():
    centres = (np.arange(4) + 0.5) / 4
    weights = [smoothed(centres, 10 + one, 0.125, [0, 0.5], 0.5) - 10 for one in np.eye(4)]
    expected = np.array([[389, -85, 0, 0], [5, 11, 11, 5]]) / [[304], [32]]
    np.testing.assert_allclose(np.transpose(weights), expected, atol=1e-12)


@pytest.mark.parametrize("bandwidth", [0.021, 0.13, 0.6, 3.0])
def test_even_cells_get_gasser_muller_weights(bandwidth):
    edges, values = np.linspace(0, 1, 151), np.random.default_rng(0).uniform(2, 3, 150)
    expected = [gasser_muller(edges, at, bandwidth) @ values for at in edges]
    found = smoothed((edges[1:] + edges[:-1]) / 2, values, 1 / 300, edges, bandwidth)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_cross_validation_fits_a_line_without_three_cells():
    random = np.random.default_rng(1)
    centres, values = np.sort(random.uniform(size=200)), random.uniform(2, 3, 200)
    found = smoothed(centres, values, 0.0, centres, 0.2, 1)
    for i in range(5, 195, 9):
        weights = np.maximum(1 - ((centres - centres[i]) / 0.2) ** 2, 0)
        weights[i - 1 : i + 2] = 0
        line = np.polyfit(centres - centres[i], values, 1, w=np.sqrt(weights))
        assert found[i] == pytest.approx(line[1], rel=1e-9)


def test_negative_weights_at_an_end_give_no_negative_variance():
    centres = (np.arange(100) + 0.5) / 100
    values = 1.0 * (centres > 0.15)
    assert gasser_muller(np.linspace(0, 1, 101), 0, 0.2) @ values < 0
    assert smoothed(centres, values, 0.005, [0], 0.2)[0] > 0


@pytest.mark.parametrize(("even", "tolerance"), [(True, 1e-8), (False, 0.3)])
def test_the_likelihood_is_that_of_the_dense_covariance(even, tolerance):
    """Uneven gaps are rounded to their class, which costs a small part of one unit."""
    random = np.random.default_rng(2)
    s = np.linspace(0, 1, 120) if even else np.sort(random.uniform(size=120))
    values = noise(s, 0.05, 1, random)[0]
    sums = series_noise.step_sums(np.array([s, np.diff(s, prepend=0), values, values, s * 0 + 1]))
    for theta in 0.003, 0.05, 1.0:
        matrix = np.exp(-np.abs(s[:, None] - s) / theta)
        scale = values @ np.linalg.solve(matrix, values) / len(s)
        expected = len(s) * np.log(scale) + np.linalg.slogdet(matrix)[1]
        assert series_noise.deviance(sums, theta) == pytest.approx(expected, abs=tolerance)


def test_kalmans_likelihood_is_that_of_the_dense_covariance_with_a_nugget():
    random = np.random.default_rng(3)
    s, values = np.sort(random.uniform(size=80)), random.normal(size=80)
    matrix = 0.7 * np.exp(-np.abs(s[:, None] - s) / 0.05) + 0.3 * np.eye(80)
    scale = values @ np.linalg.solve(matrix, values) / 80
    found = series_noise.noisy_deviance(np.array([s, s, values, values, s * 0 + 1]), 0.05, 0.3)
    assert found == pytest.approx(80 * np.log(scale) + np.linalg.slogdet(matrix)[1])
