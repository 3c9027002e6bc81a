"""Quantiles, areas over a limit, errors from draws, and errors for comparing zones."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats

import localcov
from localcov import simulate
from tests.methods.krige.planted import field, grid_of, sampled
from tests.methods.zones import planted as plant
from tests.methods.zones.planted import zones

BOXES = [shapely.box(0, 0, 20, 30), shapely.box(20, 0, 40, 30)]
#: Their cells in the kriged grid, which starts at -1: GeoTIFF takes the identity for no grid.
PARTS = np.s_[..., :30, 1:21], np.s_[..., :30, 21:]


def student(draws):
    return stats.t.ppf(0.975, draws - 1) / stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def kriged():
    values = field(40, 0, "lognormal")
    samples, at = sampled(values, 120, 0), grid_of(values)
    at = at.pad(x=(1, 0), constant_values=1).assign_coords(x=np.arange(41) - 0.5)
    return localcov.krige(samples, value="v", at=at, log=True, draws=30, exceed=1.5)


@pytest.mark.parametrize(("side", "tolerance"), [(40, 1e-6), (700, 2e-3)])
def test_spread_quantiles_and_area_of_a_plain_raster(side, tolerance):
    values = np.random.default_rng(0).lognormal(size=(side, side))
    box, shares = [shapely.box(0, 0, side, side)], (0.05, 0.5, 0.95)
    found = zones(values, box, quantiles="0.95,0.05,0.5", exceed=2, keep_blunders=True)
    expected = np.quantile(values, shares, method="hazen")
    np.testing.assert_allclose(found["quantiles"][0], expected, tolerance)
    assert found["spread"].item() == pytest.approx(values.std())
    assert found["area_over"].item() == pytest.approx(np.sum(values > 2))
    assert found.overall_area_over == pytest.approx(np.sum(values > 2))


def test_each_statistic_is_taken_on_each_draw(kriged):
    found, draws = zones(kriged, BOXES, exceed=1.5, quantiles=0.5), kriged["draws"].values
    for zone, part in enumerate(PARTS):
        own, row = draws[part].reshape(30, -1), found.isel(zone=zone)
        assert row["prediction"] == pytest.approx(kriged["prediction"].values[part].mean())
        assert row["prediction_se"] == pytest.approx(own.mean(1).std(ddof=1) * student(30), 1e-4)
        over = (own > 1.5).sum(axis=1)
        assert row["area_over"] == pytest.approx(over.mean())
        assert row["area_over_se"] == pytest.approx(over.std(ddof=1) * student(30), 0.02)
        assert row["quantiles"].item() == pytest.approx(np.median(own, axis=1).mean())
        assert row["spread"] == pytest.approx(own.std(axis=1).mean(), 1e-5)
    together = draws[:, :30, 1:].mean(axis=(1, 2)).std(ddof=1) * student(30)
    assert found.overall_prediction_se == pytest.approx(together, 1e-4)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "tif"])
def test_draws_serve_in_each_format(kriged, tmp_path, suffix):
    localcov.write(kriged, path := tmp_path / f"map.{suffix}")
    found, expected = zones(path, BOXES, exceed=1.5), zones(kriged, BOXES, exceed=1.5)
    for name in "prediction", "prediction_se", "area_over", "area_over_se":
        np.testing.assert_allclose(found[name], expected[name], 1e-5)
    alone = zones(localcov.open_raster(path, var="prediction"), BOXES)
    assert alone["mean_se"].isnull().all()
    assert localcov.flagged(alone, "error_unknown").all()


@pytest.mark.parametrize("suffix", ["csv", "gpkg", "parquet", "nc", "zarr"])
def test_the_statistics_are_written_in_each_format(kriged, tmp_path, suffix):
    found = zones(kriged, BOXES, exceed=1.5, quantiles=(0.1, 0.9))
    localcov.write(found, path := tmp_path / f"table.{suffix}")
    readers = {"csv": pd.read_csv, "gpkg": geopandas.read_file, "parquet": pd.read_parquet}
    back = readers.get(suffix, xr.load_dataset)(path)
    np.testing.assert_allclose(back["quantiles"].values.ravel(), found["quantiles"].values.ravel())


@pytest.mark.parametrize("kept", [None, 3])
def test_a_kriged_map_without_enough_draws_has_no_error(kriged, kept):
    result = kriged.isel(draw=slice(kept)) if kept else kriged.drop_vars(["draws", "draw"])
    found = zones(result, BOXES, exceed=1.5)
    assert found["prediction_se"].isnull().all()
    assert localcov.flagged(found, "error_unknown").all()
    expected = [kriged["exceedance"].values[part].sum() for part in PARTS]
    np.testing.assert_allclose(found["area_over"], expected, 1e-5)


def test_the_draws_of_a_fill_give_its_errors():
    rng = np.random.default_rng(0)
    shapes, side = plant.discs(10, rng, (8, 16), 40)
    truth = simulate.power_law(side, alpha=1.2, seed=1)
    hidden = plant.voids(truth.shape, 0.2, 3, rng)
    hidden[:8] = False
    result = localcov.fill(truth.where(~hidden), draws=20).compute()
    found = zones(result, [*shapes, shapely.box(0, 0, 30, 8)], exceed=0)
    assert found["prediction_se"][-1] == found["area_over_se"][-1] == 0
    found = found.isel(zone=slice(-1))
    true = plant.fine_means(truth.values, shapes)
    scores = plant.scores(found.where(found["observed"] < 1), true, "prediction")
    assert plant.covered(scores) >= 0.88
    assert scores.std() > 0.7


def test_each_date_of_a_stack_has_its_own_draws():
    layers = [simulate.power_law(40, alpha=1.2, seed=seed).values for seed in range(3)]
    stack = xr.DataArray(np.array(layers), dims=("time", "y", "x"))
    stack[1, 5:15, 5:15] = np.nan
    result = localcov.fill(stack, draws=10).compute()
    found = zones(result, BOXES, exceed=0, quantiles=0.5)
    expected = np.zeros((2, 3))
    means = result["draws"].isel(time=1, y=slice(30), x=slice(20)).mean(("y", "x"))
    expected[0, 1] = means.std(ddof=1) * student(10)
    np.testing.assert_allclose(found["prediction_se"], expected, 1e-3)


def test_halves_of_one_unit_seldom_differ_under_compare():
    ground = simulate.matern(600, nu=0.5, range=12, seed=0).values
    halves = plant.halves(ground.shape, 60)
    found = zones(ground, halves, compare=True)
    assert plant.differing(found, "mean") <= 0.12
    assert 1 < found["mean_se"].mean() / found["mean"].std() < 1.6
    assert plant.differing(zones(ground, halves), "mean") > 0.9
    stepped = ground + 3 * (np.arange(600) // 30 % 2)
    assert plant.differing(zones(stepped, halves, compare=True), "mean") > 0.7


def test_compare_never_narrows_the_error_of_a_map():
    maps = localcov.estimate(simulate.power_law(240, alpha=1.2, seed=0), 8, stride=2).compute()
    halves = plant.halves((240, 240), 120)
    plain, wide = zones(maps, halves), zones(maps, halves, compare=True)
    for name in "alpha", "roughness", "anisotropy_angle":
        np.testing.assert_allclose(wide[name], plain[name])
        assert (wide[f"{name}_se"] >= plain[f"{name}_se"] * (1 - 1e-9)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"quantiles": "5,95"}, "between 0 and 1"), ({"exceed": "high"}, "exceed")],
)
def test_bad_statistics_are_named(options, words):
    with pytest.raises(localcov.LocalcovError, match=words):
        zones(np.ones((40, 40)), BOXES, **options)
