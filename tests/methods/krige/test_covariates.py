"""External drift: against textbook kriging, planted coefficients and real tables."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import localcov
from localcov import LocalcovError, LocalcovWarning
from localcov.methods.krige import fit
from localcov.methods.krige.kernels import Neighbours
from localcov.methods.krige.sites import DataSites
from localcov.methods.krige.vecchia import Innovations, Vecchia, predict
from localcov.points.places import Ground, Sample
from tests.methods.krige.kriging import folds, held_out, scores, waves, with_covariate
from tests.methods.krige.test_krige import krige, matern

TABLE, PLACES = with_covariate(110)[:80], with_covariate(110)[80:]


def sites_of(table):
    xy, values = table[["x", "y"]].to_numpy(), table.drop(columns=["x", "y"]).to_numpy()
    return DataSites(Sample.of(Ground(), xy, values))


def coefficients(result):
    return json.loads(result.localcov_model)["coefficients"]


def test_the_kernel_is_kriging_with_a_random_coefficient():
    sites, xy = sites_of(TABLE[:30]), PLACES[["x", "y"]].to_numpy()[:1]
    shape = np.array([np.log(0.1), np.log(3), np.log(1.5), 0, 0, 1, np.log(2), 0.7, -1, -2, 0])
    everyone = Neighbours(np.arange(30, dtype=np.int32)[None], np.empty((1, 0)))
    mean, variance, _ = predict(sites, xy, np.array([[0.4]]), everyone, shape)
    u = np.append(sites.covariates - 0.4, 0)
    d, sd = cdist(*[np.vstack([sites.points, sites.locate(xy)])] * 2), sites.sds[0]
    covariance = matern(d) / (1 - matern(1)) + 0.1 * np.eye(31)
    covariance += 1.1 * np.exp(-1) * np.outer(u, u) / (1 + (d / 2) ** 2)
    covariance += 1.1 * np.exp(-2) * sd**2 / (1 + np.subtract.outer(u, u) ** 2 / (2 * sd**2))
    system = np.pad(covariance[:30, :30], (0, 1), constant_values=1)
    system[-1, -1], right = 0, np.append(covariance[30, :30], 1)
    weights = np.linalg.solve(system, right)
    expected = weights[:30] @ (sites.means - 0.7 * u[:30]), covariance[30, 30] - weights @ right
    np.testing.assert_allclose([mean[0], variance[0]], expected, atol=3e-3)


def test_slopes_are_those_of_finite_differences():
    table = pd.concat([TABLE[:50], TABLE[:9].assign(value=1.0), TABLE[9:15].assign(height=0.0)])
    trials = Vecchia.of(sites_of(table.assign(other=np.cos(table.x))))
    shape = np.array([-1, 1, 0.23, 0.3, -0.2, 0.6, 0.5, 0.7, -1, -2, 0.3, -0.2, -2, -1, -0.4])
    slopes = Innovations(trials, shape).slopes
    for index, step in enumerate(1e-5 * np.eye(len(shape))):
        up, down = Innovations(trials, shape + step), Innovations(trials, shape - step)
        change = np.column_stack([up.mean - down.mean, up.variance - down.variance]) / 2e-5
        np.testing.assert_allclose(slopes[..., index], change, rtol=1e-3, atol=1e-5)


def test_a_planted_coefficient_is_found_in_any_unit():
    result = localcov.krige(TABLE, value="value", at=PLACES, covariates="height")
    found = coefficients(result)["height"]
    assert abs(found["median"] - 2) < 3 * found["se"] < 0.5
    table, places = (t.assign(height=5e3 - 1e3 * t.height) for t in (TABLE[::-1], PLACES))
    other = localcov.krige(table, value="value", at=places, covariates=["height"])
    np.testing.assert_allclose(other.prediction, result.prediction, atol=1e-5)
    assert coefficients(other)["height"]["median"] == pytest.approx(-found["median"] / 1e3)


@pytest.mark.parametrize("most_sites", [20_000, 500])
def test_a_coefficient_that_changes_sign_is_followed(most_sites, monkeypatch):
    """One regression would find nothing here, and leave errors of over 1."""
    monkeypatch.setattr(fit, "_MOST_SITES", most_sites)
    table, plain = with_covariate(1300, coefficient=lambda x: 4 * x - 2), waves(1300)
    rmse, _, coverage = scores(
        table.value[1000:], *krige(table[:1000], table[1000:], covariates="height")
    )
    assert rmse < 1.4 * scores(plain.value[1000:], *krige(plain[:1000], plain[1000:]))[0] < 0.8
    assert 0.91 < coverage < 0.99


def test_noise_does_no_harm_and_a_twin_takes_nothing_away():
    table = with_covariate(500)
    table = table.assign(noise=np.random.default_rng(5).normal(size=500), twin=table.height * 3)

    def rmse(*covariates):
        found = krige(table[:300], table[300:], covariates=covariates)
        return scores(table.value[300:], *found)[0]

    assert rmse("noise") < 1.02 * rmse()
    assert rmse("height", "twin", "noise") < 1.05 * rmse("height") < 0.5 * rmse()


def test_rows_at_one_place_keep_their_own_covariates():
    again = TABLE.assign(height=TABLE.height + 3, value=TABLE.value + 6)
    mean, _ = krige(
        pd.concat([TABLE, again]), again.assign(height=again.height - 1), covariates="height"
    )
    np.testing.assert_allclose(mean, again.value - 2, atol=0.2)


def test_log_zinc_with_the_root_of_the_distance(data):
    """The limits are the best scores of PyKrige and GSTools on these folds, from `bench_krige`."""
    table = pd.read_csv(data / "points/meuse.csv")
    table["zinc"] = np.log(table.zinc)

    def method(train, test, x, y, value, _):
        return krige(train, test, value=value, covariates="sqrt(dist)")

    rmse, crps, coverage = held_out(table, folds(len(table)), method, "x", "y", "zinc", {})
    assert rmse < 0.3865
    assert crps < 0.2087
    assert 0.92 < coverage < 0.97


def saddle(x, y):
    return (x - 4) * (y - 5) / 5 + 10  # Bilinear interpolation is exact for it.


def test_a_raster_serves_as_its_column_would(tmp_path):
    x, y = np.arange(-0.75, 12, 0.5), np.arange(11.75, -1, -0.5)
    raster = xr.DataArray(saddle(x, y[:, None]), {"y": y, "x": x}, name="c")
    raster.to_dataset().assign(other=raster * 0).to_netcdf(path := tmp_path / "c.nc")
    table = TABLE.assign(c=saddle(TABLE.x, TABLE.y), value=TABLE.value + saddle(TABLE.x, TABLE.y))
    cells = raster.to_dataframe().reset_index()
    expected = krige(table, cells, covariates="c")
    for at, covariates in (
        (cells[["x", "y"]], raster),
        (raster, f"{path}:c"),
        (raster.rename("z"), f"c={path}:c"),
        (path, "c"),
    ):
        found = krige(table, at, covariates=covariates)
        np.testing.assert_allclose(found.reshape(2, -1), expected, atol=1e-4)
    with pytest.warns(LocalcovWarning, match="no value at .* of the samples"):
        half = localcov.krige(
            table, value="value", at=raster, covariates=raster.where(raster.x < 6)
        )
    assert half.rows_used + half.rows_missing == len(table)
    assert ((half.flags == 8) == (half.x > 6)).all()
    assert (half.prediction.isnull() == (half.x > 6)).all()


def test_functions_of_a_column_and_columns_named_so():
    table, places = (t.assign(e=np.exp(t.height), **{"log(k)": t.height}) for t in (TABLE, PLACES))
    expected = krige(table, places, covariates="height")
    for name in "log(e)", "log(k)":
        np.testing.assert_allclose(krige(table, places, covariates=name), expected, atol=1e-6)


def test_a_place_is_flagged_if_its_covariate_is_missing_or_wild():
    places = PLACES[:3].assign(height=[0, np.nan, 1000])
    result = localcov.krige(TABLE, value="value", at=places, covariates="height")
    assert result.flags.values.tolist() == [0, 8, 16]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": None, "resolution": 1}, "height=FILE"),
        ({"at": [[1, 2]]}, "as a table"),
        ({"at": PLACES[["x", "y"]]}, "height"),
        ({"at": PLACES.assign(height=np.nan)}, "has all covariates"),
        ({"table": TABLE.assign(height=1.0)}, "the same at all"),
        ({"covariates": "height,height"}, "named twice"),
        ({"covariates": "value"}, "named twice"),
        ({"covariates": "absent.tif"}, "absent.tif"),
        ({"covariates": [np.ones(80)]}, "a column's name"),
        ({"covariance": "any.nc"}, "leave out --covariance"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(LocalcovError, match=words):
        krige(**{"table": TABLE, "at": PLACES, "covariates": "height", **options})
