"""Open any raster lazily."""

import hashlib
import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import GRID_MAPPING
from localcov.io.location import Location
from localcov.io.readers.crop import check_bounds, crop
from localcov.io.readers.formats import open_any, open_items
from localcov.io.readers.opened import Opened, Pixels, Request
from localcov.io.readers.variables import open_variables
from localcov.io.retries import Outage
from localcov.metadata import keys
from localcov.rasters.source import DECODED, holds_items
from localcov.rasters.survey import NodataCheck, Piece, RasterSurvey, grid_advice, sample_windows

if TYPE_CHECKING:
    import pystac

#: The side of the windows that are sampled on opening, and the most bytes decoded for them.
_SAMPLE_SIDE = 320
_SAMPLE_BYTES, _MOST_LAYERS = 64 * 2**20, 32
#: The arguments of `open_raster` that decide which values it gives.
_CHOICES = ("band", "var", "nodata", "bounds")


def open_raster(
    path: "str | os.PathLike[str] | pystac.STACObject | Iterable[pystac.Item]",
    *,
    band: int | None = None,
    var: str | None = None,
    nodata: float | str | None = None,
    bounds: Sequence[float] | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> xr.DataArray:
    """Open a raster as a lazy array of floats, with NaN where data are missing.

    Scale, offset, nodata, masks and valid ranges are applied. Only the header and a small sample
    are read now; a likely undeclared nodata value draws a warning then, or when it is met. Tiles
    that lie side by side become one mosaic, and files of different dates a stack along ``time``.

    Parameters
    ----------
    path : str or path-like
        The raster to read. It may be a file, a Zarr store, a folder, pattern or archive of tiles
        or of dates, STAC items (a file, or pystac's objects), or an fsspec URL of any of these.
    band : int, optional
        Band to read, from 1. By default all bands or layers are kept, as dimensions before the
        rows and columns.
    var : str, optional
        Variable to read. It is needed if there are several, as ``"name"`` or ``"group/name"``.
        Among many files it may be a part of their names, such as ``"B4"``, and in STAC it is an
        asset. ``"B04,B08"`` gives several as bands, and ``"nd(B08,B04)"`` is (a − b) / (a + b).
    nodata : float or str, optional
        Value that marks a gap. It is compared with the stored values, before any scale or offset,
        and counts besides those that the file declares. NaN sets the declared ones aside, for a
        file that calls real values missing.
    bounds : sequence of 4 floats, optional
        Only this area, in map coordinates. The pixels whose centres lie within
        ``(left, bottom, right, top)``, in the raster's CRS, are kept.
    storage_options : mapping, optional
        For URLs, such as endpoint_url=https://host or anon=true. They go to fsspec, also on the
        workers, and into no result or message.

    Returns
    -------
    xarray.DataArray
        The values as a dask array whose last two dimensions are the rows and the columns, with
        the file's coordinates and CRS.

    See Also
    --------
    info : Tell what a file holds.

    Examples
    --------
    >>> import numpy as np
    >>> import localcov
    >>> np.save("heights.npy", np.array([[12, 15, 14], [13, -9999, 16]], "int16"))
    >>> raster = localcov.open_raster("heights.npy", nodata=-9999)
    >>> raster.shape
    (2, 3)
    >>> raster.values.tolist()
    [[12.0, 15.0, 14.0], [13.0, nan, 16.0]]
    """
    request = Request(
        None if band is None else checks.whole("band", band, 1),
        None if var is None else str(var),
        None if nodata is None else _check_nodata(nodata),
        storage_options=storage_options,
    )
    box = None if bounds is None else check_bounds(bounds)
    held = holds_items(path)
    location = Location("STAC items") if held else Location.of(path, storage_options)

    def open_one(name: str | None) -> Opened:
        asked = replace(request, var=name)
        return open_items(path, asked, box) if held else open_any(location, asked, box)

    opened = open_variables(request.var, location, open_one)
    with location.explaining_errors():
        opened = opened if box is None else crop(opened, box)
        advice = [*opened.advice, *grid_advice(opened.labelled(), opened.grid)]
    pixels = Pixels(opened.read, opened.shape, opened.dtype, location)
    pieces = [] if opened.is_item else _sample(opened, pixels)
    decoding = opened.decoding
    nodata_check = NodataCheck(location.name, "pass --nodata {}", decoding.scale, decoding.offset)
    survey = RasterSurvey.of(pieces, decoding.step, nodata_check, opened.zero_fill)
    survey = replace(survey, coarse=0.0 if opened.is_item else survey.coarse)
    for line in (*advice, *survey.advice):
        warnings.warn(f"{location.name}: {line}", LocalcovWarning, stacklevel=2)

    fingerprint = hashlib.sha256(repr((opened.stamp, opened.shape)).encode())
    if not location.local or location.gdal_only:  # Not every server says when a file changed.
        for piece in pieces:
            fingerprint.update(piece.values.tobytes())
    choices = vars(request) | {"bounds": box and list(box)}
    given = {name: choices[name] for name in _CHOICES if choices[name] is not None}
    dask_name = _name(str(location), fingerprint.hexdigest(), given)
    sampled = hashlib.sha256((repr(opened.shape) + opened.stamp * opened.is_item).encode())
    for piece in pieces:
        sampled.update(piece.values.tobytes())
    further = _further_layers(opened, pixels, pieces) if location.local else []
    checked = replace(pixels, nodata_check=nodata_check)
    meta = np.empty((0,) * pixels.ndim, pixels.dtype)
    data = da.from_array(checked, opened.chunks, name=dask_name, meta=meta)
    raster = opened.labelled(data)
    raster.name = opened.name  # Or xarray takes dask's.
    raster.encoding = {
        keys.INPUT: str(location),
        keys.READ: given,
        keys.FILES: list(opened.files),
        keys.FINGERPRINT: fingerprint.hexdigest(),
        keys.SAMPLED: " ".join([*further, sampled.hexdigest()[:16]]),
        keys.TOLD: tuple(advice),
        keys.NOTE: "\n".join(opened.notes),
        **survey.encoding,
    }
    if GRID_MAPPING in raster.coords:
        raster.encoding["grid_mapping"] = GRID_MAPPING
    return raster


def name_at(raster: xr.DataArray, location: str) -> str:
    """The name that dask would know a raster by, had `open_raster` found it at ``location``."""
    return _name(location, raster.encoding[keys.FINGERPRINT], raster.encoding[keys.READ])


def _name(location: str, fingerprint: str, given: Mapping[str, object]) -> str:
    """The raster's name in dask. Stores record it for --resume, so it must never change."""
    choices = {name: given.get(name) for name in _CHOICES}
    return f"{DECODED}-{tokenize(location, fingerprint, repr(choices))}"


def _check_nodata(nodata: object) -> float:
    if isinstance(nodata, str):
        with suppress(ValueError):
            nodata = float(nodata)
    if isinstance(nodata, bool) or not isinstance(nodata, Real):
        raise LocalcovError(f"nodata must be a number, not {nodata!r}")
    return int(nodata) if isinstance(nodata, int | np.integer) else float(nodata)


def _further_layers(opened: Opened, pixels: Pixels, pieces: list[Piece]) -> list[str]:
    """For a stack, a digest of the middle of as many layers as a little decoding allows."""
    layers, shape = opened.shape[:-2], opened.shape[-2:]
    if math.prod(layers) == 1 or not pieces:
        return []
    half = _SAMPLE_SIDE // 2
    window = tuple(slice(max(n // 2 - half, 0), min(n // 2 + half, n)) for n in shape)
    cost = _decoded(window, opened.blocks[-2:]) * math.prod(opened.blocks[:-2])
    affordable = _SAMPLE_BYTES // opened.decoding.stored.itemsize // cost
    count, digest = min(math.ceil(affordable / 4), _MOST_LAYERS), hashlib.sha256()
    for at in np.unique(np.linspace(math.prod(layers) - 1, 0, count).round().astype(int)):
        with suppress(LocalcovError):  # If the user needs this part, the error comes again.
            digest.update(pixels[(*map(int, np.unravel_index(at, layers)), *window)].tobytes())
    return [digest.hexdigest()[:16]]


def _decoded(window: tuple[slice, ...], blocks: tuple[int, ...]) -> int:
    """How many pixels lie in the blocks that a window touches."""
    return math.prod(
        (math.ceil(part.stop / block) - part.start // block) * block
        for part, block in zip(window, blocks, strict=True)
    )


def _sample(opened: Opened, pixels: Pixels) -> list[Piece]:
    """Windows of the first layer, as many as a fixed amount of decoding allows."""
    shape, blocks = opened.shape[-2:], opened.blocks[-2:]
    windows = sample_windows(shape, _SAMPLE_SIDE, blocks)
    budget = _SAMPLE_BYTES / opened.decoding.stored.itemsize / math.prod(opened.blocks[:-2])
    if opened.sequential and len(windows) > 1:
        rows = min(_SAMPLE_SIDE, 25 * _SAMPLE_SIDE**2 // shape[1] + 1, shape[0])
        windows = [(slice(0, rows), slice(0, shape[1]))]
    pieces: list[Piece] = []
    for window in windows:
        cost = _decoded(window, blocks)
        if cost > (budget if pieces else 2 * budget):
            continue
        budget -= cost
        try:
            pieces.append(Piece.at(pixels[(0,) * (pixels.ndim - 2) + window], window, shape))
        except Outage:
            raise
        except LocalcovError:
            continue  # The user may not need this part. If so, the error comes again.
    return pieces
