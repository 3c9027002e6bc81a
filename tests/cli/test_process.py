"""The line about compiling: once, not with --quiet, and never beside an error in a log."""

import pytest

from localcov.cli.app import with_compile_notice
from localcov.numerics import notice


@pytest.mark.parametrize(
    ("watched", "quiet", "compiles", "status", "expected"),
    [
        (True, False, 2, 0, [notice.LINE]),
        (False, False, 2, 0, [notice.AFTERWARDS]),
        (False, False, 2, 1, []),
        (False, False, 0, 0, []),
        (True, True, 2, 0, []),
        (False, True, 2, 0, []),
    ],
)
def test_the_line(capsys, monkeypatch, watched, quiet, compiles, status, expected):
    monkeypatch.setattr(notice, "is_watched", lambda: watched)
    monkeypatch.setattr(notice, "on_compiling", notice.on_compiling)
    notice.show_once.cache_clear()

    def run():
        for _ in range(compiles):
            notice.on_compiling()
        return status

    assert with_compile_notice(run, quiet) == status
    assert capsys.readouterr().err.splitlines() == expected
