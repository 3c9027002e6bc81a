"""The sums over one piece of a zone: of a plain raster, or of the maps in a method's result."""

import math
import os
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import ndimage

from localcov.errors import LocalcovError
from localcov.io.export.reading import open_written
from localcov.metadata import Description, Kind, Meaning, error_of, keys
from localcov.methods.align import WHITE_NOISE, Alignment, ErrorModel, slopes_of
from localcov.methods.zones.outlines import Piece
from localcov.methods.zones.sums import MIN_DRAWS, Options, Sum, Tally
from localcov.methods.zones.variation import cells_of, krige_voids
from localcov.numerics import Array, Booleans, Floats
from localcov.numerics.blunders import find_blunders
from localcov.numerics.covariance import Covariance, PartialVariance, WindowCorrelation
from localcov.presentation.words import options_of
from localcov.rasters.tiles import HALO, Arrays

#: Errors reach further than the windows overlap, as increments have a length and maps are
#: interpolated. This factor on the window was chosen on planted fields, by
#: tests/benchmarks/bench_zones.py.
_WIDER = 1.1
#: A piece of a fill with this share of known pixels has an error of its own. It is not fitted.
_ENOUGH_KNOWN = 0.2
KRIGED = (
    "A kriged map alone does not tell the error of a mean or an area, so that is left empty: give "
    "the whole result of krige --draws 100, or use krige --at POLYGONS."
)
_FEW_DRAWS = f"It takes at least {MIN_DRAWS} draws to tell an error, and the result has {{}}."
_SMOOTHER = "Without draws, the prediction stands for the values. It is smoother than the ground."
_WINDOWS = "The errors are those of the maps, with the overlap of windows; any bias is not in them."


