"""CF bit flags that say why a value is missing or doubtful. Zero is clean."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError


class Flag(NamedTuple):
    """One bit. ``description`` completes "12% of cells: ..." and holds no semicolon."""

    mask: int
    meaning: str
    description: str


# These two bits mean the same in every result. The others belong to the estimator.
NO_DATA = Flag(1, "no_data", "no input data")
NOT_COMPUTED = Flag(128, "not_computed", "not computed yet (finish the run with --resume)")


def flag_attrs(flags: Iterable[Flag]) -> dict[str, Any]:
    """The attributes of a ``flags`` variable."""
    ordered = sorted(flags)
    return {
        "long_name": "why a value is missing or doubtful",
        "units": "1",
        "flag_masks": [flag.mask for flag in ordered],
        "flag_meanings": " ".join(flag.meaning for flag in ordered),
        "flag_descriptions": "; ".join(flag.description for flag in ordered),
    }


def read_flags(attrs: Mapping[Any, Any]) -> list[Flag]:
    """The inverse of `flag_attrs`."""
    masks = attrs.get("flag_masks", [])
    masks = masks.split() if isinstance(masks, str) else np.atleast_1d(masks)  # Text in a GeoTIFF.
    meanings = str(attrs.get("flag_meanings", "")).split()
    descriptions = str(attrs.get("flag_descriptions", "; ".join(meanings))).split("; ")
    return [Flag(int(m), n, d) for m, n, d in zip(masks, meanings, descriptions, strict=False)]


def flagged(
    result: xr.Dataset | xr.DataArray, *names: str, besides: str | Iterable[str] = ()
) -> xr.DataArray:
    """Find the cells of a result that have certain flags.

    Each method numbers its own bits, so select them by name and not by number.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        A result, or its variable ``flags``.
    *names : str
        Words from the attribute ``flag_meanings``, such as ``"flat"``. With none, all flags count.
    besides : str or iterable of str, optional
        Flags that do not count. ``maps.where(~flagged(maps, besides="flat"))`` keeps the cells
        that are clean or only flat.

    Returns
    -------
    xarray.DataArray
        True where a cell has at least one of the flags. It is lazy if the result is.

    See Also
    --------
    write : Its summary counts each flag.

    Examples
    --------
    >>> import localcov, numpy as np
    >>> field = localcov.simulate.power_law(64)
    >>> field[10:13, 20:24] = np.nan
    >>> print(int(localcov.flagged(localcov.estimate(field), "no_data").sum()))
    12
    """
    variables = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    flags = next((each for each in variables if "flag_masks" in getattr(each, "attrs", ())), None)
    if flags is None:
        raise LocalcovError("this has no flags: give a whole result, or its variable flags")
    masks = {flag.meaning: flag.mask for flag in read_flags(flags.attrs)}
    ignored = [besides] if isinstance(besides, str) else list(besides)
    for name in (*names, *ignored):
        if not isinstance(name, str) or name not in masks:
            raise LocalcovError(f"there is no flag {name!r}: choose among {', '.join(masks)}")
    bits = sum({masks[name] for name in names or masks if name not in ignored})
    whole = flags.fillna(NO_DATA.mask).astype(np.uint32) if flags.dtype.kind == "f" else flags
    return ((whole & bits) != 0).rename("flagged").drop_attrs(deep=False)
