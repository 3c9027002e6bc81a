"""The pooled estimator on fields with planted parameters."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import localcov
from localcov import LocalcovError, LocalcovWarning, simulate

SD_LIMITS = {0.4: 0.072, 1.0: 0.090, 1.6: 0.100, 2.6: 0.110}
INSIDE = np.s_[24:-24, 24:-24]


@cache
def field(alpha=1.0, ratio=1.0, angle=0.0, size=768, **more):
    made = simulate.power_law(size, alpha=alpha, ratio=ratio, angle=angle, seed=3, **more)
    made.values.flags.writeable = False
    return made.values


def maps(values, **options):
    return localcov.estimate(values, **options).compute()


def has(result, meaning):
    attrs = result["flags"].attrs
    mask = attrs["flag_masks"][attrs["flag_meanings"].split().index(meaning)]
    return result["flags"].values & mask > 0


def coverage(result, alpha):
    z = ((result.alpha - alpha) / result.alpha_se).values
    return np.mean(np.abs(z[np.isfinite(z)]) < 1.96)


@pytest.mark.parametrize("alpha", SD_LIMITS)
def test_alpha_is_precise_unbiased_and_knows_its_error(alpha):
    result = maps(field(alpha))
    assert result.alpha.values[INSIDE].std() < SD_LIMITS[alpha]
    assert result.alpha.mean() == pytest.approx(alpha, abs=0.015)
    assert np.median(result.roughness) == pytest.approx(1, rel=0.02)
    assert 0.92 < coverage(result, alpha) < 0.98


@pytest.mark.parametrize("alpha", SD_LIMITS)
def test_no_bias_beside_an_edge(alpha):
    values = field(alpha, size=1536).copy()
    across = np.arange(1536) % 59
    values[:, across >= 35] = np.nan  # Strips, whose edges fall all over the lattice.
    result = maps(values).isel(x=np.isin(across, (0, 34)))
    assert result.alpha.mean() == pytest.approx(alpha, abs=0.015)
    assert 0.92 < coverage(result, alpha) < 0.99


@pytest.mark.parametrize("alpha", [0.4, 1.0, 2.6])
def test_errors_hold_with_anisotropy_and_scattered_gaps(alpha):
    values = field(alpha, 2.5, 30).copy()
    missing = np.random.default_rng(0).random(values.shape) < 0.15
    values[missing] = np.nan
    result = maps(values)
    assert np.array_equal(np.isnan(result.alpha), missing)
    assert np.array_equal(has(result, "no_data"), missing)
    assert result.alpha.mean() == pytest.approx(alpha, abs=0.02)
    assert 0.92 < coverage(result, alpha) < 0.98


@pytest.mark.parametrize(("ratio", "angle"), [(1.8, 20), (2.5, 135), (2.5, 90)])
def test_the_ellipse_is_recovered(ratio, angle):
    result = maps(field(1.2, ratio, angle, 512))
    assert np.median(result.anisotropy_ratio) == pytest.approx(ratio, rel=0.03)
    assert np.median(result.anisotropy_angle) == pytest.approx(angle, abs=1)


def test_the_angle_runs_along_the_ridges_clockwise_from_north():
    noise = np.random.default_rng(0).standard_normal((200, 200))
    towards_north_east = np.eye(9)[::-1]
    ridges = ndimage.convolve(ndimage.gaussian_filter(noise, 0.8), towards_north_east)
    assert np.median(maps(ridges).anisotropy_angle) == pytest.approx(45, abs=2)


def test_scale_is_the_coefficient_of_the_covariance():
    # A Matérn with nu 1/2 is exp(-√2 r / range), so its variogram starts as √2 r / range.
    result = maps(simulate.matern(384, nu=0.5, range=40, variance=9, ratio=2, angle=60))
    assert np.median(result.scale) == pytest.approx(9 * np.sqrt(2) / 40, rel=0.05)


@pytest.mark.parametrize(
    ("alpha", "options"),
    [
        (0.6, {"order": 1}),
        (3.6, {"order": 3}),
        (1.0, {"lag": 3, "bandwidth": 40}),
        (1.0, {"robust": True}),
        (1.0, {"bandwidth": 9}),
        (1.0, {"bandwidth": 22}),
    ],
)
def test_other_settings_are_unbiased_and_honest(alpha, options):
    result = maps(field(alpha), **options)
    assert result.alpha.mean() == pytest.approx(alpha, abs=0.025)
    assert 0.91 < coverage(result, alpha) < 0.985


def test_a_steep_change_in_roughness_biases_nothing_at_the_edge():
    growth = np.exp(np.arange(48) / 16)  # The variance grows sevenfold across a bandwidth.
    strips = field(1.0, size=1536).reshape(1536, 32, 48).transpose(1, 0, 2)
    strips = (strips - ndimage.gaussian_filter(strips, (0, 6, 6))) * growth
    result = maps(xr.DataArray(strips, dims=("band", "y", "x")))
    found = np.exp(np.log(result.roughness).mean(["band", "y"]))
    assert found.values == pytest.approx(growth, rel=0.06)


def test_a_planted_map_is_followed():
    options = {"alpha": (0.6, 1.8), "wavelength": 512}
    truth = simulate.planted_alpha(512, **options).values
    error = maps(simulate.planted(512, **options)).alpha.values - truth
    assert abs(error.mean()) < 0.02
    assert error[INSIDE].std() < 0.09


def test_nugget_given_or_found_restores_alpha():
    noisy = field(1.6, nugget=0.08)
    assert maps(noisy).alpha.mean() < 1.35
    given, found = maps(noisy, nugget=0.08), maps(noisy, nugget="auto")
    assert given.alpha.mean() == pytest.approx(1.6, abs=0.03)
    assert 0.92 < coverage(given, 1.6) < 0.98
    assert found.attrs["nugget"] == pytest.approx(0.08, rel=0.15)
    assert localcov.estimate(field(1.6), nugget="auto").attrs["nugget"] < 0.005


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("roughness", [1.0, 3.0])
def test_auto_nugget_undoes_rounding(robust, roughness):
    rounded = (field(1.6) * roughness).round()
    assert maps(rounded, nugget="auto", robust=robust).alpha.mean() == pytest.approx(1.6, abs=0.03)


@pytest.mark.parametrize(
    ("step", "lag", "matters"),
    [(0.01, 1, False), (0.03, 1, True), (0.03, 4, False), (0.3, 4, True)],
)
@pytest.mark.filterwarnings("always")
def test_rounding_draws_a_warning_only_where_it_lowers_alpha(data, recwarn, step, lag, matters):
    exact = localcov.open_raster(data / "dem/oso_lidar.tif").values.squeeze().astype(float)
    alphas = [
        localcov.estimate(values, lag=lag, bandwidth=16, stride=8).alpha
        for values in (exact, (exact / step).round() * step)
    ]
    assert (np.nanquantile(alphas[0] - alphas[1], 0.9) > 0.05) == matters
    assert any("are rounded" in str(warning.message) for warning in recwarn) == matters


def test_robust_resists_spikes():
    values = field(1.6, size=384).copy()
    values[np.random.default_rng(0).random(values.shape) < 0.002] += 30
    plain, robust = (np.median(maps(values, robust=r).alpha) for r in (False, True))
    assert plain < 1 < 1.3 < robust


def test_auto_bandwidth_is_wide_on_even_ground_and_narrow_on_varied():
    even = localcov.estimate(field(), bandwidth="auto")
    varied = localcov.estimate(simulate.planted(768, wavelength=128), bandwidth="auto")
    assert even.attrs["bandwidth"] >= 64
    assert 8 <= varied.attrs["bandwidth"] <= 24
    assert f"bandwidth {varied.attrs['bandwidth']}" in varied.attrs["localcov_note"]


@pytest.mark.parametrize("method", ["pooled", "classic"])
def test_lakes_and_planes_are_flagged_not_estimated(method):
    values = field(size=256).copy()
    values[32:128, 32:128] = 7.0
    values[150:250, 150:250] = np.add.outer(np.arange(100) * 0.1, np.arange(100) * 0.3)
    result = maps(values, method=method)
    for middle in np.s_[60:100, 60:100], np.s_[180:220, 180:220]:
        assert has(result, "flat")[middle].all()
        assert np.isnan(result.alpha.values[middle]).all()
    assert np.array_equal(np.isnan(result.alpha), np.isnan(result.roughness))
    assert (result["flags"].values[np.isnan(result.alpha)] > 0).all()


def test_rough_ground_between_gaps_is_not_flat_by_chance():
    values = (3 * field(size=384)).round()
    values[np.random.default_rng(0).random(values.shape) < 0.5] = np.nan
    assert not has(maps(values, nugget="auto"), "flat").any()


def test_a_shore_does_not_borrow_the_lakes_smoothness():
    values = field(size=1536)[:, :128].copy()
    values[:, 64:] = values[:, 63:64].mean()
    assert np.median(maps(values).roughness[:, :32]) == pytest.approx(1, rel=0.05)


def test_doubtful_values_are_flagged():
    assert has(maps(field(3.8, size=256)), "too_smooth").mean() > 0.9
    assert has(maps(field(3.8, size=256), order=3), "too_smooth").mean() < 0.01
    assert has(maps(np.random.default_rng(0).random((256, 256))), "noise_like").mean() > 0.3
    lonely = np.full((64, 64), np.nan)
    lonely[30:33, 30:33] = field()[:3, :3]
    result = maps(lonely)
    assert np.isnan(result.alpha).all()
    assert has(result, "too_few_samples")[30:33, 30:33].all()


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"bandwidth": 0}, "bandwidth"),
        ({"bandwidth": "wide"}, "bandwidth"),
        ({"bandwidth": 2.5}, "bandwidth"),
        ({"bandwidth": 10**6}, "bandwidth"),
        ({"bandwidth": 4, "lag": 8}, "bandwidth of 30"),
        ({"order": 4}, "order"),
        ({"stride": -1}, "stride"),
        ({"nugget": -1}, "nugget"),
        ({"nugget": float("nan")}, "nugget"),
        ({"method": "best"}, "pooled"),
        ({"details": True}, "classic"),
        ({"errors": "some"}, "alpha, all"),
        ({"footprint": "area", "method": "classic"}, "pooled"),
        ({"lag": "10m"}, "in pixels"),
        ({"dims": "x"}, "classic"),
        ({"dims": "depth", "method": "classic"}, "y, x"),
    ],
)
def test_senseless_options_are_named(options, word):
    with pytest.raises(LocalcovError, match=word):
        localcov.estimate(np.zeros((8, 8)), **options)


def test_a_long_lag_draws_a_warning():
    with pytest.warns(LocalcovWarning, match="bandwidth of 14"):
        localcov.estimate(np.zeros((8, 8)), bandwidth=8, lag=4)
