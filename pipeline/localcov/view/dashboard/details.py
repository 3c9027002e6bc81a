"""What is told beside the maps: the values and charts of a place, and those of a whole result."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from localcov.errors import LocalcovError
from localcov.metadata import Flag, error_of, keys, read_classes, read_flags
from localcov.methods import METHODS
from localcov.presentation.charts import Chart, Curve, series_chart
from localcov.presentation.hooks import PlaceChart
from localcov.presentation.words import estimate_of, label_of, number, options_of, title_of, unit_of
from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.scene import INPUT, Scene, views_of
from localcov.view.style import as_bits
from localcov.view.tiles import Layer, computed

#: Each is a name, a value and a hint.
Rows = list[tuple[str, str, str]]
#: Makes a chart under each title.
Makers = Mapping[str, Callable[[], Chart]]
_SHARE = html.share("1 1 280px")
#: Their room is made at once: in a notebook, parts that are added later ask the web for styles.
_MOST_CHARTS = 5


class Spot:
    """A place on a map. It is the `Click` that the methods make their charts from."""

    def __init__(self, scene: Scene, x: float, y: float, layer: Layer) -> None:
        index, pixels = scene.frame.cell_at(x, y), (scene.inputs or scene.maps).frame
        assert index is not None
        self.scene, self.layer, self.index = scene, layer, index
        self.estimator = str(scene.result.attrs.get(keys.ESTIMATOR, ""))
        self.options = options_of(scene.result)
        self.grid, self.input_grid = scene.frame.grid, pixels.grid
        x, y = scene.frame.centre_of(*index)
        # Of a window with an even side, this is the first pixel past the centre.
        self.pixel = pixels.cell_at(x + pixels.dx / 4, y + pixels.dy / 4) if scene.inputs else None

    @cached_property
    def cell(self) -> xr.Dataset:
        cells = [range(index, index + 1) for index in self.index]
        cell = self.scene.maps.window(self.scene.names, cells, self.layer)
        return cell.squeeze().assign_attrs(self.scene.result.attrs)

    def window(self, names: Sequence[str], rows: range, columns: range) -> xr.Dataset:
        maps = self.scene.maps.full[list(names)]
        inner = {*self.scene.description.inner_dims} & {*maps.dims}
        layer = {dim: index for dim, index in self.layer.items() if dim not in inner}
        labels = {name: c.variable for name, c in maps.coords.items() if inner & {*c.dims}}
        return self.scene.maps.window(names, [rows, columns], layer).assign_coords(labels)

    def patch(self, before: int, after: int, whole: bool = False) -> xr.DataArray:
        if self.scene.source is None or self.pixel is None:
            raise LocalcovError("this needs the input raster: give it as the source")
        grid, window = self.input_grid, {}
        for dim, index, size in zip(grid.dims, self.pixel, grid.shape, strict=True):
            index = min(max(index, before), size - after) if whole else index
            window[dim] = slice(max(index - before, 0), index + after)
        patch = self.scene.source.isel({**self.layer, **window}, missing_dims="ignore")
        patch = computed(patch).transpose(*grid.dims)
        patch.encoding = {keys.SURVEYED: True}  # A patch is no ground for advice about the raster.
        return patch

    def where(self) -> str:
        frame = self.scene.frame
        x, y = frame.centre_of(*self.index)
        if not frame.on_map:
            return f"row {math.floor(abs(y)):,}, column {math.floor(abs(x)):,}"
        digits = max(math.ceil(-math.log10(min(abs(frame.dx), abs(frame.dy)))), 0)
        names = ("longitude", "latitude") if frame.grid.geographic else ("x", "y")
        return f"{names[0]} {x:,.{digits}f}  ·  {names[1]} {y:,.{digits}f}"

    def values(self) -> Rows:
        rows = rows_of(self.cell)
        if self.pixel is not None:
            value = number(self.patch(0, 1).values.flat[0], 6)
            rows.append(("Input", f"{value} {unit_of(self.scene.attrs(INPUT))}".strip(), ""))
        return rows

    def charts(self) -> dict[str, PlaceChart]:
        """Those of the result's own method, and then those that suit any raster."""
        declared, names = views_of(self.scene.result).clicked, set(self.scene.names)
        charts = [chart for chart in declared if not chart.everywhere and {*chart.needs} <= names]
        if not self.scene.is_from_table:
            every = (chart for m in METHODS if m.takes_raster for chart in m.views.clicked)
            charts += [chart for chart in every if chart.everywhere]
        return {chart.title: chart for chart in charts}

    def series(self, name: str, along: Hashable) -> Chart:
        """The place's values of a map along a dimension of layers."""
        maps, cells = self.scene.maps, [range(index, index + 1) for index in self.index]
        names = [name, *filter(None, [error_of(name, maps.full.data_vars)])]
        line = maps.window(names, cells, {d: i for d, i in self.layer.items() if d != along})
        return series_chart(line.squeeze().assign_coords({along: maps.full[along]}), name, along)


