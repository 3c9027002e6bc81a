"""The dates that the names of files give."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np
from numpy.typing import NDArray

# After _c comes the day on which NOAA created a file.
_YEAR = r"(?<!\d)(?<!_c)(?P<year>1[89]\d\d|2[01]\d\d)"
_CLOCK = (
    r"(?:(?:[Tt]|[-_. ][Tt]?(?=\d\d(?:[Zz]|[-_:h]?\d\d))|(?=\d))(?P<hour>[01]\d|2[0-3])"
    r"(?:[-_:h]?(?P<minute>[0-5]\d)(?:[-_:]?(?P<second>[0-5]\d))?)?)?(?!\d)"
)
#: Ways to write a day, surest first.
_DAYS = (
    r"(?<![A-Za-z])(?:A|doy)" + _YEAR + r"(?P<ordinal>\d{3})" + _CLOCK,  # MODIS, VIIRS, AppEEARS
    r"^L[A-Z]\d{7}(?P<year>\d{4})(?P<ordinal>\d{3})[A-Z]{3}",  # Landsat scenes
    r"_s" + _YEAR + r"(?P<ordinal>\d{3})(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)\d_",  # GOES
    _YEAR + r"(?P<mark>[-_./])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)" + _CLOCK,
    _YEAR + r"(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK,  # Landsat products, Sentinel
    _YEAR + r"(?P<ordinal>\d{3})" + _CLOCK,  # HLS
)
#: What may be a date, and may as well be a tile's number.
_GUESSES = (
    _YEAR + r"[-_./](?P<ordinal>\d{3})(?!\d)",
    r"(?<!\d)(?P<day>\d\d)(?P<mark>[-_.])(?P<month>\d\d)(?P=mark)" + _YEAR + r"(?!\d)",
    _YEAR + r"[-_./Mm]?(?P<month>\d\d)(?!\d)",
    _YEAR + r"[-_./](?P<month>\d)(?!\d)",
    _YEAR + r"(?!\d)",
)
#: In these products' names any later date is that of processing.
_FIRST_DATE_ONLY = re.compile(r"L[A-Z]\d\d_|S[1-6][A-DP]_|M[OYC]D\d\d|V[NJ]")


def dates_in(names: Sequence[str], guess: bool = False) -> NDArray[np.datetime64] | None:
    """A date for each name, if all have one written alike. ``guess`` tries the doubtful ways."""
    for pattern in map(re.compile, _GUESSES if guess else _DAYS):
        found = []
        for name in names:
            if not (dates := list(_matches(pattern, name))):
                break
            found.append(dates[:1] if _FIRST_DATE_ONLY.match(name) else dates)
        else:
            # A date that all names share, such as a version's, tells nothing.
            columns = list(zip(*found, strict=False))
            return np.array(next((c for c in columns if len({*c}) > 1), columns[0]), "M8[s]")
    return None


def checked_days(
    names: Sequence[str], days: NDArray[np.datetime64]
) -> tuple[NDArray[np.datetime64], bool]:
    """The dates meant by names in which `dates_in` found ``days``, and whether they are in doubt.

    What looks like a day may count the dekads or pentads of a month, or be that of processing.
    """
    months = days.astype("M8[M]")
    steps = (days - months).astype("m8[D]").astype(int)
    one_digit = all(re.search(r"\d{4}[-_.]\d\d[-_.][1-6](?!\d)", name) for name in names)
    if one_digit and all("chirp" in name.lower() for name in names):
        return days + steps * np.timedelta64(9 if steps.max() < 3 else 4, "D"), True
    other = dates_in(names, guess=True)
    other = days if other is None or len({*other}) == 1 else other
    if (other.astype("M8[Y]") != days.astype("M8[Y]")).any():
        return days if len({*days}) > 1 else other, True
    return days, one_digit or ({*steps} in ({0, 1, 2}, {*range(6)}) and len({*months}) > 1)


def _matches(pattern: re.Pattern[str], name: str) -> Iterator[datetime]:
    for match in pattern.finditer(name):
        parts = {k: int(v) for k, v in match.groupdict().items() if v and v.isdigit()}
        ordinal = parts.pop("ordinal", 1)
        with suppress(ValueError):
            start = datetime(**{"month": 1, "day": 1} | parts)  # type: ignore[arg-type]
            if (date := start + timedelta(ordinal - 1)).year == start.year:
                yield date
