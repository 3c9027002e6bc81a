"""Commands and their options as plain data, from the public functions' signatures and numpydoc.

Those are read from the source text, because importing a method takes seconds, and neither
``--help``, completion nor a mistyped option should wait for that.
"""

import ast
import json
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import localcov
from localcov.errors import LocalcovError
from localcov.parameters import ENTRY, expanded

# The headings in a command's help.
OWN, TABLE, RASTER, RUN = "Options", "For a table", "For a raster", "Running and storing"
#: The default of an option that has to be given.
REQUIRED = ...
#: A parameter whose description ends so gets no option.
_PYTHON_ONLY = "In Python only."
_GROUPS = {"Parameters": OWN, "Other Parameters": TABLE}
_SECTION = re.compile(r"^(\w.*)\n-{3,}\n", re.MULTILINE)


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
    #: By name, in the order of the help.
    options: dict[str, Option]
    examples: Sequence[str]
    #: It is called with the options as keywords.
    action: Callable[..., None] = lambda **_: None

    def doing(self, action: Callable[..., None], *more: Option, examples: Any = ()) -> "Command":
        """With an action, and ``more`` options, which take the place of any of the same name."""
        options = self.options | {option.name: option for option in more}
        return Command(self.summary, options, examples or self.examples, action)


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


#: For a name in a parameter's annotation (see ``methods/types.py``), the fields of its
#: `Option`. The first that matches counts. An option of type ``list[str]`` may be repeated, and
#: text goes to the function as it was typed.
_FORMS: Mapping[str, Mapping[str, Any]] = {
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
_FORMS_BY_NAME: Mapping[str, Mapping[str, Any]] = {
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
}


@cache
def documented(name: str, module: str = "") -> Command:
    """The command, with no action yet, of the public function ``name`` or that of ``module``."""
    function = _definition(module or f"localcov.{localcov._HOMES[name]}", name)
    text = expanded(ast.get_docstring(function) or "")
    _, *parts = _SECTION.split(text)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    options = {}
    for section, group in _GROUPS.items():
        for parameter, type_text, lines in ENTRY.findall(sections.get(section, "")):
            option = Option(parameter, " ".join(lines.split()), group=group)
            if not option.description.endswith(_PYTHON_ONLY):
                options[parameter] = _typed(option, function.args, type_text)
    examples = re.findall(rf"^ +(localcov {name}\b.*)", text, re.MULTILINE)
    return Command(text.partition("\n")[0], options, examples)


def _definition(module: str, name: str) -> ast.FunctionDef:
    """The signature and docstring of the function ``name``, which ``module`` defines or imports."""
    path = Path(localcov.__file__).parent.joinpath(*module.split(".")[1:])
    text = (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text("utf-8")
    if head := re.search(rf'\ndef {name}\(.*?""".*?"""', text, re.DOTALL):
        return cast(ast.FunctionDef, ast.parse(head[0]).body[0])
    for node in ast.parse(text).body:
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            return _definition(str(node.module), name)
    raise LookupError(f"{module} has no function {name} with a docstring")


def _typed(option: Option, signature: ast.arguments, type_text: str) -> Option:
    """Add what the signature says. One of the ``**keywords`` has only its type in the docstring."""
    unset = [None] * (len(signature.args) - len(signature.defaults))
    defaults = [*unset, *signature.defaults, *signature.kw_defaults]
    annotation, default, positional = type_text.removesuffix(", optional"), None, False
    for parameter, given in zip([*signature.args, *signature.kwonlyargs], defaults, strict=True):
        if parameter.arg == option.name and parameter.annotation:
            annotation = ast.unparse(parameter.annotation)
            default = REQUIRED if given is None else ast.literal_eval(given)
            positional = given is None and parameter in signature.args

    choices = re.findall(r"'(.*?)'", annotation)  # Those of a Literal.
    names = frozenset(re.findall(r"\w+", annotation)) - {"None"}
    kind = next((kind for kind in (bool, int, float) if names == {kind.__name__}), str)
    if default == ():
        default = None
    elif kind is str and default not in (None, REQUIRED):
        default = str(default)
    form = _FORMS_BY_NAME.get(option.name) or next((_FORMS[n] for n in _FORMS if n in names), {})
    if option.name.endswith("storage_options"):
        flag = "--" + option.name.replace("_", "-").removesuffix("s")
        form = dict(spellings=(flag,), metavar="KEY=VALUE", type=list[str], convert=_key_values)
    option = replace(option, type=kind, default=default, positional=positional, annotated=names)
    option = replace(option, **form)
    metavar = "|".join(filter(None, [option.metavar, *choices]))
    return replace(option, metavar=metavar or option.name.rpartition("_")[2].upper())
