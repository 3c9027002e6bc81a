"""`localcov.fill`: accuracy against hidden truth, its invariances, and its options."""

import numpy as np
import pytest
import xarray as xr
from rasterio.fill import fillnodata
from scipy import ndimage, stats

import localcov
from localcov import LocalcovError, simulate
from localcov.methods.fill.validate import scores
from tests.methods.fill import gaps

TOO_FAR, NOT_ASKED, TOO_FEW = 1, 2, 4
ROWS, COLUMNS = np.indices((192, 192))
CUTS = gaps.stripes(ROWS.shape) | gaps.discs(ROWS.shape)


def field(size=192, alpha=1.6, seed=0, **options):
    return simulate.power_law(size, alpha=alpha, seed=seed, **options).values.astype(float)


def filled(truth, hidden, **options):
    return localcov.fill(np.where(hidden, np.nan, truth), **options).compute()


def scored(truth, hidden, **options):
    result, hidden = filled(truth, hidden, **options), hidden & np.isfinite(truth)
    return scores((result.prediction.values - truth)[hidden], result.sd.values[hidden])


def gdal_rmse(truth, hidden):
    known = np.isfinite(truth) & ~hidden
    error = fillnodata(np.where(known, truth, 0), known.astype(np.uint8)) - truth
    return np.sqrt(np.nanmean(error[hidden] ** 2))


@pytest.mark.parametrize("shape", [gaps.stripes, gaps.discs])
@pytest.mark.parametrize(("scenes", "share"), [(gaps.DEMS, 0.62), (gaps.IMAGES, 0.92)])
def test_real_scenes_beat_gdal_with_honest_error_bars(data, scenes, share, shape):
    shares = []
    for scene in scenes.values():
        truth = gaps.read(data, *scene)
        found = scored(truth, shape(truth.shape))
        shares.append(found["rmse"] / gdal_rmse(truth, shape(truth.shape)))
        assert 0.92 <= found["coverage"] <= 0.975, scene
    assert max(shares) < 1
    assert np.mean(shares) < share


def test_temperatures_under_moved_clouds(data):
    truth = gaps.read(data, "heaton/satellite_train.tif")
    found = scored(truth, np.isnan(truth)[::-1])
    assert found["rmse"] < 0.9 * gdal_rmse(truth, np.isnan(truth)[::-1])
    assert 0.92 <= found["coverage"] <= 0.975


@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.7])
def test_error_is_near_that_of_kriging_with_the_true_model(alpha):
    """The reference solves one system per hole, with all pixels within 7 of it."""
    truth = field(384, alpha, ratio=3, angle=90)
    hole = gaps.disc((24, 24), 12, 12, 4)
    ring = gaps.disc((24, 24), 12, 12, 11) & ~hole
    points = np.vstack([np.argwhere(ring), np.argwhere(hole)]) * [3, 1]
    gamma, count = np.linalg.norm(points[:, None] - points, axis=2) ** alpha, ring.sum()
    system = np.pad(gamma[:count, :count], (0, 1), constant_values=1)
    system[-1, -1] = 0
    weights = np.linalg.solve(system, np.vstack([gamma[:count, count:], np.ones(hole.sum())]))
    tiles = truth.reshape(16, 24, 16, 24).swapaxes(1, 2)
    best = np.sqrt(np.mean((tiles[..., ring] @ weights[:-1] - tiles[..., hole]) ** 2))
    found = scored(truth, np.tile(hole, (16, 16)))
    assert 0.98 * best < found["rmse"] < 1.04 * best
    assert 0.93 < found["coverage"] < 0.97


def test_error_bars_follow_the_local_roughness_and_noise():
    noise = np.random.default_rng(0).normal(size=ROWS.shape)
    truth = field(alpha=2.6) + np.where(COLUMNS > 96, 20 * noise, 0)
    result = filled(truth, CUTS)
    covered = np.abs(result.prediction.values - truth) < 1.96 * result.sd.values
    for side in COLUMNS < 70, COLUMNS > 120:
        assert 0.91 < covered[CUTS & side].mean() < 0.99
    assert np.median(result.sd.values[CUTS & (COLUMNS > 120)]) == pytest.approx(20, rel=0.1)
    assert np.median(result.sd.values[CUTS & (COLUMNS < 70)]) < 3


@pytest.mark.parametrize(("share", "least"), [(0.05, 0.93), (0.6, 0.93), (0.97, 0.88)])
def test_peppered_gaps(share, least):
    """With next to no adjacent pixels the model is a guess, and the error bars are less sure."""
    truth, hidden = field(), np.random.default_rng(0).random(ROWS.shape) < share
    found = scored(truth, hidden)
    assert found["rmse"] < gdal_rmse(truth, hidden)
    assert least < found["coverage"] < 0.975


