"""The kernels of gap filling against slow, plain references."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from localcov.methods.fill import octaves
from localcov.methods.fill.guides import Guides
from localcov.methods.fill.kernels import krige, neighbours
from localcov.methods.fill.kernels import model as fill_model
from localcov.methods.fill.kernels.increments import CELL, cell_increments


def some_model(seed):
    parameters = octaves.power_law(1.7) + np.random.default_rng(seed).normal(
        0, 0.4, octaves.PARAMETERS
    )
    model = np.zeros(fill_model.MODEL_SIZE)
    fill_model.unpack(parameters, model)
    return parameters, model


def known_of(values):
    gap_distance = neighbours.distance_to(np.isnan(values), neighbours.MAX_GAP_DISTANCE)
    elected = neighbours.rank_pixels(
        np.isfinite(values[: len(values) // 32 * 32, : len(values) // 32 * 32]), gap_distance
    )
    return neighbours.KnownPixels(values, gap_distance, *elected, 150, *Guides.none()[:4])


def plain_variogram(parameters, dy, dx):
    """The formula at the top of `localcov.methods.fill.octaves`."""
    nugget, *sills, slope = np.exp(parameters[: octaves.ELLIPSES])
    gamma = nugget * ((dy != 0) | (dx != 0)) + slope * (dy**2 + dx**2)
    for octave, (sill, reach) in enumerate(zip(sills, octaves.RANGES, strict=True)):
        u, v = parameters[octaves.ELLIPSES :].reshape(-1, 2)[octave // 3]
        limited = 2.5 * np.tanh(np.hypot(u, v) / 2.5) / np.hypot(u, v)
        a = linalg.expm(limited * np.array([[u, -v], [-v, -u]]))
        squares = a[0, 0] * dy**2 + 2 * a[0, 1] * dy * dx + a[1, 1] * dx**2
        gamma = gamma - sill * np.expm1(-squares / reach**2)
    return gamma


@pytest.mark.parametrize("seed", range(3))
def test_variogram_follows_its_formula(seed):
    parameters, model = some_model(seed)
    ys, xs = np.round(np.random.default_rng(seed).normal(size=(2, 64)) * np.geomspace(0.1, 500, 64))
    found = np.empty(64)
    fill_model.variogram(model, ys + 3, xs - 2, 3.0, -2.0, found)
    np.testing.assert_allclose(found, plain_variogram(parameters, ys, xs), rtol=1e-9)


@pytest.mark.parametrize("side", [12, 300], ids=["tabulated", "direct"])
def test_kriging_solves_the_lagrange_system(side):
    parameters, model = some_model(side)
    random, count, wanted = np.random.default_rng(0), 70, 30
    ys, xs = np.divmod(random.choice(side**2, count + wanted, replace=False), side)
    values = random.normal(size=(side, side))
    gamma = plain_variogram(parameters, ys[:, None] - ys, xs[:, None] - xs)
    system = np.pad(gamma[:count, :count], (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.vstack([gamma[:count, count:], np.ones(wanted)])
    weights = np.linalg.solve(system, right)

    size, end, widest = count - 1, count - 1 + wanted, krige.MAX_COLUMNS
    points, (own, mean, variance) = np.zeros((4, widest)), np.zeros((3, widest))
    points[:2, size:end] = ys[count:], xs[count:]
    level = krige.load_points(
        known_of(values), np.zeros(0), np.array([ys, xs], float), size, end, points
    )
    a = krige.factorise(model, points, size, end, np.zeros(100 * widest), own)
    krige.predict(a, own, size, end, mean, variance)
    expected = values[ys[:count], xs[:count]] @ weights[:-1]
    np.testing.assert_allclose(level + mean[:wanted], expected, atol=1e-6)
    np.testing.assert_allclose(variance[:wanted], (weights * right).sum(axis=0), rtol=1e-6)


def test_increments_are_those_of_numpy():
    random = np.random.default_rng(0)
    values = np.where(random.random((24, 32)) < 0.2, np.nan, random.normal(size=(24, 32)))
    stencils = np.concatenate([octaves.stencils(2, (1, 3)), octaves.stencils(1, (1, 4, 40))])
    cells, wide = cell_increments(values, stencils, 0), np.pad(values, 48, constant_values=np.nan)
    assert cells.shape[:2] == (24 // CELL, 32 // CELL)
    for k, (order, dy, dx) in enumerate(stencils):
        steps = wide
        for _ in range(order):
            steps = np.roll(steps, (dy, dx), (0, 1)) - steps
        assert cells[..., k].sum() == pytest.approx(np.nansum(steps**2))
        assert cells[..., len(stencils) + k].sum() == np.isfinite(steps).sum()


@pytest.mark.parametrize("share", [0.002, 0.1, 0.9])
def test_distances_are_those_of_scipy(share):
    marked = np.random.default_rng(0).random((60, 90)) < share
    expected = np.minimum(ndimage.distance_transform_edt(~marked), 15)
    np.testing.assert_allclose(neighbours.distance_to(marked, 15), expected, rtol=1e-6)


def test_a_patch_in_a_wide_gap_sees_the_whole_rim():
    rows, columns = np.indices((160, 160))
    gap = np.hypot(rows - 80, columns - 80) < 50
    known = known_of(np.where(gap, np.nan, 0.0))
    found = np.zeros((4, neighbours.CANDIDATES))
    count = neighbours.gather(known, np.array([50, 80, 50, 80, 12]), 200, found)
    ys, xs = found[:2, :count].astype(int)
    assert 180 <= count <= 200
    assert len(set(zip(ys, xs, strict=True))) == count
    assert not gap[ys, xs].any()
    assert np.histogram(np.arctan2(ys - 80, xs - 80), 8, (-np.pi, np.pi))[0].all()
