"""One folder for each method, and the list of them. Importing this imports none of them."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from localcov.presentation.hooks import Views


class Method(NamedTuple):
    """A folder of this package, whose ``__init__`` has a public function of the same name."""

    name: str
    #: Its line in ``localcov --help``, if it has no file in ``cli``.
    summary: str = ""
    #: Its further public functions.
    also: tuple[str, ...] = ()
    #: If so, its functions are methods of the accessor.
    takes_raster: bool = True
    #: If not, its results are drawn as charts alone. With both, the dashboard offers to run it.
    gives_maps: bool = True
    #: The columns that give away a table of its results.
    columns: tuple[str, ...] = ()

    @property
    def functions(self) -> tuple[str, ...]:
        return self.name, *self.also

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(import_module(f"{__name__}.{self.name}"), self.name)

    @property
    def views(self) -> "Views":
        from localcov.presentation.hooks import Views

        return getattr(import_module(f"{__name__}.{self.name}"), "VIEWS", Views())


METHODS = (
    Method("estimate"),
    Method("scales"),
    Method("spectral", also=("periodogram",), columns=("nu", "nu_se")),
    Method("fill"),
    Method("zones", gives_maps=False, columns=("zone", "observed")),
    Method("krige", takes_raster=False, columns=("prediction", "sd")),
    Method(
        "variance",
        takes_raster=False,
        gives_maps=False,
        columns=("variance", "sd", "lower", "upper"),
    ),
    Method(
        "autocovariance",
        also=("covariance_function",),
        takes_raster=False,
        gives_maps=False,
        columns=("lag", "covariance", "lower", "upper"),
    ),
)


def method_of(function: object) -> Method | None:
    """The method that has a function of this name, which is what a result records."""
    return next((method for method in METHODS if function in method.functions), None)
