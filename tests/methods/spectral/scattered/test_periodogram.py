"""The local periodogram of scattered points."""

import numpy as np
import pandas as pd
import pytest

import localcov
from localcov.methods.spectral.scattered.fourier import Frequencies
from tests.methods.spectral.scattered import plain_whittle as plain

MIDDLE = [[5.0, 5.0]]


def scattered(n, seed=0, axes=2):
    random = np.random.default_rng(seed)
    return random.uniform(0, 10, (n, axes)), random


def test_frequencies_ascend_in_a_half_plane_and_ties_go_by_k_then_j():
    index = Frequencies.lowest(6, [20, 20]).index
    assert index.tolist() == [[1, 0], [0, 1], [-1, 1], [1, 1], [2, 0], [0, 2]]
    longest = np.linalg.norm(Frequencies.lowest(1000, [20, 20]).angular, axis=1).max()
    assert longest == pytest.approx(7.91, abs=0.005)


@pytest.mark.parametrize(("sides", "count"), [([8, 11], 150), ([9, 10, 12], 60)])
def test_gram_tables_agree_with_gram_schmidt(sides, count):
    xy, random = scattered(1200, axes=len(sides))
    weights = np.exp(-((xy - 4) ** 2).sum(axis=1) / 9)
    values = random.normal(size=(len(xy), 2))
    regressors = np.column_stack([np.ones(len(xy)), random.normal(size=len(xy))])
    frequencies = Frequencies.lowest(count, sides)
    found = frequencies.periodogram(xy, weights, values, np.ones(len(xy)), regressors[:, 1:])
    amplitude, gain = plain.periodogram(xy, weights, values, regressors, frequencies, passes=2)
    np.testing.assert_allclose(found.amplitude, amplitude, rtol=1e-8)
    np.testing.assert_allclose(found.noise_gain, gain, rtol=1e-9)


def test_on_a_full_grid_it_is_the_ordinary_periodogram():
    grid = np.random.default_rng(1).normal(size=(16, 16))
    xy, ones = np.argwhere(np.ones_like(grid)).astype(float), np.ones(256)
    frequencies = Frequencies.lowest(90, [16, 16])
    found = frequencies.periodogram(xy, ones, grid.reshape(-1, 1), ones, np.empty((256, 0)))
    expected = np.abs(np.fft.fft2(grid)[tuple(frequencies.index.T)]) ** 2 / (4 * np.pi**2 * 256)
    np.testing.assert_allclose(np.abs(found.amplitude[:, 0]) ** 2, expected, rtol=1e-9)
    np.testing.assert_allclose(found.noise_gain, 1 / (4 * np.pi**2))


def test_frequencies_that_a_grid_aliases_are_missing():
    xy, ones = np.argwhere(np.ones((8, 8))).astype(float), np.ones(64)
    frequencies = Frequencies.lowest(50, [8, 8])
    values = np.random.default_rng(2).normal(size=(64, 1))
    gain = frequencies.periodogram(xy, ones, values, ones, np.empty((64, 0))).noise_gain
    largest = np.abs(frequencies.index).max(axis=1)
    assert np.isfinite(gain[largest < 4]).all()
    assert np.isnan(gain[largest > 4]).all()


def test_noise_gain_is_the_expected_periodogram_of_unequal_noise():
    xy, random = scattered(200)
    weights, noise = np.exp(-((xy - 5) ** 2).sum(axis=1) / 9), 1 / random.integers(1, 4, 200)
    frequencies = Frequencies.lowest(30, [10, 10])
    found = frequencies.periodogram(xy, weights, np.diag(np.sqrt(noise)), noise, np.empty((200, 0)))
    np.testing.assert_allclose((np.abs(found.amplitude) ** 2).sum(axis=1), found.noise_gain)


def test_a_mean_and_covariates_leave_it_unchanged():
    xy, random = scattered(500)
    noise, height = random.normal(size=(2, 500))
    first, second = (
        localcov.periodogram(
            plain.table(xy, value, height=height), value="value", covariates="height", at=MIDDLE
        )
        for value in (noise, noise + 1e4 + 30 * height)
    )
    np.testing.assert_allclose(first["power"], second["power"], rtol=1e-7)


def test_power_is_near_the_spectral_density_plus_the_noise():
    xy, random = scattered(1200)
    names = [f"v{count}" for count in range(20)]
    table = plain.table(
        xy, 0, **dict(zip(names, plain.fields(xy, (0.5, 4, 1, 0.5), 20, random).T, strict=True))
    )
    result = localcov.periodogram(table, value=names, at=MIDDLE, bandwidth=2, frequencies=120)
    density = 4 * plain.spectral_density(result["frequency"].values, 0.5, 1)
    ratio = result["power"].mean("band")[:, 0] / (density + 0.5 * result["noise_gain"][:, 0])
    # The paper's expectation is an approximation, which leaves out what is aliased.
    assert ((ratio > 0.7) & (ratio < 1.7)).all()


