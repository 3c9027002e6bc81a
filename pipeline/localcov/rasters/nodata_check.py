"""Notice values that mark gaps but that nobody declared, in whatever part of a raster is read."""

import math
import pickle
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.errors import LocalcovWarning

#: Values that products use for gaps. The ends of float32 and the like are found by their size.
SENTINELS = (
    *(-9999, -32768, -32767, -99999, -999, -999.9, -9999.9, -999999, -8888, -(2**31)),
    *(1 - 2**31, 9999, 32767, 65535, 99999, 2**31 - 1, 2**32 - 1),
)
_HUGE = 1e19


@dataclass(frozen=True, eq=False)
class NodataCheck:
    """Warns once of each such value. It sees decoded values, and speaks of stored ones."""

    #: What to call the raster.
    name: str
    #: What to do about a value, which takes the place of ``{}``.
    remedy: str
    scale: float = 1.0
    offset: float = 0.0
    told: set[str] = field(default_factory=set)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        """Look at ``values``, and hand them on."""
        for marker in self.markers_in(values):
            stored = self._shown(marker)
            if stored not in self.told:
                self.told.add(stored)
                _warn(
                    f"{self.name}: the value {stored} looks like nodata, but is not declared so: "
                    f"if it marks gaps, {self.remedy.format(stored)}"
                )
        return values

    def markers_in(self, values: NDArray[Any]) -> list[Any]:
        """The lowest and the highest value, if they are well-known markers that stand apart."""
        if not values.size:
            return []
        found = []
        for extreme in np.fmin, np.fmax:
            end = extreme.reduce(values, axis=None)
            stored = (float(end) - self.offset) / self.scale
            known = any(math.isclose(stored, sentinel, rel_tol=1e-7) for sentinel in SENTINELS)
            if not (known or abs(stored) > _HUGE) or end in found:
                continue
            others = values[(values != end) & (values == values)]
            if others.size:
                near = float(extreme.reduce(others))
                middle = float(np.median(others[:: others.size // 1000 + 1].astype(float)))
                # Deep-sea soundings pass through -9999, and packed data reach their type's ends.
                least = abs(middle - near) / 4 if known else 1e3 * abs(near)
                if abs(near - float(end)) <= max(least, 5 * abs(self.scale)):
                    continue
            found.append(end)
        return found

    def _shown(self, marker: Any) -> str:
        stored = (float(marker) - self.offset) / self.scale
        if abs(stored) < _HUGE and abs(stored - round(stored)) < 1e-3:
            return str(round(stored))
        return str(type(marker)(stored))


def _warn(line: str) -> None:
    """Warn where the user is: a worker passes the line to its clients."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # This is no worker.
            # As `distributed.warn` does, which would also print it, raw, on the worker.
            event = {"message": pickle.dumps(line), "category": pickle.dumps(LocalcovWarning)}
            distributed.get_worker().log_event("warn", event)
            return
    warnings.warn(line, LocalcovWarning, stacklevel=1)
