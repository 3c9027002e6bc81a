"""`localcov.align`: one raster moved onto another, and their difference with its error."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.boxes import Box
from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN, heights
from localcov.io.areas import Area
from localcov.io.progress import Progress, counting, reporting
from localcov.io.second import in_years_of, matched, second_raster
from localcov.metadata import Description, Flag, Kind, input_name
from localcov.methods import types
from localcov.methods.align import kernels
from localcov.methods.align.sample import Ground
from localcov.methods.align.stable import Report, Stable
from localcov.methods.align.views import CHARTS, chart_record
from localcov.numerics import Array
from localcov.parameters import shared_parameters
from localcov.presentation.words import layer_of, spoken_unit
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.source import as_raster, data_units
from localcov.rasters.tiles import lazy

NO_REFERENCE = Flag(kernels.NO_REFERENCE, "no_reference", "no value in the reference")
UNFIXED = Flag(4, "shift_unknown", "the stable ground does not fix the shift")
#: The rows that are computed at a time, which then stay in the processor's cache.
_STRIP = 64


@shared_parameters
def align(
    raster: types.RasterLike,
    reference: types.RasterLike | types.FilePath,
    *,
    stable: types.AreaLike | None = None,
    unstable: types.AreaLike | None = None,
    tilt: bool = False,
    chunk: int | None = None,
    storage_options: types.StorageOptions | None = None,
    progress: bool | Callable[[Progress], object] = False,
) -> xr.Dataset:
    """Move one DEM onto another, and map their difference with its error.

    On stable ground, a small shift makes a difference that follows the gradient. A robust
    regression on the gradient finds it, and allows for a difference in resolution. The fit is made
    at once, from a sample, on the current dask client or else on threads. The maps are lazy.

    Parameters
    ----------
    raster : RasterLike
        The raster to move. The result is on its grid. Each layer of a stack gets its own shift.
    reference : RasterLike or path
        The raster that stays where it is. It is brought to the first one's grid and unit.
    stable : AreaLike, optional
        Fit only on this ground: polygons, or where a raster is not 0. By default all the ground is
        used, and what has changed is left out if it is well under half.
    unstable : AreaLike, optional
        Leave this ground out of the fit, such as glaciers.
    tilt : bool
        Fit a plane as well. It needs stable ground on all sides.
    $raster: chunk
    $table: storage_options
    progress : bool or callable
        True draws a bar for the fit. A function is called as `write` calls it.

    Returns
    -------
    xarray.Dataset
        ``aligned``, ``difference`` (that less the reference), ``difference_sd`` and ``flags``. The
        attributes ``shift_east``, ``shift_north`` and ``shift_up``, each with ``_se``, say how far
        the raster was moved, in metres and in its own unit.

    See Also
    --------
    zones : With ``align``, the change of each polygon, with the error of this fit.

    Notes
    -----
    Flat ground, or ridges that all run one way, cannot fix a shift. The raster then stays where it
    is in that direction, with a warning and a large error.

    References
    ----------
    C. Nuth and A. Kääb (2011). Co-registration and bias corrections of satellite elevation data
    sets for quantifying glacier thickness change.

    Examples
    --------
    The newer survey lies 3 columns too far west, and 5 too high.

    >>> import localcov
    >>> ground = localcov.simulate.power_law(200, alpha=1.8, seed=1).values
    >>> found = localcov.align(ground[:, 3:] + 5, ground[:, :-3])
    >>> print(f"{found.shift_east:.2f} {found.shift_up:.2f}")
    3.00 -5.00

    From a shell::

        localcov align new.tif old.tif change.tif --unstable glaciers.shp --quicklook fit.png
    """
    source = as_raster(raster)
    grid, what = Grid.of(source), "the reference"
    source = source.transpose(..., *grid.dims)
    plane = source.isel(dict.fromkeys(source.dims[:-2], 0))
    other = second_raster(reference, plane, what, "smooth", storage_options, same_unit=True)
    other = matched(in_years_of(other, source, what), source, what)
    areas = {}
    for name, given in ("stable", stable), ("unstable", unstable):
        if given is not None:
            areas[name] = Area.of(given, f"the area of --{name}", storage_options)
    area = stable_area(plane, areas.get("stable"), areas.get("unstable"))
    units, layers = height_unit(source), {}
    report = Report([] if areas else ["No area was given, so a robust fit used all the ground."])
    with reporting(progress) as hook:
        for index in np.ndindex(*source.shape[:-2]):
            at = dict(zip(source.dims[:-2], index, strict=True))
            both = [lazy(one.isel(at, missing_dims="ignore")) for one in (source, other)]
            report.begin(layer_of(source, at) if source.size > plane.size else "")
            fit = Stable(Ground(both, area, counting(hook)), grid, True, bool(tilt), report.heading)
            fit.tell(report, spoken_unit({"units": units}), check=False)
            layers[index] = _Layer(fit)
            if report.layers == 1:
                report.record(**{CHARTS: chart_record(fit, layers[index].movement, plane)})

    options = {name: given.source for name, given in areas.items()} | {"tilt": bool(tilt)}
    options["reference"] = input_name(other)
    # Resuming must notice if an area's file has changed, and so the fit.
    shifts = (each for name, each in report.records.items() if "shift" in name)
    options["fit"] = " ".join(f"{np.sum(each):.5g}" for each in shifts)
    estimator = Estimator(
        "align",
        partial(_maps, layers),
        _outputs(source.dtype, units),
        halo=max(layer.movement.reach for layer in layers.values()) + 1,
        options=options,
        scratch_bytes=1,
        whole_pixels=6144**2,
        attrs=report.finish(),
        description=Description(
            typical=("difference",),
            leading=("difference", "difference_sd", "aligned"),
            pictured=("difference_sd",),
            heading=("tilt",),
        ),
    )
    return overlap.apply(estimator, source, other, chunk=chunk)


def stable_area(like: xr.DataArray, stable: Area | None, unstable: Area | None = None) -> Any:
    """`Ground.area` on the grid of ``like``: in one area, and not touched by the other."""
    found = None
    for area in filter(None, (stable, unstable)):
        if (inside := area.on(like, touched=area is unstable)).ndim > 2:
            raise LocalcovError(f"{area.what} has several layers: pick one, as in FILE:1")
        own = 1 - lazy(inside) if area is unstable else lazy(inside)
        found = own if found is None else found * own
    return found


def height_unit(raster: xr.DataArray) -> str:
    """The unit that a raster declares for its values, or else its CRS for heights."""
    unit = data_units(raster).replace(UNKNOWN, "") or heights(Grid.of(raster).crs_wkt)[0]
    return "m" if unit in ("metre", "meter", "metres", "meters") else unit or UNKNOWN


def _outputs(dtype: Any, units: str) -> tuple[Output, ...]:
    sd, title = "standard deviation of the difference", "Error of the difference"
    error: dict[str, Any] = {"kind": Kind.ERROR, "title": title, "of": "difference"}
    return (
        Output.of("aligned", "the raster, moved onto the reference", units, dtype=dtype),
        Output.of("difference", "aligned less the reference", units, kind=Kind.DIFFERENCE),
        Output.of("difference_sd", sd, units, keep_bits=7, **error),
        Output.flags(NO_REFERENCE, UNFIXED),
    )


class _Layer:
    """What the maps of one layer need of its fit."""

    def __init__(self, fit: Stable) -> None:
        assert fit.alignment is not None
        self.movement, self.shift = fit.alignment.movement, fit.alignment.shift
        shares = np.linspace(0, 1, 1024)
        slopes = np.append(np.degrees(np.arctan2(shares, 1 - shares)), np.nan)
        #: The table for `kernels.compare`, and the covariance of the tilt about the stable ground.
        self.variances = fit.model.sd_at(slopes) ** 2 + fit.model.offset**2
        self.tilt = tilt = fit.alignment.covariance[:3, :3].copy()
        # A pixel's sd holds the error of the level already. The tilt's grows away from the middle.
        tilt[0, 0] = tilt[0, 1:] @ np.linalg.pinv(tilt[1:, 1:]) @ tilt[0, 1:]


def _maps(layers: dict[tuple[int, ...], _Layer], block: Block) -> dict[str, Array]:
    assert block.grid is not None
    layer, (rows, columns) = layers[block.layer], block.cells
    aligned, flags = np.empty(block.shape, block.values.dtype), np.empty(block.shape, np.uint8)
    difference, sd = np.empty(block.shape, np.float32), np.empty(block.shape, np.float32)
    sides = np.linalg.norm(block.grid.pixel_axes(rows), axis=1)
    first = np.column_stack(np.broadcast_arrays(1.0, rows, columns.start))
    along = first @ layer.tilt
    terms = abs(np.sum(along * first, 1)), 2 * along[:, 2], layer.tilt[2, 2]
    level = np.column_stack(np.broadcast_arrays(*terms))
    for start in range(0, len(rows), _STRIP):
        at = slice(start, start + _STRIP)
        box = Box(rows[at].start, columns.start, rows[at].stop, columns.stop).grown(1)
        source = layer.movement.source(box)
        moved = layer.movement.of(block.padded(source[:2], source[2:]), source, box)
        other, aligned[at] = block.padded(box[:2], box[2:], 1), moved[1:-1, 1:-1]
        errors = layer.variances, level[at], layer.shift.covariance
        kernels.compare(moved, other, sides[at], *errors, difference[at], sd[at], flags[at])
    if layer.shift.fixed < 2:
        flags |= UNFIXED.mask
    return {"aligned": aligned, "difference": difference, "difference_sd": sd, "flags": flags}
