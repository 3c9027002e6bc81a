"""Every public function explains itself, and its example runs."""

import doctest
import inspect
import re

import pytest

import localcov
from localcov import simulate
from localcov.cli.options import documented

FUNCTIONS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (localcov, simulate)
    for name in module.__all__
    if inspect.isfunction(getattr(module, name))
}
each_function = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def sections(function):
    _, *parts = re.split(r"^(\w.*)\n-{3,}\n", inspect.getdoc(function), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@each_function
def test_each_parameter_is_typed_and_described(function):
    found, signature = sections(function), inspect.signature(function)
    assert {"Parameters", "Examples"} <= found.keys()
    assert "Returns" in found or signature.return_annotation in (None, "None")
    text = found["Parameters"] + found.get("Other Parameters", "")
    assert not re.search(r"^\$\w+:", text, re.MULTILINE), "it lacks @shared_parameters"
    described = dict(re.findall(r"^\*?(\w+) : (.+)\n +\S", text, re.MULTILINE))
    parameters = signature.parameters.values()
    named = {parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD}
    assert named <= described.keys()
    assert named == described.keys() or len(named) < len(parameters)
    assert all(parameter.annotation is not parameter.empty for parameter in parameters)
    as_written = inspect.getsource(function).partition('"""')[0]
    assert not re.search(r"\bAny\b", " ".join([as_written, *described.values()]))


@each_function
def test_the_example_runs(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = doctest.DocTestFinder().find(function, globs={})
    assert any(step.want for step in example.examples)
    told = []
    assert not doctest.DocTestRunner(verbose=False).run(example, out=told.append).failed, told[0]


@pytest.mark.parametrize("name", localcov._HOMES)
def test_the_source_text_gives_the_options_of_the_imported_function(name):
    function = getattr(localcov, name)
    options = documented(name).options
    for parameter in inspect.signature(function).parameters.values():
        if option := options.get(parameter.name):
            assert (option.default is ...) == (parameter.default is parameter.empty)
            if parameter.default not in (parameter.empty, None, ()):
                assert str(option.default) == str(parameter.default)
        elif parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            entry = rf"^{parameter.name} : .*\n((?: +.*\n)+)"
            lines = re.search(entry, inspect.getdoc(function), re.MULTILINE)[1]
            assert lines.split()[-3:] == ["In", "Python", "only."]
