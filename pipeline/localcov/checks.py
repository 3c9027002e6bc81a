"""Checks of options, each with a one-line message."""

import math
from collections.abc import Collection
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from localcov.errors import LocalcovError


def _as_float(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | str):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def _span(low: float, high: float) -> str:
    if high < math.inf:
        return f" from {low:,.10g} to {high:,.10g}"
    return f" of at least {low:,.10g}" if low > -math.inf else ""


def whole(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return ``value`` as an integer from ``low`` to ``high``."""
    found = _as_float(value)
    if not (math.isfinite(found) and found.is_integer() and low <= found <= high):
        raise LocalcovError(f"{name} must be a whole number{_span(low, high)}, not {value!r}")
    return value if isinstance(value, int) else int(found)


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a finite number from ``low`` to ``high``."""
    found = _as_float(value)
    if not (math.isfinite(found) and low <= found <= high):
        raise LocalcovError(f"{name} must be a finite number{_span(low, high)}, not {value!r}")
    return found


def positive(name: str, value: object) -> float:
    """Return ``value`` as a finite number above zero."""
    found = _as_float(value)
    if not 0 < found < math.inf:
        raise LocalcovError(f"{name} must be a number above 0, not {value!r}")
    return found


def quantiles(value: Any) -> tuple[float, ...]:
    """Return ``value``, which may be text such as 0.05,0.95, as distinct shares in order."""
    if isinstance(value, str):
        value = value.replace(",", " ").split()
    given = () if value is None else np.ravel(value).tolist()
    shares = sorted({number("each quantile", share) for share in given})
    if wrong := [share for share in shares if not 0 < share < 1]:
        raise LocalcovError(f"quantiles must be between 0 and 1, as in 0.05,0.95, not {wrong[0]:g}")
    return tuple(shares)


def pairs(name: str, value: Any) -> np.ndarray:
    """Return ``value`` as rows of x and y."""
    with suppress(TypeError, ValueError):
        if (xy := np.array(value, dtype=float, ndmin=2)).shape[1:] == (2,):
            return xy
    raise LocalcovError(f"{name} must be a table, or an array with one row of x and y per place")


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise LocalcovError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
