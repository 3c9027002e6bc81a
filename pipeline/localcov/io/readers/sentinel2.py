"""Sentinel-2's counts, which are 10000 × reflectance, plus 1000 from processing baseline 04.00 on.

Earth Search's first collection has mostly taken the 1000 off, and says so in a flag, though it
declares the offset all the same. Its second and the Copernicus Data Space declare it rightly.
The Planetary Computer declares neither scale nor offset.
"""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.rasters.decoding import Advice

_BANDS = "b01 b02 b03 b04 b05 b06 b07 b08 b8a b09 b10 b11 b12"
_NAMES = "coastal blue green red rededge1 rededge2 rededge3 nir nir08 nir09 cirrus swir16 swir22"
#: From each band's number to its common name, and back.
ALIASES = dict(zip(f"{_BANDS} {_NAMES}".split(), f"{_NAMES} {_BANDS}".split(), strict=True))
_OFFSET_SINCE = np.datetime64("2022-01-25")


def is_scene(item: Any) -> bool:
    return bool(re.match("S2[A-D]_", item.id)) or "s2:processing_baseline" in item.properties


def complete(
    band: dict[str, Any], key: str, item: Any, day: np.datetime64
) -> tuple[Advice, Advice]:
    """Put the right scale and offset in a STAC ``band``. Returns what was done, and any doubt."""
    reflectance = re.split("[-_]", key.lower())[0] in ALIASES
    if is_scene(item) and key.lower().startswith("scl"):
        band.setdefault("data_type", "uint8")
    if not (is_scene(item) and reflectance) or "float" in band.get("data_type", ""):
        return (), ()
    told = {name.rpartition(":")[2]: value for name, value in item.properties.items()}
    named = re.search(r"_N(\d\d)\.?\d\d", f"{item.id} {item.properties}")
    baseline = told.get("processing_baseline") or (named and named[1])
    added = float(baseline) >= 4 if baseline else day >= _OFFSET_SINCE
    applied = None if "jp2" in item.assets[key].href else told.get("boa_offset_applied")
    band |= {"scale": 1e-4, "nodata": 0, "data_type": "uint16"} | band
    if applied:
        band["offset"], note = 0, "the provider has already taken off the offset of 1000"
    elif "offset" in band:
        note = f"the declared offset of {band['offset']:g} is applied"
    elif added:
        band["offset"], note = -1000 * band["scale"], "the undeclared offset of 1000 is taken off"
    else:
        note = "there is no offset before baseline 04.00"
    doubtful = band.get("offset") and (applied is False or ("undeclared" in note and not baseline))
    line = "some items may have lost Sentinel-2's offset already: check for negative reflectances"
    return (f"counts become reflectance, and {note}",), (line,) * bool(doubtful)


def folder_advice(path: str, dates: NDArray[Any]) -> Advice:
    """A warning if plain files, of which ``path`` is one, may span the coming of the offset."""
    named = re.search(r"\bS2[A-D]?_|(?i:sentinel.?2)|[\W_]B(0\d|8A)[\W_]", path)
    spans = dates.dtype.kind == "M" and dates[0] < _OFFSET_SINCE <= dates[-1]
    line = (
        "its dates span 25 January 2022, when Sentinel-2's counts gained an offset of 1000, which "
        "is not taken off here: check for a step, or give the STAC items"
    )
    return (line,) * bool(named and spans and not re.search(r"SCL|HLS\.", path))
