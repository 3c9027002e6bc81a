"""Compute a result and store it."""

import os
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import xarray as xr

from localcov.errors import LocalcovError


def write(
    result: xr.Dataset | xr.DataArray,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    resume: bool = False,
    variables: Sequence[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    dry_run: bool = False,
    progress: bool | Callable[[Any], object] = False,
) -> str:
    """Compute ``result`` and store it at ``out``, in the format that the suffix names."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if os.path.exists(out) and not overwrite:
        raise LocalcovError(f"{out} exists: pass --overwrite to replace it")
    suffix = os.path.splitext(out)[1].lower()
    if suffix == ".zarr":
        if os.path.exists(os.path.join(out, "zarr.json")):
            shutil.rmtree(out)
        with warnings.catch_warnings(action="ignore"):
            result.assign_attrs(localcov_format=1, localcov_complete=True).to_zarr(out)
    elif suffix == ".csv":
        from localcov.io.tables import write_table

        write_table(result, out, overwrite=overwrite)
    else:
        from localcov.io.export import export

        export(result, out, overwrite=overwrite)
    return f"Wrote {out}"
