"""What a result says about itself, so that nothing else need know a method or variable by name.

A variable's attributes hold its `Meaning`, and its classes if it has any. The result's hold its
`provenance` and its `Description`. So all of them last through selections, stores and exports.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.metadata import keys

if TYPE_CHECKING:
    import xarray as xr


class Kind(StrEnum):
    """How a variable is averaged, coloured and summed up."""

    VALUE = "value"
    #: A change, whose sign matters.
    DIFFERENCE = "difference"
    #: Positive, and often spread over orders of magnitude.
    AMPLITUDE = "amplitude"
    #: The same, for a distance.
    LENGTH = "length"
    #: 1 or more, where 1 is nothing to speak of.
    RATIO = "ratio"
    #: A direction in degrees, in which 0 and 180 are the same.
    AXIS = "axis"
    #: The standard error of another variable.
    ERROR = "error"
    FLAGS = "flags"
    #: Whole numbers that stand for classes, with 0 for none.
    CLASS = "class"


@dataclass(frozen=True)
class Meaning:
    """What one variable is."""

    kind: Kind = Kind.VALUE
    #: A few words to head a picture with. Without them the variable's name serves.
    title: str = ""
    #: For an error, the variable that it belongs to. For an axis, the ratio of its ellipse.
    of: str = ""

    def attrs(self) -> dict[str, str]:
        found = {keys.KIND: self.kind.value, keys.TITLE: self.title, keys.OF: self.of}
        return {key: text for key, text in found.items() if text}

    @classmethod
    def read(cls, attrs: Mapping[Any, Any]) -> Meaning:
        """The meaning in a variable's attributes. One that declares nothing is a plain value."""
        kind = str(attrs.get(keys.KIND, Kind.FLAGS if "flag_masks" in attrs else Kind.VALUE))
        title, of = str(attrs.get(keys.TITLE, "")), str(attrs.get(keys.OF, ""))
        return cls(Kind(kind) if kind in list(Kind) else Kind.VALUE, title, of)


def error_of(name: object, variables: Mapping[Any, Any]) -> str | None:
    """Which of a result's ``variables`` is the standard error of the one called ``name``."""
    for other, variable in variables.items():
        meaning = Meaning.read(variable.attrs)
        if meaning.kind is Kind.ERROR and meaning.of == name:
            return str(other)
    return None


@dataclass(frozen=True)
class Description:
    """What a result as a whole is. All fields are text, or tuples of text."""

    #: The variables whose typical values the summary gives. By default, the first.
    typical: tuple[str, ...] = ()
    #: If given, the summary counts this variable's cells above 0, in place of typical values.
    counted: str = ""
    #: What the stored summary calls that count.
    counted_as: str = ""
    #: The sentence for that count, in which $count, $mean and $unit are replaced.
    counted_some: str = ""
    #: The lines to say when there are none.
    counted_none: str = ""
    #: Dimensions that the method added, along which each cell holds one whole curve or table.
    inner_dims: tuple[str, ...] = ()
    #: The maps that pictures and the dashboard lead with, in order. The others follow by name.
    leading: tuple[str, ...] = ()
    #: If given, the quicklook draws these maps and no others.
    pictured: tuple[str, ...] = ()
    #: The options that a heading tells. ``"lag!=1"`` tells ``lag`` unless it is 1.
    heading: tuple[str, ...] = ()
    #: The variable that is the input with its gaps filled. It is drawn as the input is.
    completes: str = ""
    #: A variable, and two that divide its cells into sorts by whether the first is the greater.
    split: tuple[str, ...] = ()
    #: What the summary and the picture call those two sorts, and then both together.
    split_as: tuple[str, ...] = ()

    def sorts(self, name: str, maps: Mapping[str, Any]) -> dict[str, Any]:
        """If ``name`` is `split`, the cells of each sort that have a value in these ``maps``."""
        if name not in self.split[:1]:
            return {}
        known = maps[name] == maps[name]
        if not {*self.split} <= {*maps}:
            return {self.split_as[2]: known}
        greater = maps[self.split[1]] > maps[self.split[2]]
        return dict(zip(self.split_as, (known & greater, known & ~greater), strict=False))

    def given_to(self, result: xr.Dataset, meanings: Mapping[str, Meaning]) -> xr.Dataset:
        """Note this in ``result``, and ``meanings`` in those of the variables that it has."""
        result.attrs |= self.attrs()
        for name in meanings.keys() & result.data_vars.keys():
            result.variables[name].attrs = result.variables[name].attrs | meanings[name].attrs()
        return result

    def attrs(self) -> dict[str, str]:
        return {keys.DESCRIPTION: json.dumps({k: v for k, v in asdict(self).items() if v})}

    @classmethod
    def read(cls, attrs: Mapping[Any, Any]) -> Description:
        """The description in a result's attributes. What does not make sense is left out."""
        found = json_object(attrs.get(keys.DESCRIPTION))
        known: dict[str, Any] = {}
        for field in fields(cls):
            value = found.get(field.name)
            if isinstance(field.default, tuple) and isinstance(value, list):
                known[field.name] = tuple(map(str, value))
            elif isinstance(field.default, str) and isinstance(value, str):
                known[field.name] = value
        return cls(**known)


