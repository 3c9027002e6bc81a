"""What all commands share, and the accessor."""

import os
import shlex
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version

import pytest
import typer
import xarray as xr

import localcov
from localcov.cli.app import COMMANDS, build


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_an_example_that_parses(cli, name):
    assert f"Example:\n    localcov {name}" in cli(name, "--help").out
    assert callable(getattr(localcov, name))
    command = typer.main.get_command(build()).commands[name]
    for line in import_module(f"localcov.cli.{name}").EXAMPLE.splitlines():
        command.make_context(name, shlex.split(line, comments=True)[2:])


def test_version(cli):
    assert cli("--version").out == f"localcov {version('localcov')}\n"


def test_shell_completion():
    asked = {"_LOCALCOV_COMPLETE": "complete_bash", "COMP_WORDS": "localcov es", "COMP_CWORD": "1"}
    command = [sys.executable, "-m", "localcov"]
    done = subprocess.run(command, env=os.environ | asked, capture_output=True, text=True)
    assert done.stdout.split() == ["estimate"]


def test_the_accessor_gives_what_the_function_gives():
    field = localcov.simulate.power_law(64)
    xr.testing.assert_identical(field.localcov.estimate(order=3), localcov.estimate(field, order=3))


@pytest.mark.parametrize("imports", ["localcov, xarray", "xarray, localcov"])
def test_the_accessor_is_there_whichever_is_imported_first(imports):
    code = f"import {imports}; print(xarray.DataArray([1]).localcov.fill.__name__)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "fill\n"
