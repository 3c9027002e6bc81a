"""The vector functions against NumPy's, and the window fit against a plain Gamma regression."""

import numba
import numpy as np
import pytest
from scipy.optimize import minimize

from localcov.numerics import simd
from localcov.numerics.increments import window
from localcov.numerics.increments.window import OFFSETS, WEIGHTS


@numba.njit
def functions(x, y, out):
    for i in range(0, len(x), simd.WIDTH):
        a, b = simd.load(x, (i,)), simd.load(y, (i,))
        simd.store(out, (0, i), simd.exp(a))
        simd.store(out, (1, i), simd.log(simd.fabs(b)))
        simd.store(out, (2, i), simd.arctan2(b, a))


def test_exp_log_and_arctan():
    rng = np.random.default_rng(0)
    x = rng.uniform(-80, 80, 4096).astype("f4")
    y = (rng.standard_normal(4096) * np.exp(rng.uniform(-20, 20, 4096))).astype("f4")
    out = np.empty((3, 4096), "f4")
    functions(x, y, out)
    np.testing.assert_allclose(out[0], np.exp(x.astype(float)), rtol=1e-6)
    np.testing.assert_allclose(out[1], np.log(np.abs(y.astype(float))), atol=3e-6)
    np.testing.assert_allclose(out[2], np.arctan2(y, x), atol=3e-6)


@numba.njit
def arithmetic(x, out):
    a = simd.load(x, (0,))
    simd.store(out, (0,), simd.at_most(simd.sqrt(1 / 3 + a * 0.1) / 7 - simd.floor(a), 0.01))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_lanes_have_the_precision_of_their_array(dtype):
    x, out = np.linspace(0, 5, simd.WIDTH, dtype=dtype), np.empty(simd.WIDTH, dtype)
    arithmetic(x, out)
    expected = np.minimum(np.sqrt(1 / 3 + x * 0.1) / 7 - np.floor(x), 0.01)
    np.testing.assert_allclose(out, expected, rtol=4 * np.finfo(dtype).eps)


def test_the_precisions_do_not_mix():
    with pytest.raises(numba.TypingError):
        arithmetic(np.ones(simd.WIDTH, "f4"), np.ones(simd.WIDTH, "f8"))


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_part_of_a_vector_is_loaded_and_powers_of_two_keep_nan(dtype):
    @numba.njit
    def powers(x, count, out):
        simd.store(out, (0,), simd.exp2(simd.single(simd.load_first(x, (0,), count))))

    x, out = np.linspace(-120, 120, 11, dtype=dtype) + 0.375, np.zeros(16, "f4")
    powers(x, len(x), out)
    np.testing.assert_allclose(out, [*2.0 ** x.astype(float), *[np.nan] * 5], rtol=1e-6)


def test_a_square_is_transposed():
    source, target = np.arange(16 * 48, dtype="f4").reshape(16, 48), np.zeros((2, 20, 16), "f4")
    numba.njit(lambda a, b: simd.transpose(a, (0, 16), b, (1, 4)))(source, target)
    np.testing.assert_array_equal(target[1, 4:], source[:, 16:32].T)
    assert np.count_nonzero(target) == 16 * 16


def test_lanes_are_streamed_to_any_place():
    copy = numba.njit(lambda a, b, at: simd.stream(b, (at,), simd.load(a, (0,))))
    source = np.arange(1, 17, dtype="f4")
    for at in range(17):  # One of these begins a cache line.
        copy(source, target := np.zeros(40, "f4"), at)
        np.testing.assert_array_equal(target, np.pad(source, (at, 24 - at)))


def test_the_double_logarithm():
    @numba.njit
    def in_place(x):
        for i in range(0, len(x), simd.WIDTH):
            simd.store(x, (i,), simd.log_double(simd.load(x, (i,))))

    logs = np.random.default_rng(0).uniform(-600, 600, 4096)
    x = np.exp(logs)
    in_place(x)
    np.testing.assert_allclose(x, logs, rtol=0, atol=1e-12)


@pytest.mark.parametrize("gaps", ["none", "scattered", "edge"])
def test_the_window_fit_is_a_gamma_regression(gaps):
    rng = np.random.default_rng(1)
    y, x = np.meshgrid(OFFSETS, OFFSETS, indexing="ij")
    counts = rng.binomial(16, 0.6 if gaps == "scattered" else 1, (8, 8)) * (
        x > -0.2 * (gaps == "edge") - 2 * (gaps != "edge")
    )
    sums = rng.gamma(counts / 2, 2) * np.exp(0.7 + 1.5 * x - 0.8 * y)
    weights = np.outer(WEIGHTS, WEIGHTS)
    design = np.stack([np.ones((8, 8)), x, y], axis=-1)
    best = minimize(
        lambda b: (weights * (sums * np.exp(-design @ b) + counts * (design @ b))).sum(), [0, 0, 0]
    )
    normal = np.einsum("ij,ija,ijb->ab", weights * counts, design, design)
    shares = weights * (design @ np.linalg.inv(normal)[0])

    ring = np.zeros((8, 8, 2, 2, 32), "f4")
    ring[:, 0, 1] = counts.max()
    ring[:, 0, :, :, :4] = np.stack([sums, counts], 1).reshape(8, 2, 4, 2).swapaxes(2, 3)
    out = np.zeros((window.ROWS, 8, 16), "f4")
    window.fit_window(window.Windows(ring, 0, 0, False), 0, 16, window.plain_weights(), out)
    assert out[window.LEVEL, 0, 0] == pytest.approx(best.x[0], abs=0.02)
    assert out[window.VARIANCE, 0, 0] == pytest.approx((shares**2 * counts).sum(), rel=0.03)
