"""Conditional simulations and block means, against exact Gaussian laws and planted fields."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from scipy import special
from scipy.spatial.distance import cdist

import localcov
from localcov import LocalcovError
from localcov.methods.krige import predict, results
from localcov.methods.krige.kernels import waves_at
from tests.methods.krige.planted import KINDS, blocks, field, grid_of, sampled, variogram

FIELD = field(80, 1)
SAMPLES = sampled(FIELD, 200, 1)
SQUARES = [shapely.box(10, 10, 30, 25), shapely.box(40, 40, 48, 70)]


def krige(table=SAMPLES, **options):
    return localcov.krige(table, value="v", **options)


def test_waves_are_sines_and_cosines():
    random = np.random.default_rng(0)
    points, frequencies, out = (
        random.normal(0, 9, (5, 3)),
        random.normal(size=(3, 7)),
        np.empty((5, 2, 7)),
    )
    waves_at(points, frequencies, out)
    turned = np.exp(2j * np.pi * points @ frequencies) - 1
    np.testing.assert_allclose(out[:, 0] + 1j * out[:, 1], turned, atol=1e-8)


@pytest.mark.parametrize("dimensions", [2, 3])
@pytest.mark.parametrize("nu", [0.2, 0.5, 1.5, 4])
def test_the_waves_have_the_matern_variogram(nu, dimensions):
    frequencies, shares = predict._spectrum(nu, dimensions, 1e-3, 60)
    for distance in 0.03, 0.2, 1:
        x = 2 * np.sqrt(nu) * distance
        true = 1 - 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
        own = (1 - np.cos(2 * np.pi * distance * frequencies)) @ shares
        np.testing.assert_allclose(own, true, rtol=0.06)


def test_the_errors_of_draws_correlate_as_those_of_exact_kriging():
    values = field(80, 2, nugget=0.05)
    samples, at = sampled(values, 400, 2), 40.2 + np.array([[0, 0], [1, 0], [0, 3], [6, 6]])
    xy = samples[["x", "y"]].to_numpy()

    def covariance(a, b):
        return np.exp(-np.sqrt(2) * cdist(a, b) / (80 / 6)) + 0.05 * (cdist(a, b) == 0)

    exact = covariance(at, at) - covariance(at, xy) @ np.linalg.solve(
        covariance(xy, xy), covariance(xy, at)
    )
    sds = np.sqrt(np.diag(exact))
    found = krige(samples, at=at, draws=2000)
    np.testing.assert_allclose(np.corrcoef(found.draws.T), exact / np.outer(sds, sds), atol=0.12)
    np.testing.assert_allclose(found.draws.std("draw"), found.sd, rtol=0.07)
    assert (abs(found.draws.mean("draw") - found.prediction) < 0.1 * found.sd).all()


def test_draws_have_the_planted_variogram_in_each_direction():
    values = field(120, 3, nu=1.0, nugget=0.02, ratio=2.5, angle=0)
    found = krige(sampled(values, 900, 3), at=grid_of(values), draws=8)
    lags = [2, 4, 10, 20]
    ratios = variogram(found.draws.values, lags) / variogram(values, lags)
    np.testing.assert_allclose(ratios, 1, atol=0.15)


@pytest.mark.parametrize("options", [{"log": True}, {"normal_scores": True}, {"covariates": "c"}])
def test_draws_keep_the_mean_and_sd_of_any_model(options):
    table = SAMPLES.assign(c=np.sin(SAMPLES.x), v=np.exp(SAMPLES.v / 2) + np.sin(SAMPLES.x) ** 2)
    at = table[:40].assign(x=table.x + 1.3, c=np.sin(table.x + 1.3))
    found = krige(table, at=at, draws=1000, **options)
    scores = ((found.draws - found.prediction) / found.sd).values
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.04)


def test_a_draw_depends_on_its_place_and_seed_alone(monkeypatch, tmp_path):
    at = grid_of(np.zeros((140, 150))).assign_coords(y=np.arange(140) / 2, x=np.arange(150) / 2)
    whole = krige(at=at, draws=3).draws
    places = [[3.5, 9], [70, 64.5]]
    some = krige(at=places, draws=5).draws[:3]
    np.testing.assert_allclose(some.T, [whole.sel(x=x, y=y) for x, y in places], atol=1e-9)
    assert not np.allclose(krige(at=places, draws=3, seed=1).draws, some, atol=0.01)
    monkeypatch.setattr(results, "MOST_IN_MEMORY", 10)
    monkeypatch.setattr(results, "PLACES_AT_ONCE", 1000)
    lazy = krige(at=at[50:, 31:], draws=3)
    assert lazy.draws.chunks
    localcov.write(lazy, tmp_path / "draws.zarr")
    np.testing.assert_allclose(
        xr.open_zarr(tmp_path / "draws.zarr").draws, whole[:, 50:, 31:], atol=1e-9
    )


def test_exact_draws_pass_through_the_samples():
    found = krige(at=SAMPLES[:9], exact=True, draws=4)
    np.testing.assert_allclose(found.draws, np.tile(SAMPLES.v[:9], (4, 1)), atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_block_means_hold_their_intervals(kind):
    scores = []
    for seed in range(3):
        values = field(120, seed, kind)
        squares, means = blocks(values, 20)
        found = krige(sampled(values, 250, seed), at=squares, log=kind == "lognormal")
        scores += list((found.prediction.values - means) / found.sd.values)
    assert np.std(scores) == pytest.approx(1, abs=0.2)
    assert np.mean(np.abs(scores) < 1.96) > 0.89


def test_a_block_is_the_mean_of_its_map_and_averages_the_nugget_out():
    ring = shapely.Point(40, 40).buffer(30) - shapely.Point(45, 40).buffer(18)
    shapes = [ring, shapely.MultiPolygon(SQUARES), shapely.box(5, 60, 75, 60.2)]
    found = krige(at=shapes, quantiles="0.16,0.84", exceed=0, draws=3)
    fine = krige(resolution=0.4).prediction
    x, y = np.meshgrid(fine.x, fine.y)
    plain = [fine.values[shapely.contains_xy(s.buffer(0.1), x, y)].mean() for s in shapes]
    np.testing.assert_allclose(found.prediction, plain, atol=0.2 * float(found.sd.min()))
    np.testing.assert_allclose(found.area, shapely.area(shapes))
    np.testing.assert_allclose(found.quantiles.diff("quantile")[0] / 2, found.sd, rtol=0.12)
    np.testing.assert_allclose(
        found.exceedance, special.ndtr(found.prediction / found.sd), atol=0.06
    )

    noise = SAMPLES.assign(v=np.random.default_rng(0).normal(size=200))
    whole = krige(noise, at=[shapely.box(0, 0, 80, 80)])
    assert whole.sd.item() == pytest.approx(200**-0.5, rel=0.25)


def test_polygons_in_another_crs_with_their_own_columns(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    to_degrees = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform
    lon, lat = to_degrees(500_000 + 100 * SAMPLES.x, 6e6 + 100 * SAMPLES.y)
    wet = np.where(SAMPLES.x > 35, "Wet", "dry")
    table = pd.DataFrame({"lon": lon, "lat": lat, "v": SAMPLES.v + 5 * (wet == "Wet"), "soil": wet})
    table.to_csv("samples.csv", index=False)
    shapes = [*(shapely.transform(s, lambda xy: 100 * xy + (500_000, 6e6)) for s in SQUARES), None]
    columns = {"name": ["=north", "south", "none"], "soil": ["dry", "wet", "dry"], "sd": 7}
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=32633).to_file("fields.gpkg")
    options = "--value", "v", "--covariates", "soil", "--at", "fields.gpkg", "--quicklook", "f.png"
    for out in "out.csv", "out.gpkg":
        status, _, said = cli("krige", "samples.csv", out, *options, "--overwrite")
        assert status == 0, said
    found = geopandas.read_file("out.gpkg")
    assert list(found["name"]) == columns["name"]
    assert list(found["flags"]) == [0, 0, 1]
    assert found.geometry[0].equals(shapes[0])
    assert found["area"][:2].values == pytest.approx([3e6, 2.4e6], rel=0.002)
    true = np.array([FIELD[10:25, 10:30].mean(), FIELD[40:70, 40:48].mean() + 5])
    assert (abs(found["prediction"][:2] - true) < 3 * found["sd"][:2]).all()
    assert pd.read_csv("out.csv")["name"][0] == "'=north"
    assert "All 2 polygons together" in said
    assert localcov.quicklook("out.csv").axes


def test_the_picture_shows_the_polygons():
    (drawn,) = localcov.quicklook(krige(at=SQUARES)).axes[0].collections[1:]
    assert [tuple(path.get_extents().extents) for path in drawn.get_paths()] == [
        square.bounds for square in SQUARES
    ]


def test_only_the_part_within_the_area_counts():
    found = krige(at=SQUARES, within=[shapely.box(0, 0, 20, 80)])
    half = krige(at=[shapely.box(10, 10, 20, 25)])
    assert found.prediction[0] == pytest.approx(half.prediction.item(), abs=0.2 * half.sd.item())
    assert found.area.values == pytest.approx([150, 0], abs=5)
    assert localcov.flagged(found, "outside").all()
    assert found.sd[1].isnull()


def test_what_needs_the_fitted_variogram():
    given = localcov.autocovariance(SAMPLES, value="v", x="x", y="y")
    with pytest.raises(LocalcovError, match="leave out --covariance"):
        krige(at=SQUARES, covariance=given)
    with pytest.raises(LocalcovError, match="--draws needs places"):
        krige(validate=True, draws=3)
