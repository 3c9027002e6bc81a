"""The ``localcov`` command: its subcommands, how errors reach the user, and its process."""

import gc
import logging
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from localcov import LocalcovError, LocalcovWarning, __version__
from localcov.cli import tools
from localcov.cli.options import OWN, RASTER, REQUIRED, RUN, TABLE, Command, Option
from localcov.cli.runner import MethodCommand
from localcov.io import progress
from localcov.methods import METHODS, method_of
from localcov.numerics import notice

_METHODS = (name for method in METHODS for name in (method.name, *method.also_commands))
COMMANDS = ("demo", *_METHODS, "simulate", "ingest", "export", "info", "dashboard")


def _root(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    """Map how rough, smooth and directional a surface is, and fill its gaps.

    Start with: localcov demo
    """


def command_named(name: str) -> Command:
    method = method_of(name)
    return MethodCommand(method, name).command() if method else getattr(tools, name)()


def build(only: str = "") -> typer.Typer:
    """The application, for a command line whose first word is ``only``.

    If that is a command, the others are left out. If it is ``--help``, their options are.
    """
    app = typer.Typer(pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [only] if only in COMMANDS else COMMANDS:
        command = command_named(name)
        if only == "--help":
            command = replace(command, options={})
        epilog = "\n  ".join(["\b\nExample:", *command.examples])
        app.command(name, cls=_GroupedHelp, help=command.summary, epilog=epilog)(_callback(command))
    return app


def _callback(command: Command) -> Callable[..., None]:
    """A function whose signature tells typer the options, and which calls the action."""

    def callback(**values: Any) -> None:
        given = [name for name in command.options if values[name] not in (None, [])]
        command.action(**{name: command.options[name].convert(values[name]) for name in given})

    parameters = [_parameter(option) for option in command.options.values()]
    callback.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return callback


def _parameter(option: Option) -> Parameter:
    first_sentence = re.split(r"(?<=[^.]\.) ", option.description)[0]
    line = re.sub(r'``"|"``|`', "", first_sentence)
    line += " Repeatable." * (option.type == list[str] and option.group != RUN)
    if option.positional:
        info = typer.Argument(metavar=option.name.upper(), help=line)
    else:
        metavar, group = option.metavar, option.group
        info = typer.Option(*option.flags, metavar=metavar, help=line, rich_help_panel=group)
    default = Parameter.empty if option.default is REQUIRED else option.default
    kind: Any = Annotated[option.type | None if default is None else option.type, info]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=default, annotation=kind)


class _GroupedHelp(TyperCommand):
    """Lists options under the headings of their groups, which typer does only in boxes."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading in (None, OWN, TABLE, RASTER, RUN):
            if own := [p for p in self.params if getattr(p, "rich_help_panel", None) == heading]:
                with formatter.section(heading or "Arguments"):
                    formatter.write_dl([parameter.get_help_record(ctx) for parameter in own])


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    print(f"{kind}: {''.join(c if c.isprintable() else '?' for c in line)}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    first = arguments[0] if arguments else ""
    if first == "--version":
        print(f"localcov {__version__}")
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            warnings.simplefilter("default", LocalcovWarning)
            app = build(only=first)
            status = app(list(arguments) or ["--help"], "localcov", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        _say("error", "interrupted")
        return 130
    except BrokenPipeError:
        return 1
    except (LocalcovError, OSError) as error:
        _say("error", error)
        return 1
    except MemoryError:
        _say("error", "out of memory: use a smaller --chunk or fewer --workers")
        return 1
    except Exception as error:
        # Typer's usage errors have no public base class that all its versions share.
        if not hasattr(error, "format_message"):
            raise
        _say("error", f"{error.format_message().rstrip('.')}. See --help.")
        return 2
    return status if isinstance(status, int) else 0


def main() -> None:
    """Run the command, and do what a library must not, since the process is its own."""
    _freeze_imports()
    quiet = "--quiet" in sys.argv
    progress.shows_opening = not quiet
    if status := with_compile_notice(lambda: run(sys.argv[1:]), quiet):
        # Requests that the failure left in flight would each be reported at exit, and Python
        # would wait for threads that are deep in a slow chunk.
        logging.getLogger("asyncio").disabled = True
        timer = threading.Timer(3, os._exit, [status])
        timer.daemon = True
        timer.start()
    gc.freeze()  # Python would take every library apart, object by object.
    sys.exit(status)


def _freeze_imports() -> None:
    """Keep the garbage collector from going over the objects that importing leaves."""
    modules = 0

    def freeze(phase: str = "start", _: Any = None) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) != modules:
            modules = len(sys.modules)
            gc.freeze()

    freeze()
    gc.callbacks.append(freeze)


def with_compile_notice(run: Callable[[], int], quiet: bool) -> int:
    """Call ``run`` for its exit status, and say so if it has to compile."""
    compiled: list[bool] = []
    # A person is told at once. A log is told after success, so that a failure leaves just its line.
    if quiet or not notice.is_watched():
        notice.on_compiling = lambda: compiled.append(True)
    status = run()
    if compiled and not quiet and not status:
        print(notice.AFTERWARDS, file=sys.stderr)
    return status
