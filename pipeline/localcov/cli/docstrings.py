"""A public function's summary, options and shell examples, from its signature and numpydoc.

They are read from the source text, because importing a method takes seconds, and neither
``--help``, completion nor a mistyped option should wait for that.
"""

import ast
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import cast

import localcov
from localcov.cli.options import FORMS, FORMS_BY_NAME, OWN, REQUIRED, TABLE, Option
from localcov.parameters import ENTRY, expanded

#: A parameter whose description ends so gets no option.
_PYTHON_ONLY = "In Python only."
_GROUPS = {"Parameters": OWN, "Other Parameters": TABLE}
_SECTION = re.compile(r"^(\w.*)\n-{3,}\n", re.MULTILINE)


@dataclass(frozen=True)
class Documented:
    summary: str
    #: By name, in the order of the docstring.
    options: dict[str, Option]
    #: The lines of the docstring that are a command of the function's name.
    examples: list[str]


@cache
def documented(name: str, module: str = "") -> Documented:
    """Read the public function ``name``, or else that function of ``module``."""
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
    return Documented(text.partition("\n")[0], options, examples)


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
    form = FORMS_BY_NAME.get(option.name) or next((FORMS[n] for n in FORMS if n in names), {})
    option = replace(option, type=kind, default=default, positional=positional, annotated=names)
    option = replace(option, **form)
    metavar = "|".join(filter(None, [option.metavar, *choices]))
    return replace(option, metavar=metavar or option.name.rpartition("_")[2].upper())
