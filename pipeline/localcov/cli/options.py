"""Options that several commands share."""

import dataclasses
import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Print no progress and no summary.")]
Quicklook = Annotated[
    Path | None, typer.Option(metavar="PICTURE", help="Also draw the result, as PNG, PDF or SVG.")
]


def say(message: str, quiet: bool = False) -> None:
    """Tell the user something, on standard error."""
    if not quiet:
        print(message, file=sys.stderr)


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass as one parameter, whose fields typer sees as options."""
    groups, parameters = {}, []
    for parameter in inspect.signature(command).parameters.values():
        if dataclasses.is_dataclass(group := parameter.annotation) and isinstance(group, type):
            groups[parameter.name] = group
        else:
            parameters.append(parameter)
    for group in groups.values():
        parameters += inspect.signature(group).parameters.values()
    parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in parameters]

    @functools.wraps(command)
    def expanded(**options: Any) -> None:
        for name, group in groups.items():
            options[name] = group(
                **{f.name: options.pop(f.name) for f in dataclasses.fields(group)}
            )
        command(**options)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    return expanded
