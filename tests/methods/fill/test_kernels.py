"""The kernels of gap filling against slow, plain references."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from localcov.methods.fill.guides import Guides
from localcov.methods.fill.kernels import blending, krige, neighbours, octaves
from localcov.methods.fill.kernels.octaves import CELL, cell_increments


def some_model(seed):
    parameters = octaves.power_law(1.7) + np.random.default_rng(seed).normal(
        0, 0.4, octaves.PARAMETERS
    )
    model = np.zeros(octaves.MODEL_SIZE)
    octaves.unpack(parameters, model)
    return parameters, model


def known_of(values):
    gap_distance = neighbours.distance_to(np.isnan(values), neighbours.MAX_GAP_DISTANCE)
    elected = neighbours.rank_pixels(
        np.isfinite(values[: len(values) // 32 * 32, : len(values) // 32 * 32]), gap_distance
    )
    return neighbours.KnownPixels(values, gap_distance, *elected, 150, *Guides.none()[:4])


def plain_variogram(parameters, dy, dx):
    """The formula at the top of `localcov.methods.fill.kernels.octaves`."""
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
    octaves.variogram(model, ys + 3, xs - 2, 3.0, -2.0, found)
    np.testing.assert_allclose(found, plain_variogram(parameters, ys, xs), rtol=1e-9)


@pytest.mark.parametrize("side", [12, 300], ids=["tabulated", "direct"])
@pytest.mark.parametrize("main", [40, 72])
def test_kriging_solves_the_lagrange_system(side, main):
    parameters, model = some_model(side)
    random, count, wanted = np.random.default_rng(0), 70, 30
    ys, xs = np.divmod(random.choice(side**2, count + wanted, replace=False), side)
    values = random.normal(size=(side, side))
    gamma = plain_variogram(parameters, ys[:, None] - ys, xs[:, None] - xs)
    system = np.pad(gamma[:count, :count], (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.vstack([gamma[:count, count:], np.ones(wanted)])
    weights = np.linalg.solve(system, right)

    size, first, widest = count - 1, krige.first_target(count - 1), krige.MAX_COLUMNS
    points, kriged, own = np.zeros((4, widest)), np.zeros((3, widest)), np.zeros(widest)
    end = first + wanted
    points[:2, first:end] = ys[count:], xs[count:]
    level = krige.load_points(
        known_of(values), np.zeros(0), np.array([ys, xs], float), size, points
    )
    a = krige.factorise(model, points, size, main, end, np.zeros(100 * widest), own)
    krige.predict(a, own, size, main, end, False, kriged)
    expected = values[ys[:count], xs[:count]] @ weights[:-1]
    np.testing.assert_allclose(level + kriged[0, first:end], expected, atol=1e-6)
    kept = [*range(min(main, size)), size, count]  # The main neighbours, the anchor and the mean.
    weights = np.linalg.solve(system[np.ix_(kept, kept)], right[kept])
    np.testing.assert_allclose(kriged[1, first:end], (weights * right[kept]).sum(axis=0), rtol=1e-6)


def test_the_fit_has_the_derivatives_of_the_formula():
    (parameters, model), lags = some_model(0), np.random.default_rng(0).normal(0, 9, (2, 32))
    found = np.zeros((octaves.PARAMETERS, 32))
    octaves.derivatives(parameters, lags, model, found)
    gamma = plain_variogram(parameters, *lags)
    moved = [plain_variogram(parameters + 1e-6 * step, *lags) for step in np.eye(len(found))]
    np.testing.assert_allclose(found / gamma, (moved / gamma - 1) * 1e6, atol=1e-3)


def test_deep_parts_are_filtered_as_by_scipy():
    surface = np.random.default_rng(0).normal(size=(150, 171))
    clearance = np.pad(np.linspace(0, 110, 86 * 107, dtype="f4").reshape(86, 107), 32)
    expected = surface.copy()
    for radius in blending.FILTER_RADII:
        window = np.hanning(2 * radius + 3)[1:-1] / (radius + 1)
        smooth = ndimage.correlate1d(ndimage.correlate1d(surface, window, 0), window, 1)
        x = np.clip(clearance.astype(float) / (blending.CLEARANCE * radius) - 1, 0, 1)
        expected += (smooth - expected) * x * x * (3 - 2 * x)
    np.testing.assert_allclose(blending.smooth_deep(surface, clearance), expected, atol=1e-12)


def test_increments_are_those_of_numpy():
    random = np.random.default_rng(0)
    values = np.where(random.random((24, 32)) < 0.2, np.nan, random.normal(size=(24, 32)))
    stencils = np.concatenate([octaves.stencils(2, (1, 3)), octaves.stencils(1, (1, 4, 40))])
    cells = np.zeros((24 // CELL, 32 // CELL, 2 * len(stencils)))
    cell_increments(wide := np.pad(values, 48, constant_values=np.nan), stencils, 48, cells)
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
    count, _ = neighbours.gather(known, np.array([50, 80, 50, 80, 12]), 200, found)
    ys, xs = found[:2, :count].astype(int)
    assert 180 <= count <= 200
    assert len(set(zip(ys, xs, strict=True))) == count
    assert not gap[ys, xs].any()
    assert np.histogram(np.arctan2(ys - 80, xs - 80), 8, (-np.pi, np.pi))[0].all()
