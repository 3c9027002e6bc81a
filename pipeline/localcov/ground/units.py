"""Units as CF spells them. "1" is that of a pure number."""

import re
from collections.abc import Hashable, Mapping

from localcov.ground.coordinates import parse_crs

#: The unit of values that declare none.
UNKNOWN = "unknown"
#: For each unit, as a pattern: what it measures, and its size and zero in metres or kelvin.
_UNITS = {
    "m|met(er|re)s?": ("length", 1.0, 0.0),
    "km|kilomet(er|re)s?": ("length", 1e3, 0.0),
    "dm|decimet(er|re)s?": ("length", 0.1, 0.0),
    "cm|centimet(er|re)s?": ("length", 0.01, 0.0),
    "mm|millimet(er|re)s?": ("length", 1e-3, 0.0),
    "(international|intl)?(ft|foot|feet)(international|intl)?": ("length", 0.3048, 0.0),
    "(us|survey)+(ft|foot|feet)|(ft|foot|feet)(us|survey)+": ("length", 1200 / 3937, 0.0),
    "in|inch(es)?": ("length", 0.0254, 0.0),
    "yd|yards?": ("length", 0.9144, 0.0),
    "fathoms?": ("length", 1.8288, 0.0),
    "(deg(rees?)?)?(k|kelvins?)": ("temperature", 1.0, 0.0),
    "(deg(rees?)?|°)c|(deg(rees?)?)?celsius": ("temperature", 1.0, 273.15),
    "(deg(rees?)?|°)f|(deg(rees?)?)?fahrenheit": ("temperature", 5 / 9, 459.67 * 5 / 9),
}
_DIRECTIONS = {"direction", "azimuth", "aspect", "bearing", "heading", "course", "orientation"}


def squared(unit: str) -> str:
    """The unit of a variance of values in ``unit``."""
    return unit if unit in ("1", UNKNOWN) else f"{unit}2" if unit.isalpha() else f"({unit})^2"


def conversion(unit: str, to: str) -> tuple[float, float] | None:
    """The factor and the offset that take values from one unit to another, if they are known."""
    found = []
    for text in unit.lower(), to.lower():
        text = re.sub(r"[ _.()-]", "", re.sub(r" ?\(?(above .*|a\.?m?\.?s\.?l\.?)\)?$", "", text))
        known = (value for pattern, value in _UNITS.items() if re.fullmatch(pattern, text))
        found.append(next(known, (text, 1.0, 0.0)))
    (kind, size, zero), (other, to_size, to_zero) = found
    return (size / to_size, (zero - to_zero) / to_size) if kind == other else None


def heights(crs_wkt: str | None) -> tuple[str, str]:
    """The unit of a CRS's heights, and what they count from. Both are empty if it has none."""
    crs = parse_crs(crs_wkt) if crs_wkt else None
    if crs is None or len(crs.axis_info) < 3:
        return "", ""
    axis, datum = crs.axis_info[2], crs.sub_crs_list[-1].datum if crs.is_compound else None
    level = datum.name if datum else "the ellipsoid"
    return axis.unit_name, f"{'below' if axis.direction == 'down' else 'above'} {level}"


def is_direction(attrs: Mapping[Hashable, object]) -> bool:
    """Whether a raster's attributes call it an angle that goes round, with 359° next to 1°."""
    unit = str(attrs.get("units") or "degree").lower()
    names = " ".join(str(attrs.get(key, "")) for key in ("standard_name", "long_name"))
    words = set(re.findall("[a-z]+", names.lower()))
    if words & {"spread", "deviation", "error", "uncertainty", "variance", "ratio"}:
        return False
    # A speed or a flux "in direction of" something has another unit.
    if not re.fullmatch(r"(arc_?)?(deg(rees?)?|°)([ _]?(t|true))?|rad(ians?)?", unit):
        return False
    # A slope or a zenith angle is in degrees too, so the name must tell.
    return unit.endswith("true") or bool(words & _DIRECTIONS)
