"""`zones` after an alignment: its errors, and rates, mass balance, outlines and bands of height."""

import json

import numpy as np
import pytest
import shapely
import xarray as xr

import localcov
from localcov.metadata import keys
from localcov.methods.zones import VIEWS
from tests.io.readers.made_rasters import labelled
from tests.methods.align import planted as surveyed
from tests.methods.zones import planted as plant
from tests.methods.zones.planted import covered, scores, zones
from tests.methods.zones.test_errors import small_tiles


@pytest.fixture(scope="module")
def fine():
    return surveyed.terrain(1200)


@pytest.fixture(scope="module")
def glaciers(fine):
    """Two squares side by side on pixels of 10 m, which have sunk by 9 and by 18."""
    old = 1000 + 10 * fine[:200, :200]
    new = old + 0.5 * surveyed.noise(old.shape, np.random.default_rng(0))
    new[40:100, 40:100] -= 9
    new[40:100, 100:160] -= 18
    shapes = [shapely.box(400, -1000, 1000, -400), shapely.box(1000, -1000, 1600, -400)]
    new, old = (labelled(one, (-10.0, 10.0), (-5.0, 5.0), units="m") for one in (new, old))
    return new, shapes, old


def test_intervals_hold_the_planted_change_after_a_shift_and_a_tilt(fine):
    rng, found = np.random.default_rng(0), []
    for _ in range(3):
        new, old, shapes, means = surveyed.thinned(5 * fine, 12, rng)
        new += 2 * plant.field(new.shape, 2, rng) + plant.field(new.shape, 40, rng)
        found.append(scores(zones(new, shapes, minus=old, tilt=True), means))
    assert 0.91 <= covered(np.hstack(found)) <= 0.985


@pytest.mark.parametrize("tilt", [False, True])
def test_the_variance_is_that_of_the_zone_less_the_fitted_plane(fine, tilt):
    """Against the plain double sum with the weights a - B'x, for stable ground on one side."""
    rng, (rows, columns) = np.random.default_rng(1), np.indices((72, 72))
    old, stable = 50 * fine[:72, :72], columns < 40
    new = old + plant.field(old.shape, 8, rng, "gaussian") + 0.3 * rng.normal(size=old.shape)
    labels = (abs(rows - 36) < 8) * ((abs(columns - 46) < 5) + 2 * (columns > 62))
    result = zones(new, labels, minus=old, stable=stable, align=True, tilt=tilt)
    record = json.loads(result.error_model)
    slopes = np.degrees(np.arctan(np.hypot(*np.gradient(old))))
    sds = np.interp(slopes, record["slopes"], record["sds"])
    design = np.array([1 + 0 * rows, rows, columns])[: 1 + 2 * tilt]
    errors = *result["mean_se"].values, result.overall_mean_se
    for inside, error in zip((labels == 1, labels == 2, labels > 0), errors, strict=True):
        weights = inside / inside.sum()
        weights[stable] -= design[:, inside].mean(axis=1) @ np.linalg.pinv(design[:, stable].T)
        assert error**2 == pytest.approx(plant.double_sum(weights * sds, record), rel=0.15)


def test_it_agrees_with_align_and_takes_its_result(glaciers):
    new, shapes, old = glaciers
    moved = new.shift(x=3) + 4
    maps = localcov.align(moved, old, unstable=shapes)
    result, after = zones(moved, shapes, minus=old, align=True), zones(maps, shapes)
    assert result.shift_east == maps.shift_east == pytest.approx(-30, abs=0.5)
    np.testing.assert_allclose(result["mean"], [-9, -18], atol=0.4)
    np.testing.assert_allclose(after["mean"], result["mean"], atol=1e-3)
    np.testing.assert_allclose(after["mean_se"], result["mean_se"], rtol=0.3)


def test_a_shift_that_flat_ground_cannot_fix_enters_the_error_of_a_slope():
    rng, columns = np.random.default_rng(0), np.indices((120, 160))[1]
    old = 0.5 * np.maximum(columns - 100, 0) + 0.1 * rng.normal(size=columns.shape)
    new = np.roll(old, 2, 1).round() * (columns > 100) + 0.1 * rng.normal(size=columns.shape)
    with pytest.warns(localcov.LocalcovWarning, match="too flat"):
        found = localcov.zones(new, columns > 110, minus=old, stable=columns < 90, align=True)
    assert found["mean_se"] == pytest.approx(10 * 0.5, rel=0.05)


def test_an_offset_enters_the_error_smoothly():
    rng, shapes = np.random.default_rng(1), [shapely.box(50, 70, 80, 100)]
    noise = 5 * plant.field((120, 120), 25, rng, "gaussian") + rng.normal(size=(120, 120))
    errors = [zones(noise + v, shapes, stable="outside").overall_mean_se for v in range(0, 25, 2)]
    assert np.abs(np.diff(errors)).max() < 2.2
    assert errors[-1] > 20


