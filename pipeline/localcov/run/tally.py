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

#: Typical values come from about this many cells, on a lattice over the whole result.
SAMPLE = 20_000


@dataclass
class Tally:
    """Exact counts of cells and flags, and a sample of the leading variable and its error."""

    counts: Counter[str] = field(default_factory=Counter)
    samples: dict[str, list[float]] = field(default_factory=dict)
    #: For a fill, the sum of its standard deviations.
    sd: float = 0

    @classmethod
    def of(cls, layout: Layout, index: Sequence[int], maps: Mapping[str, NDArray[Any]]) -> Tally:
        """The tally of one tile."""
        arrays, tally = layout.levels[1], cls()
        if "flags" in arrays and arrays["flags"].dtype.kind == "u":
            tally.counts.update(
                _count_flags(maps["flags"], arrays["flags"].is_blank(maps["flags"]))
            )
        first = next(iter(arrays))
        tally.counts["cells"] = maps[first].size
        if arrays[first].is_blank(maps[first]) or arrays[first].dtype.kind != "f":
            return tally
        tally.counts["valued"] = maps[first].size - int(np.count_nonzero(np.isnan(maps[first])))
        if first == "prediction" and "sd" in maps:  # A fill, whose news is where sd is above 0.
            filled = maps["sd"][maps["sd"] > 0]
            tally.counts.update({"filled": filled.size})
            tally.sd = float(filled.sum(dtype=float))
        lattice = _lattice(layout, index)
        for name in (first, f"{first}_se"):
            if name in arrays and maps[name].ndim == len(index):
                sample = round_bits(maps[name][lattice].ravel(), arrays[name].keep_bits)
                tally.samples[name] = [
                    float(f"{v:.7g}") for v in sample[np.isfinite(sample)].tolist()
                ]
        return tally

    def add(self, other: Tally) -> None:
        self.counts.update(other.counts)
        self.sd += other.sd
        for name, values in other.samples.items():
            self.samples.setdefault(name, []).extend(values)

    def summary(self, first: str) -> dict[str, Any]:
        """What a store records as ``localcov_summary``."""
        fill: dict[str, Any] = {}
        if (filled := self.counts.get("filled")) is not None:
            fill = {"filled": filled, "mean_sd": float(f"{self.sd / max(filled, 1):.4g}")}
        return fill | {
            "variable": first,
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
