"""`open_raster`: check its options, crop what a reader gives, and sample it for advice."""

import hashlib
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from affine import Affine
from dask.base import tokenize

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.ground.coordinates import GRID_MAPPING, axis_coordinate
from localcov.io.location import Location
from localcov.io.readers.dispatch import open_any, open_items, open_variables
from localcov.io.readers.opened import Opened, Pixels, Request, Selection
from localcov.io.servers import suppress_unless_outage
from localcov.metadata import keys
from localcov.numerics import Array
from localcov.rasters.dask_arrays import DECODED, from_array
from localcov.rasters.source import holds_items
from localcov.rasters.survey import NodataCheck, Piece, grid_advice, sample_windows, survey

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
        None if bounds is None else _check_bounds(bounds),
        storage_options=storage_options,
    )
    held = holds_items(path)
    location = Location("STAC items") if held else Location.of(path, storage_options)
    open_one = partial(open_items, path) if held else partial(open_any, location)
    opened = open_variables(location, request, open_one)
    with location.explaining_errors():
        opened = _crop(opened, *request.bounds) if request.bounds else opened
        advice = [*opened.advice, *grid_advice(opened.labelled(), opened.grid)]
    pixels = opened.pixels(location)
    pieces = [] if opened.is_item else _sample(opened, pixels)
    decoding = opened.decoding
    nodata_check = NodataCheck(location.name, "pass --nodata {}", decoding.scale, decoding.offset)
    rounding, doubts = survey(pieces, decoding.step, nodata_check, opened.zero_fill)
    rounding |= {keys.COARSE: 0.0} if opened.is_item and keys.COARSE in rounding else {}
    for line in (*advice, *doubts):
        warn(f"{location.name}: {line}")

    sample = [piece.values for piece in pieces]
    has_stamp = location.local and not location.gdal_only  # Not every server tells of changes.
    fingerprint = _digest(repr((opened.stamp, opened.shape)), [] if has_stamp else sample)
    sampled = _digest(repr(opened.shape) + opened.stamp * opened.is_item, sample)[:16]
    choices = vars(request) | {"bounds": request.bounds and list(request.bounds)}
    given = {name: choices[name] for name in _CHOICES if choices[name] is not None}
    further = _further_layers(opened, pixels) if location.local and pieces else []
    raster = opened.labelled()
    raster.encoding = {
        keys.INPUT: str(location),
        keys.READ: given,
        keys.FILES: list(opened.files),
        keys.FINGERPRINT: fingerprint,
        keys.SAMPLED: " ".join([*further, sampled]),
        keys.TOLD: tuple(advice),
        keys.NOTE: "\n".join(opened.notes),
        **rounding,
    }
    if GRID_MAPPING in raster.coords:
        raster.encoding["grid_mapping"] = GRID_MAPPING
    checked = replace(pixels, nodata_check=nodata_check)
    meta = np.empty((0,) * pixels.ndim, pixels.dtype)
    raster.data = from_array(checked, opened.chunks, name=name_at(raster, str(location)), meta=meta)
    return raster


def name_at(raster: xr.DataArray, location: str) -> str:
    """A raster's name in dask, if it is at ``location``. --resume needs it never to change."""
    choices = {name: raster.encoding[keys.READ].get(name) for name in _CHOICES}
    return f"{DECODED}-{tokenize(location, raster.encoding[keys.FINGERPRINT], repr(choices))}"


def _check_nodata(nodata: object) -> float:
    if isinstance(nodata, str):
        with suppress(ValueError):
            nodata = float(nodata)
    if isinstance(nodata, bool) or not isinstance(nodata, Real):
        raise LocalcovError(f"nodata must be a number, not {nodata!r}")
    return int(nodata) if isinstance(nodata, int | np.integer) else float(nodata)


def _check_bounds(bounds: Any) -> tuple[float, ...]:
    if isinstance(bounds, str) or not np.iterable(bounds) or len(bounds := list(bounds)) != 4:
        raise LocalcovError("bounds must be four numbers: left, bottom, right, top")
    return tuple(checks.number("each of bounds", value) for value in bounds)


