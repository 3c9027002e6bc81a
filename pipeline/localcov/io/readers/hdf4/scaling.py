"""What ``scale_factor`` and ``add_offset`` mean in an HDF4 file, which is seldom what CF says.

| product | value |
| --- | --- |
| HDF4's own rule, and MODIS's atmosphere products | scale × (stored − offset) |
| MODIS land temperature and emissivity (11, 21), and 15 to 17 and 43 | scale × stored + offset |
| MODIS reflectance and vegetation indices (09, 13), given a scale of 10, 100... | stored / scale |
"""

import math
import re
from collections.abc import Mapping
from typing import Any

from localcov.rasters.decoding import numbers_in

_MODIS = re.compile(r"M[OYC]D|VNP|VIP")
_AS_CF = re.compile(r"M[OYC]D(11|15|16|17|21|43)|_LST")


def in_cf_terms(attrs: Mapping[str, Any], product: str) -> tuple[dict[str, Any], tuple[str, ...]]:
    """``attrs`` with CF's scale and offset, and advice. ``product`` holds the file's names."""

    def number(name: str, default: float) -> float:
        return next(iter(numbers_in(attrs.get(name, ()))), default)

    scale, offset = number("scale_factor", 1.0) or 1.0, number("add_offset", 0.0)
    modis, doubt = _MODIS.search(product), None
    if scale >= (10 if modis else 1000) and math.log10(scale).is_integer():
        doubt = f"divided by its scale of {scale:g}, as in MODIS's vegetation indices"
        scale, offset = 1 / scale, -offset / scale
    elif offset and not _AS_CF.search(product):
        if 0 < abs(offset) < 1:  # As a count of stored steps, this would make no sense.
            doubt = "scale × stored + offset"
        else:
            doubt, offset = "scale × (stored − offset), by HDF4's rule", -offset * scale
    dropped = "scale_factor_err", "add_offset_err", "calibrated_nt"
    kept = {key: value for key, value in attrs.items() if key not in dropped}
    advice = (f"its values are taken as {doubt}: check their range",) if doubt and not modis else ()
    return kept | {"scale_factor": scale, "add_offset": offset}, advice
