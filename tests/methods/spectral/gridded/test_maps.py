"""What the maps of `spectral` depend on, where they lie, and what they say of odd windows."""

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

import localcov
from localcov.metadata import keys, read_flags
from localcov.methods.spectral.gridded.windows import window_spectrum
from tests.methods.spectral.gridded.matern_truth import draw, placed, side_by_side


@pytest.fixture(scope="module")
def field():
    values = localcov.simulate.matern((100, 130), nu=1.2, range=7, nugget=0.002).values.copy()
    values[60:66, 90:99] = np.nan
    return values


def meanings(maps):
    flags = read_flags(maps["flags"].attrs)
    return [{f.meaning for f in flags if f.mask & cell} for cell in maps["flags"].values.ravel()]


def test_nothing_is_computed_until_asked(field, no_compute):
    with no_compute():
        maps = localcov.spectral(xr.DataArray(field, dims=("y", "x")).chunk(50), anisotropy=True)
    assert all(v.chunks and v.attrs["long_name"] and v.attrs["units"] for v in maps.values())


@pytest.mark.parametrize(("window", "stride"), [(32, 16), (17, 5), (16, 41), (100, 1)])
def test_cells_lie_at_the_centres_of_their_windows(field, window, stride):
    raster = placed(np.nan_to_num(field), ((10, 0), (0, -20)), (1000, 9000))
    maps = localcov.spectral(raster, window=window, stride=stride).compute()
    assert maps.nu.shape == tuple((size - window) // stride + 1 for size in field.shape)
    np.testing.assert_allclose(maps.x, 1000 + 10 * (window / 2 + stride * np.arange(maps.x.size)))
    np.testing.assert_allclose(maps.y, 9000 - 20 * (window / 2 + stride * np.arange(maps.y.size)))
    inset = (window - stride) / 2
    expected = Affine(10 * stride, 0, 1000 + 10 * inset, 0, -20 * stride, 9000 - 20 * inset)
    assert maps.nu.rio.transform().almost_equals(expected)
    assert maps.nu.rio.crs == "EPSG:32633"
    top, left = (stride * (count - 1) for count in maps.nu.shape)
    alone = localcov.spectral(raster[top : top + window, left : left + window], window=window)
    assert alone.nu.values.item() == maps.nu[-1, -1]


@pytest.mark.parametrize(
    ("options", "geographic"),
    [({"stride": 11}, False), ({"anisotropy": True, "stride": 30}, False), ({"log": True}, True)],
)
def test_any_chunking_gives_the_same_bits(field, options, geographic):
    raster = xr.DataArray(field + 9, dims=("y", "x"))
    if geographic:
        raster = placed(raster.values, ((0.004, 0), (0, -0.004)), (0, 50), "EPSG:4326")
    whole = localcov.spectral(raster, **options).compute()
    assert whole.nu.notnull().all()
    xr.testing.assert_equal(localcov.spectral(raster, chunk=37, **options), whole)
    xr.testing.assert_equal(localcov.spectral(raster.chunk(y=45, x=64), **options), whole)


@pytest.mark.parametrize("options", [{}, {"anisotropy": True}, {"method": "classic"}])
def test_a_plane_and_a_change_of_unit_change_only_amplitudes(field, options):
    rows, columns = np.indices(field.shape)
    plain = localcov.spectral(field, stride=32, **options).compute()
    for factor in 1e-30, -1e30:
        moved = factor * (field + 4000 + 30 * rows - 70 * columns)
        maps = localcov.spectral(moved, stride=32, **options).compute()
        for name, values in plain.items():
            scale = factor**2 if name.startswith(("variance", "nugget", "micro")) else 1
            np.testing.assert_allclose(maps[name] / scale, values, rtol=1e-4, atol=1e-9)


def test_flipping_and_transposing_change_nothing():
    raster = side_by_side(draw(8, 1, 10, nugget=0.01))
    nu = localcov.spectral(raster, stride=32).nu.values
    np.testing.assert_allclose(localcov.spectral(raster[::-1], stride=32).nu, nu, rtol=1e-6)
    np.testing.assert_allclose(localcov.spectral(raster.T, stride=32).nu.T, nu, rtol=1e-6)


def test_the_order_of_rows_in_the_file_does_not_matter(field):
    raster = placed(field[:96, :128])
    north_up = localcov.spectral(raster, stride=32, anisotropy=True).compute()
    south_up = localcov.spectral(raster[::-1], stride=32, anisotropy=True).compute()
    xr.testing.assert_allclose(south_up.isel(y=slice(None, None, -1)), north_up, rtol=1e-4)


def test_layers_logarithms_and_integers(field):
    counts = np.round(100 * np.nan_to_num(field)).astype(np.int16)
    stack = xr.DataArray(np.stack([counts, 2 * counts]), dims=("time", "y", "x"))
    maps = localcov.spectral(stack.assign_attrs(units="m")).compute()
    np.testing.assert_allclose(maps.variance[1], 4 * maps.variance[0], rtol=1e-5)
    np.testing.assert_allclose(maps.nu[0], localcov.spectral(counts.astype(float)).nu, rtol=1e-5)
    assert maps.variance.units == "m2"
    logged = localcov.spectral(np.exp(field), log=True)
    np.testing.assert_allclose(logged.nu, localcov.spectral(field).nu, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"anisotropy": True}])
