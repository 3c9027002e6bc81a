"""The errors of measurement and of voids, against plain sums and planted truth."""

import json

import dask.array as da
import numpy as np
import pytest
import shapely
from scipy import ndimage

import localcov
from localcov.methods.align import sample
from localcov.methods.zones import sums
from localcov.rasters import tiles
from tests.io.readers.made_rasters import labelled
from tests.methods.zones import planted as plant
from tests.methods.zones.planted import covered, scores, zones


@pytest.fixture(scope="module")
def noise():
    """Its covariance is ``exp(-h / 2) + exp(-h / 12) / 4``."""
    rng = np.random.default_rng(0)
    return plant.field((700, 700), 2, rng) + 0.5 * plant.field((700, 700), 12, rng)


def model_of(result):
    return json.loads(result.error_model)


def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE", 128)
    monkeypatch.setattr(tiles, "HALO", 32)
    monkeypatch.setattr(sums, "WHOLE", 64)
    monkeypatch.setattr(sums, "_CELLS", 32)


def test_variances_are_the_double_sum_and_so_is_that_of_all_zones(noise):
    raster = labelled(noise[:200, :200], step=(3.0, 2.0), start=(1.5, 1.0))
    shapes = [shapely.Point(20, 20).buffer(r).difference(shapely.box(0, 0, 19, 19)) for r in (2, 9)]
    shapes += [shapely.box(30, 10, 45.5, 30.25), shapely.box(32.1, 31.1, 32.6, 31.9)]
    stretched = shapely.transform(shapes, lambda xy: xy * (2, 3))
    result, together = zones(raster, list(stretched), stable="outside"), np.zeros((60, 60))
    record = model_of(result)
    for shape, error in zip(shapes, result["total_se"].values, strict=True):
        box, weights = plant.fine_cover(shape, 80)
        together[box] += (weights := 6 * record["sd"] * weights)
        shared = (record["offset"] * shape.area * 6) ** 2
        expected = plant.double_sum(weights, record, (3, 2)) + shared
        assert error**2 == pytest.approx(expected, rel=2e-3)
    expected = plant.double_sum(together, record, (3, 2))
    expected += (record["offset"] * result.overall_area) ** 2
    assert result.overall_total_se**2 == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("lattice", [sample.LATTICE, 140**2])
def test_the_planted_covariance_is_found(noise, lattice, monkeypatch):
    monkeypatch.setattr(sample, "LATTICE", lattice)
    record = model_of(zones(noise, [shapely.box(0, 0, 5, 5)], stable="outside"))
    for side in 1, 6, 30:
        rows, columns = np.indices((side, side)).reshape(2, -1)
        h = np.hypot(rows[:, None] - rows, columns[:, None] - columns)
        found = plant.double_sum(np.full((side, side), record["sd"]), record)
        assert found == pytest.approx(np.sum(np.exp(-h / 2) + np.exp(-h / 12) / 4), rel=0.15)
    assert all(0.88 < check["covered"] < 0.99 for check in record["checks"])
    assert all(check["independent"] < 0.6 for check in record["checks"])


def test_taking_off_the_mean_does_not_lower_the_long_range():
    """Uncorrected, the variance would come out as 0.8 of the truth."""
    rng, shapes = np.random.default_rng(0), [shapely.box(0, 0, 1, 1)]
    fields = [plant.field((48, 48), 10, rng, "gaussian") for _ in range(60)]
    variances = [model_of(zones(f, shapes, stable="outside"))["sd"] ** 2 for f in fields]
    assert np.mean([field.var() for field in fields]) < 0.85
    assert np.mean(variances) == pytest.approx(1, abs=0.12)


def test_the_error_follows_slope(noise):
    rise = np.where(np.arange(700) < 350, 0.1, 1.0)
    old = np.tile(np.cumsum(rise * np.linspace(0.9, 1.1, 700)), (700, 1))
    shapes = [shapely.box(100, 100, 130, 130), shapely.box(500, 100, 530, 130)]
    result = zones(old + noise * np.where(rise < 1, 1, 3), shapes, minus=old, stable="outside")
    assert result["mean_se"][1] / result["mean_se"][0] == pytest.approx(3, rel=0.15)


def test_shifts_are_told_and_an_offset_enters_the_error(noise):
    old = 300 * plant.field((300, 300), 12, np.random.default_rng(1), "gaussian").astype(float)
    new = ndimage.shift(old, (0.3, -0.5), mode="nearest") + noise[:300, :300] + 20
    with pytest.warns(localcov.LocalcovWarning) as told:
        result = localcov.zones(new, [shapely.box(50, 50, 90, 90)], minus=old, stable="outside")
    record = model_of(result)
    assert len([w for w in told if "shift" in str(w.message)]) == 2
    assert list(record["shift"].values())[:2] == pytest.approx([0.3, -0.5], abs=0.03)
    assert record["offset"] == pytest.approx(20, abs=3)
    assert result["mean_se"] > record["offset"]


