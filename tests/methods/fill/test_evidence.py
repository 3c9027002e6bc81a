"""Filling from other dates, bands and rasters, and past blunders and stray pixels."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import localcov
from localcov import LocalcovError, simulate
from localcov.methods.fill.kernels.outliers import blunders
from localcov.methods.fill.validate import scores
from tests.methods.fill import gaps

SHAPE = (128, 128)
CUTS = gaps.stripes(SHAPE) | gaps.discs(SHAPE)


def field(seed=0, alpha=1.6, size=128):
    return simulate.power_law(size, alpha=alpha, seed=seed).values.astype(float)


def scored(truth, hidden, **options):
    truth = truth if isinstance(truth, xr.DataArray) else xr.DataArray(truth)
    result = localcov.fill(truth.where(~hidden), **options).compute()
    hidden = hidden & truth.notnull().values
    return scores((result.prediction - truth).values[hidden], result.sd.values[hidden])


def series(count, size=64):
    """One ground, seen with a level that wanders, a gain, and each date's own small field."""
    random = np.random.default_rng(0)
    levels, ground = 3 * np.cumsum(random.normal(size=count)), field(0, 1.0, size)
    layers = [
        level + random.uniform(0.7, 1.3) * ground + 0.2 * field(1 + t, 1.0, size)
        for t, level in enumerate(levels)
    ]
    clouds = ndimage.gaussian_filter(random.normal(size=(count, size, size)), (0, 4, 4)) > 0.04
    return xr.DataArray(layers, {"time": np.arange(count)}, ("time", "y", "x")), clouds


def test_modis_ndvi_along_time(data):
    with xr.open_dataset(data / "stacks/modis_ndvi.nc") as file:
        found = scored(file.ndvi.load(), file.hidden40.values > 0, along="time")
    assert found["rmse"] < 0.033
    assert 0.92 < found["coverage"] < 0.975


def test_a_long_series_is_filled_nearly_as_if_the_ground_were_known():
    """Each date's own field is a fifth of the ground, so the error is at best a fifth."""
    truth, clouds = series(50, 48)
    found = scored(truth, clouds, along="time")
    assert found["rmse"] < 0.3 * scored(truth, clouds)["rmse"]
    assert 0.92 < found["coverage"] < 0.975


def test_wholly_clouded_dates_are_interpolated():
    """Midway between two steps of a random walk, the sd is that of a step over √2."""
    truth, hidden = series(40, 32)[0], np.zeros((40, 32, 32), bool)
    hidden[1::3] = hidden[:, 5:8, 5:8] = True
    result = localcov.fill(truth.where(~hidden), along="time", draws=30).compute()
    assert not result.flags.any()
    error, sd = (result.prediction - truth)[1::3], result.sd[1::3]
    assert float(sd.median()) == pytest.approx(3 / 2**0.5, rel=0.35)
    assert float((error / sd).std()) == pytest.approx(1, abs=0.35)
    assert float(((result.draws - result.prediction)[1::3] / sd).std()) == pytest.approx(1, abs=0.1)


def test_bands_with_the_same_gaps_lose_nothing_and_their_draws_go_together():
    common = field()
    bands = [common, 0.9 * common + 0.19**0.5 * field(1), -common + 0.2 * field(2), field(3)]
    truth = xr.DataArray(bands, dims=("band", "y", "x"))
    result = localcov.fill(truth.where(~CUTS), along="band", draws=2).compute()
    alone = localcov.fill(truth.where(~CUTS))
    errors, plain = ((r.prediction - truth).values[:, CUTS] for r in (result, alone))
    assert (errors.std(axis=1) < 1.02 * plain.std(axis=1)).all()
    drawn = (result.draws - result.prediction).values[..., CUTS].reshape(4, -1)
    np.testing.assert_allclose(np.corrcoef(drawn)[0], [1, 0.9, -0.98, 0], atol=0.12)
    np.testing.assert_allclose(drawn.std(axis=1), errors.std(axis=1), rtol=0.2)


@pytest.mark.parametrize("hidden", [CUTS, gaps.disc(SHAPE, 64, 64, 30)], ids=["cuts", "wide"])
def test_a_guide_is_as_good_as_subtracting_it_whatever_its_unit(hidden):
    guide, change = field(alpha=2.4), 0.2 * field(1, 1.2)
    found = scored(guide + change, hidden, guide=[field(5), 500 - 3.28 * guide])
    assert found["rmse"] < 1.05 * scored(change, hidden)["rmse"]


def test_a_useless_guide_does_no_harm():
    truth = field(alpha=2.4)
    found = scored(truth, CUTS, guide=[field(1, 2.4), np.ones(SHAPE), np.full(SHAPE, np.nan)])
    alone = scored(truth, CUTS)
    assert found["rmse"] < 1.03 * alone["rmse"]
    assert found["coverage"] == pytest.approx(alone["coverage"], abs=0.015)


