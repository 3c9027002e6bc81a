"""Units as CF spells them. "1" is that of a pure number."""

import re
from collections.abc import Hashable, Mapping

#: The unit of values that declare none.
UNKNOWN = "unknown"
_DIRECTIONS = {"direction", "azimuth", "aspect", "bearing", "heading", "course", "orientation"}


def squared(unit: str) -> str:
    """The unit of a variance of values in ``unit``."""
    return unit if unit in ("1", UNKNOWN) else f"{unit}2" if unit.isalpha() else f"({unit})^2"


def is_direction(attrs: Mapping[Hashable, object]) -> bool:
    """Whether a raster's attributes call it an angle that goes round, so that 359° is next to 1°.

    A slope or a zenith angle is in degrees too, and is not one. Nor is a speed or a flux "in
    direction of" something, which has another unit.
    """
    unit = str(attrs.get("units") or "degree").lower()
    names = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name"))
    words = set(re.findall("[a-z]+", names.lower()))
    if words & {"spread", "deviation", "error", "uncertainty", "variance", "ratio"}:
        return False
    if not re.fullmatch(r"(arc_?)?(deg(rees?)?|°)([ _]?(t|true))?|rad(ians?)?", unit):
        return False
    return unit.endswith("true") or bool(words & _DIRECTIONS)