def test_windows_that_cannot_be_fitted_are_nan_with_their_reason(options):
    rng = np.random.default_rng(0)
    windows = draw(7, 1, 5).astype(np.float32)
    windows[0] = np.nan
    windows[1] = 612.3
    windows[2] = 612.3 + np.tensordot([0.37, -1.1], np.indices((32, 32)), 1)
    windows[3, 5:] = np.nan
    windows[4] = 3 * rng.standard_normal((32, 32))
    windows[5, :24] = 0
    windows[6, 3, 4] = np.inf
    maps = localcov.spectral(side_by_side(windows), stride=32, **options).compute().squeeze()
    found = meanings(maps)
    assert found[:5] == [{"no_data"}, {"flat"}, {"flat"}, {"too_many_gaps"}, {"white_noise"}]
    assert "partly_flat" in found[5]
    assert not found[6]
    assert maps.drop_vars(["flags", "nugget"]).to_array()[:, :5].isnull().all()
    assert maps.nugget[4] == pytest.approx(9, rel=0.15)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_values_whose_squares_cannot_be_held_are_flagged(field, factor):
    maps = localcov.spectral(factor * field, stride=64).compute()
    assert meanings(maps) == [{"overflow"}] * 4
    assert maps.variance.isnull().all()


@pytest.mark.parametrize("function", [localcov.spectral, localcov.periodogram])
def test_window_and_stride_may_be_lengths_on_the_ground(field, function):
    raster = placed(field, ((50, 0), (0, -50)))
    maps = function(raster, window="2km", stride="1490m")
    xr.testing.assert_equal(maps, function(raster, window=40, stride=30))
    assert "came to 40 pixels" in maps.attrs[keys.NOTE]
    with pytest.raises(localcov.LocalcovError, match="window must be at least 800 m"):
        function(raster, window="100m")


def test_white_noise_is_seldom_given_a_smoothness():
    noise = np.random.default_rng(1).standard_normal((640, 640))
    assert localcov.spectral(noise).nu.notnull().mean() < 0.005


@pytest.mark.parametrize("options", [{}, {"anisotropy": True, "footprint": "area"}])
def test_no_odd_window_gives_an_unflagged_nan(options):
    rng, (rows, columns) = np.random.default_rng(2), np.indices((32, 32))
    shapes = [
        (rows == 9) & (columns == 20),
        rows > 13,
        rows > columns,
        (rows + columns) % 2,
        rows**2 + columns**2,
        np.sin(rows / 2),
        np.sin(rows + columns / 3),
        rng.standard_cauchy((32, 32)),
        rng.random((32, 32)) < 0.01,
    ]
    windows = np.array(shapes * 2, float)
    windows[len(shapes) :, rng.random((32, 32)) < 0.3] = np.nan
    maps = localcov.spectral(side_by_side(windows), stride=32, **options).compute()
    values = maps.drop_vars("flags").to_array()
    assert (np.isfinite(values).all("variable") | (maps["flags"] > 0)).all()
    assert not (values < 0).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 8}, "window must be a whole number from 16 to 128"),
        ({"window": 128}, "does not fit in a raster of 100 x 130"),
        ({"stride": 0}, "stride must"),
        ({"nu": 0}, "nu must"),
        ({"nugget": -1}, "nugget must"),
        ({"variance": float("nan")}, "variance must"),
        ({"range": 1e-3}, "range is in this raster's unit"),
        ({"anisotropy_ratio": 0.5}, "anisotropy_ratio must"),
        ({"footprint": "disc"}, "point, area"),
        ({"method": "classic", "anisotropy": True}, "classic method knows neither"),
        ({"bandwidth": 3}, "bandwidth applies only to a table"),
        ({"windw": 3}, "no option 'windw'"),
    ],
)
def test_bad_options_are_named(field, options, message):
    with pytest.raises(localcov.LocalcovError, match=message):
        localcov.spectral(field, **options)


@pytest.mark.parametrize("missing", [0, 0.1])
def test_the_drawn_model_is_the_mean_of_the_drawn_periodogram(missing):
    truth = {"nu": 1.5, "range": 8, "variance": 1, "nugget": 0.01}
    raster = side_by_side(draw(24, 1.5, 8, nugget=0.01, ratio=2, angle=30, missing=missing))
    maps = localcov.spectral(raster, stride=32, anisotropy_ratio=2, anisotropy_angle=30, **truth)
    maps = maps.compute()
    windows = np.hsplit(raster, 24)
    spectra = xr.concat(
        [window_spectrum(windows[i], maps.isel(y=0, x=i)) for i in range(24)], "cell"
    )
    ratio = (spectra.power / spectra.model).mean("cell")
    assert ratio.mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(ratio, 1, atol=0.4)


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
@pytest.mark.parametrize("name", ["dem/N44W072.hgt", "dem/carrizo_lidar.tif"])
def test_one_missing_pixel_leaves_no_seam_in_a_real_map(data, name):
    dem = localcov.open_raster(data / name).squeeze()[300:620, :320].load()
    whole = localcov.spectral(dem, stride=32).compute()
    dem[5::32, 5::32] = np.nan
    holed = localcov.spectral(dem, stride=32).compute()
    assert abs(median := float((holed.nu - whole.nu).median())) < 0.06, median
    assert (abs(holed.nu - whole.nu) < np.hypot(whole.nu_se, holed.nu_se)).mean() > 0.85
    assert not any("not_converged" in cell for cell in meanings(whole) + meanings(holed))
