"""Errors that hold under heavy tails, averaged pixels, and ground that breaks the law."""

import numpy as np
import pytest
import xarray as xr

import localcov
from localcov.ground.grid import Grid
from localcov.metadata import read_flags
from localcov.methods.estimate.views import local_variogram
from tests.methods.estimate.grounds import averaged, chequerboard, covered, heavy_tailed

FIELD = heavy_tailed(256, 1.2, 0)


def maps(values, **options):
    return localcov.estimate(values, **options).compute()


def has(result, meaning):
    mask = next(flag.mask for flag in read_flags(result["flags"].attrs) if flag.meaning == meaning)
    return result["flags"].values & mask > 0


def placed(values, dx, dy):
    y, x = (step * np.arange(size) for step, size in zip((dy, dx), values.shape, strict=True))
    return xr.DataArray(values, {"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})})


@pytest.mark.parametrize(("alpha", "tails"), [(0.6, 0.7), (1.4, 0.4), (2.4, 0.7)])
def test_alphas_error_holds_under_heavy_tails(alpha, tails):
    result = maps(heavy_tailed(1024, alpha, tails), stride=3)
    assert 0.92 < covered((result.alpha - alpha) / result.alpha_se) < 0.98


@pytest.mark.parametrize(
    ("path", "band"), [("dem/carrizo_lidar.tif", 1), ("optical/olinda_etm.tif", 4)]
)
def test_two_halves_of_a_real_scene_agree_within_their_errors(data, path, band):
    assert 0.91 < covered(chequerboard(localcov.open_raster(data / path, band=band).values)) < 0.99


@pytest.mark.parametrize("slant", [0, 0.4])
def test_a_window_ruled_by_one_scarp_says_so(slant):
    rows, columns = np.indices(FIELD.shape)
    beyond = columns - 102 - slant * rows
    plain, scarp = (maps(FIELD + height * (beyond > 0)).alpha_se.values for height in (0, 30))
    assert np.median((scarp / plain)[np.abs(beyond) < 4]) > 1.8
    assert np.array_equal(scarp[np.abs(beyond) > 40].round(4), plain[np.abs(beyond) > 40].round(4))


@pytest.mark.parametrize("tails", [0, 0.4])
@pytest.mark.parametrize("south_up_and_oblong", [False, True])
def test_the_further_errors_hold(tails, south_up_and_oblong):
    field = heavy_tailed(1024, 1.2, tails, ratio=2, angle=60)
    source = placed(field, 10, 20) if south_up_and_oblong else field
    result = maps(source, errors="all", stride=3)
    for name, planted in {"roughness": 1, "anisotropy_ratio": 2, "anisotropy_angle": 60}.items():
        truth = result[name].median() if south_up_and_oblong else planted
        assert 0.92 < covered((result[name] - truth) / result[f"{name}_se"]) < 0.98, name


def test_all_errors_come_after_the_same_maps_and_share_their_gaps():
    values = np.where(np.add(*np.indices(FIELD.shape)) % 97 < 9, np.nan, FIELD)
    plain, full = maps(values), maps(values, errors="all", chunk=100)
    more = ["roughness_se", "anisotropy_ratio_se", "anisotropy_angle_se", "misfit"]
    assert list(full) == [*plain, *more]
    xr.testing.assert_allclose(
        full.drop_vars([*more, "scale"]), plain.drop_vars("scale"), atol=1e-3
    )
    assert all(np.array_equal(np.isnan(full[name]), np.isnan(values)) for name in more)


def test_misfit_is_a_chi_square_until_the_law_fails():
    rows, columns = np.indices(FIELD.shape)
    lattice_of_ridges = FIELD + np.sin(2 * rows) + np.sin(2 * columns)
    assert maps(FIELD, errors="all").misfit.mean() == pytest.approx(4, abs=0.7)
    assert maps(lattice_of_ridges, errors="all").misfit.median() > 20


@pytest.mark.parametrize(
    ("alpha", "ratio", "lag"), [(0.6, 1, 1), (1.5, 2, 1), (2.6, 1, 1), (1, 1, 2)]
)
def test_footprint_area_sees_the_ground_behind_averaged_pixels(alpha, ratio, lag):
    coarse = averaged(heavy_tailed(2048, alpha, 0, ratio=ratio, angle=30), 8)
    point, area = (maps(coarse, lag=lag, bandwidth=32, footprint=f) for f in ("point", "area"))
    assert point.alpha.median() > alpha + 0.25
    assert area.alpha.median() == pytest.approx(alpha, abs=0.06)
    assert area.roughness.median() == pytest.approx((8 * lag) ** (alpha / 2), rel=0.05)
    assert area.anisotropy_ratio.median() == pytest.approx(ratio, abs=0.16)


def test_lengths_on_the_ground_are_those_pixels():
    source = placed(FIELD, 5, -5)
    given = maps(source, bandwidth="0.1km", lag="10m", stride="20m")
    xr.testing.assert_equal(given, maps(source, bandwidth=20, lag=2, stride=4))
    assert "came to 20 pixels" in given.attrs["localcov_note"]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(("east", "south", "angle"), [(1, 0, 0), (0, 1, 90), (1, 1, 45)])
def test_ground_that_is_constant_one_way_is_not_flat(east, south, angle, dtype):
    rows, columns = np.indices((96, 96))
    values = (10 * np.sin((east * columns + south * rows) / 3) + 0.1 * rows).astype(dtype)
    result = maps(values).isel(y=slice(20, -20), x=slice(20, -20))
    assert has(result, "extreme_ratio").all()
    assert not has(result, "flat").any()
    assert np.abs((result.anisotropy_angle - angle + 90) % 180 - 90).max() < 1
    assert result.alpha.values == pytest.approx(4 * np.log2(2 * np.cos(1 / 6)), abs=0.15)
    classic = maps(values, method="classic").isel(y=slice(20, -20), x=slice(20, -20))
    assert not has(classic, "flat").any()


def test_stripes_give_the_alpha_of_their_profile():
    walk = np.random.default_rng(0).standard_normal(4096).cumsum()
    assert maps(np.tile(walk, (64, 1))).alpha.median() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("factor", "dtype"), [(1e25, "f4"), (1e-25, "f4"), (1e90, "f8"), (1e-90, "f8")]
)
def test_what_does_not_fit_in_its_type_is_missing_and_flagged(factor, dtype):
    result = maps((FIELD * factor).astype(dtype))
    assert has(result, "out_of_range").all()
    assert result.scale.isnull().all()
    assert result.roughness.isnull().all() == (dtype == "f8")
    np.testing.assert_allclose(result.alpha, maps(FIELD).alpha, atol=2e-3)


@pytest.mark.parametrize("footprint", ["point", "area"])
def test_the_local_variogram_lies_on_the_fitted_law(footprint):
    field = heavy_tailed(1024, 1.2, 0, ratio=2.5, angle=135)
    source = placed(averaged(field, 4) if footprint == "area" else field[:256, :256], 10, 15)
    fit = maps(source, bandwidth=64, footprint=footprint).isel(y=130, x=120)
    found = local_variogram(source.values, (0, 0), (130, 120), Grid.of(source), fit)
    assert found.observed.values[:, :2] == pytest.approx(found.fitted.values[:, :2], rel=0.06)
    assert found.observed.values[:, 2] == pytest.approx(found.fitted.values[:, 2], rel=0.2)


def test_the_variograms_dots_follow_a_steep_change_in_roughness_as_the_fit_does():
    source = placed((FIELD - FIELD.mean())[:96, :96] * np.exp(np.arange(96) / 12), 1, 1)
    source -= source.rolling(x=15, y=15, center=True, min_periods=1).mean()
    fit = maps(source).isel(y=50, x=45)
    found = local_variogram(source.values[9:, 5:], (9, 5), (50, 45), Grid.of(source), fit)
    assert found.observed.values[:, :2] == pytest.approx(found.fitted.values[:, :2], rel=0.2)
