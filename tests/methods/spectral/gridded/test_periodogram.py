"""`periodogram` of rasters, against plain transforms and closed forms."""

import numpy as np
import pytest
import xarray as xr

import localcov
from tests.methods.spectral.gridded.matern_truth import draw, placed, side_by_side, with_gaps


@pytest.fixture(scope="module")
def noise():
    return np.random.default_rng(0).standard_normal((3, 320, 320))


def test_the_full_spectrum_is_the_tapered_transform_of_the_residuals(noise):
    raster = placed(noise[0, :40, :70], ((2, 0), (0, -3)))
    cell = localcov.periodogram(raster, window=20, stride=7, average="none").isel(y=1, x=3)
    window = raster[7:27, 21:41]
    y, x = (v.values.ravel() for v in xr.broadcast(window.y - window.y[0], window.x - window.x[0]))
    plane = np.stack([np.ones(400), x, y], axis=1)
    residuals = window.values.ravel() - plane @ np.linalg.lstsq(plane, window.values.ravel())[0]
    hann = np.sin(np.pi * (np.arange(20) + 0.5) / 20) ** 2
    taper = np.outer(hann, hann).ravel()
    phases = cell.frequency_y.values[:, None, None] * y + cell.frequency_x.values[:, None] * x
    power = abs(np.exp(-1j * phases) @ (taper * residuals)) ** 2 / (taper @ taper)
    np.testing.assert_allclose(cell.power, power * 6 / (2 * np.pi) ** 2, rtol=1e-5)
    assert (cell.x, cell.y) == (window.x.mean(), window.y.mean())


def test_the_density_integrates_to_the_variance(noise):
    raster = placed(3 * noise[0], ((2, 0), (0, -5))).assign_attrs(units="K")
    spectra = localcov.periodogram(raster, average=None, taper=None)
    cell = abs(np.diff(spectra.frequency_x)[0] * np.diff(spectra.frequency_y)[0])
    total = spectra.power.sum(["frequency_y", "frequency_x"]).mean() * cell
    assert float(total) == pytest.approx(9, rel=0.02)
    assert spectra.power.units == "K2 m2"


def test_rings_follow_the_matern_density():
    raster = side_by_side(draw(300, 1, 4))
    power = localcov.periodogram(raster, stride=32).power.mean(["y", "x"])
    kappa2 = 4 * 1 / 4**2
    density = kappa2 / np.pi / (kappa2 + power.frequency**2) ** 2
    # Below these rings the plane takes power away, and above them aliasing adds some.
    np.testing.assert_allclose(power[1:9], density[1:9], rtol=0.15)


@pytest.mark.parametrize(
    "axes", [((10, 0), (0, -10)), ((10, 0), (0, 10)), ((5, 0), (0, -10)), ((8, 6), (6, -8))]
)
def test_a_wave_shows_at_its_wavelength_and_direction_on_the_ground(axes):
    east, north = np.tensordot(axes, np.indices((64, 64))[::-1], 1)
    wave = np.sin(2 * np.pi / 40 * (east * np.sin(np.pi / 3) + north * np.cos(np.pi / 3)))
    raster = placed(wave, axes)
    polar = localcov.periodogram(raster, window=64, average="polar", directions=12).power.squeeze()
    peak = polar.isel(polar.fillna(0).compute().argmax(...))
    assert (peak.wavelength, peak.direction) == pytest.approx((40, 60))
    rose = localcov.periodogram(raster, window=64, average="direction", directions=6).power
    assert rose.squeeze().idxmax().compute() == 60


def test_coherence_is_the_shared_share_of_power(noise):
    bands = xr.DataArray([noise[0], 2 * (noise[0] + noise[1]), noise[2]], dims=("band", "y", "x"))
    spectra = localcov.periodogram(bands, window=64).compute()
    high = spectra.isel(frequency=slice(12, None)).mean(["frequency", "y", "x"])
    np.testing.assert_allclose(high.coherence, [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], atol=0.05)
    covariance = [[1, 2, 0], [2, 8, 0], [0, 0, 1]]
    np.testing.assert_allclose(high.cospectrum * (2 * np.pi) ** 2, covariance, atol=0.15)
    full = localcov.periodogram(bands, window=64, average="none").coherence.mean(["y", "x"])
    assert float(full[0, 1].mean()) == pytest.approx(0.5, abs=0.06)
    assert float(full[0, 2].mean()) < 0.2


def test_a_shift_shows_in_the_phase(noise):
    pair = xr.Dataset({"a": (("y", "x"), noise[0, :, 1:]), "b": (("y", "x"), noise[0, :, :-1])})
    cross = localcov.periodogram(pair, average="none").sel(band="a", other_band="b")
    cross = (cross.cospectrum + 1j * cross.quadrature).mean(["y", "x", "frequency_y"])[1:]
    np.testing.assert_allclose(np.angle(cross), cross.frequency_x, atol=0.03)