def test_a_guide_with_gaps_and_an_edge():
    guide, hidden = field(size=256), gaps.stripes((256, 256))
    truth = 2000 + guide + 0.1 * field(1, size=256)
    guide = np.where(gaps.discs(guide.shape), np.nan, 2000 + guide)
    guide[:, 150:] = np.nan
    result, alone = (localcov.fill(truth, mask=hidden, guide=g).compute() for g in (guide, None))
    errors, plain = (r.prediction.values - truth for r in (result, alone))
    there = np.isfinite(guide)
    assert errors[hidden & there].std() < 0.3 * plain[hidden & there].std()
    assert errors[hidden & ~there].std() < 1.05 * plain[hidden & ~there].std()
    for part in hidden & there, hidden & ~there:
        assert 0.9 < scores(errors[part], result.sd.values[part])["coverage"] < 0.985


def test_chunks_do_not_show():
    random = np.random.default_rng(0)
    ground = ndimage.gaussian_filter(random.normal(size=(40, 1300)), 2)
    values = ground + 0.02 * random.normal(size=(6, 40, 1300)) + np.arange(6)[:, None, None]
    values[ndimage.gaussian_filter(random.normal(size=values.shape), (0, 8, 8)) > 0.03] = np.nan
    values[2] = np.nan
    stack = xr.DataArray(values, dims=("time", "y", "x"))
    options = {"along": "time", "guide": np.where(np.isnan(values[0]), np.nan, ground), "draws": 1}
    whole, parts = (localcov.fill(stack, 20, chunk=chunk, **options) for chunk in (None, 523))
    xr.testing.assert_allclose(whole.compute(), parts.compute(), rtol=1e-5, atol=1e-5)


def test_other_dimensions_masks_and_holes(no_compute):
    truth, clouds = series(5, 48)
    both = xr.concat([truth, -truth], "band").transpose("time", "band", ...).chunk()
    mask = truth.copy(data=clouds).chunk()
    with no_compute():
        result = localcov.fill(both, along="time", mask=mask, holes_only=True, guide=truth[0])
    holes = clouds & [ndimage.binary_fill_holes(~cloud) for cloud in clouds]
    result = result.compute()
    np.testing.assert_array_equal(result.sd[:, 1] > 0, holes)
    np.testing.assert_allclose(result.prediction[:, 0], -result.prediction[:, 1], atol=1e-3)


def test_a_stack_suggests_along_and_a_wrong_name_is_refused():
    truth, _ = series(3, 16)
    assert "--along time" in localcov.fill(truth).attrs["localcov_note"]
    with pytest.raises(LocalcovError, match="'date'; it has time"):
        localcov.fill(truth, along="date")
    with pytest.raises(LocalcovError, match="--guide"):
        localcov.fill(truth[0], along="time")
    with pytest.raises(LocalcovError, match="13 guides"):
        localcov.fill(truth[0], guide=np.zeros((13, 16, 16)))


def test_validation_tells_what_the_other_layers_gained():
    truth, clouds = series(12)
    attrs = localcov.fill(truth.where(~clouds), along="time", validate=True).attrs
    assert attrs["validation_rmse"] == pytest.approx(
        scored(truth, clouds, along="time")["rmse"], rel=0.2
    )
    assert attrs["validation_rmse_alone"] == pytest.approx(scored(truth, clouds)["rmse"], rel=0.2)
    assert "with the other layers" in attrs["localcov_note"]


def test_validation_counts_no_pixel_twice():
    values = np.where(gaps.stripes((40, 40)), np.nan, field(size=40))
    assert (
        localcov.fill(values, validate=True).attrs["validation_pixels"] <= np.isfinite(values).sum()
    )


def test_intervals_of_logarithms_are_positive():
    truth = np.exp(field(alpha=0.6))
    result = localcov.fill(truth, mask=CUTS, log=True, interval=True).compute()
    assert list(result) == ["prediction", "sd", "flags", "lower", "upper"]
    assert (result.prediction - 1.96 * result.sd).min() < 0 < result.lower.min()
    assert 0.93 < ((result.lower <= truth) & (truth <= result.upper)).values[CUTS].mean() < 0.97


def test_blunders_do_not_steer_the_fill_and_come_back(data):
    truth = gaps.read(data, *gaps.DEMS["SRTM, Pyrenees"])[:256, :256]
    random, hidden = np.random.default_rng(0), gaps.stripes(truth.shape)
    raised = (random.random(truth.shape) < 1e-3) & ~hidden
    spoilt = truth + raised * random.uniform(500, 3000, truth.shape)
    assert scored(spoilt, hidden)["rmse"] < 1.02 * scored(truth, hidden)["rmse"]
    result = localcov.fill(spoilt, mask=hidden)
    np.testing.assert_array_equal(result.prediction.values[raised], spoilt[raised])


def test_cliffs_and_roads_are_no_blunders():
    values, spikes = field(), np.zeros(SHAPE, bool)
    values[:, 100:] += 300
    values[60] += 200
    spikes[20, 20] = spikes[90:92, 40:42] = spikes[0, 70] = True
    np.testing.assert_array_equal(blunders(values - 400 * spikes), spikes)


def test_a_lake_left_in_a_cloud_does_not_cool_it():
    truth, cloud = field(alpha=1.0), gaps.disc(SHAPE, 64, 64, 45)
    lake, far = gaps.disc(SHAPE, 64, 64, 3), cloud & ~gaps.disc(SHAPE, 64, 64, 14)
    plain = localcov.fill(truth, mask=cloud).prediction.values
    cooled = localcov.fill(truth - 60 * lake, mask=cloud & ~lake)
    assert abs((cooled.prediction.values - plain)[far].mean()) < 1.5
