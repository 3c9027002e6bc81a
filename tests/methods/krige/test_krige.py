"""`localcov.krige` against textbook kriging, planted fields and real tables."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy import special
from scipy.spatial.distance import cdist

import localcov
from localcov import LocalcovError, LocalcovWarning
from localcov.methods.krige import fit
from localcov.methods.krige.kernels import Neighbours
from localcov.methods.krige.sites import DataSites
from localcov.methods.krige.vecchia import Innovations, Vecchia, predict
from localcov.points.places import Ground, Sample
from tests.methods.krige.kriging import folds, held_out, scores, waves
from tests.papers.covariance_fields import fields

TABLE, PLACES = waves(340)[:300], waves(340)[300:]


def matern(r, nu=1.5, reach=3.0):
    x = 2 * np.sqrt(nu) * np.maximum(r, 1e-12) / reach
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def ordinary_kriging(xy, values, at, covariance, nugget):
    system = np.pad(covariance(cdist(xy, xy)) + nugget * np.eye(len(xy)), (0, 1), constant_values=1)
    system[-1, -1] = 0
    right = np.vstack([covariance(cdist(xy, at)), np.ones(len(at))])
    weights = np.linalg.solve(system, right)
    return values @ weights[:-1], np.sqrt(covariance(0) + nugget - (weights * right).sum(axis=0))


def krige(table=TABLE, at=PLACES, **options):
    result = localcov.krige(table, **{"value": "value", "at": at, **options})
    return np.array([result.prediction.values, result.sd.values])


def planted(size, seed=0, stretch=(1, 1), nugget=0.02):
    random = np.random.default_rng(seed)
    xy = random.uniform(0, 20, (size, 2))
    (value,) = fields(xy * stretch, matern, 1, random, nugget)
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value})


def sites_of(table):
    return DataSites(Sample.of(Ground(), table[["x", "y"]].to_numpy(), table.value.to_numpy()))


def test_the_kernel_is_ordinary_kriging():
    sites, at = sites_of(TABLE[:40]), PLACES[["x", "y"]].to_numpy()
    everyone = Neighbours(np.tile(np.arange(40, dtype=np.int32), (40, 1)), np.empty((40, 0)))
    shape = np.array([np.log(0.1), np.log(3), np.log(1.5), 0.75, 0, 1])
    mean, variance, _ = predict(sites, at, np.empty((40, 0)), everyone, shape)
    stretch = np.sqrt([2, 0.5])  # The squares are √(1 + 0.75²) ± 0.75.
    expected = ordinary_kriging(
        sites.points * stretch,
        sites.means,
        sites.locate(at) * stretch,
        lambda r: matern(r) / (1 - matern(1)),
        0.1,
    )
    np.testing.assert_allclose([mean, np.sqrt(variance)], expected, atol=3e-3)


def test_slopes_are_those_of_finite_differences():
    trials = Vecchia.of(sites_of(pd.concat([TABLE[:60], TABLE[:20].assign(value=1.0)])))
    shape = np.array([-2, 1, 0.23, 0.3, -0.2, 0.6])
    slopes = Innovations(trials, shape).slopes
    for index, step in enumerate(1e-5 * np.eye(6)):
        up, down = Innovations(trials, shape + step), Innovations(trials, shape - step)
        change = np.column_stack([up.mean - down.mean, up.variance - down.variance]) / 2e-5
        np.testing.assert_allclose(slopes[..., index], change, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    ("size", "stretch", "loss"), [(80, 1, 1.08), (700, 1, 1.03), (700, 2, 1.03)]
)
def test_nearly_as_good_as_the_true_model(size, stretch, loss):
    table = planted(size + 500, stretch=(stretch, 1 / stretch))
    xy, truth = table[["x", "y"]].to_numpy() * (stretch, 1 / stretch), table.value.to_numpy()
    best = ordinary_kriging(xy[:size], truth[:size], xy[size:], matern, 0.02)
    found = scores(truth[size:], *krige(table[:size], table[size:]))
    assert found[0] < loss * scores(truth[size:], *best)[0]
    assert 0.91 < found[2] < 0.98


def test_sd_follows_a_changing_variance():
    table = planted(1500)
    table["value"] *= 10 ** (table.x / 20)
    test = table[1000:]
    mean, sd = krige(table[:1000], test)
    west, east = test.x < 6, test.x > 14
    assert np.median(sd[east]) / np.median(sd[west]) == pytest.approx(10**0.7, rel=0.3)
    for side in west, east:
        assert 0.89 < scores(test.value[side], mean[side], sd[side])[2] < 0.99


@pytest.mark.parametrize(
    ("file", "columns", "parts", "rmse", "crps"),
    [
        ("meuse.csv", ("x", "y", "zinc"), 10, 247.7, 129.2),
        ("north_american_rainfall.csv", ("longitude", "latitude", "precip"), 10, 317.5, 157.6),
        (
            "california_housing.csv",
            ("longitude", "latitude", "median_house_value"),
            1,
            49189,
            25306,
        ),
    ],
)
def test_real_tables(data, file, columns, parts, rmse, crps):
    """The limits are PyKrige's scores on the same folds, from `bench_krige`."""

    def method(train, test, x, y, value, _):
        return krige(train, test, x=x, y=y, value=value)

    table = pd.read_csv(data / "points" / file)
    found = held_out(table, folds(len(table))[:parts], method, *columns, {})
    assert found[0] < 1.02 * rmse
    assert found[1] < crps
    assert 0.92 < found[2] < 0.97


