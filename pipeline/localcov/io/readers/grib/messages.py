"""The fields of a GRIB file, through cfgrib's messages, which leave no index file behind."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from cfgrib.messages import MISSING_VAUE_INDICATOR, FileStream
from numpy.typing import NDArray

#: Whether ecCodes splits a message of several fields is a setting of the whole process.
_ECCODES = threading.RLock()


@dataclass(frozen=True, eq=False)
class Field:
    #: Where cfgrib finds it again.
    place: Any
    #: Its number in the file, from 1.
    band: int
    name: str
    short_name: str
    attrs: Mapping[str, str]
    grid: str
    level_type: str
    step_type: str
    level: float
    member: int
    issued: np.datetime64
    valid: np.datetime64
    step: np.timedelta64


def scan(path: str) -> list[Field]:
    fields: list[Field] = []
    grids: dict[str, str] = {}
    with _ECCODES:
        for band, (place, m) in enumerate(FileStream(path, errors="raise").items(), 1):
            issued = _time(m["dataDate"], m["dataTime"])
            valid = _time(m.get("validityDate", 0), m.get("validityTime", 0), issued)
            attrs = {"long_name": m["name"], "units": m["units"]}
            grid = m.get("md5GridSection", "")
            field = Field(
                place,
                band,
                _name(m),
                m["shortName"],
                {key: value for key, value in attrs.items() if value != "unknown"},
                grids.setdefault(grid, f"grid{len(grids) + 1}"),
                str(m.get("typeOfLevel", "level")),
                str(m.get("stepType", "instant")),
                m.get("level:float", 0.0),
                m.get("number:int", 0),
                issued,
                valid,
                valid - issued,
            )
            fields.append(field)
    return fields


def _name(message: Any) -> str:
    """A field's name in cfgrib, or its parameter numbers if ecCodes' tables lack it."""
    for key in "cfVarName", "shortName":
        if (name := message[key]) not in ("unknown", "~"):
            return name
    keys = "discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter"
    numbers = (message.get(f"{key}:int") for key in keys)
    return "_".join(["parameter", *(str(number) for number in numbers if number is not None)])


def _time(date: int, clock: int, otherwise: Any = None) -> np.datetime64:
    try:
        moment = datetime(date // 10000, date // 100 % 100, date % 100, *divmod(clock, 100))
    except ValueError:  # Climatologies have no year.
        return np.datetime64("NaT", "s") if otherwise is None else otherwise
    return np.datetime64(moment, "s")


@contextmanager
def message_at(path: str, place: Any) -> Iterator[Any]:
    with _ECCODES:
        yield FileStream(path, errors="raise")[place]


def values_of(path: str, place: Any) -> NDArray[np.float64]:
    """A field's values in the order in which they are stored, with NaN for gaps."""
    with message_at(path, place) as message:
        values = np.atleast_1d(np.asarray(message["values"], float))
    values[values == MISSING_VAUE_INDICATOR] = np.nan
    return values
