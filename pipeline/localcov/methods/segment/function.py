"""`localcov.segment`: divide a surface into units of one texture."""

import itertools
from typing import Any, Literal

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.tables.writing import check_by_product
from localcov.metadata import Description, Kind, MapClass, Meaning, class_attrs, keys
from localcov.methods import types
from localcov.methods.segment import fit
from localcov.methods.segment.kernels import CELL
from localcov.methods.segment.polygons import write_polygons
from localcov.methods.segment.texture import TERMS
from localcov.numerics import Floats
from localcov.parameters import shared_parameters
from localcov.presentation.words import number, spoken_unit
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.lengths import Lengths
from localcov.rasters.source import as_raster

_CLASSES, _MOST_BANDS = 5, 32
#: The least side of a raster, in lags.
_SMALLEST = 32
#: Paul Tol's colours, which stay apart under colour blindness. They repeat after the last.
_COLOURS = (
    *("#88ccee", "#ddcc77", "#44aa99", "#cc6677", "#332288", "#999933"),
    *("#aa4499", "#117733", "#ee7733", "#882255", "#0077bb", "#bbbbbb"),
)
#: A weaker anisotropy has no direction to speak of.
_DIRECTIONAL = 1.1
_DESCRIPTION = Description(
    leading=("unit", "probability"), heading=("classes", "bandwidth", "lag!=1", "stride!=1")
)


@shared_parameters
def segment(
    raster: types.RasterLike,
    classes: int | None = None,
    *,
    examples: types.AreaLike | None = None,
    label: types.Column | None = None,
    lag: types.Length = 1,
    bandwidth: types.Length | Literal["auto"] = "auto",
    stride: types.Length = 1,
    polygons: types.FilePath | None = None,
    chunk: int | None = None,
    storage_options: types.StorageOptions | None = None,
) -> xr.Dataset:
    """Divide a surface into units of one texture, and draw their outlines.

    A texture is told by the size of the increments at three lags in four directions. Each class is
    a distribution of those, and its likelihood is smoothed, so that borders stay sharp. The classes
    are fitted at once, to a sample of the raster. The result is lazy.

    Parameters
    ----------
    raster : RasterLike
        The raster to divide. Its bands count together. Further dimensions, such as time, are
        mapped over, with the same classes for all.
    classes : int, optional
        How many units to find; 5 by default. They are numbered from the least rough.
    examples : AreaLike, optional
        Polygons of each class, in place of classes. They may also be a raster of whole numbers, in
        which 0 is no example.
    label : str, optional
        The examples' column that names the class. Whole numbers from 1 to 255 stay the numbers of
        the units. Names are numbered in alphabetical order, whatever their case.
    lag : int or str
        The shortest of the lags, such as 1 or 5m. The others are twice and four times that. Raise
        it if the finest detail is noise, or the landforms are large.
    bandwidth : int or str
        Half-width of the smoothing; auto is 20 to 44 lags. A wider one gives fewer and rounder
        polygons. The automatic one is wider where roughness varies in patches.
    stride : int or str
        Keep every Nth row and column.
    polygons : str or path-like, optional
        Also write the outlines, as .gpkg or .parquet. Each carries its unit, name and area, and the
        unit's description. In Python they are written at once, and replace earlier ones.
    $raster: chunk
    $table: storage_options

    Returns
    -------
    xarray.Dataset
        ``unit``, from 1, with 0 for none; its ``probability``; and ``flags``. The attributes
        ``unit_name``, ``unit_alpha``, ``unit_roughness``, ``unit_anisotropy_ratio`` and
        ``unit_anisotropy_angle`` describe the units in order. With examples, ``confusion`` holds
        the pixels of left-out polygons as JSON: a row for each mapped class, by the class found.

    See Also
    --------
    estimate : Continuous maps of the same properties.
    zones : Means with errors in each unit or polygon.

    Notes
    -----
    Heights and brightness do not count, only texture. A unit needs to be about as wide as the
    bandwidth. With no examples the units are those that differ most, which need not be the ones
    that a geomorphologist would draw.

    Examples
    --------
    >>> import localcov
    >>> field = localcov.simulate.power_law(256, alpha=1.0, seed=1)
    >>> field[:, 128:] = localcov.simulate.power_law(256, alpha=1.8, seed=2)[:, 128:]
    >>> found = localcov.segment(field, classes=2)
    >>> print(*(f"{alpha:.1f}" for alpha in sorted(found.unit_alpha)))
    1.0 1.8

    From a shell::

        localcov segment dem.tif units.tif --classes 5 --polygons units.gpkg --quicklook units.png
    """
    source = as_raster(raster)
    grid = Grid.of(source)
    bands = _bands(source, grid)
    lengths = Lengths(grid)
    lag = lengths.pixels("lag", lag, 1, 64)
    if min(grid.shape) < _SMALLEST * lag:
        need = f"lag {lag} needs {_SMALLEST * lag} pixels each way"
        raise LocalcovError(f"the raster is too small to divide: {need}")
    radius = None
    if bandwidth != "auto":
        radius = lengths.pixels("bandwidth", bandwidth, 8 * lag, 256 * lag) / (CELL * lag)
    stride = lengths.pixels("stride", stride, 1, 65536)
    if polygons is not None:
        inputs = [source.encoding.get(keys.INPUT), examples]
        check_by_product(polygons, overwrite=True, inputs=inputs)

    options: dict[str, Any]
    notes, validation = lengths.notes, {}
    if examples is None:
        if label is not None:
            raise LocalcovError("--label names a column of the examples: give --examples too")
        classes = _CLASSES if classes is None else classes
        count = checks.whole("classes", classes, 2, fit.MOST_CLASSES)
        segmenter = fit.without_examples(bands, count, lag, radius)
        names, options = [f"unit {number}" for number in segmenter.numbers], {"classes": count}
    elif classes is not None:
        raise LocalcovError("the examples decide the classes: leave out --classes")
    else:
        given = fit.Examples(examples, label, bands[0], storage_options)
        segmenter = given.fit(bands, lag, radius)
        names, notes, validation = given.names, notes + given.notes, {"confusion": given.confusion}
        options = {"examples": given.source, "label": label, "examples_digest": given.digest}

    used, order = round(segmenter.smoothing.radius * CELL * lag), np.argsort(segmenter.numbers)
    if len(bands) > 1:
        notes.append(f"All {len(bands)} bands count. The units are described by the first.")
    attrs = {"bandwidth": used, "unit_name": [names[k] for k in order], keys.NOTE: "\n".join(notes)}
    for term, values in zip(TERMS, segmenter.terms[order].T, strict=True):
        attrs[f"unit_{term}"] = [float(f"{value:.4g}") for value in values]
    estimator = Estimator(
        "segment",
        segmenter,
        _outputs(segmenter, names, spoken_unit(source.attrs)),
        segmenter.halo,
        stride,
        options=options | {"lag": lag, "bandwidth": used, "stride": stride},
        scratch_bytes=4 * (len(bands) - 1) + (len(names) + 2) / lag**2 + 6,
        whole_pixels=6144**2,
        attrs=attrs | validation,
        description=_DESCRIPTION,
    )
    result = overlap.apply(estimator, *bands, chunk=chunk)
    if polygons is not None:
        write_polygons(result, polygons, overwrite=True)
    return result


