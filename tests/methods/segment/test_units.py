"""`localcov.segment` against planted units."""

import json
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, stats

import localcov
from localcov import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.methods.segment.classes import Classes, Windows
from localcov.methods.segment.texture import Texture
from localcov.simulate import power_law
from tests.io.readers.made_rasters import labelled
from tests.methods.segment import mosaics
from tests.methods.segment.mosaics import halves, matched


@cache
def planted(kind):
    truth = mosaics.units(512, 50)
    return mosaics.mosaic(getattr(mosaics, kind)(512, 50), truth), truth


def test_features_are_the_logarithms_of_plain_means():
    values = np.random.default_rng(0).standard_normal((48, 56)).astype("f4").cumsum(1)
    values[20:23, 30] = np.nan
    texture = Texture(Grid(("y", "x"), values.shape), 1, (0.0,), (0.0,))
    found = texture.measure([values], 0)[0].features[0, ..., :10]
    taps = np.repeat([1, 2, 1], 4)
    for way, step in enumerate([(0, 1), (-1, 0), (-1, 1), (1, 1)]):

        def second(lag, step=step):
            ends = (np.roll(values, np.multiply(step, s * lag), (0, 1)) for s in (1, -1))
            return sum(ends) - 2 * values

        for k, terms in enumerate([second(1), second(2), second(4), second(2) - 4 * second(1)]):
            for row, column in (0, 0), (3, 5), (7, 9):
                near = abs(terms[4 + 4 * row :, 4 + 4 * column :][:12, :12])
                weights = np.outer(taps, taps) * np.isfinite(near)
                mean = np.average(np.nan_to_num(near), weights=weights)
                assert found[4 * way + k, row, column] == pytest.approx(np.log(mean), abs=1e-4)


def test_evidence_is_that_of_multivariate_t_distributions():
    random = np.random.default_rng(0)
    roots, means = random.normal(size=(3, 16, 200)), random.normal(0, 0.3, (3, 16))
    classes = Classes(means, roots @ roots.swapaxes(1, 2) / 200)
    cells = Windows(random.normal(size=(1, 16, 2, 16)).astype("f4"), np.ones((1, 2, 16), "f4"))
    laws = (stats.multivariate_t(m, c, 12) for m, c in zip(means, classes.covariances, strict=True))
    plain = np.transpose([law.logpdf(cells.rows) for law in laws])
    expected = np.maximum(plain - plain.max(axis=1, keepdims=True), -6)
    np.testing.assert_allclose(cells.picked(classes.evidence(cells))[:, :3], expected, atol=1e-3)


@pytest.mark.parametrize(("kind", "most"), [("gaussian", 0.08), ("heavy", 0.10)])
@pytest.mark.parametrize("shown", [False, True], ids=["alone", "with examples"])
def test_planted_units_and_their_probability(kind, most, shown):
    field, truth = planted(kind)
    options = {"examples": mosaics.examples(truth)} if shown else {"classes": 4}
    found = localcov.segment(field, **options).compute()
    right = found.unit.values == truth + 1 if shown else matched(found.unit.values, truth)
    assert 1 - right.mean() < most
    assert right[found.probability > 0.9].mean() > 0.95
    assert right.mean() == pytest.approx(float(found.probability.mean()), abs=0.04)
    assert (found.flags > 0).mean() < 0.01


def test_a_mosaic_of_real_ground(data):
    truth = mosaics.units(512, 50)
    field = mosaics.mosaic(mosaics.real(data, mosaics.DEMS, 512, 50), truth)
    assert matched(localcov.segment(field, 4).unit.values, truth).mean() > 0.58
    found = localcov.segment(field, examples=mosaics.examples(truth))
    assert (found.unit.values == truth + 1).mean() > 0.74


def test_the_oso_landslide_is_one_unit_apart_from_its_neighbours(data):
    unit = localcov.segment(localcov.open_raster(data / "dem/oso_lidar.tif")).unit.compute()
    parts = unit.copy(data=ndimage.label(unit == unit.sel(x=400150, y=328300, method="nearest"))[0])
    slide = [(400150, 328550), (399950, 328850), (399950, 328200), (400300, 328200)]
    beside = [(400400, 329050), (401000, 328550), (399550, 328700), (399600, 328100)]
    inside, outside = (
        {int(parts.sel(x=x, y=y, method="nearest")) for x, y in places}
        for places in (slide, beside)
    )
    assert len(inside) == 1
    assert not inside & (outside | {0})


