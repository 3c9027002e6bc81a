"""A second raster's layers are paired by label, and its unit is converted."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from affine import Affine

import localcov
from localcov import LocalcovError, LocalcovWarning
from localcov.ground.units import is_direction
from localcov.io.areas import Area
from localcov.io.second import matched, second_raster
from localcov.rasters.overlap import RasterJob
from tests.io.test_second_and_areas import UTM, plane, raster

pytestmark = pytest.mark.filterwarnings("error::localcov.LocalcovWarning")
DAYS = pd.date_range("2021-06-02", periods=4, freq="10D")
FLAT = raster((12, 12), UTM, 32633, plane)
ZONE = [shapely.box(500_030, 5_199_700, 500_300, 5_199_970)]


def stack(dim, labels, size=4):
    """Layer i is a plane raised by i."""
    found = xr.DataArray(np.arange(size if labels is None else len(labels)), dims=dim) + FLAT
    return found if labels is None else found.assign_coords({dim: labels})


def named(*names):
    attrs = {"localcov_names": json.dumps(dict(enumerate(names, 1)))}
    return stack("band", xr.Variable("band", np.arange(len(names)) + 1, attrs))


def partners(second, like, spare=0):
    found = matched(second_raster(second, like, "it"), like, "it", spare)
    assert spare or {*found.dims} <= {*like.dims}
    return (found.variable - FLAT.variable).mean(["y", "x"]).values.round().tolist()


NOLEAP = xr.date_range("2021-06-02 12:00", periods=4, freq="10D", calendar="noleap")


@pytest.mark.parametrize(
    ("second", "like", "expected"),
    [
        (stack("time", DAYS[::-1]), stack("time", DAYS), [3, 2, 1, 0]),
        (
            stack("date", DAYS.as_unit("s")),
            stack("time", DAYS[[2, 0]] + pd.Timedelta("10h")),
            [2, 0],
        ),
        (stack("time", NOLEAP), stack("time", DAYS[[3, 1]]), [3, 1]),
        (stack("time", DAYS), stack("time", DAYS[1] + pd.to_timedelta([3, 15], "h")), [1, 1]),
        (stack("time", DAYS), stack("time", DAYS)[2], 2),
        (stack("time", DAYS), stack("time", DAYS)[2:3], 2),
        (stack("time", DAYS)[1:2], stack("time", DAYS), 1),
        (named("qa_20210612", "qa_20210602"), stack("time", DAYS[:2]), [1, 0]),
        (named("NIR", "green", "red"), stack("band", ["red", "nir"]), [2, 0]),
        (stack("band", [1, 2, 3]), stack("band", [3, 1]), [2, 0]),
        (stack("band", [1, 2]), stack("band", [4, 8]), [0, 1]),
        (stack("z", np.float32([0.1, 0.7])), stack("depth", [0.7, 0.1]), [1, 0]),
        (stack("band", [1, 2, 3, 4]), stack("time", DAYS[::-1]), [0, 1, 2, 3]),
        (stack("layer", None), stack("time", DAYS), [0, 1, 2, 3]),
    ],
)
def test_layers_find_their_partners(second, like, expected):
    assert partners(second, like) == expected


@pytest.mark.parametrize(
    ("theirs", "ours", "lone"),
    [
        (DAYS[[0, 2, 3]], DAYS[:3], "2021-06-12:"),
        (DAYS[[0, 1, 1]], DAYS[:2], "2021-06-12:"),
        (DAYS[::3] + pd.Timedelta("1D"), DAYS[::3], "2021-06-02, 2021-07-02"),
        (DAYS[:2] + pd.Timedelta("9h"), DAYS[0] + pd.to_timedelta([9, 13], "h"), "2021-06-02 13"),
        (["red", "blue"], ["red", "nir"], "nir"),
        ([2019, 2020], [2020, 2021], "2021"),
    ],
)
def test_a_layer_with_no_partner_is_named(theirs, ours, lone):
    with pytest.raises(LocalcovError, match=f"no single layer for {lone}"):
        partners(stack("time", theirs), stack("time", ours))


def test_doubtful_pairs_are_told():
    months = pd.date_range("2021-01", periods=3, freq="MS")
    with pytest.warns(LocalcovWarning, match="2021-01-15 with 2021-01-01"):
        found = partners(stack("time", months[::-1]), stack("time", months + pd.Timedelta("14D")))
    assert found == [2, 1, 0]
    with pytest.warns(LocalcovWarning, match="by position"):
        assert partners(named("a", "b"), named("red", "nir")) == [0, 1]
    with pytest.warns(LocalcovWarning, match="date 2021-06-02, but is also laid on 2021-06-12"):
        localcov.fill(stack("time", DAYS), mask=stack("time", DAYS)[0] > 30)


def test_guides_may_lack_dates_or_have_others():
    dates = stack("time", DAYS)
    with pytest.warns(LocalcovWarning, match="2021-06-12, so they are filled without"):
        np.testing.assert_equal(partners(dates[[3, 2, 0]], dates, 12), [0, np.nan, 2, 3])
    assert partners(dates, dates[1], 12) == [0, 1, 2, 3]
    assert partners(dates, dates[1], 3) == 1


def test_fill_takes_masks_areas_and_guides_by_date():
    random = np.random.default_rng(0)
    truth = stack("time", DAYS) + random.normal(0, 5, (4, 12, 12))
    cloud = truth.copy(data=random.random(truth.shape) < 0.1)
    spoilt, area = truth.where(~cloud, 9000), xr.ones_like(cloud)
    area[0] = False
    result = localcov.fill(spoilt, mask=cloud[::-1], within=area[::-1], guide=truth[[1, 3, 0, 2]])
    np.testing.assert_array_equal(result.prediction[0], spoilt[0])
    assert abs(result.prediction - truth)[1:].mean() < 0.1  # It is 0.4 without the guide.


def test_unsorted_dates_are_filled_as_sorted_ones_are():
    noise = np.random.default_rng(0).normal(0, 0.1, (9, 12, 12))
    dates = stack("time", pd.date_range("2021", periods=9, freq="15D")) + noise
    dates[4] = dates[7, 3:9, 3:9] = np.nan
    order = [4, 0, 8, 3, 6, 1, 7, 5, 2]
    result = localcov.fill(dates[order], along="time")
    assert RasterJob.behind(result)
    expected = localcov.fill(dates, along="time").isel(time=order)
    xr.testing.assert_allclose(result.compute(), expected.compute())


@pytest.mark.parametrize(
    ("crs", "unit", "size"),
    [("26916+6360", None, 1200 / 3937), ("26916", "ft", 0.3048), ("26916", "Centimetres", 0.01)],
)
def test_minus_is_converted_and_paired(crs, unit, size):
    new = (stack("time", DAYS) + 298).rio.write_crs("EPSG:26916+5703")
    old = ((stack("time", DAYS) + 300) / size).rio.write_crs(f"EPSG:{crs}").assign_attrs(units=unit)
    np.testing.assert_allclose(localcov.zones(new, ZONE, minus=old[::-1])["mean"], -2, atol=1e-6)


@pytest.mark.parametrize(
    ("crs", "unit", "words"),
    [("32633+3855", "m", "above EGM2008 geoid.*above EGM96"), ("32633", "Pa", "Pa.*metre")],
)
def test_what_cannot_be_converted_is_told(crs, unit, words):
    other = FLAT.rio.write_crs(f"EPSG:{crs}").assign_attrs(units=unit)
    with pytest.warns(LocalcovWarning, match=words):
        found = second_raster(other, FLAT.rio.write_crs("EPSG:32633+5773"), "it", same_unit=True)
    np.testing.assert_array_equal(found, FLAT)


def test_minus_pairs_the_same_days_of_other_years():
    new, earlier = stack("time", DAYS), DAYS - pd.DateOffset(years=10)
    with pytest.warns(LocalcovWarning, match="2021-06-02 with 2011-06-02"):
        found = localcov.zones(new, ZONE, minus=stack("time", earlier)[::-1] - 3)
    np.testing.assert_allclose(found["mean"], 3)
    with pytest.raises(LocalcovError, match=r"2021-06-02.*--band N and FILE:N"):
        localcov.zones(new, ZONE, minus=stack("time", earlier + pd.Timedelta("1D")))


def test_log_counts_zeros_and_warns_if_they_border_a_gap():
    rain = np.exp(np.random.default_rng(0).normal(size=(40, 40)))
    rain[20:24, 20:24], rain[3, 3] = np.nan, 0
    assert "passed over 1 known" in localcov.fill(rain, log=True).attrs["localcov_note"]
    rain[18:26, 18:26] *= 0
    with pytest.warns(LocalcovWarning, match="49 known pixels.*leave out --log"):
        localcov.fill(rain, log=True)


def test_directions_are_told_from_other_angles():
    assert not is_direction({"long_name": "slope", "units": "degree"})
    assert not is_direction({"long_name": "wind in x direction", "units": "m s-1"})
    with pytest.warns(LocalcovWarning, match="directions"):
        localcov.fill(FLAT.assign_attrs(standard_name="wind_from_direction", units="degree"))


def test_threads_leave_the_warning_filters_alone():
    other = raster((20, 20), Affine(20, 0, UTM.c, 0, -20, UTM.f), 32633, plane)
    lazy = [second_raster(other, FLAT, "it"), Area.of(ZONE, "it").on(FLAT)] * 150
    with warnings.catch_warnings(record=True, action="always") as caught:
        before = list(warnings.filters)
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda array: array.compute(scheduler="synchronous"), lazy))
        assert warnings.filters == before
    assert not caught
