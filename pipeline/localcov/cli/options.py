"""Commands and their options as plain data, and how each type of option is typed."""

import json
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from localcov.errors import LocalcovError

# The headings in a command's help.
OWN, TABLE, RASTER, RUN = "Options", "For a table", "For a raster", "Running and storing"
#: The default of an option that has to be given.
REQUIRED = ...


@dataclass(frozen=True)
class Option:
    """An option or a positional argument of a command."""

    #: The keyword under which the command's action receives it.
    name: str
    #: Its first sentence is the line in ``--help``. The manual has all of it.
    description: str
    #: The type that typer converts it to.
    type: Any = str
    metavar: str | None = None
    #: An option whose value is None is left out of the call.
    default: Any = None
    #: Turns what typer gives into what the action takes.
    convert: Callable[[Any], Any] = lambda value: value
    #: How it is spelled, if not like its name.
    spellings: tuple[str, ...] = ()
    positional: bool = False
    group: str = OWN
    #: The names in the annotation of the function's parameter, such as ``RasterLike``.
    annotated: frozenset[str] = frozenset()

    @property
    def flags(self) -> tuple[str, ...]:
        word = self.name.replace("_", "-")
        return self.spellings or (f"--{word}" + f"/--no-{word}" * (self.default is True),)


@dataclass(frozen=True)
class Command:
    summary: str
    options: Sequence[Option]
    #: It is called with the options as keywords.
    action: Callable[..., None]
    examples: Sequence[str]


def _split_at_commas(texts: str | Sequence[str]) -> list[str]:
    joined = texts if isinstance(texts, str) else ",".join(texts)
    return [part.strip() for part in joined.split(",") if part.strip()]


def _key_values(pairs: Sequence[str]) -> dict[str, Any]:
    """``KEY=VALUE`` pairs as a dictionary. Of two with one key, the later wins.

    A value is text, unless it is true, false, a JSON object, or a number for a key that ends in
    size, port or timeout: a password may be all digits.
    """
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (equals and key.isidentifier()):  # It is not shown, as it may be a secret.
            raise LocalcovError("a --storage-option must be KEY=VALUE, such as anon=true")
        number = value.isdigit() and key.endswith(("size", "port", "timeout"))
        if value.lower() in ("true", "false"):
            options[key] = value.lower() == "true"
        elif number or value.startswith("{"):
            try:
                options[key] = json.loads(value)
            except ValueError:
                raise LocalcovError(f"the storage option {key} is not valid JSON") from None
        else:
            options[key] = value
    return options


#: For a name in a parameter's annotation (see ``methods/arguments.py``), the fields of its
#: `Option`. The first that matches counts. An option of type ``list[str]`` may be repeated, and
#: text goes to the function as it was typed.
FORMS: Mapping[str, Mapping[str, Any]] = {
    "Length": {"metavar": "LENGTH"},
    "Distance": {"metavar": "DISTANCE", "default": "auto"},
    "Numbers": {"metavar": "A,B"},
    "Column": {"metavar": "COLUMN"},
    "Columns": {"metavar": "COLUMN", "type": list[str]},
    "DimensionName": {"metavar": "DIM"},
    "Dimensions": {"metavar": "A,B", "convert": _split_at_commas},
    "Covariates": {"metavar": "A,B", "type": list[str], "convert": _split_at_commas},
    "CRSLike": {"metavar": "CODE"},
    "PlacesLike": {"metavar": "PLACES"},
    "CovarianceLike": {"metavar": "FILE"},
    "AreaLike": {"metavar": "AREA"},
    "RasterLike": {"metavar": "RASTER"},
    "Rasters": {"metavar": "RASTER", "type": list[str]},
    "FilePath": {"metavar": "FILE"},
    "float": {"metavar": "V"},
    "int": {"metavar": "N"},
}
#: The same, for parameters that mean one thing in every function. These come first.
FORMS_BY_NAME: Mapping[str, Mapping[str, Any]] = {
    "bounds": {"metavar": "LEFT BOTTOM RIGHT TOP", "type": tuple[float, float, float, float]},
    "variables": {"metavar": "A,B"},
    "chunk": {"metavar": "N", "group": RUN},
    "progress": {
        "description": "Print no progress and no summary.",
        "spellings": ("--quiet",),
        "type": bool,
        "default": False,
        "convert": operator.not_,
    },
    **{
        f"{side}storage_options": {
            "spellings": (f"--{side.replace('_', '-')}storage-option",),
            "metavar": "KEY=VALUE",
            "type": list[str],
            "convert": _key_values,
        }
        for side in ("", "input_", "output_")
    },
}
