"""What a method may declare as ``VIEWS`` on its public face. All of it is optional."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import pandas as pd
import xarray as xr

from localcov.ground.grid import Grid
from localcov.points.places import PLACE
from localcov.presentation.charts import Chart
from localcov.presentation.words import estimate_of


class Click(Protocol):
    """A place that was clicked on a map, in the layer that is shown."""

    #: What made the result, which is empty if there is none yet, and with which options.
    estimator: str
    options: dict[str, Any]
    #: The result's grid, and the row and column on it.
    grid: Grid
    index: tuple[int, int]
    #: The same for the input. ``pixel`` is None if that is not at hand.
    input_grid: Grid
    pixel: tuple[int, int] | None

    @property
    def cell(self) -> xr.Dataset:
        """One value of each map."""

    def window(self, names: Sequence[str], rows: range, columns: range) -> xr.Dataset:
        """Cells of some maps, whole along the dimensions that the method added."""

    def patch(self, before: int, after: int, whole: bool = False) -> xr.DataArray:
        """The input around the place. At an edge it is cut, or if ``whole`` moved inwards."""


class PlaceChart(NamedTuple):
    """A chart of a clicked place. The title of what ``make`` returns is the note under this one."""

    title: str
    make: Callable[[Click], Chart]
    #: The maps that it is made from.
    needs: tuple[str, ...] = ()
    #: Whether it suits any raster, and not only this method's results.
    everywhere: bool = False


class Control(NamedTuple):
    """An option in the dashboard. It is a list of ``choices``, a switch, or else a text."""

    default: Any
    label: str = ""
    choices: list[Any] | dict[str, Any] | None = None
    #: Whether the command that is shown spells the option out even at its default.
    spelled: bool = False
    #: If so, it is a choice among the raster's dimensions of layers, or none of them.
    names_layers: bool = False
    #: If so, it is offered only for a raster that has layers.
    for_stacks: bool = False


class Offer(NamedTuple):
    """How the dashboard previews and runs a raster method."""

    #: A word or two after its name in the list.
    topic: str = ""
    #: By default, each option whose default is a number, a text or a truth value.
    controls: Mapping[str, Control] | None = None
    #: The sides, in pixels, of a preview and of its chunks.
    side: int = 768
    chunk: int = 256


class Samples(NamedTuple):
    """The scattered data behind a result. Pictures mark them, and leave out what is far off."""

    #: A row of x and y for each.
    xy: Any
    crs_wkt: str | None
    #: For rows of x and y in that CRS, whether each is far from all the data.
    far: Callable[[Any], Any]


@dataclass(frozen=True)
class Views:
    """How a method's results are drawn in the quicklook and the dashboard."""

    #: The quicklook's charts, which stand under the maps if there are any. A gridded result is
    #: given as a coarse sample of its maps, with all that is no map.
    charts: Callable[[xr.Dataset], Sequence[Chart]] | None = None
    samples: Callable[[xr.Dataset], Samples | None] = lambda _: None
    #: For a result with no maps, the dimensions that its charts run along. The dashboard shows one
    #: layer of the others at a time: as ``series`` if they are one, and else as ``charts``.
    along: Callable[[xr.Dataset], tuple[Hashable, ...]] = lambda _: ()
    series: Callable[[xr.Dataset], Chart] | None = None
    #: The dimension along which a result has a row for each place or shape, and its main variables.
    rows: str = PLACE
    leading: tuple[str, ...] = ()
    #: If a shape has several rows, the coordinate that tells them apart.
    parts: Callable[[xr.Dataset], str | None] = lambda _: None
    clicked: tuple[PlaceChart, ...] = ()
    offer: Offer = field(default_factory=Offer)
    #: The result in a table that has the method's ``columns``.
    from_table: Callable[[pd.DataFrame], xr.Dataset] | None = None


def fit_in_words(fit: xr.Dataset, name: str, symbol: str, stored: bool) -> str:
    """A chart's note: the fitted value of ``name``, and whether it was fitted on the click."""
    if name not in fit or fit[name].isnull():
        return "nothing was fitted here"
    return f"{symbol} = {estimate_of(fit, name)}" + ("" if stored else ", fitted just now")
