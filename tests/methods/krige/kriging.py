"""Fields and scores for the tests and benchmarks of `krige`."""

import numpy as np
import pandas as pd
from scipy import stats

import localcov


def scores(truth, mean, sd):
    """RMSE, the CRPS of normal forecasts, and the coverage of 95% intervals."""
    error, sd = np.asarray(truth) - np.asarray(mean), np.asarray(sd)
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    return np.sqrt(np.mean(error**2)), crps.mean(), np.mean(np.abs(z) < 1.96)


def folds(size, seed=0):
    return np.array_split(np.random.default_rng(seed).permutation(size), 10)


def held_out(table, parts, method, x, y, value, options):
    """The scores of ``method`` when each of ``parts`` is predicted from the other rows."""
    found = [
        method(table.drop(index=rows), table.iloc[rows], x, y, value, options) for rows in parts
    ]
    return scores(table[value].iloc[np.concatenate(parts)], *np.hstack(found))


def waves(size, seed=0):
    """A noisy sum of waves of changing height, at one point per unit area. Cheap at any size."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, np.sqrt(size), (size, 2))
    value = np.zeros(size)
    for frequency in np.geomspace(0.01, 2, 60):
        value += np.cos(xy @ rng.normal(0, frequency, 2) + rng.uniform(0, 7)) / (1 + 20 * frequency)
    value = value * (2 + np.sin(xy[:, 0] / 20)) + rng.normal(0, 0.1, size)
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value})


def with_covariate(size, seed=0, coefficient=lambda x: 2.0):
    """`waves`, plus a rough covariate times a coefficient that may change from west to east."""
    table = waves(size, seed)
    height = np.random.default_rng(seed + 1).normal(size=size) + np.sin(table.y / 3)
    effect = coefficient(table.x / table.x.max()) * height
    return table.assign(height=height, value=table.value + effect)


def lognormal(size, seed, **field):
    """A planted field whose logarithm is Matérn with a nugget."""
    field = {"nu": 1.0, "variance": 0.8, "range": 4.0, "nugget": 0.05, **field}
    table = localcov.simulate("points", n=size, seed=seed, **field)
    return table[["x", "y"]].assign(value=np.exp(table.value + 5))


def reliability(chance, happened):
    """For each fifth of the probabilities, their mean less the share of cases that happened."""
    fifth = np.minimum(5 * np.asarray(chance), 4).astype(int)
    return np.bincount(fifth, np.asarray(chance) - np.asarray(happened)) / np.bincount(fifth)
