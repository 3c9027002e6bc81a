"""Lengths that are given in pixels, or on the ground with a unit."""

import math
import re
from dataclasses import dataclass, field

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.coordinates import metres_in
from localcov.ground.grid import Grid

_WITH_UNIT = re.compile(r"\s*(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*([a-z]+)\s*", re.IGNORECASE)
_PIXELS = ("px", "pixel", "pixels")


@dataclass
class Lengths:
    """Turns lengths into whole pixels of one grid, and notes what those on the ground came to."""

    grid: Grid | None
    notes: list[str] = field(default_factory=list)

    def pixels(self, name: str, value: object, low: int, high: float = math.inf) -> int:
        """``value``, such as 16, "500m" or "2km", as whole pixels from ``low`` to ``high``."""
        found = _WITH_UNIT.fullmatch(value) if isinstance(value, str) else None
        if found is None:
            return checks.whole(name, value, low, high)
        number, unit = float(found[1]), found[2].lower()
        if unit in _PIXELS:
            return checks.whole(name, found[1], low, high)
        if (metres := metres_in(unit)) is None:
            raise LocalcovError(f"{name} takes pixels, or a length in m, km or ft, not {value!r}")
        side, assumed = self._side(name)
        exact = number * metres / side
        if not (low - 0.5 <= exact < high + 0.5 and exact < 2**53):
            bound = f"at least {low * side:,.4g}" if exact < low else f"at most {high * side:,.6g}"
            raise LocalcovError(
                f"{name} must be {bound} m for pixels of {side:,.4g} m, not {number:g} {unit}"
            )
        count = math.floor(exact + 0.5)
        self.notes.append(
            f"A {name.replace('_', ' ')} of {number:g} {unit} came to {count:,} "
            f"pixel{'s' * (count != 1)} ({count * side / metres:,.4g} {unit}){assumed}."
        )
        return count

    def on_ground(self, name: str, value: object) -> float:
        """``value``, such as 0.5 pixels or "15m", in the grid's `ground_unit`, and not rounded."""
        assert self.grid is not None
        side = float(self.grid.pixel_sides()[0])
        found = _WITH_UNIT.fullmatch(value) if isinstance(value, str) else None
        if found is None or found[2].lower() in _PIXELS:
            return checks.number(name, found[1] if found else value, 0) * side
        if (metres := metres_in(found[2].lower())) is None:
            raise LocalcovError(f"{name} takes pixels, or a length in m, km or ft, not {value!r}")
        return float(found[1]) * metres / self._side(name)[0] * side

    def _side(self, name: str) -> tuple[float, str]:
        """The side in metres of a square with the middle pixel's area, and what that assumes."""
        grid = self.grid
        if grid is None or grid.ground_unit == "pixel":
            raise LocalcovError(f"the raster's pixels have no known size: give {name} in pixels")
        side = float(grid.pixel_sides()[0])
        if grid.ground_metres is None:
            return side, ", taking the raster's coordinates as metres"
        return side * grid.ground_metres, ""
