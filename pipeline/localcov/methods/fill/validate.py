"""Scores of the fill on the user's own data: known pixels are hidden, filled and compared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage, special

from localcov import keys
from localcov.errors import LocalcovError
from localcov.grid import Grid
from localcov.methods.fill.block import Filler
from localcov.rasters import sampling
from localcov.rasters.source import data_units

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: The sample: up to this many windows of this side, from eight times as many that are looked at.
_WINDOWS, _SIDE = 6, 768
#: Each window's gaps are laid over it until this many pixels have been hidden, or this often.
_ENOUGH, _ROUNDS = 20_000, 8
#: Pixels are classed by their distance from the data, with these upper limits.
_DEPTHS = 1.5 * 2.0 ** np.arange(13)


def scores(error: Floats, sd: Floats, weights: Floats | None = None) -> dict[str, float]:
    """RMSE, MAE, the CRPS of a normal distribution, and how often ± 1.96 sd holds the truth."""
    size, z = np.abs(error), np.minimum(np.abs(error) / sd, 40)
    crps = size * special.erf(z / 2**0.5) + sd * (2**0.5 * np.exp(-z * z / 2) - 1) / np.pi**0.5
    square, mae, crps, coverage = np.average([size**2, size, crps, z <= 1.96], 1, weights).tolist()
    return {"rmse": square**0.5, "mae": mae, "crps": crps, "coverage": coverage}


def validation(filler: Filler, inputs: Sequence[xr.DataArray], holes_only: bool) -> dict[str, Any]:
    """The attributes that report the scores."""
    filler, random = replace(filler, draws=0), np.random.default_rng(0)
    windows = list(_sample(inputs, filler, holes_only))
    shaped = [(values, gaps) for values, gaps in windows if gaps.any()]
    where = "gaps shaped like the raster's own"
    if not shaped:
        shaped = [(values, _discs(values.shape, random)) for values, _ in windows]
        where = "round gaps of up to 25 pixels across (the sample has no gaps to copy)"
    real, trials = np.zeros(len(_DEPTHS)), [np.empty((3, 0))]
    for values, gaps in shaped:
        own = np.bincount(_classes(gaps | np.isnan(values))[gaps], minlength=len(_DEPTHS))
        real += own
        trials.append(_trials(filler, values, gaps, random))
    error, sd, classes = np.concatenate(trials, axis=1)
    classes = classes.astype(int)
    # Moved gaps merge with real ones and are cut by them, so the mix of depths is put right.
    weights = real[classes] / np.bincount(classes, minlength=len(_DEPTHS))[classes]
    if not weights.any():
        raise LocalcovError("there are too few known pixels to hide any: leave out --validate")
    found = scores(error, sd, weights)
    units = data_units(inputs[0])
    note = (
        f"Validation on {len(error):,} known pixels, hidden in {where}:\n"
        f"  RMSE {found['rmse']:.4g}, MAE {found['mae']:.4g}, CRPS {found['crps']:.4g}"
        f"{'' if units == '1' else f' ({units})'}; coverage of prediction ± 1.96 sd "
        f"{found['coverage']:.1%} (95% is right)."
    )
    attrs = {f"validation_{name}": value for name, value in found.items()}
    return attrs | {"validation_pixels": len(error), keys.NOTE: note}


def _sample(
    inputs: Sequence[xr.DataArray], filler: Filler, holes_only: bool
) -> Iterator[tuple[Floats, Flags]]:
    """Windows with data, and the gaps in them that are to be filled."""
    dims, found = Grid.of(inputs[0]).dims, 0
    plain = 0
    for window in sampling.windows(inputs[0], dims, _SIDE, 8 * _WINDOWS):
        parts = [
            array.variable.isel(window, missing_dims="ignore").transpose(*dims).data
            for array in inputs
        ]
        values, gaps, outside = filler.gaps(*(np.array(p, float) for p in dask.compute(*parts)))
        values[outside] = np.nan
        known = ~np.isnan(values)
        if not known.any():
            continue
        if holes_only:
            gaps &= ndimage.binary_fill_holes(known)
        gaps &= ndimage.distance_transform_edt(~known) <= filler.max_distance
        if gaps.any() or (plain := plain + 1) <= _WINDOWS:
            yield values, gaps
        if (found := found + int(gaps.any())) == _WINDOWS:
            return


def _classes(gaps: Flags) -> NDArray[np.int64]:
    return np.searchsorted(_DEPTHS[:-1], ndimage.distance_transform_edt(gaps))


def _discs(shape: tuple[int, ...], random: np.random.Generator) -> Flags:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    gaps = np.zeros(shape, bool)
    for y, x, size in random.random((gaps.size // 4000 + 1, 3)):
        radius = min(3 + 9 * size, min(shape) / 4 + 0.5)
        gaps |= (rows - y * shape[0]) ** 2 + (columns - x * shape[1]) ** 2 <= radius**2
    return gaps


def _trials(filler: Filler, values: Floats, gaps: Flags, random: np.random.Generator) -> Floats:
    """Rows of error, sd and depth class, from moving ``gaps`` over the known ``values``."""
    known, core = ~np.isnan(values), tuple(slice(0, size) for size in values.shape)
    clear = ndimage.binary_erosion(known, iterations=6, border_value=1)
    found: list[Floats] = []
    while len(found) < _ROUNDS and sum(part.shape[1] for part in found) < _ENOUGH:
        moves = [np.roll(gaps, random.integers(gaps.shape), (0, 1)) for _ in range(12)]
        # Of several moves, take the one that keeps farthest from the real gaps.
        hidden = known & max(moves, key=lambda m: (m & clear).sum() + (m & known).sum())
        left = np.where(hidden, np.nan, values)
        filled = filler.fill(left, (0, 0), core, hidden)
        scored = hidden & (filled["flags"] == 0)
        rows = filled["prediction"] - values, filled["sd"], _classes(np.isnan(left))
        found.append(np.array([row[scored] for row in rows], float))
    return np.concatenate(found, axis=1)
