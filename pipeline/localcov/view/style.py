"""Colours and limits of variables: the same in a picture and in the dashboard."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

from localcov import metadata
from localcov.metadata import NO_DATA, NOT_COMPUTED, Flag, Kind, Meaning
from localcov.presentation.charts import Coloured

INK, FAINT, RULE, BLANK, MARK = "#1f2933", "#6b7785", "#c5ccd3", "#e9edf1", "#d7191c"
#: Missing values: orange among greys, and grey among colours. No scale comes near its own.
GAP, VOID = "#f0a050", "#70757a"
#: Colours that stay apart under every kind of colour blindness (Okabe and Ito), and two more.
SERIES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#332288", "#882255")


def colour_of(colour: int | str) -> str:
    """The colour of a `Curve`."""
    if isinstance(colour, str):
        return INK if colour == "ink" else FAINT
    return SERIES[colour % len(SERIES)]


@dataclass(frozen=True)
class Style:
    """How values become colours. With ``classes``, `shown` gives each cell's index among them."""

    colours: Colormap
    low: float
    high: float
    log: bool = False
    classes: tuple[Flag, ...] = ()
    ticks: tuple[float, ...] = ()
    gap: str = VOID
    #: Whether the mask of each of ``classes`` is its whole value, and not a bit.
    exclusive: bool = False

    @property
    def norm(self) -> Normalize:
        """Tells how far along the colour scale values lie, from 0 to 1 within its limits."""
        return (LogNorm if self.log else Normalize)(self.low, self.high)

    def scaled(self, shown: Any) -> Any:
        """Values on the scale along which the colours are evenly spread."""
        return np.log(shown) if self.log else shown

    def marks(self) -> list[float]:
        """The round values to write beside a colour bar."""
        return list(self.ticks) or round_values(self.low, self.high, self.log)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """The numbers that the colour scale is applied to."""
        if self.exclusive:
            cells = [values == each.mask for each in self.classes]
            return np.select(cells, list(range(len(cells))), np.nan).astype(np.float32)
        if self.classes:  # Of several flags the first is shown. Class 0 is that of no flag.
            bits = as_bits(values)
            cells = [bits & flag.mask != 0 for flag in self.classes]
            return np.select(cells, list(range(len(cells))), 0).astype(np.float32)
        shown = values.astype(np.float32)
        return np.maximum(shown, np.float32(self.low * 1e-6)) if self.log else shown


def round_values(low: float, high: float, log: bool) -> list[float]:
    """A handful of values to label a scale with."""
    locator: Locator = MaxNLocator(7, steps=[1, 2, 5, 10])
    if log and high > 4 * low:
        locator = LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=8)
    return [float(value) for value in locator.tick_values(low, high) if low <= value <= high]


def as_bits(flags: np.ndarray) -> np.ndarray:
    """Flags as integers, though a reader may have turned them into floats."""
    return np.nan_to_num(flags, nan=NO_DATA.mask).astype(np.int64)


def style_of(attrs: Mapping[Any, Any], sample: np.ndarray) -> Style:
    """A perceptual colour map, and limits that a few wild values in ``sample`` do not stretch."""
    kind = Meaning.read(attrs).kind
    if found := metadata.read_classes(attrs):
        classes = tuple(Flag(each.value, each.name, each.description) for each in found)
        colours = ListedColormap([each.colour for each in found])
        return Style(colours, -0.5, len(found) - 0.5, classes=classes, exclusive=True)
    if "flag_masks" in attrs:
        classes = (Flag(0, "clean", "clean"), *metadata.read_flags(attrs))
        own = iter(SERIES * 8)
        fixed = {0: "#f7f7f2", NO_DATA.mask: "#aab2bb", NOT_COMPUTED.mask: BLANK}
        colours = ListedColormap([fixed.get(flag.mask) or next(own) for flag in classes])
        return Style(colours, -0.5, len(classes) - 0.5, classes=classes)
    if kind is Kind.AXIS:
        return Style(colormaps["twilight"], 0, 180, ticks=(0, 45, 90, 135, 180))
    values = sample[np.isfinite(sample)].astype(float)
    if kind in (Kind.AMPLITUDE, Kind.LENGTH) and (values > 0).any():
        low, high = _limits(values[values > 0])
        log = high > 10 * low > 0
        return Style(colormaps["magma_r" if kind is Kind.LENGTH else "plasma"], low, high, log)
    if kind is Kind.ERROR:
        return Style(colormaps["BuPu"], 0, _limits(values[values > 0])[1])
    if kind is Kind.DIFFERENCE:
        reach = _limits(np.abs(values))[1]
        return Style(colormaps["RdBu"], -reach, reach)
    low, high = _limits(values)
    if kind is Kind.RATIO:
        pale = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.7, 256)))
        return Style(pale, 1, max(high, 1.5), log=high > 5)
    return Style(colormaps["viridis"], low, high)


def coloured_style(part: Coloured) -> Style:
    if part.colours:
        return Style(colormaps[part.colours[0]], *part.colours[1:])
    return style_of(part.values.attrs, part.values.values)


def input_style(sample: np.ndarray) -> Style:
    """Greys, which leave colour to the results."""
    greys = colormaps["gray"].with_extremes(bad=GAP)
    return Style(greys, *_limits(sample[np.isfinite(sample)].astype(float)), gap=GAP)


def _limits(values: np.ndarray) -> tuple[float, float]:
    if not values.size:
        return 0.0, 1.0
    low, high = np.percentile(values, [1, 99]).tolist()
    margin = (abs(high) / 10 or 1) if high - low <= 1e-6 * abs(high) else 0
    return low - margin, high + margin
