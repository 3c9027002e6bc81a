"""Fields with known truth.

Call a kind's own function, as in ``simulate.power_law(512, alpha=1.2)``, or name the kind, as in
``simulate("power_law", shape=512, alpha=1.2)``. The same seed gives the same field.
"""

import inspect
import sys
from collections.abc import Callable
from types import ModuleType

import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.simulate.covariances import deformation, from_covariance, matern, points
from localcov.simulate.fractal import mbm, planted, planted_alpha, power_law

__all__ = [
    "deformation",
    "from_covariance",
    "matern",
    "mbm",
    "planted",
    "planted_alpha",
    "points",
    "power_law",
]


class _CallableModule(ModuleType):
    """Makes this module callable, so that ``localcov.simulate(kind, ...)`` works."""

    def __call__(
        self, kind: str = "power_law", *arguments: object, **options: object
    ) -> xr.DataArray | pd.DataFrame:
        """Call the function that ``kind`` names, with the other arguments."""
        name = checks.choice("kind", str(kind).replace("-", "_"), __all__)
        function: Callable[..., xr.DataArray | pd.DataFrame] = globals()[name]
        signature = inspect.signature(function)
        try:
            signature.bind(*arguments, **options)
        except TypeError as error:
            known = ", ".join(signature.parameters)
            raise LocalcovError(f"the kind {name} takes {known}: {error}") from None
        return function(*arguments, **options)


sys.modules[__name__].__class__ = _CallableModule
