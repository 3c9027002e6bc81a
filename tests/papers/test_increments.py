"""The order table and the two examples of Brown's thesis."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import convolve2d

import localcov
from localcov import simulate
from localcov.numerics import powerlaw
from localcov.simulate import fractal

#: Figure 4.2: the sum of squared correlations of increments, by order, at alpha 0.25, 0.75, ...
ORDER_TABLE = {
    1: [1.35, 1.67],
    2: [1.84, 1.67, 1.59, 1.67, 2.15, 4.65],
    3: [2.22, 2.08, 1.96, 1.90, 1.89, 1.98, 2.21, 2.69, 3.86, 8.90],
    4: [2.55, 2.43, 2.32, 2.25, 2.20, 2.20, 2.24, 2.34, 2.52, 2.82],
    5: [2.85, 2.74, 2.64, 2.58, 2.53, 2.50, 2.50, 2.53, 2.60, 2.71],
}


def squared_correlations(alpha, order, radius):
    rows, columns = np.ogrid[-radius : radius + 1, -radius - order : radius + order + 1]
    signs = powerlaw.coefficients(order)
    covariance = powerlaw.covariance(np.hypot(rows, columns), alpha, order)
    return (convolve2d(covariance, [np.convolve(signs, signs[::-1])], "valid") ** 2).sum()


@pytest.mark.parametrize("order", ORDER_TABLE)
def test_order_table(order):
    """The thesis cuts its figures to two decimals, and its sums at a radius that it does not give.

    That radius matters only at the end of a row, where the sum barely converges.
    """
    for index, printed in enumerate(ORDER_TABLE[order]):
        alpha = 0.25 + index / 2
        if alpha < 2 * order - 2:
            assert squared_correlations(alpha, order, 20) == pytest.approx(
                printed + 0.005, abs=0.02
            )
        else:
            near, far = (squared_correlations(alpha, order, radius) for radius in (8, 400))
            assert near - 0.01 < printed < far


@pytest.mark.parametrize("order", [2, 3])
def test_the_order_table_is_the_estimators_variance(order):
    field = simulate.power_law(640, alpha=0.75, order=order)
    result = localcov.estimate(field, method="classic", order=order, stride=8)
    variance = (result.roughness[3:-3, 3:-3].values ** 2).var()
    assert variance == pytest.approx(2 * ORDER_TABLE[order][1] / 708.339, rel=0.15)


@pytest.fixture(scope="module")
def deformed():
    return xr.concat([simulate.deformation(256, seed=seed) for seed in range(2)], "draw")


@pytest.mark.parametrize("method", ["classic", "pooled"])
def test_deformation_example(method, deformed):
    """Example 5.1: nu 0.4 under a stretch of ratio 5.05 at 17.25° from east, times D."""
    size, stack = 256, deformed
    x, y = stack.x, stack.y
    mean = 10 + np.cos(2 * np.pi * x) + np.sin(np.pi * y)
    result = localcov.estimate(stack + mean, 48, method=method, stride=16).compute()
    assert result.alpha.median() == pytest.approx(0.8, abs=0.04)
    assert result.anisotropy_ratio.median() == pytest.approx(5.05206, rel=0.1)
    assert result.anisotropy_angle.median() == pytest.approx(90 - 17.254, abs=2)
    if method == "classic":  # With alpha known, as in the thesis, K(1, 0) is -0.964 D².
        x, y = result.x, result.y
        found = (result.roughness**2).mean("draw") * size**0.8 / (8 - 2**1.8)
        share = found / (0.963993 * (0.5 + x + 0.8 * y - x * y) ** 2)
        assert share.median() == pytest.approx(1, abs=0.03)
        assert share[3:-3, 3:-3].std() < 0.04


def test_multifractional_example():
    """H from 0.1 to 0.9 on 5,000 points, with order 4 and the bandwidth 0.7 n^(-1/5).

    The published estimator smooths a variance that changes exponentially, so it is biased low.
    """
    n = 5000
    t = np.arange(1, n + 1) / n
    hurst = 0.5 - 0.4 * np.cos(np.pi * t)
    factor = np.linalg.cholesky(fractal.covariance(t[:, None], hurst))
    paths = xr.DataArray(
        factor @ np.random.default_rng(0).standard_normal((n, 40)), {"t": t}, ("t", "draw")
    )
    wanted = {"t": slice(0.2, 0.8)}
    truth = xr.DataArray(hurst, {"t": t})

    def errors(bandwidth):
        result = localcov.estimate(paths, bandwidth, method="classic", order=4, dims="t", stride=50)
        return (result.alpha.compute() / 2 - truth).sel(wanted)

    published, narrow = errors(round(0.7 * n**0.8)), errors(200)
    assert -0.1 < published.mean("draw").min() < -0.05
    assert abs(published.mean("draw")).max() < 0.1
    assert abs(narrow.mean()) < 0.02
    assert published.std("draw").mean() < narrow.std("draw").mean()
