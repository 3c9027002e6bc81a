"""The ``localcov`` command: its subcommands, and how errors reach the user."""

import gc
import logging
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, Any

import typer

from localcov import LocalcovError, LocalcovWarning, __version__
from localcov.cli import process
from localcov.cli.generated import command_of
from localcov.methods import METHODS, method_of

_TOOLS = ("simulate", "ingest", "export", "info", "dashboard")
COMMANDS = ("demo", *(method.name for method in METHODS), *_TOOLS)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"localcov {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Map how rough, smooth and directional a surface is, and fill its gaps.

    Start with: localcov demo
    """


def build(words: Collection[str] = COMMANDS, only: str = "") -> typer.Typer:
    """The application. A command's module gives a ``command`` and an ``EXAMPLE``.

    A method with no module here has to be imported for its options. Unless its name is among the
    ``words`` that were typed, it is therefore only listed. If ``only`` names a command, the
    others are left out.
    """
    app = typer.Typer(pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [only] if only in COMMANDS else COMMANDS:
        if (method := method_of(name)) and not find_spec(f"localcov.cli.{name}"):
            command = command_of(method.function) if name in words else lambda: None
            lines, summary = f"localcov {name} dem.tif maps.zarr", method.summary
        else:
            module = import_module(f"localcov.cli.{name}")
            command, lines, summary = module.command, module.EXAMPLE, ""
        example = "\n".join(f"  {line}" for line in lines.splitlines())
        app.command(name, short_help=summary or None, epilog=f"\b\nExample:\n{example}")(command)
    return app


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    print(f"{kind}: {''.join(c if c.isprintable() else '?' for c in line)}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("default", LocalcovWarning)
            words = [*arguments, *os.environ.get("COMP_WORDS", "").split()]
            app = build(words, only=arguments[0] if arguments else "")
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
    process.spare_the_collector()
    status = process.telling_of_compiling(lambda: run(sys.argv[1:]), "--quiet" in sys.argv)
    if status:  # Requests that the failure left in flight would each be reported at exit.
        logging.getLogger("asyncio").disabled = True
    gc.freeze()  # Python would take every library apart, object by object.
    sys.exit(status)
