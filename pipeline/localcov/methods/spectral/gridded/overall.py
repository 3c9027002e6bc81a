"""`periodogram` with ``overall``: a layer's spectrum, its agreement with another, and a summary."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage, optimize, special

from localcov.errors import LocalcovError
from localcov.io.report import share_text
from localcov.metadata import Flag, flag_attrs, input_name, keys, provenance
from localcov.methods.spectral.description import described
from localcov.methods.spectral.gridded.peaks import MOST_PEAKS, Peak, find_peaks
from localcov.methods.spectral.gridded.sums import Cover, Sums, summed
from localcov.methods.spectral.gridded.windows import Averager
from localcov.numerics import Complexes, Floats
from localcov.presentation.words import layer_of, number, unit_of

_EMPTY = Flag(1, "no_data", "no spectrum, as the layer is flat or has too few data")
_LAYERS_TOLD = 6
#: Each variable's long name, and its unit or which of the raster's units it has.
_VARIABLES = {
    "power": ("spectral density", "density"),
    "power_se": ("standard error of power", "density"),
    "lower": ("lower end of the 95% band of power", "density"),
    "upper": ("upper end of the 95% band of power", "density"),
    "power_law": ("fitted power law", "density"),
    "slope": ("exponent by which the power law falls", "1"),
    "peak_wavelength": ("wavelength of a peak", "length"),
    "peak_direction": ("direction across a peak's crests, clockwise from north", "degree"),
    "peak_amplitude": ("amplitude of a sine wave with a peak's variance", "value"),
    "peak_ratio": ("power at a peak over that of its flanks", "1"),
    "other_power": ("spectral density of the second raster", "density"),
    "coherence": ("magnitude-squared coherence", "1"),
    "agreement_wavelength": ("wavelength at which the coherence falls through 0.5", "length"),
    "shift_east": ("move to the east that takes the raster onto the second", "length"),
    "shift_north": ("move to the north that takes the raster onto the second", "length"),
}
#: One layer's `_VARIABLES`: each is a number, or has a value for each ring.
_Layer = dict[str, Any]


def overall_spectrum(
    rasters: list[xr.DataArray], cover: Cover, used: Mapping[str, Any], unit: str, notes: list[str]
) -> xr.Dataset:
    """The spectra of the first of ``rasters``, whose values are in ``unit``, against any second."""
    source, grid = rasters[0], cover.grid
    rings = Averager(grid, cover.shape, "radius")
    if grid.ground_metres:
        rings.ring, rings.unit = rings.ring / grid.ground_metres, "m"
    units = {"density": rings.density_unit(unit), "length": rings.unit, "value": unit}
    layers = {dim: size for dim, size in source.sizes.items() if dim not in grid.dims}
    shape, found = tuple(layers.values()), {}
    for index in np.ndindex(shape):
        at = dict(zip(layers, index, strict=True))
        sums = summed([raster.isel(at, missing_dims="ignore") for raster in rasters], cover)
        if not sums.windows:
            continue
        found[index] = _of_layer(sums, cover, rings)
        if len(found) <= _LAYERS_TOLD:
            heading = f"{layer_of(source, at)}: " if np.prod(shape) > 1 else ""
            notes += [heading + line for line in _summary(found[index], sums, cover, units)]
    if not found:
        where = "where both rasters have data" if rasters[1:] else "of data"
        raise LocalcovError(f"a spectrum needs 16 x 16 pixels {where}, not flat: check the input")
    if len(found) > _LAYERS_TOLD:
        notes.append(f"The result holds the spectra of {len(found):,} layers in all.")

    labels = {n: c.variable for n, c in source.coords.items() if c.dims and {*c.dims} <= {*layers}}
    result = xr.Dataset(coords=labels | rings.coords()).compute()
    for name, example in next(iter(found.values())).items():
        values = np.full((*shape, *np.shape(example)), np.nan)
        for index, layer in found.items():
            values[index] = layer[name]
        long_name, kind = _VARIABLES[name]
        attrs = {"long_name": long_name, "units": units.get(kind, kind)}
        result[name] = (*layers, "frequency")[: values.ndim], values, attrs
    result["flags"] = result["slope"].isnull().astype(np.uint8)
    result["flags"].attrs = flag_attrs([_EMPTY])
    names = [input_name(raster) for raster in rasters]
    result.attrs = provenance("periodogram", used, names[0]) | {keys.NOTE: "\n".join(notes)}
    result.encoding[keys.SOURCES] = names
    return described(rings.with_wavelength(result))


def _of_layer(sums: Sums, cover: Cover, rings: Averager) -> _Layer:
    def mean(spectrum: Any) -> Any:
        return rings.density(spectrum[None] / sums.weight, cover.axes)[:, 0]

    frequency, power = rings.coords()["frequency"].values, mean(sums.power)
    # How many independent values of equal power would give each ring's mean its error.
    each = power**2 / mean(sums.variance) / mean(np.ones(cover.shape))
    in_ring = rings.members(cover.axes).sum(axis=1)
    count = (each.clip(max=sums.windows) * in_ring * cover.fresh).clip(1)
    layer = {
        "power": power,
        "power_se": power / np.sqrt(count),
        "lower": power * count / special.gammaincinv(count, 0.975),
        "upper": power * count / special.gammaincinv(count, 0.025),
        **_power_law(frequency, power),
    }
    # Each peak goes into the nearest free ring, so that a table has it in that row.
    peaks = np.full((len(Peak._fields), len(frequency)), np.nan)
    for peak in find_peaks(sums, cover):
        distance = abs(frequency - 2 * np.pi / peak.wavelength)
        peaks[:, np.where(np.isnan(peaks[0]), distance, np.inf).argmin()] = peak
    layer |= {f"peak_{name}": row for name, row in zip(Peak._fields, peaks, strict=True)}
    if not np.ndim(sums.cross):
        return layer
    cross, shift = _without_shift(sums.cross)
    other, wavelength = mean(sums.other), 2 * np.pi / frequency
    # Unrelated rasters show a coherence of 1 / count, which is taken off.
    excess = count * abs(mean(cross)) ** 2 / (power * other) - 1
    coherence = (excess / np.where(count > 1.5, count - 1, np.nan)).clip(0, 1)
    parting = _agreement_limit(wavelength, coherence, count)
    east, north = cover.axes @ shift[::-1] if np.isfinite(parting) else (np.nan, np.nan)
    layer |= {"other_power": other, "coherence": coherence, "agreement_wavelength": parting}
    return layer | {"shift_east": east, "shift_north": north}


def _power_law(frequency: Floats, power: Floats) -> _Layer:
    """A line through the logarithms, in which each octave counts equally."""
    # Leave out the first rings, which lack the plane, and the last octave, which is aliased.
    fitted = slice(min(3, len(power) // 8), len(power) // 2)
    known = power[fitted] > 0
    x, y = frequency[fitted][known], power[fitted][known]
    slope, level = np.polyfit(np.log(x), np.log(y), 1, w=x**-0.5)
    return {"power_law": np.exp(level) * frequency**slope, "slope": -slope}


def _without_shift(cross: Complexes) -> tuple[Complexes, Floats]:
    """A cross-spectrum unshifted, and the rows and columns from the first raster to the second."""
    phase = np.exp(1j * np.angle(cross))
    # Each frequency's phase counts by its precision, which the phases round it show.
    steady = abs(ndimage.uniform_filter(phase, 7, mode="wrap")) ** 2
    phase *= steady / (1.05 - steady)
    shape = np.array(cross.shape)

    def turns(shift: Floats) -> list[Complexes]:
        return [np.exp(-2j * np.pi * fft.fftfreq(n) * s) for n, s in zip(shape, shift, strict=True)]

    def misfit(shift: Floats) -> float:
        down, across = turns(shift)
        return float(-abs(down @ phase @ across))

    best = np.unravel_index(abs(fft.fft2(phase)).argmax(), cross.shape)
    start = (best + shape // 2) % shape - shape // 2
    options = {"initial_simplex": start + 0.3 * np.eye(3, 2), "xatol": 1e-3, "fatol": np.inf}
    shift = optimize.minimize(misfit, start, method="Nelder-Mead", options=options).x
    return cross * np.outer(*turns(shift)), shift


def _agreement_limit(wavelength: Floats, coherence: Floats, count: Floats) -> float:
    """The wavelength at which the coherence falls through 1/2 on the way to short waves.

    It is 0 if the coherence stays above, and NaN if it is below from the first few rings on.
    """
    known = np.isfinite(coherence)
    wavelength, count = wavelength[known], count[known]
    falling = optimize.isotonic_regression(coherence[known], weights=count, increasing=False).x
    above = np.count_nonzero(falling >= 0.5)
    if count[:above].sum() < 12:  # Fewer frequencies may agree by chance.
        return np.nan
    if above == len(falling):
        return 0.0
    pair = [above, above - 1]
    return float(np.interp(0.5, falling[pair], wavelength[pair]))


def _summary(layer: _Layer, sums: Sums, cover: Cover, units: Mapping[str, str]) -> Iterator[str]:
    """The lines about one layer's variables, whose ``units`` are a length and a value."""

    def told(value: float, kind: str = "length") -> str:
        return f"{number(value, 3)} {unit_of({'units': units[kind]})}".strip()

    (rows, columns), slope = cover.shape, layer["slope"]
    line = f"Averaged {sums.windows:,} window{'s' * (sums.windows > 1)} of {rows:,} x {columns:,}"
    pixels = math.prod(map(len, cover.starts)) * rows * columns
    gaps = f", without the {share_text(pixels - sums.pixels, pixels)} in gaps"
    yield f"{line} pixels{gaps if sums.pixels < pixels else ''}."
    if sums.blunders:
        yield f"The gaps include {sums.blunders:,} pixels where the two rasters differ wildly."
    alpha = f", which is alpha {slope - 2:.2f}" if slope > 2 else ""
    yield f"The best power law goes as frequency^{-slope:.2f}{alpha}."

    table = np.transpose([layer[f"peak_{name}"] for name in Peak._fields])
    peaks = [Peak(*row) for row in table if np.isfinite(row[0])]
    for peak in peaks:
        way = "in all directions"
        if np.isfinite(peak.direction):
            across, along = (round(peak.direction + turn) % 180 for turn in (0, 90))
            way = f"direction {across}° (the crests run at {along}°)"
        size = f"amplitude {told(peak.amplitude, 'value')}, {number(peak.ratio, 3)}× its flanks"
        yield f"Peak: wavelength {told(peak.wavelength)}, {way}, {size}."
    if not peaks:
        yield "No peak stands out."
    elif len(peaks) == MOST_PEAKS:
        yield f"These are the {MOST_PEAKS} highest peaks: there may be more."

    if "coherence" not in layer:
        return
    parting, east, north = (layer[n] for n in ("agreement_wavelength", "shift_east", "shift_north"))
    if np.isnan(parting):
        yield "The two rasters do not agree: their coherence is under 0.5 even for long waves."
    elif parting:
        reason = "their coherence is under 0.5 for shorter waves"
        yield f"The two rasters stop agreeing at a wavelength of {told(parting)}: {reason}."
    else:
        yield "The two rasters agree down to the shortest waves, with a coherence over 0.5."
    if np.hypot(east, north) > 0.05 * np.hypot(*cover.axes).min():
        move = f"{told(abs(east))} {'east' if east > 0 else 'west'} and "
        move += f"{told(abs(north))} {'north' if north > 0 else 'south'}"
        yield f"The first must move {move} to lie on the second. The coherence allows for that."
