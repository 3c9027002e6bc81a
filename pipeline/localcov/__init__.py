"""Local roughness, smoothness and anisotropy of rasters, and gap filling by local kriging.

The names in ``__all__`` are the public interface. Each is imported on first use, so that
importing the package loads no plotting library and compiles nothing.
"""

from importlib import import_module
from typing import Any

from localcov._version import __version__
from localcov.accessor import register as _register_accessor
from localcov.errors import LocalcovError, LocalcovWarning

_HOMES = {
    "autocovariance": "api.autocovariance",
    "covariance_function": "api.autocovariance",
    "dashboard": "api.dashboard",
    "demo": "api.demo",
    "estimate": "rasters.estimate",
    "export": "io.export",
    "fill": "rasters.fill",
    "info": "io.info",
    "ingest": "run.ingest",
    "krige": "api.krige",
    "open_raster": "io.raster",
    "periodogram": "api.spectral",
    "quicklook": "view.quicklook",
    "spectral": "api.spectral",
    "variance": "api.variance",
    "write": "run.write",
}

__all__ = ["LocalcovError", "LocalcovWarning", "__version__", "simulate"]
__all__ += _HOMES
_register_accessor()


def __getattr__(name: str) -> Any:
    if name == "simulate":
        return import_module("localcov.simulate")
    if name in _HOMES:
        return getattr(import_module(f"localcov.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'localcov' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
