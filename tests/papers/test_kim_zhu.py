"""A small version of Kim and Zhu's study."""

import numpy as np
import pytest

import localcov
from tests.papers import kim_zhu
from tests.papers.kim_zhu import PAPER_ORACLE, SIZES, errors, mean_square, replicates, sine, step


def test_the_sine_with_everything_estimated():
    result = localcov.variance(replicates(sine, 1000, 0.01, 200)).compute()
    assert np.median(mean_square(result, sine)) < 0.1
    assert 0.009 < result["correlation_range"].median() < 0.011


@pytest.mark.parametrize("theta", kim_zhu.RANGES)
@pytest.mark.parametrize("sd", [sine, step])
def test_errors_are_within_the_papers_claims(sd, theta):
    result = localcov.variance(replicates(sd, 1000, theta, 100)).compute()
    assert np.median(mean_square(result, sd)) < 0.5
    assert np.median(np.abs(errors(result, sd)).max(axis=1)) < 1.5


@pytest.mark.parametrize(("n", "paper"), list(zip(SIZES, PAPER_ORACLE["sine"], strict=True)))
def test_the_best_bandwidths_are_those_of_table_1(n, paper):
    assert kim_zhu.oracle_bandwidth(sine, n, 100) == pytest.approx(paper, rel=0.12)


@pytest.mark.parametrize(("theta", "factor"), [(0.1, 1.2), (0, 1.8)])
def test_the_spread_of_the_estimate_is_that_of_theory(theta, factor):
    data = replicates(np.ones_like, 1000, theta, 300)
    result = localcov.variance(data, bandwidth=0.1, correlation_range=theta, trend="constant")
    inner = result["variance"].sel(s=slice(0.1, 0.9)).values
    assert inner.mean() == pytest.approx(1, abs=0.01)
    assert inner.std() == pytest.approx(np.sqrt(factor / 100), rel=0.06)
