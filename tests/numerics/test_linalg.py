"""The small dense solver against LAPACK."""

import numpy as np
import pytest
from scipy import linalg

from localcov.numerics.linalg import (
    back_substitute,
    eliminate,
    forward_substitute,
    solve,
    system_in,
    workspace_for,
)


@pytest.mark.parametrize("size", [1, 2, 7, 16, 45])
def test_elimination_is_cholesky(size):
    random = np.random.default_rng(size)
    root, right = random.normal(size=(size, size + 3)), random.normal(size=size)
    matrix, a = root @ root.T, np.zeros((size + 3, 64))
    a[:size, :size], a[:size, size] = matrix, right
    eliminate(a, size)
    np.testing.assert_allclose(np.triu(a[:size, :size]), linalg.cholesky(matrix), atol=1e-10)
    solution = right.copy()
    forward_substitute(a, size, solution)
    np.testing.assert_allclose(solution, a[:size, size], atol=1e-10)
    back_substitute(a, size, solution, solution)
    np.testing.assert_allclose(matrix @ solution, right, atol=1e-9)


def test_a_redundant_variable_is_left_out():
    a = np.zeros((6, 16))
    a[:3, :4] = [[4, 4, 2, 8], [4, 4, 2, 8], [2, 2, 2, 5]]
    eliminate(a, 3)
    solution = a[:3, 3].copy()
    back_substitute(a, 3, solution, solution)
    np.testing.assert_allclose(solution, [1.5, 0, 1])


def test_one_workspace_serves_systems_of_every_size():
    random, workspace = np.random.default_rng(0), workspace_for(40)
    workspace[:] = np.nan
    for size in random.permutation(np.arange(1, 41)).tolist():
        root, right = random.normal(size=(size, size + 3)), random.normal(size=size)
        a, found = system_in(workspace, size), np.empty(size)
        a[:size, :size], a[:size, size] = np.triu(root @ root.T), right
        solve(a, size, found)
        np.testing.assert_allclose(found, np.linalg.solve(root @ root.T, right), atol=1e-9)


def test_with_no_tolerance_a_ridge_splits_the_solution_between_twins():
    a, found = system_in(workspace_for(2), 2), np.empty(2)
    a[:2, :3] = [[1 + 1e-13, 1, 2], [0, 1 + 1e-13, 2]]
    solve(a, 2, found, 0.0)
    np.testing.assert_allclose(found, [1, 1], atol=0.01)
