"""Slow, literal versions of Matsuda's formulas, and fields made without the package."""

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import pdist, squareform


def columns(xy, regressors, angular):
    """The regressors, then a cosine and a sine for each frequency: a row each."""
    phase = angular @ xy.T
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1).reshape(-1, len(xy))
    return np.vstack([regressors.T, waves])


def gram_schmidt(rows, weights, passes=1):
    """Each row in turn, less its projections on those before it, scaled to length 1."""
    done = np.empty_like(rows)
    for count, row in enumerate(rows):
        for _ in range(passes):
            row = row - (done[:count] @ (weights * row)) @ done[:count]
        done[count] = row / np.sqrt(weights @ row**2)
    return done


def periodogram(xy, weights, values, regressors, frequencies, passes=1):
    """Equation (6): the amplitudes whose squares are I, and b."""
    basis = gram_schmidt(columns(xy, regressors, frequencies.angular), weights, passes)
    cosine, sine = basis[regressors.shape[1] :: 2], basis[regressors.shape[1] + 1 :: 2]
    scale = np.prod(frequencies.sides / (2 * np.pi)) / weights.sum() / 2
    weighted = weights[:, None] * values
    amplitude = np.sqrt(scale) * (cosine @ weighted - 1j * (sine @ weighted))
    return amplitude, scale * (cosine**2 + sine**2) @ weights**2


def covariance(xy, nu, variance, range_, nugget):
    """Equation (4), with the nugget on the diagonal. The places must be distinct."""
    z = 2 * np.sqrt(nu) * pdist(xy) / range_
    shape = (
        np.exp(-z) if nu == 0.5 else z**nu * special.kv(nu, z) * 2 ** (1 - nu) / special.gamma(nu)
    )
    return variance * squareform(shape) + (variance + nugget) * np.eye(len(xy))


def fields(xy, parameters, count, random):
    """``count`` stationary fields, a column each."""
    factor = np.linalg.cholesky(covariance(xy, *parameters) + 1e-10 * np.eye(len(xy)))
    return factor @ random.standard_normal((len(xy), count))


def table(xy, value, **others):
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value, **others})


def spectral_density(frequency, nu, range_):
    """Equation (5), for a variance of 1."""
    kappa2 = 4 * nu / range_**2
    return nu * kappa2**nu / np.pi / (frequency**2 + kappa2) ** (1 + nu)
