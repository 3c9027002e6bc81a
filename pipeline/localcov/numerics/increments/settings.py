"""The options of a fit to increments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Settings:
    """Checked options. Lengths are in pixels."""

    bandwidth: int = 16
    order: int = 2
    lag: int = 1
    robust: bool = False
    log: bool = False
    #: One variance for all layers, or nested lists with one for each.
    nugget: Any = 0.0
    #: "alpha" or "all": which parameters get a standard error.
    errors: str = "alpha"
    #: "point", or "area" if each pixel is the mean over its square.
    footprint: str = "point"

    def nugget_of(self, layer: tuple[int, ...]) -> float:
        nugget = np.asarray(self.nugget)
        return float(nugget[layer] if nugget.ndim else nugget)

    def prepared(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values to take increments of. Whatever is not finite is missing."""
        if not self.log:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values)