def _bands(source: xr.DataArray, grid: Grid) -> list[xr.DataArray]:
    if "band" not in source.dims or "band" in grid.dims:
        return [source]
    if (count := source.sizes["band"]) > _MOST_BANDS:
        remedy = "pick one with --band, or some with --var"
        raise LocalcovError(f"the raster has {count} bands, more than {_MOST_BANDS}: {remedy}")
    return [source.isel(band=index, drop=True) for index in range(count)]


def _outputs(segmenter: fit.Segmenter, names: list[str], data_unit: str) -> tuple[Output, ...]:
    units = sorted(zip(segmenter.numbers, names, segmenter.terms, strict=True))
    classes = [
        MapClass(value, name, colour, _in_words(terms, data_unit))
        for (value, name, terms), colour in zip(units, itertools.cycle(_COLOURS))
    ]
    meaning = Meaning(Kind.CLASS, "Units")
    attrs = {"long_name": "unit of one texture", "units": "1", **meaning.attrs()}
    return (
        Output("unit", attrs | class_attrs(classes), np.uint8, empty=0),
        Output.of("probability", "probability of the unit", keep_bits=8),
        Output.flags(fit.TOO_FEW, fit.FLAT, fit.UNLIKE),
    )


def _in_words(terms: Floats, unit: str) -> str:
    """A unit's `TERMS`. ``unit`` is that of the data."""
    alpha, size, ratio, angle = terms
    if np.isnan(alpha):
        return "too little of it was sampled to describe it"
    grain = f" along {angle:.0f}°" * bool(ratio >= _DIRECTIONAL)
    return f"alpha {alpha:.2f}, roughness {number(size, 3)}{unit}, anisotropy {ratio:.2f}{grain}"
