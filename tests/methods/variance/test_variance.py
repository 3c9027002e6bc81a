"""`localcov.variance`."""

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import localcov
from localcov.methods.variance.function import FLAT, LONG_RANGE, TOO_FEW
from tests.benchmarks.bench_variance import cases
from tests.papers.kim_zhu import noise, replicates, sine


def of(s, z, **options):
    return localcov.variance({"s": s, "z": z}, x="s", value="z", **options)


@pytest.fixture(params=["even", "uneven"])
def series(request):
    random = np.random.default_rng(3)
    s = np.linspace(0, 1, 400) if request.param == "even" else np.sort(random.uniform(size=400))
    return s, sine(s) * noise(s, 0.01, 1, random)[0]


def test_alternating_signs_have_a_local_variogram_of_two():
    result = of(np.arange(50), (-1.0) ** np.arange(50), bandwidth=7)
    np.testing.assert_allclose(result["local_variogram"], 2)


def test_a_known_range_rescales_the_local_variogram_once():
    s = np.arange(300.0)
    z = noise(s, 5, 1, np.random.default_rng(0))[0]
    white, red = (of(s, z, bandwidth=40, correlation_range=t, trend="constant") for t in (0, 5))
    np.testing.assert_allclose(red["local_variogram"], white["variance"])
    np.testing.assert_allclose(red["variance"], white["variance"] / -np.expm1(-1 / 5))


def test_accuracy_and_band_beyond_the_papers_design():
    for name, s, values in cases(np.random.default_rng(5)):
        found = localcov.variance(xr.DataArray(values[:60], {"s": s}, ("row", "s"))).compute()
        error = np.median(np.nanmean((found["sd"].values - sine(s)) ** 2, axis=1))
        inside = (found["lower"] <= sine(s) ** 2) & (sine(s) ** 2 <= found["upper"])
        assert error < (0.5 if name == "range 0.1" else 0.2), name
        assert inside.sum() / found["sd"].count() > 0.8, name


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (-3, 1e6), (1e12, 5)])
def test_units_and_origins_change_only_the_units(series, scale, shift):
    s, z = series
    plain, moved = of(s, z), of(abs(scale) * s + shift, scale * z + shift)
    np.testing.assert_allclose(moved["sd"], abs(scale) * plain["sd"], rtol=2e-3)
    np.testing.assert_allclose(moved["bandwidth"], abs(scale) * plain["bandwidth"], rtol=1e-6)


def test_order_copies_and_rows_without_a_position_change_nothing(series):
    s, z = series
    rows = np.random.default_rng(0).permutation(np.r_[:400, :30])
    found = of(np.r_[s[rows], np.nan], np.r_[z[rows], 1])
    xr.testing.assert_allclose(found, of(s, z))
    assert (found.attrs["rows_repeated"], found.attrs["rows_missing"]) == (30, 1)


def test_repeated_measurements_count_with_their_scatter():
    s = np.repeat(np.arange(200.0), 4)
    found = of(s, np.random.default_rng(0).normal(0, 3, 800))
    assert float(found["sd"].mean()) == pytest.approx(3, rel=0.08)


def test_dates_give_what_their_days_give(series):
    s, z = series
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(100 * s, "D")
    found = of(dates, z, bandwidth="240h")
    np.testing.assert_allclose(found["sd"], of(100 * s, z, bandwidth=10)["sd"], rtol=1e-5)
    assert found["s"].dtype.kind == "M"
    indexed = localcov.variance(pd.Series(z, dates), bandwidth=10)
    np.testing.assert_allclose(indexed["sd"], found["sd"], rtol=1e-5)


def test_a_short_gap_is_bridged_and_a_long_one_is_not():
    s = np.arange(1000.0)
    z = np.random.default_rng(0).normal(size=1000)
    z[100:105] = z[400:700] = np.nan
    found = of(s, z, bandwidth=50)
    assert found["sd"][:400].notnull().all()
    assert found["sd"][450:650].isnull().all()
    assert (found["flags"][450:650] == 1).all()


