"""The tapered periodogram of each window of a raster, and cross-spectra between bands."""

import math
import warnings
from collections.abc import Hashable
from functools import partial
from itertools import combinations_with_replacement
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN
from localcov.io.second import matched, open_second, second_raster
from localcov.metadata import NO_DATA, Flag, Kind, input_name
from localcov.methods.spectral.gridded import windows
from localcov.methods.spectral.gridded.gaps import bridged_transforms, can_be_bridged
from localcov.methods.spectral.gridded.windows import FLAT, LARGEST_WINDOW, Averager, Windows
from localcov.numerics import Array, Floats, Integers
from localcov.rasters.estimator import Block, Output
from localcov.rasters.overlap import apply
from localcov.rasters.source import as_raster, data_units
from localcov.rasters.tiles import Arrays

GAPS = Flag(4, "gaps", "too many gaps in the window")
BRIDGED = Flag(8, "gaps_bridged", "the window has gaps, which the spectrum allows for")
OVERFLOW = Flag(16, "overflow", "the power is too large or too small to hold (rescale the values)")

_MOST_BANDS = 32
#: Values in all outputs of a chunk. Spectra can be far larger than their raster.
_CHUNK_VALUES = 2**23

_Maps = dict[str, Array]


def periodogram_raster(options: SimpleNamespace) -> xr.Dataset:
    """The raster half of `localcov.periodogram`, whose arguments are the ``options``."""
    given, log = options.source, options.log
    average = checks.choice("average", options.average, ("radius", "direction", "polar", "none"))
    taper = checks.choice("taper", options.taper or "hann", ("hann", "none"))
    directions = 8 if options.directions is None else options.directions
    directions = checks.whole("directions", directions, 2, 180)
    used = {"average": average, "directions": directions, "taper": taper, "log": log}
    alone = options.overall or options.against is not None
    if alone and (options.bands or isinstance(given, list | tuple)):
        raise LocalcovError("--overall and --against cross no bands: give one raster or stack")
    if options.overall and average != "radius":
        raise LocalcovError("--overall averages over rings: leave out --average")
    bands = not alone if options.bands is None else options.bands
    sources, labels = _bands(as_raster(given) if alone else given, bands)
    if len(sources) > _MOST_BANDS:
        remedy = f"select up to {_MOST_BANDS}, or pass bands=False for the spectrum of each"
        raise LocalcovError(f"{len(sources)} bands are too many to cross: {remedy}")
    grid, notes = Grid.of(sources[0]), list[str]()
    if options.against is not None:
        second, notes = _on_same_grid(options.against, sources[0])
        sources, labels = [*sources, second], [1, 2]
        used["against"] = input_name(second)
    window, stride, rounded = windows.placement(grid, options, LARGEST_WINDOW)
    notes += rounded
    units = {"1" if log else data_units(source) for source in sources[: 1 if alone else None]}
    unit = units.pop() if len(units) == 1 else UNKNOWN
    averager = Averager(grid, (window, window), average, directions)
    taken = {*averager.coords(), "wavelength"}
    sources = [s.rename({dim: f"input_{dim}" for dim in taken & {*s.dims}}) for s in sources]
    if options.overall:
        from localcov.methods.spectral.gridded.overall import overall_spectrum
        from localcov.methods.spectral.gridded.sums import Cover

        size, step = window if options.window else None, stride if options.stride else None
        used |= {"overall": True, "window": size, "stride": step}
        return overall_spectrum(sources, Cover(grid, size, step, taper, log), used, unit, notes)
    if labels and "band" in sources[0].dims:
        raise LocalcovError("--against needs one band of the raster: select it with --band")
    outputs = _outputs(averager, labels, averager.density_unit(unit))
    used |= {"window": window, "stride": stride, "bands": [str(label) for label in labels]}
    spectra = partial(_spectra, averager, outputs, taper, log)
    estimator = windows.windowed("periodogram", spectra, outputs, used, notes)
    per_cell = sum(math.prod(output.extra_shape) for output in outputs)
    largest = max(math.isqrt(_CHUNK_VALUES // per_cell), 1) * stride
    chunk = largest if options.chunk is None and largest < 2048 else options.chunk
    return averager.with_wavelength(apply(estimator, *sources, chunk=chunk))


def _on_same_grid(against: Any, source: xr.DataArray) -> tuple[xr.DataArray, list[str]]:
    """The second raster with the first's pixels and layers, and a note if it had others."""
    what, grid = "the raster of --against", Grid.of(source)
    second = matched(second_raster(against, source, what, same_unit=True), source, what)
    with warnings.catch_warnings(action="ignore"):  # They were given just now.
        own = Grid.of(open_second(against))
    if own.transform in (None, grid.transform) or grid.transform is None:
        return second, []
    metres = own.ground_metres
    side = f"{own.pixel_sides()[0] * (metres or 1):.3g}" + " m" * bool(metres)
    return second, [
        f"The second raster, with pixels of {side}, was resampled onto the first. That weakens "
        "waves under four pixels of the coarser grid, and can make them disagree."
    ]


def _bands(raster: Any, dim: Hashable | bool) -> tuple[list[xr.DataArray], list[Any]]:
    """The rasters to cross and their labels; one raster has none."""
    if isinstance(raster, xr.Dataset) and sum(v.ndim >= 2 for v in raster.data_vars.values()) > 1:
        labels: list[Any] = [str(name) for name, v in raster.data_vars.items() if v.ndim >= 2]
        sources = [as_raster(v) for v in raster.data_vars.values() if v.ndim >= 2]
    elif isinstance(raster, list | tuple) and raster and all(np.ndim(r) >= 2 for r in raster):
        sources, labels = [as_raster(r) for r in raster], list(range(1, len(raster) + 1))
    else:
        return _split(as_raster(raster), dim)
    grid = Grid.of(sources[0])
    if any(dict(s.sizes) != dict(sources[0].sizes) or Grid.of(s) != grid for s in sources):
        raise LocalcovError("rasters to be crossed must share one grid: resample them to it first")
    # A list of single bands carries each one's number along.
    sources = [s if "band" in s.dims else s.drop_vars("band", errors="ignore") for s in sources]
    if "band" in sources[0].dims:
        raise LocalcovError("rasters to be crossed must have one band each: select it first")
    return sources, labels if len(sources) > 1 else []


def _split(source: xr.DataArray, dim: Hashable | bool) -> tuple[list[xr.DataArray], list[Any]]:
    layers = [name for name in source.dims if name not in Grid.of(source).dims]
    if isinstance(dim, bool):
        if not dim or "band" not in layers or source.sizes["band"] == 1:
            return [source], []
        dim = "band"
    if dim not in layers or source.sizes[dim] < 2:
        several = ", ".join(str(name) for name in layers if source.sizes[name] > 1) or "none"
        wanted = f"a dimension with two or more layers ({several} here)"
        raise LocalcovError(f"bands must name {wanted}, not {dim!r}")
    if dim != "band" and "band" in layers:
        raise LocalcovError(f"select one band before crossing the layers of {dim!r}")
    labels = source[dim].values if dim in source.coords else np.arange(source.sizes[dim]) + 1
    stale = [name for name, c in source.coords.items() if dim in c.dims or name == "band"]
    source = source.drop_vars(stale)
    return [source.isel({dim: i}) for i in range(len(labels))], list(labels)


def _outputs(averager: Averager, labels: list[Any], units: str) -> tuple[Output, ...]:
    axis = partial(xr.Variable, data=np.array(labels), attrs={"long_name": "band"})
    band, other = ({name: axis(name)} if labels else {} for name in ("band", "other_band"))
    own, pairs = band | averager.coords(), band | other | averager.coords()
    crossed = (
        Output.of("cospectrum", "real part of the cross-spectrum", units, extra_dims=pairs),
        Output.of("quadrature", "imaginary part of the cross-spectrum", units, extra_dims=pairs),
        Output.of("coherence", "magnitude-squared coherence", extra_dims=pairs),
    )
    power = Output.of("power", "spectral density", units, kind=Kind.AMPLITUDE, extra_dims=own)
    return power, *(crossed if labels else ()), Output.flags(FLAT, GAPS, BRIDGED, OVERFLOW)


def _spectra(
    averager: Averager, outputs: tuple[Output, ...], taper: str, log: bool, block: Block
) -> _Maps:
    size, count = averager.shape[0], math.prod(block.shape)
    maps = {out.name: np.empty((*out.extra_shape, count), out.dtype) for out in outputs}
    weights = windows.taper_weights(taper, size)
    for cells, axes, stacks in windows.batches(block, size, log):
        with np.errstate(all="ignore"):  # A flat window has no coherence, and overflow is flagged.
            transforms, flags = _transforms(stacks, weights, axes)
            powers = [averager.density(t.real**2 + t.imag**2, axes) for t in transforms]
            part = {name: values[..., cells] for name, values in maps.items() if name != "flags"}
            part["power"][:] = powers if len(stacks) > 1 else powers[0]
            if len(stacks) > 1:
                _cross(averager, transforms, [averager.smoothed(p) for p in powers], axes, part)
        limits = np.finfo(part["power"].dtype)
        for power in powers:
            largest = np.fmax.reduce(power.reshape(-1, len(flags)))
            flags[(largest > limits.max) | (largest > 0) & (largest < limits.tiny)] |= OVERFLOW.mask
        for values in part.values():
            values[..., flags & OVERFLOW.mask > 0] = np.nan
        maps["flags"][cells] = flags
    return maps


def _transforms(stacks: list[Windows], taper: Floats, axes: Floats) -> tuple[list[Array], Integers]:
    """Each band's tapered transforms, and the windows' flags."""
    valid = np.min([stack.valid for stack in stacks], axis=0)
    scales = np.array([stack.scale for stack in stacks])
    flags = np.select([valid == 0, valid < taper.size], [NO_DATA.mask, GAPS.mask])
    gappy = np.flatnonzero(flags == GAPS.mask)
    # A gap in one band is made a gap in all, so that it costs them no coherence.
    gaps = np.any([np.isnan(stack.values[gappy]) for stack in stacks], axis=0)
    modest = can_be_bridged(gaps, taper)
    gappy, gaps = gappy[modest], gaps[modest]
    flags[gappy] = BRIDGED.mask
    transforms = [fft.fft2(stack.values * taper) for stack in stacks]
    for stack, transform in zip(stacks, transforms, strict=True):
        transform[gappy] = 0
        varying = (stack.scale[gappy] > 0) & (stack.scale[gappy] < np.inf)
        if varying.any():
            index = gappy[varying]
            holed = np.where(gaps[varying], np.nan, stack.values[index])
            transform[index] = bridged_transforms(holed, taper, axes)
            flags[index[np.isnan(transform[index, 0, 0])]] = GAPS.mask
    given = flags & (NO_DATA.mask | GAPS.mask) == 0
    flags[given & (scales == 0).any(axis=0)] |= FLAT.mask
    flags[given & np.isinf(scales).any(axis=0)] |= OVERFLOW.mask
    for transform, scale in zip(transforms, scales, strict=True):
        transform *= np.where(given, scale, np.nan)[:, None, None]
    return transforms, flags


def _cross(averager: Averager, waves: Arrays, powers: Arrays, axes: Floats, maps: _Maps) -> None:
    for a, b in combinations_with_replacement(range(len(waves)), 2):
        cross = averager.density(waves[a] * waves[b].conj(), axes)
        coherence = np.minimum(abs(averager.smoothed(cross)) ** 2 / (powers[a] * powers[b]), 1)
        maps["cospectrum"][a, b] = maps["cospectrum"][b, a] = cross.real
        maps["quadrature"][a, b], maps["quadrature"][b, a] = cross.imag, -cross.imag
        maps["coherence"][a, b] = maps["coherence"][b, a] = coherence