def _crop(opened: Opened, left: float, bottom: float, right: float, top: float) -> Opened:
    """The rows and columns whose centres lie within the bounds."""
    grid = opened.grid
    if grid.transform is None and (grid.caveat or grid.curved):
        raise LocalcovError("it has no even grid on the map: leave out --bounds, or warp it first")
    if grid.geographic and right < left:
        right += 360  # Across the date line.
    if left >= right or bottom >= top:
        raise LocalcovError("bounds must be left, bottom, right, top, each pair in rising order")
    # Without a transform, bounds count columns and rows from the first pixel's corner.
    (y, x), (height, width), t = grid.dims, grid.shape, grid.affine
    xs, ys = grid.to_map(np.array([0, 0, height, height]), np.array([0, width, 0, width]))
    # The same place may be called -10 or 350.
    shift = 360 * round((xs.mean() - (left + right) / 2) / 360) if grid.geographic else 0
    corners = [np.array([left, right] * 2) + shift, [bottom, bottom, top, top], [1] * 4]
    across, down, _ = np.linalg.solve(np.reshape(tuple(t), (3, 3)), corners)
    rows = _centres(down.clip(0, height))
    columns = _centres(across if grid.period else across.clip(0, width))[:width]
    if not rows or not columns:
        span = " ".join(f"{edge:.10g}" for edge in (xs.min(), ys.min(), xs.max(), ys.max()))
        remedy = "give left, bottom, right, top in its own coordinates"
        raise LocalcovError(f"the bounds miss it, since it spans {span}: {remedy}")
    period = grid.period if columns.start < 0 or columns.stop > width else None
    kept = np.array(columns) % period if period else slice(columns.start, columns.stop)
    labels = xr.Dataset(coords=opened.all_coords())
    labels = labels.isel({y: slice(rows.start, rows.stop), x: kept}, missing_dims="ignore")
    coords = dict(labels.coords.variables)
    moved = grid.moved((rows.start, 1, columns.start, 1))
    if period and (axis := axis_coordinate(opened.labelled(), x)) is not None:
        centres = t.c + t.a * (np.array(columns) + 0.5) - shift
        coords[axis.name] = xr.Variable((x,), centres, axis.attrs)
        west, north = centres[0] - t.a / 2, moved.affine.f
        moved = replace(moved, transform=Affine(t.a, 0, west, 0, t.e, north))
    if (mapping := moved.grid_mapping()) is not None:
        coords[GRID_MAPPING] = mapping
    read = Selection(Selection(opened.read, -2, rows), -1, columns, period)
    shape = (*opened.shape[:-2], len(rows), len(columns))
    return replace(opened, read=read, shape=shape, coords=coords, stated_grid=None)


def _centres(edges: Array) -> range:
    """The pixels whose centres lie between the least and the greatest of ``edges``."""
    edges = edges.clip(-1e15, 1e15)
    return range(math.ceil(edges.min() - 0.5 - 1e-6), math.floor(edges.max() + 0.5 + 1e-6))


def _digest(text: str, arrays: Iterable[Array]) -> str:
    digest = hashlib.sha256(text.encode())
    for values in arrays:
        digest.update(values.tobytes())
    return digest.hexdigest()


def _further_layers(opened: Opened, pixels: Pixels) -> list[str]:
    """For a stack, a digest of the middle of as many layers as a little decoding allows."""
    layers, shape = opened.shape[:-2], opened.shape[-2:]
    if math.prod(layers) == 1:
        return []
    half = _SAMPLE_SIDE // 2
    window = tuple(slice(max(n // 2 - half, 0), min(n // 2 + half, n)) for n in shape)
    count = min(math.ceil(_SAMPLE_BYTES // _decoded_bytes(opened, window) / 4), _MOST_LAYERS)
    middles = []
    for at in np.unique(np.linspace(math.prod(layers) - 1, 0, count).round().astype(int)):
        with suppress(LocalcovError):  # If the user needs this part, the error comes again.
            middles.append(pixels[(*map(int, np.unravel_index(at, layers)), *window)])
    return [_digest("", middles)[:16]]


def _decoded_bytes(opened: Opened, window: tuple[slice, ...]) -> int:
    """The size of the blocks that a window of one layer touches."""
    spans = zip(window, opened.blocks[-2:], strict=True)
    sides = ((math.ceil(part.stop / block) - part.start // block) * block for part, block in spans)
    return math.prod((*opened.blocks[:-2], *sides)) * opened.decoding.stored.itemsize


def _sample(opened: Opened, pixels: Pixels) -> list[Piece]:
    """Windows of the first layer, as many as a fixed amount of decoding allows."""
    shape, budget = opened.shape[-2:], _SAMPLE_BYTES
    windows = sample_windows(shape, _SAMPLE_SIDE, opened.blocks[-2:])
    if opened.sequential and len(windows) > 1:
        rows = min(_SAMPLE_SIDE, 25 * _SAMPLE_SIDE**2 // shape[1] + 1, shape[0])
        windows = [(slice(0, rows), slice(0, shape[1]))]
    pieces: list[Piece] = []
    for window in windows:
        cost = _decoded_bytes(opened, window)
        if cost > (budget if pieces else 2 * budget):
            continue
        budget -= cost
        with suppress_unless_outage(LocalcovError):  # If the part is needed, the error recurs.
            pieces.append(Piece.at(pixels[(0,) * (pixels.ndim - 2) + window], window, shape))
    return pieces