@dataclass(frozen=True)
class ValueMeasure:
    """Sums plain values. Errors of voids and of measurement are independent.

    That holds closely, because the weights of a kriging error add up to 0 round each void. The
    first sum is over the whole piece, and any others are over its bands of height.
    """

    options: Options
    keep_blunders: bool = True
    #: Whether the second array is taken off the first.
    minus: bool = False
    #: The error of the outlines as a length on the ground, or 0.
    outline_error: float = 0.0
    #: Whether the raster is a map of `krige`, whose error it does not show.
    kriged: bool = False
    #: The bands of height. Band n starts at n times `Options.height_step`.
    bands: range = range(0)
    model: ErrorModel | None = None
    alignment: Alignment | None = None
    #: If given, 1 is summed for each value above this, in place of the values.
    over: float | None = None

    @property
    def maps(self) -> int:
        return 1 + len(self.bands)

    @property
    def correlation(self) -> Covariance:
        """That of `Sum.noise`."""
        return self.model.correlation if self.model else WHITE_NOISE

    def __call__(self, piece: Piece, arrays: Arrays) -> Iterator[Sum]:
        given = arrays[0].astype(float) - (arrays[1] if self.minus else 0)
        blunders = np.zeros(given.shape, bool)
        if not self.keep_blunders:
            blunders = find_blunders(given, piece.cover > 0)
        values = np.where(blunders, np.nan, given)
        sds: Floats | float = self.model.sd if self.model else 0
        if self.model and self.minus:
            new, old = (np.array(np.gradient(one, *piece.pixel), np.float32) for one in arrays[:2])
            gradient = np.where(np.isnan(old), new, old)
            sds = self.model.sd_at(slopes_of(*gradient))
        rim = _rim(piece, values, self.outline_error) if self.outline_error else None
        for weights in self._weights(piece, arrays, blunders):
            if not weights.any():
                yield Sum()
                continue
            part = piece._replace(weights=weights)
            if self.over is not None:
                yield _over(part, values - self.over, sds)
                continue
            found = _with_voids(part, values)
            if self.options.quantiles:
                found.tally = Tally.of(values[None], weights, self.options)
            if self.options.compare:
                found.cells = cells_of(part, values)
            found.blunders = int(np.count_nonzero(weights[blunders]))
            if found.blunders and (kept := _with_voids(part, given)).represented:
                found.left_out = (kept.total - found.total).real
            if self.model and found.represented:
                found.noise = noise = weights * sds
                if fit := self.alignment:
                    found.terms["fit"] = fit.terms(piece.box, weights, noise, gradient, piece.pixel)
            if rim is not None:
                found.terms["rim"] = np.tensordot(rim, weights)
            yield found

    def _weights(self, piece: Piece, arrays: Arrays, blunders: Booleans) -> Iterator[Floats]:
        """Those of the piece, and of each band. A pixel with no height has that of the nearest."""
        yield piece.weights
        if step := self.options.height_step:
            heights = np.where(np.isnan(arrays[1]), arrays[0], arrays[1])
            if (missing := blunders | np.isnan(heights)).any():
                nearest = ndimage.distance_transform_edt(missing, None, False, True)
                heights = heights[tuple(nearest)]
            bands = (heights // step).clip(self.bands[0], self.bands[-1])
            yield from (piece.weights * (bands == band) for band in self.bands)


def _over(piece: Piece, excess: Floats, sds: Floats | float) -> Sum:
    """The area where ``excess`` is above 0, with that in the voids by indicator kriging."""
    found = _with_voids(piece, np.heaviside(excess, 0))
    # Known pixels that are all on one side of the limit do not prove that the voids are.
    unseen = (found.represented - found.observed) / (np.count_nonzero(piece.weights) + 2)
    # Noise biases such an area, so its error of measurement does not average out. It is half of
    # what the area changes by if all values move from one sd down to one sd up.
    found.shared = unseen + piece.weights[np.abs(excess) < sds].sum() / 2
    return found


def _rim(piece: Piece, values: Floats, width: float) -> Floats:
    """Three maps for the error of an outline, which are to be summed with the piece's weights.

    They give the outline's length, and the known area and the total within ``width`` of it.
    """
    length = 2 * np.hypot(*np.gradient(piece.cover, *piece.pixel))
    depths = ndimage.distance_transform_edt(np.pad(piece.cover >= 0.5, 1), piece.pixel)[1:-1, 1:-1]
    near = depths <= min(max(width, *piece.pixel), HALO * min(piece.pixel)) * 1.001
    near &= ~np.isnan(values)
    return np.array([length, near, np.where(near, values, 0)])


def _with_voids(piece: Piece, values: Floats) -> Sum:
    """The sum of ``values`` with their voids kriged. It is empty if the zone has none here."""
    missing = np.isnan(values)
    if not (piece.cover[~missing] > 0).any():
        return Sum()
    found = Sum.of(values, piece.weights)
    if unseen := float(piece.weights[missing].sum()):
        total, found.voids = krige_voids(piece, values)
        found.error_unknown = found.voids is None
        if found.error_unknown and piece.cell:  # It gets the mean of the other pieces.
            return Sum()
        found.total += total
        found.represented += unseen
    return found


class MapMeasure:
    """Sums the maps of a result, whose only other dimensions are those that its method added.

    The errors of estimates correlate as their windows overlap. Those of `fill` are those of voids.
    Where there are draws, `over_draws` gives the errors, and a map of `krige` has no others.
    """

    alignment = None

    def __init__(self, result: xr.Dataset, spatial: Sequence[Hashable], options: Options) -> None:
        self.options, self.kriged = options, is_kriged(result)
        self.draws = result["draws"].sizes.get("draw", 1) if "draws" in result else 0
        self.drawn = self.draws >= MIN_DRAWS
        # With too few draws, `krige` may have given each cell's chance of passing the same limit.
        same = options.exceed is not None and options_of(result).get("exceed") == options.exceed
        self.by_chances = same and self.kriged and "exceedance" in result and not self.drawn
        filled = "prediction" if self.kriged else Description.read(result.attrs).completes
        averaged = [str(name) for name, one in result.items() if _is_averaged(one, spatial)]
        names = [filled] if filled in result else averaged
        #: For each variable that is summed, the name of its error.
        self.errors = {n: None if self.kriged else error_of(n, result.data_vars) for n in names}
        self.axes = [name for name in names if Meaning.read(result[name].attrs).kind is Kind.AXIS]
        #: Those that the summary tells of. The unit of ``scale`` changes from cell to cell.
        self.told = [name for name in names if name != "scale"]
        #: The variables that are read, in order.
        self.names = [*names, *filter(None, self.errors.values())]
        self.maps = sum(math.prod(result[name].shape[:-2]) for name in names)
        if not self.maps or (filled and not self.kriged and not self.errors[names[0]]):
            remedy = "give all of it, or pick one map as a plain raster with --var"
            raise LocalcovError(f"the result lacks its maps or their errors: {remedy}")
        if not filled and (given := sorted(options.given.keys() & {"exceed", "quantiles"})):
            raise LocalcovError(f"--{given[0]} needs one map of this result: pick it with --var")
        #: None for the one map of `fill` or `krige`.
        self.overlap = None if filled else _overlap(result)
        self.correlation: Covariance = self.overlap or WHITE_NOISE

    def __call__(self, piece: Piece, arrays: Arrays) -> Iterator[Sum]:
        maps = dict(zip(self.names, arrays, strict=False))
        for name, error in self.errors.items():
            for at in np.ndindex(*maps[name].shape[:-2]):
                values, errors = maps[name][at].astype(float), maps[error][at] if error else None
                if name in self.axes:  # They are summed as unit vectors at twice their angle.
                    values = np.exp(2j * np.radians(values))
                if self.overlap:
                    found = _estimated(piece, values, errors, self.overlap)
                elif errors is None:
                    found = Sum.of(values, piece.weights)
                else:
                    found = _filled(piece, values, errors, self.drawn)
                if self.options.compare:
                    found.cells = cells_of(piece, values)
                yield found

    def error_lines(self) -> Iterator[str]:
        """Where the errors of the means come from."""
        draws, exceed = self.draws, self.options.exceed is not None
        if self.overlap:
            yield _WINDOWS
            if bare := ", ".join(name for name in self.told if not self.errors[name]):
                yield f"For want of an error map, those of {bare} come from the maps' scatter."
            return
        if self.drawn:
            yield f"The errors are the spread of {draws:,} draws, widened by Student's t."
            return
        if draws:
            yield _FEW_DRAWS.format(draws)
        if self.kriged:
            yield KRIGED
        else:
            yield "The errors are those of the filled pixels alone, with what hidden ground shares."
            if exceed:
                yield "An area with filled pixels has no error: fill --draws 100 gives it one."
        if self.by_chances:
            yield "The area over the limit is the expected one, from the map of exceedance."
        if not draws and (self.options.quantiles or (exceed and not self.by_chances)):
            yield _SMOOTHER


#: What is sent to the workers. Called with a piece and its arrays, it gives a `Sum` for each map.
Measure = ValueMeasure | MapMeasure


def is_kriged(given: xr.Dataset | xr.DataArray) -> bool:
    """Whether it is a result of `krige`, or one map of such a result."""
    if isinstance(given, xr.Dataset):
        return given.attrs.get(keys.ESTIMATOR) == "krige"
    path = str(given.encoding.get(keys.INPUT))
    if path.lower().endswith((".tif", ".tiff")) and os.path.isfile(path):  # Its bands do not say.
        return is_kriged(open_written(path, None) or xr.Dataset())
    long_name = str(given.attrs.get("long_name"))
    return "kriging prediction" in long_name or "a new measurement" in long_name


def _is_averaged(variable: xr.DataArray, spatial: Sequence[Hashable]) -> bool:
    is_map = {*spatial} <= {*variable.dims} and variable.dtype.kind == "f"
    return is_map and Meaning.read(variable.attrs).kind not in (Kind.ERROR, Kind.FLAGS, Kind.CLASS)


def _overlap(result: xr.Dataset) -> WindowCorrelation:
    """From the options: a tapered window has a bandwidth, and a plain one a side."""
    options = options_of(result)
    bandwidth, window, stride = (options.get(key) for key in ("bandwidth", "window", "stride"))
    if isinstance(stride, int) and isinstance(bandwidth, int):
        return WindowCorrelation(2 * bandwidth * _WIDER / stride, tapered=True)
    if isinstance(stride, int) and isinstance(window, int):
        return WindowCorrelation(window / stride, tapered=False)
    method = result.attrs.get(keys.ESTIMATOR)
    cause = f"a result of {method} does not say how its errors are correlated"
    raise LocalcovError(f"{cause}: pick one map as a plain raster with --var")


def _estimated(piece: Piece, values: Array, sds: Array | None, overlap: WindowCorrelation) -> Sum:
    """Sum a map of estimates. Complex values are axes, whose ``sds`` are in degrees."""
    if np.iscomplexobj(values) and sds is not None:
        sds = np.sqrt(-np.expm1(-8 * np.radians(sds) ** 2) / 2)
    found = Sum.of(values, piece.weights)
    if not found.represented:
        return found
    weights = piece.weights * ~np.isnan(values)
    if sds is not None and (stated := np.isfinite(sds) & (weights > 0)).any():
        found.noise = weights * np.where(stated, sds, sds[stated].max())
    elif math.isnan(sd := _scatter(values, piece.cover > 0, overlap)):
        found.error_unknown = True
    else:
        found.noise = weights * sd
    return found


def _scatter(values: Array, inside: Booleans, overlap: WindowCorrelation) -> float:
    """For a map without errors: the sd that would explain its changes over half a window."""
    longest = max(round(overlap.span / 2), 1)
    for known in (np.where(inside, values, np.nan), values):
        lag = min(longest, max(min(known.shape) // 2, 1))
        steps = known[lag:] - known[:-lag], known[:, lag:] - known[:, :-lag]
        squares = np.concatenate([np.abs(step[~np.isnan(step)]) ** 2 for step in steps])
        plenty = len(squares) >= 8 * lag**2 and squares.any()
        if plenty or (known is values and len(squares)):  # The whole piece is the last resort.
            kept = overlap.profiles(np.array([float(lag)]), 1.0).item()
            return math.sqrt(squares.mean() / 2 / (1 - kept))
    return math.nan


def _filled(piece: Piece, values: Array, sds: Array, drawn: bool) -> Sum:
    """Sum a result of `fill`, whose filled pixels are those with ``sds`` above 0."""
    found, filled = Sum.of(values, piece.weights), sds > 0
    if not (most := float(piece.weights[filled] @ sds[filled])):
        return found
    weights = piece.weights * ~np.isnan(values)
    found.observed = float(weights[~filled].sum())
    if drawn:
        return found
    # The variance is that of kriging the filled pixels from inside the zone, plus the squared
    # difference between the two sums. It is at most that of errors of the same sign. As the known
    # share of the piece falls to 0, it becomes that, and is shared with other pieces.
    hidden = max(1 - found.observed / found.represented / _ENOUGH_KNOWN, 0)
    found.shared = most * math.sqrt(hidden)
    if hidden < 1:
        own = _with_voids(piece._replace(weights=weights), np.where(filled, np.nan, values))
        variance = own.voids.variance + abs(own.total - found.total) ** 2 if own.voids else most**2
        found.voids = PartialVariance((1 - hidden) * min(variance, most**2), WHITE_NOISE)
    return found
