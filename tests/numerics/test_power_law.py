"""Stencils, weights, the ellipse and the table of S, against closed forms and known values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from localcov.numerics import ellipse, powerlaw
from localcov.numerics.increments import pooled, tables, window


def test_effective_sample_size_of_the_default_window():
    taps = window.epanechnikov(16)
    assert (taps.sum() ** 2 / (taps**2).sum()) ** 2 == pytest.approx(708.339, abs=1e-3)


def test_overlap_is_the_kernels_autocorrelation():
    taps = window.epanechnikov(200)
    found = np.correlate(taps, taps, "full")[len(taps) - 1 :] / (taps @ taps)
    assert window.overlap(np.arange(len(found)) / 200) == pytest.approx(found, abs=1e-4)


def test_an_ellipse_and_its_variances():
    w = ellipse.from_ratio_angle(3, 60)
    assert w == pytest.approx(0.25 + 0.433013j, abs=1e-6)
    variances = (
        abs(powerlaw.increment_factor(1.5, 2)) * ellipse.distance(powerlaw.DIRECTIONS, w) ** 1.5
    )
    assert variances == pytest.approx([2.343146, 4.423662, 2.385079, 8.578602], abs=1e-6)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(0.1, 10), st.floats(0.1, 10), st.floats(0, 360), st.sampled_from([-1, 1]))
def test_an_isotropic_field_is_isotropic_on_the_ground_under_any_pixels(dx, dy, turn, north):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    axes = np.array([[cos, -sin], [sin, cos]]) @ np.diag([dx, north * dy])
    in_pixels = ellipse.from_ratio_angle(max(dx / dy, dy / dx), 0 if dx > dy else 90)
    frames = ellipse.ground_frames(axes)
    assert abs(ellipse.on_ground(in_pixels, frames)) < 1e-9
    assert ellipse.in_pixels(ellipse.on_ground(0.2 + 0.5j, frames), frames) == pytest.approx(
        0.2 + 0.5j
    )


@pytest.mark.parametrize("order", [2, 3])
def test_the_covariance_is_continuous_through_alpha_two(order):
    at = [powerlaw.covariance(np.arange(9.0), alpha, order) for alpha in (2 - 1e-6, 2, 2 + 1e-6)]
    assert at[0] == pytest.approx(at[1], rel=1e-4)
    assert at[2] == pytest.approx(at[1], rel=1e-4)


def test_covariance_of_the_log_variances():
    table, _ = tables.covariance_tables(2, 16, (1,), False)
    at_alpha_one = table[0, 0, 4:6, 9, 9].mean(axis=0)
    assert at_alpha_one[[0, 10, 1]] == pytest.approx([3.22994, 2.01818, 1.15048], rel=0.01)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(2, 70), st.integers(-300, 300), st.none() | st.integers(1, 500))
def test_the_lattices_reach_holds_every_window_of_a_pixel(bandwidth, pixel, anchor):
    reach = pooled.halo(bandwidth, order=0, lag=0)
    edges = pooled.block_edges(range(pixel, pixel + 1), bandwidth, anchor)
    assert len(edges) == window.TAPS + 3
    assert pixel - reach <= edges[0] <= pixel - bandwidth
    assert pixel + bandwidth < edges[-1] <= pixel + reach + 1


def test_blocks_share_the_footprints_table_and_do_not_copy_it():
    options, pixels = pooled.Settings(footprint="area"), np.zeros((8, 8), "f4")
    first, second = (pooled._model(options, None, 1, None, pixels, 0.0) for _ in range(2))
    assert first.area is second.area
