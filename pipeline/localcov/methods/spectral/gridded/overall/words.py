"""What the summary says of an overall spectrum."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from localcov.io.report import share_text
from localcov.methods.spectral.gridded.overall.peaks import MOST_PEAKS, Peak
from localcov.methods.spectral.gridded.overall.sums import Cover, Sums
from localcov.presentation.words import number, unit_of


def summary(
    layer: Mapping[str, Any], sums: Sums, cover: Cover, units: Mapping[str, str]
) -> Iterator[str]:
    """The lines about one layer's variables, whose ``units`` are a length and a value."""

    def told(value: float, kind: str = "length") -> str:
        return f"{number(value, 3)} {unit_of({'units': units[kind]})}".strip()

    (rows, columns), slope = cover.shape, layer["slope"]
    line = f"Averaged {sums.windows:,} window{'s' * (sums.windows > 1)} of {rows:,} x {columns:,}"
    pixels = math.prod(map(len, cover.starts)) * rows * columns
    gaps = f", without the {share_text(pixels - sums.pixels, pixels)} in gaps"
    yield f"{line} pixels{gaps if sums.pixels < pixels else ''}."
    if sums.blunders:
        yield f"The gaps include {sums.blunders:,} pixels where the two rasters differ wildly."
    alpha = f", which is alpha {slope - 2:.2f}" if slope > 2 else ""
    yield f"The best power law goes as frequency^{-slope:.2f}{alpha}."

    table = np.transpose([layer[f"peak_{name}"] for name in Peak._fields])
    peaks = [Peak(*row) for row in table if np.isfinite(row[0])]
    for peak in peaks:
        way = "in all directions"
        if np.isfinite(peak.direction):
            across, along = (round(peak.direction + turn) % 180 for turn in (0, 90))
            way = f"direction {across}° (the crests run at {along}°)"
        yield (
            f"Peak: wavelength {told(peak.wavelength)}, {way}, amplitude "
            f"{told(peak.amplitude, 'value')}, {number(peak.ratio, 3)}× its flanks."
        )
    if not peaks:
        yield "No peak stands out."
    elif len(peaks) == MOST_PEAKS:
        yield f"These are the {MOST_PEAKS} highest peaks: there may be more."

    if "coherence" not in layer:
        return
    parting, east, north = (layer[n] for n in ("agreement_wavelength", "shift_east", "shift_north"))
    if np.isnan(parting):
        yield "The two rasters do not agree: their coherence is under 0.5 even for long waves."
    elif parting:
        yield (
            f"The two rasters stop agreeing at a wavelength of {told(parting)}: their coherence "
            "is under 0.5 for shorter waves."
        )
    else:
        yield "The two rasters agree down to the shortest waves, with a coherence over 0.5."
    if np.hypot(east, north) > 0.05 * np.hypot(*cover.axes).min():
        yield (
            f"The first must move {told(abs(east))} {'east' if east > 0 else 'west'} and "
            f"{told(abs(north))} {'north' if north > 0 else 'south'} to lie on the second. "
            "The coherence allows for that."
        )
