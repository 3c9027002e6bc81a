"""`spectral` against planted parameters and the exact restricted likelihood."""

import numpy as np
import pytest

import localcov
from tests.methods.spectral.gridded.matern_truth import (
    chequerboard,
    draw,
    heavy_tailed,
    placed,
    restricted_fit,
    side_by_side,
)

UNRESOLVED, ON_BOUND = 16, 32


def fit(windows, place=lambda values: values, **options):
    size = windows.shape[1]
    raster = place(side_by_side(windows))
    return localcov.spectral(raster, window=size, stride=size, **options).compute().squeeze()


def coverage(maps, name, truth):
    return float((abs(maps[name] - truth) <= 1.96 * maps[f"{name}_se"]).mean())


def median(values):
    assert np.isfinite(values).all()
    return float(np.median(values))


@pytest.mark.parametrize(
    ("nu", "reach", "nugget", "most"),
    [
        (0.5, 10, 0, 0.19),
        (1, 10, 0, 0.15),
        (1.5, 8, 0, 0.15),
        (2.5, 8, 0, 0.15),
        (1, 10, 0.05, 0.33),
        (1.5, 8, 0.05, 0.5),
    ],
)
def test_nu_and_its_error(nu, reach, nugget, most):
    maps = fit(draw(1000, nu, reach, nugget=nugget))
    assert np.sqrt(np.mean((maps.nu.values - nu) ** 2)) < most
    assert coverage(maps, "nu", nu) > 0.95
    assert median(maps.nu_se) < 1.7 * maps.nu.std()
    assert coverage(maps, "microergodic", (4 * nu / reach**2) ** nu) > 0.9
    assert median(maps["range"]) == pytest.approx(reach, rel=0.22)
    assert median(maps.variance) == pytest.approx(1, rel=0.15)
    assert median(maps.nugget) == pytest.approx(nugget, abs=0.005)
    derived = maps.variance * (4 * maps.nu / maps["range"] ** 2) ** maps.nu
    np.testing.assert_allclose(maps.microergodic, derived, rtol=1e-4)


@pytest.mark.parametrize("nugget", [0, 0.01])
def test_both_likelihoods_follow_the_exact_one(nugget):
    windows = draw(12, 1.5, 8, nugget=nugget, seed=1)
    exact = np.array([restricted_fit(window, (1.5, 8, nugget))[0] for window in windows])
    for options in {}, {"anisotropy_ratio": 1}:
        maps = fit(windows, **options)
        assert np.sqrt(np.mean(((maps.nu - exact) / maps.nu_se) ** 2)) < 0.45


@pytest.mark.parametrize(("size", "tolerance"), [(16, 0.2), (17, 0.2), (33, 0.1), (50, 0.07)])
def test_other_windows(size, tolerance):
    assert median(fit(draw(200, 1, 6, size=size)).nu) == pytest.approx(1, abs=tolerance)


def test_the_largest_window_resolves_a_long_range():
    field = localcov.simulate.matern(384, nu=1.5, range=25, seed=2).values.copy()
    field[200, 200] = np.nan
    maps = localcov.spectral(field, window=128, stride=128).compute()
    np.testing.assert_allclose(maps.nu, 1.5, atol=0.1)
    np.testing.assert_allclose(maps["range"], 25, rtol=0.35)
    assert not maps["flags"].any()


@pytest.mark.parametrize(("nu", "reach"), [(1, 10), (1.5, 8), (2.5, 8)])
def test_scattered_gaps_bring_no_bias_and_no_nugget(nu, reach):
    whole, gappy = fit(draw(100, nu, reach)), fit(draw(100, nu, reach, missing=0.1))
    assert median(gappy.nu) == pytest.approx(median(whole.nu), abs=0.06)
    assert median(gappy.nugget) < 0.002  # Filling with the mean would give about 0.06.
    assert coverage(gappy, "nu", nu) > 0.9


