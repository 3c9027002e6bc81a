"""Names that NetCDF and Zarr can hold. A table's columns may be called anything."""

import re
from collections.abc import Hashable, Iterable

import xarray as xr

#: NetCDF allows 256 bytes.
_LONGEST = 240


def storable_name(name: object) -> str:
    text = str(name).encode(errors="replace")[:_LONGEST].decode(errors="ignore").strip()
    return re.sub(r"^\W|[/\\\x00-\x1f\x7f]", "_", text) or "_"


def with_storable_names(result: xr.Dataset, names: Iterable[Hashable] | None = None) -> xr.Dataset:
    """``result`` with an underscore for each character that will not do, in all names or these."""
    taken, renamed = {*result.variables, *result.dims}, {}
    for name in dict.fromkeys((*result.variables, *result.dims) if names is None else names):
        if (safe := storable_name(name)) != name:
            while safe in taken:
                safe += "_"
            taken.add(safe)
            renamed[name] = safe
    return result.rename(renamed) if renamed else result