def test_units_are_numbered_by_roughness_and_described_on_the_ground():
    field = power_law(320, alpha=1.6, ratio=2, angle=30, seed=1).values * 3
    field[:, 160:] = power_law(320, alpha=0.8, seed=2).values[:, 160:]
    south_up = labelled(field[::-1], (30.0, 30.0))
    found = localcov.segment(south_up, 2)
    assert found.unit[:, :150].mean() == pytest.approx(2, abs=0.01)
    assert found.unit_alpha == pytest.approx([0.8, 1.6], abs=0.07)
    assert found.unit_anisotropy_ratio == pytest.approx([1, 2], abs=0.12)
    assert found.unit_anisotropy_angle[1] == pytest.approx(30, abs=3)
    plain = np.sqrt(np.mean(np.diff(field[:, 160:], 2, axis=0) ** 2))
    assert found.unit_roughness[0] == pytest.approx(plain, rel=0.05)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(60, 400), st.integers(1, 3), st.integers(1, 5))
def test_chunks_do_not_show(chunk, lag, stride):
    field = np.tile(halves(seed=3), (2, 3))[:501, :703]
    field[100:180, 200:330], field[300:340, 90:470] = 1.5, np.nan
    options = {"examples": np.tile(mosaics.HALVES, (2, 3))[:501, :703], "lag": lag}
    whole = localcov.segment(field, **options, bandwidth=12 * lag).compute()
    cut = localcov.segment(field, **options, bandwidth=12 * lag, stride=stride, chunk=chunk)
    for name, values in cut.compute().items():
        np.testing.assert_array_equal(values, whole[name][::stride, ::stride])


def test_a_large_raster_is_sampled_whatever_its_chunks():
    field = xr.DataArray(np.tile(halves(), (5, 6)), dims=("y", "x"))
    one, other = (localcov.segment(f, 2).unit.values for f in (field, field.chunk(700)))
    np.testing.assert_array_equal(one, other)
    assert matched(one, np.tile(mosaics.HALVES - 1, (5, 6))).mean() > 0.95


@pytest.mark.parametrize(("gain", "offset"), [(1e-12, 0), (1e12, 0), (1e-3, 8000)])
def test_the_unit_and_level_of_the_values_do_not_count(gain, offset):
    moved = localcov.segment(halves().astype(float) * gain + offset, 2).unit.values
    assert (moved == localcov.segment(halves(), 2).unit.values).mean() > 0.999


def test_gaps_and_lakes_have_no_unit_and_make_none():
    field, (rows, columns) = halves(), np.indices((256, 256))
    lake, random = np.hypot(rows - 70, columns - 60) < 35, np.random.default_rng(0)
    gaps = ((rows > 180) & (abs(columns - 190) < 30)) | ((random.random(lake.shape) < 0.1) & ~lake)
    field[lake], field[gaps], field[220, 190] = 2.5, np.nan, 1
    gaps[220, 190] = False
    found = localcov.segment(field, 2).compute()
    np.testing.assert_array_equal(localcov.flagged(found, "no_data"), gaps)
    assert (localcov.flagged(found, "flat") != lake).sum() < 0.01 * lake.sum()
    assert localcov.flagged(found, "too_few_samples")[220, 190]
    none = localcov.flagged(found, besides="unlike")
    assert ((found.unit == 0) == none).all()
    assert (found.probability.isnull() == none).all()
    assert matched(found.unit.values, mosaics.HALVES - 1)[~none].mean() > 0.96


def test_ground_that_fits_no_example_is_flagged():
    field, examples = halves(), mosaics.HALVES.copy()
    field[170:], examples[150:] = power_law(256, alpha=1.4, ratio=4, seed=5)[170:], 0
    unlike = localcov.flagged(localcov.segment(field, examples=examples), "unlike")
    assert unlike[190:].mean() > 0.9
    assert unlike[:150].mean() < 0.01