def test_a_lone_sample_and_a_flat_stretch_are_flagged():
    z = np.random.default_rng(0).normal(size=301)
    z[100:200] = 2
    found = of(np.r_[:300, 900], z, bandwidth=20)
    assert found["flags"][-1] == TOO_FEW.mask
    assert (found["flags"][125:175] == FLAT.mask).all()
    assert (found["sd"][125:175] == 0).all()


def test_a_random_walk_is_flagged():
    walk = np.random.default_rng(0).normal(size=500).cumsum()
    assert (of(np.arange(500), walk, trend="constant")["flags"] == LONG_RANGE.mask).all()


@pytest.mark.filterwarnings("ignore:.*collar")
@pytest.mark.parametrize("seed", range(4))
def test_any_series_has_an_ordered_band_and_no_negative_variance(seed):
    random = np.random.default_rng(seed)
    for n in 5, 6, 9, 30, 300:
        s = random.exponential(size=n).cumsum() ** random.choice([1, 3])
        kinds = [
            random.standard_cauchy(n),
            random.poisson(0.1, n),
            random.normal(size=n) * np.exp(np.linspace(0, 20, n)),
            np.arange(n) >= n // 2,
            np.full(n, 7),
            s,
        ]
        for positions in s, np.arange(n):
            found = localcov.variance(xr.DataArray(np.array(kinds), {"s": positions}, ("k", "s")))
            edges = np.array([found[name] for name in ("lower", "variance", "upper")])
            given = np.isfinite(edges[1])
            assert given.mean() >= 0.8
            assert (np.diff(edges[:, given], axis=0, prepend=0) >= 0).all()
            assert found["flags"].values[~given].all()


def test_a_long_series_is_as_accurate_as_its_length_allows():
    s = np.linspace(0, 1, 500_000)
    z = signal.lfilter([0.19**0.5], [1, -0.9], np.random.default_rng(0).normal(size=len(s)))
    found = of(s, sine(s) * z)
    assert np.sqrt(np.mean((found["sd"] / sine(s) - 1) ** 2)) < 0.02
    assert found["correlation_range"] * len(s) == pytest.approx(-1 / np.log(0.9), rel=0.03)


def test_each_series_of_an_array_is_estimated_alone_and_lazily(no_compute):
    values = replicates(sine, 120, 0.01, 12).values.T.reshape(120, 3, 4).copy()
    values[:, 0, 0] = values[30:40, 1, 1] = np.nan
    time = np.linspace(0, 1e-3, 120)  # Printed with exponents, which no task's name may hold.
    cube = xr.DataArray(
        dask.array.from_array(values, (50, 2, 3)), {"time": time}, ("time", "y", "x")
    )
    with no_compute():
        lazy = localcov.variance(cube)
    found = lazy.compute()
    assert found["sd"].dims == cube.dims
    assert found["bandwidth"].dims == ("y", "x")
    assert found["sd"][:, 0, 0].isnull().all()
    for y, x in (1, 1), (2, 3):
        np.testing.assert_allclose(found["sd"][:, y, x], of(time, values[:, y, x])["sd"])
    backwards = localcov.variance(cube[::-1].transpose(), dim="time")
    xr.testing.assert_allclose(backwards["sd"].transpose()[::-1], found["sd"])


def test_the_crash_tests_changing_mean_is_not_taken_for_noise(data):
    """Its sd is 1.5 before time 14, and 35 between 30 and 40."""
    table = pd.read_csv(data / "series" / "mcycle.csv")
    parts = [table, *(table.sample(120, random_state=seed) for seed in range(10))]
    for part in parts:
        sd = localcov.variance(part, x="times", value="accel")["sd"]
        assert sd.sel(times=slice(0, 9)).mean() < 3
        assert sd.sel(times=slice(30, 40)).mean() == pytest.approx(35, rel=0.3)