def json_object(text: Any) -> dict[str, Any]:
    """The JSON object in an attribute; empty if the attribute is None or holds anything else."""
    try:
        return dict(json.loads(text))
    except (TypeError, ValueError):
        return {}


class MapClass(NamedTuple):
    """A class in a map. ``value`` is from 1 to 255, and ``colour`` is as in ``#0072b2``."""

    value: int
    name: str
    colour: str
    description: str


def class_attrs(classes: Sequence[MapClass]) -> dict[str, Any]:
    """The attributes of a map of classes. CF's own can hold neither colours nor every name."""
    return {
        "flag_values": [each.value for each in classes],
        "flag_meanings": " ".join(re.sub(r"[^\w.+@-]", "_", each.name) for each in classes),
        keys.CLASSES: json.dumps([each._asdict() for each in classes]),
    }


def read_classes(attrs: Mapping[Any, Any]) -> list[MapClass]:
    """The inverse of `class_attrs`. Any other map has none."""
    try:
        classes = [MapClass(**each) for each in json.loads(attrs[keys.CLASSES])]
        return [c for c in classes if 0 < c.value < 256 and re.fullmatch("#[0-9a-f]{6}", c.colour)]
    except (KeyError, TypeError, ValueError):
        return []


def input_name(array: xr.DataArray) -> str:
    """Where an array was read from, for messages and provenance."""
    return str(array.encoding.get(keys.INPUT, "an array"))


def provenance(command: str, options: Mapping[str, Any], source: object) -> dict[str, Any]:
    """The attributes that every result begins with."""
    return {
        "Conventions": "CF-1.10",
        keys.ESTIMATOR: command,
        keys.OPTIONS: json.dumps(dict(options), sort_keys=True, default=str),
        keys.INPUT: str(source),
        keys.VERSION: __version__,
    }


class Flag(NamedTuple):
    """One bit. ``description`` completes "12% of cells: ..." and holds no semicolon."""

    mask: int
    meaning: str
    description: str


# These two bits mean the same in every result. The others belong to the estimator.
NO_DATA = Flag(1, "no_data", "no input data")
NOT_COMPUTED = Flag(128, "not_computed", "not computed yet (finish the run with --resume)")


def flag_attrs(flags: Iterable[Flag]) -> dict[str, Any]:
    """The attributes of a ``flags`` variable."""
    ordered = sorted(flags)
    return {
        "long_name": "why a value is missing or doubtful",
        "units": "1",
        "flag_masks": [flag.mask for flag in ordered],
        "flag_meanings": " ".join(flag.meaning for flag in ordered),
        "flag_descriptions": "; ".join(flag.description for flag in ordered),
    }


def read_flags(attrs: Mapping[Any, Any]) -> list[Flag]:
    """The inverse of `flag_attrs`."""
    masks = attrs.get("flag_masks", [])
    masks = masks.split() if isinstance(masks, str) else np.atleast_1d(masks)  # Text in a GeoTIFF.
    meanings = str(attrs.get("flag_meanings", "")).split()
    descriptions = str(attrs.get("flag_descriptions", "; ".join(meanings))).split("; ")
    return [Flag(int(m), n, d) for m, n, d in zip(masks, meanings, descriptions, strict=False)]


def flagged(
    result: xr.Dataset | xr.DataArray, *names: str, besides: str | Iterable[str] = ()
) -> xr.DataArray:
    """Find the cells of a result that have certain flags.

    Each method numbers its own bits, so select them by name and not by number.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        A result, or its variable ``flags``.
    *names : str
        Words from the attribute ``flag_meanings``, such as ``"flat"``. With none, all flags count.
    besides : str or iterable of str, optional
        Flags that do not count. ``maps.where(~flagged(maps, besides="flat"))`` keeps the cells
        that are clean or only flat.

    Returns
    -------
    xarray.DataArray
        True where a cell has at least one of the flags. It is lazy if the result is.

    See Also
    --------
    write : Its summary counts each flag.

    Examples
    --------
    >>> import localcov, numpy as np
    >>> field = localcov.simulate.power_law(64)
    >>> field[10:13, 20:24] = np.nan
    >>> print(int(localcov.flagged(localcov.estimate(field), "no_data").sum()))
    12
    """
    variables = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    flags = next((each for each in variables if "flag_masks" in getattr(each, "attrs", ())), None)
    if flags is None:
        raise LocalcovError("this has no flags: give a whole result, or its variable flags")
    masks = {flag.meaning: flag.mask for flag in read_flags(flags.attrs)}
    ignored = [besides] if isinstance(besides, str) else list(besides)
    for name in (*names, *ignored):
        if not isinstance(name, str) or name not in masks:
            raise LocalcovError(f"there is no flag {name!r}: choose among {', '.join(masks)}")
    bits = sum({masks[name] for name in names or masks if name not in ignored})
    whole = flags.fillna(NO_DATA.mask).astype(np.uint32) if flags.dtype.kind == "f" else flags
    return ((whole & bits) != 0).rename("flagged").drop_attrs(deep=False)
