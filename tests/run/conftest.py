import subprocess

import pytest

from tests.run import toy
from tests.run.processes import TOY, Processes, wait_until


@pytest.fixture
def processes(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("processes")) as found:
        yield found


@pytest.fixture
def small_disk(tmp_path):
    """A file system of its own, and a function that sets its size."""
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    yield disk, lambda size: subprocess.run(["mount", f"-oremount,size={size}", disk], check=True)
    subprocess.run(["umount", "--lazy", disk], check=True)


class Scene:
    """An input of 3 x 3 chunks, a place for its result, and the toy estimator's controls."""

    def __init__(self, folder, processes):
        self.folder, self.processes = folder, processes
        self.field, self.input, self.out = toy.field(), folder / "in.tif", folder / "out.zarr"
        self.field.rio.to_raster(self.input)

    def result(self, **options):
        import localcov

        source = localcov.open_raster(self.input)
        return toy.estimate(source, **{"chunk": 64, "control": self.folder} | options)

    def arguments(self, *more):
        return "estimate", self.input, self.out, "--bandwidth=2", "--chunk=64", *more

    def start(self, *more, **environment):
        return self.processes.start(
            *TOY, *self.arguments(*more), TOY_CONTROL=self.folder, **environment
        )

    def start_and_stall(self, *more, **environment):
        """Start the command, and return once it has stored some chunks and can go no further."""
        self.close_gate()
        process = self.start(*more, **environment)
        wait_until(lambda: process.poll() is not None or (self.waiting() and self.computed()))
        assert process.poll() is None, process.output()
        return process

    def close_gate(self):
        (self.folder / "gate").touch()

    def open_gate(self):
        (self.folder / "gate").unlink()

    def waiting(self):
        """The processes that have come to the gate."""
        return [int(path.name.partition("-")[2]) for path in self.folder.glob("waiting-*")]

    def computed(self):
        log = self.folder / "log"
        return len(log.read_text().split()) if log.exists() else 0


@pytest.fixture
def scene(tmp_path, processes, monkeypatch):
    """Also puts the toy estimator behind ``localcov estimate`` in this process."""
    import localcov

    def estimate(*arguments, **options):
        return toy.estimate(*arguments, **options, control=tmp_path)

    monkeypatch.setitem(vars(localcov), "estimate", estimate)
    return Scene(tmp_path, processes)
