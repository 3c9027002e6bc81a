"""One folder for each method, and the list of them. Importing this imports none of them."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from localcov.presentation.hooks import Views


class Method(NamedTuple):
    """A folder of this package, whose ``__init__`` has a public function of the same name.

    The package may also export ``VIEWS``, its charts; ``findings``, a function from a result to
    the lines that its command prints on standard output; and ``BY_PRODUCTS``, a writer for each
    option that names a further table, which the command calls once the result is stored.
    """

    name: str
    #: Its further public functions.
    also: tuple[str, ...] = ()
    #: Those of the further functions that are commands too.
    also_commands: tuple[str, ...] = ()
    #: If so, its functions are methods of the accessor.
    takes_raster: bool = True
    #: If so, it needs a second raster, and reads both before it returns its lazy maps. Its
    #: command starts the workers first, and the dashboard does not offer to run it.
    takes_pair: bool = False
    #: If not, its results are drawn as charts alone. With both, the dashboard offers to run it.
    gives_maps: bool = True
    #: If so, even a raster's result is a table that is computed at once, and not lazily.
    gives_table: bool = False
    #: An option with which the result is such a table after all, and holds no maps.
    table_option: str = ""
    #: For each kind of table that it writes, the columns by which that is recognised.
    columns: tuple[str, ...] = ()

    @property
    def functions(self) -> tuple[str, ...]:
        return self.name, *self.also

    @property
    def package(self) -> ModuleType:
        return import_module(f"{__name__}.{self.name}")

    @property
    def function(self) -> Callable[..., Any]:
        return getattr(self.package, self.name)

    @property
    def views(self) -> "Views":
        from localcov.presentation.hooks import Views

        return getattr(self.package, "VIEWS", Views())


METHODS = (
    Method("estimate"),
    Method("scales"),
    Method(
        "spectral",
        also=("periodogram",),
        also_commands=("periodogram",),
        table_option="overall",
        columns=("nu nu_se", "power_law slope"),
    ),
    Method("fill"),
    Method("segment"),
    Method("align", takes_pair=True),
    Method("zones", gives_maps=False, gives_table=True, columns=("zone observed",)),
    Method("krige", takes_raster=False, columns=("prediction sd",)),
    Method("variance", takes_raster=False, gives_maps=False, columns=("variance sd lower upper",)),
    Method(
        "autocovariance",
        also=("covariance_function",),
        takes_raster=False,
        gives_maps=False,
        gives_table=True,
        columns=("lag covariance lower upper",),
    ),
)


def method_of(function: object) -> Method | None:
    """The method that has a function of this name, which is what a result records."""
    return next((method for method in METHODS if function in method.functions), None)
