"""The prediction table of Brown's thesis (figure 5.5).

The field is that of its example 5.1: a deformed Matérn field times a smooth amplitude. One value is
predicted from 144 neighbours. The thesis gives neither the target nor the spacing, which is
inferred from its bandwidth. Errors are standard deviations, times 1000.
"""

import numpy as np
import pytest
from scipy import linalg, special

from localcov.methods.fill.kernels import octaves
from localcov.numerics.linalg import back_substitute, eliminate

#: nu: kriging with the true covariance, the thesis' UK-2 by its own formula, and the first as
#: the thesis prints it, from simulation.
TABLE = {
    0.3: (224.28, 224.31, 223.2),
    0.7: (34.112, 34.113, 33.6),
    1.3: (2.3287, 2.3289, 2.33),
    1.7: (0.41894, 0.41897, 0.414),
    2.3: (0.035146, 0.035152, 0.0363),
    2.7: (0.0071251, 0.0071267, 0.0072),
}
DEFORMATION, TARGET, PIXELS = np.array([[0.5, 0.5], [-1, 3]]), np.array([0.2, 0.5]), 105
#: In pixels: the target, and then its neighbours.
OFFSETS = np.vstack([[0, 0], np.argwhere(np.ones((12, 12))) - 5.35])
LAGS = OFFSETS[:, None] - OFFSETS


def distance(lags):
    return np.linalg.norm(lags @ DEFORMATION.T, axis=-1) / PIXELS


def matern_less_one(lags, nu):
    """By its series, since the errors at nu = 2.7 lie ten digits below the variance."""
    x, k = (nu / 2 * distance(lags) ** 2)[..., None], np.arange(30)
    terms = x**k / special.factorial(k)
    even, odd = terms * special.rgamma(k + 1 - nu), terms * x**nu * special.rgamma(k + 1 + nu)
    return special.gamma(1 - nu) * (even[..., 1:].sum(-1) - odd.sum(-1))


def true_covariance(nu):
    """But for terms that weights with a sum of zero do not see."""
    x, y = (TARGET + OFFSETS / PIXELS).T
    amplitude = 0.5 + x + 0.8 * y - x * y
    excess = amplitude - amplitude[0]
    return np.outer(amplitude, amplitude) * matern_less_one(LAGS, nu) + np.outer(excess, excess)


def contrast(covariance, order):
    """The error of kriging, as weights on target and neighbours, by the package's solver."""
    x, y = OFFSETS.T / 6
    drift = np.array([x**i * y**j for i in range(order + 1) for j in range(order + 1 - i)])
    start = np.append(-1, np.linalg.lstsq(drift[:, 1:], drift[:, 0])[0])
    free = np.pad(linalg.null_space(drift[:, 1:]), ((1, 0), (0, 0)))
    size = free.shape[1]
    a = np.zeros((size + 3, 160))
    a[:size, : size + 1] = free.T @ covariance @ np.column_stack([free, -start])
    eliminate(a, size)
    amounts = a[:size, size].copy()
    back_substitute(a, size, amounts, amounts)
    return start + free @ amounts


def error(weights, covariance):
    return 1000 * np.sqrt(weights @ covariance @ weights)


@pytest.mark.parametrize("nu", TABLE)
def test_prediction_table(nu):
    best, local, printed = TABLE[nu]
    truth = true_covariance(nu)
    assert error(contrast(truth, 0), truth) == pytest.approx(best, rel=1e-4)
    assert error(contrast(truth, 0), truth) == pytest.approx(printed, rel=0.04)
    power = (nu / 2) ** nu * special.gamma(-nu) / special.gamma(nu) * distance(LAGS) ** (2 * nu)
    assert error(contrast(power, 2), power) == pytest.approx(local, rel=1e-4)
    assert error(contrast(power, 2), truth) <= 1.002 * best


@pytest.mark.parametrize("nu", TABLE)
def test_the_variogram_of_fill_predicts_as_well_as_the_thesis(nu):
    """Fitted to the field's mean squared increments. The thesis' estimates lose up to 11%."""
    stencils = np.concatenate([octaves.stencils(2, (1, 2, 4, 8)), octaves.stencils(1, (1, 4))])
    near, far = (-matern_less_one(k * stencils[:, 1:], nu) for k in (1, 2))
    logs = np.log(np.where(stencils[:, 0] == 1, 2 * near, 8 * near - 2 * far))[None]
    modes = octaves.Spread(2, 1, 2, 2, 0.5, 0.2).modes(8)
    (parameters,) = octaves.fit(
        octaves.power_law(1.5)[None], modes, stencils, logs, np.full_like(logs, 400), 8
    )
    model, gamma = np.zeros(octaves.MODEL_SIZE), np.zeros(octaves.padded(LAGS.size // 2))
    octaves.unpack(parameters, model)
    ys, xs = (np.resize(LAGS[..., axis], len(gamma)) for axis in range(2))
    octaves.variogram(model, ys, xs, 0.0, 0.0, gamma)
    weights = contrast(-np.resize(gamma, LAGS.shape[:2]), 0)
    assert error(weights, true_covariance(nu)) <= 1.11 * TABLE[nu][0]