def test_order_units_and_copies_do_not_matter():
    expected = krige()
    np.testing.assert_allclose(krige(TABLE[::-1], PLACES[::-1])[:, ::-1], expected, atol=1e-9)
    np.testing.assert_allclose(krige(pd.concat([TABLE, TABLE[:50]])), expected, atol=1e-6)
    mean, sd = krige(TABLE * [1e3, 1e3, 1e-9] + [5e5, 6e6, 1e-6], PLACES * 1e3 + [5e5, 6e6, 0])
    np.testing.assert_allclose([(mean - 1e-6) * 1e9, sd * 1e9], expected, atol=1e-4)


def test_regions_and_neighbours_leave_no_seams(monkeypatch):
    table = waves(1600)
    line = np.column_stack([np.linspace(2, 38, 9000), np.linspace(5, 33, 9000)])
    whole = krige(table, line)
    monkeypatch.setattr(fit, "_MOST_SITES", 400)
    parts = krige(table, line)
    assert 0 < np.std(parts[0] - whole[0]) < 0.3 * np.median(whole[1])
    assert np.abs(np.diff(parts, 2)).max() < 0.03 * np.median(whole[1])


def test_exact_passes_through_the_data():
    mean, sd = krige(at=TABLE, exact=True)
    np.testing.assert_allclose(mean, TABLE.value, atol=1e-6)
    assert sd.max() < 1e-4


def test_repeats_and_missing_values_are_counted():
    table = pd.concat([TABLE, TABLE[:7].assign(value=0.0), TABLE[:2].assign(value=np.nan)])
    result = localcov.krige(table, value="value", at=[[3, 4], [np.nan, 4], [3, 4]])
    assert (result.rows_used, result.rows_repeated, result.rows_missing) == (307, 7, 2)
    assert result.prediction.isnull().values.tolist() == [False, True, False]


def test_degrees_are_distances_on_the_ground():
    """A field that straddles the date line at 70° north, where a degree east is a third as long."""
    plane = pyproj.Proj("+proj=aeqd +lon_0=180 +lat_0=70 +ellps=WGS84")

    def in_degrees(table):
        lon, lat = plane(1000 * (table.x - 9), 1000 * (table.y - 9), inverse=True)
        return pd.DataFrame({"Lon": lon, "Lat": lat, "value": table.value.values})

    expected = krige()
    found = krige(in_degrees(TABLE), in_degrees(PLACES))
    assert np.abs(found - expected).mean() < 0.1 * expected[1].mean()
    grid = localcov.krige(in_degrees(TABLE), value="value", resolution=0.05)
    assert grid.sizes["lon"] < 15


def test_places_are_moved_into_the_crs_of_the_data():
    def located(table):
        points = geopandas.points_from_xy(5e5 + 100 * table.x, 5e6 + 100 * table.y, crs=32632)
        return geopandas.GeoDataFrame(table[["value"]], geometry=points)

    np.testing.assert_allclose(
        krige(located(TABLE), located(PLACES).to_crs(4326)), krige(), atol=1e-4
    )


def test_a_given_covariance_is_used_and_checked():
    table = planted(900)
    train, test = table[:600], table[600:]
    covariance = localcov.autocovariance(train, x="x", y="y", value="value")
    found, local = (
        scores(test.value, *krige(train, test, covariance=c)) for c in (covariance, None)
    )
    assert found[0] < 1.25 * local[0]
    with pytest.warns(LocalcovWarning, match="does not suit"):
        krige(train * [1, 1, 100], test, covariance=covariance)


@pytest.mark.parametrize("size", [3, 5, 12])
def test_few_points_on_a_line(size):
    table = TABLE[:size].assign(y=2.0)
    mean, sd = krige(table, [[8, 2], [8, 6]])
    assert (np.abs(mean - table.value.mean()) < np.ptp(table.value)).all()
    assert 0 < sd[0] <= sd[1] < 5 * np.ptp(table.value)


def test_warnings():
    with pytest.warns(LocalcovWarning, match="all values are the same"):
        assert (krige(TABLE.assign(value=7.0))[0] == 7).all()
    with pytest.warns(LocalcovWarning, match="far outside"):
        krige(at=PLACES + 5e5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": None}, "--at PLACES"),
        ({"at": None, "resolution": 1e-6}, "too many cells"),
        ({"at": None, "resolution": 100}, "one cell"),
        ({"at": [1, 2, 3]}, "one row of x and y"),
        ({"table": TABLE[:2]}, "3 or more"),
        ({"table": TABLE.assign(value=np.nan)}, "no row"),
        ({"table": TABLE * 10, "crs": 4326}, "beyond ±90"),
        ({"crs": "nonsense"}, "EPSG"),
        ({"x": "y", "y": "y"}, "named twice"),
        ({"neighbours": 1}, "neighbours"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(LocalcovError, match=words):
        krige(**options)


def test_the_first_site_of_a_dense_patch_has_earlier_neighbours():
    """A region of a large sample is such a patch, after a few sites from everywhere."""
    xy = np.random.default_rng(0).uniform(0, 1, (600, 2))
    xy[:163] *= 1000
    sites = DataSites(Sample.of(Ground(), xy, xy[:, 0]))
    sites = sites.take(np.argsort(sites.xy.max(axis=1) <= 1, kind="stable"))
    vecchia = Vecchia.of(sites)
    distances = cdist(sites.xy, sites.xy)
    nearest = [distances[row, :row].argmin() for row in vecchia.rows]
    assert vecchia.neighbours.sites[:, 0].tolist() == nearest
