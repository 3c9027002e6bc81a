"""`localcov.autocovariance`, its sums and projection, and what can be done with its result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import localcov
from localcov import LocalcovError, LocalcovWarning
from localcov.methods.autocovariance import estimator, inputs
from localcov.methods.autocovariance.pairs import Cells, Lags, NearPairs, Sites
from localcov.numerics import tabulated
from tests.papers.covariance_fields import estimate, exponential, fields, holds


@pytest.fixture(scope="module")
def sample():
    random = np.random.default_rng(0)
    places = random.uniform(0, 25, (1200, 2))
    return places, fields(places, exponential, 1, random)[0]


@pytest.fixture(scope="module")
def result(sample):
    return estimate(*sample, test=True)


def plain_sums(places, values, lags):
    """The paper's formula, over all ordered pairs of different points."""
    i, j = np.nonzero(~np.eye(len(places), dtype=bool))
    apart = places[i] - places[j]
    if not lags.directional:
        apart = np.linalg.norm(apart, axis=1, keepdims=True)
    wanted = lags.vectors.reshape(-1, 1, apart.shape[1])
    weights = np.maximum(1 - np.abs(wanted - apart) / lags.bandwidth, 0).prod(axis=2)
    return weights @ (values[i] * values[j]) / np.maximum(weights.sum(axis=1), 1e-300)


def test_four_points_by_hand():
    found = estimate(
        np.array([[0.0], [1], [2], [4]]).repeat(3, axis=0) + 100 * np.tile([[0], [1], [2]], (4, 1)),
        np.repeat([1.0, 2, 4, 5], 3),
        **{"bandwidth": 1, "max_lag": 4, "taper": 4, "bootstrap": 0},
    )
    np.testing.assert_allclose(found["raw"].sel(lag=[1, 2, 3, 4]), [0.5, 0, -2, -4], atol=1e-12)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("directional", [False, True])
def test_sums_over_neighbours_and_by_fft_are_the_sums_over_all_pairs(ndim, directional):
    random, axes = np.random.default_rng(ndim), ndim if directional else 1
    lags = Lags(np.full(axes, 0.7), np.full(axes, 3), 2, directional)
    places, values = random.uniform(0, 9, (60, ndim)), random.normal(size=60)
    found = NearPairs(Sites(places), lags)(values[:, None])
    np.testing.assert_allclose(found.product.ravel(), plain_sums(places, values, lags), atol=1e-9)
    index = places.astype(np.intp)
    found = Cells(index.T, np.eye(ndim), lags)(values[:, None])
    np.testing.assert_allclose(found.product.ravel(), plain_sums(index, values, lags), atol=1e-7)


def test_the_projection_of_an_invalid_table():
    valid = tabulated.clip_spectrum(tabulated.wrapped(np.array([0.8, 1, 0.8]), (4096,)))
    np.testing.assert_allclose(valid[:3], [1.11247, 0.69616, 0.08076], atol=1e-5)
    np.testing.assert_allclose(tabulated.clip_spectrum(valid), valid, atol=1e-12)


def test_a_tent_is_valid_on_a_line_and_is_mended_for_the_plane():
    lag = np.linspace(0, 3, 121)
    tent = pd.DataFrame({"lag": lag, "covariance": np.maximum(1 - lag, 0)})
    grid = np.argwhere(np.ones((12, 12))) * 0.66
    distance = np.linalg.norm(grid[:, None] - grid, axis=2)
    on_line = localcov.covariance_function(tent, 1).at_distance(lag)
    np.testing.assert_allclose(on_line, tent["covariance"], atol=0.01)
    assert np.linalg.eigvalsh(np.maximum(1 - distance, 0))[0] < 0
    assert np.linalg.eigvalsh(localcov.covariance_function(tent, 2).matrix(grid))[0] > 0


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
@pytest.mark.parametrize(("ndim", "directional"), [(1, 0), (2, 0), (3, 0), (2, 1), (3, 1)])
def test_matrices_are_valid_at_any_places(ndim, directional):
    random = np.random.default_rng(ndim)
    places = random.uniform(0, 10, (300, ndim))
    values = np.sign(np.sin(2 * places.sum(axis=1))) + random.normal(0, 0.2, 300)
    found = estimate(places, values, bootstrap=0, taper=(3, 3), directional=directional)
    function = localcov.covariance_function(found.drop_vars("nugget"), ndim)
    for side in 0.01, 3, 30, 300:
        spectrum = np.linalg.eigvalsh(function.matrix(random.uniform(0, side, (300, ndim))))
        assert spectrum[0] > -1e-8 * spectrum[-1]


