"""The main job from the command line."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import localcov


@pytest.fixture
def field(tmp_path, cli):
    path = tmp_path / "field.tif"
    assert cli("simulate", path, "--shape", "200x260", "--ratio", 2, "--angle", 30).status == 0
    return path


@pytest.mark.parametrize("suffix", [".zarr", ".nc", ".tif"])
def test_a_simulated_file_gives_back_its_parameters(cli, tmp_path, suffix):
    source, out = tmp_path / f"field{suffix}", tmp_path / "maps.zarr"
    cli("simulate", source, "--shape", "200x260", "--alpha", 1.4, "--ratio", 2, "--angle", 30)
    status, printed, summary = cli("estimate", source, out)
    assert (status, printed) == (0, "")
    assert "Typical alpha: 1." in summary
    result = xr.open_zarr(out).compute()
    assert result.alpha.shape == (200, 260)
    assert result.alpha.median() == pytest.approx(1.4, abs=0.04)
    assert result.anisotropy_angle.median() == pytest.approx(30, abs=2)


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 12, "order": 3, "lag": 2, "stride": 3, "nugget": 0.01},
        {"method": "classic", "stride": 5},
        {"bandwidth": "auto", "nugget": "auto"},
    ],
)
def test_the_command_stores_what_the_function_returns(cli, field, tmp_path, options):
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert cli("estimate", field, tmp_path / "maps.zarr", "--chunk", 64, *flags).status == 0
    stored = xr.open_zarr(tmp_path / "maps.zarr")
    direct = localcov.estimate(localcov.open_raster(field), **options)
    np.testing.assert_allclose(stored.alpha, direct.alpha, atol=5e-4)
    assert np.array_equal(stored["flags"], direct["flags"])


def test_a_real_dem_that_is_too_smooth_gets_advice_that_helps(cli, data, tmp_path):
    dem = data / "dem" / "exploradores_aster.tif"
    assert "--order 3" in cli("estimate", dem, tmp_path / "two.zarr").err
    cli("estimate", dem, tmp_path / "three.zarr", "--order", 3)
    two, three = (xr.open_zarr(tmp_path / f"{name}.zarr") for name in ("two", "three"))
    assert (two["flags"] == 0).mean() < 0.5 < 0.9 < (three["flags"] == 0).mean()
    assert np.isnan(three.alpha.values[np.isnan(localcov.open_raster(dem).values)]).all()


def test_mistakes_get_one_line_and_leave_no_output(refused, field, tmp_path):
    out = tmp_path / "maps.zarr"
    assert "nowhere.tif" in refused("estimate", tmp_path / "nowhere.tif", out)
    assert "bandwidth" in refused("estimate", field, out, "--bandwidth", "-3")
    assert "--order" in refused("estimate", field, out, "--order", "two")
    assert "--colour" in refused("estimate", field, out, "--colour")
    assert "shape" in refused("simulate", out, "--shape", "big")
    assert not out.exists()


def test_an_output_is_replaced_only_when_asked(cli, refused, field, tmp_path):
    out = tmp_path / "maps.zarr"
    cli("estimate", field, out, "--stride", 4)
    assert "--overwrite" in refused("estimate", field, out)
    assert xr.open_zarr(out).alpha.shape == (50, 65)
    assert cli("estimate", field, out, "--overwrite", "--quiet") == (0, "", "")
    assert xr.open_zarr(out).alpha.shape == (200, 260)


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, localcov; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "localcov" in loaded.split()
    assert not {"matplotlib", "numba", "panel", "bokeh"} & set(loaded.split())
