"""The published estimator against weighted least squares, solved place by place."""

from math import comb

import numpy as np
import pytest
import xarray as xr

import localcov
from localcov import simulate


def squared_increment(values, place, step, order):
    """The squares of the one or two increments centred on a place; NaN where there is none."""
    span = order * np.array(step)
    squares = []
    for start in np.trunc(-span / 2), -span - np.trunc(-span / 2):
        points = [np.add(place, start).astype(int) + i * np.array(step) for i in range(order + 1)]
        inside = all((p >= 0).all() and (p < values.shape).all() for p in points)
        terms = ((-1) ** i * comb(order, i) * values[tuple(p)] for i, p in enumerate(points))
        squares.append(sum(terms) ** 2 if inside else np.nan)
    return squares


def reference_beta(values, place, step, order, bandwidth):
    design, squares, weights = [], [], []
    for index in np.ndindex(*[2 * bandwidth - 1] * values.ndim):
        offset = np.array(index) - bandwidth + 1
        for square in squared_increment(values, place + offset, step, order):
            if np.isfinite(square):
                design.append([1, *offset])
                squares.append(square)
                weights.append(np.prod(1 - (offset / bandwidth) ** 2))
    root = np.sqrt(weights)
    return np.linalg.lstsq(np.array(design) * root[:, None], squares * root, rcond=None)[0]


@pytest.mark.parametrize(
    ("shape", "bandwidth", "order", "lag", "direction"),
    [
        ((300,), 30, 1, 1, (1,)),
        ((300,), 30, 4, 2, (1,)),
        ((30, 34), 8, 2, 1, (0, 1)),
        ((30, 34), 8, 3, 1, (1, -1)),
        ((12, 13, 14), 5, 2, 1, (1, 0, 0)),
    ],
)
def test_agrees_with_weighted_least_squares(shape, bandwidth, order, lag, direction):
    rng = np.random.default_rng(0)
    values = simulate.power_law(shape, alpha=0.8).values
    values[rng.random(shape) < 0.04] = np.nan
    raster = xr.DataArray(values, dims=list("abc")[: len(shape)])
    options = {"order": order, "lag": lag, "direction": direction, "dims": raster.dims}
    result = localcov.estimate(
        raster, bandwidth, method="classic", details=True, chunk=20, **options
    ).compute()
    known = np.argwhere(np.isfinite(result.alpha.values))
    assert len(known) > 0.8 * values.size
    step = lag * np.array(direction)
    for place in known[[0, -1, *rng.choice(len(known), 3)]]:
        near, far = (reference_beta(values, place, m * step, order, bandwidth) for m in (1, 2))
        found = result.isel(dict(zip(raster.dims, place, strict=True)))
        alpha = np.log2(far[0] / near[0])
        factor = 2 * sum((-1) ** m * comb(2 * order, order + m) * m**alpha for m in range(1, 7))
        assert found.beta.values == pytest.approx(near, rel=1e-8, abs=1e-11)
        assert found.alpha == pytest.approx(alpha, abs=1e-8)
        assert found.roughness == pytest.approx(np.sqrt(near[0]), rel=1e-8)
        assert found.scale == pytest.approx(
            near[0] / np.linalg.norm(step) ** alpha / abs(factor), rel=1e-6
        )


def test_psi_and_covariance_follow_the_planted_ellipse():
    field = simulate.power_law(384, alpha=1.5, ratio=3, angle=60, roughness=1.705107)
    result = localcov.estimate(field, 48, method="classic", details=True, stride=16).compute()
    # The increment variances of this field at scale 1, and the squared lengths of their steps.
    variances, lengths = np.array([2.343146, 4.423662, 2.385079, 8.578602]), np.array([1, 1, 2, 2])
    psi = variances / variances[0] / lengths**0.75
    assert result.psi.median(["y", "x"]).values == pytest.approx(psi, rel=0.04)
    covariance = psi * variances[0] / (2**2.5 - 8)
    assert result.covariance.median(["y", "x"]).values == pytest.approx(covariance, rel=0.08)
    assert result.anisotropy_ratio.median() == pytest.approx(3, rel=0.05)
    assert result.anisotropy_angle.median() == pytest.approx(60, abs=2)


@pytest.mark.parametrize(
    ("shape", "bandwidth"), [((200_000,), 200), ((512, 512), 16), ((64, 64, 64), 6)]
)
def test_alpha_and_its_error_are_right_in_any_dimension(shape, bandwidth):
    field = simulate.power_law(shape, alpha=1.0, seed=2)
    result = localcov.estimate(field, bandwidth, method="classic", dims=field.dims, stride=4)
    result = result.compute()
    assert result.alpha.mean() == pytest.approx(1, abs=0.025)
    assert 0.92 < (abs(result.alpha - 1) < 1.96 * result.alpha_se).mean() < 0.98


def test_each_row_can_be_a_series_of_its_own():
    rows = [simulate.power_law((5000,), alpha=alpha).values for alpha in (0.5, 1.5)]
    raster = xr.DataArray(rows, dims=("track", "time"))
    result = localcov.estimate(raster, 300, method="classic", dims="time")
    assert result.alpha.median("time").values == pytest.approx([0.5, 1.5], abs=0.08)