def test_bands_count_together():
    truth = np.add.outer(np.arange(256) // 128 * 2, np.arange(256) // 128)
    bands = np.stack([halves(seed=1), halves(seed=2).T, halves(seed=1) * 2])
    found = localcov.segment(xr.DataArray(bands, dims=("band", "y", "x")), 4, chunk=200)
    assert matched(found.unit.values, truth).mean() > 0.93


@pytest.mark.parametrize("other", [halves(), np.ones((256, 256))], ids=["equal", "constant"])
def test_a_band_that_adds_nothing_does_no_harm(other):
    bands = xr.DataArray([other, halves(), other], dims=("band", "y", "x"))
    found, cut = (localcov.segment(bands, 2, chunk=chunk) for chunk in (None, 100))
    assert matched(found.unit.values, mosaics.HALVES - 1).mean() > 0.97
    assert sorted(found.unit_alpha) == pytest.approx([0.8, 2], abs=0.15)
    np.testing.assert_array_equal(found.probability, cut.probability)


def test_dates_share_their_classes():
    stack = xr.DataArray([halves(seed=1), halves(seed=2)[:, ::-1]], dims=("time", "y", "x"))
    first, second = localcov.segment(stack, 2).unit.values
    assert (first == second[:, ::-1]).mean() > 0.96


def test_latitude_does_not_divide_one_texture():
    """The examples lie at 30°, and pixels at 60° are 0.58 times as wide."""
    latitude = np.linspace(60, 0, 512)
    columns = (np.arange(256) * 8 * np.cos(np.radians(latitude))[:, None]).round().astype(int)
    fine = [power_law(2048, alpha=1.5, seed=seed).values[::8] for seed in (1, 2)]
    ground = np.concatenate([fine[0], fine[0][::-1]]), np.concatenate([fine[1], fine[1][::-1]])
    west, east = (np.take_along_axis(g, columns, axis=1) for g in ground)
    truth = np.broadcast_to(np.arange(256) // 128, west.shape)
    values = np.where(truth, 1.25 * east, west)
    raster = labelled(values, (-60 / 511, 60 / 511), (60, 0), ("lat", "lon"))
    examples = (truth + 1) * (abs(latitude - 30) < 6)[:, None]
    found = localcov.segment(raster.rio.write_crs(4326), examples=examples).unit.values
    assert (found == truth + 1)[:64].mean() > 0.97


def test_more_classes_than_the_data_bear():
    with pytest.warns(LocalcovWarning, match="bears only 2 of the 6 classes"):
        found = localcov.segment(halves(), 6)
    assert matched(found.unit.values, mosaics.HALVES - 1).mean() > 0.97
    for size in 40, 300:
        with pytest.raises(LocalcovError, match="only one texture"):
            localcov.segment(power_law(size, seed=size))


def test_the_confusion_is_that_of_polygons_left_out():
    """Labels that have nothing to do with the texture fit their own polygons, and no others."""
    squares = np.zeros((256, 256), int)
    for k, (top, left) in enumerate(np.ndindex(4, 4)):
        squares[top * 64 :, left * 64 :][:28, :28] = 1 + (k + top) % 2
    table = np.array(json.loads(localcov.segment(power_law(256), examples=squares).confusion))
    assert table.sum() == pytest.approx((squares > 0).sum(), rel=0.15)
    assert np.trace(table) / table.sum() < 0.75
    true = (squares > 0) * mosaics.HALVES
    table = np.array(json.loads(localcov.segment(halves(), examples=true).confusion))
    assert np.trace(table) / table.sum() > 0.95


@pytest.mark.parametrize(
    ("values", "options", "line"),
    [
        (np.zeros((64, 64)), {}, "flat"),
        (np.add.outer(np.arange(64.0), np.arange(64)), {}, "flat"),
        (np.full((64, 64), np.nan), {}, "too few pixels"),
        (np.eye(20), {}, "too small"),
        (np.eye(64), {"classes": 1}, "from 2 to 32"),
        (np.eye(64), {"label": "kind"}, "give --examples"),
        (np.eye(64), {"examples": np.eye(64), "classes": 2}, "leave out --classes"),
        (np.eye(64), {"examples": np.eye(64) * 1.5}, "whole numbers"),
        (np.eye(64), {"examples": np.ones((64, 64))}, "add some of the other ground"),
        (np.eye(64), {"examples": np.zeros((64, 64))}, "no labelled example"),
        (np.eye(64), {"polygons": "units.shp"}, ".gpkg or .parquet"),
    ],
)
@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
def test_bad_input(values, options, line):
    with pytest.raises(LocalcovError, match=line):
        localcov.segment(values, **options)
