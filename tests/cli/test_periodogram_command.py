import numpy as np
import pandas as pd
import pytest
import xarray as xr

import localcov
from localcov.view.dashboard.details import Spot
from localcov.view.opening import scene_of
from tests.methods.spectral import planted
from tests.methods.spectral.gridded.matern_truth import placed


@pytest.fixture
def dem(tmp_path, monkeypatch):
    """dem.tif has stripes, and other.tif is the same ground with half as many pixels a side."""
    monkeypatch.chdir(tmp_path)
    dem = placed(planted.power_law((160, 200), 1.5, np.random.default_rng(0)), ((30, 0), (0, -30)))
    dem = dem + planted.stripes(dem, 300, 60)
    dem.rio.to_raster("dem.tif")
    dem.coarsen(x=2, y=2).mean().rio.write_transform().rio.to_raster("other.tif")
    return localcov.open_raster("dem.tif")


def titles(result):
    return [axes.get_title("left") for axes in localcov.quicklook(result).axes]


def test_the_overall_spectrum_against_a_coarser_raster(cli, dem, tmp_path):
    options = "--overall", "--against", "other.tif", "--quicklook", "spectrum.png"
    status, _, summary = cli("periodogram", "dem.tif", "spectrum.csv", *options)
    assert status == 0
    assert "wavelength 300 m, direction 60° (the crests run at 150°)" in summary
    assert "with pixels of 60 m, was resampled" in summary
    table = pd.read_csv("spectrum.csv")
    (peak,) = table.dropna(subset="peak_wavelength").itertuples()
    assert peak.wavelength == pytest.approx(300, rel=0.04)
    assert 90 < peak.agreement_wavelength < 130  # The coarser raster ends at 120 m.
    assert f"stop agreeing at a wavelength of {peak.agreement_wavelength:.3g} m" in summary
    assert (tmp_path / "spectrum.png").stat().st_size


@pytest.mark.parametrize("out", ["out.nc", "out.zarr"])
def test_a_stored_spectrum_is_drawn_with_its_peak(cli, dem, out):
    assert cli("periodogram", "dem.tif", out, "--overall").status == 0
    with xr.open_dataset(out) as stored:
        np.testing.assert_allclose(stored.power, localcov.periodogram(dem, overall=True).power)
    (axes,) = localcov.quicklook(out).axes
    assert any("peak at 300 m" in label for label in axes.get_legend_handles_labels()[1])
    with xr.open_dataset(out) as stored, pytest.raises(localcov.LocalcovError, match="all variab"):
        localcov.quicklook(stored[["power"]])


@pytest.mark.parametrize("average", ["radius", "direction", "polar", "none"])
def test_local_spectra_are_stored_and_drawn(cli, dem, average):
    assert (
        cli("periodogram", "dem.tif", "out.zarr", "--window", 64, "--average", average).status == 0
    )
    direct = localcov.periodogram(dem, window=64, average=average)
    np.testing.assert_allclose(xr.open_zarr("out.zarr").power, direct.power, rtol=1e-3)
    assert {"Power", "Typical spectrum"} <= {*titles("out.zarr")}


def test_the_typical_spectrum_is_the_median_of_the_windows(dem):
    found = localcov.periodogram(dem[:, :192].where(dem.y < dem.y[32]), stride=32).compute()
    found = found.isel(y=[0, 2, 3, 4], x=slice(5))
    (axes,) = (a for a in localcov.quicklook(found).axes if "Typical" in a.get_title("left"))
    np.testing.assert_allclose(axes.lines[0].get_ydata(), found.power.median(["y", "x"]))


def test_local_coherence_with_a_second_raster(cli, dem):
    assert cli("periodogram", "dem.tif", "out.zarr", "--against", "other.tif").status == 0
    coherence = xr.open_zarr("out.zarr").coherence.sel(band=1, other_band=2).mean(["y", "x"])
    assert coherence[2] > 0.95
    assert coherence[-2] < 0.3
    assert "Typical coherence of the first two" in titles("out.zarr")


def test_coherence_is_drawn_without_the_power(dem):
    found = localcov.periodogram(dem, against="other.tif")[["coherence"]].compute()
    assert "Typical coherence of the first two" in titles(found)


@pytest.mark.parametrize("options", [["--overall"], ["--average", "polar"]])
@pytest.mark.parametrize("dim", ["frequency", "wavelength"])
def test_layers_with_the_name_of_a_spectrums_axis_keep_their_labels(cli, dem, dim, options):
    (dem * xr.DataArray([1, 3], {dim: [450, 550]})).rename("z").to_netcdf("cube.nc")
    assert cli("periodogram", "cube.nc", "out.nc", *options, "--quicklook", "out.png").status == 0
    power = xr.load_dataset("out.nc").power
    low, high = (power.sel({f"input_{dim}": label}) for label in (450, 550))
    np.testing.assert_allclose(high, 9 * low, rtol=0.01)


def test_a_click_on_large_windows_fits_a_smaller_one(dem):
    found = localcov.periodogram(dem, window=144, stride=16).compute()
    spot = Spot(scene_of(found, dem), float(found.x[0]), float(found.y[0]), {})
    assert spot.charts()["Local periodogram"].make(spot).parts[1].x[0] == pytest.approx(128 * 30)


def test_a_table_gives_spectra_at_places(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    localcov.simulate.points(400, nu=1, range=3).to_csv("points.csv", index=False)
    options = "--value", "value", "--quicklook", "out.png"
    assert cli("periodogram", "points.csv", "out.csv", *options).status == 0
    direct = localcov.periodogram("points.csv", value="value").power
    assert pd.read_csv("out.csv").power.sum() == pytest.approx(direct.sum().item())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["out.tif", "--overall"], "only a grid"),
        (["out.zarr", "--window", "512"], "does not fit"),
        (["out.csv", "--overall", "--against", "none.tif"], "does not exist"),
        (["other.tif", "--against", "other.tif", "--overwrite"], "other.tif"),
    ],
)
def test_refusals(refused, dem, tmp_path, arguments, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert message in refused("periodogram", "dem.tif", *arguments)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