def test_a_planted_exponential_passes_the_test(result):
    assert holds(result, exponential)
    assert result["exponential_inside"] == result["matern_inside"] == 1
    assert result["exponential_range"] == pytest.approx(2**0.5, rel=0.25)
    assert 0.3 < result["matern_nu"] < 1


def test_noise_goes_to_the_nugget(sample, result):
    places, values = sample
    noisy = values + np.random.default_rng(1).normal(0, 0.7, len(values))
    found = estimate(places, noisy, bootstrap=0)
    assert found["nugget"] - result["nugget"] == pytest.approx(0.49, abs=0.12)
    assert found["covariance"][0] + found["nugget"] == pytest.approx(noisy.var())


def test_white_noise_has_no_covariance(sample):
    found = estimate(sample[0], np.random.default_rng(1).normal(size=1200), bootstrap=0)
    assert np.abs(found["covariance"]).max() < 0.15


def test_the_seed_alone_decides_the_band(sample):
    places, values = (each[:200] for each in sample)
    first = estimate(places, values, bootstrap=19)
    rows = np.random.default_rng(0).permutation(np.r_[:200, :10])
    xr.testing.assert_allclose(estimate(places[rows], values[rows], bootstrap=19), first)
    other = estimate(places, values, bootstrap=19, seed=1)
    xr.testing.assert_equal(other["covariance"], first["covariance"])
    assert (other["lower"] != first["lower"]).all()


def test_units_and_origins_change_only_the_units(sample, result):
    found = estimate(1000 * sample[0] + 5e6, 1e-4 * sample[1] - 20, bootstrap=0)
    np.testing.assert_allclose(found["lag"], 1000 * result["lag"])
    np.testing.assert_allclose(1e8 * found["covariance"], result["covariance"], atol=1e-4)


def test_degrees_give_lags_in_metres(sample, result):
    east, north = sample[0].T * 100
    table = {"lon": 10 + east / 55_800, "lat": 60 + north / 111_412, "v": sample[1]}
    found = localcov.autocovariance(table, value="v", bootstrap=0)
    at = np.array([0.5, 1, 2])
    expected = result["covariance"].interp(lag=at)
    np.testing.assert_allclose(found["covariance"].interp(lag=100 * at), expected, atol=0.02)


def test_skewed_values_draw_a_warning_and_their_scores_do_not(sample, recwarn):
    places, values = (each[:400] for each in sample)
    scores = estimate(places, np.exp(values), bootstrap=19, normal_scores=True)
    xr.testing.assert_allclose(scores, estimate(places, values, bootstrap=19, normal_scores=True))
    assert not recwarn
    with pytest.warns(LocalcovWarning, match="skewed"):
        estimate(places, np.exp(values), bootstrap=19)


def test_hermites_series_gives_the_covariance_of_a_lognormal_field():
    rho = np.linspace(-0.5, 1, 7)
    found = estimator.transformed_covariance(rho, np.exp(estimator._NORMAL / 2))
    np.testing.assert_allclose(found, np.exp(0.25) * np.expm1(rho / 4), atol=1e-5)


@pytest.mark.parametrize("n", [500, 4000, 50_000])
def test_a_short_correlation_in_a_long_series_gets_a_short_taper(n):
    for row in signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(8, n))):
        assert 4 <= localcov.autocovariance(row, bootstrap=0)["taper_start"] < 30


def test_a_trend_draws_a_warning(sample):
    with pytest.warns(LocalcovWarning, match="trend"):
        estimate(sample[0], sample[0][:, 0] + sample[1], bootstrap=0)


