import numpy as np
import pytest
import rioxarray
import xarray as xr

import localcov
from tests.methods.spectral.gridded.matern_truth import draw, placed, side_by_side


@pytest.fixture
def image(tmp_path):
    values = side_by_side(draw(6, 1, 100, axes=((10, 0), (0, -10)), ratio=2, angle=40))
    values[3, 3] = np.nan
    placed(values, ((10, 0), (0, -10))).rio.to_raster(tmp_path / "image.tif")
    return tmp_path / "image.tif"


def test_the_command_stores_what_the_function_gives(cli, image, tmp_path):
    options = {"window": 24, "stride": 8, "footprint": "area", "nugget": 0, "anisotropy_angle": 40}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert cli("spectral", image, tmp_path / "out.zarr", *flags, "--chunk", 64).status == 0
    stored = xr.open_zarr(tmp_path / "out.zarr")
    for name, values in localcov.spectral(localcov.open_raster(image), **options).items():
        np.testing.assert_allclose(stored[name], values.compute(), rtol=1e-3)


def test_a_geotiff_has_the_maps_in_place(cli, image, tmp_path):
    assert cli("spectral", image, tmp_path / "out.tif", "--anisotropy").status == 0
    with rioxarray.open_rasterio(tmp_path / "out.tif") as maps:
        assert maps.rio.transform()[:6] == (160, 0, 5e5 + 80, 0, -160, 4e6 - 80)
        angle = maps[maps.long_name.index("anisotropy_angle")]
        np.testing.assert_allclose(angle[:, ::2], 40, atol=6)  # The others straddle two fields.


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--window", "64"], "does not fit"),
        (["--nugget", "some"], "nugget must"),
        (["--method", "spline"], "debiased, classic"),
        (["--value", "depth"], "--value applies only to a table"),
    ],
)
def test_refusals(refused, image, tmp_path, arguments, message):
    assert message in refused("spectral", image, tmp_path / "out.zarr", *arguments)
    assert not (tmp_path / "out.zarr").exists()


def test_raster_options_are_refused_for_a_table(refused, tmp_path):
    table = tmp_path / "points.csv"
    table.write_text("x,y,value\n0,0,1\n")
    for option in ["--window", "32"], ["--band", "1"]:
        line = refused("spectral", table, tmp_path / "out.csv", "--value", "value", *option)
        assert "applies only to a raster" in line
