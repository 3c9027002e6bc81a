"""Zone means of the maps in a method's result, whose attributes say what each map is.

The errors of estimates correlate as their windows overlap. Those of `fill` are those of voids.
Where there are draws, `draws` gives the errors, and a map of `krige` has no others.
"""

from __future__ import annotations

import math
import os
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.export.reading import open_written
from localcov.metadata import keys
from localcov.metadata.description import Description, Kind, Meaning, error_of
from localcov.methods.zones.draws import FEWEST, count_draws
from localcov.methods.zones.natural import cells_of
from localcov.methods.zones.sums import Piece, Sum
from localcov.methods.zones.tally import Asked
from localcov.methods.zones.values import with_voids
from localcov.numerics.covariance import (
    Covariance,
    GaussianSum,
    PartialVariance,
    WindowCorrelation,
)
from localcov.presentation.words import options_of
from localcov.rasters.tiles import Arrays

#: Errors reach further than the windows overlap, as increments have a length and maps are
#: interpolated. This factor on the window was chosen on planted fields, by
#: tests/benchmarks/bench_zones.py.
_WIDER = 1.1
#: A piece of a fill with this share of known pixels has an error of its own. It is not fitted.
_ENOUGH_KNOWN = 0.2
_INDEPENDENT = GaussianSum(np.zeros(1), np.ones(1))


class Layer(NamedTuple):
    """One map of a variable."""

    name: str
    at: tuple[int, ...]
    axis: bool
    #: Which of the arrays hold its values and its error.
    values: int
    error: int | None


@dataclass(frozen=True)
class MapMeasure:
    """The `sums.Measure` for the maps of a result."""

    layers: tuple[Layer, ...]
    #: The variables that are read, in order.
    names: tuple[str, ...]
    #: How errors are correlated. None for the one map of `fill` or `krige`.
    overlap: WindowCorrelation | None
    asked: Asked
    kriged: bool
    draws: int

    @classmethod
    def of(cls, result: xr.Dataset, spatial: Sequence[Hashable], asked: Asked) -> MapMeasure:
        """For a result whose only other dimensions are those that its method added."""
        kriged = is_kriged(result)
        filled = "prediction" if kriged else Description.read(result.attrs).completes
        names, layers = list[str](), []
        for name in [filled] if filled in result else _averaged(result, spatial):
            first, error = len(names), None if kriged else error_of(name, result.data_vars)
            names += [name, error] if error else [name]
            axis = Meaning.read(result[name].attrs).kind is Kind.AXIS
            for index in np.ndindex(*result[name].shape[:-2]):
                layers.append(Layer(name, index, axis, first, first + 1 if error else None))
        if not layers or (filled and not kriged and layers[0].error is None):
            raise LocalcovError(
                "the result lacks its maps or their errors: give all of it, or pick one map as a "
                "plain raster with --var"
            )
        if not filled and (given := sorted(asked.options.keys() - {"compare"})):
            raise LocalcovError(f"--{given[0]} needs one map of this result: pick it with --var")
        overlap = None if filled else _overlap(result)
        return cls(tuple(layers), tuple(names), overlap, asked, kriged, count_draws(result))

    @property
    def correlations(self) -> Sequence[Covariance | None]:
        return [self.overlap] * len(self.layers)

    def __call__(self, piece: Piece, arrays: Arrays) -> list[Sum]:
        sums = []
        for layer in self.layers:
            values = arrays[layer.values][layer.at].astype(float)
            errors = None if layer.error is None else arrays[layer.error][layer.at]
            values = np.exp(2j * np.radians(values)) if layer.axis else values
            if self.overlap:
                found = _estimated(piece, values, errors, layer.axis, self.overlap)
            elif errors is None:
                found = Sum.of(values, piece.weights)
            else:
                found = _filled(piece, values, errors, self.draws >= FEWEST)
            if self.asked.compare:
                found.cells = cells_of(values, piece.weights, piece.box)
            sums.append(found)
        return sums


def is_kriged(given: xr.Dataset | xr.DataArray) -> bool:
    """Whether it is a result of `krige`, or one map of such a result."""
    if isinstance(given, xr.Dataset):
        return given.attrs.get(keys.ESTIMATOR) == "krige"
    path = str(given.encoding.get(keys.INPUT))
    if path.lower().endswith((".tif", ".tiff")) and os.path.isfile(path):  # Its bands do not say.
        return is_kriged(open_written(path, None) or xr.Dataset())
    return bool(
        re.search("kriging prediction|a new measurement", str(given.attrs.get("long_name")))
    )


