"""The tapered periodogram of each window of a raster, and cross-spectra between bands."""

import math
from collections.abc import Hashable
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import fft

from localcov import checks
from localcov.description import Kind
from localcov.errors import LocalcovError
from localcov.flags import NO_DATA, Flag
from localcov.grid import Grid
from localcov.methods.spectral.description import DESCRIPTION
from localcov.methods.spectral.gridded.spectra import Averager, taper_weights
from localcov.methods.spectral.gridded.windows import FLAT, batches, window_and_stride
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.overlap import apply
from localcov.rasters.source import as_raster, data_units
from localcov.units import UNKNOWN, squared

GAPS = Flag(4, "gaps", "a gap in the window would distort its spectrum (fill the gaps first)")

_MOST_BANDS = 32
#: Values in all outputs of a chunk. Spectra can be far larger than their raster.
_CHUNK_VALUES = 2**23


def periodogram_raster(
    raster: Any,
    *,
    window: int = 32,
    stride: int | None = None,
    average: str = "radius",
    directions: int = 8,
    taper: str = "hann",
    bands: Hashable | bool = True,
    log: bool = False,
    chunk: int | None = None,
) -> xr.Dataset:
    """The raster half of `localcov.periodogram`, which tells of the options."""
    window, stride = window_and_stride(window, stride)
    checks.choice("average", average, ("radius", "direction", "polar", "none"))
    checks.choice("taper", taper, ("hann", "none"))
    directions = checks.whole("directions", directions, 2, 180)
    sources, labels = _bands(raster, bands)
    averager = Averager.of(Grid.of(sources[0]), window, average, directions)
    units = {"1" if log else data_units(source) for source in sources}
    outputs = _outputs(averager, labels, squared(units.pop()) if len(units) == 1 else UNKNOWN)
    options = {"window": window, "stride": stride, "average": average, "directions": directions}
    estimator = Estimator(
        "periodogram",
        partial(_spectra, averager, outputs, taper, bool(log)),
        outputs,
        halo=0,
        description=DESCRIPTION,
        stride=stride,
        window=window,
        options=options | {"taper": taper, "log": bool(log), "bands": [str(b) for b in labels]},
    )
    per_cell = sum(math.prod(output.extra_shape) for output in outputs)
    largest = max(math.isqrt(_CHUNK_VALUES // per_cell), 1) * stride
    result = apply(
        estimator, *sources, chunk=largest if chunk is None and largest < 2048 else chunk
    )
    if "frequency" in result.dims:
        attrs = {"long_name": "wavelength", "units": averager.unit}
        result.coords["wavelength"] = ("frequency", 2 * np.pi / result["frequency"].values, attrs)
    return result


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
    return _counted(sources), labels if len(sources) > 1 else []


def _split(source: xr.DataArray, dim: Hashable | bool) -> tuple[list[xr.DataArray], list[Any]]:
    layers = [name for name in source.dims if name not in Grid.of(source).dims]
    if isinstance(dim, bool):
        if not dim or "band" not in layers or source.sizes["band"] == 1:
            return [source], []
        dim = "band"
    if dim not in layers or source.sizes[dim] < 2:
        several = [str(name) for name in layers if source.sizes[name] > 1]
        raise LocalcovError(
            f"bands must name a dimension with two or more layers ({', '.join(several) or 'none'} "
            f"here), not {dim!r}"
        )
    if dim != "band" and "band" in layers:
        raise LocalcovError(f"select one band before crossing the layers of {dim!r}")
    labels = source[dim].values if dim in source.coords else np.arange(source.sizes[dim]) + 1
    stale = [name for name, c in source.coords.items() if dim in c.dims or name == "band"]
    source = source.drop_vars(stale)
    return _counted([source.isel({dim: i}) for i in range(len(labels))]), list(labels)


def _counted(sources: list[xr.DataArray]) -> list[xr.DataArray]:
    if len(sources) > _MOST_BANDS:
        raise LocalcovError(
            f"{len(sources)} bands are too many to cross: select up to {_MOST_BANDS}, "
            "or pass bands=False for the spectrum of each"
        )
    return sources


def _outputs(averager: Averager, labels: list[Any], variance_unit: str) -> tuple[Output, ...]:
    area = squared(averager.unit)
    units = {"1": area, UNKNOWN: UNKNOWN}.get(variance_unit, f"{variance_unit} {area}")
    band, other = (
        {name: xr.Variable((name,), np.array(labels), {"long_name": "band"})} if labels else {}
        for name in ("band", "other_band")
    )
    pairs = band | other | averager.coords()
    crossed = (
        Output.of("cospectrum", "real part of the cross-spectrum", units, extra_dims=pairs),
        Output.of("quadrature", "imaginary part of the cross-spectrum", units, extra_dims=pairs),
        Output.of("coherence", "magnitude-squared coherence", extra_dims=pairs),
    )
    return (
        Output.of(
            "power",
            "spectral density",
            units,
            kind=Kind.AMPLITUDE,
            extra_dims=band | averager.coords(),
        ),
        *(crossed if labels else ()),
        Output.flags(FLAT, GAPS),
    )


def _spectra(
    averager: Averager, outputs: tuple[Output, ...], taper: str, log: bool, block: Block
) -> dict[str, NDArray[Any]]:
    size, count = averager.size, math.prod(block.shape)
    maps = {out.name: np.empty((*out.extra_shape, count), out.dtype) for out in outputs}
    weights = taper_weights(taper, size)
    for cells, axes, stacks in batches(block, size, log):
        valid = np.min([stack.valid for stack in stacks], axis=0)
        flat = np.any([stack.scale == 0 for stack in stacks], axis=0)
        flags = np.select([valid == 0, valid < size**2, flat], [NO_DATA.mask, GAPS.mask, FLAT.mask])
        maps["flags"][cells] = flags
        with np.errstate(all="ignore"):  # A flat window has no coherence.
            scales = [np.where(valid == size**2, stack.scale, np.nan) for stack in stacks]
            transforms = [
                fft.fft2(stack.values * weights) * scale[:, None, None]
                for stack, scale in zip(stacks, scales, strict=True)
            ]
            powers = [averager.density(t.real**2 + t.imag**2, axes) for t in transforms]
            maps["power"][..., cells] = powers if len(stacks) > 1 else powers[0]
            if len(stacks) > 1:
                part = {name: values[..., cells] for name, values in maps.items()}
                _cross(averager, transforms, [averager.steadied(p) for p in powers], axes, part)
    return maps


def _cross(
    averager: Averager,
    transforms: list[NDArray[Any]],
    powers: list[NDArray[Any]],
    axes: NDArray[Any],
    maps: dict[str, NDArray[Any]],
) -> None:
    for a, b in combinations_with_replacement(range(len(transforms)), 2):
        cross = averager.density(transforms[a] * transforms[b].conj(), axes)
        coherence = np.minimum(abs(averager.steadied(cross)) ** 2 / (powers[a] * powers[b]), 1)
        maps["cospectrum"][a, b] = maps["cospectrum"][b, a] = cross.real
        maps["quadrature"][a, b], maps["quadrature"][b, a] = cross.imag, -cross.imag
        maps["coherence"][a, b] = maps["coherence"][b, a] = coherence
