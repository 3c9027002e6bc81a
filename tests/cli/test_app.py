"""What all commands share, and the accessor."""

import os
import shlex
import subprocess
import sys
from importlib.metadata import version

import numpy as np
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
    for line in command.epilog.partition("Example:\n")[2].splitlines():
        command.make_context(name, shlex.split(line, comments=True)[2:])


@pytest.mark.parametrize("name", COMMANDS)
def test_each_line_of_help_is_one_short_sentence(name):
    for parameter in typer.main.get_command(build(name)).commands[name].params:
        assert parameter.help.endswith(".")
        assert len(parameter.help) <= 80 or parameter.name == "kind", parameter.help


def test_help_imports_no_method():
    code = """import sys
from localcov.cli.app import COMMANDS, run
assert not any(run([*name, "--help"]) for name in [(), *zip(COMMANDS)])
print("\\nLoaded:", *{"dask", "numba", "matplotlib", "rasterio", "zarr"} & set(sys.modules))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("Loaded:\n")


def test_a_further_function_of_a_method_can_be_a_command(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("localcov.cli.app.COMMANDS", ("periodogram",))
    localcov.write(field := localcov.simulate.power_law(64), source := tmp_path / "field.nc")
    out = tmp_path / "out.zarr"
    assert cli("periodogram", source, out, "--window", 64, "--taper", "none").status == 0
    expected = localcov.periodogram(field, window=64, taper="none")["power"]
    np.testing.assert_allclose(xr.open_zarr(out)["power"], expected, rtol=1e-3)


def test_every_public_name_is_there():
    assert set(localcov._HOMES) < set(localcov.__all__)
    assert all(hasattr(localcov, name) for name in localcov.__all__)


@pytest.mark.parametrize("kind", ["matern", "points"])
def test_a_simulation_records_its_options(cli, tmp_path, kind):
    assert cli("simulate", tmp_path / "a.zarr", "--kind", kind, "--seed", 3).status == 0
    stored = xr.open_zarr(tmp_path / "a.zarr")
    assert stored.attrs["localcov_options"] == f'{{"kind": "{kind}", "seed": 3}}'
    assert all({"long_name", "units"} <= set(v.attrs) for v in stored.data_vars.values())


def test_version(cli):
    assert cli("--version").out == f"localcov {version('localcov')}\n"


def test_shell_completion():
    asked = {"_LOCALCOV_COMPLETE": "complete_bash", "COMP_WORDS": "localcov es", "COMP_CWORD": "1"}
    command = [sys.executable, "-m", "localcov"]
    done = subprocess.run(command, env=os.environ | asked, capture_output=True, text=True)
    assert done.stdout.split() == ["estimate"]


def test_the_accessor_gives_what_the_function_gives():
    field = localcov.simulate.power_law(64)
    xr.testing.assert_identical(field.localcov.estimate(8), localcov.estimate(field, 8))


@pytest.mark.parametrize("imports", ["localcov, xarray", "xarray, localcov"])
def test_the_accessor_is_there_whichever_is_imported_first(imports):
    code = f"""import pkgutil, {imports}
print(xarray.DataArray([1]).localcov.fill.__name__, pkgutil.get_data("xarray", "py.typed"))"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "fill b''\n"


def test_xarrays_data_can_be_read_right_after_the_import():
    code = "import localcov, pkgutil; assert pkgutil.get_data('xarray', '__init__.py')"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_failure_stays_one_line_with_requests_in_flight(tmp_path):
    code = """if True:
        import asyncio, atexit, gc
        from localcov.cli.app import main
        loop = asyncio.new_event_loop()
        loop.create_task(asyncio.sleep(60))
        loop.run_until_complete(asyncio.sleep(0))
        atexit.register(lambda: (loop.close(), gc.collect()))
        main()"""
    command = [sys.executable, "-c", code, "info", tmp_path / "absent.tif"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
