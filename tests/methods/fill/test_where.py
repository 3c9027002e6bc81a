"""Saying where to fill: an area, a mask's classes and bits, and distances on the ground."""

import numpy as np
import pytest
import xarray as xr

import localcov
from localcov import LocalcovError, LocalcovWarning, simulate
from tests.methods.fill import gaps

NOT_ASKED = 2
TRUTH = simulate.power_law(96, alpha=1.6, seed=0).values.astype(float)
CLOUD = np.kron(gaps.disc((48, 48), 24, 24, 5), np.ones((2, 2), bool))


def placed(values, pixel=10.0):
    y, x = (pixel * (np.arange(size) + 0.5) for size in values.shape)
    return xr.DataArray(values, {"y": ("y", y, {"units": "m"}), "x": ("x", x, {"units": "m"})})


def test_nothing_outside_the_area_is_used_or_changed():
    inside = np.indices(TRUTH.shape)[1] < 48
    values = np.where(CLOUD, np.nan, TRUTH + 1000 * ~inside)
    result = localcov.fill(values, within=inside, draws=1).compute()
    assert np.abs(result.prediction.values - TRUTH)[inside].max() < 3 * TRUTH.std()
    np.testing.assert_array_equal(result.prediction.values[~inside], values[~inside])
    np.testing.assert_array_equal(result.draws.values[0, ~inside], values[~inside])
    np.testing.assert_array_equal(result.flags, NOT_ASKED * (CLOUD & ~inside))
    other = localcov.fill(np.where(inside, values, np.nan), within=inside)
    np.testing.assert_array_equal(other.prediction[:, :48], result.prediction[:, :48])
    masked = localcov.fill(TRUTH, mask=CLOUD, within=inside, holes_only=True)
    np.testing.assert_array_equal(masked.sd > 0, CLOUD & inside)


@pytest.mark.parametrize(
    ("clear", "cloudy", "option"),
    [
        (4, 9, {"mask_values": "3,8,9"}),
        (4, 3, {"mask_values": 3}),
        (21824, 22280, {"mask_bits": [1, 3, 4]}),
    ],
)
def test_a_coarser_band_of_classes_or_bits(clear, cloudy, option):
    band = placed(np.where(CLOUD, cloudy, clear).astype(np.uint16)[::2, ::2], 20.0)
    result = localcov.fill(placed(TRUTH), mask=band, **option)
    np.testing.assert_array_equal(result.sd > 0, CLOUD)
    assert f"replaced {CLOUD.sum()} known pixels" in result.attrs["localcov_note"]
    with pytest.warns(LocalcovWarning, match="hides 100%.*--within.*--mask-values"):
        localcov.fill(placed(TRUTH), mask=band)


def test_a_lazy_mask_warns_when_it_is_computed(no_compute):
    with no_compute():
        result = localcov.fill(placed(TRUTH).chunk(), mask=placed(~CLOUD).chunk())
    with pytest.warns(LocalcovWarning, match="--within"):
        result.compute(scheduler="synchronous")


def test_the_largest_distance_on_the_ground():
    raster = placed(np.where(CLOUD, np.nan, TRUTH))
    result = localcov.fill(raster, "0.04km")
    xr.testing.assert_equal(result, localcov.fill(raster, 4))
    assert "4 pixels" in result.attrs["localcov_note"]


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"mask_values": "3"}, "--mask too"),
        ({"mask": CLOUD, "mask_values": "3,cloud"}, "mask_values"),
        ({"mask": CLOUD, "mask_bits": [40]}, "mask_bits"),
        ({"mask": [CLOUD] * 3}, "3 layers"),
        ({"within": CLOUD[:50]}, "--within"),
    ],
)
def test_bad_options_are_named(options, word):
    with pytest.raises(LocalcovError, match=word):
        localcov.fill(TRUTH, **options)
