"""Errors from conditional simulations: each statistic is taken on each draw."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from localcov.ground.boxes import Box
from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.methods.zones.outlines import Outline, Zones, cover
from localcov.methods.zones.tally import MEAN, OVER, TOTAL, Asked, Tally
from localcov.numerics.arrays import Floats
from localcov.presentation.words import options_of
from localcov.rasters import tiles
from localcov.rasters.naming import chunked

#: Fewer draws than this give no error. Student's t widens that of so many by 42%.
FEWEST = 5
#: A limit on memory: a task reads at most this many values.
_VALUES = 2**23


class Drawn(NamedTuple):
    """A row for each zone and a last one for all, with the columns of `Tally.statistics`."""

    values: Floats
    errors: Floats


def count_draws(result: xr.Dataset) -> int:
    return result["draws"].sizes.get("draw", 1) if "draws" in result else 0


def has_chances(result: xr.Dataset, asked: Asked) -> bool:
    """Whether the result holds each cell's chance of passing the limit that is asked for."""
    same = asked.exceed is not None and options_of(result).get("exceed") == asked.exceed
    return same and "exceedance" in result and result.attrs[keys.ESTIMATOR] == "krige"


def from_draws(
    zones: Zones, result: xr.Dataset, name: str, asked: Asked, count: tiles.Count
) -> Drawn:
    """The statistics of a result's draws. Without any, those of the map ``name``, with no error."""
    found = _over_maps(zones, result["draws" if "draws" in result else name], asked, count)
    if count_draws(result) < FEWEST and has_chances(result, asked):
        chances = _over_maps(zones, result["exceedance"], Asked(), count)
        found.values[:, OVER] = chances.values[:, TOTAL]
    return found


def _over_maps(zones: Zones, maps: xr.DataArray, asked: Asked, count: tiles.Count) -> Drawn:
    """One pass in tiles that hold all the maps, and are the smaller the more there are."""
    stack = maps.variable if maps.ndim > 2 else maps.variable.set_dims(("draw", *maps.dims))
    side = min(2 ** int(math.log2(_VALUES / len(stack)) / 2), tiles.TILE)
    data = chunked(stack, dict(zip(stack.dims, (len(stack), side, side), strict=True))).data
    parts = defaultdict(list)
    for zone, box in enumerate(zones.boxes):
        if (box := box.cut_to(zones.raster)).empty:
            continue
        ends = (box.top, box.bottom), (box.left, box.right)
        for i, j in product(*(range(start // side, -(-stop // side)) for start, stop in ends)):
            own = box.cut_to(Box(i * side, j * side, (i + 1) * side, (j + 1) * side))
            if (outline := zones.outline(zone, own)) is not None:
                parts[i, j].append((zone, outline, own))
    tasks = []
    for tile, held in parts.items():
        window = Box.around(box for *_, box in held)
        tasks.append(tiles.Task(tile, window, partial(_tallies, zones.grid, asked, held, window)))

    columns = Tally().statistics(asked).shape[1]
    found = np.full((2, len(zones.boxes) + 1, columns), np.nan)
    waiting = Counter(zone for held in parts.values() for zone, *_ in held)
    unfinished, overall = defaultdict[int, Tally](Tally), Tally()
    for tallies in tiles.run(tasks, [data, *zones.rasters], count):
        for zone, tally in tallies:
            unfinished[zone].add(tally)
            waiting[zone] -= 1
            if not waiting[zone]:
                overall.add(tally := unfinished.pop(zone))
                found[:, zone] = _with_errors(tally, asked)
    found[:, -1] = _with_errors(overall, asked)
    return Drawn(*found)


def _tallies(
    grid: Grid,
    asked: Asked,
    parts: Sequence[tuple[int, Outline, Box]],
    window: Box,
    arrays: tiles.Arrays,
) -> list[tuple[int, Tally]]:
    areas = grid.pixel_areas(*np.ogrid[window.top : window.bottom, window.left : window.right])
    found = []
    for zone, outline, box in parts:
        weights = cover(outline, box, arrays, window) * areas[box.within(window)]
        found.append((zone, Tally.of(arrays[0][:, *box.within(window)], weights, asked)))
    return found


def _with_errors(tally: Tally, asked: Asked) -> tuple[Floats, Floats]:
    """Each statistic's mean over the draws, and an error of which 1.96 make a 95% interval."""
    each = tally.statistics(asked)
    if (draws := len(each)) < FEWEST:
        return each.mean(axis=0), np.full(each.shape[1], np.nan)
    errors = each.std(axis=0, ddof=1)
    # Draws that all agree on an area do not prove it: the next one might differ by a pixel.
    errors[OVER] = max(errors[OVER], tally.area / tally.pixels / math.sqrt(draws))
    # A zone's mean is that of the prediction. The others carry the error of a mean of draws too.
    errors[np.arange(len(errors)) != MEAN] *= math.sqrt(1 + 1 / draws)
    return each.mean(axis=0), errors * special.stdtrit(draws - 1, 0.975) / special.ndtri(0.975)
