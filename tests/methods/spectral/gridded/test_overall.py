"""One spectrum of a whole raster: its band, peaks and coherence, against planted truth."""

from functools import cache, partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import localcov
from localcov import LocalcovError
from localcov.metadata import keys
from tests.methods.spectral import planted
from tests.methods.spectral.gridded.matern_truth import placed

overall = partial(localcov.periodogram, overall=True)
NORTH_UP = (30, 0), (0, -30)


@cache
def ground(seed=0, shape=(200, 240)):
    return planted.power_law(shape, 1.5, np.random.default_rng(seed))


def one_peak(spectrum, wavelength, direction, amplitude, within=(0.01, 1, 0.15)):
    (found,) = planted.peaks_of(spectrum)
    assert found[0] == pytest.approx(wavelength, rel=within[0])
    assert (
        np.isnan(found[1]) if direction is None else planted.turn(found[1], direction) < within[1]
    )
    assert found[2] == pytest.approx(amplitude, rel=within[2])


@pytest.mark.parametrize("gaps", [0, 0.2])
@pytest.mark.parametrize(("alpha", "window"), [(0.5, None), (3, None), (1.5, 100)])
def test_the_band_covers_a_power_law(alpha, window, gaps):
    random, scores = np.random.default_rng(1), []
    for _ in range(3):
        field = planted.power_law((200, 300), alpha, random)
        cloud = ndimage.gaussian_filter(random.normal(size=field.shape), 10)
        found = overall(np.where(cloud < np.quantile(cloud, gaps), np.nan, field), window=window)
        truth = planted.density(found.frequency, alpha)
        assert found.slope == pytest.approx(alpha + 2, abs=0.15)
        assert np.median(found.power_law / truth) == pytest.approx(1, abs=0.1)
        assert ((found.lower < truth) & (truth < found.upper)).mean() > 0.8
        scores += list(((found.power - truth) / found.power_se).values[8:])
    assert np.std(scores) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("tails", planted.TAILS)
def test_power_laws_seldom_have_a_peak(tails):
    random = np.random.default_rng(2)
    fields = (planted.power_law((96, 128), a, random, tails) for a in np.linspace(0.5, 3, 20))
    assert sum(len(planted.peaks_of(overall(field))) > 0 for field in fields) <= 2


def test_a_grain_or_a_bend_is_no_peak():
    grained = localcov.simulate.power_law(200, alpha=1.5, ratio=3, angle=30)
    for field in grained, localcov.simulate.matern(200, nu=1.5, range=6):
        assert "No peak stands out" in overall(field).attrs[keys.NOTE]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.floats(200, 600),
    st.floats(0, 180),
    st.sampled_from([NORTH_UP, ((30, 0), (0, 30)), ((20, 0), (0, -35))]),
    st.sampled_from([None, 128]),
)
def test_stripes_are_measured_on_the_ground(wavelength, direction, steps, window):
    raster = placed(ground(), steps)
    east, north = np.meshgrid(raster.x, raster.y)
    along = east * np.sin(np.radians(direction)) + north * np.cos(np.radians(direction))
    found = overall(raster + 4 * np.sin(2 * np.pi * along / wavelength), window=window)
    one_peak(found, wavelength, direction, 4, (0.02, 1.5, 0.2))
    assert found.peak_wavelength.units == found.wavelength.units == "m"


def test_a_grid_in_degrees_gives_metres():
    lat, lon = 60.1 - np.arange(200) / 1200, 10 + np.arange(240) / 1200
    along = 55_700 * lon * np.sin(0.7) + 111_400 * lat[:, None] * np.cos(0.7)
    values = ground() + 2 * np.sin(2 * np.pi * along / 700)
    raster = xr.DataArray(values, {"lat": lat, "lon": lon})
    one_peak(overall(raster), 700, np.degrees(0.7), 2)


def test_a_grid_in_feet_gives_metres():
    raster = placed(ground() + np.sin(2 * np.pi * np.arange(240) / 8), NORTH_UP)
    one_peak(overall(raster.rio.write_crs(2927)), 8 * 30 * 0.3048, 90, 1)


@pytest.mark.parametrize("direction", [35, None])
def test_irregular_ridges_and_hummocks_are_one_peak(direction):
    relief = 3 * planted.ridges((200, 240), 12, direction, 0.12, np.random.default_rng(3))
    one_peak(overall(ground() + relief), 12, direction, 3, (0.05, 4, 0.2))


def test_faint_stripes_are_found_beside_high_ridges():
    raster = placed(ground(), NORTH_UP)
    waves = 20 * planted.stripes(raster, 900, 120) + 0.2 * planted.stripes(raster, 180, 10)
    peaks = planted.peaks_of(overall(raster + waves))
    np.testing.assert_allclose(peaks, [[900, 120, 20], [180, 10, 0.2]], rtol=0.15)


@pytest.mark.parametrize(
    ("name", "direction"), [("dem/exploradores_aster.tif", 25), ("change/rainier_1970.tif", 90)]
)
def test_stripes_of_two_metres_in_mountains(data, name, direction):
    dem = localcov.open_raster(data / name).squeeze()
    one_peak(
        overall(dem + 2 * planted.stripes(dem, 300, direction)), 300, direction, 2, (0.01, 1, 0.3)
    )


