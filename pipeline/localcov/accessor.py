"""``dem.localcov.estimate()``: the raster functions as methods of xarray objects."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec

    import xarray as xr


def _function(name: str) -> Any:
    return getattr(import_module("localcov"), name)


class Accessor:
    """Each method is the function of that name in `localcov`, applied to this object."""

    def __init__(self, held: "xr.DataArray | xr.Dataset") -> None:
        self._held = held

    def estimate(self, *arguments: Any, **options: Any) -> "xr.Dataset":
        """Maps of smoothness, roughness and anisotropy. See `localcov.estimate`."""
        return _function("estimate")(self._held, *arguments, **options)

    def spectral(self, *arguments: Any, **options: Any) -> "xr.Dataset":
        """Maps of Matérn parameters. See `localcov.spectral`."""
        return _function("spectral")(self._held, *arguments, **options)

    def periodogram(self, *arguments: Any, **options: Any) -> "xr.Dataset":
        """Local periodograms. See `localcov.periodogram`."""
        return _function("periodogram")(self._held, *arguments, **options)

    def fill(self, *arguments: Any, **options: Any) -> "xr.Dataset":
        """The raster with its gaps filled by local kriging. See `localcov.fill`."""
        return _function("fill")(self._held, *arguments, **options)

    def write(self, out: Any, **options: Any) -> Any:
        """Compute and store this. See `localcov.write`."""
        return _function("write")(self._held, out, **options)

    def quicklook(self, path: Any = None, **options: Any) -> Any:
        """Draw this result. See `localcov.quicklook`."""
        return _function("quicklook")(self._held, path, **options)


def register() -> None:
    """Give xarray the accessor: now if it is loaded, and else as soon as it is.

    Importing xarray here would add half a second to ``--help`` and to each shell completion.
    """
    if "xarray" in sys.modules:
        _attach(sys.modules["xarray"])
    elif not any(isinstance(finder, _AfterXarray) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterXarray())


def _attach(xarray: ModuleType) -> None:
    if not hasattr(xarray.DataArray, "localcov"):
        xarray.register_dataarray_accessor("localcov")(Accessor)
        xarray.register_dataset_accessor("localcov")(Accessor)


class _AfterXarray(MetaPathFinder, Loader):
    """Lets xarray be found and loaded as usual, and then attaches the accessor."""

    def __init__(self) -> None:
        self._searching = False
        self._loader: Any = None

    def find_spec(self, name: str, path: Any, target: Any = None) -> "ModuleSpec | None":
        if name != "xarray" or self._searching:
            return None
        self._searching = True
        try:
            spec = find_spec(name)
        finally:
            self._searching = False
        if spec is not None:
            self._loader, spec.loader = spec.loader, self
        return spec

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self._loader
        if module.__spec__ is not None:
            module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _attach(module)
