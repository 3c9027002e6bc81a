"""Gaussian fields with known covariance."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

import localcov


def sinc(r):
    return np.sinc(r / np.pi)


def hall_patil(r):
    return np.exp(-(np.abs(r) ** 1.98))


def exponential(r):
    return np.exp(-r)


def fields(places, covariance, count, random, nugget=0.0):
    """``count`` rows of values at ``places``, from the Cholesky factor."""
    matrix = covariance(cdist(places, places)) + (nugget + 1e-8) * np.eye(len(places))
    return random.standard_normal((count, len(places))) @ linalg.cholesky(matrix)


def estimate(places, values, **options):
    """`autocovariance` of the table with these rows."""
    names = "xyz"[: places.shape[1]]
    table = dict(zip(names, places.T, strict=True), v=values)
    return localcov.autocovariance(table, value="v", **{name: name for name in names}, **options)


def holds(result, covariance):
    """Whether the band holds the whole true curve."""
    true = covariance(result["lag"])
    return bool(((result["lower"] <= true) & (true <= result["upper"])).all())
