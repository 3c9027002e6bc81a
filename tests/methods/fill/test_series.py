"""Filling a long series: its kernels, regular dates, bands, haze, limits, and the whole job."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import localcov
from localcov import LocalcovError
from localcov.methods.fill import sample
from localcov.methods.fill.kernels.dates import condition
from localcov.methods.fill.series import dates
from localcov.methods.fill.series.model import RANGES, Variogram
from localcov.rasters.overlap import RasterJob
from tests.methods.fill import gaps
from tests.methods.fill.farmland import Farmland, smooth

DOUBTFUL, BEYOND_LIMITS = 8, 16


def truth_on(days, shape=(48, 48)):
    """Ground whose level and contrast follow the season."""
    ground = smooth(np.random.default_rng(1), max(shape), 3)[: shape[0], : shape[1]]
    season = np.sin(np.asarray(days, float) / 30)[:, None, None]
    return 0.5 + 0.2 * season + 0.05 * (2 + season) * ground


def cloudy(count=24, shape=(48, 48), seed=0, noise=0.01):
    """A stack at steps of 5 days, and its clouds."""
    random = np.random.default_rng(seed)
    values = truth_on(5 * np.arange(count), shape) + random.normal(0, noise, (count, *shape))
    time = pd.date_range("2021-03-01 10:30", periods=count, freq="5D")
    clouds = ndimage.gaussian_filter(random.normal(size=values.shape), (0, 5, 5)) > 0.03
    return xr.DataArray(values, {"time": time}, ("time", "y", "x")), clouds


def covered(result, truth):
    filled = result.sd.values > 0
    return (abs(result.prediction.values - np.asarray(truth)) < 1.96 * result.sd.values)[
        filled
    ].mean()


@pytest.mark.parametrize("left_out", [False, True])
@pytest.mark.parametrize("dates", [7, 16, 21])
def test_conditioning_is_that_of_a_normal_distribution(left_out, dates):
    random = np.random.default_rng(0)
    root = random.normal(size=(dates, dates + 2))
    covariance, noise = root @ root.T, np.outer([0.1, 1], random.uniform(0.5, 2, dates))
    values = random.normal(size=(dates, 2, 30)).astype("f4")
    shares = random.choice([0, 0.25, 1], values.shape).astype("f4")
    means, variances = values.copy(), shares.copy()
    condition(means, variances, covariance, noise, left_out, np.zeros((0, 0)))
    for t, y, x in np.ndindex(values.shape):
        used = [g for g in np.flatnonzero(shares[:, y, x]) if g != t or not left_out]
        share = shares[used, y, x]
        errors = np.diag(noise[0, used] + noise[1, used] * (1 - share) / share)
        weights = np.linalg.solve(covariance[np.ix_(used, used)] + errors, covariance[used, t])
        expected = weights @ values[used, y, x], covariance[t, t] - weights @ covariance[used, t]
        np.testing.assert_allclose((means[t, y, x], variances[t, y, x]), expected, 1e-4, 1e-5)


@pytest.mark.parametrize("hidden", [gaps.disc((32, 48), 16, 20, 12), gaps.stripes((32, 48))])
def test_kriging_from_block_means_is_nearly_that_from_all_pixels(hidden):
    terms = np.append(0.2, RANGES**0.7 / 10)
    at = np.indices(hidden.shape).reshape(2, -1).T
    squares = ((at[:, None] - at) ** 2).sum(axis=2)
    covariance = sum(c * np.exp(-squares / r**2) for c, r in zip(terms[1:], RANGES, strict=True))
    covariance += terms[0] * np.eye(len(at))
    field = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=len(at))
    gap = hidden.ravel()
    weights = np.linalg.solve(covariance[np.ix_(~gap, ~gap)], covariance[np.ix_(~gap, gap)])
    exact = terms.sum() - (weights * covariance[np.ix_(~gap, gap)]).sum(axis=0)
    known = np.where(hidden, np.nan, field.reshape(hidden.shape)).astype("f4")
    mean, variance, _ = Variogram(terms, np.array([1.0, 0, 1])).krige(known, hidden, 48)
    assert np.mean((mean - field[~gap] @ weights) ** 2 / exact) < 0.03
    np.testing.assert_allclose(variance, exact, rtol=0.15)


def test_any_two_chunkings_agree_with_a_sample_of_windows(monkeypatch):
    monkeypatch.setattr(sample, "_WHOLE", 100**2)
    stack, clouds = cloudy(8, (100, 800))
    clouds[3], clouds[:, 40:60, 290:330] = True, True
    stack[5, :, 400:] -= 0.5
    clouds[5, 15:, 400:] = True
    options = {"along": "time", "mask": clouds, "mask_values": 1, "mask_buffer": 2, "draws": 1}
    whole, parts = (localcov.fill(stack, chunk=n, **options).compute() for n in (800, 149))
    assert (whole["flags"] & DOUBTFUL).any()
    assert whole.prediction.notnull().all()
    xr.testing.assert_allclose(whole, parts, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_series_too_long_for_one_block(monkeypatch, shuffled):
    monkeypatch.setattr(dates, "_MAX_DATES", 20)
    stack, clouds = cloudy(40, (32, 32))
    clouds[[11, 12, 30]] = True
    order = np.random.default_rng(0).permutation(40) if shuffled else np.arange(40)
    result = localcov.fill(stack.where(~clouds)[order], along="time").compute()
    assert (result.time == stack.time[order]).all()
    assert float((result.prediction - stack).where(result.sd > 0).std()) < 0.016
    assert covered(result, stack[order]) > 0.9


@pytest.mark.parametrize("longest", [80, 20])
def test_regular_dates(tmp_path, monkeypatch, longest):
    monkeypatch.setattr(dates, "_MAX_DATES", longest)
    stack, clouds = cloudy(noise=0.005)
    lazy = localcov.fill(stack, along="time", mask=clouds, every="7D", interval=True)
    assert RasterJob.behind(lazy)
    localcov.write(lazy, tmp_path / "regular.zarr")
    result = xr.load_dataset(tmp_path / "regular.zarr")
    np.testing.assert_array_equal(result.time, pd.date_range("2021-03-01", periods=17, freq="7D"))
    assert abs(result.prediction - truth_on(7 * np.arange(17))).mean() < 0.006
    # Every fifth falls on the day of an image.
    np.testing.assert_array_equal(result.sd[::5] == 0, ~clouds[::7])
    np.testing.assert_array_equal(
        result.prediction[::5].values[~clouds[::7]], stack[::7].values[~clouds[::7]]
    )
    assert (result.sd.drop_isel(time=[0, 5, 10, 15]) > 0).all()


def test_regular_dates_in_a_model_calendar():
    stack, _ = cloudy(shape=(16, 16))
    stack["time"] = xr.date_range("2021-01-01", periods=24, freq="5D", calendar="360_day")
    result = localcov.fill(stack, along="time", every="1M")
    assert [date.month for date in result.time.values] == [1, 2, 3, 4]


def test_bands_borrow_from_each_other_and_their_draws_go_together():
    stack, clouds = cloudy(12, noise=0.05)
    other = 30 * (stack + np.random.default_rng(5).normal(0, 0.015, stack.shape))
    truth = xr.concat([stack, -other], pd.Index(["red", "nir"], name="band"))
    hidden = np.stack([clouds, clouds & (np.arange(12) % 2 == 0)[:, None, None]])
    result = localcov.fill(truth.where(~hidden), along="time,band", draws=4).compute()
    errors = (result.prediction - truth).sel(band="red").values
    assert errors[clouds & ~hidden[1]].std() < 0.02 < 0.045 < errors[hidden[1]].std()
    drawn = (
        (result.draws - result.prediction).transpose("band", "draw", ...).values[:, :, hidden[1]]
    )
    assert np.corrcoef(drawn.reshape(2, -1))[0, 1] < -0.75
    assert 0.92 < covered(result.transpose("band", ...), truth) < 0.985


def test_a_band_with_no_data_is_not_invented():
    stack, clouds = cloudy(8, (24, 24))
    both = xr.concat([stack.where(~clouds), stack * np.nan], "band")
    result = localcov.fill(both, along="time,band").compute()
    assert abs(result.prediction[:, 0] - stack).max() < 0.1
    assert result.prediction[:, 1].isnull().all()
    assert (result["flags"][:, 1] == 1).all()


def test_a_missing_date_is_told():
    stack, _ = cloudy(6, (16, 16))
    with pytest.warns(localcov.LocalcovWarning, match="evenly spaced"):
        localcov.fill(stack.assign_coords(time=[pd.NaT, *stack.indexes["time"][1:]]), along="time")


def test_a_guide_of_a_series_is_learnt():
    stack, clouds = cloudy(10, noise=0.05)
    radar = 100 * stack + np.random.default_rng(3).normal(0, 1, stack.shape)
    result = localcov.fill(
        stack.where(~clouds), along="time", guide=[radar, radar[0].drop_vars("time")]
    )
    assert (result.prediction - stack).values[clouds].std() < 0.02


def test_draws_carry_what_a_hidden_date_shares():
    stack, _ = cloudy(30, (32, 32))
    stack += np.random.default_rng(2).normal(0, 0.1, (30, 1, 1))
    result = localcov.fill(stack.where(stack.time != stack.time[9]), along="time", draws=60)
    assert float(result.draws[9].mean(("y", "x")).std()) == pytest.approx(0.1, rel=0.35)


@pytest.mark.parametrize("width", [48, 400], ids=["the whole date", "one part"])
def test_haze_is_not_spread_with_confidence(width):
    truth, _ = cloudy(shape=(48, width))
    seen, (rows, columns) = truth.copy(), np.indices(truth.shape[1:])
    overcast = columns < 150
    cloud = overcast & (rows + columns > 24)
    seen[11] = np.where(cloud, np.nan, truth[11] * np.where(overcast, 0.5, 1))
    result = localcov.fill(seen, along="time").compute().isel(time=11)
    errors, near = (result.prediction - truth[11]).values, cloud & (columns < 40) & (rows < 40)
    assert abs(errors[cloud].mean()) < 0.05
    assert (abs(errors) < 1.96 * result.sd.values)[cloud].mean() > 0.95
    assert (result["flags"].values[near] == DOUBTFUL).all()
    np.testing.assert_array_equal(result.prediction.values[~cloud], seen[11].values[~cloud])


def test_a_hazy_rim_is_not_carried_into_its_cloud():
    truth, _ = cloudy(12, (64, 64))
    cloud, seen = gaps.disc((64, 64), 32, 32, 18), truth.copy()
    seen[5] -= 0.2 * gaps.disc((64, 64), 32, 32, 19)
    result = localcov.fill(seen, along="time", mask=cloud & (np.arange(12) == 5)[:, None, None])
    assert abs((result.prediction - truth).values[5][cloud].mean()) < 0.015


def test_a_flood_on_a_clear_date_is_believed():
    truth, clouds = cloudy()
    truth[11] -= 0.4
    result = localcov.fill(truth.where(~clouds), along="time").compute().isel(time=11)
    assert abs((result.prediction - truth[11]).values[clouds[11]].mean()) < 0.01
    assert not result["flags"].any()


@pytest.mark.parametrize("masked", [False, True])
def test_cloudier_dates_are_set_aside(masked):
    stack, clouds = cloudy()
    clouds[7, 6:] = clouds[8, 20:] = True
    spoilt = stack.copy()
    spoilt[7] = 9
    given = {"raster": spoilt, "mask": clouds} if masked else {"raster": spoilt.where(~clouds)}
    result = localcov.fill(**given, along="time", max_cloud=0.8).compute()
    assert "Set aside 1 of 24 dates with over 80% cloud: 2021-04-05." in result.localcov_note
    assert abs(result.prediction - stack)[7].max() < 0.06
    np.testing.assert_array_equal(result.sd[8] > 0, clouds[8])


@pytest.mark.parametrize("along", [None, "time"])
def test_limits_hold(along):
    stack, clouds = cloudy(8, noise=0.05)
    cover = (100 * stack).clip(40, 70).where(~clouds)
    cover[0, 0, :3] = 250
    result = localcov.fill(cover, along=along, limits="40,70", interval=True, draws=2).compute()
    for name in "prediction", "lower", "upper", "draws":
        assert (float(result[name].min()), float(result[name].max())) == (40, 70)
    np.testing.assert_array_equal(result["flags"] & BEYOND_LIMITS > 0, cover > 70)


def test_the_buffer_is_a_disc_however_the_mask_is_given():
    stack, _ = cloudy(5)
    mask = xr.zeros_like(stack)
    mask[2, 23, 24] = 9
    for given in mask, mask.chunk(12) + 0:
        result = localcov.fill(stack, along="time", mask=given, mask_values=9, mask_buffer=5)
        np.testing.assert_array_equal(result.sd[2] > 0, gaps.disc((48, 48), 23, 24, 5.01))


def test_series_with_little_in_them():
    flat = xr.DataArray(np.full((6, 20, 20), 3.5), dims=("time", "y", "x"))
    flat[1], flat[2, :5] = np.nan, np.nan
    np.testing.assert_allclose(localcov.fill(flat, along="time").prediction, 3.5)
    flat[1:] = np.nan
    np.testing.assert_allclose(localcov.fill(flat, along="time").prediction, 3.5)
    assert (localcov.fill(flat * np.nan, along="time")["flags"] == 1).all()
    pixel = cloudy(9, (1, 1))[0]
    filled = localcov.fill(pixel.where(pixel.time != pixel.time[4]), along="time").compute()
    assert abs(filled.prediction - pixel).max() < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": "10D", "along": None}, "give --along time"),
        ({"every": "often"}, "such as 10D"),
        ({"every": "1s"}, "such as 10D"),
        ({"max_cloud": 80}, "from 0 to 1"),
        ({"max_cloud": 0.0}, "every date has more cloud"),
        ({"limits": "5"}, "low and a high"),
        ({"limits": (1, 0)}, "low and a high"),
        ({"every": "0D"}, "no step that suits"),
        ({"every": "1ns"}, "no step that suits"),
        ({"mask_buffer": 3}, "give --mask too"),
        ({"along": "time,band"}, "no layers along 'band'"),
        ({"every": "10D", "holes_only": True}, "use --within"),
    ],
)
def test_refusals(options, message):
    stack, _ = cloudy(6)
    stack[np.arange(6), 0] = stack[np.arange(6), 0].where(np.eye(6, 48) == 0)
    with pytest.raises(LocalcovError, match=message):
        localcov.fill(stack, **{"along": "time"} | options)


def test_a_repeated_date_leaves_the_sd_of_a_hidden_date_alone():
    stack, _ = cloudy(12, (24, 24))
    stack[2], time = np.nan, stack.time.values.copy()
    time[9] = time[8]
    plain, repeated = (
        localcov.fill(own, along="time").sd[2].values.mean()
        for own in (stack, stack.assign_coords(time=time))
    )
    assert repeated == pytest.approx(plain, rel=0.5)


def test_a_new_date_takes_the_area_of_the_nearest_date():
    stack, _ = cloudy(6, (16, 16))
    area = xr.ones_like(stack)
    area[0] = 0
    result = localcov.fill(stack, along="time", within=area, every="2D").compute()
    assert result.prediction.isnull().any(["y", "x"]).values.nonzero()[0].tolist() == [1]


def test_validation_does_not_score_values_beyond_the_limits():
    stack, _ = cloudy(6, (24, 24))
    stack[1, :12, :12], stack[:, 16:20, 4:20] = np.nan, 50
    result = localcov.fill(stack, along="time", limits=(0, 1), validate=True)
    assert result.attrs["validation_rmse"] < 0.05


def test_validation_hides_the_bands_of_a_date_together():
    """A copy of a band tells nothing about a date on which both are missing."""
    stack, _ = cloudy(8, (24, 24))
    stack[3] = np.nan
    one = localcov.fill(stack, along="time", validate=True).attrs["validation_rmse"]
    both = localcov.fill(xr.concat([stack, stack], "band"), along="time,band", validate=True)
    assert both.attrs["validation_rmse"] == pytest.approx(one, rel=0.3)


def test_validation_of_gaps_that_cannot_be_moved_onto_new_pixels():
    stack, _ = cloudy(6, (8, 8))
    stack[1, :, :4] = stack[2] = np.nan
    assert localcov.fill(stack, along="time", validate=True).attrs["validation_pixels"] > 0


def test_from_stac_items_to_each_fields_series(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    land = Farmland(96, 36)
    land.write(".")
    filling = "fill items.json ndvi.zarr --var nd(B08,B04) --along time --mask items.json:SCL "
    filling += "--mask-values 3,8,9,10 --mask-buffer 20m --max-cloud 0.8 --every 8D --limits -1,1"
    assert cli(*filling.split()).status == 0
    result = xr.load_dataset("ndvi.zarr")
    truth = np.array([land.ndvi(date) for date in result.indexes["time"]])
    assert np.sqrt(np.mean((result.prediction.values - truth) ** 2)) < 0.03
    assert covered(result, truth) > 0.9
    assert cli("zones", "ndvi.zarr", "fields.gpkg", "fields.csv", "--id", "name").status == 0
    assert len(pd.read_csv("fields.csv")) == 6 * len(truth)