@pytest.mark.filterwarnings("error::localcov.LocalcovWarning")
def test_aligned_rasters_draw_no_warning(noise):
    old = 300 * plant.field((700, 700), 12, np.random.default_rng(1), "gaussian")
    result = localcov.zones(old + noise, [shapely.box(5, 5, 9, 9)], minus=old, stable=old > 0)
    assert model_of(result)["pixels"] == np.sum(old > 0)


@pytest.mark.parametrize("sd", [2.0, 0.2])
def test_intervals_hold_the_planted_change(sd):
    """With the smaller sd, most of the error is that of the voids."""
    rng = np.random.default_rng(2)
    shapes, side = plant.discs(16, rng, (6, 24), 56)
    truth, shape = plant.change(shapes, side, rng), (side, side)
    values = truth + sd * (plant.field(shape, 2, rng) + 0.3 * plant.field(shape, 15, rng))
    values[plant.voids(shape, 0.25, 3, rng)] = np.nan
    result = zones(values, list(shapes), stable="outside")
    assert 0.91 <= covered(scores(result, plant.fine_means(truth, shapes))) <= 0.99
    assert result["blunders"].sum() < 1e-4 * result["area"].sum()


def test_voids_are_filled_from_inside_the_zone_alone():
    values = np.random.default_rng(0).normal(0, 0.1, (60, 60))
    values[10:50, 10:50] -= 30
    values[5:25, 5:30] = np.nan
    result = zones(values, [shapely.box(10, 10, 50, 50)])
    assert abs(result["mean"] + 30) < 3 * result["mean_se"] < 0.03
    assert result["observed"] == 1 - 15 * 20 / 1600


def test_flat_and_nearly_empty_zones():
    values = np.full((40, 80), np.nan)
    values[:, :30], values[10:20, 10:20], values[20, 60] = 7, np.nan, 2
    shapes = [shapely.box(2, 2, 28, 38), shapely.box(50, 10, 70, 30)]
    result = zones(values, shapes)
    np.testing.assert_allclose(result["mean"], [7, 2])
    np.testing.assert_array_equal(result["mean_se"], [0, np.nan])
    assert result["flags"].values.tolist() == [0, 8 + 32]
    assert result.overall_mean_se > 0


def test_blunders_are_voids_but_cliffs_hills_and_small_zones_are_not(noise):
    rows, columns = np.indices((120, 120))
    clean = (
        noise[:120, :120]
        + 200 * (columns > 80)
        + 100 * np.exp(-((rows - 90) ** 2 + (columns - 30) ** 2) / 18)
    )
    clean[108:114, 5:11] -= 80
    values = clean.copy()
    values[20, 20], values[40:46, 30:37], values[10, 100:102] = 5000, -300, (900, -4000)
    shapes = [shapely.box(0, 0, 120, 104), shapely.box(5, 108, 11, 114)]
    result, expected = zones(values, shapes), plant.fine_means(np.pad(clean, (0, 1)), shapes)
    assert result["blunders"].values.tolist() == [45, 0]
    np.testing.assert_allclose(result["mean"], expected, atol=0.01)
    kept = zones(values, shapes, keep_blunders=True)
    assert kept["mean"][0] == pytest.approx(values[:104].mean())


def test_cutting_zones_by_tiles_changes_little(noise, monkeypatch):
    values = noise[:450, :450].copy()
    values[140:190, 130:200] = np.nan  # Round the corner of four tiles.
    shapes = [shapely.Point(200, 200).buffer(120), shapely.box(10, 400, 440, 424)]
    shapes += [shapely.Point(290, 30).buffer(20), shapely.box(330, 100, 440, 350)]
    whole, voids = zones(values, shapes, stable="outside"), zones(values, shapes[:1])
    small_tiles(monkeypatch)
    cut = zones(values, shapes, stable="outside")
    np.testing.assert_allclose(cut["mean"], whole["mean"], atol=0.01)
    # The cells are eight times as coarse as usual here.
    np.testing.assert_allclose(cut["mean_se"][1:], whole["mean_se"][1:], rtol=0.01)
    assert cut.overall_mean_se == pytest.approx(whole.overall_mean_se, rel=0.04)
    np.testing.assert_allclose(zones(values, shapes[:1])["mean_se"], voids["mean_se"], rtol=0.25)


def test_chunks_batches_and_clusters_do_not_show(noise, monkeypatch):
    from distributed import Client

    small_tiles(monkeypatch)
    values = np.where(noise > 2, np.nan, noise)[:400, :450]
    shapes, told = [shapely.Point(200, 200).buffer(150), shapely.box(5, 5, 30, 30)], []
    expected = zones(values, shapes, stable="outside")
    monkeypatch.setattr(tiles, "_BATCH_BYTES", 1)
    with Client(processes=False, n_workers=1, dashboard_address=None):
        chunked = da.from_array(values, (70, 190))
        found = zones(chunked, shapes, stable="outside", progress=told.append)
    for name in found.data_vars:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-9)
    assert told[0].done < told[0].total
    assert told[-1].done == told[-1].total