def _averaged(result: xr.Dataset, spatial: Sequence[Hashable]) -> Iterator[str]:
    for name, variable in result.data_vars.items():
        kind = Meaning.read(variable.attrs).kind
        is_map = {*spatial} <= {*variable.dims} and variable.dtype.kind == "f"
        if is_map and kind not in (Kind.ERROR, Kind.FLAGS, Kind.CLASS):
            yield str(name)


def _overlap(result: xr.Dataset) -> WindowCorrelation:
    """From the options: a tapered window has a bandwidth, and a plain one a side."""
    options = options_of(result)
    bandwidth, window, stride = (options.get(key) for key in ("bandwidth", "window", "stride"))
    if isinstance(stride, int) and isinstance(bandwidth, int):
        return WindowCorrelation(2 * bandwidth * _WIDER / stride, tapered=True)
    if isinstance(stride, int) and isinstance(window, int):
        return WindowCorrelation(window / stride, tapered=False)
    raise LocalcovError(
        f"a result of {result.attrs.get(keys.ESTIMATOR)} does not say how its errors are "
        "correlated: pick one map as a plain raster with --var"
    )


def _estimated(
    piece: Piece,
    values: NDArray[Any],
    errors: NDArray[Any] | None,
    axis: bool,
    overlap: WindowCorrelation,
) -> Sum:
    """Sum a map of estimates. Axes come as unit vectors at twice their angle."""
    if axis and errors is not None:
        errors = np.sqrt(-np.expm1(-8 * np.radians(errors) ** 2) / 2)
    found = Sum.of(values, piece.weights)
    if not found.represented:
        return found
    weights = piece.weights * ~np.isnan(values)
    if errors is None or not (stated := np.isfinite(errors) & (weights > 0)).any():
        sds: Any = _scatter(values, piece.cover > 0, overlap)
    else:
        sds = np.where(stated, errors, errors[stated].max())
    found.error_unknown = bool(np.isnan(sds).any())
    found.noise = None if found.error_unknown else weights * sds
    return found


def _scatter(values: NDArray[Any], inside: NDArray[np.bool_], overlap: WindowCorrelation) -> float:
    """For a map without errors: the sd that would explain its changes over half a window."""
    longest = max(round(overlap.span / 2), 1)
    for known in (np.where(inside, values, np.nan), values):
        lag = min(longest, max(min(known.shape) // 2, 1))
        steps = known[lag:] - known[:-lag], known[:, lag:] - known[:, :-lag]
        squares = np.concatenate([np.abs(step[~np.isnan(step)]) ** 2 for step in steps])
        if len(squares) if known is values else len(squares) >= 8 * lag**2 and squares.any():
            kept = overlap.profiles(np.array([float(lag)]), 1.0).item()
            return math.sqrt(squares.mean() / 2 / (1 - kept))
    return math.nan


def _filled(piece: Piece, values: NDArray[Any], sds: NDArray[Any], drawn: bool) -> Sum:
    """Sum a result of `fill`, whose filled pixels are those with ``sds`` above 0.

    Unless it is ``drawn``, its variance is that of kriging those pixels from inside the zone, plus
    the squared difference between the two sums. It is at most that of errors of the same sign.
    As the known share of the piece falls to 0, it becomes that, and is shared with other pieces.
    """
    found, filled = Sum.of(values, piece.weights), sds > 0
    if not (most := float(piece.weights[filled] @ sds[filled])):
        return found
    weights = piece.weights * ~np.isnan(values)
    found.observed = float(weights[~filled].sum())
    if drawn:
        return found
    hidden = max(1 - found.observed / found.represented / _ENOUGH_KNOWN, 0)
    found.shared = most * math.sqrt(hidden)
    if hidden < 1:
        own = with_voids(piece._replace(weights=weights), np.where(filled, np.nan, values))
        variance = own.voids.variance + abs(own.total - found.total) ** 2 if own.voids else most**2
        found.voids = PartialVariance((1 - hidden) * min(variance, most**2), _INDEPENDENT)
    return found