def test_a_gap_200_across_is_closed_without_steps():
    truth, hole = field(320, 2.4), gaps.disc((320, 320), 160, 160, 100)
    result = filled(truth, hole)
    assert not result.flags.any()
    inside = gaps.disc(hole.shape, 160, 160, 76)
    bends = np.abs(ndimage.laplace(result.prediction.values))
    assert bends[inside].max() < 0.5 * np.abs(ndimage.laplace(truth)).mean()
    assert result.sd[160, 160] > result.sd[160, 90] > result.sd[160, 62] > 0


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_known_pixels_come_back_unchanged(kind):
    truth = (1000 + field()).astype(kind)
    result = filled(truth, CUTS, draws=1)
    assert result.prediction.dtype == kind
    np.testing.assert_array_equal(result.prediction.values[~CUTS], truth[~CUTS])
    np.testing.assert_array_equal(result.draws.values[0, ~CUTS], truth[~CUTS])
    np.testing.assert_array_equal(result.sd > 0, CUTS)
    assert not result.flags.any()


@pytest.mark.parametrize(("max_distance", "chunk"), [(3, 171), (60, 223)])
def test_chunks_do_not_show(max_distance, chunk):
    truth = field(600)[:420]
    hidden = gaps.discs(truth.shape) | gaps.disc(truth.shape, 230, 430, 70)
    hidden[300:, :200] |= np.random.default_rng(0).random((120, 200)) < 0.98
    options = {"max_distance": max_distance, "draws": 1}
    whole, parts = filled(truth, hidden, **options), filled(truth, hidden, chunk=chunk, **options)
    xr.testing.assert_allclose(whole, parts, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (-3e12, 0), (1, 1e7)])
def test_the_unit_does_not_matter(scale, offset):
    plain, moved = filled(field(), CUTS), filled(scale * field() + offset, CUTS)
    np.testing.assert_allclose((moved.prediction - offset) / scale, plain.prediction, atol=1e-4)
    np.testing.assert_allclose(moved.sd / abs(scale), plain.sd, rtol=1e-4)


def test_planes_and_lakes_are_continued():
    plane = 1000.0 + 3 * COLUMNS - 2 * ROWS
    hidden = CUTS | gaps.disc(ROWS.shape, 90, 90, 50) | (COLUMNS > 180)
    np.testing.assert_allclose(filled(plane, hidden).prediction, plane, atol=1e-3)
    land = np.where(gaps.disc(ROWS.shape, 90, 90, 45), 312.7, 320 + np.abs(field()))
    result = filled(land, gaps.disc(ROWS.shape, 90, 90, 12), draws=1)
    np.testing.assert_array_equal(result.prediction, land)
    np.testing.assert_array_equal(result.draws[0], land)


def test_max_distance_leaves_the_rest_flagged():
    hole = gaps.disc(ROWS.shape, 90, 90, 30)
    result, far = filled(field(), hole, max_distance=9), ndimage.distance_transform_edt(hole) > 9
    np.testing.assert_array_equal(result.flags, TOO_FAR * far)
    np.testing.assert_array_equal(result.prediction.isnull(), far)
    np.testing.assert_array_equal(result.sd.isnull(), far)


def test_next_to_no_data():
    assert (localcov.fill(np.full((9, 9), np.nan)).flags == TOO_FAR).all()
    lone = filled(field(), (ROWS > 0) | (COLUMNS > 0), max_distance=400)
    assert lone.prediction.count() == 1
    assert (lone.flags == TOO_FEW).sum() == ROWS.size - 1
    row = localcov.fill(np.array([[1.0, 2, 3, np.nan, 5, 6, 7]])).prediction
    assert row[0, 3] == pytest.approx(4, abs=0.01)


@pytest.mark.parametrize("chunk", [None, 180])
def test_holes_only_leaves_what_is_open_to_the_edge(chunk):
    hidden = gaps.discs((420, 420))
    hidden[:, :15] = hidden[200:203, :400] = hidden[40:200, 397:400] = True  # A sea with a fjord.
    hidden[300:303, 50:390] = True
    holes = hidden & ndimage.binary_fill_holes(~hidden)
    result = filled(field(420), hidden, holes_only=True, max_distance=12, chunk=chunk)
    np.testing.assert_array_equal(result.prediction.isnull()[:, 20:], (hidden & ~holes)[:, 20:])
    assert result.flags[41, 398] == NOT_ASKED


def test_holes_only_follows_gaps_through_many_chunks():
    """Near the threshold of percolation, gaps wind through the whole raster."""
    hidden = np.kron(np.random.default_rng(1).random((100, 100)) < 0.58, np.ones((8, 8), bool))
    values = xr.DataArray(np.where(hidden, np.nan, 1.0), dims=("y", "x")).chunk(330)
    flags = localcov.fill(values, max_distance=1, holes_only=True).flags.values
    near = ndimage.distance_transform_edt(hidden) <= 1
    np.testing.assert_array_equal(flags == NOT_ASKED, near & ~ndimage.binary_fill_holes(~hidden))


