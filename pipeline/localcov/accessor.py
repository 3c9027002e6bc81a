"""``dem.localcov.estimate()``: the raster functions as methods of xarray objects."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

import xarray as xr

from localcov.methods import METHODS


class Accessor:
    """Each method is the function of that name in `localcov`, applied to this object."""

    def __init__(self, held: xr.DataArray | xr.Dataset) -> None:
        self._held = held


def _method(name: str) -> Callable[..., Any]:
    def method(self: Accessor, *arguments: Any, **options: Any) -> Any:
        return getattr(import_module("localcov"), name)(self._held, *arguments, **options)

    method.__name__ = method.__qualname__ = name
    method.__doc__ = f"`localcov.{name}`, applied to this object."
    return method


def register() -> None:
    """Give xarray the accessor."""
    names = [name for method in METHODS if method.takes_raster for name in method.functions]
    for name in (*names, "flagged", "write", "quicklook"):
        setattr(Accessor, name, _method(name))
    if not hasattr(xr.DataArray, "localcov"):
        xr.register_dataarray_accessor("localcov")(Accessor)
        xr.register_dataset_accessor("localcov")(Accessor)
