import os
from collections import namedtuple
from pathlib import Path

import dask
import pytest

from localcov.cli.app import run

# No test may ask a cloud metadata service for credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["CPL_AWS_AUTODETECT_EC2"] = "NO"
os.environ.setdefault("MPLBACKEND", "Agg")

Outcome = namedtuple("Outcome", "status out err")


@pytest.fixture(scope="session")
def data():
    """The folder of real files."""
    folder = os.environ.get("LOCALCOV_DATA")
    if not folder:
        pytest.skip("needs real files: set LOCALCOV_DATA to their folder")
    return Path(folder)


@pytest.fixture
def cli(capsys):
    """Run a command line in this process: ``cli("info", path)`` gives status, out and err."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def refused(cli):
    """Run a command line that must fail with one line, and return that line."""

    def call(*arguments):
        status, _, err = cli(*arguments)
        assert status != 0
        assert len(err.splitlines()) == 1, err
        return err

    return call


@pytest.fixture
def no_compute():
    """A context in which any dask computation fails."""

    def refuse(*_, **__):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))


def _fail_skip_in_ci(report):
    if report.skipped and os.environ.get("LOCALCOV_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which CI does not allow: {report.longrepr}"
    return report
