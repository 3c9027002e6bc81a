"""Fields with known truth.

Call a kind's own function, as in ``simulate.power_law(512, alpha=1.2)``, or name the kind, as in
``simulate("power_law", shape=512, alpha=1.2)``. The same seed gives the same field.
"""

import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

from localcov import checks
from localcov.errors import LocalcovError
from localcov.simulate.fractal import power_law
from localcov.simulate.lazy import planted, planted_alpha
from localcov.simulate.multifractional import mbm
from localcov.simulate.points import points
from localcov.simulate.stationary import deformation, from_covariance, matern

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
    """Lets ``localcov.simulate`` be both the function of its command and the home of the kinds."""

    def __call__(self, kind: str = "power_law", *arguments: Any, **options: Any) -> Any:
        name = checks.choice("kind", str(kind).replace("-", "_"), __all__)
        function: Callable[..., Any] = globals()[name]
        signature = inspect.signature(function)
        try:
            signature.bind(*arguments, **options)
        except TypeError as error:
            known = ", ".join(signature.parameters)
            raise LocalcovError(f"the kind {name} takes {known}: {error}") from None
        return function(*arguments, **options)


sys.modules[__name__].__class__ = _CallableModule
