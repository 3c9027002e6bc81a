"""Gaussian fields with known covariance, made without the package."""

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist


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


def table(places, values):
    """A table, and the keywords that name its columns."""
    names = "xyz"[: places.shape[1]]
    columns = dict(zip(names, places.T, strict=True))
    return {**columns, "v": values}, {**{name: name for name in names}, "value": "v"}
