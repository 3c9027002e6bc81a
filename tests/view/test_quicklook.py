import numpy as np
import pytest
import xarray as xr
from PIL import Image

import localcov
from tests.view.terrain import GAP, SHAPE, interrupt


def panels(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def test_maps_lie_north_up_in_true_proportions(maps, tmp_path):
    found = panels(localcov.quicklook(maps, tmp_path / "maps.png"))
    titles = [
        "Hillshade, with gaps in orange",
        "Roughness",
        "Smoothness, alpha",
        "Anisotropy and grain",
    ]
    assert list(found) == titles
    axes = found["Smoothness, alpha"]
    assert axes.bbox.height / axes.bbox.width == pytest.approx(SHAPE[0] / SHAPE[1], rel=0.01)
    image = axes.images[0]
    assert image.origin == "lower"
    gap = np.argwhere(image.get_array().mask[::-1]).mean(axis=0) / image.get_array().shape
    middle = [(part.start + part.stop) / 2 for part in GAP]
    np.testing.assert_allclose(gap * SHAPE, middle, atol=3)
    assert min(Image.open(tmp_path / "maps.png").size) > 900


def test_a_fill_shows_its_gaps(filled):
    titles = ["Hillshade, with gaps in orange", "Prediction", "Standard deviation"]
    assert list(panels(localcov.quicklook(filled))) == titles


def test_a_fill_with_draws_shows_the_first():
    field = localcov.simulate.power_law(48, seed=1)
    field[20:26, 20:26] = np.nan
    assert "Prediction" in panels(localcov.quicklook(localcov.fill(field, draws=2).compute()))


def test_an_unfinished_store_says_so(dem, maps, tmp_path):
    interrupt(localcov.estimate(localcov.open_raster(dem), chunk=256), out := tmp_path / "a.zarr")
    assert "unfinished" in localcov.quicklook(out).texts[1].get_text()
    assert "unfinished" not in localcov.quicklook(maps).texts[1].get_text()


def test_text_is_never_taken_for_mathematics(dem, tmp_path):
    text = r"$\frac{$ costs"
    result = localcov.estimate(localcov.open_raster(dem)[:64, :64]).assign_attrs(title=text)
    result["alpha"].attrs["long_name"] = text
    assert localcov.quicklook(result, tmp_path / "maps.png").texts[0].get_text() == text


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("odd/rotated.tif", "odd/all_nodata.tif", "odd/curvilinear.nc", "odd/esri_ascii.asc"),
        "netcdf/bcsd_obs_1999.nc",
    ],
)
def test_odd_rasters_are_drawn_as_they_are(data, tmp_path, name):
    reading = {"bcsd": {"var": "tas"}, "all_": {"band": 1}}.get(name.partition("/")[2][:4], {})
    source = localcov.open_raster(data / name, **reading)
    result = localcov.estimate(source, bandwidth=4)
    image = panels(localcov.quicklook(result, tmp_path / "maps.png"))["Smoothness, alpha"].images[0]
    alpha = result["alpha"].values.reshape(-1, *source.shape[-2:])[0]
    assert image.get_array().mask.mean() == pytest.approx(np.isnan(alpha).mean(), abs=0.01)


def test_refusals(maps, dem, tmp_path):
    for arguments, cause in [
        ((maps, tmp_path / "maps.doc"), "no picture format"),
        ((maps, tmp_path / "absent" / "maps.png"), "does not exist"),
        ((dem,), "holds no result"),
    ]:
        with pytest.raises(localcov.LocalcovError, match=cause):
            localcov.quicklook(*arguments)


def test_demo(cli, refused, tmp_path):
    (mine := tmp_path / "notes.txt").write_text("mine")
    status, out, err = cli("demo", tmp_path)
    assert (status, out) == (0, "")
    assert f"localcov dashboard {tmp_path / 'maps.zarr'}" in err
    assert Image.open(tmp_path / "maps.png").width > 1000
    alpha = xr.open_zarr(tmp_path / "maps.zarr")["alpha"].sel(y=slice(36.62, 36.5))
    mountains, valley = (alpha.sel(x=slice(x, x + 0.05)).mean() for x in (-84.30, -84.18))
    assert mountains > valley + 0.5  # As the picture's title says.
    assert "--overwrite" in refused("demo", tmp_path)
    assert "is a file" in refused("demo", mine)
    assert cli("demo", tmp_path, "--overwrite", "--quiet") == (0, "", "")
    assert mine.read_text() == "mine"