def test_coherence_is_local():
    random = np.random.default_rng(3)
    xy = random.uniform(0, [30, 10], (9000, 2))
    first, own = random.normal(size=(2, 9000))
    table = plain.table(xy, first, other=np.where(xy[:, 0] < 15, -2 * first, 0) + own)
    result = localcov.periodogram(
        table, value=["value", "other"], at=[[5, 5], [25, 5]], bandwidth=2
    )
    pair = result.sel(band="value", other_band="other").isel(frequency=slice(2, None))
    west, east = pair["coherence"].mean("frequency").values
    assert west == pytest.approx(4 / 5, abs=0.08)
    assert east < 3 * (1 / pair["count"][:, 1]).mean()
    assert (pair["cospectrum"][:, 0] < 0).all()
    np.testing.assert_allclose(result["coherence"].sel(band="other", other_band="other"), 1)


def test_a_shifted_copy_shows_in_the_phase():
    xy, _ = scattered(600)
    wave = 2 * np.pi * 3 / 10 * xy[:, 0]
    table = plain.table(xy, np.cos(wave), late=np.cos(wave - 0.7))
    result = localcov.periodogram(
        table, value=["value", "late"], at=MIDDLE, bandwidth=2, average="none"
    ).isel(place=0)
    east = np.isclose(result["frequency_x"], 0.6 * np.pi) & (result["frequency_y"] == 0)
    cross = result.sel(band="value", other_band="late").isel(wave=int(east.argmax("wave")))
    assert np.arctan2(cross["quadrature"], cross["cospectrum"]) == pytest.approx(0.7, abs=0.15)


@pytest.mark.parametrize("stations", [True, False])
def test_time_is_a_third_axis(stations):
    """A wave travels east, three times as fast in the second half of the record."""
    xy, random = scattered(60 if stations else 4800, seed=4)
    day = np.repeat(np.arange(80.0), 60) if stations else random.uniform(0, 80, 4800)
    xy = np.tile(xy, (4800 // len(xy), 1))
    speed = np.where(day < 40, 0.3, 0.9)
    value = np.cos(1.1 * xy[:, 0] - speed * day) + 0.1 * random.normal(size=4800)
    options = {"value": "value", "at": MIDDLE, "bandwidth": 4, "frequencies": 400, "time": "t"}
    result = localcov.periodogram(
        plain.table(xy, value, t=day), **options, times=[20, 60], time_bandwidth=8, average="none"
    )
    peaks = result.isel(wave=result["power"].isel(place=0).argmax("wave"))
    # Orthogonalising from low to high moves a peak down by up to two steps of 0.16.
    assert peaks["frequency_time"].values == pytest.approx([0.3, 0.9], abs=0.17)
    assert peaks["frequency_x"].values == pytest.approx([-1.1, -1.1], abs=0.1)
    assert (peaks["frequency_y"] == 0).all()


def test_dates_give_what_their_days_give(tmp_path):
    xy, random = scattered(900)
    day = random.integers(0, 30, 900)
    table = plain.table(xy, random.normal(size=900), t=day)
    options = {"value": "value", "at": MIDDLE, "time": "t", "frequencies": 80}
    numbers = localcov.periodogram(table, **options, times=[10], time_bandwidth=7)
    table["t"] = pd.Timestamp("2020-03-01") + pd.to_timedelta(day, "D")
    pd.concat([table, table[:50]]).to_csv(tmp_path / "t.csv", index=False)
    dates = localcov.periodogram(
        tmp_path / "t.csv", **options, times="2020-03-11", time_bandwidth="1w"
    )
    assert dates["power"].dims == ("time", "frequency_time", "frequency", "place")
    assert dates["time"].values[0] == np.datetime64("2020-03-11")
    np.testing.assert_allclose(dates["power"], numbers["power"], rtol=1e-6)
    assert float((dates["power"] / dates["noise_gain"]).mean()) == pytest.approx(1, abs=0.4)
    localcov.write(dates, tmp_path / "t.nc")
    with pytest.raises(localcov.LocalcovError, match="times must be dates"):
        localcov.periodogram(table, **options, times=[10])


def test_a_place_far_from_the_points_is_missing_with_a_warning():
    xy, random = scattered(300)
    with pytest.warns(localcov.LocalcovWarning, match="no window holds"):
        result = localcov.periodogram(
            plain.table(xy, random.normal(size=300)), value="value", at=[[500, 5]]
        )
    assert result["power"].isnull().all()
