"""CF bit flags that say why a value is missing or doubtful. Zero is clean."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Flag(NamedTuple):
    """One bit. ``description`` completes "12% of cells: ..." and holds no semicolon."""

    mask: int
    meaning: str
    description: str


# These two bits mean the same in every result. The others belong to the estimator.
NO_DATA = Flag(1, "no_data", "no input data")
NOT_COMPUTED = Flag(128, "not_computed", "not computed yet (finish the run with --resume)")


def flag_dtype(flags: Iterable[Flag]) -> np.dtype[Any]:
    """The smallest unsigned type that holds all of ``flags``."""
    return np.min_scalar_type(max(flag.mask for flag in flags))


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
    masks = np.atleast_1d(attrs.get("flag_masks", []))
    meanings = str(attrs.get("flag_meanings", "")).split()
    descriptions = str(attrs.get("flag_descriptions", "; ".join(meanings))).split("; ")
    return [Flag(int(m), n, d) for m, n, d in zip(masks, meanings, descriptions, strict=False)]
