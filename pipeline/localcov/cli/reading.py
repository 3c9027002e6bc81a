"""Options that say how to read a raster."""

import json
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from localcov.errors import LocalcovError

Band = Annotated[int | None, typer.Option(help="Band to read, from 1.", metavar="N")]
Var = Annotated[str | None, typer.Option(help="Variable to read.", metavar="NAME")]
Nodata = Annotated[str | None, typer.Option(help="Value that marks a gap.", metavar="V")]
Bounds = Annotated[
    tuple[float, float, float, float] | None,
    typer.Option(help="Only this area, in map coordinates.", metavar="LEFT BOTTOM RIGHT TOP"),
]
StorageOption = Annotated[
    list[str] | None,
    typer.Option(
        help="For URLs, such as endpoint_url=https://host or anon=true. May be repeated.",
        metavar="KEY=VALUE",
    ),
]
InputStorageOption = Annotated[
    list[str] | None, typer.Option(help="The same, for what is read alone.", metavar="KEY=VALUE")
]
OutputStorageOption = Annotated[
    list[str] | None, typer.Option(help="The same, for the output alone.", metavar="KEY=VALUE")
]


def storage_options(*lists: Sequence[str] | None) -> dict[str, Any] | None:
    """``KEY=VALUE`` pairs as a dictionary. Of two with one key, the later wins.

    A value is text, unless it is true, false, a JSON object, or a number for a key that ends in
    size, port or timeout: a password may be all digits.
    """
    options: dict[str, Any] = {}
    for pair in (pair for pairs in lists for pair in pairs or ()):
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
    return options or None
