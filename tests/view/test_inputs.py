"""A result is shown beside its own input, in the same layer, or else beside none."""

import os
import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr

import localcov
from localcov.errors import LocalcovWarning
from localcov.metadata import keys
from localcov.view.dashboard.details import Spot
from localcov.view.opening import scene_at
from tests.view.terrain import MONTHS, write_months


def month_shown(scene, layer):
    """Each month's values lie around 100 times its number."""
    patch = Spot(scene, *scene.frame.box.centre, layer).patch(8, 8)
    return round(float(patch.mean()) / 100)


def forget(path, tag):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
        tags = {key: value for key, value in file.tags().items() if key != tag}
        file.update_tags(**tags, **{tag: ""})


@pytest.mark.parametrize("suffix", [".zarr", ".tif", ".nc"])
@pytest.mark.parametrize("picked", [6, [6], [9, 2, 6], slice(None)])
def test_layers_are_matched_by_their_coordinates(months, tmp_path, suffix, picked):
    result = localcov.estimate(localcov.open_raster(months).isel(time=picked), bandwidth=4)
    localcov.write(result, out := tmp_path / f"maps{suffix}")
    scene, numbers = scene_at(out), np.atleast_1d(np.arange(1, 13)[picked])
    assert scene.ellipse
    assert scene.names[0] == "alpha"
    for index, month in enumerate(numbers):
        layer = dict.fromkeys(scene.layers, index)
        assert month_shown(scene, layer) == month
        assert scene.result["time"].values.flat[index] == MONTHS[month - 1]
        assert np.nanmedian(scene.sample("roughness", layer)) == pytest.approx(
            float(result["roughness"].isel(layer).compute().median()), rel=2e-3
        )


def test_a_geotiff_with_two_dimensions_of_layers_and_only_the_names_of_its_bands(months, tmp_path):
    result = localcov.scales(localcov.open_raster(months).isel(time=[2, 6]), max_lag=4, stride=1)
    localcov.write(result := result.compute(), out := tmp_path / "maps.tif")
    layer = {"time": 1, "lag": 2}
    for _ in range(2):
        scene = scene_at(out)
        assert month_shown(scene, layer) == 7
        np.testing.assert_allclose(
            scene.result["alpha"].isel(layer).sortby("y"), result["alpha"].isel(layer).sortby("y")
        )
        forget(out, keys.LAYERS)


def test_a_layer_that_cannot_be_told_is_not_guessed(months, tmp_path):
    unnamed = localcov.open_raster(months).isel(time=6, drop=True)
    localcov.write(localcov.estimate(unnamed, bandwidth=4), out := tmp_path / "maps.zarr")
    with pytest.warns(LocalcovWarning, match="which layers"):
        assert scene_at(out).source is None
    assert month_shown(scene_at(out, unnamed), {}) == 7


@pytest.mark.parametrize("suffix", [".zarr", ".tif"])
def test_a_copy_is_the_input_and_another_file_of_its_name_is_not(months, tmp_path, suffix):
    (old := tmp_path / "old").mkdir()
    source = localcov.open_raster(shutil.copy(months, old))
    localcov.write(localcov.estimate(source, bandwidth=4), old / f"maps{suffix}")
    new = shutil.copytree(old, tmp_path / "new", copy_function=shutil.copy)
    write_months(other := tmp_path / "other.nc", seed=1)
    os.replace(other, old / months.name)
    with pytest.warns(LocalcovWarning, match="fingerprint"):
        assert scene_at(old / f"maps{suffix}").source is None
    with pytest.warns(LocalcovWarning, match="was copied"):
        found = scene_at(new / f"maps{suffix}").source
    assert found.encoding[keys.INPUT] == str(new / months.name)


@pytest.mark.parametrize("month", [0, 5, 11])
def test_a_file_that_differs_on_one_date_is_not_the_input(months, tmp_path, month):
    source = localcov.open_raster(path := shutil.copy(months, tmp_path))
    localcov.write(localcov.estimate(source, bandwidth=4), out := tmp_path / "maps.zarr")
    changed = xr.load_dataarray(months)
    changed[month] += 1
    changed.to_netcdf(tmp_path / "changed.nc")
    assert not scene_at(out, months).is_doubted
    with pytest.warns(LocalcovWarning, match="check the source"):
        assert scene_at(out, tmp_path / "changed.nc").is_doubted
    os.replace(tmp_path / "changed.nc", path)
    with pytest.warns(LocalcovWarning, match="fingerprint"):
        assert scene_at(out).source is None


def test_a_store_with_only_a_recipe_knows_its_input_by_that(months, tmp_path):
    (old := tmp_path / "old").mkdir()
    result = localcov.estimate(localcov.open_raster(shutil.copy(months, old)), bandwidth=4)
    del result.attrs[keys.INPUT_FINGERPRINT]
    localcov.write(result, old / "maps.zarr")
    new = old.rename(tmp_path / "new")
    assert isinstance(scene_at(new / "maps.zarr").source, xr.DataArray)
    write_months(other := tmp_path / "other.nc", seed=1)
    os.replace(other, new / months.name)
    with pytest.warns(LocalcovWarning, match="fingerprint"):
        assert scene_at(new / "maps.zarr").source is None