@pytest.mark.parametrize("options", [{}, {"anisotropy": True}])
def test_errors_hold_on_heavy_tails(options):
    field = heavy_tailed(800, 1, 10, 0.7, nugget=0.05, seed=1)
    maps = localcov.spectral(field, stride=32, **options).compute()
    assert 0.92 < coverage(maps, "nu", 1) < 0.98  # Gaussian errors cover 0.88.


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
@pytest.mark.parametrize("name", ["dem/carrizo_lidar.tif", "dem/exploradores_aster.tif"])
def test_two_halves_of_real_ground_agree_within_their_errors(data, name):
    halves = chequerboard(localcov.open_raster(data / name).squeeze().load())
    black, white = (localcov.spectral(half, stride=32).compute() for half in halves)
    z = ((black.nu - white.nu) / np.hypot(black.nu_se, white.nu_se)).values
    assert 0.91 < np.mean(abs(z[np.isfinite(z)]) < 1.96) < 0.98


def test_gaps_and_noise_together_keep_the_errors_honest():
    maps = fit(draw(400, 1.5, 8, nugget=0.05, missing=0.1))
    assert float(maps.nu.mean()) == pytest.approx(1.5, abs=0.07)
    assert median(maps.nugget) == pytest.approx(0.05, rel=0.05)
    assert coverage(maps, "nu", 1.5) > 0.92


@pytest.mark.parametrize(
    "gap",
    [np.s_[10:22, 8:20], np.s_[:, :16], np.s_[::2], np.s_[np.arange(32) % 11 < 4]],
    ids=["hole", "edge", "every second row", "stripes"],
)
def test_gaps_of_any_shape(gap):
    windows = draw(60, 1.5, 8, nugget=0.002)
    for window in windows:
        window[gap] = np.nan
    maps = fit(windows)
    assert median(maps.nu) == pytest.approx(1.5, abs=0.15)
    assert median(maps.nugget) == pytest.approx(0.002, rel=0.6)


@pytest.mark.parametrize(("ratio", "angle", "missing"), [(2, 30, 0), (4, 120, 0.1), (10, 178, 0)])
def test_anisotropy(ratio, angle, missing):
    maps = fit(draw(60, 1, 10, ratio=ratio, angle=angle, missing=missing), anisotropy=True)
    assert median(maps.anisotropy_ratio) == pytest.approx(ratio, rel=0.05)
    assert median(maps.anisotropy_angle) == pytest.approx(angle, abs=1)
    assert median(maps.nu) == pytest.approx(1, abs=0.12)
    assert median(maps["range"]) == pytest.approx(10, rel=0.25)
    assert coverage(maps, "anisotropy_ratio", ratio) > 0.85
    assert coverage(maps, "anisotropy_angle", angle) > 0.85


@pytest.mark.parametrize(
    "axes",
    [((30, 0), (0, -60)), ((30, 0), (0, 30)), ((26, 20), (15, -34.6)), ((30, 15), (0, -30))],
    ids=["oblong", "south up", "rotated", "sheared"],
)
def test_lengths_and_angles_are_on_the_ground(axes):
    def place(values):
        return placed(values, axes)

    round_field = fit(draw(60, 1.5, 250, axes=axes), place)
    assert median(round_field.nu) == pytest.approx(1.5, abs=0.12)
    assert median(round_field["range"]) == pytest.approx(250, rel=0.12)
    assert round_field["range"].units == "m"
    ridged = fit(draw(20, 1.5, 250, axes=axes, ratio=2, angle=60), place, anisotropy=True)
    assert median(ridged.anisotropy_ratio) == pytest.approx(2, rel=0.05)
    assert median(ridged.anisotropy_angle) == pytest.approx(60, abs=2)


def test_degrees_become_metres_at_each_latitude():
    # A thousandth of a degree at 60° north, on WGS 84.
    windows = draw(40, 1.5, 600, axes=((55.8, 0), (0, -111.4)))
    tall = np.full((1032, 40 * 32), np.nan)
    tall[1000:] = side_by_side(windows)
    raster = placed(tall, ((1e-3, 0), (0, -1e-3)), (10, 61.016), "EPSG:4326")
    maps = localcov.spectral(raster[8:], stride=32).compute().isel(y=-1)
    same = fit(windows, lambda values: placed(values, ((55.8, 0), (0, -111.4))))
    np.testing.assert_allclose(maps.nu, same.nu, atol=0.01)
    np.testing.assert_allclose(maps["range"], same["range"], rtol=0.01)


