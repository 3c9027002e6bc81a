"""The means of the maps of other methods."""

import json

import numpy as np
import pytest
import shapely
import xarray as xr

import localcov
from localcov import simulate
from localcov.metadata import Description, Kind, Meaning
from tests.methods.zones import planted as plant
from tests.methods.zones.planted import covered, scores, zones


def made(options, meanings, inner=(), **maps):
    """A result whose names mean nothing."""
    result = xr.Dataset({name: ((*inner, "y", "x")[-v.ndim :], v) for name, v in maps.items()})
    result.attrs = {"localcov_estimator": "spectral", "localcov_options": json.dumps(options)}
    return Description(inner_dims=inner).given_to(result, meanings)


def test_the_overlap_of_windows_comes_from_the_options():
    """Windows that overlap by half correlate by a half, so n cells in a row have 2n - 1."""
    levels = np.ones((2, 30, 30)) * np.array([1, 2])[:, None, None]
    meanings = {"b": Meaning(Kind.ERROR, of="a")}
    result = made({"window": 32, "stride": 16}, meanings, ("lag",), a=5 * levels, b=levels)
    found = zones(result.assign_coords(lag=[1, 2]), [shapely.box(0, 0, 10, 4)])
    assert list(found.data_vars) == ["area", "observed", "a", "a_se", "flags"]
    np.testing.assert_allclose(found["a"].sel(lag=2), 10)
    np.testing.assert_allclose(found["a_se"][0], np.sqrt(19 * 7) / 40 * np.array([1, 2]), 1e-5)


def test_angles_are_averaged_as_axes():
    angles = (178 + np.random.default_rng(0).normal(0, 10, (100, 100))) % 180
    result = made({"window": 16, "stride": 16}, {"a": Meaning(Kind.AXIS)}, a=angles)
    found = zones(result, [shapely.box(0, 0, 100, 100)])
    assert found["a"].item() == pytest.approx(178, abs=0.3)
    assert found["a_se"].item() == pytest.approx(0.1, rel=0.1)


def test_intervals_hold_on_maps_of_estimate(tmp_path):
    shapes, side = plant.discs(14, np.random.default_rng(0), (8, 28), 64)
    field = simulate.power_law(side, alpha=1.2, ratio=2, angle=90, seed=1)
    localcov.write(localcov.estimate(field, 8, stride=2), tmp_path / "maps.zarr")
    result = zones(tmp_path / "maps.zarr", list(shapes))
    np.testing.assert_allclose(result["area"], shapely.area(shapes))
    truths = {"alpha": 1.2, "anisotropy_angle": 90, "roughness": result.overall_roughness}
    for name, truth in truths.items():
        assert 0.88 <= covered(scores(result, truth, name)) <= 0.99


def test_intervals_hold_on_a_fill():
    rng = np.random.default_rng(0)
    shapes, side = plant.discs(10, rng, (8, 16), 40)
    field = simulate.power_law(side, alpha=1.2, seed=1)
    hidden = plant.voids(field.shape, 0.1, 2, rng)
    result = zones(localcov.fill(field.where(~hidden)).compute(), list(shapes))
    found = scores(
        result.where(result["observed"] < 1), plant.fine_means(field.values, shapes), "prediction"
    )
    assert covered(found) >= 0.9
    assert found.std() > 0.6
    np.testing.assert_allclose(result["observed"], plant.fine_means(~hidden, shapes), atol=0.01)


def test_results_that_cannot_be_averaged_are_named():
    shapes = [shapely.box(0, 0, 5, 5)]
    with pytest.raises(localcov.LocalcovError, match="how its errors are correlated"):
        zones(made({}, {}, a=np.ones((9, 9))), shapes)
    with pytest.raises(localcov.LocalcovError, match="needs a plain raster"):
        zones(made({}, {}, a=np.ones((9, 9))), shapes, stable="outside")
