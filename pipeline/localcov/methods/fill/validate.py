"""For ``validate``: hide known pixels of the user's raster, fill them, and score the errors.

The raster's own gaps are moved onto known pixels in a sample of windows. Errors are then weighted
so that their depths in the gaps have the same distribution as those of the real gaps.

The constants set the size of the sample, and so the time. They have no part in the fill.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from scipy import ndimage, special

from localcov.errors import LocalcovError
from localcov.metadata import keys
from localcov.methods.fill.block import Filler
from localcov.methods.fill.sample import Sampler
from localcov.methods.fill.scene import Scene
from localcov.numerics import Booleans, Floats, Integers
from localcov.rasters import tiles
from localcov.rasters.source import data_units

#: The sample: up to this many windows of this side, from eight times as many that are looked at.
#: Windows through a stack are half as many, and half as wide.
_WINDOWS, _SIDE = 6, 768
#: Each window's gaps are laid over it until this many pixels have been hidden, or this often.
_ENOUGH_HIDDEN, _ROUNDS = 20_000, 8
#: In a stack, one layer in so many is tried at a time, so that the others stay as they are.
_TURNS = 4
#: Pixels are classed by their distance from the data, with these upper limits.
_DEPTHS = 1.5 * 2.0 ** np.arange(13)


class _Window(NamedTuple):
    scene: Scene
    #: The gaps that are to be filled.
    gaps: Booleans

    @property
    def known(self) -> Booleans:
        return ~np.isnan(self.scene.values) & ~self.scene.outside


def scores(error: Floats, sd: Floats, weights: Floats | None = None) -> dict[str, float]:
    """RMSE, MAE, the CRPS of a normal distribution, and how often ± 1.96 sd holds the truth."""
    size, z = np.abs(error), np.minimum(np.abs(error) / sd, 40)
    crps = size * special.erf(z / 2**0.5) + sd * (2**0.5 * np.exp(-z * z / 2) - 1) / np.pi**0.5
    square, mae, crps, coverage = np.average([size**2, size, crps, z <= 1.96], 1, weights).tolist()
    return {"rmse": square**0.5, "mae": mae, "crps": crps, "coverage": coverage}


def validation(filler: Filler, inputs: Sequence[xr.DataArray]) -> dict[str, Any]:
    """The attributes that report the scores."""
    series = filler.series and replace(filler.series, regular=())
    filler = replace(filler, draws=0, interval=True, series=series)
    random = np.random.default_rng(0)
    windows = list(_sample(inputs, filler))
    shaped = [window for window in windows if window.gaps.any()]
    where = "gaps shaped like the raster's own"
    if not shaped:
        shaped = [window._replace(gaps=_discs(window.gaps.shape, random)) for window in windows]
        where = "round gaps of up to 25 pixels across (the sample has no gaps to copy)"
    real_counts, trials = np.zeros(len(_DEPTHS)), [np.empty((5, 0))]
    for window in shaped:
        for gaps, known in zip(window.gaps, window.known, strict=True):
            real_counts += np.bincount(_depth_classes(gaps | ~known)[gaps], minlength=len(_DEPTHS))
        trials += _trials(filler, window, random)
    error, sd, covered, alone, classes = np.concatenate(trials, axis=1)
    classes = classes.astype(int)
    # Moved gaps merge with real ones and are cut by them, so the mix of depths is put right.
    weights = real_counts[classes] / np.bincount(classes, minlength=len(_DEPTHS))[classes]
    if not weights.any():
        raise LocalcovError("there are too few known pixels to hide any: leave out --validate")
    found = scores(error, sd, weights) | {"coverage": float(np.average(covered, weights=weights))}
    units = data_units(inputs[0])
    note = (
        f"Validation on {len(error):,} known pixels, hidden in {where}:\n"
        f"  RMSE {found['rmse']:.4g}, MAE {found['mae']:.4g}, CRPS {found['crps']:.4g}"
        f"{'' if units in ('1', 'unknown') else f' ({units})'}; coverage of "
        f"{'the lognormal interval' if filler.log else 'prediction ± 1.96 sd'} "
        f"{found['coverage']:.1%} (95% is right)."
    )
    if weights[both := alone == alone].any():
        guided, unguided = np.average([error[both] ** 2, alone[both] ** 2], 1, weights[both]) ** 0.5
        found["rmse_alone"] = float(unguided)
        used = ["other layers"] * bool(filler.series) + ["guides"] * bool(filler.guides)
        note += f"\n  Where both can fill, the RMSE is {guided:.4g} with the {' and '.join(used)}"
        note += f", and {unguided:.4g} without."
    attrs = {f"validation_{name}": value for name, value in found.items()}
    return attrs | {"validation_pixels": len(error), keys.NOTE: note}


def _sample(inputs: Sequence[xr.DataArray], filler: Filler) -> Iterator[_Window]:
    """Windows with data. No two hold the same pixel of the same layer."""
    sampler, series, found, plain = Sampler(filler, inputs), filler.series, 0, 0
    count, side, source = _WINDOWS, _SIDE, inputs[0]
    if series:
        count, side = count // 2, side // 2
        first = {series.dim: slice(None, None, len(series.groups[0]))}
        source = source.isel(first | dict.fromkeys(series.others, 0))
    for window in tiles.windows(source, sampler.dims, side, 8 * count):
        wanted = series.groups[cast(int, window.pop(series.dim))] if series else range(0)
        scene, chosen, asked = sampler.scene(window, wanted)
        scene = scene._replace(outside=np.broadcast_to(scene.outside, scene.values.shape))
        if filler.limits:  # A value beyond them is no truth to score against.
            possible = np.clip(scene.values, *filler.limits) == scene.values
            scene = scene._replace(values=np.where(possible, scene.values, np.nan))
        sample = _Window(scene, np.zeros(scene.values.shape, bool))
        sample.gaps[chosen] = asked
        if not sample.known.any():
            continue
        for gaps, known in zip(sample.gaps, sample.known, strict=True):
            if filler.holes_only:
                gaps &= ndimage.binary_fill_holes(known)
            near = sample.known.any(axis=0) if series else known
            gaps &= ndimage.distance_transform_edt(~near) <= filler.max_distance
        if sample.gaps.any() or (plain := plain + 1) <= count:
            yield sample
        if (found := found + int(sample.gaps.any())) == count:
            return


def _depth_classes(gaps: Booleans) -> Integers:
    """For each pixel, the class in `_DEPTHS` of its distance from the data."""
    if gaps.all():
        return np.full(gaps.shape, len(_DEPTHS) - 1)
    return np.searchsorted(_DEPTHS[:-1], ndimage.distance_transform_edt(gaps))


def _discs(shape: tuple[int, ...], random: np.random.Generator) -> Booleans:
    """Round gaps at random places, for a sample that has no gaps of its own."""
    _, height, width = shape
    (rows, columns), gaps = np.ogrid[:height, :width], np.zeros(shape, bool)
    for layer in gaps:
        for y, x, size in random.random((layer.size // 4000 + 1, 3)):
            radius = min(3 + 9 * size, min(height, width) / 4 + 0.5)
            layer |= (rows - y * height) ** 2 + (columns - x * width) ** 2 <= radius**2
    return gaps


def _hidden_masks(window: _Window, random: np.random.Generator) -> Iterator[tuple[Booleans, bool]]:
    """Masks of known pixels to hide together, each with whether every layer has had its turn."""
    known, gaps = window.known, window.gaps
    seen, wanted = known.any(axis=(1, 2)), gaps.any(axis=(1, 2))
    if (wanted & ~seen).any() and seen.sum() > 1:
        # Some layers are wholly clouded, so others are hidden whole, those apart at the same time.
        # If whole dates are clouded, the bands of a date are hidden together.
        by_date = seen.reshape(-1, window.scene.layers.bands.max() + 1)
        dates = by_date if by_date.any(axis=1).all() else by_date.any(axis=1)
        order = np.cumsum(dates).repeat(seen.size // dates.size)
        for turn in range(min(_TURNS, order[-1])):
            yield known & (order % (2 * _TURNS) == turn + 1)[:, None, None], False
    tried = np.flatnonzero(wanted & seen)
    cross = ndimage.generate_binary_structure(2, 1)[None]
    clear = ndimage.binary_erosion(known, cross, 6, border_value=1)
    turns = min(_TURNS, len(tried))
    for turn in range(_ROUNDS if turns else 0):
        own = np.zeros_like(gaps)
        for layer in tried[turn % turns :: turns]:
            # Layers that have much the same gaps, as bands do, lose the same pixels.
            shared = (gaps & gaps[layer]).sum(axis=(1, 2)) / (gaps | gaps[layer]).sum(axis=(1, 2))
            own[shared > 0.5] = gaps[shared > 0.5]
        moves = (np.roll(own, random.integers(own.shape[1:]), (1, 2)) for _ in range(12))
        # Of several moves, take the one that keeps farthest from the real gaps.
        move = max(moves, key=lambda m: (m & clear).sum() + (m & known).sum())
        yield known & move, turn >= turns - 1


def _trials(filler: Filler, window: _Window, random: np.random.Generator) -> Iterator[Floats]:
    """Rows of error, sd, whether covered, error with no guides, and depth class."""
    scene, counted = window.scene, np.zeros_like(window.gaps)
    plain = Filler(filler.max_distance, filler.log)
    for hidden, complete in _hidden_masks(window, random):
        left = scene._replace(values=np.where(hidden, np.nan, scene.values))
        asked = hidden & ~counted
        counted |= hidden
        layers = np.flatnonzero(asked.any(axis=(1, 2))).tolist()
        filled = filler.fill(left, layers, asked[layers]) if layers else {}
        for at, layer in enumerate(layers):
            truth, alone = scene.values[layer], np.full(asked.shape[1:], np.nan)
            if filler.guides or filler.series:
                single = Scene(left.values[[layer]], left.origin, left.core, left.outside[[layer]])
                alone = plain.fill(single, [0], asked[[layer]])["prediction"][0]
            rows = (
                filled["prediction"][at] - truth,
                filled["sd"][at],
                (filled["lower"][at] <= truth) & (truth <= filled["upper"][at]),
                alone - truth,
                _depth_classes(np.isnan(left.values[layer]) | left.outside[layer]),
            )
            scored = asked[layer] & ~np.isnan(filled["prediction"][at])
            yield np.array([row[scored] for row in rows], float)
        if complete and counted.sum() >= _ENOUGH_HIDDEN:
            return
