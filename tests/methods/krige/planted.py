"""Fields whose every cell is known, with samples and blocks of them."""

import numpy as np
import pandas as pd
import shapely
import xarray as xr

import localcov

KINDS = {
    "Gaussian": lambda field: field,
    "lognormal": lambda field: np.exp(0.8 * field),
    "varying variance": lambda field: field * np.geomspace(0.3, 3, field.shape[1]),
}


def field(size, seed, kind="Gaussian", **model):
    model = {"nu": 0.5, "range": size / 6, "nugget": 0.1} | model
    return KINDS[kind](localcov.simulate.matern(size, seed=seed, **model).values.astype(float))


def sampled(values, count, seed):
    """Random cells. Column j spans x from j to j + 1, and row i spans y likewise."""
    cells = np.random.default_rng(seed).choice(values.size, count, replace=False)
    y, x = np.unravel_index(cells, values.shape)
    return pd.DataFrame({"x": x + 0.5, "y": y + 0.5, "v": values[y, x]})


def grid_of(values):
    y, x = (np.arange(size) + 0.5 for size in values.shape)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))


def blocks(values, side):
    """Squares that tile the field, and the mean in each."""
    rows, columns = (size // side for size in values.shape)
    y, x = np.indices((rows, columns)).reshape(2, -1) * side
    means = values[: rows * side, : columns * side].reshape(rows, side, columns, side).mean((1, 3))
    return list(shapely.box(x, y, x + side, y + side)), means.ravel()


def variogram(maps, lags):
    """Half the mean squared difference along rows and along columns, in ``[lag, axis]``."""
    pairs = ((maps[..., h:, :] - maps[..., :-h, :], maps[..., h:] - maps[..., :-h]) for h in lags)
    return np.array([[np.mean(part**2) / 2 for part in pair] for pair in pairs])