def rows_of(cell: xr.Dataset) -> Rows:
    """A row for each variable of a dataset with no dimensions. An error is in its value's row."""
    errors, rows = {error_of(name, cell.data_vars) for name in cell.data_vars}, []
    for name, variable in cell.data_vars.items():
        title, label = title_of(name, variable.attrs), label_of(name, variable.attrs)
        if name == "flags":
            bits = int(as_bits(variable.values))
            said = "; ".join(flag.description for flag in flags_in(bits, variable))
            rows.append(("Flags", said or str(bits or "none"), label))
        elif classes := read_classes(variable.attrs):
            own = next((each for each in classes if each.value == variable), None)
            rows.append((title, own.name, own.description) if own else (title, "none", ""))
        elif name not in errors:
            unit = unit_of(variable.attrs)
            if variable.isnull() or "unit" in unit:  # As in "map unit", which only stands in.
                unit = ""
            value = estimate_of(cell, str(name)) + (unit if unit == "°" else f" {unit}")
            rows.append((title, value.strip(), label))
    return rows


def flags_in(bits: int, flags: xr.DataArray) -> list[Flag]:
    return [flag for flag in read_flags(flags.attrs) if bits & flag.mask]


def summary_of(result: xr.Dataset) -> str:
    """As HTML: the result's own note, its classes, and how many values have each flag."""
    note, flags = result.attrs.get(keys.NOTE), result.get("flags")
    rows = [(c.name, c.description, "") for v in result.values() for c in read_classes(v.attrs)]
    if flags is not None and 0 < flags.size <= 10**6 and flags.ndim and not flags.chunks:
        bits = as_bits(flags.values)
        counts = ((flag, np.count_nonzero(bits & flag.mask)) for flag in read_flags(flags.attrs))
        rows += [(f"{n:,} of {bits.size:,}", f.description, f.meaning) for f, n in counts if n]
    return (html.status(str(note)) if note else "") + (html.table(rows) if rows else "")


class Details:
    """The values and charts of a place. Each appears when it is ready."""

    def __init__(self, page: Page, prompt: str, hint: str) -> None:
        self._page, self._slots = page, [_Slot() for _ in range(_MOST_CHARTS)]
        self.values = html.pane(html.heading(prompt, hint), margin=(6, 12, 0, 12))
        #: Those on show, by their titles.
        self.charts: dict[str, _Slot] = {}
        parts = pn.Column(self.values, styles=_SHARE), *(slot.view for slot in self._slots)
        self.view = html.card(html.wrapping(*parts), flex="2 1 300px")

    def show(self, caption: tuple[str, str], values: Callable[[], Rows], charts: Makers) -> None:
        def say(markup: str) -> None:
            self.values.object = html.caption(*caption) + markup

        failed = partial(html.tag, "problem")
        self._page.read("values", lambda: html.table(values()), say, lambda why: say(failed(why)))
        self.charts = dict(zip(charts, self._slots, strict=False))
        for index, slot in enumerate(self._slots):
            slot.view.visible = index < len(charts)
        for index, (title, slot) in enumerate(self.charts.items()):
            if slot.title != title:
                slot.title, slot.plot.visible = title, False
            slot.say("working (the very first fit also compiles)")
            self._page.read(f"chart {index}", partial(_drawn, charts[title]), slot.show, slot.fail)


def _drawn(make: Callable[[], Chart]) -> tuple[Any, str]:
    from localcov.view.dashboard.charts import rendered

    chart = make()
    if not any(np.nan_to_num(part.y).any() for part in chart.parts if isinstance(part, Curve)):
        raise LocalcovError("nothing to draw: the values are missing or flat here")
    return rendered(chart), chart.title


class Gallery:
    """The charts and the summary that a result has as a whole."""

    def __init__(self, page: Page, height: int = 300) -> None:
        self._page, self._height = page, height
        self._slots, self._summary = [_Slot() for _ in range(_MOST_CHARTS)], html.pane()
        self.view = html.card(html.wrapping(*(slot.view for slot in self._slots)), self._summary)
        self.view.visible = False

    def show(self, make: Callable[[], Sequence[Chart]] = tuple, result: Any = None) -> None:
        """Show the charts that ``make`` gives, and the summary of ``result`` if there is one."""

        def work() -> tuple[list[tuple[Any, str]], str]:
            charts, summary = make(), "" if result is None else summary_of(result)
            if not charts:  # HoloViews is slow to import.
                return [], summary
            from localcov.view.dashboard.charts import can_draw, rendered

            return [(rendered(c, self._height), c.title) for c in charts if can_draw(c)], summary

        self._page.read("gallery", work, self._show)

    def _show(self, found: tuple[list[tuple[Any, str]], str]) -> None:
        drawn, self._summary.object = found
        self.view.visible = any(found)
        for index, slot in enumerate(self._slots):
            slot.view.visible = index < len(drawn)
        for slot, (figure, slot.title) in zip(self._slots, drawn, strict=False):
            slot.show((figure, ""))


class _Slot:
    """The room for one chart, under a title and a note."""

    def __init__(self) -> None:
        self.title, self.caption = "", html.pane(margin=(6, 12, 0, 12))
        self.plot = pn.pane.Bokeh(sizing_mode="stretch_width", margin=(0, 8, 2, 2))
        self.view = pn.Column(self.caption, self.plot, styles=_SHARE, visible=False)

    def say(self, note: str) -> None:
        self.caption.object = html.side_by_side(html.heading(self.title, note))

    def show(self, drawn: tuple[Any, str]) -> None:
        self.plot.param.update(object=drawn[0], visible=True)
        self.say(drawn[1])

    def fail(self, message: str) -> None:
        self.plot.visible = False
        self.say(message)