def test_directions_follow_a_planted_stretch():
    random = np.random.default_rng(0)
    places = random.uniform(0, 40, (2000, 2))
    turned = places @ np.array([[1, 1], [1, -1]]) / 2**0.5 / [3, 1]  # Long to the north-east.
    values = fields(turned, lambda r: np.exp(-(r**2)), 1, random)[0]
    found = estimate(places, values, directional=True, bootstrap=19)
    covariance = found["covariance"] / values.var()
    assert covariance.interp(lag_x=1, lag_y=1) == pytest.approx(np.exp(-2 / 9), abs=0.12)
    assert covariance.interp(lag_x=1, lag_y=-1) == pytest.approx(np.exp(-2), abs=0.12)
    np.testing.assert_allclose(covariance, covariance[::-1, ::-1], atol=1e-9)


@pytest.fixture(scope="module")
def raster():
    """Its covariance is exp(-r/4), in pixels."""
    field = localcov.simulate.matern(
        200, nu=0.5, range=4 * 2**0.5, variance=1, seed=1
    ).values.copy()
    field[np.random.default_rng(0).uniform(size=field.shape) < 0.3] = field[50:90, :120] = np.nan
    return field


def test_a_raster_with_gaps_is_the_table_of_its_cells(raster):
    found = localcov.autocovariance(raster, bootstrap=39)
    assert holds(found, lambda r: np.exp(-r / 4))
    assert (found["upper"] - found["lower"]).max() < 0.4
    places = np.argwhere(np.isfinite(raster))
    as_table = estimate(places, raster[tuple(places.T)], bootstrap=0)
    np.testing.assert_allclose(as_table["covariance"], found["covariance"], atol=1e-5)


def test_layers_are_estimated_one_by_one(raster):
    cube = xr.DataArray([raster, 2 * raster, np.nan * raster], dims=("time", "y", "x"))
    found = localcov.autocovariance(cube, bootstrap=0)["covariance"]
    np.testing.assert_allclose(found[1], 4 * found[0], atol=1e-6)
    assert found[2].isnull().all()


def test_a_large_raster_is_sampled_whatever_its_chunks(raster, monkeypatch):
    monkeypatch.setattr(inputs, "_MOST_CELLS", 20_000)
    array = xr.DataArray(raster, dims=("y", "x"))
    with pytest.warns(LocalcovWarning, match="50.00% of its cells"):
        one, other = (localcov.autocovariance(array.chunk(n), bootstrap=0) for n in (200, 70))
    xr.testing.assert_allclose(one, other)
    np.testing.assert_allclose(one["covariance"], np.exp(-one["lag"] / 4), atol=0.1)


def test_simulate_draws_from_the_result(result):
    at = np.array([0.5, 1, 2])
    expected = result["covariance"].interp(lag=at).values
    field = localcov.simulate.from_covariance(400, covariance=result, spacing=0.5).values
    found = [np.mean(field[k:] * field[:-k]) for k in (1, 2, 4)]
    np.testing.assert_allclose(found, expected, atol=0.05)

    table = localcov.simulate.points(2500, extent=50, covariance=result)
    again = localcov.autocovariance(table, value="value", bootstrap=0)
    np.testing.assert_allclose(again["covariance"].interp(lag=at), expected, atol=0.12)
    with pytest.raises(LocalcovError, match="its own nu"):
        localcov.simulate.points(10, covariance=result, nu=1)


def test_krige_with_the_result_is_ordinary_kriging(sample, result):
    places, values = (each[:20] for each in sample)
    target = places[:1] + 0.3
    matrix = localcov.covariance_function(result).matrix(np.vstack([places, target]))
    system = np.block([[matrix[:20, :20], np.ones((20, 1))], [np.ones(20), 0]])
    weights = np.linalg.solve(system, np.r_[matrix[20, :20], 1])
    table = {"x": places[:, 0], "y": places[:, 1], "v": values}
    found = localcov.krige(table, value="v", at=target, covariance=result)
    assert found["prediction"][0] == pytest.approx(weights[:20] @ values, abs=1e-3)
    variance = matrix[20, 20] - weights @ np.r_[matrix[20, :20], 1]
    assert found["sd"][0] == pytest.approx(np.sqrt(variance), rel=1e-3)
