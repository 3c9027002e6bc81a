"""The numpydoc entries of parameters that mean the same in several public functions.

In a docstring, a line such as ``$table: x, y`` stands for those entries of that group.
"""

import re
import textwrap
from collections.abc import Callable
from typing import TypeVar

_Function = TypeVar("_Function", bound=Callable[..., object])

#: A parameter's name, its type, and the indented lines of its description.
ENTRY = re.compile(r"^(\w+) : (.*)\n((?: +.*\n?)+)", re.MULTILINE)
_PLACEHOLDER = re.compile(r"^( *)\$(\w+): (.*)\n", re.MULTILINE)
_GROUPS = {
    "raster": """
raster : RasterLike
    The raster to map. In Python it is a DataArray, chunked or not, or a plain array whose row 0
    is north. NaN is missing. Further dimensions, such as time, are mapped over.
chunk : int, optional
    Chunk size in pixels. It does not change the result. By default it follows from the halo,
    the workers' memory and how the input is stored.
""",
    "increments": """
order : int
    Order of the increments; 3 for very smooth data.
nugget : float or "auto"
    Variance of the noise, to correct for. ``"auto"`` estimates one for each image, and at least
    that of rounding.
robust : bool
    Let spikes count for less. Absolute increments are used in place of squared ones.
log : bool
    Work on logarithms, as for radar. Values up to 0 become missing.
errors : {"alpha", "all"}
    With all, add errors of roughness and ellipse, and misfit.
footprint : {"point", "area"}
    With area, a pixel is the mean over its square. The maps then describe the ground behind the
    pixels, whatever the resolution.
""",
    "table": """
value : str, optional
    The column of measurements. A table needs it.
x : str, optional
    Easting or longitude, if not named the usual way.
y : str, optional
    Northing or latitude, if not named the usual way.
at : PlacesLike, optional
    A table of places, with one result for each.
resolution : float, optional
    Results on a grid, with cells this size in the unit of x. With neither this nor ``at``, the
    grid is coarse.
crs : CRSLike, optional
    The coordinates' system, as in EPSG:4326, or ``"plane"``. Without it, columns with names
    such as longitude and latitude are taken for degrees.
sheet : str, optional
    Sheet of a workbook.
decimal : str, optional
    Decimal mark, where a table leaves it open.
date_format : str, optional
    How dates are written, as in %d/%m/%Y.
nodata : float or str, optional
    Number or text that marks a missing value.
storage_options : mapping, optional
    For fsspec, if an input is a URL.
""",
    "storing": """
overwrite : bool, default False
    Replace an existing output. Only what localcov wrote is ever replaced, and on a disk it
    stays until the new output is whole.
resume : bool, default False
    Finish or repair the output, or else begin it. Only what an earlier run with the same input
    and options left undone is computed. A table is compared with the output, and written if
    there is none.
storage_options : mapping, optional
    For URLs, such as endpoint_url=https://host or anon=true. They go to fsspec, also on the
    workers, and into no result or message.
input_storage_options : mapping, optional
    The same, for what is read alone. They add to ``storage_options``, and win over those.
output_storage_options : mapping, optional
    The same, for the output alone. They add to ``storage_options``, and win over those.
dry_run : bool, default False
    Tell chunks, memory, size and time; write nothing. Size and time come from computing a
    sample of the chunks.
progress : bool or callable, default False
    Show a progress bar. A function is instead called several times a second with an object
    that has ``done``, ``total`` and ``seconds_left``, and may raise to stop the run.
""",
    "field": """
shape : int or tuple of int
    The size in pixels. One number gives a square, and a tuple may have one to three sizes.
ratio : float
    The anisotropy ratio, from 1 to 20. It is the long axis over the short axis of the ellipse
    of equal variogram, and needs a field of two dimensions.
angle : float
    The direction of the long axis, in degrees clockwise from north. Row 0 is north.
nugget : float
    The variance of the white noise that is added.
seed : int
    The seed of the random numbers. On one machine, the same seed gives the same field.
""",
    "planted": """
shape : int or tuple of int
    The size in pixels. One number gives a square, and two are the rows and columns.
alpha : float, tuple of float or callable
    The smoothness exponent, from 0.2 to 3. Two numbers are the low and high ends of a smooth
    chequerboard. A function takes arrays of rows and columns, and returns alpha there.
wavelength : float
    The wavelength of the chequerboard in pixels, 64 or more.
chunk : int
    The side of a dask chunk in pixels. It does not change the values.
""",
}


def expanded(docstring: str) -> str:
    """The docstring with the entries in place of each line that stands for them."""

    def entries(placeholder: re.Match[str]) -> str:
        indent, group, names = placeholder.groups()
        known = {entry[1]: entry[0] for entry in ENTRY.finditer(_GROUPS[group])}
        return textwrap.indent("".join(known[name] for name in names.split(", ")), indent)

    return _PLACEHOLDER.sub(entries, docstring)


def shared_parameters(function: _Function) -> _Function:
    """Expand a function's docstring, so that `help` shows it in full."""
    function.__doc__ = expanded(function.__doc__ or "")
    return function
