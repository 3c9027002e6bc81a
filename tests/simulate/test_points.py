"""Locally stationary fields on scattered points."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import localcov
from localcov.numerics.whitening import whitening
from localcov.simulate.covariances import draw_at
from tests.methods.spectral.scattered import plain_whittle as plain
from tests.papers import matsuda


def implied_covariance(xy, parameters):
    root = np.linalg.inv(whitening(xy, parameters).toarray())
    return root @ root.T


@pytest.mark.parametrize("truth", [(0.3, 2, 3, 0), (1, 5, 2, 1), (2.5, 1, 1.5, 0)])
def test_the_covariance_is_the_materns(truth):
    xy = np.random.default_rng(0).uniform(0, 10, (500, 2))
    found = implied_covariance(xy, np.tile(np.array(truth, float), (500, 1)))
    expected = plain.covariance(xy, *truth)
    assert np.abs(found - expected).max() < 0.05 * truth[1]
    # Smooth fields show their faults in the small eigenvalues, so compare those too.
    ratios = np.linalg.eigvals(np.linalg.solve(expected, found)).real
    assert np.sqrt(np.mean(np.log(ratios) ** 2)) < 0.06 * truth[0]


def test_a_jump_in_the_range_keeps_the_covariance_valid_and_local():
    """Here the paper's covariance, with parameters from the midpoint, is not positive."""
    xy = np.column_stack([np.arange(30.0), np.zeros(30)])
    parameters = np.column_stack([np.ones((30, 2)), np.repeat([2.0, 8], 15), np.zeros(30)])
    found = implied_covariance(xy, parameters)
    for side, range_ in ((slice(15), 2), (slice(15, 30), 8)):
        expected = plain.covariance(xy[side], 1, 1, range_, 0)
        np.testing.assert_allclose(found[side, side], expected, atol=1e-3)
    assert 0.3 < found[14, 15] < 0.9


def test_draws_have_the_local_variance_and_repeated_places_differ_by_the_nugget():
    random = np.random.default_rng(1)
    xy = np.tile(random.uniform(0, 30, (150, 2)), (2, 1))
    truth = matsuda.truth(xy)
    values = draw_at(xy, truth, random, 2000)
    np.testing.assert_allclose(values.var(axis=1), truth[:, 1] + truth[:, 3], rtol=0.13)
    np.testing.assert_allclose((values[:150] - values[150:]).var(1), 2 * truth[:150, 3], rtol=0.13)


def test_the_default_is_the_papers_design_and_the_seed_fixes_it():
    table = localcov.simulate("points", n=300, seed=3)
    truth = matsuda.truth(table[["x", "y"]].to_numpy())
    np.testing.assert_allclose(table[["nu", "variance", "range", "nugget"]], truth)
    pd.testing.assert_frame_equal(table, localcov.simulate.points(300, seed=3))
    assert not np.allclose(table["value"], localcov.simulate.points(300, seed=4)["value"])


def test_functions_places_and_clusters():
    table = localcov.simulate.points(at=[[1, 2], [3, 5]], nu=lambda x, y: y / x, nugget=0)
    assert table["nu"].tolist() == [2, 5 / 3]
    even, gathered = (localcov.simulate.points(500, clusters=k)[["x", "y"]] for k in (0, 3))
    spacing = [np.median(KDTree(xy).query(xy, [2])[0]) for xy in (even, gathered)]
    assert spacing[1] < 0.6 * spacing[0]
    assert np.isfinite(localcov.simulate.points(1)["value"]).all()


@pytest.mark.parametrize(
    "options",
    [
        {"n": 0},
        {"nu": 9},
        {"range": 0},
        {"nugget": lambda x, y: -x},
        {"variance": lambda x, y: x * np.nan},
        {"nu": lambda x, y: [1, 2]},
        {"at": [1, 2, 3]},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(localcov.LocalcovError, match=rf"\b{next(iter(options))} must"):
        localcov.simulate.points(**{"n": 10, **options})