def test_a_mask_names_what_to_fill():
    truth, cloud, other = field(), gaps.disc(ROWS.shape, 50, 50, 9), ROWS > 180
    result = filled(np.where(cloud, 999, truth), other, mask=cloud)
    expected = filled(truth, cloud | other).prediction.where(~other)
    np.testing.assert_allclose(result.prediction, expected, atol=1e-9)
    np.testing.assert_array_equal(result.flags, NOT_ASKED * other)


def test_a_mask_is_matched_by_its_coordinates():
    coords = {"y": 30.0 * np.arange(192), "x": 30.0 * np.arange(192)}
    raster, mask = xr.DataArray(field(), coords), xr.DataArray(CUTS, coords)
    np.testing.assert_array_equal(localcov.fill(raster, mask=mask[::-1]).sd > 0, CUTS)
    with pytest.raises(LocalcovError, match="another area"):
        localcov.fill(raster, mask=mask.assign_coords(x=mask.x + 30_000))
    with pytest.raises(LocalcovError, match="100 x 192"):
        localcov.fill(raster, mask=CUTS[:100])


def test_layers_are_filled_each_in_turn(no_compute):
    layers = [np.where(CUTS, np.nan, field()), np.where(CUTS.T, np.nan, 50 * field(seed=1))]
    stack = xr.DataArray(layers, {"time": [3, 4]}, ("time", "y", "x"), attrs={"units": "K"})
    with no_compute():
        result = localcov.fill(stack.transpose("y", "time", "x").chunk(), holes_only=True, draws=2)
    assert result.draws.dims == ("time", "draw", "y", "x")
    assert result.sd.units == "K"
    for time, layer in zip((3, 4), layers, strict=True):
        alone = localcov.fill(layer, holes_only=True)
        np.testing.assert_array_equal(result.prediction.sel(time=time), alone.prediction)


def test_a_global_grid_is_filled_across_the_date_line():
    lat, lon = np.arange(-44.5, 45), np.arange(0.5, 360)
    truth = np.sin(np.radians(12 * lon)) + np.cos(np.radians(9 * lat))[:, None]
    hidden = np.roll(gaps.disc(truth.shape, 45, 180, 8), 180, axis=1)
    raster = xr.DataArray(np.where(hidden, np.nan, truth), {"lat": lat, "lon": lon})
    np.testing.assert_allclose(localcov.fill(raster, holes_only=True).prediction, truth, atol=0.02)


def test_draws_have_the_spread_of_sd_and_the_texture_of_the_field():
    truth, hole = field(128, ratio=2.5, angle=90), gaps.disc((128, 128), 64, 64, 22)
    result = filled(truth, hole, draws=40, seed=3)
    z = (result.draws - result.prediction).values[:, hole] / result.sd.values[hole]
    assert abs(z.mean()) < 0.2
    assert z.std() == pytest.approx(1, abs=0.12)
    for axis in -2, -1:
        ours, true = (np.gradient(v, axis=axis) for v in (result.draws.values, truth))
        ours, true = (np.gradient(v, axis=axis) for v in (ours, true))
        assert ours[:, hole].std() == pytest.approx(true.std(), rel=0.15)
    np.testing.assert_allclose(filled(truth, hole, draws=2, seed=3).draws, result.draws[:2])
    assert (filled(truth, hole, draws=1, seed=4).draws[0] != result.draws[0]).values[hole].all()


def test_log_keeps_a_skewed_fill_positive():
    truth = np.exp(field(alpha=0.6))
    truth[0, 100] = -1
    result = filled(truth, CUTS & (ROWS > 0), log=True, draws=1)
    assert result.prediction[0, 100] == -1
    assert min(result.prediction[1:].min(), result.draws[:, 1:].min()) > 0
    assert np.mean(truth[1:][CUTS[1:]] / result.prediction.values[1:][CUTS[1:]]) == pytest.approx(
        1, abs=0.08
    )


@pytest.mark.parametrize("shape", [gaps.stripes, gaps.discs])
def test_validation_foretells_the_true_scores(shape):
    truth = field(320)
    hidden = shape(truth.shape)
    attrs = localcov.fill(np.where(hidden, np.nan, truth), validate=True).attrs
    for name, value in scored(truth, hidden).items():
        assert attrs[f"validation_{name}"] == pytest.approx(
            value, rel=0.03 if name == "coverage" else 0.12
        )


def test_validation_without_gaps_or_data():
    assert "round gaps" in localcov.fill(field(), validate=True).attrs["localcov_note"]
    with pytest.raises(LocalcovError, match="too few known pixels"):
        localcov.fill(np.full((30, 30), np.nan), validate=True)


def test_crps_is_its_integral():
    x = np.linspace(-30, 30, 600_001)
    integral = np.trapezoid((stats.norm.cdf(x, scale=2) - (x >= 1.3)) ** 2, x)
    assert scores(np.array([1.3]), np.array([2.0]))["crps"] == pytest.approx(integral, rel=1e-3)


@pytest.mark.parametrize("option", [{"max_distance": 0}, {"draws": -1}, {"seed": 1.5}])
def test_bad_options_are_named(option):
    with pytest.raises(LocalcovError, match=next(iter(option))):
        localcov.fill(field(), **option)
