"""Alpha by octave and its break, on fields with planted ones."""

import re
from functools import cache

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import localcov
from localcov import LocalcovError
from localcov.view.dashboard import charts
from localcov.view.dashboard.details import Spot
from localcov.view.opening import open_result, scene_of
from tests.io.readers.made_rasters import gdal_file
from tests.methods.estimate.grounds import averaged, bending, covered, heavy_tailed

NO_BREAK = 256
SMALL = {"max_lag": 8, "bandwidth": 32}


@cache
def bent(wavelength=12, size=256, sharpness=4):
    return bending(size, 2.6, 0.8, wavelength, sharpness, seed=wavelength)


def maps(values, *arguments, **options):
    return localcov.scales(values, *arguments, **options).compute(scheduler="synchronous")


@pytest.mark.parametrize("alpha", [0.6, 2.4])
def test_a_power_law_has_one_alpha_and_no_break(alpha):
    result = maps(heavy_tailed(2048, alpha, 0, ratio=1.5, angle=40), **SMALL)
    medians = result.median(["y", "x"])
    # At the last lag, the median of a field of this size has an error of 0.01 itself.
    assert (np.abs(medians.alpha.values - alpha) < [0.01, 0.02, 0.03, 0.04]).all()
    assert medians.roughness.values == pytest.approx(result.lag.values ** (alpha / 2), rel=0.06)
    assert medians.anisotropy_angle.values == pytest.approx(40, abs=3)
    assert all(0.9 < covered(z) < 0.985 for z in (result.alpha - alpha) / result.alpha_se)
    unbroken = result.break_scale.isnull()
    assert unbroken.mean() > 0.95
    assert np.array_equal(result["flags"] & NO_BREAK > 0, unbroken)
    xr.testing.assert_equal(result.alpha_fine.where(unbroken), result.alpha_coarse.where(unbroken))
    assert medians.alpha_fine == pytest.approx(alpha, abs=0.02)


@pytest.mark.parametrize("sharpness", [2, 16])
def test_the_break_follows_the_planted_length(sharpness):
    short, long = (maps(bent(n, 1024, sharpness), 32, bandwidth=96) for n in (14, 28))
    assert 1.7 < long.break_scale.median() / short.break_scale.median() < 2.3
    for result in short, long:
        assert result.break_scale.notnull().mean() > 0.9
        assert result.alpha_fine.median() == pytest.approx(2.6, abs=0.15)
        assert result.alpha_coarse.median() == pytest.approx(0.8, abs=0.2)
        length = result.break_scale
        assert covered((length - length.median()) / result.break_scale_se) > 0.85


@pytest.mark.parametrize("options", [{}, {"robust": True, "nugget": 0.001, "errors": "all"}])
def test_each_octave_is_the_estimate_at_its_lag(options):
    values = bent().copy()
    values[100:130, 60:110] = np.nan
    result = maps(values, **SMALL, **options)
    for lag, tolerance in (1, 0.01), (4, 0.08):
        single = localcov.estimate(values, 32, lag=lag, stride=4, **options).compute()
        octave = result.sel(lag=lag)
        assert np.array_equal(octave.alpha.isnull(), single.alpha.isnull())
        for name in {*single} - {"scale", "flags", "misfit"}:
            share = 1 if "angle" in name else 0.3 if name.endswith("_se") else tolerance
            assert abs(octave[name] / single[name] - 1).median() < share, name


def test_noise_and_averaged_pixels_pass_for_a_break_unless_allowed_for():
    field = heavy_tailed(1024, 1.4, 0)
    noisy = field + np.random.default_rng(1).normal(0, 0.5, field.shape)
    for values, remedy in (noisy, {"nugget": "auto"}), (averaged(field, 4), {"footprint": "area"}):
        plain, mended = (maps(values, **SMALL, **o).median(["y", "x"]) for o in ({}, remedy))
        assert abs(plain.alpha[0] - 1.4) > 0.4
        assert mended.alpha.values[:3] == pytest.approx(1.4, abs=0.09)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.tuples(st.integers(1, 150), st.integers(1, 150)), st.integers(20, 90), st.integers(1, 9))
def test_any_chunking_gives_the_whole_rasters_answer(shape, chunk, stride):
    values = bent()[: shape[0], : shape[1]].copy()
    values[30:70, 20:45] = np.nan
    whole, pieces = (maps(values, **SMALL, stride=stride, chunk=c) for c in (None, chunk))
    xr.testing.assert_allclose(pieces, whole, rtol=1e-3, atol=1e-3)
    for name, variable in whole.data_vars.items():
        assert (whole["flags"].where(variable.isnull()) != 0).all(), name


def test_breaks_are_on_the_ground_however_the_raster_is_stored():
    degrees = {"lat": 60 - np.arange(256) / 20, "lon": np.arange(256) / 20}
    source = xr.DataArray(bent(), degrees)
    in_pixels, result = maps(bent(), **SMALL), maps(source, **SMALL)
    side = 111_400 / 20 * np.sqrt(np.cos(np.radians(result.lat.values)))[:, None]
    np.testing.assert_allclose(result.break_scale, in_pixels.break_scale * side, rtol=0.005)
    assert result.distance.values == pytest.approx(side[32] * [1, 2, 4, 8], rel=0.005)
    assert result.break_scale.units == result.distance.units == "m"
    north_up, south_up = (maps(source[::step], **SMALL, stride=1) for step in (1, -1))
    np.testing.assert_allclose(south_up.alpha[:, ::-1], north_up.alpha, atol=5e-3)