def test_sharp_stripes_are_not_crowded_out_by_their_overtones(data):
    dem = localcov.open_raster(data / "dem/exploradores_aster.tif").squeeze()
    peaks = planted.peaks_of(overall(dem + 2 * np.sign(planted.stripes(dem, 300, 33))))
    assert len(peaks) == 8
    np.testing.assert_allclose(peaks[peaks[:, 2].argmax()], [300, 33, 8 / np.pi], rtol=0.1)


def test_chunks_and_planes_change_nothing_and_a_factor_only_the_level():
    field = xr.DataArray(ground() + np.sin(np.arange(240) / 2), dims=("y", "x"))
    found = overall(field, window=100)
    moved = overall((3 * field + 5 * field.x - field.y + 100).chunk(37), window=100)
    np.testing.assert_allclose(moved.power, 9 * found.power, rtol=1e-4)
    np.testing.assert_allclose(planted.peaks_of(moved), planted.peaks_of(found) * [1, 1, 3], 1e-4)


def test_each_layer_has_its_own_spectrum_or_a_flag():
    layers = [ground(), np.full((200, 240), 7.0), ground(1) + np.sin(np.arange(240) / 2)]
    dates = np.arange("2020-01", "2020-04", dtype="M8[M]").astype("M8[ns]")
    found = overall(xr.DataArray(layers, {"time": dates}, ("time", "y", "x")))
    assert localcov.flagged(found, "no_data").values.tolist() == [False, True, False]
    assert found.power[1].isnull().all()
    np.testing.assert_allclose(found.power[0], overall(ground()).power)
    one_peak(found.sel(time="2020-03"), 4 * np.pi, 90, 1)
    assert "2020-03-01: Peak" in found.attrs[keys.NOTE]


@pytest.mark.parametrize("length", [5, 15])
def test_rasters_stop_agreeing_where_the_noise_equals_the_signal(length):
    second = planted.with_noise(ground(), 1.5, length, np.random.default_rng(4))
    found = overall(ground(), against=second)
    assert found.agreement_wavelength == pytest.approx(length, rel=0.08)
    truth = 1 / (1 + (length / found.wavelength) ** 3.5)
    assert abs(found.coherence - truth).mean() < 0.03
    assert np.median(found.other_power * truth / found.power) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("order", [1, -1])
def test_gaps_do_not_pass_for_disagreement(order):
    random = np.random.default_rng(7)
    noisy = planted.with_noise(ground(), 1.5, 12, random)
    cloud = ndimage.gaussian_filter(random.normal(size=noisy.shape), 5)
    first, second = [ground(), np.where(cloud > np.quantile(cloud, 0.7), np.nan, noisy)][::order]
    found = overall(first, against=second)
    assert found.agreement_wavelength == pytest.approx(12, rel=0.1)
    assert found.coherence[:4].min() > 0.97
    np.testing.assert_allclose(found.other_power[:4], found.power[:4], rtol=0.1)


def test_a_shift_and_blunders_are_allowed_for_and_told():
    first = placed(ground(), NORTH_UP)
    second = planted.with_noise(ground(), 1.5, 6, np.random.default_rng(5))
    second[50:52, 60:63] += 5000
    second = placed(second, NORTH_UP)
    found = overall(first, against=second.assign_coords(x=second.x + 90, y=second.y - 60))
    assert [found.shift_east, found.shift_north] == pytest.approx([90, -60], abs=2)
    assert found.agreement_wavelength == pytest.approx(180, rel=0.08)
    assert "include 6 pixels" in found.attrs[keys.NOTE]


def test_agreement_everywhere_and_nowhere():
    assert overall(ground(), against=2 * ground() + 5).agreement_wavelength == 0
    unrelated = overall(ground(), against=ground(1))
    assert np.isnan([unrelated.agreement_wavelength, unrelated.shift_east]).all()
    assert unrelated.coherence.mean() < 0.05


def test_a_window_of_1024_finds_a_long_wave_through_gaps():
    field = planted.power_law((1024, 1024), 1.5, np.random.default_rng(6))
    field += 40 * np.sin(2 * np.pi * np.arange(1024) / 128)
    field[300:400, 200:500] = np.nan
    found = localcov.periodogram(field, window=1024).squeeze().compute()
    ratio = found.power / planted.density(found.frequency, 1.5)
    assert found.wavelength[ratio.argmax("frequency")] == pytest.approx(128)
    np.testing.assert_allclose(ratio[32:].coarsen(frequency=60).mean(), 1, atol=0.1)
    assert localcov.flagged(found, "gaps_bridged")


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (np.ones((40, 40)), {}, "not flat"),
        (ground()[:10], {}, "16 x 16"),
        (ground(), {"window": 2048}, "16 to 1,024"),
        (ground(), {"average": "polar"}, "leave out --average"),
        ([ground(), ground()], {}, "one raster or stack"),
        (ground(), {"against": ground()[:50]}, "one grid"),
        (ground(), {"against": ground() * np.nan}, "both rasters have data"),
    ],
)
def test_refusals(source, options, words):
    with pytest.raises(LocalcovError, match=words):
        overall(source, **options)
