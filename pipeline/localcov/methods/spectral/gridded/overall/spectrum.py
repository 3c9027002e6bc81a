"""`periodogram` with ``overall``: one labelled spectrum for each layer of a raster."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from localcov.errors import LocalcovError
from localcov.metadata import keys
from localcov.metadata.flags import Flag, flag_attrs
from localcov.metadata.provenance import provenance
from localcov.methods.spectral.description import DESCRIPTION, MEANINGS
from localcov.methods.spectral.gridded.overall import agreement, words
from localcov.methods.spectral.gridded.overall.peaks import Peak, find_peaks
from localcov.methods.spectral.gridded.overall.sums import Cover, Sums, summed
from localcov.methods.spectral.gridded.spectra import Averager
from localcov.numerics.arrays import Floats
from localcov.presentation.words import layer_of

EMPTY = Flag(1, "no_data", "no spectrum, as the layer is flat or has too few data")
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


def overall_spectrum(
    rasters: list[xr.DataArray], cover: Cover, used: Mapping[str, Any], unit: str, notes: list[str]
) -> xr.Dataset:
    """The spectra of the first of ``rasters``, whose values are in ``unit``, against any second."""
    source, grid = rasters[0], cover.grid
    rings = Averager.of(grid, cover.shape, "radius")
    if grid.ground_metres:
        rings = replace(rings, ring=rings.ring / grid.ground_metres, length_unit="m")
    units = {"density": rings.density_unit(unit), "length": rings.length_unit, "value": unit}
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
            notes += [heading + line for line in words.summary(found[index], sums, cover, units)]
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
    result["flags"].attrs = flag_attrs([EMPTY])
    names = [raster.encoding.get(keys.INPUT, "an array") for raster in rasters]
    result.attrs = provenance("periodogram", used, names[0]) | {keys.NOTE: "\n".join(notes)}
    result.encoding[keys.SOURCES] = names
    return DESCRIPTION.given_to(rings.with_wavelength(result), MEANINGS)


def _of_layer(sums: Sums, cover: Cover, rings: Averager) -> dict[str, Any]:
    """One layer's `_VARIABLES`: each is a number, or has a value for each ring."""

    def mean(spectrum: Any) -> Any:
        return rings.density(spectrum[None] / sums.weight, cover.axes)[:, 0]

    frequency, power = rings.coords()["frequency"].values, mean(sums.power)
    # How many independent values of equal power would give each ring's mean its error.
    each = power**2 / mean(sums.variance) / mean(np.ones(cover.shape))
    count = (each.clip(max=sums.windows) * rings.counts(cover.axes) * cover.fresh).clip(1)
    layer = {
        "power": power,
        "power_se": power / np.sqrt(count),
        "lower": power * count / special.gammaincinv(count, 0.975),
        "upper": power * count / special.gammaincinv(count, 0.025),
        **_power_law(frequency, power),
        **_by_ring(find_peaks(sums, cover), frequency),
    }
    if not np.ndim(sums.cross):
        return layer
    cross, shift = agreement.without_shift(sums.cross)
    other, wavelength = mean(sums.other), 2 * np.pi / frequency
    coherence = agreement.unbiased(abs(mean(cross)) ** 2 / (power * other), count)
    parting = agreement.limit(wavelength, coherence, count)
    east, north = cover.axes @ shift[::-1] if np.isfinite(parting) else (np.nan, np.nan)
    layer |= {"other_power": other, "coherence": coherence, "agreement_wavelength": parting}
    return layer | {"shift_east": east, "shift_north": north}


def _power_law(frequency: Floats, power: Floats) -> dict[str, Any]:
    """A line through the logarithms, in which each octave counts equally.

    It leaves out the first rings, which lack the plane, and the last octave, which is aliased.
    """
    fitted = slice(min(3, len(power) // 8), len(power) // 2)
    known = power[fitted] > 0
    x, y = frequency[fitted][known], power[fitted][known]
    slope, level = np.polyfit(np.log(x), np.log(y), 1, w=x**-0.5)
    return {"power_law": np.exp(level) * frequency**slope, "slope": -slope}


def _by_ring(peaks: list[Peak], frequency: Floats) -> dict[str, Floats]:
    """Each peak in the nearest free ring, so that a table has it in that row."""
    table = np.full((len(Peak._fields), len(frequency)), np.nan)
    for peak in peaks:
        distance = abs(frequency - 2 * np.pi / peak.wavelength)
        table[:, np.where(np.isnan(table[0]), distance, np.inf).argmin()] = peak
    return {f"peak_{name}": row for name, row in zip(Peak._fields, table, strict=True)}