@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_area_footprint(nu):
    windows = draw(200, nu, 10, subpixels=16)
    assert median(fit(windows).nu) == pytest.approx(nu + 0.6, abs=0.12)
    assert median(fit(windows, footprint="area").nu) == pytest.approx(nu, abs=0.08)
    gappy = draw(40, nu, 10, subpixels=16, ratio=2, angle=45, missing=0.05)
    assert median(fit(gappy, footprint="area", anisotropy=True).nu) == pytest.approx(nu, abs=0.1)


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize(
    "fixed",
    [
        ["nu"],
        ["nugget"],
        ["range"],
        ["variance"],
        ["nu", "nugget"],
        ["variance", "range", "nugget"],
    ],
    ids="+".join,
)
def test_a_fixed_parameter_stays_and_the_others_are_found(fixed, missing):
    truth = {"nu": 1.5, "range": 40.0, "variance": 900.0, "nugget": 9.0}
    windows = 30 * draw(40, 1.5, 8, nugget=0.01, missing=missing)
    options = {name: truth[name] for name in fixed}
    maps = fit(windows, lambda values: placed(values, ((5, 0), (0, -5))), **options)
    for name, value in truth.items():
        assert median(maps[name]) == pytest.approx(value, rel=0 if name in fixed else 0.17)


def test_a_nugget_of_zero_sharpens_nu():
    maps = fit(draw(300, 1, 10), nugget=0)
    assert not maps.nugget.any()
    assert np.sqrt(np.mean((maps.nu - 1) ** 2)) < 0.07
    assert coverage(maps, "nu", 1) > 0.92


def test_either_half_of_the_ellipse_can_be_fixed():
    windows = draw(12, 1, 10, ratio=3, angle=120)
    np.testing.assert_allclose(fit(windows, anisotropy_ratio=3).anisotropy_angle, 120, atol=4)
    np.testing.assert_allclose(fit(windows, anisotropy_angle=-60).anisotropy_ratio, 3, rtol=0.15)
    np.testing.assert_allclose(fit(windows, anisotropy_angle=30).anisotropy_ratio, 1)


@pytest.mark.parametrize("options", [{}, {"anisotropy": True}])
def test_a_range_beyond_the_window_is_flagged_and_nu_still_holds(options):
    long, short = fit(draw(80, 1, 200), **options), fit(draw(80, 1, 5), **options)
    assert (long["flags"] & UNRESOLVED > 0).mean() > 0.7
    assert not short["flags"].any()
    assert median(long.nu) == pytest.approx(1, abs=0.1)


def test_a_fixed_variance_resolves_a_range_beyond_the_window():
    maps = fit(draw(40, 1, 200), variance=1, nugget=0, nu=1)
    assert median(maps["range"]) == pytest.approx(200, rel=0.05)
    assert not maps["flags"].any()


def test_bounds_are_flagged():
    smooth = fit(draw(20, 15, 4, nugget=1e-9))
    assert (smooth.nu == 5).all()
    assert (smooth["flags"] & ON_BOUND).all()
    streaks = fit(draw(5, 1, 10, ratio=200, angle=90, nugget=1e-9), anisotropy=True)
    assert (streaks["flags"] & ON_BOUND).all()


def test_the_classic_method_works_and_is_worse():
    windows = draw(200, 2.5, 8)
    classic, debiased = fit(windows, method="classic"), fit(windows)
    assert 2 < median(classic.nu) < 2.4
    assert np.mean((classic.nu - 2.5) ** 2) > 4 * np.mean((debiased.nu - 2.5) ** 2)
    assert median(fit(draw(50, 1, 10, nugget=0.05), method="classic").nugget) == pytest.approx(
        0.05, rel=0.2
    )
    assert (fit(draw(2, 1, 10, missing=0.01), method="classic")["flags"] == 4).all()


def test_the_classic_method_has_errors_of_about_the_size_of_its_scatter():
    maps = fit(draw(100, 1, 10, nugget=0.05), method="classic")
    assert 0.5 < median(maps.nu_se) / maps.nu.std() < 2
    assert (maps.microergodic_se > 0).all()
