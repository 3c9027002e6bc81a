"""`align` against planted shifts, and on ground that can fix none."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import localcov
from localcov.ground.boxes import Box
from localcov.metadata import keys
from localcov.methods.align import VIEWS
from localcov.methods.align.sample import Movement
from localcov.rasters import tiles
from tests.io.readers.made_rasters import advice, labelled
from tests.methods.align import planted as plant
from tests.methods.align.planted import align, found_in
from tests.methods.zones.planted import covered


@pytest.fixture(scope="module")
def fine():
    return plant.terrain(880)


@pytest.fixture
def pair(fine):
    """The newer survey must move by the shift, and 3 up."""
    rng = np.random.default_rng(0)
    new, old, shift = plant.surveys(fine, rng)
    return new - 3 + 0.1 * plant.noise(new.shape, rng), old, np.append(shift, 3)


def test_planted_shifts_are_found_within_their_errors(fine):
    rng, errors, scores = np.random.default_rng(1), [], []
    for _ in range(20):
        new, old, shift = plant.surveys(fine, rng)
        found, error = found_in(align(*plant.spoiled(new - 3, old, rng)))
        errors.append(found - [*shift, 3])
        scores.append(errors[-1] / error)
    assert np.sqrt(np.mean(np.array(errors)[:, :2] ** 2)) < 0.02
    assert covered(np.array(scores)) >= 0.85
    assert np.std(scores) > 0.6


def test_the_maps_are_the_moved_raster_its_difference_and_that_sd(pair):
    new, old, _ = pair
    result = align(new, old)
    assert result.chunks
    assert list(result) == ["aligned", "difference", "difference_sd", "flags"]
    np.testing.assert_allclose(result["difference"], result["aligned"] - old, atol=1e-5)
    assert (result["difference"] / result["difference_sd"]).std() == pytest.approx(1, abs=0.1)
    assert (localcov.flagged(result, "no_data") == result["aligned"].isnull()).all()
    assert result.nmad_after == pytest.approx(result["difference"].std().values, rel=0.1)
    assert result.median_before == pytest.approx(np.median(new - old), abs=0.1)
    assert "No area was given" in result.attrs[keys.NOTE]


@pytest.mark.parametrize("shift", [(0.3, -0.6), (-4.0, 2.5), (0.0, 7.9)])
def test_a_plane_is_moved_exactly_and_its_voids_do_not_grow(shift):
    rows, columns = np.indices((40, 40), float)
    plane, box, movement = 3 * rows - 2 * columns, Box(0, 0, 40, 40), Movement(shift, 1.0, blur=0.1)
    plane[10:30:5, 10:30:5] = np.nan
    source = movement.source(box)
    moved = movement.of(source.of_array(plane, box), source, box)
    errors = (moved - 3 * (rows - shift[0]) + 2 * (columns - shift[1]))[~np.isnan(moved)]
    np.testing.assert_allclose(errors, 0, atol=1e-5)
    assert np.isnan(moved[1:-5, 9:-1]).sum() == 16


def test_shifts_are_on_the_ground_whichever_way_the_grid_lies(pair):
    new, old, shift = pair
    new, old = (labelled(one, step=(-20.0, 30.0)) for one in (new, old))
    for turn in (lambda r: r), (lambda r: r[::-1]), (lambda r: r[:, ::-1].T):
        found, error = found_in(align(turn(new), turn(old)))
        assert (abs(found - shift * [30, 20, 1]) < 4 * error).all()
        assert (error < 0.3).all()


def test_a_tilt_is_found(pair):
    new, old, _ = pair
    rows, columns = np.indices(new.shape) - 99.5
    result = align(new + 0.02 * columns + 0.01 * rows, old, tilt=True)
    assert abs(result.tilt_east + 0.02) < 4 * result.tilt_east_se < 0.002
    assert abs(result.tilt_north - 0.01) < 4 * result.tilt_north_se < 0.002
    assert result["difference"].std() < 0.15


def test_areas_keep_changed_ground_out_of_the_fit(pair):
    new, old, shift = pair
    ice = np.indices(new.shape)[1] > 70
    new = np.where(ice, np.roll(new, 2, 0) - 10, new)
    for area in {"stable": ~ndimage.binary_dilation(ice, iterations=12)}, {"unstable": ice}:
        np.testing.assert_allclose(next(found_in(align(new, old, **area))), shift, atol=0.05)


def test_a_sea_at_0_in_both_is_no_stable_ground(pair):
    new, old, shift = pair
    coast = np.quantile(old, 0.7)
    new, old = np.where(new + 3 > coast, new - coast, 0), np.maximum(old - coast, 0)
    np.testing.assert_allclose(next(found_in(align(new, old))), shift, atol=0.1)


def test_a_shift_of_a_hundred_pixels_is_found(fine):
    found, _ = found_in(align(fine[100:700, :600], fine[:600, 90:690]))
    np.testing.assert_allclose(found, [-90, -100, 0], atol=0.01)


@pytest.mark.parametrize("east", [61, 63])
def test_a_shift_at_the_edge_of_the_first_search_is_found(fine, east):
    found, _ = found_in(align(fine[:400, east : east + 400], fine[:400, :400]))
    np.testing.assert_allclose(found, [east, 0, 0], atol=0.01)


def test_only_a_sharper_raster_is_blurred(pair):
    _, old, _ = pair
    smooth, noise = (
        ndimage.gaussian_filter(old, 0.6),
        np.random.default_rng(0).normal(size=old.shape),
    )
    assert align(old, smooth)["difference"].std() < 0.5 * np.std(old - smooth)
    for new in smooth, old + 0.3 * noise:
        assert abs(align(new, old)["aligned"] - new).mean() < 0.02


@pytest.mark.parametrize("ground", ["level", "noise", "plane", "dome", "ridges", "unrelated"])
def test_ground_that_fixes_no_shift_gives_no_confident_one(fine, ground):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((200, 200))
    dome = -((rows - 100) ** 2 + (columns - 100) ** 2) / 100
    surfaces = {"plane": 0.3 * columns, "dome": dome, "ridges": 5 * fine[0, columns]}
    surface = surfaces.get(ground, 0.0 * columns)
    new, old = (surface + 0.1 * (ground != "level") * plant.noise((200, 200), rng) for _ in "ab")
    if ground == "unrelated":
        new, old = fine[:200, :200], fine[500:700, 500:700]
    with advice() as lines:
        result = localcov.align(new, old)
    assert ("one direction" if ground == "ridges" else "too flat") in lines[0]
    assert result.shift_north_se > 9
    assert abs(result.shift_north) < 0.1
    assert (result.shift_east_se > 9) == (ground != "ridges")
    assert localcov.flagged(result, "shift_unknown").all()


def test_a_mosaic_draws_a_warning(pair):
    new, old, _ = pair
    new[:, 100:] = np.roll(new, 1, 0)[:, 100:]
    with pytest.warns(localcov.LocalcovWarning, match="has changed.*mosaic"):
        assert localcov.align(new, old).shift_north_se > 0.1


def test_too_little_ground_is_refused(pair):
    new, old, _ = pair
    few = np.indices(new.shape).max(axis=0) < 20
    for other, options in (
        (old, {"stable": few}),
        (old * np.nan, {}),
        (old, {"unstable": old < 1e9}),
    ):
        with pytest.raises(localcov.LocalcovError, match="a shift needs 1,000"):
            align(new, other, **options)
    with pytest.raises(localcov.LocalcovError, match="wider raster"):
        align(new[:8], old[:8])


def test_each_layer_gets_its_own_shift(pair):
    new, old, shift = pair
    dates = {"time": pd.date_range("2020", periods=2, freq="YS")}
    result = align(xr.DataArray([new, old + 1], dates, ("time", "y", "x")), old)
    np.testing.assert_allclose(next(found_in(result)).T, [shift, [0, 0, -1]], atol=0.03)
    assert abs(result["difference"][1]).max() < 1e-4
    assert len(json.loads(result.error_model)) == 2


def test_chunks_do_not_show(pair, monkeypatch):
    new, old, _ = pair
    monkeypatch.setattr(tiles, "TILE", 64)
    new[50:60, 60:70] = np.nan
    whole = align(new, old, tilt=True)
    cut = align(da.from_array(new, (70, 45)), old, tilt=True, chunk=48)
    xr.testing.assert_allclose(cut, whole, atol=1e-5)


def test_the_picture_shows_the_difference_before(fine):
    smooth = ndimage.gaussian_filter(fine, 6)
    new, old = labelled(smooth[3:603, :600] + 2), labelled(smooth[:600, 5:605])
    before, after, aspect = VIEWS.charts(align(new, old)[{"y": slice(99, 500)}])
    np.testing.assert_allclose(
        before.parts[0].values[9:-9, 9:-9], (new - old)[108:491, 9:-9], atol=0.01
    )
    assert after.parts[0].colours == before.parts[0].colours
    # The newer survey lies to the north-east, so slopes that face that way seem to have risen.
    assert aspect.parts[0].x[np.argmax(aspect.parts[0].y)] == pytest.approx(59, abs=25)