def test_lakes_and_layers_and_laziness(no_compute):
    lake = bent().copy()
    lake[60:200, 60:200] = 3
    stack = xr.DataArray(np.stack([bent(), lake]), dims=("time", "y", "x")).chunk(128)
    with no_compute():
        result = stack.localcov.scales(**SMALL)
    assert result.alpha.dims == ("time", "lag", "y", "x")
    middle = result.isel(y=32, x=32).compute()
    assert middle["flags"][1] == 4
    assert middle.drop_vars("flags").isel(time=1).to_dataarray().isnull().all()
    assert middle.alpha[0].notnull().all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_lag": 1}, "max_lag"),
        ({"max_lag": "30m"}, "in pixels"),
        ({"max_lag": 32, "bandwidth": 20}, "bandwidth of 64"),
        ({"stride": 0}, "stride"),
        ({"footprint": "disc"}, "point, area"),
    ],
)
def test_senseless_options_are_named(options, words):
    with pytest.raises(LocalcovError, match=words):
        localcov.scales(np.zeros((8, 8)), **options)


def test_the_command_stores_draws_and_exports_the_curves(cli, tmp_path):
    dem, out, picture = (tmp_path / name for name in ("dem.tif", "scales.zarr", "scales.png"))
    gdal_file(dem, bent().astype("f4"))
    direct = maps(localcov.open_raster(dem), **SMALL)
    side = float(direct.distance[0])
    lengths = "--max-lag", f"{9 * side}m", "--bandwidth", 32
    status, _, summary = cli("scales", dem, out, *lengths, "--chunk", 96, "--quicklook", picture)
    assert status == 0
    assert "from 1 to 8 pixels" in summary
    stored = xr.open_zarr(out)
    np.testing.assert_allclose(stored.alpha, direct.alpha, atol=1e-3)
    np.testing.assert_allclose(stored.distance, direct.distance)
    titles = {axes.get_title("left") for axes in localcov.quicklook(out).axes}
    assert {"Break scale", "Typical alpha by scale"} <= titles

    scene = scene_of(open_result(out), path=out)
    spot = Spot(scene, *scene.frame.centre_of(30, 31), {})
    chart = spot.charts()["Alpha by scale"].make(spot)
    assert chart.parts[1].x == pytest.approx(direct.distance.values * np.sqrt(2))
    assert chart.parts[1].y == pytest.approx(direct.alpha.values[:, 30, 31], abs=1e-3)
    assert charts.rendered(chart).xaxis[0].axis_label == "distance (m)"

    assert cli("scales", dem, tmp_path / "scales.tif", *lengths).status == 0
    with rasterio.open(tmp_path / "scales.tif") as file:
        band = file.descriptions.index("alpha lag=4") + 1
        np.testing.assert_allclose(file.read(band), direct.alpha.sel(lag=4), atol=1e-3)
        assert "break_scale" in file.descriptions


def test_a_break_where_alpha_falls_is_told_from_one_where_it_rises(cli, tmp_path):
    dem, out = tmp_path / "dem.tif", tmp_path / "scales.zarr"
    plain = localcov.simulate.power_law(256, alpha=2.6).values
    noisy = plain + np.random.default_rng(0).normal(0, 1.5, plain.shape)
    gdal_file(dem, np.hstack([bent(), noisy, plain]).astype("f4"))
    options = "--max-lag", 8, "--bandwidth", 32, "--chunk", 192
    summary = cli("scales", dem, out, *options).err
    stored = xr.open_zarr(out).load()
    falls, rises = stored.alpha_fine > stored.alpha_coarse, stored.alpha_fine < stored.alpha_coarse
    assert falls[:, 8:56].mean() > 0.7
    assert rises[:, 72:120].mean() > 0.7
    assert "Typical break_scale" not in summary
    lines = re.findall(r"([\d.]+)% .* where alpha (?:falls|rises).*median ([\d.]+) m", summary)
    for (share, median), cells in zip(lines, (falls, rises), strict=True):
        assert float(share) == pytest.approx(100 * cells.mean().item(), abs=0.1)
        lengths = stored.break_scale.values[cells]
        assert float(median) == pytest.approx(np.median(lengths), rel=0.02)

    (axes,) = (a for a in localcov.quicklook(out).axes if a.get_title("left") == "Break scale")
    for image, bar, cells, word in zip(
        axes.images, axes.child_axes, (falls, rises), ("falls", "rises"), strict=False
    ):
        assert word in bar.get_ylabel()
        assert image.get_array().count() == cells.sum()
    assert axes.images[0].cmap(0.5) != axes.images[1].cmap(0.5)

    alone = cli("scales", dem, tmp_path / "alone.zarr", *options, "--variables", "break_scale").err
    assert f"{(falls | rises).mean().item():.1%} of the cells have a break_scale" in alone