def test_bands_come_as_a_list_a_dimension_or_not_at_all(noise):
    part = noise[:2, :64, :64]
    stack = xr.DataArray(part, dims=("time", "y", "x"))
    listed, named = localcov.periodogram(list(part)), localcov.periodogram(stack, bands="time")
    np.testing.assert_array_equal(listed.coherence, named.coherence)
    for alone in (
        localcov.periodogram(stack),
        localcov.periodogram(stack.rename(time="band"), bands=False),
    ):
        assert "coherence" not in alone
        np.testing.assert_allclose(alone.power, listed.power, rtol=1e-6)


@pytest.mark.parametrize("average", ["radius", "direction", "polar", "none"])
def test_it_is_lazy_and_the_same_in_any_chunks(noise, average, no_compute):
    bands = xr.DataArray(noise[:2, :90, :110].copy(), dims=("band", "y", "x"))
    bands[0, :48, :48] = np.nan
    with no_compute():
        chunked = localcov.periodogram(bands.chunk(y=33, x=50), average=average)
    xr.testing.assert_allclose(chunked.compute(), localcov.periodogram(bands, average=average))


def test_each_kind_of_window_has_its_flag(noise):
    raster = noise[0, :32, :224].copy()
    raster[:, :32], raster[3, 40], raster[:, 64:96] = np.nan, np.nan, 7
    raster[:12, 128:160] = raster[10:22, 170:182] = np.nan  # Many pixels; the taper's middle.
    raster[:, 192:], raster[5, 200] = 7, np.nan
    spectra = localcov.periodogram(raster, stride=32).compute().squeeze()
    assert spectra["flags"].values.tolist() == [1, 8, 2, 0, 4, 4, 10]
    signs = np.sign(spectra.power.min("frequency"))
    np.testing.assert_array_equal(signs, [np.nan, 1, 0, 1, np.nan, np.nan, 0])


@pytest.mark.parametrize("kind", ["scattered", "clouds", "stripes"])
@pytest.mark.parametrize(("nu", "nugget"), [(2.5, 0), (1, 0.05)])
def test_modest_gaps_change_neither_slope_nor_level(kind, nu, nugget):
    raster = side_by_side(draw(30, nu, 8, nugget=nugget))
    whole = localcov.periodogram(raster, stride=32).power
    holed = localcov.periodogram(with_gaps(raster, kind, 0.2), stride=32).power
    change = np.log(holed / whole).squeeze().dropna("x")
    assert change.sizes["x"] > 18
    assert abs(np.polyfit(np.log(whole.frequency), change.mean("x"), 1)[0]) < 0.04
    assert abs(change.mean()) < 0.04


def test_gaps_in_one_band_cost_no_coherence(noise):
    first, second = noise[0, :128, :128], noise[:2, :128, :128].sum(axis=0)
    spectra = localcov.periodogram([with_gaps(first, "scattered", 0.2), second], stride=32)
    high = spectra.isel(frequency=slice(6, None)).mean(["frequency", "y", "x"]).compute()
    assert high.coherence[0, 1] == pytest.approx(0.5, abs=0.05)
    np.testing.assert_allclose(high.cospectrum * (2 * np.pi) ** 2, [[1, 1], [1, 2]], rtol=0.08)


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
def test_a_cloudy_sea_has_spectra(data):
    days = localcov.open_raster(data / "stacks/alboran_sst.nc", var="SST").load()
    clearest = days[int(np.isfinite(days.values).sum(axis=(1, 2)).argmax())]
    spectra = localcov.periodogram(clearest).compute()
    given = spectra.power.notnull().all("frequency")
    assert given.sum() > 30
    assert (given == (spectra["flags"] == 8)).all()


@pytest.mark.parametrize("factor", [1e-200, 1e-30, 1e30, 1e200])
def test_power_that_cannot_be_held_is_flagged(noise, factor):
    spectra = localcov.periodogram(factor * noise[0, :32, :32]).compute()
    assert spectra["flags"] == 16
    assert spectra.power.isnull().all()


def test_spectra_survive_a_store(noise, tmp_path):
    spectra = localcov.periodogram([placed(band[:70, :90]) for band in noise[:2]], average="polar")
    localcov.write(spectra, tmp_path / "spectra.zarr")
    stored = xr.open_zarr(tmp_path / "spectra.zarr")
    for name in "power", "coherence", "wavelength":
        np.testing.assert_allclose(stored[name], spectra[name], rtol=1e-3)


def test_bad_input_is_named(noise):
    for source, options, message in [
        (noise[0], {"average": "ring"}, "average must be one of"),
        (noise[0], {"bands": "time"}, "bands must name a dimension"),
        ([noise[0], noise[1, :100]], {}, "must share one grid"),
    ]:
        with pytest.raises(localcov.LocalcovError, match=message):
            localcov.periodogram(source, **options)
