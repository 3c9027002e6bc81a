"""A method is one folder and one line in the list, and nothing else knows it by name."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import localcov
from localcov.methods import METHODS

PACKAGE = Path(localcov.__file__).parent
LINE = 'Method("steps"),'
FOLDER = '''
import numpy as np

from localcov.metadata import Kind
from localcov.methods.types import RasterLike
from localcov.rasters import overlap
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.source import as_raster


def steps(raster: RasterLike, gain: float = 1.0, *, halved: bool = True, chunk: int | None = None):
    """Map the steps between pixels.

    Parameters
    ----------
    raster : RasterLike
        Heights.
    gain : float
        What each step is
        multiplied by. This is not in the help.
    halved : bool
        Take half.
    chunk : int, optional
        Chunk size.
    """

    def compute(block):
        rows, columns = block.cells
        values = block.padded((rows[0], columns[0]), (rows[-1] + 1, columns[-1] + 2))
        step = np.diff(values) * gain / (1 + halved)
        angle = np.broadcast_to(np.where(np.array(columns) % 2, 10, 170), step.shape)
        return {"step": step, "bearing": angle, "flags": np.isnan(step)}

    outputs = (
        Output.of("step", "step to the east", title="Eastward step", kind=Kind.AMPLITUDE),
        Output.of("bearing", "a direction", "degree", kind=Kind.AXIS),
        Output.flags(),
    )
    estimator = Estimator("steps", compute, outputs, halo=1, options={"gain": gain})
    return overlap.apply(estimator, as_raster(raster), chunk=chunk)
'''
USE = """
import contextlib, io, shlex, sys
import numpy as np, xarray as xr
import localcov
from localcov.cli.app import run

def said(*words):
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        assert run(words) == 0, text.getvalue()
    return " ".join(text.getvalue().split())

assert "steps Map the steps between pixels." in said("--help")
assert "--gain V What each step is multiplied by. [default: 1.0]" in said("steps", "--help")
assert not {"numba", "dask", "matplotlib", "localcov.methods.steps"} & set(sys.modules)

ramp = xr.DataArray(np.tile(4 * np.arange(1200, dtype="f4"), (40, 1)), dims=("y", "x"), name="z")
ramp.to_netcdf("ramp.nc")
assert ramp.localcov.steps(3)["step"].mean() == 6
assert "steps" in localcov.__all__

assert "Typical step: 12 " in said("steps", "ramp.nc", "out.zarr", "--gain", "3", "--no-halved")
from localcov.io.store.stored import open_store, overview_factors
overview = open_store("out.zarr", factor=overview_factors(open_store("out.zarr"))[0])
assert overview["step"].mean() == 12
assert abs(overview["bearing"] - 90).min() > 89  # Halfway between 170 and 10 degrees is 0.

titles = [axes.get_title("left") for axes in localcov.quicklook("out.zarr", "out.png").axes]
assert titles[1:] == ["Eastward step", "Bearing"], titles

from localcov.view.dashboard.launcher import Launcher
from localcov.view.dashboard.page import Page
from localcov.view.opening import scene_of
launcher = Launcher(Page(), scene_of(None, "ramp.nc"))
assert list(launcher.values)[:3] == ["estimator", "steps gain", "steps halved"], launcher.values
launcher.hear("edit", values={"steps gain": "2.5", "steps halved": False})
assert np.nanmedian(launcher.explorer.maps.right.source.data["image"][0]) == 10
command = shlex.split(launcher.order().command({}))
launcher.hear("run")
assert "Typical step: 10 " in launcher.status.object, launcher.status.object
assert "Typical step: 10 " in said(*command[1:], "--overwrite")
"""


def test_one_folder_and_one_line_make_a_method(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "localcov", ignore=shutil.ignore_patterns("*.nb?"))
    (copy / "methods/steps").mkdir()
    (copy / "methods/steps/__init__.py").write_text(FOLDER)
    listing = copy / "methods/__init__.py"
    listing.write_text(listing.read_text().replace("METHODS = (", f"METHODS = ({LINE}"))
    done = subprocess.run(
        [sys.executable, "-c", USE],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_the_general_parts_name_no_method_and_no_variable():
    names = {name for m in METHODS for name in (*m.functions, *" ".join(m.columns).split())}
    for path in (PACKAGE / "methods").rglob("*.py"):
        names |= set(re.findall(r'(?:Output\.of|amplitude|variance)\(\s*"(\w+)"', path.read_text()))
    assert {"alpha", "roughness", "anisotropy_angle", "prediction", "nugget"} <= names
    names |= {f"{name}_se" for name in names}
    names -= {"lower", "upper", "scale", "scales", "zone"}  # Other libraries use these words too.
    found = [
        f"{path.relative_to(PACKAGE)}:{node.lineno} {node.value}"
        for part in ("view", "presentation", "run", "io", "rasters")
        for path in (PACKAGE / part).rglob("*.py")
        if path.name != "format_1.py"
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant) and node.value in names
    ]
    assert not found
