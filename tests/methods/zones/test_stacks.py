"""Series of dates: masks, the error that a date's pixels share, and the picture."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import localcov
from localcov.metadata import Description, Flag, Kind, Meaning, flag_attrs, keys
from tests.methods.zones.planted import covered, zones

DATES = np.arange("2020-03-01", "2020-03-04", dtype="M8[D]").astype("M8[ns]")
HALVES = [shapely.box(0, 0, 20, 40), shapely.box(20, 0, 40, 40)]


def stack(values):
    return xr.DataArray(values, {"time": DATES}, ("time", "y", "x"))


def filled(prediction, sd, flags=0):
    """As `fill` describes its result."""
    flags = prediction.copy(data=np.broadcast_to(flags, prediction.shape).astype("u1"))
    flags.attrs = flag_attrs([Flag(2, "other", "other"), Flag(8, "doubtful_level", "hazy")])
    maps = {"prediction": prediction, "sd": xr.zeros_like(prediction) + sd, "flags": flags}
    result = xr.Dataset(maps, attrs={keys.ESTIMATOR: "fill"})
    meanings = {"sd": Meaning(Kind.ERROR, of="prediction")}
    return Description(completes="prediction").given_to(result, meanings)


def test_masked_pixels_are_voids_and_are_counted():
    truth = stack(np.random.default_rng(0).normal(5, 0.1, (3, 40, 40)))
    classes = np.full(truth.shape, 4)
    classes[1, 10:20, 5:15], classes[2, :, 20:] = 9, 8
    cloudy = truth.where(classes == 4, 50)
    found = zones(cloudy, HALVES, mask=stack(classes), mask_values="8,9")
    xr.testing.assert_allclose(found, zones(truth.where(classes == 4), HALVES))
    np.testing.assert_allclose(found["observed"], [[1, 7 / 8, 1], [1, 1, 0]])
    assert found["mean"][1, 2].isnull()
    assert localcov.flagged(found, "no_data").values.tolist() == [[0, 0, 0], [0, 0, 1]]
    assert "900 masked pixels" in found.attrs[keys.NOTE]
    assert "2020-03-02: All 2 zones" in found.attrs[keys.NOTE]
    one_date = zones(cloudy[1:2], HALVES, mask=stack(classes), mask_bits=3, mask_buffer=1)
    np.testing.assert_allclose(one_date["observed"], [1 - 140 / 800, 1])
    with pytest.raises(localcov.LocalcovError, match="give --mask too"):
        zones(cloudy, HALVES, mask_values=9)


def test_a_hidden_dates_error_averages_out_neither_over_zones_nor_over_pieces():
    result = filled(xr.DataArray(np.ones((8, 2400)), dims=("y", "x")), 0.1)
    small = [shapely.box(x, 0, x + 8, 8) for x in range(0, 400, 8)]
    found = zones(result, [*small, shapely.box(400, 0, 2400, 8)])
    np.testing.assert_allclose(found["prediction_se"], 0.1)
    assert found.overall_prediction_se == pytest.approx(0.1)


def test_scattered_gaps_still_average_out():
    rng = np.random.default_rng(0)
    gaps = rng.random((80, 80)) < 0.5
    values = xr.DataArray(np.where(gaps, 0, rng.normal(size=gaps.shape)), dims=("y", "x"))
    squares = [shapely.box(x, y, x + 20, y + 20) for x, y in 20 * np.argwhere(np.ones((4, 4)))]
    found = zones(filled(values, 1.0 * gaps), squares)
    assert 1 <= found.overall_prediction_se / (gaps.sum() ** 0.5 / gaps.size) < 2.5


def test_the_scenes_mean_is_covered_on_hidden_dates(data):
    truth = localcov.open_raster(data / "stacks/modis_ndvi.nc", var="ndvi")[:, :32, :32].load()
    hidden = np.flatnonzero(truth.notnull().all(["y", "x"]))[::2]
    gappy = truth.copy()
    gappy[hidden] = np.nan
    result = localcov.fill(gappy, along="time").compute().isel(time=hidden)
    fields = [shapely.box(x, y, x + 8, y + 8) for x, y in 8 * np.argwhere(np.ones((4, 4)))]
    found = zones(result, fields)
    errors = found.overall_prediction - truth[hidden].mean(["y", "x"]).values
    assert len(errors) >= 9
    assert covered(errors / found.overall_prediction_se) >= 0.88


@pytest.mark.parametrize("suffix", ["zarr", "tif", "nc"])
def test_a_fill_is_read_from_any_file_with_its_doubts(tmp_path, suffix):
    flags = np.full((3, 40, 40), 2)
    flags[1, 3, 30] = 10
    values = stack(np.ones(flags.shape, "f4")).assign_coords(
        y=39.5 - np.arange(40), x=np.arange(40) + 0.5
    )
    localcov.write(filled(values, 0.5, flags), path := tmp_path / f"filled.{suffix}")
    found = zones(path, HALVES)
    np.testing.assert_allclose(found["prediction_se"], 0.5)
    np.testing.assert_array_equal(found["time"], DATES)
    assert localcov.flagged(found, "doubtful_level").values.tolist() == [[0, 0, 0], [0, 1, 0]]
    localcov.write(found, table := tmp_path / "fields.nc")
    assert localcov.flagged(xr.load_dataset(table), "doubtful_level").sum() == 1


@pytest.mark.parametrize(("count", "named"), [(3, [0, 1, 2]), (41, [40, 30, 20, 10, 0])])
def test_the_picture_shows_named_series_with_bands(tmp_path, count, named):
    values = stack(np.arange(3.0)[:, None, None] + np.ones((2, 1)) * np.arange(count))
    result = filled(values, 0.5).expand_dims(band=["red", "green"]).copy(deep=True)
    fields = gpd.GeoDataFrame(
        {"name": [f"field {n}" for n in range(count)]},
        geometry=[shapely.box(n, 0, n + 1, 2) for n in range(count)],
    )
    found = zones(result, fields, id="name")
    assert "red, 2020-03-01: " in found.attrs[keys.NOTE]
    localcov.write(found, table := tmp_path / "fields.csv")
    for given in found, table:
        (axes,) = [axes for axes in localcov.quicklook(given).axes if axes.get_legend()]
        lines, labels = axes.get_legend_handles_labels()
        assert labels == [f"field {n}" for n in named]
        for line, band, n in zip(lines, axes.collections, named, strict=True):
            np.testing.assert_allclose(line.get_ydata(), n + np.arange(3))
            assert band.get_paths()[0].vertices[:, 1].min() == pytest.approx(n - 0.98)
