"""What must leave the increment estimators' results alone, or change them in a known way."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import localcov
from localcov import simulate

FIELD = simulate.power_law(160, alpha=1.3, ratio=2, angle=25, seed=1).values
both_methods = pytest.mark.parametrize("method", ["pooled", "classic"])


def maps(values, **options):
    return localcov.estimate(values, **options).compute(scheduler="synchronous")


def assert_same(a, b, tolerance=2e-4):
    for name in ("alpha", "alpha_se", "roughness", "anisotropy_ratio"):
        np.testing.assert_allclose(a[name], b[name], rtol=tolerance, atol=tolerance, err_msg=name)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 90), st.integers(1, 90)),
    chunks=st.tuples(st.integers(5, 70), st.integers(5, 70)),
    chunk=st.integers(1, 50),
    bandwidth=st.integers(10, 19),
    order=st.integers(1, 3),
    lag=st.integers(1, 2),
    stride=st.integers(1, 7),
    missing=st.sampled_from([0, 0.1, 0.4]),
    method=st.sampled_from(["pooled", "classic"]),
)
def test_any_chunking_and_stride_give_the_whole_rasters_answer(
    shape, chunks, chunk, stride, missing, **options
):
    values = FIELD[: shape[0], : shape[1]].copy()
    values[np.random.default_rng(0).random(shape) < missing] = np.nan
    values[30:70, 20:45] = np.nan
    whole = maps(values, **options).isel(y=slice(None, None, stride), x=slice(None, None, stride))
    source = xr.DataArray(da.from_array(values, chunks), dims=("y", "x"))
    pieces = maps(source, chunk=chunk, stride=stride, **options)
    assert_same(pieces, whole)
    assert np.array_equal(pieces["flags"], whole["flags"])


@both_methods
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("spike", [1e9, -1e30, np.inf])
def test_a_spike_reaches_no_more_than_two_bandwidths(method, dtype, spike):
    clean = FIELD.astype(dtype)
    spiked = clean.copy()
    spiked[77, 83] = spike
    far = xr.DataArray(np.ones(clean.shape, bool), dims=("y", "x"))
    far[77 - 32 : 77 + 33, 83 - 32 : 83 + 33] = False
    assert_same(maps(spiked, method=method).where(far), maps(clean, method=method).where(far), 1e-5)


@both_methods
def test_an_offset_or_a_plane_changes_nothing(method):
    rows, columns = np.indices(FIELD.shape)
    assert_same(
        maps(FIELD + 1e6 + 30 * rows - 7 * columns, method=method), maps(FIELD, method=method)
    )


@both_methods
@pytest.mark.parametrize("factor", [-3.0, 1e-12, 1e12])
def test_a_factor_changes_only_the_amplitudes(method, factor):
    plain, scaled = maps(FIELD, method=method), maps(FIELD * factor, method=method)
    assert_same(scaled.assign(roughness=scaled.roughness / abs(factor)), plain, 2e-3)
    assert float((scaled.scale / plain.scale).median()) == pytest.approx(factor**2, rel=1e-3)


def test_a_quarter_turn_turns_the_angle():
    plain, turned = maps(FIELD), maps(np.rot90(FIELD))
    np.testing.assert_allclose(turned.alpha, np.rot90(plain.alpha), atol=2e-3)
    turn = (np.rot90(plain.anisotropy_angle) - turned.anisotropy_angle.values) % 180
    np.testing.assert_allclose(turn, 90, atol=0.1)


def test_log_is_the_estimate_of_the_logarithm():
    assert_same(maps(np.exp(FIELD / 10), log=True), maps(FIELD / 10))


@both_methods
def test_layers_are_mapped_over_and_nothing_is_computed_early(method, no_compute):
    stack = xr.DataArray(
        np.stack([FIELD, FIELD.T], axis=-1), {"time": [10, 20]}, ("y", "x", "time")
    ).chunk(64)
    with no_compute():
        result = localcov.estimate(stack, method=method)
    assert_same(result.sel(time=20), maps(FIELD.T, method=method))
    assert all({"long_name", "units"} <= set(v.attrs) for v in result.data_vars.values())


def test_a_computed_result_is_the_callers_own():
    for values in FIELD, np.full((40, 40), np.nan):
        lazy = localcov.estimate(values)
        for kept in lazy, lazy.persist():
            kept.compute().alpha.values[:] = 99
            assert not (kept.alpha == 99).any()


@pytest.mark.parametrize(
    ("attrs", "log", "units"),
    [({}, False, ["unknown"] * 2), ({"units": "m"}, False, ["m", "m2"]), ({}, True, ["1"] * 2)],
)
def test_an_undeclared_unit_is_unknown(attrs, log, units):
    result = localcov.estimate(xr.DataArray(FIELD, dims=("y", "x"), attrs=attrs), log=log)
    assert [result.roughness.units, result.scale.units, result.alpha.units] == [*units, "1"]
