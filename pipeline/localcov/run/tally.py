"""What is counted while a result is written, so that its summary needs no second pass."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.io.store.chunks import round_bits
from localcov.io.store.layout import Layout
from localcov.io.store.overviews import masks_in
from localcov.metadata.description import Kind

#: Typical values come from about this many cells, on a lattice over the whole result.
SAMPLE = 20_000


@dataclass
class Tally:
    """Exact counts of cells and flags, and samples of the leading variables and their errors."""

    counts: Counter[str] = field(default_factory=Counter)
    samples: dict[str, list[float]] = field(default_factory=dict)
    #: The sum of the variable that the description wants counted.
    total: float = 0

    @classmethod
    def of(cls, layout: Layout, index: Sequence[int], maps: Mapping[str, NDArray[Any]]) -> Tally:
        """The tally of one tile."""
        arrays, described, tally = layout.levels[1], layout.description, cls()
        if name := layout.flags:
            tally.counts.update(_count_flags(maps[name], arrays[name].is_blank(maps[name])))
        first = next(iter(arrays))
        tally.counts["cells"] = maps[first].size
        if arrays[first].dtype.kind != "f":
            return tally
        if not arrays[first].is_blank(maps[first]):
            tally.counts["valued"] = int(np.count_nonzero(maps[first] == maps[first]))
            if described.counted in arrays:
                news = maps[described.counted][maps[described.counted] > 0]
                tally.counts.update({"counted": news.size})
                tally.total = float(news.sum(dtype=float))
        lattice, typical = _lattice(layout, index), (first, *described.typical)
        for name, array in arrays.items():
            is_error = array.meaning.kind is Kind.ERROR and array.meaning.of in typical
            if (name in typical or is_error) and maps[name].ndim == len(index):
                sample = round_bits(maps[name][lattice].ravel(), array.keep_bits)
                sample = sample[np.isfinite(sample)].tolist()
                tally.samples[name] = [float(f"{value:.7g}") for value in sample]
        return tally

    def add(self, other: Tally) -> None:
        self.counts.update(other.counts)
        self.total += other.total
        for name, values in other.samples.items():
            self.samples.setdefault(name, []).extend(values)

    def summary(self, layout: Layout) -> dict[str, Any]:
        """What a store records as its summary."""
        found: dict[str, Any] = {}
        if (count := self.counts.get("counted")) is not None:
            found[layout.description.counted_as or "counted"] = count
            found[f"mean_{layout.description.counted}"] = float(f"{self.total / max(count, 1):.4g}")
        return found | {
            "variable": next(iter(layout.levels[1])),
            "cells": self.counts["cells"],
            "valued": self.counts["valued"],
            "flags": {key: n for key, n in sorted(self.counts.items()) if key.isdigit() and n},
            "deciles": {
                name: [float(f"{q:.6g}") for q in np.quantile(values, [0.1, 0.5, 0.9])]
                for name, values in sorted(self.samples.items())
                if values
            },
        }


def _count_flags(flags: NDArray[Any], blank: bool) -> dict[str, int]:
    if blank:
        return {str(flags.flat[0]): flags.size}
    counts = {str(mask): int(np.count_nonzero(flags & mask)) for mask in masks_in(flags)}
    return counts | {"0": flags.size - int(np.count_nonzero(flags))}


def _lattice(layout: Layout, index: Sequence[int]) -> tuple[Any, ...]:
    tiles = layout.tiles
    cells = math.prod(tiles.layers) * math.prod(tiles.shape)
    step = math.ceil((cells / SAMPLE) ** (1 / len(tiles.dims)))
    starts = zip(tiles.shape, tiles.corner(index), strict=True)
    return (..., *(slice((min(step, n) // 2 - at) % step, None, step) for n, at in starts))
