"""Local Whittle fits of scattered points."""

import tracemalloc

import numpy as np
import pandas as pd
import pyproj
import pytest
from distributed import Client
from scipy.optimize import minimize

import localcov
from localcov.methods.spectral.scattered import local_fit, whittle
from localcov.methods.spectral.scattered.survey import Survey
from localcov.points.places import Ground, Sample
from tests.methods.spectral.scattered import plain_whittle as plain

NAMES = list(whittle.NAMES)
PLACES = np.array([[3.0, 4], [7, 6]])


def measured(xy, values, places, **options):
    job = local_fit.Job(Survey(Sample.of(Ground(), xy, values)), {}, **options)
    return local_fit.measure_places(np.asarray(places, float), job), job


def fit_columns(xy, values, place):
    """Parameters and relative errors of each column at one place."""
    found, job = measured(xy, values, [place])
    stack = {name: np.repeat(array, values.shape[1], axis=0) for name, array in found.items()}
    stack |= {"power": found["power"].swapaxes(0, 1), "flags": found["flags"].T}
    fit = local_fit.fit_measured(stack, job)
    return fit["parameters"], fit["errors"], fit["flags"]


def layout(kind, random):
    if kind == "clusters":
        middles = random.uniform(0, 10, (8, 1, 2))
        return (middles + random.normal(0, 0.4, (8, 110, 2))).reshape(-1, 2)
    if kind == "tracks":
        return np.argwhere(np.ones((7, 130))) * [1.5, 0.075]
    if kind == "slanting line":
        return np.outer(random.uniform(0, 50, 900), [1, 0.5])
    return random.uniform(0, 10, (900, 2))


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    xy = random.uniform(0, 10, (400, 2))
    return plain.table(xy, plain.fields(xy, (1.0, 4, 2, 0.1), 1, random)[:, 0])


def fit(table, at=PLACES, **options):
    return localcov.spectral(table, value="value", at=at, **options)


def values(result):
    return result[NAMES].to_array().values.T


@pytest.mark.parametrize("truth", [(0.3, 2, 1, 0), (1, 5, 3, 0.5), (2.5, 1, 2, 1e-3)])
@pytest.mark.parametrize("kind", ["uniform", "clusters"])
def test_the_model_of_each_band_is_its_exact_expectation(truth, kind):
    """The columns of a covariance's root have, in sum, the expected power."""
    xy = layout(kind, np.random.default_rng(1))[::3]
    found, _ = measured(xy, np.linalg.cholesky(plain.covariance(xy, *truth)), [xy[0]])
    _, bands = local_fit.usable_bands(found)
    parameters = np.log([np.add(truth, 1e-30) / [1, 1, found["bandwidth"][0], 1]])
    used = bands.size > 0
    expected = whittle.expected(bands, parameters)[used]
    np.testing.assert_allclose(found["power"].sum(axis=1)[used], expected, rtol=2e-3)


def test_the_search_ends_where_a_general_optimiser_does():
    random = np.random.default_rng(2)
    xy = random.uniform(0, 10, (400, 2))
    found, _ = measured(xy, plain.fields(xy, (0.5, 4, 2, 0.3), 6, random), [[5, 5]])
    for variable in range(6):
        _, bands = local_fit.usable_bands(found, variable)
        other = minimize(
            lambda logs, bands=bands: whittle.penalised(bands, logs[None], 1)[0],
            np.log([0.5, 4, 0.4, 0.3]),
            bounds=np.vstack(whittle.bounds(bands, {})).T,
        )
        assert whittle.penalised(bands, whittle.fit(bands, {}).parameters, 1)[0] < other.fun + 1e-3


@pytest.mark.parametrize("kind", ["uniform", "clusters", "tracks", "slanting line"])
def test_planted_parameters_and_honest_errors_on_any_layout(kind):
    random, truth = np.random.default_rng(3), (1.5, 10, 1.5, 0.1)
    xy = layout(kind, random)
    estimates, errors, _ = fit_columns(xy, plain.fields(xy, truth, 150, random), xy[450])
    miss = np.log(estimates / truth)
    assert (np.abs(np.median(miss, axis=0)) < [0.1, 0.25, 0.15, 0.08]).all()
    assert miss[:, 0].std() < 0.4
    assert ((np.abs(miss) < 1.96 * errors).mean(axis=0) > 0.86).all()
    assert np.median(errors[:, 0]) / miss[:, 0].std() == pytest.approx(1, abs=0.3)


def test_rows_at_one_place_measure_the_nugget():
    random = np.random.default_rng(4)
    xy = random.uniform(0, 10, (400, 2))
    site = np.repeat(np.arange(400), random.integers(1, 5, 400))
    rows = plain.fields(xy, (0.5, 4, 2, 0), 100, random)[site]
    estimates, errors, _ = fit_columns(xy[site], rows + random.normal(size=rows.shape), [5, 5])
    assert np.median(estimates[:, 3]) == pytest.approx(1, abs=0.03)
    assert np.median(estimates[:, 0]) == pytest.approx(0.5, abs=0.08)
    assert np.median(errors[:, 3]) / np.log(estimates[:, 3]).std() == pytest.approx(1, abs=0.25)


