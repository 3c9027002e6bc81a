"""``localcov align``, and ``zones --align``, on files."""

import numpy as np
import pandas as pd
import pytest
from affine import Affine

import localcov
from tests.io.readers.made_rasters import UTM, gdal_file
from tests.methods.align import planted as plant


@pytest.fixture
def files(tmp_path):
    """The newer DEM is the older, with its corner 2 pixels too far east and 5 too high."""
    ground = (30 * plant.terrain(150)).astype("f4")
    labels = np.pad(np.ones((30, 30), "u1"), 60)
    new = gdal_file(tmp_path / "new.tif", ground + 5, transform=UTM @ Affine.translation(2, 0))
    return new, gdal_file(tmp_path / "old.tif", ground), gdal_file(tmp_path / "ice.tif", labels)


@pytest.mark.parametrize("suffix", ["zarr", "tif", "nc"])
def test_each_format_is_drawn_and_summed(cli, files, tmp_path, suffix):
    new, old, ice = files
    out = tmp_path / f"change.{suffix}"
    outcome = cli("align", new, old, out, "--unstable", ice)
    assert f"Moved the raster {-2 * UTM.a:.2f}" in outcome.err
    titles = [axes.get_title("left") for axes in localcov.quicklook(out).axes]
    assert {"Difference before", "Difference after", "Median on stable ground"} <= {*titles}
    assert cli("zones", out, ice, tmp_path / "change.csv", "--years", 2).status == 0
    assert abs(pd.read_csv(tmp_path / "change.csv")["rate"].item()) < 0.01


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc", "zarr"])
def test_bands_of_height_are_drawn_from_each_format(cli, files, tmp_path, suffix):
    new, old, ice = files
    out, options = tmp_path / f"bands.{suffix}", ("--align", "--height-step", 50, "--density", 850)
    assert cli("zones", new, ice, out, "--minus", old, *options, "--outline-error", 0.5).status == 0
    assert "By height" in [axes.get_title("left") for axes in localcov.quicklook(out).axes]


def test_inputs_are_kept_and_rasters_must_overlap(refused, files, tmp_path):
    new, old, _ = files
    assert "input" in refused("align", new, old, old, "--overwrite")
    far = gdal_file(
        tmp_path / "far.tif", np.ones((9, 9)), transform=UTM @ Affine.translation(999, 0)
    )
    assert "another area" in refused("align", new, far, tmp_path / "change.tif")


def test_the_srtm_pair_lies_3_and_5_pixels_apart(data):
    names = "srtm_blurred_and_shifted.tif", "srtm_ref.tif"
    new, old = (localcov.open_raster(data / "change" / name) for name in names)
    result, side = localcov.align(new, old), 111_000 / 1200
    expected = 3 * side * np.cos(np.radians(new.y.mean().item())), -5 * side
    assert (result.shift_east, result.shift_north) == pytest.approx(expected, rel=0.01)
    assert result.nmad_after < result.nmad_before / 15


def test_the_large_glaciers_of_rainier_all_lose_mass(cli, data, tmp_path):
    new, old = data / "change/rainier_2015.tif", data / "change/rainier_1970.tif"
    outlines, out = data / "change/rainier_glaciers.shp", tmp_path / "balance.csv"
    options = "--align", "--years", 45, "--density", "850,60", "--outline-error", "30m"
    outcome = cli("zones", new, outlines, out, "--minus", old, *options)
    assert "Shares of the mass balance's variance" in outcome.err
    assert " m³." in outcome.err
    assert "warning" not in outcome.err
    assert (pd.read_csv(out).nlargest(10, "area")["mass_balance"] < 0).all()