def test_rate_and_mass_balance(glaciers):
    new, shapes, old = glaciers
    result = zones(new, shapes, minus=old, align=True, years=45, density="850,60")
    mean, error = result["mean"], result["mean_se"]
    np.testing.assert_allclose([result["rate"], result["rate_se"]], [mean / 45, error / 45])
    np.testing.assert_allclose(result["mass_balance"], mean * 0.85 / 45)
    np.testing.assert_allclose(result["mass_balance_se"], np.hypot(0.85 * error, 0.06 * mean) / 45)
    assert result["mass_balance"].units == result["rate"].units == "m yr-1"
    # The density's error does not average out over the zones.
    shares = json.loads(result.variance_shares)["mass_balance"]
    common = shares["density"] * result.overall_mass_balance_se**2
    assert common == pytest.approx((0.06 * result.overall_mean / 45) ** 2)
    assert sum(shares.values()) == pytest.approx(1)
    feet = zones(((new - old) / 0.3048).assign_attrs(units="ft"), shapes, density=900)
    np.testing.assert_allclose(feet["mass_balance"], [-8.1, -16.2], atol=0.3)


def test_an_outline_error_is_the_perimeter_times_its_length(glaciers):
    _, shapes, old = glaciers
    labels, change = xr.zeros_like(old), xr.zeros_like(old)
    labels[40:100, 40:100], labels[40:100, 100:160] = 1, 2
    change[40:100, 40:160], change[50:90, 50:90] = -2, -11
    result = zones(change, shapes, outline_error="30m")
    np.testing.assert_allclose(result["area_se"], 2400 * 30)
    np.testing.assert_allclose(result["total_se"], 2400 * 30 * 2)
    np.testing.assert_allclose(result["mean_se"], [2400 * 30 * 4 / 600**2, 0], atol=1e-9)
    assert result.overall_area_se == pytest.approx(3600 * 30)  # Without the shared side.
    by_pixels = zones(change, labels, outline_error=3)
    np.testing.assert_allclose(by_pixels["total_se"], result["total_se"], rtol=0.02)


@pytest.mark.parametrize("tiled", [False, True])
def test_bands_of_height_are_zones_of_their_own(glaciers, tiled, monkeypatch):
    new, shapes, old = glaciers
    new, inside = new.copy(), np.zeros(old.shape, bool)
    new[60:66, 60:70], inside[40:100, 40:160] = np.nan, True
    if tiled:
        small_tiles(monkeypatch)
        monkeypatch.setattr("localcov.methods.zones.sums.WHOLE", 32)
    options = {"minus": old, "stable": ~inside, "align": True, "outline_error": "20m"}
    whole = zones(new, shapes, **options)
    result = zones(new, [*shapes, shapely.Point(0, 0)], height_step=100, **options)
    assert result["height"][-1].isnull()
    for name in "area", "total", "area_se":
        np.testing.assert_allclose(result[name].groupby("zone").sum()[:2], whole[name], rtol=1e-3)
    assert result.overall_total_se == pytest.approx(whole.overall_total_se, rel=1e-3)
    del options["outline_error"]
    result, bands = zones(new, shapes, height_step=100, **options), old.values // 100
    expected, used = zones(new, bands * inside, **options), result.profile_area > 0
    np.testing.assert_array_equal(result.profile_height[used], 100 * expected["zone"] + 50)
    np.testing.assert_allclose(result.profile_mean[used], expected["mean"], atol=0.1)
    np.testing.assert_allclose(result.profile_mean_se[used], expected["mean_se"], rtol=0.1)


def test_a_stack_gives_bands_for_each_layer(glaciers):
    new, shapes, old = glaciers
    stack = xr.concat([new, new - 5], "year").assign_coords(year=[2010, 2020])
    result = zones(stack, shapes, minus=old, height_step=100, align=True, years=10)
    np.testing.assert_allclose(np.diff(result.shift_up), 5, atol=1e-3)
    np.testing.assert_allclose(result["rate"].diff("year"), 0, atol=1e-3)
    assert localcov.quicklook(result).axes


def test_the_map_of_a_zone_leaves_out_its_bands_that_have_no_value(glaciers):
    _, shapes, old = glaciers
    result = zones(old - 9, shapes[:1], minus=old, height_step=20)
    assert result.sizes["zone"] > 1
    result["mean"].values[result["area"].values.argmax()] = np.nan
    np.testing.assert_allclose(VIEWS.charts(result)[0].parts[0].values, -9, atol=1e-3)


def test_the_summary_says_what_an_error_leaves_out_and_the_picture_names_zones(glaciers):
    new, shapes, old = glaciers
    result = zones(new.where(new.y != -505).drop_attrs(), shapes, minus=old.drop_attrs())
    assert result.attrs[keys.NOTE].count("(without the error of measurement)") == 2
    assert "× the raster's unit" in result.attrs[keys.NOTE]
    drawn = VIEWS.charts(result)[0].parts[0]
    assert drawn.colours[1] == -drawn.colours[2]
    assert [name for name, _, _ in drawn.names] == ["0", "1"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"align": True, "minus": None}, "--align needs two DEMs"),
        ({"height_step": 50, "minus": None}, "--height-step needs two DEMs"),
        ({"height_step": 0.01}, "larger --height-step"),
        ({"years": 0}, "years must be a number above 0"),
        ({"density": "0.85"}, "density in kg/m³"),
        ({"density": "850,-60"}, "error of density"),
        ({"density": "850,60,1"}, "as in 850,60"),
        ({"outline_error": "3 furlongs"}, "outline_error"),
    ],
)
def test_bad_options_are_refused(glaciers, options, said):
    new, shapes, old = glaciers
    with pytest.raises(localcov.LocalcovError, match=said):
        zones(new, shapes, **{"minus": old} | options)
