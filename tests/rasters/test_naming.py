"""Names of graphs: the same for the same result, and different for any other."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from localcov.rasters import overlap
from localcov.rasters.source import as_raster
from tests.rasters.test_overlap import summing


def name(values, estimator=None, chunk=None):
    return overlap.apply(estimator or summing(1), as_raster(values), chunk=chunk).total.data.name


@pytest.mark.parametrize("side", [40, 1100])  # The larger is decoded lazily.
def test_a_name_follows_all_that_decides_the_result(side):
    values = np.random.default_rng(0).random((side, side), "f4")
    changed = values.copy()
    changed[-3, 17] += 1e-3
    assert name(values) == name(values.copy())
    names = [
        name(values),
        name(changed),
        name(values.T),
        name(values[::-1]),
        name(values[:, :-1]),
        name(changed[:, :-1]),
        name(np.ma.masked_array(values, values != changed)),
        name(xr.DataArray(values, dims=("x", "y"))),
        name(xr.DataArray(values, dims=("y", "x"), attrs={"_FillValue": values[0, 0]})),
        name(as_raster(values)[1:]),
        name(as_raster(values)[:-1]),
        name(values, chunk=30),
        name(values, summing(2)),
        name(values, summing(1, stride=2)),
        name(values, summing(1, shared=1)),
        name(values, summing(1, options={"order": 3})),
        name(values, replace(summing(1), function=summing(0).function)),
    ]
    assert len(set(names)) == len(names)