def test_order_copies_and_missing_rows_change_nothing_and_are_counted(table):
    untidy = pd.concat([table, table[:70], table[:5].assign(value=np.nan)])
    result = fit(untidy.sample(frac=1, random_state=0))
    np.testing.assert_allclose(values(result), values(fit(table)), rtol=1e-9)
    assert (result.attrs["rows_repeated"], result.attrs["rows_missing"]) == (70, 5)


@pytest.mark.parametrize(("length", "height"), [(1e4, 1e-9), (1e-3, 1e12)])
def test_units_origin_and_a_plane_change_only_the_units(table, length, height):
    tilted = table["value"] + 1e3 + 5 * table["x"] - 2 * table["y"]
    moved = plain.table((table[["x", "y"]].to_numpy() + 700) * length, tilted * height)
    found = values(fit(moved, (PLACES + 700) * length)) / [1, height**2, length, height**2]
    np.testing.assert_allclose(found, values(fit(table)), rtol=2e-3)


def test_degrees_give_ranges_in_metres_even_across_the_date_line(table):
    to_degrees = pyproj.Proj("+proj=aeqd +lat_0=65 +lon_0=180 +x_0=5000 +y_0=5000")
    lon, lat = to_degrees(table["x"] * 1000, table["y"] * 1000, inverse=True)
    at = np.column_stack(to_degrees(*PLACES.T * 1000, inverse=True))
    result = fit(pd.DataFrame({"lon": lon, "lat": lat, "value": table["value"]}), at)
    assert result["range"].attrs["units"] == "m"
    np.testing.assert_allclose(values(result), values(fit(table)) * [1, 1, 1000, 1], rtol=0.03)


def test_the_bandwidth_follows_the_density():
    random = np.random.default_rng(5)
    xy = np.vstack([random.uniform(0, 10, (3000, 2)), random.uniform(20, 120, (3000, 2))])
    survey = Survey(Sample.of(Ground(), xy, xy[:, 0]))
    found = [survey.window(np.full(2, middle), None, 9999).bandwidth for middle in (5.0, 70.0)]
    assert found == pytest.approx(np.sqrt(400 / np.pi / np.array([30, 0.3])), rel=0.06)


@pytest.mark.parametrize("method", ["debiased", "classic", "spline"])
@pytest.mark.parametrize("fixed", [{"nu": 1.0}, {"range": 2.0, "variance": 4.0}, {"nugget": 0}])
def test_a_fixed_parameter_stays_and_has_no_error(table, method, fixed):
    result = fit(table[:200], method=method, **fixed)
    for name in NAMES:
        if name in fixed:
            assert (result[name] == fixed[name]).all()
        assert ((result[f"{name}_se"] == 0) == (name in fixed)).all()
    assert np.isfinite(values(result)).all()


@pytest.mark.parametrize("method", ["debiased", "classic", "spline"])
def test_white_noise_gives_only_a_nugget(table, method):
    noise = np.random.default_rng(6).normal(0, 3, len(table))
    result = fit(table.assign(value=noise), method=method)
    assert (result["flags"] == local_fit.WHITE.mask).all()
    assert np.isnan(values(result)[:, :3]).all()
    assert (np.abs(result["nugget"] - 9) < 3 * result["nugget_se"]).all()
    assert (result["nugget_se"] < 2).all()


@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_plane_has_no_parameters(table, slope):
    result = fit(table.assign(value=1e6 + slope * table["x"]))
    assert (result["flags"] == local_fit.FLAT.mask).all()
    assert np.isnan(values(result)).all()


@pytest.mark.parametrize("options", [{}, {"bandwidth": 3}, {"method": "spline"}])
def test_places_far_off_or_without_coordinates_keep_their_rows(table, options):
    result = fit(table, [[900, 5], [np.nan, 1], [5, 5]], **options)
    assert result["flags"].values[:2].tolist() == [local_fit.TOO_FEW.mask] * 2
    assert np.isnan(values(result)).all(axis=1).tolist() == [True, True, False]


def test_a_range_beyond_the_window_is_flagged():
    random = np.random.default_rng(7)
    xy = random.uniform(0, 10, (400, 2))
    estimates, _, flags = fit_columns(xy, plain.fields(xy, (0.5, 99, 300, 0), 100, random), [5, 5])
    assert np.mean(flags & local_fit.RANGE_UNRESOLVED.mask > 0) > 0.5
    assert np.median(estimates[:, 0]) == pytest.approx(0.5, abs=0.15)


def test_a_bandwidth_in_the_wrong_unit_is_named(table):
    with pytest.warns(localcov.LocalcovWarning, match="would suit"):
        assert fit(table, bandwidth=0.01)["nu"].isnull().all()


def test_a_cluster_and_other_places_change_nothing(table):
    places = np.random.default_rng(8).uniform(0, 10, (20, 2))
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(processes=False, **settings) as client:
        together = fit(table, places)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(tasks.values()) >= 3
    np.testing.assert_allclose(values(together)[[17, 3]], values(fit(table, places[[17, 3]])))


def test_memory_does_not_grow_with_the_square_of_the_points():
    random = np.random.default_rng(9)
    many = plain.table(random.uniform(0, 10, (100_000, 2)), random.normal(size=100_000))
    tracemalloc.start()
    with pytest.warns(localcov.LocalcovWarning, match="a random 2,400"):
        result = fit(many, [[5, 5]], bandwidth=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    assert float(result["nugget"][0]) == pytest.approx(1, abs=0.15)
