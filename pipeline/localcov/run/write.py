"""Compute a result and store it."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.progress import Progress, reporting
from localcov.io.report import Report, describe
from localcov.io.storable import storable, with_storable_names
from localcov.io.store.format_1 import upgraded
from localcov.io.store.stored import STORE_ATTRS, refuse_unfinished
from localcov.metadata import Kind, Meaning, keys
from localcov.parameters import shared_parameters
from localcov.points.batches import current_client
from localcov.rasters.overlap import RasterJob
from localcov.run.recipe import input_arrays, paths_behind, recipe_of
from localcov.run.target import Target

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".gpkg")


@shared_parameters
def write(
    result: xr.Dataset | xr.DataArray,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    resume: bool = False,
    variables: Sequence[str] | None = None,
    storage_options: Mapping[str, object] | None = None,
    dry_run: bool = False,
    progress: bool | Callable[[Progress], object] = False,
) -> str:
    """Compute a result and store it as Zarr, GeoTIFF, NetCDF or a table.

    The work runs on the current dask client, or else on this machine's threads. Memory does not
    grow with the raster, and whatever interrupts the run, ``resume`` finishes it. A method's
    result, or any of its variables, is computed region by region. One that was sliced or used in
    arithmetic is stored too, but through its whole dask graph and with no rounding.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        The result to store, lazy or in memory.
    out : str or path-like
        The result: .zarr, .tif or .nc. It may be a path or an fsspec URL. A table may also go to
        ``.csv``, ``.tsv``, ``.parquet`` or ``.gpkg``.
    $storing: overwrite, resume
    variables : sequence of str, optional
        Store only these, and flags. By default all variables are stored.
    $storing: storage_options, dry_run, progress

    Returns
    -------
    str
        A summary in a few lines: what was written, typical values, and how much was flagged and
        why. After a dry run it is the forecast.

    See Also
    --------
    export : Turn a finished store into a GeoTIFF or NetCDF file.
    info : Describe a stored result, or tell how far a run has got.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import localcov
    >>> heights = xr.DataArray(np.arange(12.0).reshape(3, 4), dims=("y", "x"), name="height")
    >>> localcov.write(heights, "heights.zarr").startswith("Wrote heights.zarr (3 x 4 cells)")
    True
    >>> print(localcov.write(heights, "heights.zarr", resume=True).splitlines()[0])
    heights.zarr is complete already.
    """
    start = time.monotonic()
    single = isinstance(result, xr.DataArray)
    result = _selected(_as_dataset(result), variables)
    job = RasterJob.behind(result)
    result = storable(result)
    folder = folder_at(out, storage_options)
    is_table = (single or job is None) and _is_table(result, folder.suffix)
    if single and job and not is_table:
        result.attrs |= job.attrs()
    target = Target(folder, overwrite or dry_run, resume, is_table)
    sources = result.encoding.get(keys.SOURCES, ())
    target.check(sources if is_table else [*_input_paths(result, job)])
    # Tables and maps each need libraries of their own, which are slow to import.
    if is_table:
        from localcov.run.table import store_table

        return Report(store_table(result, target, dry_run))
    from localcov.run import build, executors, forecast

    if job is None:
        result = with_storable_names(result, (*result.coords, *result.dims))
    with reporting(progress) as hook:
        executor = executors.Executor(hook)
        if client := current_client():
            from localcov.run.cluster_executor import Cluster

            executor = Cluster(client, hook)
        if dry_run:
            return Report(forecast.forecast(result, job, target, executor))
        built = build.Run(result, job, recipe_of(result, job), target, executor).build()
    heading = built.heading(result, target, time.monotonic() - start)
    return Report("\n".join([heading, *(describe(result, built.summary) if built.summary else ())]))


def _as_dataset(result: object) -> xr.Dataset:
    if isinstance(result, xr.DataArray):
        dataset = result.to_dataset(name="value" if result.name is None else str(result.name))
        recorded = {k: v for k, v in result.attrs.items() if str(k).startswith(keys.PREFIX)}
        return dataset.assign_attrs(recorded)
    if isinstance(result, xr.Dataset):
        return result
    kind = type(result).__name__
    raise LocalcovError(f"write takes an xarray Dataset or DataArray first, not {kind}")


def _selected(result: xr.Dataset, variables: Sequence[str] | str | None) -> xr.Dataset:
    """``result`` with only ``variables`` and the flags, and without a store's own attributes."""
    refuse_unfinished(result.attrs, "the store that this result was read from")
    result = upgraded(result).copy()
    result.attrs = {key: value for key, value in result.attrs.items() if key not in STORE_ATTRS}
    known = [str(name) for name in result.data_vars]
    if not known or not all(result.sizes.values()):
        raise LocalcovError("the result is empty: check how it was selected")
    if variables is None:
        return result
    if isinstance(variables, str):
        variables = variables.replace(",", " ").split()
    if unknown := [name for name in variables if name not in known] if variables else ["nothing"]:
        raise LocalcovError(f"variables must be among {', '.join(known)}, not {unknown[0]}")
    flags = [name for name in known if Meaning.read(result[name].attrs).kind is Kind.FLAGS]
    return result.drop_vars([name for name in known if name not in (*variables, *flags)])


def _is_table(result: xr.Dataset, suffix: str) -> bool:
    """Whether the result is written in one piece, as a table, and not tile by tile as maps."""
    if suffix in _TABLE_SUFFIXES or all(data.ndim < 2 for data in result.data_vars.values()):
        return True
    placed = any("GeoTransform" in coordinate.attrs for coordinate in result.coords.values())
    return keys.SOURCES in result.encoding and not placed


def _input_paths(result: xr.Dataset, job: RasterJob | None) -> Iterator[object]:
    """The files that the result is made from, as far as its arrays remember them."""
    arrays = input_arrays(result, job)
    yield result.attrs.get(keys.INPUT)
    yield from paths_behind(array.variable for array in arrays)
    for encoding in (result.encoding, *(array.encoding for array in arrays)):
        yield from (encoding.get(keys.INPUT), encoding.get("source"))
        yield from (*encoding.get(keys.FILES, ()), *encoding.get(keys.SOURCES, ()))
