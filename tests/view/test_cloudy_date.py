"""The picture of a filled stack shows a date that tells something, and names it."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import localcov
from localcov.view.opening import scene_of
from tests.view.terrain import MONTHS


@pytest.fixture(scope="module")
def cloudy(months):
    """June is half hidden, March a little, and September wholly."""
    source = localcov.open_raster(months).load()
    source[2, :8, :8] = source[5, :, :32] = source[8] = np.nan
    return source, localcov.fill(source, along="time").compute()


def heading(figure):
    return figure.texts[1].get_text()


def test_it_is_the_cloudiest_date_that_has_known_pixels(cloudy, tmp_path):
    source, result = cloudy
    localcov.write(result, out := tmp_path / "filled.zarr")
    figure = localcov.quicklook(out, source=source)
    assert heading(figure).endswith("time 1999-06-01")
    shown = figure.axes[0].images[0].get_array()
    assert (shown.mask.mean(), round(shown.mean() / 100)) == (0.5, 6)


@pytest.mark.filterwarnings("error::localcov.errors.LocalcovWarning")
def test_dates_that_are_not_the_inputs_show_the_least_certain_alone(cloudy):
    source, result = cloudy
    result = result.assign_coords(time=MONTHS + np.timedelta64(4, "D"))
    result["sd"] = result["sd"].copy(data=np.ones(source.shape) + (source.isnull().values))
    figure = localcov.quicklook(result.expand_dims(band=["red", "green"]), source=source)
    assert "band red" in heading(figure)
    assert "time 1999-09-05" in heading(figure)
    assert [axes.get_title("left") for axes in figure.axes] == ["Prediction", "Standard deviation"]


def test_a_result_with_draws_shows_the_same_date(cloudy):
    source, result = cloudy
    result = result.assign(draws=result.prediction.expand_dims(draw=[0, 1], axis=1))
    assert "time 1999-06-01" in heading(localcov.quicklook(result, source=source))


def test_the_date_of_a_huge_stack_is_chosen_from_a_sample(cloudy):
    read = []

    def block(values):
        read.append(values.size)
        return values

    zeros = da.zeros((400, 10_000, 10_000), chunks=(1, 1000, 1000), dtype="f4")
    sd = ("t", "y", "x"), zeros.map_blocks(block, dtype="f4")
    attrs = cloudy[1].attrs | {"localcov_input": ""}
    assert scene_of(xr.Dataset({"prediction": sd, "sd": sd}, attrs=attrs)).pictured_layer
    assert 0 < sum(read) <= zeros.size / 200
