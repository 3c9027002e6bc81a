"""The command of a raster method that has no file here: its function's options, by their names."""

import inspect
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, get_args

import typer

from localcov.cli.options import grouped
from localcov.cli.raster_run import Out, Raster, RasterRun


def command_of(function: Callable[..., Any]) -> Callable[..., None]:
    """Help comes from the docstring: its first paragraph, and the entries under Parameters."""
    _, *parameters = inspect.signature(function, eval_str=True).parameters.values()
    text, shared_names = inspect.getdoc(function) or "", inspect.signature(RasterRun).parameters
    helps = {
        name: " ".join(lines.replace("`", "").split())
        for names, lines in re.findall(r"^(\w[\w, ]*)(?::.*)?\n((?: +.*\n?)+)", text, re.MULTILINE)
        for name in names.replace(",", " ").split()
    }
    parameters = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    own = [p for p in parameters if p.name not in shared_names]

    def command(raster: str, out: str, shared: RasterRun, **options: Any) -> None:
        for p in own:
            options[p.name] = _as_meant(options[p.name], _types(p))
        options |= {p.name: getattr(shared, p.name) for p in parameters if p not in own}
        shared.run(raster, out, lambda source: function(source, **options))

    leading = {"raster": Raster, "out": Out, "shared": RasterRun}
    named = inspect.Parameter.KEYWORD_ONLY
    command.__doc__ = text.partition("\n\n")[0]
    command.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(name, named, annotation=kind) for name, kind in leading.items()]
        + [p.replace(kind=named, annotation=_option(p, helps.get(p.name, ""))) for p in own]
    )
    return grouped(command)


def _types(parameter: inspect.Parameter) -> set[Any]:
    given = parameter.annotation
    given = type(parameter.default) if given is parameter.empty else given
    return set(get_args(given) or [given]) - {type(None)}


def _option(parameter: inspect.Parameter, text: str) -> Any:
    types, flag = _types(parameter), parameter.name.replace("_", "-")
    kind = next(iter(types)) if types in ({bool}, {int}, {float}) else str
    negation = f"/--no-{flag}" if parameter.default is True else ""
    return Annotated[kind, typer.Option(f"--{flag}{negation}", help=text)]


def _as_meant(value: Any, types: set[Any]) -> Any:
    """A number, if it was typed for an option that takes either that or a text."""
    for kind in (int, float):
        if isinstance(value, str) and kind in types:
            with suppress(ValueError):
                return kind(value)
    return value
