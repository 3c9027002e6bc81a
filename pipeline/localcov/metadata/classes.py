"""The classes of a map of whole numbers, as its attributes name, colour and describe them."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from localcov.metadata import keys


class MapClass(NamedTuple):
    """``value`` is from 1 to 255, since 0 is no class. ``colour`` is as in ``#0072b2``."""

    value: int
    name: str
    colour: str
    description: str


def class_attrs(classes: Sequence[MapClass]) -> dict[str, Any]:
    """The attributes of such a map. CF's own can hold neither colours nor every name."""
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
